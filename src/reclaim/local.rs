//! What a thread can do with its own record: pin, and keep count of its calls.

use std::cell::Cell;
use std::marker::PhantomData;

use super::collector::Collector;
use super::domain::Domain;
use super::reach::{Epoch, Reach};
use super::record::{FOR_GUARDS, Record};
use super::reservation::PinGuard;
use super::scratch::OwnScratch;

/// Why a call should look for upkeep.
#[derive(Clone, Copy, PartialEq)]
pub enum Tick {
    /// The thread has made [`Tick::PINS`] pins since the last tick, or is new.
    Periodic,
    /// An earlier step has left work, and called [`Local::hasten_tick`].
    Hastened,
}

impl Tick {
    /// How many pins a thread makes between ticks.
    pub const PINS: u32 = 128;
}

/// Proof that the calling thread owns a record in a domain.
#[derive(Clone, Copy)]
pub struct Local<'d> {
    domain: &'d Domain,
    record: &'d Record,
    not_send: PhantomData<*mut ()>,
}

impl<'d> Local<'d> {
    /// # Safety
    ///
    /// The record is the domain's, and the calling thread owns it for `'d`.
    #[inline]
    pub(super) unsafe fn new(domain: &'d Domain, record: &'d Record) -> Self {
        Self { domain, record, not_send: PhantomData }
    }

    #[inline]
    pub fn domain(self) -> &'d Domain {
        self.domain
    }

    #[inline]
    pub fn collector(self) -> &'d Collector {
        self.domain.collector()
    }

    #[inline]
    pub(super) fn record(self) -> &'d Record {
        self.record
    }

    #[inline]
    pub fn scratch(self) -> OwnScratch<'d> {
        // SAFETY: this thread owns the record.
        unsafe { OwnScratch::new(&self.record.scratch) }
    }

    /// A small number that no other thread has in this domain. A later thread takes it over.
    #[inline]
    pub fn seat(self) -> usize {
        self.record.private.seat as usize
    }

    /// The hits and the misses that a running forecast has not heard of yet.
    #[inline(always)]
    pub fn reads(self) -> &'d [Cell<u8>; 2] {
        &self.record.private.reads
    }

    #[inline(always)]
    fn count_pin(self) {
        let pins = &self.record.private.pins;
        pins.set(pins.get().wrapping_add(1));
    }

    /// Pins the first reservation, if it is free and no tick is due.
    #[inline(always)]
    pub fn try_pin(self, reach: Reach, epoch: Epoch) -> Option<PinGuard<'d>> {
        let first = &self.record.reservations[0];
        if !first.is_free() || self.tick_is_due() {
            return None;
        }
        self.count_pin();
        let guard = PinGuard::new(first, true, reach, epoch);
        PinGuard::fence();
        Some(guard)
    }

    /// Pins a free reservation from the index `start` on, and moves `start` past it. The pin holds
    /// only after [`PinGuard::fence`].
    #[inline(always)]
    pub fn announce(self, start: &mut usize, reach: Reach, epoch: Epoch) -> PinGuard<'d> {
        let first = &self.record.reservations[0];
        self.count_pin();
        if *start == 0 && first.is_free() {
            *start = 1;
            return PinGuard::new(first, true, reach, epoch);
        }
        match self.record.free_reservation(*start) {
            Some((index, reservation)) => {
                *start = index + 1;
                PinGuard::new(reservation, index < FOR_GUARDS, reach, epoch)
            }
            None => self.announce_in_extra_record(reach, epoch),
        }
    }

    #[cold]
    fn announce_in_extra_record(self, reach: Reach, epoch: Epoch) -> PinGuard<'d> {
        let extra = &self.record.private.extra;
        let record = extra.get().unwrap_or_else(|| self.collector().threads().claim());
        extra.set(Some(record));
        // SAFETY: the thread owns the extra record for as long as it owns this one.
        unsafe { Local::new(self.domain, record.as_ref()) }.announce(
            &mut { FOR_GUARDS },
            reach,
            epoch,
        )
    }

    /// Runs work whose pins do not count as calls, and so bring no tick nearer.
    #[inline]
    pub fn uncounted<R>(self, work: impl FnOnce() -> R) -> R {
        let private = &self.record.private;
        let pins = private.pins.get();
        let result = work();
        private.pins.set(pins);
        if private.hastened.get() {
            private.next_tick.set(pins);
        }
        result
    }

    /// A number that each of the thread's calls changes.
    pub fn calls(self) -> u32 {
        self.record.private.pins.get()
    }

    #[inline]
    pub fn tick_is_due(self) -> bool {
        let private = &self.record.private;
        private.pins.get().wrapping_sub(private.next_tick.get()) as i32 >= 0
    }

    /// Makes the thread's next call, or the end of this write, a tick.
    #[inline]
    pub fn hasten_tick(self) {
        let private = &self.record.private;
        private.next_tick.set(private.pins.get());
        private.hastened.set(true);
    }

    #[inline]
    pub fn take_tick(self) -> Option<Tick> {
        if !self.tick_is_due() {
            return None;
        }
        let private = &self.record.private;
        private.next_tick.set(private.pins.get().wrapping_add(Tick::PINS));
        self.record.lower_used();
        Some(if private.hastened.take() { Tick::Hastened } else { Tick::Periodic })
    }

    /// Gives back the allocations that this thread keeps for reuse.
    pub fn free_spares(self) {
        self.scratch().pool().clear();
        // SAFETY: this thread owns the record, and so is its ring's producer.
        unsafe {
            self.scratch().rows().forget_closed();
            self.record.garbage.shrink();
        }
    }
}
