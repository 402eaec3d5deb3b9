use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use crate::expiry::nanos;
use crate::load::{Answer, Dispatcher, DispatcherConfig, Loader};
use crate::{Namespace, ReadThrough, Task};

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
                remember_errors: 0,
            },
        }
    }

    /// Answers a key whose load has failed with that error for this long, by the cache's clock. The default
    /// is not at all. Up to 2,048 errors are remembered, and beyond that the oldest are forgotten early.
    pub fn remember_errors(mut self, time: Duration) -> Self {
        self.config.remember_errors = nanos(time);
        self
    }

    /// How many calls of the loader may run at once. The default is any number.
    ///
    /// Other keys queue, and a batched loader gets those together. A key stays queued for as long as a
    /// caller waits for it. Of the keys that nobody waits for any more, only the latest thousand or two stay.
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
        self.finish(Box::new(move |mut keys| {
            let loading = load(keys.pop().expect("a batch has a key"));
            Box::pin(async move { loading.await.map(Answer::One) })
        }))
    }

    /// Ends the builder with a loader that gets up to `max_keys` different keys, and leaves out of its answer
    /// those that do not exist. If it answers a key twice, the first value counts. A key that it was not asked
    /// for is ignored. An error is shared by all the keys.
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
        mut self,
        max_keys: usize,
        load: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) -> ReadThrough<K, V, E>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, V)>, E>> + Send + 'static,
    {
        assert!(max_keys > 0, "max_keys must be at least 1, but is 0");
        self.config.max_keys = max_keys;
        self.finish(Box::new(move |keys| {
            let loading = load(keys);
            Box::pin(async move { loading.await.map(Answer::Many) })
        }))
    }

    fn finish<E: Send + Sync + 'static>(self, loader: Loader<K, V, E>) -> ReadThrough<K, V, E> {
        ReadThrough {
            dispatcher: Dispatcher::new(self.namespace.home(), self.config, loader),
            namespace: self.namespace,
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
