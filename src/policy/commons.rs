//! What the partitions of one cache have in common. Its atomics only steer evictions, so a lost update is harmless.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock};

use super::Settings;
use super::history::Original;
use crate::Priority;

/// Whose history a partition uses.
#[derive(Clone, Copy, PartialEq)]
pub enum Lineage {
    /// The one that the cache's plain partitions share.
    Shared,
    /// One of its own.
    Private,
}

/// A float that threads share.
#[derive(Default)]
pub(super) struct Real(AtomicU64);

impl Real {
    #[inline]
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    #[inline]
    pub fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

/// What they share for one priority.
#[derive(Default)]
pub(super) struct Tier {
    /// The default policy's clock, in ticks with 32 bits after the point.
    pub clock: AtomicU64,
    /// How stale the default policy's victims have lately been for their density, or the rank of a classic policy's last.
    pub level: Real,
    /// How many uses a classic policy has counted.
    uses: AtomicI64,
    pub history: OnceLock<Arc<Original>>,
}

pub struct Commons {
    pub settings: Settings,
    pub(super) tiers: [Tier; Priority::Pinned as usize],
}

impl Commons {
    pub fn new(settings: Settings) -> Arc<Self> {
        Arc::new(Self { settings, tiers: Default::default() })
    }
}

/// A classic policy's count of uses, and its age. They are the same in every partition, so that victims can be compared.
pub(super) struct Uses(pub Arc<Commons>, pub usize);

impl Uses {
    fn tier(&self) -> &Tier {
        &self.0.tiers[self.1]
    }

    pub fn next(&self) -> i64 {
        let count = self.tier().uses.load(Relaxed) + 1;
        self.tier().uses.store(count, Relaxed);
        count
    }

    /// The low bits of a count from before any recent use.
    pub fn long_ago(&self) -> u32 {
        (self.tier().uses.load(Relaxed) - (1 << 30)) as u32
    }

    /// The last count that had these low bits, or one that a race has just lost.
    pub fn widen(&self, low: u32) -> i64 {
        let count = self.tier().uses.load(Relaxed) + (1 << 20);
        count - i64::from((count as u32).wrapping_sub(low))
    }

    pub fn age(&self) -> f64 {
        self.tier().level.get()
    }

    pub fn set_age(&self, age: f64) {
        self.tier().level.set(age);
    }
}
