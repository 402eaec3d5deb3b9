//! Counters with a copy for each thread, so that counting writes no line that another thread writes.

use std::sync::Arc;

use super::rows::{Count, HOLDS, SharedRow};
use super::scratch::OwnScratch;
use super::threads::Threads;
use crate::sync::Ordering::Relaxed;

/// One keyspace's counters. A clone is a handle on the same ones.
#[derive(Clone)]
pub struct Counters {
    shared: Arc<SharedRow>,
    /// Which of a thread's rows it would like.
    preferred: usize,
    set: Arc<Set>,
}

struct Set {
    shared: Arc<SharedRow>,
    threads: Arc<Threads>,
}

impl Drop for Set {
    fn drop(&mut self) {
        self.shared.closed.store(true, Relaxed);
    }
}

impl Counters {
    pub(super) fn new(threads: Arc<Threads>, preferred: usize) -> Self {
        let shared = SharedRow::new();
        Self { set: Arc::new(Set { shared: Arc::clone(&shared), threads }), shared, preferred }
    }

    /// Adds each amount, wrapping. A count that is not kept compiles to nothing.
    #[inline(always)]
    pub fn add<const N: usize>(&self, own: OwnScratch<'_>, amounts: [(Count, u64); N]) {
        self.add_at(own, self.preferred, amounts);
    }

    /// As [`add`](Self::add), for a caller who knows the preferred row already. A store to an address
    /// that came through an entry would wait for that entry's cache miss.
    #[inline(always)]
    pub fn add_at<const N: usize>(
        &self,
        own: OwnScratch<'_>,
        preferred: usize,
        amounts: [(Count, u64); N],
    ) {
        debug_assert_eq!(preferred, self.preferred);
        let amounts = amounts.map(|(count, amount)| (count as usize, amount));
        // SAFETY: `own` shows that this thread owns its record.
        unsafe { own.rows().add(&self.shared, preferred, amounts) };
    }

    /// As [`add`](Self::add), and also counts one hold on whatever owns the counters.
    ///
    /// # Safety
    ///
    /// The caller keeps to that owner's rules for its holds.
    #[inline(always)]
    pub unsafe fn add_with_hold(&self, own: OwnScratch<'_>, amounts: [(Count, u64); 2]) {
        let [first, second] = amounts.map(|(count, amount)| (count as usize, amount));
        // SAFETY: as in `add_at`.
        unsafe { own.rows().add(&self.shared, self.preferred, [(HOLDS, 1), first, second]) };
    }

    /// How many holds have been counted.
    pub fn holds(&self) -> u64 {
        self.steadily(|| self.sum_at(HOLDS))
    }

    /// Adds to a count from a thread that may have no record.
    pub fn add_shared(&self, count: Count, amount: u64) {
        self.shared.add_if_kept(count, amount);
    }

    /// The wrapping sum, which is exact when no call is in flight. It never waits.
    pub fn sum(&self, count: Count) -> u64 {
        self.sum_at(count as usize)
    }

    fn sum_at(&self, index: usize) -> u64 {
        let mut sum = self.shared.get(index);
        self.set.threads.for_each(|record| {
            sum = sum.wrapping_add(record.scratch.rows.get(&self.shared, self.preferred, index));
        });
        sum
    }

    /// Runs `sums` while no count moves between rows, so that a sum takes in all that happened before it.
    pub fn steadily<R>(&self, sums: impl FnOnce() -> R) -> R {
        let _paused = self.set.threads.pause_trimming();
        sums()
    }

    /// As [`steadily`](Self::steadily), but gives `None` where that would wait.
    pub fn try_steadily<R>(&self, sums: impl FnOnce() -> R) -> Option<R> {
        self.set.threads.try_pause_trimming().map(|_paused| sums())
    }

    /// Whether this is the last handle, so that the counts are final.
    #[cfg(feature = "metrics")]
    pub fn is_final(&mut self) -> bool {
        Arc::get_mut(&mut self.set).is_some()
    }
}
