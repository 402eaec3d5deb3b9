//! Where and when a pin can find something.

use crate::sync::{Ordering::Relaxed, hint};

/// A reading of a cache's epoch. It is odd, which tells it from an address in a reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub(super) u64);

impl Epoch {
    /// It stands for the birth of whatever has not recorded one.
    pub const FIRST: Epoch = Epoch(1);
    pub(super) const LAST: Epoch = Epoch(u64::MAX);
    pub(super) const STEP: u64 = 2;
}

const SHIFT: u64 = 0x3f;
const TABLE: u64 = 0xff_ffc0;
const TAG: u64 = 0xff00_0000;

/// Tells a table from the others. Two that share one only hold each other's garbage for longer.
#[derive(Clone, Copy, PartialEq)]
pub struct TableId(u32);

impl TableId {
    pub(super) fn next(counter: &hint::AtomicU32) -> Self {
        Self(counter.fetch_add(SHIFT as u32 + 1, Relaxed) & TABLE as u32)
    }
}

/// A part of one table: the positions that share their top bits with one of them, and a tag.
///
/// Buckets and arrays have the tag 0, and every pin in their range can reach them. A pin with that tag
/// reaches nothing else.
#[derive(Clone, Copy)]
pub struct Reach(pub(super) u64);

impl Reach {
    /// `shift` is how many low bits of the position do not count, from 0 to 32.
    #[inline(always)]
    pub fn new(table: TableId, position: u32, shift: u32, tag: u8) -> Self {
        debug_assert!(shift <= 32);
        Self(u64::from(position) << 32 | u64::from(u32::from(tag) << 24 | table.0 | shift))
    }

    #[inline]
    pub(super) fn tag(self) -> u8 {
        (self.0 >> 24) as u8
    }

    /// Twice the range. A pin in a table that is shrinking may go on to a chain that is so wide.
    pub(super) fn widened(self) -> Self {
        Self(self.0 + u64::from(self.0 & SHIFT < 32))
    }

    /// Whether the two have a position of one table in common.
    #[inline]
    pub(super) fn overlaps(self, other: Reach) -> bool {
        let (difference, bits) = (self.0 ^ other.0, 32 - (self.0 & SHIFT).max(other.0 & SHIFT));
        difference & (!(u64::MAX >> bits) | TABLE) == 0
    }

    #[inline]
    pub(super) fn has_tag_of(self, other: Reach) -> bool {
        (self.0 ^ other.0) & TAG == 0
    }
}
