//! A tenant's cap, its minimum and its totals. A *tenant* is a namespace that has had a cap or a minimum.

use super::tally::{Amount, AtomicLimit, Charge, Priorities, Tally};
use crate::Priority;
use crate::policy::Usage;
use crate::sync::{Ordering::Relaxed, hint};

/// What a namespace asks for.
#[derive(Clone, Copy, PartialEq)]
pub struct Share {
    pub cap: Usage,
    pub minimum: Usage,
}

impl Share {
    /// No cap and no minimum.
    pub const ANY: Share = Share {
        cap: Usage { entries: usize::MAX, bytes: usize::MAX as u128 },
        minimum: Usage { entries: 0, bytes: 0 },
    };

    pub fn max_size(self) -> Option<usize> {
        Some(self.cap.bytes as usize).filter(|&bytes| bytes != usize::MAX)
    }

    pub fn max_entries(self) -> Option<usize> {
        Some(self.cap.entries).filter(|&entries| entries != usize::MAX)
    }

    /// A minimum above the cap counts as the cap.
    pub fn usable_minimum(self) -> Usage {
        self.minimum.min(self.cap)
    }
}

#[derive(Default)]
pub struct Terms {
    cap: AtomicLimit,
    asked_minimum: AtomicLimit,
    /// After it has been scaled down with the others.
    minimum: AtomicLimit,
    total: Tally,
    priorities: Priorities,
    /// Its part of the cache's.
    pub(super) reserved: [Tally; Priority::Pinned as usize],
    /// Whether that is anything. Only the holder of its partition's lock uses this.
    pub(super) has_reserve: hint::AtomicBool,
}

impl Terms {
    pub fn new() -> Self {
        let terms = Self::default();
        terms.set_share(Share::ANY);
        terms
    }

    pub fn share(&self) -> Share {
        Share { cap: self.cap(), minimum: self.asked_minimum.get() }
    }

    /// The caller goes on to [scale the minimum](Self::set_minimum), and to evict whatever no longer fits.
    pub fn set_share(&self, share: Share) {
        self.cap.set(share.cap);
        self.asked_minimum.set(share.minimum);
    }

    #[inline]
    pub fn cap(&self) -> Usage {
        self.cap.get()
    }

    #[inline]
    pub fn minimum(&self) -> Usage {
        self.minimum.get()
    }

    pub fn set_minimum(&self, scaled: Usage) {
        self.minimum.set(scaled);
    }

    #[inline]
    pub fn has_minimum(&self) -> bool {
        self.minimum() != Usage::default()
    }

    /// Whether its minimum keeps any room.
    #[inline]
    pub fn has_reserve(&self) -> bool {
        self.has_reserve.load(Relaxed)
    }

    #[inline]
    pub fn total(&self) -> Usage {
        self.total.get()
    }

    /// Indexed by priority.
    pub fn usage(&self) -> [Usage; Priority::ALL.len()] {
        self.priorities.divide(self.total())
    }

    /// What its entries of this priority and above take.
    #[inline]
    pub fn usage_from(&self, lowest: Priority) -> Usage {
        match lowest {
            Priority::Volatile => self.total(),
            Priority::Standard => self.total().minus(self.priorities.volatile()),
            Priority::Critical | Priority::Pinned => self.priorities.usage_from(lowest),
        }
    }

    #[inline]
    pub fn excess(&self) -> Usage {
        self.total().minus(self.cap())
    }

    /// Whether all that it holds is within its minimum.
    #[inline]
    pub fn is_covered(&self) -> bool {
        self.has_minimum() && self.total().is_covered_by(self.minimum())
    }

    /// Books whichever of one key's new entry and its old one are the tenant's.
    #[inline]
    pub fn book(&self, new: Option<Charge>, old: Option<Charge>) {
        let (new, old) = (new.filter(|new| new.is_tenants), old.filter(|old| old.is_tenants));
        let (added, removed) = (Amount::of_any(new), Amount::of_any(old));
        self.total.exchange(added, removed);
        if let Some(tally) = old.and_then(|old| self.priorities.tally(old.priority)) {
            tally.exchange(Amount::default(), removed);
        }
        if let Some(tally) = new.and_then(|new| self.priorities.tally(new.priority)) {
            tally.exchange(added, Amount::default());
        }
    }

    pub(super) fn discharge(&self, priority: Priority, amount: Amount) {
        self.total.exchange(Amount::default(), amount);
        if let Some(tally) = self.priorities.tally(priority) {
            tally.exchange(Amount::default(), amount);
        }
    }

    /// Whether a write that has changed this much may have changed what the minimum keeps under this limit.
    #[inline]
    pub fn may_change_reserve(&self, change: Usage, limit: Usage) -> bool {
        self.has_minimum()
            && (self.is_kept_in_other_unit(limit)
                || change.bytes > u32::MAX.into()
                || self.usage_from(Priority::Standard).minus(change).is_covered_by(self.minimum()))
    }

    /// Whether the minimum is in entries and the cache limits bytes, or the other way round.
    #[inline]
    pub(super) fn is_kept_in_other_unit(&self, limit: Usage) -> bool {
        let minimum = self.minimum();
        minimum.entries > 0 && limit.bytes < usize::MAX as u128
            || minimum.bytes > 0 && limit.entries < super::MAX_ENTRIES
    }
}
