//! Reclamation. The table keeps its own garbage, in batches that it counts in bytes, until their grace
//! periods have passed.

use std::collections::VecDeque;
use std::mem;
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::batch::{Batch, Garbage};
use super::bucket::Bucket;
use super::{Pinned, Table};
use crate::RemovalCause;
use crate::entry::{Displaced, ErasedEntry, KeyHash, Linked, Unlinked};
use crate::reclaim::Grace;
use crate::sync::{Ordering::Relaxed, hint::AtomicU64};

/// A batch is due at this many items or bytes. Each costs a look at every reservation, and may cost the
/// collector a 2 KB node, so they should not be much smaller.
const BATCH_ITEMS: usize = 64;
const BATCH_BYTES: u64 = 32 << 10;
/// What an entry counts for in the backlog: its size, within these bounds.
const ENTRY_BYTES: (u64, u64) = (128, u32::MAX as u64);

/// Values of an entry's `fate`. From `UNLINKED` up, they carry the cause.
const WHOLE: u8 = 0;
const UNCLAIMED: u8 = 1;
const UNLINKED: u8 = 2;

/// How far reclamation has come. Only hints for back-pressure.
#[derive(Default)]
pub(super) struct Progress {
    /// The number of the latest batch whose grace period has passed.
    pub passed: AtomicU64,
    /// The bytes in the collector's sealed batches.
    pub backlog: AtomicU64,
}

/// The single-threaded half of a table.
pub struct Collector {
    table: u64,
    progress: Arc<CachePadded<Progress>>,
    pub(super) open: Garbage,
    /// Oldest first. The newest has the number `batches`.
    sealed: VecDeque<Arc<Batch>>,
    batches: u64,
    grace: Grace,
    /// The bytes that have been sealed since batches were last taken.
    inflow: u64,
    unreported: Vec<Arc<Batch>>,
    /// Chains that may have an empty overflow bucket.
    vacated: Vec<KeyHash>,
    /// How many of the root's buckets have moved.
    pub(super) moved: usize,
}

impl Collector {
    pub(super) fn new(table: &Table, tidy: bool) -> Self {
        Self {
            table: table.id(),
            progress: Arc::clone(&table.progress),
            open: Garbage::default(),
            sealed: VecDeque::new(),
            batches: 0,
            grace: Grace::new(tidy),
            inflow: 0,
            unreported: Vec::new(),
            vacated: Vec::new(),
            moved: 0,
        }
    }

    #[inline]
    pub(super) fn check(&self, table: u64) {
        assert!(table == self.table, "another table's collector");
    }

    /// Whether the collector already has this entry's [`Unlinked`].
    #[inline]
    pub fn is_unlinked(&self, linked: &Linked) -> bool {
        linked.entry().header().fate.load(Relaxed) >= UNLINKED
    }

    #[inline(always)]
    pub fn release_linked(&mut self, linked: Linked) {
        let entry = linked.entry();
        self.check(entry.kind().table);
        match entry.header().fate.load(Relaxed) {
            WHOLE => entry.header().fate.store(UNCLAIMED, Relaxed),
            fate => self.retire(entry, RemovalCause::ALL[usize::from(fate - UNLINKED)]),
        }
    }

    #[inline(always)]
    pub fn release_unlinked(&mut self, unlinked: Unlinked) {
        let entry = unlinked.entry();
        self.check(entry.kind().table);
        self.note_vacated(&unlinked);
        match entry.header().fate.load(Relaxed) {
            WHOLE => entry.header().fate.store(UNLINKED + unlinked.cause as u8, Relaxed),
            _ => self.retire(entry, unlinked.cause),
        }
    }

    /// As releasing each in turn.
    #[inline(always)]
    pub fn release_both(&mut self, linked: Linked, unlinked: Unlinked) {
        assert!(linked.entry() == unlinked.entry());
        self.check(linked.entry().kind().table);
        self.note_vacated(&unlinked);
        self.retire(linked.entry(), unlinked.cause);
    }

    #[inline(always)]
    fn note_vacated(&mut self, unlinked: &Unlinked) {
        if unlinked.vacated {
            self.vacated.push(unlinked.entry().hash());
        }
    }

    /// Called once for an entry, with the second of its tokens (rule 4).
    #[inline(always)]
    fn retire(&mut self, entry: ErasedEntry<'_>, cause: RemovalCause) {
        self.open.entries.push(entry.as_ptr());
        self.open.bytes += (entry.size() as u64).clamp(ENTRY_BYTES.0, ENTRY_BYTES.1);
        if entry.kind().has_listener() {
            self.open.reports.push((entry.as_ptr(), cause));
        }
    }

