use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{EngineHandle, KeyspaceConfig, Measurement, Size};
use crate::expiry::nanos;
use crate::types::key::hashed_heap_size;
use crate::{CacheValue, InsertOptions, Namespace, Priority, RemovalCause};

/// The settings of a [`Namespace`], from [`Cache::namespace`](crate::Cache::namespace).
#[must_use]
pub struct NamespaceBuilder<K, V> {
    engine: EngineHandle,
    name: String,
    priority: Priority,
    config: KeyspaceConfig<K, V>,
}

impl<K, V> NamespaceBuilder<K, V> {
    pub(crate) fn new(engine: EngineHandle, name: &str) -> Self {
        Self {
            engine,
            name: name.to_owned(),
            priority: Priority::Standard,
            config: KeyspaceConfig::default(),
        }
    }

    pub(crate) fn owning_cache(mut self) -> Self {
        self.config.owns_cache = true;
        self
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> NamespaceBuilder<K, V> {
    /// How long each entry lives after it is stored, in the place of the cache's setting.
    /// `Duration::MAX` is for ever.
    pub fn time_to_live(mut self, ttl: Duration) -> Self {
        self.config.time_to_live = Some(nanos(ttl));
        self
    }

    /// How long each entry lives after it was last stored or read, in the place of the cache's
    /// setting. Each read then writes to its entry, which is slower for keys that many threads read.
    pub fn time_to_idle(mut self, tti: Duration) -> Self {
        self.config.time_to_idle = Some(nanos(tti));
        self
    }

    /// Lets entries expire up to this much early, and still never late. A read of an entry with an
    /// [idle limit](Self::time_to_idle) can then use a cheaper clock, and seldom has to write to the entry. The default is zero.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cache = chickadee::Cache::new(1 << 20);
    /// let (idle, tolerance) = (Duration::from_secs(1800), Duration::from_secs(1));
    /// let sessions = cache.namespace::<u64, String>("sessions").time_to_idle(idle).expiry_tolerance(tolerance).build();
    /// ```
    pub fn expiry_tolerance(mut self, tolerance: Duration) -> Self {
        self.config.expiry_tolerance = nanos(tolerance);
        self
    }

    /// For values that hold files or sockets. The call that evicts, replaces or expires a value drops it before it
    /// returns, unless another call or a guard is using it. Values are otherwise dropped later, in batches, which is faster.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let cache = chickadee::Cache::builder(usize::MAX).max_entries(1).build();
    /// let files = cache.namespace::<u8, Arc<()>>("files").drop_eagerly().build_with_sizer(|_, _| 8);
    /// let file = Arc::new(());
    /// files.put(1, Arc::clone(&file));
    /// files.put(2, Arc::new(()));
    /// assert_eq!(Arc::strong_count(&file), 1);
    /// ```
    pub fn drop_eagerly(mut self) -> Self {
        self.config.drop_eagerly = true;
        self
    }

    /// Computes each entry's time to live when it is stored. For `None`, the namespace's or the
    /// cache's applies, if there is one. [`InsertOptions::time_to_live`] overrides this.
    ///
    /// ```
    /// use chickadee::{Cache, ManualClock};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder(1 << 20).clock(clock.clone()).build();
    /// // Remember for a short while that a user does not exist.
    /// let users = cache
    ///     .namespace::<u64, Option<String>>("users")
    ///     .expire_after(|_id, user| user.is_none().then_some(Duration::from_secs(5)))
    ///     .build();
    ///
    /// users.insert(1, Some("Ada".to_owned()));
    /// users.insert(2, None);
    /// clock.advance(Duration::from_secs(5));
    /// assert!(users.contains(&1) && !users.contains(&2));
    /// ```
    pub fn expire_after(
        mut self,
        time_to_live: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.config.expire_after = Some(Box::new(time_to_live));
        self
    }

    /// Once an entry is this old, the next [load](Namespace#loading) of its key runs its loader, and
    /// other callers get the old value meanwhile. If the loader fails, the old value stays until it
    /// expires, and the caller gets the error, unless [`retry_refresh_after`](Self::retry_refresh_after) is set.
    /// The new entry keeps the explicit priority, weight and time to live of the old one. Plain reads never refresh.
    ///
    /// ```
    /// use chickadee::{Cache, ManualClock};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder(1 << 20).clock(clock.clone()).build();
    /// let rates = cache.namespace::<String, f64>("rates").refresh_after(Duration::from_secs(10)).build();
    ///
    /// assert_eq!(*rates.get_or_insert_with("EUR", || 1.1), 1.1);
    /// assert_eq!(*rates.get_or_insert_with("EUR", || 1.2), 1.1);
    /// clock.advance(Duration::from_secs(10));
    /// assert_eq!(*rates.get_or_insert_with("EUR", || 1.2), 1.2);
    /// ```
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.config.refresh_after = Some(nanos(age));
        self
    }

    /// When a [refresh](Self::refresh_after) fails, its caller gets the old value too, and no other refresh of
    /// that key is tried for this long. So an outage costs the backend one call for each key in that time.
    ///
    /// ```
    /// use chickadee::{Cache, ManualClock};
    /// use std::time::Duration;
    ///
    /// let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    /// let cache = Cache::builder(1 << 20).clock(clock.clone()).build();
    /// let rates = cache.namespace::<u8, f64>("rates").refresh_after(second).retry_refresh_after(5 * second).build();
    ///
    /// rates.insert(1, 1.1);
    /// clock.advance(second);
    /// assert_eq!(*rates.try_get_or_insert_with(&1, || Err("down")).unwrap(), 1.1);
    /// assert_eq!(*rates.get_or_insert_with(&1, || unreachable!()), 1.1);
    /// ```
    pub fn retry_refresh_after(mut self, delay: Duration) -> Self {
        self.config.retry_refresh_after = Some(nanos(delay));
        self
    }

    /// Makes a loaded entry's weight the nanoseconds that its load took, by the cache's clock, so that keys
    /// which are slow to load are kept for longer. Each key of a batch gets the whole batch's time. An
    /// inserted entry has its usual weight, so give it one in the same unit.
    ///
    /// The policy counts these weights in multiples of the namespace's median load time, and as at least one. So
    /// a typical load weighs what a plain entry of any other namespace does.
    pub fn weigh_by_load_time(mut self) -> Self {
        self.config.weigh_by_load_time = true;
        self
    }

    /// Records when each entry was stored and last read, for [`Namespace::info`] and
    /// [`Namespace::idle_entries`], even if it never expires. Each read then reads the clock.
    pub fn track_time(mut self) -> Self {
        self.config.track_time = true;
        self
    }

    /// The priority of its entries. The default is [`Priority::Standard`].
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Caps what its entries are charged, as the cache's budget does for all. Going over the cap evicts from
    /// this namespace alone. An entry that cannot fit under it is [refused](crate::Rejected).
    ///
    /// A cap or a minimum gives the namespace a policy of its own, which adds 40 bytes to each entry's charge. Both
    /// can be [changed](Namespace::set_max_size) later.
    ///
    /// ```
    /// let cache = chickadee::Cache::new(1 << 20);
    /// let uploads = cache.namespace::<u32, Vec<u8>>("uploads").max_size(100_000).build();
    /// for id in 0..1000 {
    ///     uploads.insert(id, vec![0; 1000]);
    /// }
    /// assert!(uploads.size() <= 100_000);
    /// ```
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.config.share.cap.bytes = bytes as u128;
        self
    }

