//! A reservation: where one look-up, or one guard, says what it may be using.
//!
//! | `word` | `entry` | State |
//! |---|---|---|
//! | 0 | any | Free. |
//! | an epoch | any | *Pinned.* It holds what was in its `reach` at any time in that epoch. |
//! | a value | its entry | *Narrowed.* It holds those two alone. |
//! | a value | 0 | A guard. It holds that value alone. |
//!
//! A pin runs no user code and waits for nothing, so only the scheduler can make it last. When one is found
//! to hold garbage, the epoch advances, and the pin is then *stale*. A stale pin holds only the items that have
//! its own tag, and none that was born later. So it cannot come to hold more and more. In return, a reader
//! uses a pointer only if it finds the epoch unchanged after it has loaded it.
//!
//! # Orderings
//!
//! - **Pinning.** A reader stores the word and then fences. A scan starts after its garbage was
//!   unlinked, fences, and then loads the word. Both fences are `SeqCst`, so either the scan sees
//!   the pin, or the pin sees the unlinking and cannot reach the garbage.
//! - **Birth.** A writer loads the epoch and then publishes its item with `Release`. A reader who finds the
//!   item with `Acquire` then loads that epoch or a later one. So an item that passes its check is no younger than the pin.
//! - **Retirement.** A scan loads the epoch after its fence. A pin of a later epoch has therefore fenced
//!   later, and cannot reach what that scan looked at.
//! - **Narrowing** needs no fence. The pin covers the entry and the value until their addresses
//!   replace it, and a scan that sees the value there sees the entry too, which was stored first.
//! - **Ending.** Every store is `Release` and every load `Acquire`. So whichever later state a scan
//!   sees, the reads under the earlier ones come before the free.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::reach::{Epoch, Reach};
use crate::sync::Ordering::{Acquire, Release, SeqCst};
use crate::sync::{AtomicU64, AtomicUsize, fence};

#[derive(Default)]
pub struct Reservation {
    word: AtomicU64,
    entry: AtomicUsize,
    /// That of the last pin. It is stored before the word.
    reach: AtomicU64,
}

/// What a reservation holds.
pub enum Holds {
    Chain(Reach, Epoch),
    Address(usize),
}

impl Reservation {
    #[inline]
    fn word(&self) -> u64 {
        self.word.load(Acquire)
    }

    #[inline]
    fn set_word(&self, word: u64) {
        self.word.store(word, Release);
    }

    #[inline]
    fn set_entry(&self, address: usize) {
        self.entry.store(address, Release);
    }

    #[inline(always)]
    pub(super) fn pin(&self, reach: Reach, epoch: Epoch) {
        self.reach.store(reach.0, Release);
        self.set_word(epoch.0);
    }

    #[inline(always)]
    pub(super) fn free(&self) {
        self.set_word(0);
    }

    #[inline]
    pub fn is_free(&self) -> bool {
        self.word() == 0
    }

    /// Gives `note` all that this may hold. The caller has fenced.
    #[inline]
    pub fn scan(&self, mut note: impl FnMut(Holds)) {
        match self.word() {
            0 => {}
            word if word % 2 == 1 => {
                note(Holds::Chain(Reach(self.reach.load(Acquire)), Epoch(word)));
            }
            value => {
                note(Holds::Address(value as usize));
                note(Holds::Address(self.entry.load(Acquire)));
            }
        }
    }
}

/// Owns a reservation that is pinned or narrowed, and frees it when it is dropped.
pub struct PinGuard<'l> {
    reservation: &'l Reservation,
    /// Whether it may become a [`ValueGuard`]. Some reservations are kept for look-ups.
    can_keep: bool,
    not_send: PhantomData<*mut ()>,
}

impl<'l> PinGuard<'l> {
    /// Pins a free reservation of this thread's. The pin holds only after [`fence`](Self::fence).
    #[inline(always)]
    pub(super) fn new(
        reservation: &'l Reservation,
        can_keep: bool,
        reach: Reach,
        epoch: Epoch,
    ) -> Self {
        reservation.pin(reach, epoch);
        Self { reservation, can_keep, not_send: PhantomData }
    }

    /// Makes every scan from now on see what this thread has reserved so far.
    #[inline]
    pub fn fence() {
        fence(SeqCst);
    }

    /// Ends the pin, and protects only an entry and a value that were found under it.
    #[inline]
    pub fn narrow<E, V>(&self, entry: NonNull<E>, value: NonNull<V>) {
        self.reservation.set_entry(entry.addr().get());
        self.reservation.set_word(value.addr().get() as u64);
    }

    /// Goes on protecting the value alone, unless this reservation is kept for look-ups.
    #[inline]
    pub fn keep_value<V>(self, value: NonNull<V>) -> Result<ValueGuard, Self> {
        if !self.can_keep {
            return Err(self);
        }
        let reservation = ManuallyDrop::new(self).reservation;
        reservation.set_entry(0);
        Ok(ValueGuard { value: value.cast(), holder: std::ptr::from_ref(reservation).cast() })
    }
}

impl Drop for PinGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.reservation.free();
    }
}

/// Keeps one value alive, by a reservation or by a count on its `Arc`.
///
/// It has no lifetime or type parameter, so that a public guard may be dropped after its cache. A
/// record is never freed while one of its reservations is in use.
///
/// It is two words, which a call returns in registers.
pub struct ValueGuard {
    value: NonNull<()>,
    /// The reservation, or with its low bit set, the [`DropCount`] for the value's type.
    holder: *const (),
}

struct DropCount(unsafe fn(NonNull<()>));

impl ValueGuard {
    /// # Safety
    ///
    /// The caller gives up a count of the `Arc` with this raw pointer, which may be dropped at any later time.
    pub unsafe fn counted<V>(value: NonNull<V>) -> Self {
        unsafe fn drop_count<V>(value: NonNull<()>) {
            // SAFETY: the guard owned a count of this `Arc`.
            unsafe { Arc::decrement_strong_count(value.cast::<V>().as_ptr()) };
        }
        let holder: &'static DropCount = const { &DropCount(drop_count::<V>) };
        Self {
            value: value.cast(),
            holder: std::ptr::from_ref(holder).cast::<()>().wrapping_byte_add(1),
        }
    }

    #[inline]
    pub fn value(&self) -> NonNull<()> {
        self.value
    }
}

impl Drop for ValueGuard {
    #[inline]
    fn drop(&mut self) {
        if self.holder.addr() % 2 == 0 {
            // SAFETY: the reservation is in use, so its record is alive until this store.
            unsafe { &*self.holder.cast::<Reservation>() }.free();
        } else {
            crate::sync::cold_path();
            // SAFETY: `counted` made the holder, and its promise covers the call.
            unsafe { ((*self.holder.wrapping_byte_sub(1).cast::<DropCount>()).0)(self.value) };
        }
    }
}
