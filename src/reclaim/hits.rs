//! Counting a hit at an address that does not come from the entry.
//!
//! A store through the entry's kind waits for the entry's cache miss, and holds up the reads that
//! follow. So each thread remembers where its counters are, and only a branch depends on the entry.

use std::cell::Cell;
use std::ptr::NonNull;

use super::{Count, Counters, ThreadSlot};
use crate::sync::{AtomicU64, per_thread};

/// A kind's serial number, and the counter of its hits in this thread's lane.
type Memo = Cell<(u64, NonNull<AtomicU64>)>;
const MEMOS: usize = 32;
/// No kind has this number.
const BLANK: (u64, NonNull<AtomicU64>) = (0, NonNull::dangling());

per_thread! {
    static RECENT: [Memo; MEMOS] = [const { Cell::new(BLANK) }; MEMOS];
}

impl Counters {
    /// `salt` picks the memo. Any will do, but a kind should keep to one.
    #[inline(always)]
    pub fn count_hit(&self, lane: ThreadSlot, salt: u64) {
        match RECENT.try_with(|recent| recent[salt as usize % MEMOS].get()) {
            Ok((serial, counter)) if serial == self.serial => {
                // SAFETY: serial numbers are not reused, so the counter is of this entry's kind.
                super::counters::add_alone(unsafe { counter.as_ref() }, 1);
            }
            _ => self.count_and_remember(lane, salt),
        }
    }

    #[cold]
    #[inline(never)]
    fn count_and_remember(&self, lane: ThreadSlot, salt: u64) {
        self.add(lane, Count::Hits, 1);
        if let Some(counter) = self.own(lane, Count::Hits) {
            let memo = (self.serial, counter.into());
            let _ = RECENT.try_with(|recent| recent[salt as usize % MEMOS].set(memo));
        }
    }
}

/// Call this before the thread gives up a lane.
pub fn forget() {
    let _ = RECENT.try_with(|recent| recent.iter().for_each(|memo| memo.set(BLANK)));
}
