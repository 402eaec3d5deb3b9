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

use super::tenants::{ByPriority, Terms};
use crate::entry::{Attributes, ErasedEntry};
use crate::policy::Usage;
use crate::reclaim::{Count, OwnScratch};
use crate::sync::{
    AtomicBool, AtomicU64, AtomicUsize, Mutex, MutexGuard, Ordering::Relaxed, Wait, hint,
};
use crate::{Priority, RemovalCause};

/// The most entries that a cache can hold, as slots have 31 bits and half may be holes.
pub const MAX_ENTRIES: usize = (1 << 30) - (1 << 20);

/// What an entry counts for.
#[derive(Clone, Copy)]
pub struct Charge {
    pub priority: Priority,
    pub size: usize,
}

impl From<&Attributes> for Charge {
    #[inline]
    fn from(attributes: &Attributes) -> Self {
        Self { priority: attributes.priority, size: attributes.size }
    }
}

impl From<ErasedEntry<'_>> for Charge {
    #[inline]
    fn from(entry: ErasedEntry<'_>) -> Self {
        Self { priority: entry.priority(), size: entry.size() }
    }
}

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
    /// Whether `rare` or `reserved` has ever been used.
    mixed: AtomicBool,
    /// For each priority, the entries and the bytes that tenants' minimums kept as of the last round.
    reserved: [[hint::AtomicUsize; 2]; Priority::Pinned as usize],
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
            reserved: Default::default(),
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

    /// Call this under the maintenance lock.
    pub fn set_reserved(&self, reserved: &ByPriority) {
        for (parts, usage) in self.reserved.iter().zip(reserved) {
            let amounts = [usage.entries, usage.bytes.try_into().unwrap_or(usize::MAX)];
            for (part, amount) in
                parts.iter().zip(amounts).filter(|(part, amount)| part.load(Relaxed) != *amount)
            {
                self.mix();
                part.store(amount, Relaxed);
            }
        }
    }

    fn mix(&self) {
        if !self.mixed.load(Relaxed) {
            self.mixed.store(true, Relaxed);
        }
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
        self.mix();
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

    /// Adds an entry (`sign` 1) or subtracts one (`sign` -1) at once. This is for a tenant's totals.
    #[inline(never)]
    pub fn book_now(self, charge: Charge, sign: i64) {
        let mut change = Change::default();
        self.limits.book(&mut change, charge.priority, charge.size as u64, sign);
        self.commit(change);
    }

    /// Subtracts an entry that has been removed, from its tenant's totals too. The caller commits `change`.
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
        if let Some(terms) = Terms::of(entry.kind()) {
            terms.totals().book_now(entry.into(), -1);
        }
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

    /// Whether an entry fits whatever else is there. If not, ask [`shortfall`](Self::shortfall).
    #[inline(always)]
    pub fn surely_fits(self, new: Charge) -> bool {
        new.priority != Priority::Volatile
            && !self.limits.mixed.load(Relaxed)
            && !Usage::of(new.size).exceeds(self.limits.limit())
    }

    /// What all tenants' minimums kept from entries of this priority, as of the last round.
    pub fn reserved(self, priority: Priority) -> Usage {
        self.limits.reserved.get(priority as usize).map_or(Usage::default(), |[entries, bytes]| {
            Usage { entries: entries.load(Relaxed), bytes: bytes.load(Relaxed) as u128 }
        })
    }

    /// How much of the entries that it may not evict would have to go, for `new` to fit once `old` has. Those
    /// are the ones of higher priority, and `reserved`.
    pub fn shortfall(self, new: Charge, old: Option<Charge>, reserved: Usage) -> Usage {
        let lowest = new.priority.lowest_that_blocks();
        let mut taken = self.limits.rare_from(lowest as usize).plus(reserved);
        if new.priority == Priority::Volatile {
            taken = taken.plus(self.common.usage());
        }
        if let Some(old) = old.filter(|old| old.priority >= lowest) {
            taken = taken.minus(Usage::of(old.size));
        }
        taken.plus(Usage::of(new.size)).minus(self.limit())
    }

    /// Whether an entry fits beside all those of its priority and above.
    #[cfg(feature = "snapshot")]
    pub fn has_free_room(self, new: Charge) -> bool {
        let common =
            if new.priority <= Priority::Standard { self.common.usage() } else { Usage::default() };
        !self
            .limits
            .rare_from(new.priority as usize)
            .plus(common)
            .plus(Usage::of(new.size))
            .exceeds(self.limit())
    }

    /// The most that there can be before writers stop leaving eviction to one another.
    pub fn slack(self) -> Usage {
        let limit = self.limit();
        limit.plus(Usage { entries: limit.entries / 64, bytes: limit.bytes / 64 })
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
