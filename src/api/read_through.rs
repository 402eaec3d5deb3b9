use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use equivalent::Equivalent;

use crate::engine::Cached;
use crate::entry::KeyHash;
use crate::load::Dispatcher;
use crate::{LoadError, Namespace};

/// A namespace with a loader of its own, which shields a backend that is slow or down. A clone is a cheap
/// handle to the same one. [`Namespace::read_through`] builds it.
///
/// - One load runs for a key at a time, and every caller who waits for it shares its value or its error.
/// - A load runs as a task of its own, so it goes on when its callers time out or stop polling.
/// - A read of a value that is [due for a refresh](crate::NamespaceBuilder::refresh_after) returns it at once,
///   and starts the refresh. If that fails, the value is served until it expires, and the next refresh waits
///   for a second, or for [`retry_refresh_after`](crate::NamespaceBuilder::retry_refresh_after).
/// - A refresh that finds no such key removes the entry. Once an entry has gone, a refresh of it that hangs
///   blocks neither its key nor its place under a limit.
/// - A write to the namespace beats a running load, as it does [the namespace's own](Namespace#loading), and
///   ends a remembered error.
///
/// ```
/// use chickadee::Cache;
/// use std::time::Duration;
///
/// # async fn fetch_user(id: u64) -> std::io::Result<Option<String>> { Ok((id == 7).then(|| "Ada".to_owned())) }
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// let users = Cache::new(64 << 20)
///     .namespace::<u64, String>("users")
///     .time_to_live(Duration::from_secs(600))
///     .refresh_after(Duration::from_secs(60))
///     .build()
///     .read_through(|task| drop(tokio::spawn(task)))
///     .max_loads(16)
///     .remember_errors(Duration::from_secs(1))
///     .build(fetch_user);
///
/// assert_eq!(users.get(&7).await?.as_deref().unwrap(), "Ada");
/// assert_eq!(users.get(&8).await?, None);
/// # Ok::<(), chickadee::LoadError<std::io::Error>>(()) }).unwrap();
/// ```
pub struct ReadThrough<K, V, E> {
    pub(crate) namespace: Namespace<K, V>,
    pub(crate) dispatcher: Arc<Dispatcher<K, V>>,
    pub(crate) error: PhantomData<fn(E) -> E>,
}

impl<K, V, E> ReadThrough<K, V, E> {
    /// The namespace, for inserting, invalidating and everything else.
    pub fn namespace(&self) -> &Namespace<K, V> {
        &self.namespace
    }
}

impl<K, V, E> ReadThrough<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The key's value, loading it if there is none. `None` means that the loader found no such key, which
    /// is not stored. A hit allocates nothing.
    ///
    /// # Errors
    ///
    /// If the load that this call waited for failed or was aborted, or an earlier error is being remembered.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<Option<Arc<V>>, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let reader = self.namespace.writer().reader();
        let hash = reader.hash(key);
        let loading = match reader.get_for_load(hash, key) {
            Cached::Fresh(value) => return Ok(Some(value)),
            cached => self.load(hash, key, cached),
        };
        loading.await
    }

    /// The rest of a [`get`](Self::get) that has missed, or found a stale value. It is boxed and not inlined,
    /// so that the future of a hit stays small.
    #[cold]
    #[inline(never)]
    fn load<Q>(
        &self,
        hash: KeyHash,
        key: &Q,
        cached: Cached<V>,
    ) -> impl Future<Output = Result<Option<Arc<V>>, LoadError<E>>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        Box::pin(async move {
            let mut results =
                self.dispatcher.get_all(self.namespace.writer(), vec![(hash, key, cached)]).await;
            results.pop().expect("there is a result for each key")
        })
    }

    /// [`get`](Self::get) for each key, in order. It joins the loads that are running, and gives the other
    /// keys that it misses to the loader together, in as few batches as that allows.
    pub async fn get_many<'q, Q>(
        &self,
        keys: impl IntoIterator<Item = &'q Q>,
    ) -> Vec<Result<Option<Arc<V>>, LoadError<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized + 'q,
    {
        let writer = self.namespace.writer();
        let found = writer.reader().get_many_for_load(keys.into_iter());
        self.dispatcher.get_all(writer, found).await
    }

    /// Starts a reload of the key now, and goes on serving the old value. A load that began earlier is not
    /// stored, and a remembered error ends. If the key has no value, this loads one.
    ///
    /// It is a refresh like any other. If it fails, the old value stays. Under a limit it queues behind callers,
    /// and is dropped if [too many keys](crate::ReadThroughBuilder::max_loads) do. So where the old value must
    /// not be served for long, [remove](Namespace::remove) it instead.
    ///
    /// ```
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let prices = chickadee::Namespace::<u32, f64>::with_max_entries(1000)
    ///     .read_through(|task| drop(tokio::spawn(task)))
    ///     .build(|_| async { Ok::<_, std::io::Error>(Some(99.5)) });
    /// prices.namespace().insert(7, 89.5);
    ///
    /// prices.refresh(&7);
    /// assert_eq!(prices.namespace().get_clone(&7), Some(89.5));
    /// tokio::task::yield_now().await;
    /// assert_eq!(prices.namespace().get_clone(&7), Some(99.5));
    /// # });
    /// ```
    pub fn refresh<Q>(&self, key: &Q)
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let writer = self.namespace.writer();
        self.dispatcher.refresh(writer, writer.reader().hash(key), key);
    }
}

impl<K, V, E> Clone for ReadThrough<K, V, E> {
    fn clone(&self) -> Self {
        Self {
            namespace: self.namespace.clone(),
            dispatcher: Arc::clone(&self.dispatcher),
            error: PhantomData,
        }
    }
}

impl<K, V, E> fmt::Debug for ReadThrough<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadThrough").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}

// As for `Cache`.
impl<K, V, E> std::panic::UnwindSafe for ReadThrough<K, V, E> {}
impl<K, V, E> std::panic::RefUnwindSafe for ReadThrough<K, V, E> {}
