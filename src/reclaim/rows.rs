//! One thread's copies of a few sets of counters.
//!
//! A thread has a fixed number of rows, so their memory does not grow with threads times keyspaces.
//! A set that finds no free row is counted in its shared row, by atomic additions. With
//! metrics a row would be large, so the counts that only writes change are allocated by the first of those.
//!
//! # Orderings
//!
//! Only a record's owner writes its rows. Counts are stored with `Release` and loaded with
//! `Acquire`, so whoever sees that an entry's removal was counted also sees that its addition was.
//! A row's `set` is stored with `Release` after the row has been zeroed, and a sum loads it with
//! `Acquire`.

use std::ops::Range;
use std::ptr;
use std::sync::{Arc, OnceLock};

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicU64, MODEL, hint};

/// What is counted for each keyspace. Those from `Hits` on need the `metrics` feature.
#[derive(Clone, Copy)]
pub enum Count {
    /// Entries that have been stored, and that have left. Neither goes down.
    Added = HOLDS as isize + 1,
    Removed,
    /// What the entries are charged. It wraps.
    Bytes,
    /// Placeholders that have been made, and given up. Neither goes down.
    PlaceholdersAdded,
    PlaceholdersRemoved,
    Hits,
    Misses,
    Inserts,
    Updates,
    Evictions,
    CapEvictions,
    Removals,
    Expirations,
    Loads,
    Unreclaimed,
    /// From here on they are rare, and have no copy for each thread.
    Rejections,
    StaleHits,
    RefreshFailures,
    LoadFailures,
}

/// The index of the holds that have been taken on a kind. Freeing rests on them, so they are no [`Count`].
pub const HOLDS: usize = 0;
const METRICS: bool = cfg!(feature = "metrics");
const COUNTS: usize = if METRICS { Count::LoadFailures as usize + 1 } else { Count::Hits as usize };
const OWN_COUNTS: usize = if METRICS { Count::Rejections as usize } else { COUNTS };
/// The counts that are in a row itself.
const INLINE: Range<usize> =
    if METRICS { Count::Hits as usize..Count::Inserts as usize } else { 0..COUNTS };
const ROWS: usize = if MODEL { 1 } else { 32 };
/// How many rows a set may use, from its preferred one on.
const PROBES: usize = if MODEL { 1 } else { 4 };

/// The part of a set of counters that all threads share. Its address names the set.
pub struct SharedRow {
    counts: [AtomicU64; COUNTS],
    /// Whether the set is gone, so that its rows can be used for another.
    pub closed: hint::AtomicBool,
}

impl SharedRow {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { counts: zeroes(), closed: false.into() })
    }

    fn add(&self, index: usize, amount: u64) {
        self.counts[index].fetch_add(amount, Release);
    }

    pub fn add_if_kept(&self, count: Count, amount: u64) {
        if (count as usize) < COUNTS {
            self.add(count as usize, amount);
        }
    }

    pub fn get(&self, index: usize) -> u64 {
        read(&self.counts[index])
    }
}

fn read(counter: &AtomicU64) -> u64 {
    counter.load(Acquire)
}

struct Row {
    /// Null, or an `Arc` of the set's shared row.
    set: AtomicPtr<SharedRow>,
    inline: [AtomicU64; INLINE.end - INLINE.start],
    /// Without metrics there are no others.
    others: [OnceLock<Box<[AtomicU64; OWN_COUNTS]>>; METRICS as usize],
}

fn zeroes<const N: usize>() -> [AtomicU64; N] {
    std::array::from_fn(|_| AtomicU64::new(0))
}

impl Row {
    fn counter(&self, index: usize) -> Option<&AtomicU64> {
        self.inline
            .get(index.wrapping_sub(INLINE.start))
            .or_else(|| self.others.first()?.get()?.get(index))
    }

    fn counters(&self) -> impl Iterator<Item = (usize, &AtomicU64)> {
        (0..OWN_COUNTS).filter_map(|index| Some((index, self.counter(index)?)))
    }

    #[inline(always)]
    fn add(&self, index: usize, amount: u64) {
        let counter = match self.others.first().filter(|_| !INLINE.contains(&index)) {
            Some(others) => &others.get_or_init(|| Box::new(zeroes()))[index],
            None => &self.inline[index - INLINE.start],
        };
        counter.store(counter.load(Relaxed).wrapping_add(amount), Release);
    }

