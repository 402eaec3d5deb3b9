//! Reclamation. The table keeps its own garbage, and asks the collector only when a grace period
//! has passed, because the collector runs deferred work inside other threads' pins, or not for as
//! long as a thread idles.
//!
//! # Orderings
//!
//! An unlink happens before its token reaches the keeper, and so before the batch is sealed. The
//! keeper then defers a mark, which the collector runs only after every pin that began before it has ended. The
//! mark is `Release` and the keeper reads it with `Acquire`, which carries that on to the free.
//! Batches are sealed in order, so a later batch's mark covers the earlier ones.

use std::collections::VecDeque;
use std::mem;
use std::num::NonZero;
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::batch::{Batch, Garbage};
use super::bucket::Bucket;
use super::{Claim, Displaced, Erased, Hash, Pin, Table, Unlinked, thread};
use crate::RemovalCause;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, hint};

/// A batch is due at this many items or bytes. Each costs the collector a 2 KB node, so they
/// should not be much smaller.
const BATCH_ITEMS: usize = 64;
const BATCH_BYTES: u64 = 32 << 10;
/// What an entry counts for in the backlog: its size, within these bounds.
const ENTRY_BYTES: (u64, u64) = (128, u32::MAX as u64);

/// Values of an entry's `fate`. From `UNLINKED` up, they carry the cause.
const WHOLE: u8 = 0;
const UNCLAIMED: u8 = 1;
const UNLINKED: u8 = 2;

/// How far reclamation has come.
#[derive(Default)]
pub(super) struct Progress {
    /// The number of the latest batch whose grace period has passed.
    pub passed: AtomicU64,
    /// The bytes in the keeper's sealed batches. Only a hint for back-pressure.
    pub backlog: hint::AtomicU64,
}

/// The single-threaded half of a table.
pub struct Keeper {
    table: u64,
    progress: Arc<CachePadded<Progress>>,
    pub(super) open: Garbage,
    /// Oldest first. The newest has the number `batches`.
    sealed: VecDeque<Arc<Batch>>,
    batches: u64,
    /// The batches that the last two marks were deferred for. No more than two are outstanding, so
    /// that the collector's queue stays short while a guard is held.
    marks: [u64; 2],
    /// The bytes that have been sealed since batches were last taken.
    inflow: u64,
    /// About how many nodes threads that have ended left in the collector's queue, ahead of the marks.
    clutter: usize,
    tidy: bool,
    unreported: Vec<Arc<Batch>>,
    /// Chains that may have an empty overflow bucket.
    vacated: Vec<Hash>,
    /// How many of the root's buckets have moved.
    pub(super) moved: usize,
}

impl Keeper {
    pub(super) fn new(table: &Table, tidy: bool) -> Self {
        Self {
            table: table.id(),
            progress: Arc::clone(&table.progress),
            open: Garbage::default(),
            sealed: VecDeque::new(),
            batches: 0,
            marks: [0; 2],
            inflow: 0,
            clutter: 0,
            tidy,
            unreported: Vec::new(),
            vacated: Vec::new(),
            moved: 0,
        }
    }

    #[inline]
    pub(super) fn check(&self, table: u64) {
        assert!(table == self.table, "another table's keeper");
    }

    /// Whether the keeper already has this entry's [`Unlinked`].
    #[inline]
    pub fn is_unlinked(&self, claim: &Claim) -> bool {
        claim.entry().header().fate.load(Relaxed) >= UNLINKED
    }

