//! What keeps a thread pinned: its seat if it has one, and otherwise the collector.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::seat::Seat;

/// It may be dropped after its table is. As an enum, it would cost each read about four more instructions.
pub(super) struct Guard {
    seat: Option<NonNull<Seat>>,
    /// Initialised if there is no seat.
    collector: MaybeUninit<crossbeam_epoch::Guard>,
}

impl Guard {
    /// # Safety
    ///
    /// The seat is this thread's.
    #[inline(always)]
    pub unsafe fn on(seat: &Seat) -> Self {
        seat.pin();
        Self { seat: Some(seat.into()), collector: MaybeUninit::uninit() }
    }

    #[inline(always)]
    pub fn in_collector(guard: crossbeam_epoch::Guard) -> Self {
        Self { seat: None, collector: MaybeUninit::new(guard) }
    }

    #[inline(always)]
    pub fn seat(&self) -> Option<&Seat> {
        // SAFETY: it is pinned for as long as `self` lives, and a pinned seat is never freed.
        self.seat.map(|seat| unsafe { seat.as_ref() })
    }
}

impl Drop for Guard {
    #[inline(always)]
    fn drop(&mut self) {
        match self.seat {
            // SAFETY: this is the pin that `on` took.
            Some(seat) => unsafe { Seat::unpin(seat) },
            // SAFETY: there is no seat, and the field is not used again.
            None => leave(unsafe { self.collector.assume_init_read() }),
        }
    }
}

#[cold]
#[inline(never)]
fn leave(guard: crossbeam_epoch::Guard) {
    drop(guard);
}
