//! The exact totals, which writers keep up to date so that they hold without a drain.
//!
//! # Orderings
//!
//! An entry is added before it is linked and subtracted after it is removed, so no total is ever
//! negative. All accesses are `Relaxed`: a writer adds, pushes its event and then compares the
//! totals with the limits, and a push ends with a fence. So the last writer to fence sees every
//! addition, and if that leaves the cache over a limit, it sees to a drain of every event.
//!
//! The totals can fall below the limits while victims are still alive. So eviction sets the top bit of
//! each common total *before* it decides, and clears it once its victims are dead. Whoever lowers
//! that total after the decision, or reads the lower one, therefore sees the bit.

use crossbeam_utils::CachePadded;

use crate::entry::{Attributes, ErasedEntry};
use crate::policy::Usage;
use crate::reclaim::{Count, OwnScratch};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex, MutexGuard, Ordering::Relaxed, Wait};
use crate::{Priority, RemovalCause};

/// The totals of standard entries under 4 GiB. They share the write ring's hottest line.
#[derive(Default)]
pub struct Common {
    entries: AtomicUsize,
    bytes: AtomicU64,
}

/// The totals of one priority's other entries. The halves of sizes are summed apart, so that
/// neither sum can wrap.
#[derive(Default)]
struct Rare {
    low: Common,
    high_bytes: AtomicU64,
}

/// The limits, and the totals that are not [`Common`].
pub struct Limits {
    max_size: AtomicUsize,
    max_entries: usize,
    /// Whether `rare` has ever been used.
    mixed: AtomicBool,
    rare: CachePadded<[Rare; Priority::ALL.len()]>,
    /// Protected from checking that a pinned entry fits until it is added, as none can be evicted.
    pinning: Mutex<()>,
}

/// A change to the totals that has not been made yet.
#[derive(Default)]
pub struct Change {
    entries: usize,
    bytes: u64,
}

/// Applying this sets the top bits if they are clear, and clears them if they are set.
const EVICTING: Change = Change { entries: 1 << (usize::BITS - 1), bytes: 1 << 63 };

impl Common {
    #[inline]
    fn usage(&self) -> Usage {
        let Usage { entries, bytes } = self.marked_usage();
        Usage { entries: entries & !EVICTING.entries, bytes: bytes & !u128::from(EVICTING.bytes) }
    }

    /// During an eviction this is over every limit.
    #[inline]
    fn marked_usage(&self) -> Usage {
        Usage { entries: self.entries.load(Relaxed), bytes: self.bytes.load(Relaxed).into() }
    }

    #[inline]
    fn apply(&self, change: Change) {
        if change.entries != 0 {
            self.entries.fetch_add(change.entries, Relaxed);
        }
        if change.bytes != 0 {
            self.bytes.fetch_add(change.bytes, Relaxed);
        }
    }
}

impl Rare {
    fn usage(&self) -> Usage {
        let high = u128::from(self.high_bytes.load(Relaxed)) << 32;
        self.low.usage().plus(Usage { entries: 0, bytes: high })
    }
}

impl Limits {
    pub fn new(limit: Usage) -> Self {
        Self {
            max_size: AtomicUsize::new(limit.bytes as usize),
            max_entries: limit.entries,
            mixed: AtomicBool::new(false),
            rare: CachePadded::default(),
            pinning: Mutex::default(),
        }
    }

    #[inline]
    pub fn limit(&self) -> Usage {
        Usage { entries: self.max_entries, bytes: self.max_size.load(Relaxed) as u128 }
    }

    /// Call this under the maintenance lock, before a drain.
    pub fn set_max_size(&self, max_size: usize) {
        self.max_size.store(max_size, Relaxed);
    }

    /// Adds an entry (`sign` 1) or subtracts one (`sign` -1), in `change` if it is a common one.
    #[inline(always)]
    fn book(&self, change: &mut Change, priority: Priority, size: u64, sign: i64) {
        if priority == Priority::Standard && size >> 32 == 0 {
            change.entries = change.entries.wrapping_add(sign as usize);
            change.bytes = change.bytes.wrapping_add(size.wrapping_mul(sign as u64));
        } else {
            self.book_rare(priority, size, sign);
        }
    }

    #[inline(never)]
    fn book_rare(&self, priority: Priority, size: u64, sign: i64) {
        if !self.mixed.load(Relaxed) {
            self.mixed.store(true, Relaxed);
        }
        let rare = &self.rare[priority as usize];
        let bytes = u64::from(size as u32).wrapping_mul(sign as u64);
        rare.low.apply(Change { entries: sign as usize, bytes });
        if size >> 32 != 0 {
            rare.high_bytes.fetch_add((size >> 32).wrapping_mul(sign as u64), Relaxed);
        }
    }

    #[inline]
    fn rare_from(&self, lowest: usize) -> Usage {
        if !self.mixed.load(Relaxed) {
            return Usage::default();
        }
        self.rare[lowest..].iter().map(Rare::usage).fold(Usage::default(), Usage::plus)
    }
}

