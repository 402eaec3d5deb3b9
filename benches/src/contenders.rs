//! The caches that the speed benchmarks compare, behind one interface.
//!
//! Peers that clone on a read hold `Arc<u64>` values, and every read goes through to the number.

use std::hash::Hash;
use std::sync::Arc;

use ahash::RandomState;

pub trait Key: Hash + Eq + Clone + Send + Sync + std::fmt::Debug + 'static {
    fn new(number: u64) -> Self;
}

impl Key for u64 {
    fn new(number: u64) -> Self {
        number
    }
}

impl Key for String {
    fn new(number: u64) -> Self {
        format!("tenant/42/object/{number:08}")
    }
}

/// A key for the caches whose keys name their value's type. Every contender is given these.
#[derive(Clone, Debug, Hash, PartialEq, Eq)]
pub struct Typed<K>(pub K);

impl<K: Key> chickadee::CacheKey for Typed<K> {
    type Value = u64;
}

impl<K: Key> with_metrics::CacheKey for Typed<K> {
    type Value = u64;
}

impl<K: Key> priority_lfu::CacheKey for Typed<K> {
    type Value = u64;
}

pub trait Contender<K: Key>: Send + Sync + 'static {
    /// A cache with room for this many entries.
    fn new(entries: usize) -> Self;
    fn get(&self, key: &Typed<K>) -> Option<u64>;
    fn insert(&self, key: Typed<K>, value: u64);

    /// The read that gives an owned value, where that differs.
    #[inline(always)]
    fn get_owned(&self, key: &Typed<K>) -> Option<u64> {
        self.get(key)
    }

    /// The read that loads a missing key, where there is one.
    #[inline(always)]
    fn load(&self, key: &Typed<K>) -> u64 {
        self.get(key).unwrap_or_else(|| (self.insert(key.clone(), 1), 1).1)
    }

    /// The sum of the values that are found.
    #[inline(always)]
    fn get_many(&self, keys: &[Typed<K>]) -> u64 {
        keys.iter().filter_map(|key| self.get(key)).sum()
    }
}

