use std::convert::Infallible;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use crate::engine::{Cached, EngineHandle, IterState, Keyspace, Outcome, Writer};
use crate::expiry::nanos;
use crate::load::{ErrorSharing, KeyspaceRef, OwnErrors, SharedErrors, load_async, load_sync};
use crate::{
    Cache, Compute, EntryInfo, Guard, InsertOptions, Iter, ReadThroughBuilder, Rejected, Task,
};

/// A typed cache inside a [`Cache`](crate::Cache). All namespaces compete for the one budget.
///
/// A clone is a cheap handle to the same entries, and keeps the cache alive. When the last handle of
/// a namespace from [`Cache::namespace`](crate::Cache::namespace) is dropped, it is
/// [cleared](Self::clear). Look-ups allocate nothing. They take any borrowed form of the key, or any
/// type that is [`Equivalent`] to it and hashes as it does.
///
/// ```
/// let cache = chickadee::Cache::new(64 << 20);
/// let pages = cache.namespace::<String, Vec<u8>>("pages").build();
///
/// pages.insert("/about".to_owned(), vec![0; 100]);
/// assert_eq!(pages.get("/about").unwrap().len(), 100);
/// ```
///
/// # Loading
///
/// The `get_or_insert` methods run one loader for a key at a time, under no lock. Other callers
/// for that key, sync or async, wait for it and get its value, even if the cache refuses to store
/// that. If the loader fails, panics or is cancelled, one of them runs its own. With the `shared` methods,
/// they all get its error instead. For loads that outlive their callers, see [`read_through`](Self::read_through).
///
/// Once an `insert`, `remove`, `retain`, `clear` or `invalidate_all` has returned, a load of that key that began
/// earlier is not stored, and later callers do not join it. Its own callers still get its value.
///
/// They take `&K`, or a form whose [`ToOwned`] gives a `K`, such as `&str` for `String`. With any other
/// form, try [`get_arc`](Self::get_arc) first, and build the key on a miss. They take no
/// [`InsertOptions`].
///
/// A loader may load other keys, but two that wait for each other's keys wait for ever. The sync
/// methods block their thread, so on an async runtime use the async ones.
///
/// ```
/// # async fn fetch(id: u64) -> std::io::Result<String> { Ok(format!("user {id}")) }
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// let users = chickadee::Cache::new(1 << 20).namespace::<u64, String>("users").build();
/// let user = users.try_get_or_insert_async(&7, fetch(7)).await?;
/// assert_eq!(*user, "user 7");
/// # Ok::<(), std::io::Error>(()) }).unwrap();
/// ```
pub struct Namespace<K, V>(Arc<Shared<K, V>>);

struct Shared<K, V> {
    space: Arc<Keyspace<K, V>>,
    engine: EngineHandle,
}

impl<K, V> Drop for Shared<K, V> {
    fn drop(&mut self) {
        if self.space.is_named() && !self.engine.has_lost_worker() {
            self.engine.close_namespace(&self.space);
        }
    }
}

impl<K, V> Namespace<K, V> {
    pub(crate) fn new(engine: EngineHandle, space: Arc<Keyspace<K, V>>) -> Self {
        Self(Arc::new(Shared { space, engine }))
    }

    #[inline(always)]
    fn space(&self) -> &Keyspace<K, V> {
        &self.0.space
    }

    #[inline]
    pub(crate) fn writer(&self) -> Writer<'_, K, V> {
        self.0.engine.writer(self.space())
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn restorer(&self) -> crate::engine::Restorer<'_, K, V>
    where
        K: Hash + Eq,
    {
        self.0.engine.restorer(self.space())
    }

    pub(crate) fn home(&self) -> KeyspaceRef<K, V> {
        KeyspaceRef::new(self.0.engine.downgrade(), &self.0.space)
    }

    /// The cache that it is in.
    pub fn cache(&self) -> Cache {
        Cache { engine: self.0.engine.clone() }
    }

    /// Its name, or for [`Cache::of`](crate::Cache::of) that of the key's type.
    pub fn name(&self) -> &str {
        self.space().name()
    }

    /// What its entries are charged. An expired or invalidated one counts until maintenance removes it.
    pub fn size(&self) -> usize {
        self.space().size(self.0.engine.maintainer().budget())
    }

    /// The number of its entries. An expired or invalidated one counts until maintenance removes it.
    pub fn len(&self) -> usize {
        self.space().len(self.0.engine.maintainer().budget())
    }

