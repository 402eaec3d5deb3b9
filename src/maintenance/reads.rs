//! What readers tell a round. An event is one word in a ring, and may be lost.

use std::num::NonZeroU64;

use super::partition::{PartitionId, watched_slot};
use crate::arena::Slot;
use crate::entry::ErasedEntry;

/// A word has two bits for its sort, and these for its partition. Tenants beyond them rely on their entries' marks.
const HOME_BITS: u32 = 20;
const CHECK_BITS: u32 = 11;

#[derive(Clone, Copy, PartialEq)]
pub struct ReadEvent {
    pub home: PartitionId,
    pub read: Read,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Read {
    /// With enough of the hash to tell if another key has since taken the slot.
    Hit {
        slot: Slot,
        check: u16,
    },
    Miss {
        hash: u64,
    },
}

impl Read {
    /// The event for a hit on `entry`, if its policy wants one.
    #[inline]
    pub fn hit(entry: ErasedEntry<'_>) -> Option<Read> {
        let check = (entry.hash().bits() % (1 << CHECK_BITS)) as u16;
        watched_slot(entry).map(|slot| Read::Hit { slot, check })
    }
}

impl ReadEvent {
    #[inline]
    pub fn encode(self) -> Option<NonZeroU64> {
        let (sort, rest) = match self.read {
            Read::Hit { slot, check } => (1, u64::from(slot) << CHECK_BITS | u64::from(check)),
            Read::Miss { hash } => (2, hash),
        };
        let home = Some(u64::from(self.home.0)).filter(|home| home >> HOME_BITS == 0)?;
        NonZeroU64::new((rest << HOME_BITS | home) << 2 | sort)
    }

    #[inline]
    pub fn decode(word: NonZeroU64) -> ReadEvent {
        let (home, rest) = (
            PartitionId((word.get() >> 2) as u32 % (1 << HOME_BITS)),
            word.get() >> (2 + HOME_BITS),
        );
        let hit = Read::Hit {
            slot: (rest >> CHECK_BITS) as Slot,
            check: (rest % (1 << CHECK_BITS)) as u16,
        };
        ReadEvent { home, read: if word.get() & 1 == 1 { hit } else { Read::Miss { hash: rest } } }
    }
}
