//! What writers tell maintenance, and how many of their events make a batch.

use super::bags::Bag;
use crate::entry::{Linked, Unlinked};
use crate::sync::MODEL;

/// How many write events call for a drain. The ring holds twice as many.
pub const BATCH: usize = if MODEL { 4 } else { 256 };

/// How many events make a batch. A small table must not fall far behind its entries.
pub(super) fn batch(exact: bool, entries: usize) -> usize {
    if exact { 1 } else { (entries / 32 * 16).clamp(BATCH.min(16), BATCH) }
}

pub enum WriteEvent {
    /// The two events for one entry may come in either order.
    Write { arrived: Option<Linked>, left: Option<Unlinked> },
    /// A full bag of overwritten values.
    Displaced(Box<Bag>),
}

impl WriteEvent {
    /// It changes nothing, but counts towards a drain.
    pub const NUDGE: WriteEvent = WriteEvent::Write { arrived: None, left: None };

    pub fn left(unlinked: Unlinked) -> WriteEvent {
        WriteEvent::Write { arrived: None, left: Some(unlinked) }
    }

    /// The size of what is to be freed.
    #[inline(always)]
    pub fn garbage(&self) -> usize {
        match self {
            WriteEvent::Write { left, .. } => left.as_ref().map_or(0, |old| old.entry().size()),
            WriteEvent::Displaced(bag) => bag.bytes.try_into().unwrap_or(usize::MAX),
        }
    }
}

pub type EntryChange = (Option<Linked>, Option<Unlinked>);