/// A view of all of a cache's totals and limits.
#[derive(Clone, Copy)]
pub struct Totals<'a> {
    common: &'a Common,
    limits: &'a Limits,
}

impl<'a> Totals<'a> {
    #[inline]
    pub fn new(common: &'a Common, limits: &'a Limits) -> Self {
        Self { common, limits }
    }

    #[inline]
    pub fn limit(self) -> Usage {
        self.limits.limit()
    }

    /// Hold this from checking that a pinned entry fits until it is added, as none can be evicted.
    pub fn lock_pinned(self, wait: Wait) -> Option<MutexGuard<'a, ()>> {
        self.limits.pinning.lock_if(wait)
    }

    /// Adds an entry that is about to be linked. The caller commits `change`.
    #[inline(always)]
    pub fn charge(self, change: &mut Change, attributes: &Attributes) {
        self.limits.book(change, attributes.priority, attributes.size as u64, 1);
    }

    /// Subtracts an entry that has been removed. The caller commits `change`.
    #[inline(always)]
    pub fn discharge(
        self,
        own: OwnScratch<'_>,
        change: &mut Change,
        entry: ErasedEntry<'_>,
        cause: RemovalCause,
    ) {
        let size = entry.size() as u64;
        self.limits.book(change, entry.priority(), size, -1);
        let counters = &entry.kind().counters;
        let unreclaimed = size.min(u32::MAX.into());
        counters.add(
            own,
            [
                (Count::Removed, 1),
                (Count::Bytes, size.wrapping_neg()),
                (Count::Unreclaimed, unreclaimed),
            ],
        );
        match cause {
            RemovalCause::Replaced => counters.add(own, [(Count::Updates, 1)]),
            RemovalCause::Evicted => counters.add(own, [(Count::Evictions, 1)]),
            RemovalCause::Expired => counters.add(own, [(Count::Expirations, 1)]),
            RemovalCause::Removed | RemovalCause::Cleared => {
                counters.add(own, [(Count::Removals, 1)])
            }
        }
    }

    #[inline]
    pub fn commit(self, change: Change) {
        self.common.apply(change);
    }

    #[inline(never)]
    pub fn usage(self) -> Usage {
        self.common.usage().plus(self.limits.rare_from(0))
    }

    /// Whether the cache is over a limit, or an eviction is under way.
    #[inline(always)]
    pub fn needs_room(self) -> bool {
        if self.limits.mixed.load(Relaxed) {
            return self.needs_room_mixed();
        }
        self.common.marked_usage().exceeds(self.limits.limit())
    }

    #[inline(never)]
    fn needs_room_mixed(self) -> bool {
        let rare = self.limits.rare_from(0);
        self.common.marked_usage().plus(rare).exceeds(self.limits.limit())
    }

    /// Starts an eviction if the cache is over a limit. Committing the change ends it.
    pub fn start_eviction(self) -> Option<Change> {
        self.commit(EVICTING);
        if self.usage().exceeds(self.limits.limit()) {
            return Some(EVICTING);
        }
        self.commit(EVICTING);
        None
    }

    /// Whether an entry with these attributes fits, once `old` has gone.
    #[inline(always)]
    pub fn fits(self, attributes: &Attributes, old: Option<ErasedEntry<'_>>) -> bool {
        if attributes.priority == Priority::Volatile || self.limits.mixed.load(Relaxed) {
            return !Usage::of(attributes.size).exceeds(self.room_for(attributes.priority, old));
        }
        !Usage::of(attributes.size).exceeds(self.limits.limit())
    }

    /// How much of the entries that it may not evict would have to go, for an entry to fit once `old` has.
    pub fn shortfall(self, attributes: &Attributes, old: Option<ErasedEntry<'_>>) -> Usage {
        self.immovable(attributes.priority, old)
            .plus(Usage::of(attributes.size))
            .minus(self.limit())
    }

    /// The room beside the entries that one of this priority may not evict, once `old` has gone.
    #[inline(never)]
    fn room_for(self, priority: Priority, old: Option<ErasedEntry<'_>>) -> Usage {
        self.limit().minus(self.immovable(priority, old))
    }

    fn immovable(self, priority: Priority, old: Option<ErasedEntry<'_>>) -> Usage {
        let lowest = priority.lowest_that_blocks() as usize;
        let mut taken = self.limits.rare_from(lowest);
        if priority == Priority::Volatile {
            taken = taken.plus(self.common.usage());
        }
        if let Some(old) = old.filter(|old| old.priority() as usize >= lowest) {
            taken = taken.minus(Usage::of(old.size()));
        }
        taken
    }

    pub fn len(self) -> usize {
        self.usage().entries
    }

    pub fn size(self) -> usize {
        self.usage().bytes.try_into().unwrap_or(usize::MAX)
    }

    pub fn max_size(self) -> usize {
        self.limits.max_size.load(Relaxed)
    }
}