    /// As [`max_size`](Self::max_size), for the number of its entries.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.config.share.cap.entries = entries;
        self
    }

    /// Up to this much, only a higher priority can take its entries' room. What it does not use is lent to
    /// others. Another namespace's entry that would fit only in this room is [refused](crate::Rejected).
    ///
    /// Minimums that add up to more than the cache's limit are scaled down together. A minimum above the
    /// namespace's own cap counts as the cap.
    pub fn min_size(mut self, bytes: usize) -> Self {
        self.config.share.minimum.bytes = bytes as u128;
        self
    }

    /// As [`min_size`](Self::min_size), for the number of its entries.
    ///
    /// ```
    /// let cache = chickadee::Cache::builder(usize::MAX).max_entries(1000).build();
    /// let quiet = cache.namespace::<u32, u32>("quiet").min_entries(100).build();
    /// let busy = cache.namespace::<u32, u32>("busy").build();
    ///
    /// (0..100).for_each(|key| drop(quiet.insert(key, key)));
    /// (0..100_000).for_each(|key| drop(busy.get_or_insert_with(&(key % 2000), || key)));
    /// assert_eq!(quiet.len(), 100);
    /// ```
    pub fn min_entries(mut self, entries: usize) -> Self {
        self.config.share.minimum.entries = entries;
        self
    }

    /// Sets the listener, which is told of each stored value exactly once, when it leaves.
    ///
    /// - It runs under no lock, and may call the cache. If it panics, the cache goes on.
    /// - It runs before the call that removed the value returns, unless another thread is doing
    ///   maintenance just then, in which case that thread runs it. An expired value is reported
    ///   when maintenance finds it.
    /// - An expired or invalidated value is reported before a loader for its key starts, if no other call is in
    ///   flight and the cache has no background thread. Otherwise, and when a refresh replaces a value, the listener
    ///   can run after the loader. So if it deletes a file, name that file after the value and not after the key.
    /// - One thread's removals are reported in order. With one thread using the cache, so are evictions
    ///   and expiries, even with a background thread. With several, calls can overlap and come in any order, even for one key.
    /// - When the namespace or the cache is dropped, the values still in it are reported as
    ///   [`Cleared`](RemovalCause::Cleared), unless [`notify_on_drop`](Self::notify_on_drop) says not.
    /// - A value that was refused was never stored, and is not reported.
    pub fn on_removal(
        mut self,
        listener: impl Fn(&K, &Arc<V>, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.config.listener = Some(Box::new(listener));
        self
    }

    /// Whether the listener hears of what is left when the namespace or the cache is dropped. The default
    /// is true. Turn it off if the listener deletes something that should outlive the process.
    pub fn notify_on_drop(mut self, notify: bool) -> Self {
        self.config.notify_on_drop = notify;
        self
    }

    /// Makes the namespace. Values give their own size and weight, and keys are sized as by the
    /// default [`CacheKey::heap_size`](crate::CacheKey::heap_size).
    pub fn build(self) -> Namespace<K, V>
    where
        V: CacheValue,
    {
        self.finish(|key, value| contents(key, value.deep_size()), V::weight)
    }

    /// Makes the namespace for a value type that is not a [`CacheValue`]. `sizer` gives the value's
    /// inline plus heap bytes. The cache adds the key and its own overhead.
    ///
    /// ```
    /// # mod other_crate { pub struct Image { pub pixels: Vec<u32> } }
    /// use other_crate::Image;
    ///
    /// let cache = chickadee::Cache::new(1 << 20);
    /// let images = cache
    ///     .namespace::<String, Image>("images")
    ///     .build_with_sizer(|_name, image| size_of::<Image>() + 4 * image.pixels.capacity());
    ///
    /// images.insert("logo".to_owned(), Image { pixels: vec![0; 1000] });
    /// assert!(images.size() > 4000);
    /// ```
    pub fn build_with_sizer(
        self,
        sizer: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Namespace<K, V> {
        self.finish(move |key, value| contents(key, sizer(key, value)), |_| 1)
    }

    /// Makes the namespace with each entry's whole charge, in any unit, for inserts and loads alike. Nothing
    /// is added for the key or the cache's overhead, and 0 counts as 1. Use it for a moka `weigher` whose unit
    /// is not bytes, and [`build_with_sizer`](Self::build_with_sizer) for one in bytes.
    ///
    /// ```
    /// let cache = chickadee::Cache::new(1000); // rows, here
    /// let results = cache.namespace::<String, Vec<u64>>("results").build_with_charge(|_, rows| rows.len());
    ///
    /// results.get_or_insert_with("SELECT 1", || vec![0; 30]);
    /// assert_eq!(cache.size(), 30);
    /// ```
    pub fn build_with_charge(
        self,
        charge: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Namespace<K, V> {
        self.finish(move |key, value| Size::Charge(charge(key, value)), |_| 1)
    }

    fn finish(
        self,
        sizer: impl Fn(&K, &V) -> Size + Send + Sync + 'static,
        weigher: impl Fn(&V) -> u64 + Send + Sync + 'static,
    ) -> Namespace<K, V> {
        let priority = self.priority;
        let measure = move |key: &K, value: &V, options: &InsertOptions| Measurement {
            size: options.size.map_or_else(|| sizer(key, value), Size::Charge),
            weight: options.weight.unwrap_or_else(|| weigher(value)),
            priority: options.priority.unwrap_or(priority),
        };
        let space = self.engine.new_namespace(&self.name, self.config, Box::new(measure));
        Namespace::new(self.engine, space)
    }
}

#[inline]
fn contents(key: &impl Hash, value_bytes: usize) -> Size {
    Size::Contents(hashed_heap_size(key).saturating_add(value_bytes))
}

impl<K, V> fmt::Debug for NamespaceBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NamespaceBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
