//! What writers tell a round, and how many of their events make a batch.

use crate::entry::{EntryHandle, Removed};
use crate::sync::MODEL;

/// How many write events call for a drain. The ring holds twice as many.
pub const BATCH: usize = if MODEL { 4 } else { 256 };

/// How many events make a batch. A small table must not fall far behind its entries.
pub fn batch(exact: bool, entries: usize) -> usize {
    if exact { 1 } else { (entries / 32 * 16).clamp(BATCH.min(16), BATCH) }
}

/// One key's new entry and its old one. An entry's two events may come in either order.
pub enum WriteEvent {
    Write {
        arrived: Option<EntryHandle>,
        left: Option<EntryHandle>,
    },
    /// The same, for an old entry whose listener has to be told in turn with what rounds remove.
    WriteAndNotify {
        arrived: Option<EntryHandle>,
        removed: Removed,
    },
}

impl WriteEvent {
    /// It changes nothing, but earns the table some steps of a resize.
    pub const NUDGE: WriteEvent = WriteEvent::Write { arrived: None, left: None };
}
