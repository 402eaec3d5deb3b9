//! Eviction policies. They know slots, hashes, sizes and weights, but nothing of keys, values or locks.
//!
//! [`Tiers`] keeps one evictor for each priority that can be evicted, over one set of queues. A cache
//! has one for each partition, and they learn from one another through [`Commons`]. A [`Roster`] runs one
//! on its own, for a single thread.

// Appraising and restoring entries is for snapshots alone.
#![cfg_attr(not(feature = "snapshot"), allow(dead_code))]

mod classes;
#[cfg(not(target_os = "none"))]
mod commons;
mod evictor;
mod gdsf;
mod ghosts;
mod history;
mod lfu;
mod lfuda;
mod lru;
mod median;
mod peers;
mod places;
mod queues;
mod quota;
mod ranked;
mod roster;
mod segments;
mod sketch;
mod slru;
#[cfg(test)]
mod tests;
mod tiers;
mod tinylfu;
mod window;

use crate::Priority;
use crate::arena::Slot;
#[cfg(not(target_os = "none"))]
pub use commons::{Commons, Lineage};
pub use quota::Quota;
pub use roster::{Roster, Ticket};
pub use tiers::{Outlook, Tiers};

/// How a cache chooses what to evict, within one [`Priority`].
///
/// The default has the best hit ratio on most workloads and the cheapest reads. The others record
/// every hit and apply every write at once, so on one thread in
/// [`Maintenance::Inline`](crate::Maintenance::Inline) they evict exactly as their textbook forms
/// do. Between threads, a few hits can go uncounted. Overwriting a key counts as a use of it, and
/// no policy evicts the newest insert.
///
/// ```
/// use chickadee::{Cache, Policy};
///
/// let cache = Cache::builder(usize::MAX).max_entries(2).policy(Policy::Lru).build();
/// let letters = cache.namespace::<char, ()>("letters").build();
/// letters.insert('a', ());
/// letters.insert('b', ());
/// letters.get(&'a');
/// letters.insert('c', ());
/// assert!(letters.contains(&'a') && !letters.contains(&'b'));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// An adaptive window, then admission by frequency, reuse distance and weight per byte.
    #[default]
    WTinyLfu,
    /// The least recently used. It ignores weights.
    Lru,
    /// Segmented LRU: the least recently used of the entries that are not protected by a second
    /// use. It ignores weights.
    Slru,
    /// The least often used while in the cache, and of those the least recently. It ignores
    /// weights, and never forgets.
    Lfu,
    /// LFU with dynamic ageing: the lowest uses × weight, plus the rank of the last victim as of
    /// the entry's last use.
    Lfuda,
    /// Greedy-Dual-Size-Frequency: as `Lfuda`, with uses × weight ÷ size.
    Gdsf,
}

impl Policy {
    /// Whether it needs every hit and every write, in order.
    pub(crate) fn is_exact(self) -> bool {
        self != Policy::WTinyLfu
    }
}

/// What a policy is built from.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub policy: Policy,
    /// The window's share of the cache, or `None` to adapt it.
    pub window: Option<f64>,
    /// Protected's share of what is not window, or `None` for the policy's own.
    pub protected: Option<f64>,
    /// `None` to follow the number of entries.
    pub sketch_bytes: Option<usize>,
}

/// An amount of cache, or a limit on it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub entries: usize,
    /// Wide enough that no sum of sizes wraps.
    pub bytes: u128,
}

impl Usage {
    #[inline]
    pub fn exceeds(self, limit: Usage) -> bool {
        self.entries > limit.entries || self.bytes > limit.bytes
    }

    #[inline]
    pub fn plus(self, other: Usage) -> Usage {
        Usage { entries: self.entries + other.entries, bytes: self.bytes + other.bytes }
    }

    #[inline]
    pub fn minus(self, other: Usage) -> Usage {
        Usage {
            entries: self.entries.saturating_sub(other.entries),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }

    /// Whether it is within either part of a minimum.
    pub fn is_covered_by(self, minimum: Usage) -> bool {
        self.entries <= minimum.entries || self.bytes <= minimum.bytes
    }

    /// The lesser of each part.
    pub fn min(self, other: Usage) -> Usage {
        Usage { entries: self.entries.min(other.entries), bytes: self.bytes.min(other.bytes) }
    }

    /// The greater of each part.
    pub fn max(self, other: Usage) -> Usage {
        Usage { entries: self.entries.max(other.entries), bytes: self.bytes.max(other.bytes) }
    }

    /// What one entry of this size takes.
    #[inline]
    pub fn of(size: usize) -> Usage {
        Usage { entries: 1, bytes: size as u128 }
    }
}

/// What a policy knows of an entry.
pub trait Item: Send + 'static {
    fn hash(&self) -> u64;
    fn size(&self) -> usize;
    fn weight(&self) -> u64;
    fn priority(&self) -> Priority;
    /// Whether there has been a hit that the policy has not counted.
    fn is_visited(&self) -> bool;
    /// The same, and clears the mark.
    fn take_visited(&self) -> bool;
    /// Tells the entry its slot, and whether a hit should queue an event.
    fn set_place(&self, slot: Slot, watched: bool);
    fn prefetch(&self);

    /// A small number that stands for the entry. If it has one, the queues keep its place and its mark, and
    /// do not call the four methods above.
    #[inline(always)]
    fn number(&self) -> Option<usize> {
        None
    }
}

/// Why an entry has left its evictor.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Evicted,
    Expired,
    Other,
}

/// How much a partition's next victim is worth beside those of the others. The lowest goes first. It does not change
/// with time alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth(pub u64, pub i64);

/// What a policy has learnt of an entry, in a form that another cache's policy can start from.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// 0 for a newcomer, 1 on probation, and 2 once it has proved itself.
    pub stage: u8,
    /// How often it has been used lately.
    pub uses: u8,
    /// How long ago it was last used, in 32nds of the time that it takes to insert a capacity's worth.
    pub idle: u8,
}

/// How many segments an evictor may have.
const SEGMENTS: usize = 3;

/// A batch of the default policy's evictions leaves one part in this many free.
pub const HEADROOM: u64 = 256;

/// The most hits that one call turns from marks into moves. Beyond that marks are ignored, which
/// bounds the work.
const MAX_MOVES: usize = 64;

/// The limit that binds, in whose unit a policy divides its space. Its amounts are under 2^63.
#[derive(Clone, Copy, PartialEq)]
struct Scale {
    by_entries: bool,
    /// This partition's part of the room that higher priorities leave.
    capacity: u64,
    /// All of that room, whose turnover the clock measures.
    span: u64,
    /// Whether the limit is this partition's own cap, so that others' inserts do not age its entries.
    is_capped: bool,
    /// How many entries of this priority the other partitions have that share its history.
    siblings: usize,
}

impl Scale {
    /// What an entry of this size takes of the capacity.
    #[inline]
    fn cost(self, size: usize) -> u64 {
        if self.by_entries { 1 } else { size as u64 }
    }
}

/// For numbers under 2^63. The signed conversion is one instruction.
#[inline(always)]
fn real(number: u64) -> f64 {
    number as i64 as f64
}