    /// Only for the record's owner.
    fn set(&self) -> Option<&SharedRow> {
        // SAFETY: the row owns an `Arc` of it, which only the record's owner gives up.
        unsafe { self.set.load(Relaxed).as_ref() }
    }

    fn assign(&self, set: Option<Arc<SharedRow>>) {
        let old = self.set.load(Relaxed);
        self.counters().for_each(|(_, counter)| counter.store(0, Relaxed));
        self.set.store(set.map_or(ptr::null(), Arc::into_raw).cast_mut(), Release);
        if !old.is_null() {
            // SAFETY: the row owned it.
            drop(unsafe { Arc::from_raw(old) });
        }
    }
}

pub struct Rows([Row; ROWS]);

impl Rows {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| Row {
            set: AtomicPtr::new(ptr::null_mut()),
            inline: zeroes(),
            others: [const { OnceLock::new() }; METRICS as usize],
        }))
    }

    fn probes(&self, preferred: usize) -> impl Iterator<Item = &Row> {
        (0..PROBES).map(move |probe| &self.0[(preferred % ROWS + probe) % ROWS])
    }

    /// Adds each amount, wrapping. A count that is not kept compiles to nothing.
    ///
    /// # Safety
    ///
    /// This thread owns the record.
    #[inline(always)]
    pub unsafe fn add<const N: usize>(
        &self,
        set: &Arc<SharedRow>,
        preferred: usize,
        amounts: [(usize, u64); N],
    ) {
        if amounts.iter().all(|&(index, _)| index >= COUNTS) {
            return;
        }
        let row = &self.0[preferred % ROWS];
        let is_ours = ptr::eq(row.set.load(Relaxed), Arc::as_ptr(set));
        let is_read = METRICS && INLINE.contains(&amounts[0].0);
        let row = if is_ours { Some(row) } else { self.find_or_claim(set, preferred, !is_read) };
        for (index, amount) in amounts {
            match (index, row) {
                (COUNTS.., _) => {}
                (index, Some(row)) if index < OWN_COUNTS => row.add(index, amount),
                (index, _) => set.add(index, amount),
            }
        }
    }

    /// Taking a row from a set that is gone may free that set, and a read must not call the allocator.
    #[cold]
    #[inline(never)]
    fn find_or_claim(
        &self,
        set: &Arc<SharedRow>,
        preferred: usize,
        may_free: bool,
    ) -> Option<&Row> {
        self.find(set, preferred).or_else(|| {
            let is_free =
                |row: &&Row| row.set().is_none_or(|set| may_free && set.closed.load(Relaxed));
            let row = self.probes(preferred).find(is_free)?;
            row.assign(Some(Arc::clone(set)));
            Some(row)
        })
    }

    fn find(&self, set: &SharedRow, preferred: usize) -> Option<&Row> {
        self.probes(preferred).find(|row| ptr::eq(row.set.load(Acquire), set))
    }

    /// This thread's part of a count. Any thread may ask.
    pub fn get(&self, set: &SharedRow, preferred: usize, index: usize) -> u64 {
        self.find(set, preferred).and_then(|row| row.counter(index)).map_or(0, read)
    }

    /// Frees the rows of the sets that are gone.
    ///
    /// # Safety
    ///
    /// This thread owns the record.
    pub unsafe fn forget_closed(&self) {
        let is_closed = |row: &&Row| row.set().is_some_and(|set| set.closed.load(Relaxed));
        self.0.iter().filter(is_closed).for_each(|row| row.assign(None));
    }

    /// Moves every count to its shared row.
    ///
    /// # Safety
    ///
    /// This thread owns the record.
    pub unsafe fn fold(&self) {
        for row in &self.0 {
            if let Some(set) = row.set() {
                row.counters().for_each(|(index, counter)| set.add(index, read(counter)));
                row.assign(None);
            }
        }
    }
}

impl Drop for Rows {
    fn drop(&mut self) {
        self.0.iter().filter(|row| row.set().is_some()).for_each(|row| row.assign(None));
    }
}
