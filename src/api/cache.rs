use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use crate::engine::{Cached, EngineHandle};
use crate::load::{OwnErrors, load_async, load_sync};
use crate::policy::Usage;
use crate::{
    CacheBuilder, CacheKey, Forecaster, Guard, InsertOptions, Namespace, NamespaceBuilder,
    NamespaceInfo, Rejected,
};

/// One budget, shared by entries of any number of types. A clone is a cheap handle to the same cache.
///
/// Use it through [namespaces](Self::namespace), or directly with [`CacheKey`] types. When the last
/// handle is dropped, counting those of namespaces, so is every value that you do not hold. A value
/// or listener that owns a handle to its own cache keeps it alive, as in any cycle of `Arc`s.
///
/// ```
/// use chickadee::{Cache, CacheKey};
///
/// #[derive(Clone, Hash, PartialEq, Eq)]
/// struct Thumbnail(u64);
/// impl CacheKey for Thumbnail {
///     type Value = Vec<u8>;
/// }
///
/// let cache = Cache::new(64 << 20);
/// cache.insert(Thumbnail(1), vec![0; 4096]);
/// assert_eq!(cache.get(&Thumbnail(1)).unwrap().len(), 4096);
/// assert!(cache.size() > 4096);
/// ```
#[derive(Clone)]
pub struct Cache {
    pub(crate) engine: EngineHandle,
}

impl Cache {
    /// A cache of at most this many **bytes**. Each entry costs about 120 besides its key and value.
    /// To limit the number of entries, use [`CacheBuilder::max_entries`].
    pub fn new(max_size_bytes: usize) -> Self {
        Self::builder(max_size_bytes).build()
    }

    /// As [`new`](Self::new), with [`CacheBuilder::shards`].
    ///
    /// # Panics
    ///
    /// Unless `shards` is from 1 to 4096.
    #[track_caller]
    pub fn with_shards(max_size_bytes: usize, shards: usize) -> Self {
        Self::builder(max_size_bytes).shards(shards).build()
    }

    /// The builder for a cache of at most this many **bytes**, where `usize::MAX` is no limit.
    pub fn builder(max_size_bytes: usize) -> CacheBuilder {
        CacheBuilder::new(max_size_bytes)
    }

    /// Stores a value, and returns the one that it replaces. See [`Namespace::insert`].
    #[inline(never)]
    pub fn insert<K: CacheKey>(&self, key: K, value: K::Value) -> Option<Arc<K::Value>> {
        self.engine.insert_keyed(key, value).into_old()
    }

    /// As [`insert`](Self::insert), with options.
    ///
    /// # Errors
    ///
    /// Gives the value back if it does not fit. The key's old value is gone all the same.
    #[inline(never)]
    pub fn insert_with<K: CacheKey>(
        &self,
        key: K,
        value: K::Value,
        options: InsertOptions,
    ) -> Result<Option<Arc<K::Value>>, Rejected<K::Value>> {
        self.engine.writer(&self.engine.space::<K>()).insert_with(key, value, &options)
    }