    /// Whether it has no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes its entries, pinned ones too. Its running loads will not be stored. This takes time in
    /// proportion to the number of its entries.
    pub fn clear(&self) {
        self.0.engine.scanner(self.space()).clear(true);
    }

    /// As [`clear`](Self::clear) to every reader and load, but in constant time.
    ///
    /// The entries count in [`len`](Self::len) and [`size`](Self::size), as expired ones do, until maintenance
    /// has removed them and reported them as [`Cleared`](crate::RemovalCause::Cleared). They go before any
    /// live entry is evicted.
    ///
    /// ```
    /// let cache = chickadee::Cache::new(1 << 20);
    /// let prices = cache.namespace::<u32, f64>("prices").build();
    /// prices.insert(7, 99.5);
    ///
    /// prices.invalidate_all();
    /// assert!(prices.get(&7).is_none());
    /// cache.maintain();
    /// assert!(prices.is_empty());
    /// ```
    pub fn invalidate_all(&self) {
        self.0.engine.scanner(self.space()).invalidate();
    }

    /// Its own counters. Needs the `metrics` feature.
    #[cfg(feature = "metrics")]
    pub fn metrics(&self) -> crate::CacheMetrics {
        self.0.engine.metrics_of(self.space())
    }
}

/// Its cap and its minimum, which [`NamespaceBuilder`](crate::NamespaceBuilder::max_size) explains. Any namespace can
/// gain, change or lose them while it is in use. Its entries keep their deadlines.
///
/// ```
/// let cache = chickadee::Cache::new(1 << 20);
/// let uploads = cache.namespace::<u32, u32>("uploads").build();
/// (0..1000).for_each(|id| drop(uploads.insert(id, id)));
///
/// uploads.set_max_entries(100);
/// assert_eq!((uploads.len(), uploads.max_entries()), (100, Some(100)));
/// ```
impl<K, V> Namespace<K, V> {
    /// Its cap in bytes, if it has one.
    pub fn max_size(&self) -> Option<usize> {
        self.space().share().max_size()
    }

    /// Its cap in entries, if it has one. For a namespace from [`with_max_entries`](Self::with_max_entries), this and
    /// [`set_max_entries`](Self::set_max_entries) mean the limit that it was made with.
    pub fn max_entries(&self) -> Option<usize> {
        if self.space().rules.owns_cache {
            self.cache().max_entries()
        } else {
            self.space().share().max_entries()
        }
    }

    /// Its minimum in bytes as it was set, before any scaling down, or 0.
    pub fn min_size(&self) -> usize {
        self.space().share().minimum.bytes as usize
    }

    /// As [`min_size`](Self::min_size), in entries.
    pub fn min_entries(&self) -> usize {
        self.space().share().minimum.entries
    }

    /// Changes its cap in bytes, where `usize::MAX` is none. A lower cap holds when this returns, but for pinned entries.
    ///
    /// The first cap or minimum that a namespace gets takes time in proportion to the number of its entries.
    pub fn set_max_size(&self, bytes: usize) {
        self.0.engine.change_share(self.space(), |share| share.cap.bytes = bytes as u128);
    }

    /// As [`set_max_size`](Self::set_max_size), in entries.
    pub fn set_max_entries(&self, entries: usize) {
        if self.space().rules.owns_cache {
            return self.cache().set_max_entries(entries);
        }
        self.0.engine.change_share(self.space(), |share| share.cap.entries = entries);
    }

    /// Changes its minimum in bytes, where 0 is none.
    pub fn set_min_size(&self, bytes: usize) {
        self.0.engine.change_share(self.space(), |share| share.minimum.bytes = bytes as u128);
    }

