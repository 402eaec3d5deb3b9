//! What a thread can do with its own record: pin, and keep count of its calls.

use std::marker::PhantomData;

use super::record::{FOR_GUARDS, Record};
use super::reservation::PinGuard;
use super::scratch::OwnScratch;
use super::threads::Threads;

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

/// Proof that the calling thread owns a record.
#[derive(Clone, Copy)]
pub struct Local<'d> {
    record: &'d Record,
    not_send: PhantomData<*mut ()>,
}

impl<'d> Local<'d> {
    /// # Safety
    ///
    /// The calling thread owns the record for `'d`.
    #[inline]
    pub(super) unsafe fn new(record: &'d Record) -> Self {
        Self { record, not_send: PhantomData }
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

    /// A number that few other threads share.
    #[inline]
    pub fn stripe(self) -> usize {
        self.record.private.stripe as usize
    }

    #[inline]
    fn next_epoch(self) -> u32 {
        let epoch = &self.record.private.epoch;
        epoch.set(epoch.get().wrapping_add(2));
        epoch.get()
    }

    /// Pins the first reservation, if it is free and no tick is due.
    #[inline(always)]
    pub fn try_pin(self, position: u32) -> Option<PinGuard<'d>> {
        let first = &self.record.reservations[0];
        if !first.is_free() || self.tick_is_due() {
            return None;
        }
        let guard = PinGuard::new(first, true, position, self.next_epoch());
        PinGuard::fence();
        Some(guard)
    }

    /// Pins a free reservation from the index `start` on, and moves `start` past it. The pin holds
    /// only after [`PinGuard::fence`].
    #[inline]
    pub(super) fn announce(
        self,
        threads: &Threads,
        start: &mut usize,
        position: u32,
    ) -> PinGuard<'d> {
        let (first, epoch) = (&self.record.reservations[0], self.next_epoch());
        if *start == 0 && first.is_free() {
            *start = 1;
            return PinGuard::new(first, true, position, epoch);
        }
        match self.record.free_reservation(*start) {
            Some((index, reservation)) => {
                *start = index + 1;
                PinGuard::new(reservation, index < FOR_GUARDS, position, epoch)
            }
            None => self.announce_in_extra_record(threads, position),
        }
    }

    #[cold]
    fn announce_in_extra_record(self, threads: &Threads, position: u32) -> PinGuard<'d> {
        let extra = &self.record.private.extra;
        let record = extra.get().unwrap_or_else(|| threads.claim());
        extra.set(Some(record));
        // SAFETY: the thread owns the extra record for as long as it owns this one.
        unsafe { Local::new(record.as_ref()) }.announce(threads, &mut { FOR_GUARDS }, position)
    }

    /// A number that each of the thread's pins changes.
    pub fn epoch(self) -> u32 {
        self.record.private.epoch.get()
    }

    #[inline]
    pub fn tick_is_due(self) -> bool {
        let private = &self.record.private;
        private.epoch.get().wrapping_sub(private.next_tick.get()) as i32 >= 0
    }

    /// Makes the thread's next call, or the end of this write, a tick.
    #[inline]
    pub fn hasten_tick(self) {
        let private = &self.record.private;
        private.next_tick.set(private.epoch.get());
        private.hastened.set(true);
    }

    #[inline]
    pub fn take_tick(self) -> Option<Tick> {
        if !self.tick_is_due() {
            return None;
        }
        let private = &self.record.private;
        private.next_tick.set(private.epoch.get().wrapping_add(2 * Tick::PINS));
        self.record.lower_used();
        Some(if private.hastened.take() { Tick::Hastened } else { Tick::Periodic })
    }
}
