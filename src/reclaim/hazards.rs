//! What one scan of all reservations saw, and what that means for an item of garbage.

use std::ptr::{self, NonNull};

use super::garbage::{Reach, Retired};
use super::reservation::Protects;
use super::threads::Threads;
use crate::sync::{Ordering::SeqCst, fence};

/// Tells one pin from any other. They sort by position.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PinId {
    pub position: u32,
    word: u64,
    reservation: usize,
}

/// Why an item cannot be freed yet.
pub enum Holder {
    Pin(PinId),
    /// A look-up or a guard has its address.
    Address,
    /// A guard has its value. The entry around that can go.
    ValueOnly,
}

#[derive(Default)]
pub struct Hazards {
    /// Sorted, each with the number of the first scan that saw it.
    pins: Vec<(PinId, u64)>,
    /// Sorted.
    addresses: Vec<usize>,
    /// How many low bits of a position do not matter in telling its chain.
    shift: u32,
}

impl Hazards {
    /// Makes the scan with this `number`. It is good for whatever was retired before the call.
    /// `previous` is the last scan, if the caller has kept it.
    pub fn scan(threads: &Threads, shift: u32, number: u64, previous: &Hazards) -> Self {
        let mut seen = Self { shift, ..Self::default() };
        fence(SeqCst);
        threads.for_each(|record| {
            for reservation in record.used_reservations() {
                reservation.scan(|protects| match protects {
                    Protects::Address(address) => seen.addresses.push(address),
                    Protects::Chain { position, word } => {
                        let pin = PinId {
                            position,
                            word,
                            reservation: ptr::from_ref(reservation).addr(),
                        };
                        seen.pins.push((pin, previous.first_scan_of(pin).unwrap_or(number)));
                    }
                });
            }
        });
        seen.pins.sort_unstable();
        seen.addresses.sort_unstable();
        seen
    }

    pub fn is_empty(&self) -> bool {
        self.pins.is_empty() && self.addresses.is_empty()
    }

    pub fn first_scan_of(&self, pin: PinId) -> Option<u64> {
        Some(self.pins[self.pins.binary_search_by_key(&pin, |seen| seen.0).ok()?].1)
    }

    /// The first and the last position of the chain that holds `position`.
    pub fn chain(&self, position: u32) -> (u32, u32) {
        let low_bits = ((1u64 << self.shift) - 1) as u32;
        (position & !low_bits, position | low_bits)
    }

    #[inline]
    fn has(&self, address: Option<NonNull<()>>) -> bool {
        address.is_some_and(|address| self.addresses.binary_search(&address.addr().get()).is_ok())
    }

    /// What holds an item that was first looked at in the scan with the number `retired_at`. A pin
    /// that no scan had seen by then began too late to reach it.
    #[inline]
    pub fn holder(&self, item: &Retired, retired_at: u64) -> Option<Holder> {
        let (reach, position) = item.reach();
        if reach != Reach::Guarded && !self.pins.is_empty() {
            let (first, last) =
                if reach == Reach::Table { (0, u32::MAX) } else { self.chain(position) };
            let from = self.pins.partition_point(|(pin, _)| pin.position < first);
            let mut near = self.pins[from..].iter().take_while(|(pin, _)| pin.position <= last);
            if let Some(&(pin, _)) = near.find(|&&(_, since)| since <= retired_at) {
                return Some(Holder::Pin(pin));
            }
        }
        if self.has(item.object()) {
            return Some(Holder::Address);
        }
        self.has(item.value())
            .then(|| if item.object().is_some() { Holder::ValueOnly } else { Holder::Address })
    }
}