    /// As [`set_min_size`](Self::set_min_size), in entries.
    pub fn set_min_entries(&self, entries: usize) {
        self.0.engine.change_share(self.space(), |share| share.minimum.entries = entries);
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Namespace<K, V> {
    /// A namespace in a cache of its own, which is limited by its number of entries alone. Any value type
    /// will do.
    ///
    /// ```
    /// let sessions = chickadee::Namespace::with_max_entries(10_000);
    /// sessions.insert("token", std::time::Instant::now());
    /// assert_eq!(sessions.len(), 1);
    /// ```
    pub fn with_max_entries(entries: usize) -> Self {
        let cache = Cache::builder(usize::MAX).max_entries(entries).build();
        cache
            .namespace(std::any::type_name::<V>())
            .owning_cache()
            .build_with_sizer(|_, _| size_of::<V>())
    }

    /// Stores a value, and returns the one that it replaces.
    ///
    /// The value is readable when this returns, if it fits in the budget beside the entries of
    /// higher priority and other namespaces' minimums, and under any cap of its own. If not, it is dropped, the key's old value is removed, and this returns
    /// `None`. Use [`insert_with`](Self::insert_with) to be told.
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Option<Arc<V>> {
        self.store(key, value, true).into_old()
    }

    /// As [`insert`](Self::insert), without the cost of handing back the old value. Returns whether the entry was stored.
    #[inline]
    pub fn put(&self, key: K, value: V) -> bool {
        self.store(key, value, false).is_done()
    }

    #[inline(never)]
    fn store(&self, key: K, value: V, wants_old: bool) -> Outcome<V> {
        self.writer().insert((key, value), self.writer().measure(), wants_old)
    }

    /// As [`insert`](Self::insert), with options.
    ///
    /// # Errors
    ///
    /// Gives the value back if it does not fit. The key's old value is gone all the same.
    pub fn insert_with(
        &self,
        key: K,
        value: V,
        options: InsertOptions,
    ) -> Result<Option<Arc<V>>, Rejected<V>> {
        self.writer().insert_with(key, value, &options)
    }

    /// As [`insert`](Self::insert), for a thread that must never wait for another. It may still evict, and
    /// run a bounded number of listeners and destructors.
    ///
    /// # Errors
    ///
    /// Where `insert` would wait or sleep, this changes nothing, and gives the value back with
    /// [`RejectReason::Busy`](crate::RejectReason::Busy). Otherwise as for [`insert_with`](Self::insert_with).
    ///
    /// ```
    /// let prices = chickadee::Cache::new(1 << 20).namespace::<u32, f64>("prices").build();
    /// if let Err(rejected) = prices.try_insert(7, 99.5) {
    ///     eprintln!("not cached: {rejected}");
    /// }
    /// # assert!(prices.contains(&7));
    /// ```
    pub fn try_insert(&self, key: K, value: V) -> Result<Option<Arc<V>>, Rejected<V>> {
        self.writer().try_insert(key, value)
    }

    /// As [`insert`](Self::insert), but it stores the caller's own `Arc`, with no second one around it. A
    /// value that is refused is dropped.
    pub fn insert_arc(&self, key: K, value: Arc<V>) -> Option<Arc<V>> {
        self.writer().insert_arc(key, value, InsertOptions::NONE).into_old()
    }

    /// Borrows the key's value. This is the fastest read, but a guard is not `Send`: in async code
    /// use [`get_arc`](Self::get_arc) or [`get_clone`](Self::get_clone).
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Guard<'_, V>> {
        self.writer().reader().get(key).map(Guard::new)
    }

    /// The key's value, to keep for any time and across `.await`.
    #[inline(always)]
    pub fn get_arc<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Arc<V>> {
        self.writer().reader().get_arc(key)
    }

    /// A clone of the key's value.
    #[inline]
    pub fn get_clone<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.get(key).as_deref().cloned()
    }