/// Lets each implementation be one line for each operation.
macro_rules! contender {
    (
        $(#[$doc:meta])* $name:ident<K>($inner:ty), |$entries:ident| $new:expr,
        |$cache:ident, $key:ident, $value:ident| get $get:expr, insert $insert:expr
        $(, owned $owned:expr)? $(, many $many:expr)?
    ) => {
        $(#[$doc])*
        pub struct $name<K: Key>(pub $inner, std::marker::PhantomData<K>);

        impl<K: Key> Contender<K> for $name<K> {
            fn new($entries: usize) -> Self {
                Self($new, std::marker::PhantomData)
            }

            #[inline(always)]
            fn get(&self, $key: &Typed<K>) -> Option<u64> {
                let $cache = &self.0;
                $get
            }

            #[inline(always)]
            fn insert(&self, $key: Typed<K>, $value: u64) {
                let $cache = &self.0;
                $insert;
            }
            $(
                #[inline(always)]
                fn get_owned(&self, $key: &Typed<K>) -> Option<u64> {
                    let $cache = &self.0;
                    $owned
                }
            )?
            $(
                #[inline(always)]
                fn get_many(&self, $key: &[Typed<K>]) -> u64 {
                    let $cache = &self.0;
                    $many
                }
            )?
        }
    };
}

/// A byte budget for this many entries, as users set one. It is not unlimited, because a budget
/// also limits the garbage that writers may leave.
fn builder<K: Key>(entries: usize) -> chickadee::CacheBuilder {
    let probe = chickadee::Cache::new(usize::MAX);
    probe.insert(Typed(K::new(0)), 0);
    chickadee::Cache::builder(entries * probe.size())
}

contender! {
    /// Through `Cache`, but for `get_many`, which only a namespace has.
    Chickadee<K>((chickadee::Cache, chickadee::Namespace<Typed<K>, u64>)),
    |entries| {
        let cache = builder::<K>(entries).build();
        (cache.clone(), cache.of())
    },
    |cache, key, value| get cache.0.get(key).map(|value| *value), insert cache.0.insert(key, value),
    owned cache.0.get_arc(key).map(|value| *value),
    many cache.1.get_many(key).into_iter().flatten().map(|value| *value).sum()
}

contender! {
    Namespace<K>(chickadee::Namespace<Typed<K>, u64>),
    |entries| builder::<K>(entries).build().namespace("bench").build(),
    |cache, key, value| get cache.get(key).map(|value| *value), insert cache.insert(key, value),
    owned cache.get_arc(key).map(|value| *value),
    many cache.get_many(key).into_iter().flatten().map(|value| *value).sum()
}

contender! {
    /// Reads through the loading method.
    Loading<K>(chickadee::Namespace<Typed<K>, u64>),
    |entries| builder::<K>(entries).build().namespace("bench").build(),
    |cache, key, value| get Some(*cache.get_or_insert_with(key, || 0)), insert cache.insert(key, value)
}

contender! {
    ChickadeeWriters<K>(chickadee::Cache),
    |entries| builder::<K>(entries).maintenance(chickadee::Maintenance::Writers).build(),
    |cache, key, value| get cache.get(key).map(|value| *value), insert cache.insert(key, value)
}

contender! {
    QuickCache<K>(quick_cache::sync::Cache<Typed<K>, Arc<u64>>),
    |entries| quick_cache::sync::Cache::new(entries),
    |cache, key, value| get cache.get(key).map(|value| *value), insert cache.insert(key, Arc::new(value))
}

contender! {
    QuickCacheInline<K>(quick_cache::sync::Cache<Typed<K>, u64>),
    |entries| quick_cache::sync::Cache::new(entries),
    |cache, key, value| get cache.get(key), insert cache.insert(key, value)
}

type MokaCache<K> = moka::sync::Cache<Typed<K>, Arc<u64>, RandomState>;

contender! {
    Moka<K>(MokaCache<K>),
    |entries| moka::sync::Cache::builder().max_capacity(entries as u64).build_with_hasher(RandomState::new()),
    |cache, key, value| get cache.get(key).map(|value| *value), insert cache.insert(key, Arc::new(value))
}

contender! {
    /// It keeps only a key's hash.
    TinyUfo<K>(tinyufo::TinyUfo<Typed<K>, Arc<u64>>),
    |entries| tinyufo::TinyUfo::new(entries, entries),
    |cache, key, value| get cache.get(key).map(|value| *value), insert cache.put(key, Arc::new(value), 1)
}

contender! {
    /// With S3-FIFO, whose reads take only a shared lock. It counts references itself.
    Foyer<K>(foyer_memory::Cache<Typed<K>, u64, RandomState>),
    |entries| foyer_memory::CacheBuilder::new(entries)
        .with_shards(64)
        .with_eviction_config(foyer_memory::S3FifoConfig::default())
        .with_hash_builder(RandomState::new())
        .build(),
    |cache, key, value| get cache.get(key).map(|entry| *entry.value()), insert cache.insert(key, value)
}

contender! {
    /// Its reads give a guard.
    PriorityLfu<K>(priority_lfu::Cache),
    |entries| {
        let probe = priority_lfu::Cache::new(1 << 20);
        probe.insert(Typed(K::new(0)), 0);
        priority_lfu::Cache::new(entries * probe.size())
    },
    |cache, key, value| get cache.get(key).map(|value| *value), insert cache.insert(key, value)
}

contender! {
    /// A map with inline values and no eviction: the limit for reads.
    Papaya<K>(papaya::HashMap<Typed<K>, u64, RandomState>),
    |_entries| papaya::HashMap::default(),
    |cache, key, value| get cache.pin().get(key).copied(), insert cache.pin().insert(key, value)
}

/// Calls `$each!(name, Type)` for each other cache library, with quick_cache first.
#[macro_export]
macro_rules! for_each_peer {
    ($each:ident) => {
        $each!("quick_cache", QuickCache);
        $each!("moka", Moka);
        $each!("TinyUFO", TinyUfo);
        $each!("foyer", Foyer);
        $each!("priority-lfu", PriorityLfu);
    };
}
