use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use crate::expiry::nanos;
use crate::load::{Answer, Dispatcher, DispatcherConfig, Loader};
use crate::{LoadLimit, Namespace, ReadThrough, Task};

/// The settings of a [`ReadThrough`], from [`Namespace::read_through`].
#[must_use]
pub struct ReadThroughBuilder<K, V> {
    namespace: Namespace<K, V>,
    config: DispatcherConfig,
}

impl<K, V> ReadThroughBuilder<K, V> {
    pub(crate) fn new(namespace: Namespace<K, V>, spawn: Box<dyn Fn(Task) + Send + Sync>) -> Self {
        Self {
            namespace,
            config: DispatcherConfig {
                spawn,
                max_keys: 1,
                max_loads: usize::MAX,
                limit: None,
                remember_errors: 0,
            },
        }
    }

    /// Answers a key whose load has failed with that error for this long, by the cache's clock. The default
    /// is not at all.
    ///
    /// A cache remembers up to 2,048 errors, for all of its `ReadThrough`s together, and beyond that forgets the
    /// oldest early. It does so sooner if they take more than 512 KiB plus a thirty-second of its budget. Each is
    /// charged about 500 bytes, its key and itself. A `String` or a `Vec<u8>` is measured, and any other error with a
    /// destructor is taken to own 4 KiB, so keep a large response out of it.
    pub fn remember_errors(mut self, time: Duration) -> Self {
        self.config.remember_errors = nanos(time);
        self
    }

    /// How many calls of the loader may run at once. The default is any number.
    ///
    /// Other keys queue, and a batched loader gets those together. A key stays queued for as long as a
    /// caller waits for it, and goes before refreshes and keys whose callers have given up. Of those, only the latest
    /// thousand or two stay in the whole cache, or fewer if they are large or share their room with
    /// [remembered errors](Self::remember_errors).
    /// A loader that reads through the same `ReadThrough` can wait for ever, once every call is doing so.
    ///
    /// # Panics
    ///
    /// If `count` is 0.
    #[track_caller]
    pub fn max_loads(mut self, count: usize) -> Self {
        assert!(count > 0, "max_loads must be at least 1, but is 0");
        self.config.max_loads = count;
        self
    }

    /// Also counts each call of the loader against a limit that other `ReadThrough`s share. Keys queue as they do
    /// under [`max_loads`](Self::max_loads), which still holds. A second call replaces the first's limit.
    ///
    /// A loader that reads through another `ReadThrough` under the same limit can wait for ever.
    pub fn shared_limit(mut self, limit: &LoadLimit) -> Self {
        self.config.limit = Some(Arc::clone(&limit.0));
        self
    }
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static>
    ReadThroughBuilder<K, V>
{
    /// Ends the builder with a loader for one key. `Ok(None)` means that there is no such key, which the
    /// waiting callers are told, and which is not stored.
    pub fn build<E, F>(self, load: impl Fn(K) -> F + Send + Sync + 'static) -> ReadThrough<K, V, E>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Option<V>, E>> + Send + 'static,
    {
        self.finish(
            1,
            Box::new(move |mut keys| {
                let loading = load(keys.pop().expect("a batch has a key"));
                Box::pin(async move { Answer::of_one(loading.await) })
            }),
        )
    }

    /// Ends the builder with a loader that gets up to `max_keys` different keys, and leaves out of its answer
    /// those that do not exist. If it answers a key twice, the first value counts. A key that it was not asked
    /// for is ignored. An error is shared by all the keys.
    ///
    /// A call gets the keys that are waiting when its task first runs, whoever has asked for them. No timer
    /// holds it back for more.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let squares = chickadee::Namespace::<u64, u64>::with_max_entries(1000)
    ///     .read_through(|task| drop(tokio::spawn(task)))
    ///     .build_batched(100, |keys| async move {
    ///         Ok::<_, std::io::Error>(keys.into_iter().map(|key| (key, key * key)).collect())
    ///     });
    ///
    /// let found = squares.get_many(&[2, 3]).await; // one call of the loader
    /// assert_eq!(found[1].as_ref().unwrap().as_deref(), Some(&9));
    /// # });
    /// ```
    ///
    /// # Panics
    ///
    /// If `max_keys` is 0.
    #[track_caller]
    pub fn build_batched<E, F>(
        self,
        max_keys: usize,
        load: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) -> ReadThrough<K, V, E>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, V)>, E>> + Send + 'static,
    {
        self.finish(
            max_keys,
            Box::new(move |keys| {
                let loading = load(keys);
                let all_ok = |pairs: Vec<_>| pairs.into_iter().map(|(key, value)| (key, Ok(value)));
                Box::pin(async move { Answer::of_many(loading.await.map(all_ok)) })
            }),
        )
    }

    /// As [`build_batched`](Self::build_batched), but each key can fail alone. An error for the whole call is
    /// still shared by all the keys.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let numbers = chickadee::Namespace::<String, u64>::with_max_entries(1000)
    ///     .read_through(|task| drop(tokio::spawn(task)))
    ///     .build_batched_per_key(100, |texts| async move {
    ///         Ok(texts.into_iter().map(|text| (text.clone(), text.parse())).collect())
    ///     });
    ///
    /// let found = numbers.get_many(["7", "seven"]).await;
    /// assert!(found[0].is_ok() && found[1].is_err());
    /// # });
    /// ```
    ///
    /// # Panics
    ///
    /// If `max_keys` is 0.
    #[track_caller]
    pub fn build_batched_per_key<E, F>(
        self,
        max_keys: usize,
        load: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) -> ReadThrough<K, V, E>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, Result<V, E>)>, E>> + Send + 'static,
    {
        self.finish(
            max_keys,
            Box::new(move |keys| {
                let loading = load(keys);
                Box::pin(async move { Answer::of_many(loading.await.map(Vec::into_iter)) })
            }),
        )
    }

    #[track_caller]
    fn finish<E>(self, max_keys: usize, loader: Loader<K, V>) -> ReadThrough<K, V, E> {
        assert!(max_keys > 0, "max_keys must be at least 1, but is 0");
        let config = DispatcherConfig { max_keys, ..self.config };
        ReadThrough {
            dispatcher: Dispatcher::new::<E>(self.namespace.home(), config, loader),
            namespace: self.namespace,
            error: PhantomData,
        }
    }
}

impl<K, V> fmt::Debug for ReadThroughBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadThroughBuilder")
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}
