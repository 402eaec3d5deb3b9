//! What entries count for, and the sums of that which threads share.
//!
//! # Orderings
//!
//! They are `Relaxed`. A writer changes a tally, fences, and then reads it, so the last to fence sees every change.

use std::ops::AddAssign;

use crate::Priority;
use crate::entry::{Attributes, ErasedEntry};
use crate::policy::Usage;
use crate::sync::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// What one entry counts for.
#[derive(Clone, Copy)]
pub struct Charge {
    pub priority: Priority,
    pub size: usize,
    /// Whether it counts towards a tenant's cap and minimum too.
    pub is_tenants: bool,
}

impl Charge {
    /// How much it adds to a total, at any moment, if it takes the place of `old`.
    #[inline(always)]
    pub fn growth_over(self, old: Option<Charge>) -> Usage {
        Amount::of(self.size).growth_over(Amount::of_any(old))
    }
}

impl From<&Attributes> for Charge {
    #[inline]
    fn from(attributes: &Attributes) -> Self {
        Self {
            priority: attributes.priority,
            size: attributes.size,
            is_tenants: attributes.has_tenant,
        }
    }
}

impl From<ErasedEntry<'_>> for Charge {
    #[inline]
    fn from(entry: ErasedEntry<'_>) -> Self {
        Self { priority: entry.priority(), size: entry.size(), is_tenants: entry.is_tenants() }
    }
}

/// A sum of entries. The halves of their sizes are summed apart, so that neither sum can wrap.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Amount {
    pub(super) entries: u64,
    pub(super) low: u64,
    pub(super) high: u64,
}

impl Amount {
    #[inline(always)]
    pub fn of(size: usize) -> Self {
        Self { entries: 1, low: (size as u32).into(), high: size as u64 >> 32 }
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.entries == 0
    }

    #[inline(always)]
    pub(super) fn of_any(charge: Option<Charge>) -> Self {
        charge.map_or_else(Self::default, |charge| Self::of(charge.size))
    }

    /// How much its exchange for `removed` adds to a total, at any moment. Others may see the halves change in turn.
    #[inline(always)]
    pub(super) fn growth_over(self, removed: Amount) -> Usage {
        let is_whole = self.high == removed.high;
        Usage {
            entries: self.entries.saturating_sub(removed.entries) as usize,
            bytes: if is_whole {
                self.low.saturating_sub(removed.low).into()
            } else {
                self.usage().bytes
            },
        }
    }

    #[inline(always)]
    pub fn minus(self, other: Amount) -> Self {
        Self {
            entries: self.entries.wrapping_sub(other.entries),
            low: self.low.wrapping_sub(other.low),
            high: self.high.wrapping_sub(other.high),
        }
    }

    /// While threads are counting, a sum can dip below 0, which counts as 0.
    #[inline]
    pub fn usage(self) -> Usage {
        let bytes = i128::from(self.low as i64) + (i128::from(self.high as i64) << 32);
        Usage { entries: (self.entries as i64).max(0) as usize, bytes: bytes.max(0) as u128 }
    }
}

impl From<Usage> for Amount {
    fn from(Usage { entries, bytes }: Usage) -> Self {
        Self { entries: entries as u64, low: (bytes as u32).into(), high: (bytes >> 32) as u64 }
    }
}

impl AddAssign for Amount {
    #[inline(always)]
    fn add_assign(&mut self, other: Amount) {
        self.entries = self.entries.wrapping_add(other.entries);
        self.low = self.low.wrapping_add(other.low);
        self.high = self.high.wrapping_add(other.high);
    }
}

#[derive(Default)]
pub struct Tally([AtomicU64; 3]);

impl Tally {
    /// It adds the difference, so that no reading has one side of an exchange alone.
    #[inline]
    pub fn exchange(&self, added: Amount, removed: Amount) {
        let Amount { entries, low, high } = added.minus(removed);
        let add = |sum: &AtomicU64, change| {
            if change != 0 {
                sum.fetch_add(change, Relaxed);
            }
        };
        add(&self.0[0], entries);
        add(&self.0[1], low);
        add(&self.0[2], high);
    }

    #[inline]
    pub fn get(&self) -> Usage {
        let [entries, low, high] = &self.0;
        Amount { entries: entries.load(Relaxed), low: low.load(Relaxed), high: high.load(Relaxed) }
            .usage()
    }
}

/// The tallies of the priorities other than the standard one, which has what they leave of a total.
#[derive(Default)]
pub struct Priorities([Tally; Priority::ALL.len() - 1]);

impl Priorities {
    #[inline]
    pub fn tally(&self, priority: Priority) -> Option<&Tally> {
        match priority {
            Priority::Volatile => Some(&self.0[0]),
            Priority::Standard => None,
            Priority::Critical => Some(&self.0[1]),
            Priority::Pinned => Some(&self.0[2]),
        }
    }

    /// What the entries of this priority and above take. It is above the standard one.
    #[inline]
    pub fn usage_from(&self, lowest: Priority) -> Usage {
        let pinned = self.0[2].get();
        if lowest == Priority::Pinned { pinned } else { pinned.plus(self.0[1].get()) }
    }

    /// What the volatile entries take.
    #[inline]
    pub fn volatile(&self) -> Usage {
        self.0[0].get()
    }

    /// Indexed by priority.
    pub fn divide(&self, total: Usage) -> [Usage; Priority::ALL.len()] {
        let (volatile, critical, pinned) = (self.0[0].get(), self.0[1].get(), self.0[2].get());
        [volatile, total.minus(volatile).minus(critical).minus(pinned), critical, pinned]
    }
}

/// What the entries of this priority and above take, of those that [`Priorities::divide`] has given.
pub fn from_priority(usage: &[Usage], lowest: Priority) -> Usage {
    usage[lowest as usize..].iter().copied().fold(Usage::default(), Usage::plus)
}

/// A limit in both units, which can change.
#[derive(Default)]
pub struct AtomicLimit {
    entries: AtomicUsize,
    bytes: AtomicUsize,
}

impl AtomicLimit {
    #[inline(always)]
    pub fn get(&self) -> Usage {
        Usage { entries: self.entries.load(Relaxed), bytes: self.bytes.load(Relaxed) as u128 }
    }

    pub fn set(&self, limit: Usage) {
        self.entries.store(limit.entries, Relaxed);
        self.bytes.store(limit.bytes as usize, Relaxed);
    }
}
