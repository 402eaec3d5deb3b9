//! A thread's own garbage. It gathers that in a ring, and frees a batch at a time into its own pool.

use super::hazards::Holder;
use super::local::Local;
use super::retired::{self, Bag, Footprint, MIN_BYTES, Retired};
use crate::sync::Wait;

/// A ring starts with this many slots, and doubles.
const FIRST_CAPACITY: usize = 4;

/// How soon something has to be freed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Haste {
    /// With the thread's next batch.
    Later,
    /// Before the call returns, if it is a value with a destructor.
    Values,
    /// Before the call returns.
    Everything,
}

/// Takes what one call retires. It belongs to one cache, whose threads' reservations it will scan.
pub struct Garbage<'l> {
    local: Local<'l>,
    haste: Haste,
    /// What [`free`](Self::free) is to free.
    urgent: Vec<Retired>,
}

impl<'l> Garbage<'l> {
    #[inline(always)]
    pub fn new(local: Local<'l>, haste: Haste) -> Self {
        Self { local, haste, urgent: Vec::new() }
    }

    #[inline(always)]
    pub fn local(&self) -> Local<'l> {
        self.local
    }

    /// Makes room for this many more items that cannot wait, and frees them all with [`free`](Self::free).
    pub fn hasten(&mut self, items: usize) {
        self.haste = Haste::Everything;
        self.urgent.reserve(items);
    }

    /// Retires an item, with at least this much haste. It never waits, and runs no user code.
    ///
    /// # Safety
    ///
    /// The caller gives up the item, and a hold on its owner, which can free it on any thread. It is out of the
    /// reach of new pins. Any older pin that can reach it is in this domain, and within its reach and its birth.
    #[inline(always)]
    pub unsafe fn add(&mut self, item: Retired, haste: Haste) {
        let needed = if item.value_drops > 0 { Haste::Values } else { Haste::Everything };
        if self.haste >= needed || haste >= needed {
            self.urgent.push(item);
        } else {
            // SAFETY: the caller's promise.
            unsafe { self.local.retire(item) };
        }
    }

    #[inline(always)]
    pub fn is_urgent(&self) -> bool {
        !self.urgent.is_empty()
    }

    /// Frees what cannot wait, but for anything that a guard or another call has. It never waits, and runs
    /// users' destructors.
    pub fn free(&mut self) {
        let (mut items, collector) = (std::mem::take(&mut self.urgent), self.local.collector());
        let mut hazards = collector.scan();
        let retired = hazards.epoch;
        // A pin that is only in the same chain holds nothing once it is stale.
        if !hazards.is_empty()
            && items.iter().any(|item| hazards.holder(item, retired) == Some(Holder::Pin))
        {
            collector.advance();
            hazards = collector.scan();
        }
        collector.keep_held(&mut items, &hazards, retired);
        self.local.scratch().pool().set_limit(collector.pool_limit());
        // SAFETY: the scan has shown that nobody can reach the rest.
        unsafe { retired::free(&items, Some(self.local.scratch())) };
    }

    #[cold]
    fn put_off(&mut self) {
        for item in self.urgent.drain(..) {
            // SAFETY: the promise of `add`.
            unsafe { self.local.retire(item) };
        }
    }
}

impl Drop for Garbage<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_urgent() {
            self.put_off();
        }
    }
}

impl Local<'_> {
    /// Puts an item in this thread's ring. Once that holds a batch, the thread's next tick is hastened.
    ///
    /// # Safety
    ///
    /// As for [`Garbage::add`].
    #[inline(always)]
    pub unsafe fn retire(self, item: Retired) {
        let record = self.record();
        let mut gathered = record.gathered.get();
        gathered += item.footprint();
        record.gathered.set(gathered);
        // SAFETY: the record's owner is the producer.
        let refused = unsafe { record.garbage.push(item) }.err();
        if refused.is_some() || gathered.fills(self.collector().batch_limit()) {
            self.make_room(refused);
        }
    }

    /// Grows the ring, or if it has two batches and the thread has not been able to free them, hands them on.
    #[inline(never)]
    fn make_room(self, refused: Option<Retired>) {
        let (record, collector) = (self.record(), self.collector());
        let (gathered, limit) = (record.gathered.get(), collector.batch_limit());
        if gathered.fills(limit) {
            self.ticker().hasten();
        }
        let mut before = gathered;
        before.bytes = before.bytes.min(2 * limit.bytes - u64::from(refused.is_none()));
        if before.fills(limit.doubled()) {
            record.gathered.take();
            collector.gather_from(record);
            return collector.send(refused.into_iter().collect());
        }
        let Some(item) = refused else { return };
        // SAFETY: the record's owner is the producer.
        let refused = unsafe {
            record.garbage.grow((2 * record.garbage.capacity()).max(FIRST_CAPACITY));
            record.garbage.push(item).err()
        };
        collector.send(refused.into_iter().collect());
    }

    /// What this thread has retired and not freed, or somewhat more.
    #[inline]
    pub fn gathered(self) -> Footprint {
        self.record().gathered.get()
    }

    /// Frees this thread's garbage, or hands it to the collector if that is too little to be worth a scan of
    /// many threads. Returns the bytes that it has freed. It never waits, and runs users' destructors.
    pub fn free_gathered(self) -> u64 {
        let (record, collector) = (self.record(), self.collector());
        let (footprint, limit) = (record.gathered.take(), collector.batch_limit());
        let Some(mut ring) = record.garbage.lock(Wait::Never) else { return 0 };
        let mut items = Vec::with_capacity(ring.len());
        ring.drain(|(), item| items.push(item));
        drop(ring);
        // SAFETY: the record's owner is the producer.
        unsafe {
            if record.garbage.capacity() as u64 * u64::from(MIN_BYTES) > 4 * limit.bytes {
                record.garbage.shrink();
            }
        }
        if !collector.is_worth_a_scan(footprint.bytes) {
            collector.send(Bag::from_iter(items));
            return 0;
        }
        let hazards = collector.scan();
        collector.keep_held(&mut items, &hazards, hazards.epoch);
        self.scratch().pool().set_limit(collector.pool_limit());
        // SAFETY: the scan has shown that nobody can reach the rest.
        unsafe { retired::free(&items, Some(self.scratch())) };
        footprint.bytes
    }
}
