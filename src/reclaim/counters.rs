//! Counters with a copy for each lane, so that counting writes no line that another thread writes.

use std::sync::Arc;

use super::ThreadSlot;
use crate::sync::{AtomicU64, Ordering::Relaxed};

/// What is counted for each kind of entry. All but the first three need the `metrics` feature.
#[derive(Clone, Copy)]
pub enum Count {
    Linked,
    Entries,
    Bytes,
    #[cfg(feature = "metrics")]
    Hits,
    #[cfg(feature = "metrics")]
    Misses,
    Inserts,
    Updates,
    Evictions,
    Removals,
    Expirations,
    Rejections,
    Loads,
    LoadFailures,
    Unreclaimed,
}

const COUNTS: usize = if cfg!(feature = "metrics") { Count::Unreclaimed as usize + 1 } else { 3 };

#[repr(align(64))]
#[derive(Default)]
struct Row([AtomicU64; COUNTS]);

/// A row that the threads with no lane share, and then one for each lane.
#[derive(Clone)]
pub struct Counters {
    rows: Arc<[Row]>,
    #[cfg(feature = "metrics")]
    pub(super) serial: u64,
}

/// From 1 up. Only uniqueness matters, so this need not be loom's.
#[cfg(feature = "metrics")]
fn next_serial() -> u64 {
    static NEXT: crate::sync::hint::AtomicU64 = crate::sync::hint::AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// For a counter that no other thread writes.
#[inline(always)]
pub fn add_alone(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl Counters {
    pub fn new(lanes: usize) -> Self {
        Self {
            rows: (0..=lanes).map(|_| Row::default()).collect(),
            #[cfg(feature = "metrics")]
            serial: next_serial(),
        }
    }

    /// Adds, wrapping. Compiles to nothing if `count` is not kept.
    #[inline(always)]
    pub fn add(&self, lane: ThreadSlot, count: Count, amount: u64) {
        self.add_all(lane, [(count, amount)]);
    }

    /// As [`add`](Self::add) for each.
    #[inline(always)]
    pub fn add_all<const N: usize>(&self, lane: ThreadSlot, amounts: [(Count, u64); N]) {
        let own = self.rows.get(lane.index());
        for (count, amount) in amounts {
            match own {
                _ if count as usize >= COUNTS => {}
                Some(Row(own)) => add_alone(&own[count as usize], amount),
                None => self.add_shared(count, amount),
            }
        }
    }

    /// The lane's own counter, unless it is the shared lane.
    #[cfg(feature = "metrics")]
    pub fn own(&self, lane: ThreadSlot, count: Count) -> Option<&AtomicU64> {
        self.rows.get(lane.index())?.0.get(count as usize)
    }

    #[cold]
    fn add_shared(&self, count: Count, amount: u64) {
        self.rows[0].0[count as usize].fetch_add(amount, Relaxed);
    }

    #[inline(always)]
    pub fn subtract(&self, lane: ThreadSlot, count: Count, amount: u64) {
        self.add(lane, count, amount.wrapping_neg());
    }

    /// The wrapping sum, which is exact when nobody is counting.
    pub fn sum(&self, count: Count) -> u64 {
        self.rows.iter().fold(0, |sum, row| sum.wrapping_add(row.0[count as usize].load(Relaxed)))
    }

    /// Whether this is the last handle, so that the counts are final.
    #[cfg(feature = "metrics")]
    pub fn is_final(&mut self) -> bool {
        Arc::get_mut(&mut self.rows).is_some()
    }
}
