//! What keeps a thread pinned: its reservation if it has one, and otherwise the collector.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::reservation::Reservation;

/// It may be dropped after its table is. As an enum, it would cost each read about four more instructions.
pub struct PinGuard {
    reservation: Option<NonNull<Reservation>>,
    /// Initialised if there is no reservation.
    collector: MaybeUninit<crossbeam_epoch::Guard>,
}

impl PinGuard {
    /// # Safety
    ///
    /// The reservation is this thread's.
    #[inline(always)]
    pub unsafe fn on(reservation: &Reservation) -> Self {
        reservation.pin();
        Self { reservation: Some(reservation.into()), collector: MaybeUninit::uninit() }
    }

    #[inline(always)]
    pub fn in_collector(guard: crossbeam_epoch::Guard) -> Self {
        Self { reservation: None, collector: MaybeUninit::new(guard) }
    }

    #[inline(always)]
    pub fn reservation(&self) -> Option<&Reservation> {
        // SAFETY: it is pinned for as long as `self` lives, and a pinned reservation is never freed.
        self.reservation.map(|reservation| unsafe { reservation.as_ref() })
    }
}

impl Drop for PinGuard {
    #[inline(always)]
    fn drop(&mut self) {
        match self.reservation {
            // SAFETY: this is the pin that `on` took.
            Some(reservation) => unsafe { Reservation::unpin(reservation) },
            // SAFETY: there is no reservation, and the field is not used again.
            None => leave(unsafe { self.collector.assume_init_read() }),
        }
    }
}

#[cold]
#[inline(never)]
fn leave(guard: crossbeam_epoch::Guard) {
    drop(guard);
}
