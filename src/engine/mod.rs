//! What a call does. An [`Engine`] hands out a short-lived [`Reader`], [`Writer`] or [`Scanner`] for
//! one keyspace, and each of those is given only the parts of the cache that it needs.

mod directory;
mod handle;
mod journal;
mod keyspace;
mod loading;
mod origin;
mod outcome;
#[cfg(feature = "snapshot")]
mod particulars;
mod placeholder;
mod ranking;
mod read;
mod registry;
mod reports;
#[cfg(feature = "snapshot")]
mod restore;
mod scan;
mod source;
#[cfg(feature = "metrics")]
mod stats;
mod store;
mod write;

use std::borrow::Cow;
use std::sync::Arc;

use crate::budget::Share;
use crate::entry::Listener;
use crate::maintenance::{ErasedKeyspace, Maintainer, MaintainerConfig, Selection, Sweeper};
use crate::policy::Usage;
use crate::table::Table;
use crate::{CacheKey, NamespaceInfo};
pub use handle::EngineHandle;
pub use keyspace::{Keyspace, KeyspaceConfig, Measure, Measurement, Size};
pub use outcome::Outcome;
pub use placeholder::{AnyFlight, Begun, Ending, LoadRequest, PendingLoad};
pub use read::{Cached, Reader};
use registry::{KeyspaceOf, Registry, measure, scramble};
pub use scan::{IterState, Scanner};
use source::Keyed;
pub use write::Writer;
#[cfg(feature = "snapshot")]
pub use {
    particulars::Moments, particulars::Particulars, restore::RestoreStart, restore::Restorer,
};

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
    bulk_removals: journal::BulkRemovals,
}

impl Engine {
    fn new(config: Config) -> Self {
        let hasher = config.seed.map_or_else(ahash::RandomState::new, seeded_hasher);
        Self {
            maintainer: Maintainer::new(config.maintainer, hasher),
            registry: Registry::new(config.time_to_live, config.time_to_idle),
            bulk_removals: Default::default(),
        }
    }

    #[inline]
    pub fn maintainer(&self) -> &Maintainer {
        &self.maintainer
    }

    /// The reader for any key type, whether or not that has a keyspace yet.
    #[inline]
    pub fn keyed_reader<K: CacheKey>(&self) -> Reader<'_, Keyed<'_, K>> {
        Reader::new(&self.maintainer, Keyed::new(&self.registry))
    }

    #[inline]
    pub fn writer<'a, K, V>(&'a self, space: &'a Keyspace<K, V>) -> Writer<'a, K, V> {
        Writer::new(&self.maintainer, space)
    }

    pub fn scanner<'a, K, V>(&'a self, space: &'a Keyspace<K, V>) -> Scanner<'a, K, V> {
        Scanner::new(self.writer(space))
    }

