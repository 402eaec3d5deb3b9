//! What one thread keeps for one cache. When the thread ends, another can adopt its record.
//!
//! # Orderings
//!
//! - `state` is given up with `Release` and claimed with `Acquire`, so a record's next owner, or
//!   whoever frees it, starts from all that the last one did.
//! - `used` is raised before a pin's fence, so a scan that has to see the pin sees that too. It is
//!   lowered with `Release` and loaded with `Acquire`, which stands for the free reservations that
//!   a scan then leaves out.

use std::cell::Cell;
use std::ptr::NonNull;

use crossbeam_epoch::Atomic;

use super::pool::Pool;
use super::reservation::Reservation;
use super::retired::{Footprint, Retired};
use super::rows::Rows;
use super::scratch::Scratch;
use super::tick::Ticker;
use crate::ring::WriteRing;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, AtomicUsize, MODEL};

/// How many reservations guards may keep. Any more guards count on their values' `Arc`s.
pub const FOR_GUARDS: usize = if MODEL { 2 } else { 48 };
const RESERVATIONS: usize = FOR_GUARDS + if MODEL { 1 } else { 32 };

/// A thread owns the record, and its cache lists it.
const OWNED: u8 = 0;
/// Only its cache has it.
const VACANT: u8 = 1;
/// Only its thread has it.
const ORPHANED: u8 = 2;

/// The fields that only the record's owner touches.
pub struct Private {
    pub ticker: Ticker,
    /// What a running forecast keeps for this thread.
    pub unreported: [Cell<u32>; 3],
    /// A small number that no other record of the cache has.
    pub seat: u32,
    /// Another record of this thread's, for when calls nest deeper than this one's reservations go.
    pub extra: Cell<Option<NonNull<Record>>>,
}

/// It is aligned to two lines, as processors fetch them in pairs. A scan usually reads only the first.
#[repr(C, align(128))]
pub struct Record {
    /// No reservation from this index on is in use.
    used: AtomicUsize,
    pub next: Atomic<Record>,
    pub private: Private,
    pub reservations: [Reservation; RESERVATIONS],
    state: AtomicU8,
    /// What the thread has retired. Its owner is the producer.
    pub garbage: WriteRing<Retired>,
    /// What the owner has put in that since it last emptied it. Only it touches this.
    pub gathered: Cell<Footprint>,
    pub scratch: Scratch,
}

// SAFETY: `private`, `gathered` and the pool are touched only by the one thread that owns the record, and the
// rest is atomic.
unsafe impl Sync for Record {}
// SAFETY: nothing in it is tied to a thread. Owners take turns through `state`.
unsafe impl Send for Record {}

impl Record {
    /// A record that the calling thread owns.
    pub fn new(seat: u32) -> Box<Self> {
        Box::new(Self {
            used: AtomicUsize::new(1),
            next: Atomic::null(),
            private: Private {
                ticker: Ticker::default(),
                unreported: Default::default(),
                seat,
                extra: Cell::new(None),
            },
            reservations: std::array::from_fn(|_| Reservation::default()),
            state: AtomicU8::new(OWNED),
            garbage: WriteRing::default(),
            gathered: Cell::default(),
            scratch: Scratch { pool: Pool::new(), rows: Rows::new() },
        })
    }

    /// The reservations that may be in use.
    #[inline]
    pub fn used_reservations(&self) -> &[Reservation] {
        &self.reservations[..self.used.load(Acquire).min(RESERVATIONS)]
    }

    /// For the owner: the first free reservation from `start` on, and its index.
    pub fn free_reservation(&self, start: usize) -> Option<(usize, &Reservation)> {
        let index =
            start + self.reservations.get(start..)?.iter().position(Reservation::is_free)?;
        if index >= self.used.load(Relaxed) {
            self.set_used(index + 1);
        }
        Some((index, &self.reservations[index]))
    }

    /// For the owner: up to `count` free reservations in a row, beyond all that are in use.
    #[inline]
    pub fn free_run(&self, count: usize) -> &[Reservation] {
        let start = self.in_use();
        let end = (start + count).min(RESERVATIONS);
        self.set_used(end.max(1));
        &self.reservations[start..end]
    }

    /// No reservation from this index on is in use.
    #[inline]
    fn in_use(&self) -> usize {
        let last = self.used_reservations().iter().rposition(|reservation| !reservation.is_free());
        last.map_or(0, |last| last + 1)
    }

    /// For the owner: spares scans the reservations that it no longer uses.
    pub fn lower_used(&self) {
        if self.used_reservations().len() > 1 {
            self.set_used(self.in_use().max(1));
        }
    }

    #[inline]
    fn set_used(&self, used: usize) {
        self.used.store(used, Release);
    }

    /// Whether a guard or a look-up still has one of its reservations.
    pub fn is_in_use(&self) -> bool {
        self.in_use() > 0
    }

    /// Makes the calling thread the owner, if there is none.
    pub fn try_claim(&self) -> bool {
        self.state.load(Relaxed) == VACANT
            && self.state.compare_exchange(VACANT, OWNED, Acquire, Relaxed).is_ok()
    }

    /// Whether its cache is gone.
    pub fn is_orphaned(&self) -> bool {
        self.state.load(Relaxed) == ORPHANED
    }

    /// # Safety
    ///
    /// The caller owns the record, and does not use it again.
    pub unsafe fn vacate(record: NonNull<Record>) {
        // SAFETY: the caller's promise.
        unsafe { Self::let_go(record, VACANT) };
    }

    /// # Safety
    ///
    /// The caller is the record's list, which is being dropped.
    pub unsafe fn orphan(record: NonNull<Record>) {
        // SAFETY: the caller's promise.
        unsafe { Self::let_go(record, ORPHANED) };
    }

    /// Whichever of the thread and the list lets go second frees the record. It is leaked if a guard
    /// has outlived both, as that may yet be dropped.
    unsafe fn let_go(record: NonNull<Record>, state: u8) {
        // SAFETY: the caller's share keeps the record alive until the swap, and only the atomic is
        // borrowed. If the other share is gone, the record is the caller's alone.
        // Unseen by loom as `Release`: it does not track the freeing of a record.
        unsafe {
            if (*record.as_ptr()).state.swap(state, AcqRel) != OWNED && !record.as_ref().is_in_use()
            {
                drop(Box::from_raw(record.as_ptr()));
            }
        }
    }
}
