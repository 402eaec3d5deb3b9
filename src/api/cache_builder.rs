use std::any::TypeId;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Config, Engine, EngineHandle};
use crate::expiry::nanos;
use crate::maintenance::MaintainerConfig;
use crate::policy::Settings;
use crate::sync::BARE_WASM;
use crate::{Cache, CacheKey, Clock, ConfigError, Maintenance, Policy, RemovalCause};

type Registration = Box<dyn FnOnce(&Engine) + Send + Sync>;

/// The settings of a [`Cache`].
///
/// ```
/// use chickadee::Cache;
/// use std::time::Duration;
///
/// let cache = Cache::builder(256 << 20)
///     .max_entries(1_000_000)
///     .time_to_live(Duration::from_secs(300))
///     .build();
/// ```
#[must_use]
pub struct CacheBuilder {
    config: Config,
    window_percent: Option<f32>,
    protected_percent: Option<f32>,
    listeners: BTreeMap<TypeId, Registration>,
}

impl CacheBuilder {
    /// Starts from a budget in bytes, where `usize::MAX` is no limit. Nothing is allocated ahead.
    pub fn new(max_size_bytes: usize) -> Self {
        let maintainer = MaintainerConfig {
            max_size: max_size_bytes,
            max_entries: usize::MAX,
            shards: None,
            policy: Settings {
                policy: Policy::default(),
                window: None,
                protected: None,
                sketch_bytes: None,
            },
            maintenance: Maintenance::default(),
            clock: None,
        };
        let config = Config { maintainer, seed: None, time_to_live: None, time_to_idle: None };
        Self { config, window_percent: None, protected_percent: None, listeners: BTreeMap::new() }
    }

