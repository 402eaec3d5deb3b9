//! How a thread with a lane pins, and how the collector sees its pins end.
//!
//! Each lane has a reservation: a word with the number of pins that its thread holds, and an epoch of its own
//! that steps whenever that number rises from 0. So a pin touches no line that another pin touches.
//! The collector's pins share one epoch, and each 128th of them reads every thread's.
//!
//! # Orderings
//!
//! - A first pin stores the word and then fences, and the collector fences and then loads it. Both fences
//!   are `SeqCst`. So either the collector sees the pin, or the pin sees every unlink before the collector's fence.
//! - Only the lane's thread stores the word, always with `Release`, and the collector loads it with
//!   `Acquire`. So whichever word shows that a pin has ended, the reads under that pin come before the free.
//! - A thread that ends while it is pinned passes its lane on through the word too, in the same way. And in the
//!   same way, whoever frees the reservations sees that its pins have ended.

use std::ops::Deref;
use std::ptr::NonNull;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

/// The most threads that can have a lane on one table at a time.
pub const LANES: usize = 64;

/// A number from 1 up that only this thread uses on this table, or [`ThreadSlot::SHARED`].
#[derive(Clone, Copy)]
pub struct ThreadSlot(pub(super) usize);

impl ThreadSlot {
    /// The lane of every thread that has none of its own.
    pub const SHARED: ThreadSlot = ThreadSlot(LANES + 1);

    #[inline]
    pub fn index(self) -> usize {
        self.0
    }
}

/// The low half of a word counts pins. Above that is a flag for a reservation that its thread has left, and then the
/// epoch. That may wrap, which at worst makes a new pin look like an old one.
const LEFT: u64 = 1 << 32;
const EPOCH: u64 = 1 << 33;

fn pins(word: u64) -> u32 {
    word as u32
}

/// It is aligned to two lines, as processors fetch them in pairs.
#[repr(align(128))]
pub struct Reservation {
    word: AtomicU64,
    pub lane: ThreadSlot,
}

/// The reservations of a table's lanes, in order. A `Box` would claim sole access when it is moved to be leaked.
pub struct Reservations(Vec<Reservation>);

impl Reservations {
    pub fn new(lanes: impl Iterator<Item = ThreadSlot>) -> Self {
        Self(lanes.map(|lane| Reservation { word: AtomicU64::new(0), lane }).collect())
    }
}

impl Deref for Reservations {
    type Target = [Reservation];

    fn deref(&self) -> &[Reservation] {
        &self.0
    }
}

impl Drop for Reservations {
    /// Leaks them if a guard has outlived both the table and its thread's local, as it may yet be dropped.
    fn drop(&mut self) {
        if self.iter().any(|reservation| reservation.epoch().is_some()) {
            std::mem::forget(std::mem::take(&mut self.0));
        }
    }
}

#[inline(always)]
fn update(word: &AtomicU64, value: u64) {
    word.store(value, Release);
}

impl Reservation {
    /// Only the lane's thread calls this and [`unpin`](Self::unpin), in pairs.
    #[inline(always)]
    pub fn pin(&self) {
        let word = self.word.load(Relaxed);
        if pins(word) == 0 {
            update(&self.word, word.wrapping_add(EPOCH + 1));
            fence(SeqCst);
        } else {
            std::hint::cold_path();
            assert!(pins(word) < u32::MAX, "too many guards have been forgotten");
            update(&self.word, word + 1);
        }
    }

    /// It takes no reference, as another thread may free the reservation before this returns.
    ///
    /// # Safety
    ///
    /// The caller holds a pin on the reservation, and gives it up.
    #[inline(always)]
    pub unsafe fn unpin(reservation: NonNull<Self>) {
        // SAFETY: a pinned reservation is never freed.
        let word = unsafe { &(*reservation.as_ptr()).word };
        update(word, word.load(Relaxed) - 1);
    }

    /// Only the lane's thread can rely on the answer.
    pub fn is_pinned(&self) -> bool {
        pins(self.word.load(Relaxed)) != 0
    }

    /// The lane's thread gives the reservation up, but for ending the pins that it still holds.
    pub fn leave(&self) {
        self.word.fetch_or(LEFT, Relaxed);
    }

    /// Takes over a reservation that has been left, if its pins have ended.
    pub fn inherit(&self) -> bool {
        let clear = |word| (word % EPOCH == LEFT).then(|| word - LEFT);
        // Unseen by loom, which does not model a thread that has lost its thread-locals.
        self.word.fetch_update(Acquire, Relaxed, clear).is_ok()
    }

    /// The epoch of the pins that are held, if any are.
    fn epoch(&self) -> Option<u64> {
        let word = self.word.load(Acquire);
        (pins(word) != 0).then_some(word / EPOCH)
    }
}

/// The pins that were held at some moment, and may still be: a reservation's index and its epoch for each.
#[derive(Default)]
pub struct Watch(Vec<(usize, u64)>);

impl Watch {
    /// Watches the pins that may reach whatever has been unlinked so far.
    pub fn start(&mut self, reservations: &[Reservation]) {
        fence(SeqCst);
        let pinned =
            |(index, reservation): (usize, &Reservation)| Some((index, reservation.epoch()?));
        self.0.extend(reservations.iter().enumerate().filter_map(pinned));
    }

    /// Whether they have all ended.
    pub fn is_over(&mut self, reservations: &[Reservation]) -> bool {
        self.0.retain(|&(index, epoch)| reservations[index].epoch() == Some(epoch));
        self.0.is_empty()
    }
}
