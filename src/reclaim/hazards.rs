//! What one scan of all reservations saw, and what that means for an item of garbage.

use std::ptr::NonNull;

use super::reach::{Epoch, Reach};
use super::reservation::Holds;
use super::retired::Retired;
use super::threads::Threads;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU64, fence};

/// Why an item cannot be freed yet.
#[derive(Clone, Copy, PartialEq)]
pub enum Holder {
    /// A pin of the current epoch, which will hold less once that has advanced.
    Pin,
    StalePin,
    /// A look-up or a guard has its address.
    Address,
    /// A guard has its value. The entry around that can go.
    ValueOnly,
    /// A look-up has the entry, and an earlier value. Its last value can go.
    EntryOnly,
}

pub struct Hazards {
    /// The epoch of the scan.
    pub epoch: Epoch,
    /// Those with a tag, and those that reach only buckets.
    pins: [Vec<(Reach, Epoch)>; 2],
    /// Sorted.
    addresses: Vec<usize>,
}

impl Hazards {
    /// It is good for whatever was retired before the call.
    pub fn scan(threads: &Threads, epoch: &AtomicU64) -> Self {
        fence(SeqCst);
        let (epoch, mut pins, mut addresses) =
            (Epoch(epoch.load(Relaxed)), [Vec::new(), Vec::new()], Vec::new());
        threads.for_each(|record| {
            for reservation in record.used_reservations() {
                reservation.scan(|holds| match holds {
                    Holds::Address(address) => addresses.push(address),
                    Holds::Chain(reach, epoch) => {
                        pins[usize::from(reach.tag() == 0)].push((reach.widened(), epoch))
                    }
                });
            }
        });
        addresses.sort_unstable();
        Self { epoch, pins, addresses }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pins.iter().all(Vec::is_empty) && self.addresses.is_empty()
    }

    /// The tag and the epoch of each stale pin that can reach an entry.
    pub fn stale_pins(&self) -> impl Iterator<Item = (u8, Epoch)> {
        let pins = self.pins[0].iter().map(|&(reach, epoch)| (reach.tag(), epoch));
        pins.filter(|&(_, epoch)| epoch < self.epoch)
    }

    #[inline]
    fn has(&self, address: Option<NonNull<()>>) -> bool {
        address.is_some_and(|address| self.addresses.binary_search(&address.addr().get()).is_ok())
    }

    /// What holds an item that was first looked at by a scan of the epoch `retired`.
    #[inline]
    pub fn holder(&self, item: &Retired, retired: Epoch) -> Option<Holder> {
        let ([tagged, untagged], is_bucket) = (&self.pins, item.reach.tag() == 0);
        let (pins, mut holder) =
            (tagged.iter().chain(if is_bucket { &untagged[..] } else { &[] }), None);
        for &(reach, epoch) in pins.filter(|(reach, _)| reach.overlaps(item.reach)) {
            // A pin may look at any of its chain's slots, but uses only an entry with its own tag. Until the
            // epoch advances it holds the others too, so that none can return at the same address.
            let is_current = epoch >= self.epoch;
            let has_tag = is_bucket || is_current || reach.has_tag_of(item.reach);
            if has_tag && (item.birth..=retired).contains(&epoch) {
                if is_current {
                    return Some(Holder::Pin);
                }
                holder = Some(Holder::StalePin);
            }
        }
        holder.or_else(|| match item.object {
            object if self.has(object) && item.value.is_some() && !self.has(item.value) => {
                Some(Holder::EntryOnly)
            }
            object if self.has(object) => Some(Holder::Address),
            Some(_) => self.has(item.value).then_some(Holder::ValueOnly),
            None => self.has(item.value).then_some(Holder::Address),
        })
    }
}
