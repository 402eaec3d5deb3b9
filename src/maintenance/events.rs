//! What writers tell a round, and how many of their events make a batch.

use crate::entry::{EntryHandle, Removed};
use crate::policy::Standing;
use crate::sync::MODEL;

/// The least and the most write events that call for a drain.
const MIN_BATCH: usize = if MODEL { 4 } else { 8 };
pub const BATCH: usize = if MODEL { 4 } else { 256 };
/// How many events the write ring holds at first, and once that has been too few.
pub const RING_CAPACITIES: [usize; 2] = if MODEL { [4, 4] } else { [2 * MIN_BATCH, 2 * BATCH] };

/// How many events make a batch. A small table must not fall far behind its entries.
pub fn batch(exact: bool, entries: usize) -> usize {
    if exact { 1 } else { (entries / 32 * 16).clamp(MIN_BATCH, BATCH) }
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
    /// A new entry from a snapshot.
    Restore {
        arrived: EntryHandle,
        standing: Standing,
    },
}

impl WriteEvent {
    /// It changes nothing, but earns the table some steps of a resize.
    pub const NUDGE: WriteEvent = WriteEvent::Write { arrived: None, left: None };
}