    #[inline(always)]
    pub fn release_claim(&mut self, claim: Claim) {
        let entry = claim.entry();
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
    pub fn release_both(&mut self, claim: Claim, unlinked: Unlinked) {
        assert!(claim.entry() == unlinked.entry());
        self.check(claim.entry().kind().table);
        self.note_vacated(&unlinked);
        self.retire(claim.entry(), unlinked.cause);
    }

    #[inline(always)]
    fn note_vacated(&mut self, unlinked: &Unlinked) {
        if unlinked.vacated {
            self.vacated.push(unlinked.entry().hash());
        }
    }

    /// Called once for an entry, with the second of its tokens (rule 4).
    #[inline(always)]
    fn retire(&mut self, entry: Erased<'_>, cause: RemovalCause) {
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
    pub fn prune(&mut self, pin: &Pin<'_>) {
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

    /// Starts a grace period for the sealed batches, and tries to end it. That takes two steps of
    /// the epoch, both of which succeed if no thread stays pinned. Clutter takes more steps, of
    /// which this does only a few unless `thorough`.
    pub fn advance(&mut self, table: &Table, thorough: bool) {
        self.check(table.id());
        let departures = table.domain.take_departures();
        if departures > 0 {
            // An empty batch, whose mark shows when the queue has been worked off.
            self.clutter = self.clutter.saturating_add(departures);
            self.sealed.push_back(Arc::new(Batch(Garbage::default())));
            self.batches += 1;
        }
        // A step takes up to eight nodes off the queue, and adds one.
        let extra = (self.clutter / 4).min(if thorough { usize::MAX } else { 16 });
        let mut pin = None::<Pin<'_>>;
        for _ in 0..2 + extra {
            let passed = self.progress.passed.load(Relaxed);
            if passed == self.batches {
                self.clutter = 0;
                if extra == 0 {
                    return;
                }
            }
            pin.iter_mut().for_each(|pin| pin.guard.repin());
            let pin = pin.get_or_insert_with(|| table.pin());
            if self.marks[0] <= passed && self.marks[1] < self.batches {
                let (progress, number) = (Arc::clone(&self.progress), self.batches);
                let tidied = NonZero::new(self.table).filter(|_| self.tidy);
                self.marks = [self.marks[1], number];
                pin.guard.defer(move || {
                    // Unseen by loom: the collector's own fence, just before, does as well there.
                    progress.passed.fetch_max(number, Release);
                    tidied.into_iter().for_each(|table| thread::tidy(table.get()));
                });
            }
            pin.guard.flush();
        }
    }

    /// The batches whose listeners have not been told.
    pub fn take_unreported(&mut self) -> Vec<Arc<Batch>> {
        mem::take(&mut self.unreported)
    }

    /// Batches whose grace period has passed: as many bytes as came in, and `extra` more.
    pub fn take_ripe(&mut self, extra: u64) -> Vec<Arc<Batch>> {
        let mut ripe = Vec::new();
        if self.sealed.is_empty() {
            return ripe;
        }
        let waiting = (self.batches - self.progress.passed.load(Acquire)) as usize;
        let (limit, mut bytes) = (mem::take(&mut self.inflow).saturating_add(extra), 0);
        while self.sealed.len() > waiting && bytes < limit {
            let Some(batch) = self.sealed.pop_front() else { break };
            bytes += batch.0.bytes;
            ripe.push(batch);
        }
        if !ripe.is_empty() {
            self.progress.backlog.fetch_sub(bytes, Relaxed);
            self.sealed.shrink_to(BATCH_ITEMS.max(self.sealed.len().next_power_of_two() * 2));
        }
        ripe
    }

    /// The number of the latest sealed batch.
    pub fn latest(&self) -> u64 {
        self.batches
    }

    /// Whether the keeper still holds a batch with this number or a lower one.
    pub fn holds(&self, number: u64) -> bool {
        self.batches - (self.sealed.len() as u64) < number
    }

    /// Every batch, ripe or not: the exclusive borrow shows that no pin can be used again.
    pub fn take_all(&mut self, table: &mut Table) -> Vec<Arc<Batch>> {
        self.check(table.id());
        self.seal(true);
        self.sealed.drain(..).collect()
    }
}

impl Drop for Keeper {
    /// Leaks the batches that were not taken, as a pin may still reach them.
    fn drop(&mut self) {
        self.sealed.drain(..).for_each(mem::forget);
    }
}
