//! An entry as the policy sees it, and how its `place` and its read events are encoded.

use std::num::NonZeroU64;

use crate::Priority;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry, Viewer};
use crate::policy::{Item, Standing, Tiers};

/// The low bit of a place: whether a hit should queue an event. The other bits are the slot.
const WATCHED: u32 = 1;

/// The place of an entry whose removal maintenance has heard of before its arrival. No entry has slot 0.
pub const DEPARTED: u32 = WATCHED;

pub struct Resident(pub EntryHandle);

/// How an entry joins a policy.
#[derive(Clone, Copy)]
pub enum Arrival<'a> {
    New,
    /// In the place of an entry of the same kind and priority, which has this slot.
    Replacing(ErasedEntry<'a>, Slot),
    Restored(Standing),
}

impl Arrival<'_> {
    /// Returns the item that it replaces.
    #[inline]
    pub fn apply<T: Item>(self, tiers: &mut Tiers<T>, item: T) -> Option<T> {
        match self {
            Arrival::New => tiers.insert(item),
            Arrival::Replacing(_, slot) => return Some(tiers.replace(slot, item)),
            Arrival::Restored(standing) => tiers.restore(item, standing),
        }
        None
    }
}

/// The entry's slot, if the policy holds it.
#[inline]
pub fn slot_of(entry: ErasedEntry<'_>) -> Option<Slot> {
    Some(entry.place() >> 1).filter(|&slot| slot != 0)
}

/// A read event. In the ring it is one word, whose low bit is set for a hit.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadEvent {
    /// With enough of the hash to tell if another key has since taken the slot.
    Hit {
        slot: Slot,
        check: u32,
    },
    Miss {
        hash: u64,
    },
}

impl ReadEvent {
    /// The event for a hit on `entry`, if the policy wants one.
    #[inline]
    pub fn hit(entry: ErasedEntry<'_>) -> Option<ReadEvent> {
        let (place, check) = (entry.place(), entry.hash().bits() as u32);
        (place & WATCHED != 0).then_some(ReadEvent::Hit { slot: place >> 1, check })
    }

    #[inline]
    pub fn encode(self) -> NonZeroU64 {
        match self {
            ReadEvent::Hit { slot, check } => {
                NonZeroU64::MIN | u64::from(check) << 32 | u64::from(slot) << 1
            }
            ReadEvent::Miss { hash } => NonZeroU64::MIN.saturating_add(1) | hash << 2,
        }
    }

    #[inline]
    pub fn decode(word: NonZeroU64) -> ReadEvent {
        match word.get() {
            word if word & 1 == 1 => {
                ReadEvent::Hit { slot: word as u32 >> 1, check: (word >> 32) as u32 }
            }
            word => ReadEvent::Miss { hash: word >> 2 },
        }
    }
}

impl Item for Resident {
    #[inline]
    fn hash(&self) -> u64 {
        self.0.entry().hash().bits()
    }

    #[inline]
    fn size(&self) -> usize {
        self.0.entry().size()
    }

    #[inline]
    fn weight(&self) -> u64 {
        self.0.entry().relative_weight()
    }

    #[inline]
    fn priority(&self) -> Priority {
        self.0.entry().priority()
    }

    #[inline]
    fn owner_bit(&self) -> u64 {
        self.0.entry().kind().owner_bit
    }

    fn is_visited(&self) -> bool {
        self.0.entry().is_visited_for(Viewer::Cache)
    }

    #[inline]
    fn take_visited(&self) -> bool {
        self.0.entry().take_visited(Viewer::Cache)
    }

    #[inline]
    fn set_place(&self, slot: Slot, watched: bool) {
        self.0.entry().set_place(slot << 1 | if watched { WATCHED } else { 0 });
    }

    #[inline]
    fn prefetch(&self) {
        ErasedEntry::prefetch(self.0.entry().as_ptr().as_ptr());
    }
}
