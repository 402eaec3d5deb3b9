//! What a thread can do with its own record.

use std::cell::Cell;
use std::marker::PhantomData;

use super::collector::Collector;
use super::domain::Domain;
use super::reach::{Epoch, Reach};
use super::record::{FOR_GUARDS, Record};
use super::reservation::{PinGuard, Reservation};
use super::scratch::OwnScratch;
use super::tick::{Tick, Ticker};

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

    /// What a running forecast keeps for this thread.
    #[inline(always)]
    pub fn unreported(self) -> &'d [Cell<u32>; 3] {
        &self.record.private.unreported
    }

    #[inline(always)]
    pub fn ticker(self) -> &'d Ticker {
        &self.record.private.ticker
    }

    /// Pins the first reservation, if it is free.
    #[inline(always)]
    pub fn try_pin(self, reach: Reach, epoch: Epoch) -> Option<PinGuard<'d>> {
        let first = &self.record.reservations[0];
        if !first.is_free() {
            return None;
        }
        let guard = PinGuard::new(first, true, reach, epoch);
        PinGuard::fence();
        Some(guard)
    }

    /// Room for up to `count` pins that share a fence. The thread may pin nothing else until they have been set.
    #[inline]
    pub fn pin_run(self, count: usize) -> PinRun<'d> {
        PinRun { local: self, reservations: self.record.free_run(count) }
    }

    /// Pins a free reservation from the index `start` on, and moves `start` past it. The pin holds
    /// only after [`PinGuard::fence`].
    #[inline(always)]
    pub fn announce(self, start: &mut usize, reach: Reach, epoch: Epoch) -> PinGuard<'d> {
        let first = &self.record.reservations[0];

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

    #[inline]
    pub fn take_tick(self) -> Option<Tick> {
        self.ticker().take().inspect(|_| self.record.lower_used())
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

/// Owns a run of reservations, for pins that share a fence. It frees them when it is dropped.
pub struct PinRun<'d> {
    local: Local<'d>,
    reservations: &'d [Reservation],
}

impl PinRun<'_> {
    #[inline]
    pub fn capacity(&self) -> usize {
        self.reservations.len()
    }

    /// The pin holds only after [`PinGuard::fence`].
    #[inline(always)]
    pub fn pin(&self, index: usize, reach: Reach, epoch: Epoch) {
        self.reservations[index].pin(reach, epoch);
    }
}

impl Drop for PinRun<'_> {
    #[inline]
    fn drop(&mut self) {
        self.reservations.iter().for_each(Reservation::free);
        self.local.record.lower_used();
    }
}
