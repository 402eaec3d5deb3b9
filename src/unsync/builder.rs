use alloc::boxed::Box;
use core::fmt;
use core::time::Duration;

use super::deadlines::ExpiryList;
use super::{Cache, RandomState};
use crate::Policy;
use crate::expiry::{Clock, nanos, system_clock};
use crate::policy::{Settings, Usage};

type EntryFn<K, V, N> = Box<dyn Fn(&K, &V) -> N + Send + Sync>;

/// The settings that a cache keeps.
pub(super) struct Setup<K, V> {
    pub max_entries: usize,
    pub max_size: usize,
    pub policy: Policy,
    pub sizer: Option<EntryFn<K, V, usize>>,
    pub weigher: Option<EntryFn<K, V, u64>>,
}

impl<K, V> Setup<K, V> {
    /// With no limit in bytes, the sum of the sizes still has to fit in a `usize`.
    pub fn limit(&self) -> Usage {
        Usage { entries: self.max_entries, bytes: self.max_size as u128 }
    }

    pub fn settings(&self) -> Settings {
        Settings { policy: self.policy, ..Settings::default() }
    }
}

/// The settings of a [`Cache`]. It starts with no limit, and nothing is allocated ahead.
///
/// ```
/// use chickadee::{Policy, unsync::Cache};
///
/// let mut pages = Cache::<u32, String>::builder()
///     .max_entries(10_000)
///     .max_size(1 << 20, |_id, page| page.len())
///     .policy(Policy::Lru)
///     .build();
/// pages.insert(7, "<html>".to_owned());
/// assert_eq!(pages.size(), 6);
/// ```
#[must_use]
pub struct CacheBuilder<K, V, S = RandomState> {
    config: Setup<K, V>,
    hasher: S,
    time_to_live: Option<Duration>,
    clock: Option<Box<dyn Clock>>,
}

impl<K, V> CacheBuilder<K, V> {
    pub(super) fn new() -> Self {
        let config = Setup {
            max_entries: usize::MAX,
            max_size: usize::MAX,
            policy: Policy::default(),
            sizer: None,
            weigher: None,
        };
        Self { config, hasher: RandomState::default(), time_to_live: None, clock: None }
    }
}

impl<K, V, S> CacheBuilder<K, V, S> {
    /// Limits the number of entries. No cache holds more than 2²⁸.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.config.max_entries = entries;
        self
    }

    /// Limits the sum of the entries' sizes, in bytes or in any other unit.
    ///
    /// `sizer` is called once for each insert, and 0 counts as 1. Nothing is added to what it says. To bound real
    /// memory, count the key, the value, and about 70 bytes of the cache's own.
    pub fn max_size(
        mut self,
        bytes: usize,
        sizer: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.config.max_size = bytes;
        self.config.sizer = Some(Box::new(sizer));
        self
    }

    /// Gives each entry a weight, which is what a miss on it costs relative to others. It is not a size, and the default
    /// is 1. With the size as the weight, the cache aims for the most bytes served instead of the most hits.
    pub fn weigh_by(mut self, cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.config.weigher = Some(Box::new(cost));
        self
    }

    /// How to choose what to evict.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.config.policy = policy;
        self
    }

    /// How to hash the keys. With a fixed seed, the same calls evict the same entries in every run.
    pub fn hasher<T>(self, hasher: T) -> CacheBuilder<K, V, T> {
        let Self { config, time_to_live, clock, .. } = self;
        CacheBuilder { config, hasher, time_to_live, clock }
    }

    /// How long each entry lives after it is stored.
    pub fn time_to_live(mut self, ttl: Duration) -> Self {
        self.time_to_live = Some(ttl);
        self
    }

    /// The time source, which is read only if entries expire. The default is the system's monotonic clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Box::new(clock));
        self
    }

    /// Makes the cache.
    ///
    /// # Panics
    ///
    /// If entries are to expire, no [`clock`](Self::clock) was given, and the target has no operating system.
    #[track_caller]
    pub fn build(self) -> Cache<K, V, S> {
        let deadlines = match (self.time_to_live, self.clock.or_else(system_clock)) {
            (None, _) => None,
            (Some(ttl), Some(clock)) => Some(ExpiryList::new(clock, nanos(ttl))),
            (Some(_), None) => panic!(
                "time_to_live needs a clock, which this target lacks: give the cache one with `CacheBuilder::clock`"
            ),
        };
        Cache::new(self.config, self.hasher, deadlines)
    }
}

impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("max_entries", &self.config.max_entries)
            .field("max_size", &self.config.max_size)
            .field("policy", &self.config.policy)
            .field("time_to_live", &self.time_to_live)
            .finish_non_exhaustive()
    }
}