    /// `bytes` is what they count for in the backlog.
    pub fn retire_values(&mut self, mut values: Vec<Displaced>, bytes: u64) {
        // SAFETY: each has a hold on its kind.
        values.iter().for_each(|value| self.check(unsafe { value.kind.as_ref() }.table));
        self.open.bytes += bytes;
        if values.len() > self.open.values.len() {
            mem::swap(&mut values, &mut self.open.values);
        }
        self.open.values.append(&mut values);
    }

    pub(super) fn retire_bucket(&mut self, bucket: NonNull<Bucket>) {
        self.open.buckets.push(bucket);
        self.open.bytes += size_of::<Bucket>() as u64;
    }

    /// Retires overflow buckets that have become empty. It never waits for a lock.
    pub fn prune(&mut self, pin: &Pinned<'_>) {
        self.check(pin.table.id());
        while let Some(hash) = self.vacated.pop() {
            if let Some(bucket) = pin.try_lock(hash).and_then(|mut locked| locked.prune()) {
                self.retire_bucket(bucket);
            }
        }
        self.vacated.shrink_to(BATCH_ITEMS);
    }

    /// Closes the open batch, if it is due or `force` is set.
    pub fn seal(&mut self, force: bool) {
        let open = &self.open;
        let reports = !open.reports.is_empty();
        let due = reports || open.len() >= BATCH_ITEMS || open.bytes >= BATCH_BYTES;
        if open.len() == 0 || !(due || force) {
            return;
        }
        self.inflow += open.bytes;
        self.progress.backlog.fetch_add(open.bytes, Relaxed);
        let entries = Vec::with_capacity(open.entries.len().min(8 * BATCH_ITEMS));
        let batch = Arc::new(Batch(mem::replace(
            &mut self.open,
            Garbage { entries, ..Garbage::default() },
        )));
        if reports {
            self.unreported.push(Arc::clone(&batch));
        }
        self.sealed.push_back(batch);
        self.batches += 1;
    }

    /// Starts a grace period for the sealed batches, and tries to end it. Unless `thorough`, it does only a
    /// little about what threads that have ended left in the collector's queue.
    pub fn advance(&mut self, table: &Table, thorough: bool) {
        self.check(table.id());
        let departures = table.domain.take_departures();
        if departures > 0 {
            // An empty batch, whose mark shows when the queue has been worked off.
            self.sealed.push_back(Arc::new(Batch(Garbage::default())));
            self.batches += 1;
        }
        self.grace.advance(&table.domain, self.batches, departures, thorough);
        let passed = self.grace.passed();
        // Every write reads this line, so do not take it from them for nothing.
        if passed != self.progress.passed.load(Relaxed) {
            self.progress.passed.store(passed, Relaxed);
        }
    }

    /// The batches whose listeners have not been told.
    pub fn take_unreported(&mut self) -> Vec<Arc<Batch>> {
        mem::take(&mut self.unreported)
    }

    /// Batches whose grace period has passed: as many bytes as came in, and `extra` more.
    pub fn take_reclaimable(&mut self, extra: u64) -> Vec<Arc<Batch>> {
        let mut reclaimable = Vec::new();
        if self.sealed.is_empty() {
            return reclaimable;
        }
        let waiting = (self.batches - self.grace.passed()) as usize;
        let (limit, mut bytes) = (mem::take(&mut self.inflow).saturating_add(extra), 0);
        while self.sealed.len() > waiting && bytes < limit {
            let Some(batch) = self.sealed.pop_front() else { break };
            bytes += batch.0.bytes;
            reclaimable.push(batch);
        }
        if !reclaimable.is_empty() {
            self.progress.backlog.fetch_sub(bytes, Relaxed);
            self.sealed.shrink_to(BATCH_ITEMS.max(self.sealed.len().next_power_of_two() * 2));
        }
        reclaimable
    }

    /// The number of the latest sealed batch.
    pub fn latest(&self) -> u64 {
        self.batches
    }

    /// Whether the collector still holds a batch with this number or a lower one.
    pub fn holds(&self, number: u64) -> bool {
        self.batches - (self.sealed.len() as u64) < number
    }

    /// Every batch, reclaimable or not: the exclusive borrow shows that no pin can be used again.
    pub fn take_all(&mut self, table: &mut Table) -> Vec<Arc<Batch>> {
        self.check(table.id());
        self.seal(true);
        self.sealed.drain(..).collect()
    }
}

impl Drop for Collector {
    /// Leaks the batches that were not taken, as a pin may still reach them.
    fn drop(&mut self) {
        self.sealed.drain(..).for_each(mem::forget);
    }
}