    /// [`get`](Self::get) for each key, in order. On a large cache it is several times as fast, as
    /// the look-ups wait for memory together. It is not a snapshot.
    ///
    /// ```
    /// let names = chickadee::Cache::new(1 << 20).namespace::<u64, String>("names").build();
    /// names.insert(2, "two".to_owned());
    ///
    /// let found = names.get_many(&[1, 2]);
    /// assert!(found[0].is_none());
    /// assert_eq!(found[1].as_deref().unwrap(), "two");
    /// ```
    #[inline]
    pub fn get_many<'q, Q: Hash + Equivalent<K> + ?Sized + 'q>(
        &self,
        keys: impl IntoIterator<Item = &'q Q>,
    ) -> Vec<Option<Guard<'_, V>>> {
        let keys = keys.into_iter();
        let mut found = Vec::with_capacity(keys.size_hint().0);
        self.writer().reader().get_many(keys, |held| found.push(held.map(Guard::new)));
        found
    }

    /// As [`get`](Self::get), but not counted as a use by the policy, an idle limit or the metrics.
    #[inline]
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Guard<'_, V>> {
        self.writer().reader().peek(key).map(Guard::new)
    }

    /// Whether the key has a value. This does not count as a use.
    pub fn contains<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.writer().reader().contains(key)
    }

    /// The size, weight, priority and times of the key's entry. This does not count as a use.
    pub fn info<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<EntryInfo> {
        self.writer().reader().info(key)
    }

    /// Removes the key's value and returns it. A running load of the key will not be stored.
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Arc<V>> {
        self.writer().remove(key, true).into_old()
    }

    /// As [`remove`](Self::remove), without the cost of handing back the value. Returns whether there was one.
    pub fn invalidate<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        matches!(self.writer().remove(key, false), Outcome::WasLive(_))
    }

    /// Gives the key's entry this long to live from now, as if its insert had asked for that deadline. Returns whether
    /// it had a live one. The listener is not told, and an idle limit still applies.
    ///
    /// An entry that had no time fields grows by them. If it then no longer fits, it is removed, and this returns false.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let leases = chickadee::Cache::new(1 << 20).namespace::<u32, String>("leases").build();
    /// leases.insert(1, "Ada".to_owned());
    /// assert!(leases.set_time_to_live(&1, Duration::from_secs(30)));
    /// assert!(leases.info(&1).unwrap().time_left.is_some());
    /// ```
    pub fn set_time_to_live<Q>(&self, key: &Q, ttl: Duration) -> bool
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.writer().set_time_to_live(key, ttl)
    }

    /// Atomically keeps, replaces or removes the key's value, as `decide` says from the current one.
    /// Returns the value that the key then has.
    ///
    /// `decide` runs under no lock, and runs again if the value has changed meanwhile. So it may
    /// call the cache, but must not write this key each time. A new value's time to live starts
    /// afresh, unless it is a [`Compute::Update`].
    ///
    /// # Errors
    ///
    /// As for [`insert_with`](Self::insert_with).
    ///
    /// ```
    /// use chickadee::{Cache, Compute};
    ///
    /// let visits = Cache::new(1 << 20).namespace::<String, u64>("visits").build();
    /// let increment = |count: Option<&u64>| Compute::Put(count.map_or(1, |count| count + 1));
    /// visits.compute("/", increment)?;
    /// assert_eq!(visits.compute("/", increment)?.as_deref(), Some(&2));
    /// # Ok::<(), chickadee::Rejected<u64>>(())
    /// ```
    pub fn compute<Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized>(
        &self,
        key: &Q,
        decide: impl FnMut(Option<&V>) -> Compute<V>,
    ) -> Result<Option<Arc<V>>, Rejected<V>> {
        self.writer().compute(key, decide)
    }

    /// Removes the entries for which `keep` is false, but not a value that has replaced one
    /// meanwhile. `keep` cannot see values that are still loading, so no load that was running is stored.
    /// `keep` runs under no lock. This takes time in proportion to the number of its entries.
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.0.engine.scanner(self.space()).retain(keep);
    }

    /// Its keys and values, in no order. This does not count as a use.
    ///
    /// Each entry that is present throughout is seen exactly once, whatever else happens to the
    /// cache. No guard is held between items. A whole iteration takes time in proportion to the
    /// number of its entries.
    ///
    /// ```
    /// let squares = chickadee::Cache::new(1 << 20).namespace::<u32, u32>("squares").build();
    /// for n in 1..=4 {
    ///     squares.insert(n, n * n);
    /// }
    /// squares.retain(|n, _square| n % 2 == 0);
    /// assert_eq!(squares.iter().map(|(_n, square)| *square).sum::<u32>(), 4 + 16);
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V>
    where
        K: Clone,
    {
        Iter { engine: &self.0.engine, space: self.space(), walk: IterState::new(None) }
    }

    /// As [`iter`](Self::iter), for the entries that have not been read or stored for at least
    /// `idle`. Only those that expire or [track time](crate::NamespaceBuilder::track_time) know.
    pub fn idle_entries(&self, idle: Duration) -> Iter<'_, K, V>
    where
        K: Clone,
    {
        Iter { walk: IterState::new(Some(nanos(idle))), ..self.iter() }
    }

    /// As [`iter`](Self::iter), with what [`info`](Self::info) knows of each entry in the place of its value.
    ///
    /// ```
    /// let pages = chickadee::Cache::new(1 << 20).namespace::<u8, Vec<u8>>("pages").build();
    /// pages.insert(1, vec![0; 10]);
    /// pages.insert(2, vec![0; 5000]);
    /// let (largest, _) = pages.entries().max_by_key(|(_, info)| info.size).unwrap();
    /// assert_eq!(largest, 2);
    /// ```
    pub fn entries(&self) -> impl Iterator<Item = (K, EntryInfo)> + '_
    where
        K: Clone,
    {
        let (scanner, reader, mut walk) =
            (self.0.engine.scanner(self.space()), self.writer().reader(), IterState::new(None));
        std::iter::from_fn(move || scanner.next(&mut walk, |found| reader.describe(*found.entry())))
    }

    /// Up to `count` of the keys that the policy values most, the best first. This does not count as a use. It ranks all of
    /// the namespace's entries, so it suits a status page, and not each request.
    ///
    /// ```
    /// let pages = chickadee::Cache::new(1 << 20).namespace::<u8, u8>("pages").build();
    /// (0..10).for_each(|key| drop(pages.insert(key, 0)));
    /// pages.get(&7);
    /// assert_eq!(pages.hottest(1), [7]);
    /// ```
    pub fn hottest(&self, count: usize) -> Vec<K>
    where
        K: Clone,
    {
        self.writer().hottest(count)
    }

    /// The key's value, [loading](Self#loading) and storing it if there is none.
    ///
    /// # Panics
    ///
    /// If `load` asks for its own key.
    #[inline(always)]
    pub fn get_or_insert_with<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> Arc<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), with a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader, which is not cached.
    #[inline(always)]
    pub fn try_get_or_insert_with<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Arc<V>, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.load::<OwnErrors, _, _>(key, load)
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for async code on any runtime. `load`
    /// is polled only if this call is the one to load.
    pub async fn get_or_insert_async<Q>(&self, key: &Q, load: impl Future<Output = V>) -> Arc<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) = self.try_get_or_insert_async(key, load).await;
        value
    }

    /// As [`get_or_insert_async`](Self::get_or_insert_async), with a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader, which is not cached.
    pub async fn try_get_or_insert_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Arc<V>, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.load_async::<OwnErrors, _, _>(key, load).await
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), but the callers who waited for a failed
    /// load share its error, and do not each try in turn. So a backend that is down gets one call.
    ///
    /// # Errors
    ///
    /// The error of the load that this call ran or waited for, which is not cached. If that load had another
    /// error type, or did not share its errors, this call runs its own loader.
    ///
    /// ```
    /// let users = chickadee::Cache::new(1 << 20).namespace::<u64, String>("users").build();
    /// let error = users.try_get_or_insert_shared(&7, || Err("the database is down")).unwrap_err();
    /// assert_eq!(*error, "the database is down");
    /// ```
    #[inline]
    pub fn try_get_or_insert_shared<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Arc<V>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.load::<SharedErrors, _, _>(key, load)
    }

    /// As [`try_get_or_insert_shared`](Self::try_get_or_insert_shared), for async code on any runtime.
    ///
    /// # Errors
    ///
    /// As there.
    pub async fn try_get_or_insert_shared_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Arc<V>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.load_async::<SharedErrors, _, _>(key, load).await
    }

    /// Starts a [`ReadThrough`](crate::ReadThrough), whose loads run as tasks of their own. `spawn` starts a
    /// task on your runtime, as `|task| drop(tokio::spawn(task))` does.
    pub fn read_through(
        &self,
        spawn: impl Fn(Task) + Send + Sync + 'static,
    ) -> ReadThroughBuilder<K, V> {
        ReadThroughBuilder::new(self.clone(), Box::new(spawn))
    }

    #[inline(always)]
    fn load<S: ErrorSharing<E>, Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Arc<V>, S::Error>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.writer().reader().hash(key);
        if let Cached::Fresh(value) = self.writer().reader().get_for_load(hash, key) {
            return Ok(value);
        }
        load_sync::<S, _, _, _, _>(self.writer(), hash, key, load)
    }

    #[inline]
    async fn load_async<S: ErrorSharing<E>, Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Arc<V>, S::Error>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.writer().reader().hash(key);
        if let Cached::Fresh(value) = self.writer().reader().get_for_load(hash, key) {
            return Ok(value);
        }
        load_async::<S, _, _, _, _>(self.writer(), hash, key, load).await
    }
}

impl<K, V> Clone for Namespace<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V> fmt::Debug for Namespace<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Namespace")
            .field("name", &self.name())
            .field("len", &self.len())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}

impl<'a, K, V> IntoIterator for &'a Namespace<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    type Item = (K, Arc<V>);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

// As for `Cache`.
impl<K, V> std::panic::UnwindSafe for Namespace<K, V> {}
impl<K, V> std::panic::RefUnwindSafe for Namespace<K, V> {}