    /// Limits the number of entries too. No cache holds more than about a billion.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.config.maintainer.max_entries = entries;
        self
    }

    /// The number of partitions in which the default policy keeps its entries, from 1 to 4096. Writers can work on
    /// different ones at the same time. At most 64 are used, and no more than leave each with 256 entries and room for 16
    /// of the largest. It never splits the budget.
    ///
    /// By default a cache starts with one, and adds more, up to one for each core, when writers find them all busy.
    pub fn shards(mut self, count: usize) -> Self {
        self.config.maintainer.shards = Some(count);
        self
    }

    /// Fixes the default policy's window at this share of the cache, from 0 to 100. It otherwise
    /// adapts to the workload. More favours recency, and less favours frequency.
    pub fn window_percent(mut self, percent: f32) -> Self {
        self.window_percent = Some(percent);
        self
    }

    /// The protected segment's share of what is not window, from 0 to 100, under the default policy,
    /// where it is otherwise 75, and [`Policy::Slru`], where it is otherwise 80.
    pub fn protected_percent(mut self, percent: f32) -> Self {
        self.protected_percent = Some(percent);
        self
    }

    /// Fixes the size of the default policy's frequency sketch, from 1 byte to 1 GiB, for each
    /// priority in use. It is not charged to the budget. It otherwise follows the number of entries.
    pub fn sketch_size(mut self, bytes: usize) -> Self {
        self.config.maintainer.policy.sketch_bytes = Some(bytes);
        self
    }

    /// Seeds the hash function, so that one build evicts the same entries in every single-threaded
    /// run. The default is random, which keeps others from choosing keys that collide.
    /// `wasm32-unknown-unknown` has no random numbers, so there pass one from the host if keys are untrusted.
    pub fn seed(mut self, seed: u64) -> Self {
        self.config.seed = Some(seed);
        self
    }

    /// How to choose what to evict.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.config.maintainer.policy.policy = policy;
        self
    }

    /// Which threads do the upkeep.
    pub fn maintenance(mut self, mode: Maintenance) -> Self {
        self.config.maintainer.maintenance = mode;
        self
    }

    /// How long each entry lives after it is stored, unless its namespace or its insert says.
    pub fn time_to_live(mut self, ttl: Duration) -> Self {
        self.config.time_to_live = Some(nanos(ttl));
        self
    }

    /// How long each entry lives after it was last stored or read, unless its namespace says.
    pub fn time_to_idle(mut self, tti: Duration) -> Self {
        self.config.time_to_idle = Some(nanos(tti));
        self
    }

    /// The time source. The default is the system's monotonic clock, which [`std::time::Instant`] reads.
    ///
    /// `wasm32-unknown-unknown` has no such clock. Without one of yours, [`try_build`](Self::try_build) refuses
    /// the cache's own expiry settings there, and a namespace or an insert that needs the time panics.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.config.maintainer.clock = Some(Box::new(clock));
        self
    }

    /// Sets the listener for the entries that `K` keys, in the place of any earlier one.
    /// [`NamespaceBuilder::on_removal`](crate::NamespaceBuilder::on_removal) says when it is called.
    ///
    /// ```
    /// use chickadee::{Cache, CacheKey, RemovalCause};
    ///
    /// #[derive(Clone, Hash, PartialEq, Eq)]
    /// struct Id(u32);
    /// impl CacheKey for Id {
    ///     type Value = String;
    /// }
    ///
    /// let (sender, removed) = std::sync::mpsc::channel();
    /// let cache = Cache::builder(1 << 20)
    ///     .on_removal(move |id: &Id, _value, cause| sender.send((id.0, cause)).unwrap())
    ///     .build();
    /// cache.insert(Id(1), "one".to_owned());
    /// cache.remove(&Id(1));
    /// assert_eq!(removed.try_recv(), Ok((1, RemovalCause::Removed)));
    /// ```
    pub fn on_removal<K: CacheKey>(
        mut self,
        listener: impl Fn(&K, &Arc<K::Value>, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        let register = |engine: &Engine| drop(engine.register::<K>(Some(Box::new(listener))));
        self.listeners.insert(TypeId::of::<K>(), Box::new(register));
        self
    }

    /// Makes the cache.
    ///
    /// # Panics
    ///
    /// With the message of [`try_build`](Self::try_build), if that fails.
    #[track_caller]
    pub fn build(self) -> Cache {
        match self.try_build() {
            Ok(cache) => cache,
            Err(error) => panic!("{error}"),
        }
    }

    /// Makes the cache.
    ///
    /// # Errors
    ///
    /// If a setting is out of its range, if the background thread cannot be started, or if entries are to
    /// expire and there is no [`clock`](Self::clock).
    pub fn try_build(self) -> Result<Cache, ConfigError> {
        let Self { mut config, window_percent, protected_percent, listeners } = self;
        check("shards", config.maintainer.shards, 1..=4096)?;
        check("sketch_size", config.maintainer.policy.sketch_bytes, 1..=1 << 30)?;
        check("window_percent", window_percent, 0.0..=100.0)?;
        check("protected_percent", protected_percent, 0.0..=100.0)?;
        check_clock(&config)?;
        let share = |percent| f64::from(percent) / 100.0;
        config.maintainer.policy.window = window_percent.map(share);
        config.maintainer.policy.protected = protected_percent.map(share);
        let engine = EngineHandle::new(config).map_err(|error| {
            ConfigError::new("maintenance", format!("needs a thread, which did not start: {error}"))
        })?;
        listeners.into_values().for_each(|register| register(&engine));
        Ok(Cache { engine })
    }
}

fn check<T: PartialOrd + fmt::Display>(
    setting: &'static str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    let Some(value) = value.filter(|value| !range.contains(value)) else { return Ok(()) };
    let problem = format!("must be from {} to {}, but is {value}", range.start(), range.end());
    Err(ConfigError::new(setting, problem))
}

fn check_clock(config: &Config) -> Result<(), ConfigError> {
    let setting = match (config.time_to_live, config.time_to_idle) {
        _ if !BARE_WASM || config.maintainer.clock.is_some() => return Ok(()),
        (None, None) => return Ok(()),
        (Some(_), _) => "time_to_live",
        (None, Some(_)) => "time_to_idle",
    };
    let problem =
        "needs a clock, which this target lacks: give the cache one with `CacheBuilder::clock`";
    Err(ConfigError::new(setting, problem.to_owned()))
}

impl fmt::Debug for CacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("max_size", &self.config.maintainer.max_size)
            .field("max_entries", &self.config.maintainer.max_entries)
            .field("policy", &self.config.maintainer.policy.policy)
            .field("maintenance", &self.config.maintainer.maintenance)
            .finish_non_exhaustive()
    }
}