    #[cfg(feature = "snapshot")]
    pub fn restorer<'a, K: std::hash::Hash + Eq, V>(
        &'a self,
        space: &'a Keyspace<K, V>,
    ) -> Restorer<'a, K, V> {
        Restorer::new(self.writer(space), &self.bulk_removals)
    }

    fn sweep(&self, sweep: impl FnOnce(Sweeper<'_>)) {
        sweep(Sweeper::new(&self.maintainer, self.maintainer.domain().enter().local()));
    }

    /// Gives `work` the table of the key types, and that of each namespace.
    fn with_tables(&self, work: impl FnOnce(&[&Table])) {
        let (shared, spaces) = (
            &**self.maintainer.table(),
            self.registry.directory.describe(|listing| Arc::clone(&listing.erased)),
        );
        let named =
            spaces.iter().map(|space| space.table()).filter(|&table| !std::ptr::eq(table, shared));
        work(&Vec::from_iter([shared].into_iter().chain(named)));
    }

    pub fn clear(&self) {
        self.bulk_removals.note();
        self.maintainer.tap().clear(None);
        let now = self.maintainer.time().now_if_used();
        self.with_tables(|tables| self.sweep(|sweeper| sweeper.clear(tables, Selection::ALL, now)));
    }

    pub fn maintain(&self) {
        self.with_tables(|tables| self.sweep(|sweeper| sweeper.maintain(tables)));
    }

    pub fn set_limit(&self, change: impl FnOnce(Usage) -> Usage) {
        self.with_tables(|tables| self.sweep(|sweeper| sweeper.set_limit(change, tables)));
        self.maintainer.tap().set_limit(|| self.maintainer.budget().limit());
    }

    /// Changes a keyspace's cap or minimum.
    pub fn change_share<K, V>(&self, space: &Keyspace<K, V>, change: impl Fn(&mut Share)) {
        self.change_share_of(&space.erased, &change);
    }

    fn change_share_of(&self, space: &Arc<ErasedKeyspace>, change: &dyn Fn(&mut Share)) {
        self.sweep(|sweeper| sweeper.change_share(space, change));
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) {
        self.with_tables(|tables| crate::maintenance::validate(&self.maintainer, tables));
    }

    pub fn new_namespace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        name: &str,
        config: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Arc<Keyspace<K, V>> {
        let share = config.share;
        let space = self.registry.new_namespace(&self.maintainer, name, config, measure);
        if share != Share::ANY {
            self.sweep(|sweeper| sweeper.begin_tenancy(&space.erased, share));
        }
        space
    }

    /// Empties a namespace whose last handle has gone, and frees its minimum for others.
    pub fn close_namespace<K, V>(&self, space: &Keyspace<K, V>) {
        self.registry.directory.remove(space);
        self.scanner(space).clear(space.rules.notify_on_drop);
        self.close_space(&space.erased, space.kind.kind().has_listener());
    }

    fn close_space(&self, space: &Arc<ErasedKeyspace>, has_listener: bool) {
        self.sweep(|sweeper| sweeper.close_space(space, has_listener));
    }

    pub fn namespaces(&self) -> Vec<NamespaceInfo> {
        let budget = self.maintainer.budget();
        let describe = |listing: directory::DirectoryEntry| NamespaceInfo {
            name: (*listing.erased.name).to_owned(),
            len: keyspace::len_of(&listing.counters, budget),
            size: keyspace::size_of_entries(&listing.counters, budget),
            max_size: listing.erased.share().max_size(),
            max_entries: listing.erased.share().max_entries(),
            min_size: listing.erased.share().minimum.bytes as usize,
            min_entries: listing.erased.share().minimum.entries,
            #[cfg(feature = "metrics")]
            metrics: self.registry.stats().metrics_of(&listing, budget),
        };
        self.registry
            .directory
            .describe(directory::DirectoryEntry::clone)
            .into_iter()
            .map(describe)
            .collect()
    }

    #[inline]
    pub fn existing_space<K: CacheKey>(&self) -> Option<Cow<'_, KeyspaceOf<K>>> {
        self.registry.get::<K>()
    }

    #[inline]
    pub fn space<K: CacheKey>(&self) -> Cow<'_, KeyspaceOf<K>> {
        self.registry.get::<K>().unwrap_or_else(|| Cow::Owned(self.register::<K>(None)))
    }

    /// Makes `K`'s keyspace, unless it has one.
    pub fn register<K: CacheKey>(&self, listener: Option<Listener<K, K::Value>>) -> KeyspaceOf<K> {
        self.registry.register::<K>(&self.maintainer, listener)
    }

    /// As [`Writer::insert`], into `K`'s keyspace.
    #[inline(always)]
    pub fn insert_keyed<K: CacheKey>(&self, key: K, value: K::Value) -> Outcome<K::Value> {
        let registered;
        let space = match self.registry.shortcut::<K>() {
            Some(space) => space,
            None => {
                crate::sync::cold_path();
                registered = self.space::<K>();
                &*registered
            }
        };
        self.writer(space).insert((key, value), measure, true)
    }

    #[cfg(feature = "metrics")]
    pub fn metrics(&self) -> crate::CacheMetrics {
        self.registry.stats().metrics(self.maintainer.budget())
    }

    #[cfg(feature = "metrics")]
    pub fn metrics_of<K, V>(&self, space: &Keyspace<K, V>) -> crate::CacheMetrics {
        self.registry
            .stats()
            .metrics_of(&directory::DirectoryEntry::of(space), self.maintainer.budget())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.with_tables(|tables| self.sweep(|sweeper| sweeper.close(tables)));
    }
}

fn seeded_hasher(seed: u64) -> ahash::RandomState {
    let [a, b, c, d] = [1, 2, 3, 4].map(|index| scramble(scramble(seed).wrapping_add(index)));
    ahash::RandomState::with_seeds(a, b, c, d)
}