    /// Borrows the key's value. This is the fastest read, but a guard is not `Send`: in async code
    /// use [`get_arc`](Self::get_arc) or [`get_clone`](Self::get_clone).
    #[inline(always)]
    pub fn get<K: CacheKey>(&self, key: &K) -> Option<Guard<'_, K::Value>> {
        self.engine.keyed_reader::<K>().get(key).map(Guard::new)
    }

    /// The key's value, to keep for any time and across `.await`.
    #[inline(always)]
    pub fn get_arc<K: CacheKey>(&self, key: &K) -> Option<Arc<K::Value>> {
        self.engine.keyed_reader::<K>().get_arc(key)
    }

    /// A clone of the key's value.
    #[inline]
    pub fn get_clone<K: CacheKey>(&self, key: &K) -> Option<K::Value>
    where
        K::Value: Clone,
    {
        self.get(key).as_deref().cloned()
    }

    /// Whether the key has a value. This does not count as a use.
    pub fn contains<K: CacheKey>(&self, key: &K) -> bool {
        self.engine.keyed_reader::<K>().contains(key)
    }

    /// Removes the key's value and returns it. A running load of the key will not be stored.
    pub fn remove<K: CacheKey>(&self, key: &K) -> Option<Arc<K::Value>> {
        self.engine.writer(&*self.engine.existing_space::<K>()?).remove(key, true).into_old()
    }

    /// Removes every entry, of every type and namespace, pinned ones too. Running loads will not
    /// be stored. It takes time in proportion to the number of entries.
    pub fn clear(&self) {
        self.engine.clear();
    }

    /// What all entries are charged. An expired or invalidated one counts until maintenance removes it.
    pub fn size(&self) -> usize {
        self.engine.maintainer().budget().size()
    }

    /// The number of entries. An expired or invalidated one counts until maintenance removes it.
    pub fn len(&self) -> usize {
        self.engine.maintainer().budget().len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The budget.
    pub fn max_size(&self) -> usize {
        self.engine.maintainer().budget().max_size()
    }

    /// Changes the budget, and evicts whatever no longer fits before it returns. Pinned entries
    /// stay, even if they alone exceed it.
    pub fn set_max_size(&self, max_size_bytes: usize) {
        self.engine.set_limit(|limit| Usage { bytes: max_size_bytes as u128, ..limit });
    }

    /// The limit on the number of entries, if there is one.
    pub fn max_entries(&self) -> Option<usize> {
        self.engine.maintainer().budget().max_entries()
    }

    /// As [`set_max_size`](Self::set_max_size), for the number of entries. `usize::MAX` is no limit.
    pub fn set_max_entries(&self, entries: usize) {
        self.engine.set_limit(|limit| Usage { entries, ..limit });
    }

    /// Applies pending events, expires what is due, and drops every removed value that no [`Guard`]
    /// holds.
    ///
    /// The limits and counts hold without it. Call it to get memory back from a cache that has gone
    /// idle, or use [`Maintenance::Background`](crate::Maintenance::Background).
    pub fn maintain(&self) {
        self.engine.maintain();
    }

    /// The entries that `K` keys, with all the methods of a [`Namespace`]. Dropping it drops none.
    pub fn of<K: CacheKey>(&self) -> Namespace<K, K::Value> {
        Namespace::new(self.engine.clone(), self.engine.space::<K>().into_owned())
    }

    /// Starts a new typed cache inside this one. Each is separate, even from one with the same
    /// types and name. The name is only a label for metrics.
    pub fn namespace<K, V>(&self, name: &str) -> NamespaceBuilder<K, V> {
        NamespaceBuilder::new(self.engine.clone(), name)
    }

    /// Describes each live namespace, oldest first, for an exporter of metrics. A [`CacheKey`] type counts as
    /// a namespace once it has been written to.
    ///
    /// ```
    /// let cache = chickadee::Cache::new(1 << 20);
    /// let users = cache.namespace::<u64, String>("users").build();
    /// users.insert(7, "Ada".to_owned());
    ///
    /// let all = cache.namespaces();
    /// assert_eq!((&*all[0].name, all[0].len, all[0].size), ("users", 1, cache.size()));
    /// ```
    pub fn namespaces(&self) -> Vec<NamespaceInfo> {
        self.engine.namespaces()
    }

    /// Starts to forecast the hit rate at other limits. Dropping the handle stops that, and frees its memory.
    pub fn forecast(&self) -> Forecaster {
        Forecaster::new(self.engine.clone())
    }

    /// The counters of the whole cache. Needs the `metrics` feature.
    #[cfg(feature = "metrics")]
    pub fn metrics(&self) -> crate::CacheMetrics {
        self.engine.metrics()
    }

    /// Panics unless the whole structure is consistent.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    #[doc(hidden)]
    pub fn validate(&self) {
        self.engine.validate();
    }
}

/// Loading. These behave as [`Namespace`'s](Namespace#loading) do.
impl Cache {
    /// The key's value, loading and storing it if there is none.
    ///
    /// # Panics
    ///
    /// If `load` asks for its own key.
    #[inline(always)]
    pub fn get_or_insert_with<K: CacheKey>(
        &self,
        key: &K,
        load: impl FnOnce() -> K::Value,
    ) -> Arc<K::Value> {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), with a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader, which is not cached.
    #[inline(always)]
    pub fn try_get_or_insert_with<K: CacheKey, E>(
        &self,
        key: &K,
        load: impl FnOnce() -> Result<K::Value, E>,
    ) -> Result<Arc<K::Value>, E> {
        let reader = self.engine.keyed_reader::<K>();
        let hash = reader.hash(key);
        match reader.get_for_load(hash, key) {
            Cached::Fresh(value) => Ok(value),
            _ => load_sync::<OwnErrors, _, _, _, _>(
                self.engine.writer(&self.engine.space::<K>()),
                hash,
                key,
                load,
            ),
        }
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for async code on any runtime.
    pub async fn get_or_insert_async<K: CacheKey>(
        &self,
        key: &K,
        load: impl Future<Output = K::Value>,
    ) -> Arc<K::Value> {
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) = self.try_get_or_insert_async(key, load).await;
        value
    }

    /// As [`get_or_insert_async`](Self::get_or_insert_async), with a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader, which is not cached.
    pub async fn try_get_or_insert_async<K: CacheKey, E>(
        &self,
        key: &K,
        load: impl Future<Output = Result<K::Value, E>>,
    ) -> Result<Arc<K::Value>, E> {
        let reader = self.engine.keyed_reader::<K>();
        let hash = reader.hash(key);
        if let Cached::Fresh(value) = reader.get_for_load(hash, key) {
            return Ok(value);
        }
        let space = self.engine.space::<K>();
        load_async::<OwnErrors, _, _, _, _>(self.engine.writer(&space), hash, key, load).await
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("len", &self.len())
            .field("size", &self.size())
            .field("max_size", &self.max_size())
            .finish_non_exhaustive()
    }
}

// A panic in user code leaves the cache consistent.
impl std::panic::UnwindSafe for Cache {}
impl std::panic::RefUnwindSafe for Cache {}
