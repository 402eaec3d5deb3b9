//! What a call does. An [`Engine`] hands out a short-lived [`Reader`], [`Writer`] or [`Scanner`] for
//! one keyspace, and each of those is given only the parts of the cache that it needs.

mod handle;
mod insert;
mod keyspace;
mod placeholder;
mod read;
mod registry;
mod scan;
#[cfg(feature = "metrics")]
mod stats;
mod write;

use std::borrow::Cow;
use std::sync::Arc;

use crate::entry::Listener;
use crate::maintenance::{Maintainer, MaintainerConfig};
use crate::{CacheKey, InsertOptions, Rejected};
pub use handle::EngineHandle;
pub use keyspace::{Keyspace, KeyspaceConfig, Measure, Measurement};
pub use placeholder::{PlaceholderGuard, Reserved};
pub use read::{Keyed, Reader};
use registry::{KeyspaceOf, Registry, measure, scramble};
pub use scan::{IterState, Scanner};
pub use write::Writer;

/// A validated configuration.
pub struct Config {
    pub maintainer: MaintainerConfig,
    pub seed: Option<u64>,
    /// The defaults for every keyspace.
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
}

/// One cache, behind `Cache` and all of its `Namespace`s.
pub struct Engine {
    maintainer: Maintainer,
    registry: Registry,
}

impl Engine {
    fn new(config: Config) -> Self {
        let hasher = config.seed.map_or_else(ahash::RandomState::new, seeded_hasher);
        Self {
            maintainer: Maintainer::new(config.maintainer, hasher),
            registry: Registry::new(config.time_to_live, config.time_to_idle),
        }
    }

    #[inline(always)]
    pub fn maintainer(&self) -> &Maintainer {
        &self.maintainer
    }

    #[inline(always)]
    pub fn reader<'a, K, V>(&'a self, space: &'a Keyspace<K, V>) -> Reader<'a, &'a Keyspace<K, V>> {
        Reader::new(&self.maintainer, space)
    }

    /// The reader for any key type, whether or not that has a keyspace yet.
    #[inline(always)]
    pub fn keyed_reader(&self) -> Reader<'_, Keyed<'_>> {
        Reader::new(&self.maintainer, Keyed::new(&self.registry))
    }

    #[inline(always)]
    pub fn writer<'a, K, V>(&'a self, space: &'a Keyspace<K, V>) -> Writer<'a, K, V> {
        Writer::new(&self.maintainer, space)
    }

    pub fn scanner<'a, K, V>(&'a self, space: &'a Keyspace<K, V>) -> Scanner<'a, K, V> {
        Scanner::new(&self.maintainer, space)
    }

    pub fn clear(&self) {
        self.maintainer.clear(self.maintainer.time().now_if_used(), |_| true);
    }

    pub fn new_namespace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        name: &str,
        config: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Arc<Keyspace<K, V>> {
        self.registry.new_namespace(self.maintainer.table().domain(), name, config, measure)
    }

    #[inline]
    pub fn existing_space<K: CacheKey>(&self) -> Option<Cow<'_, KeyspaceOf<K>>> {
        self.registry.get::<K>()
    }

    #[inline(always)]
    pub fn space<K: CacheKey>(&self) -> Cow<'_, KeyspaceOf<K>> {
        self.registry.get::<K>().unwrap_or_else(|| Cow::Owned(self.register::<K>(None)))
    }

    /// Makes `K`'s keyspace, unless it has one.
    pub fn register<K: CacheKey>(&self, listener: Option<Listener<K, K::Value>>) -> KeyspaceOf<K> {
        self.registry.register::<K>(self.maintainer.table().domain(), listener)
    }

    /// As [`Writer::insert`], into `K`'s keyspace.
    #[inline(always)]
    pub fn insert_keyed<K: CacheKey>(
        &self,
        key: K,
        value: K::Value,
        options: &InsertOptions,
    ) -> Result<Option<Arc<K::Value>>, Rejected<K::Value>> {
        let registered;
        let space = match self.registry.shortcut::<K>() {
            Some(space) => space,
            None => {
                std::hint::cold_path();
                registered = self.space::<K>();
                &*registered
            }
        };
        self.writer(space).insert(key, value, options, measure)
    }

    #[cfg(feature = "metrics")]
    pub fn metrics(&self) -> crate::CacheMetrics {
        self.registry.stats().metrics(self.maintainer.totals())
    }

    #[cfg(feature = "metrics")]
    pub fn metrics_of<K, V>(&self, space: &Keyspace<K, V>) -> crate::CacheMetrics {
        self.registry.stats().metrics_of(space, self.maintainer.totals())
    }
}

fn seeded_hasher(seed: u64) -> ahash::RandomState {
    let [a, b, c, d] = [1, 2, 3, 4].map(|index| scramble(scramble(seed).wrapping_add(index)));
    ahash::RandomState::with_seeds(a, b, c, d)
}
