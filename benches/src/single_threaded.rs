//! The caches for one thread. All use the same hasher.

use std::hash::Hash;

use ahash::RandomState;
use chickadee::Policy;

/// The others are compared with the first.
pub const NAMES: [&str; 5] = ["lru", "chickadee", "chickadee-lru", "schnellru", "quick_cache"];

pub trait Key: Hash + Eq + Clone + 'static {}

impl<K: Hash + Eq + Clone + 'static> Key for K {}

pub trait Contender<K: Key> {
    fn read(&mut self, key: &K) -> Option<u64>;
    fn write(&mut self, key: K, value: u64);

    /// Reads each key, inserts it on a miss, and returns the number of hits.
    fn run(&mut self, keys: &[K]) -> u64 {
        let mut hits = 0;
        for key in keys {
            match self.read(key) {
                Some(one) => hits += one,
                None => self.write(key.clone(), 1),
            }
        }
        hits
    }
}

macro_rules! contender {
    ($type:ty, $insert:ident) => {
        impl<K: Key> Contender<K> for $type {
            #[inline]
            fn read(&mut self, key: &K) -> Option<u64> {
                self.get(key).map(|value| *value)
            }

            #[inline]
            fn write(&mut self, key: K, value: u64) {
                self.$insert(key, value);
            }
        }
    };
}

contender!(chickadee::unsync::Cache<K, u64, RandomState>, insert);
contender!(lru::LruCache<K, u64, RandomState>, put);
contender!(schnellru::LruMap<K, u64, schnellru::ByLength, RandomState>, insert);
contender!(quick_cache::unsync::Cache<K, u64, quick_cache::UnitWeighter, RandomState>, insert);

pub fn contender<K: Key>(name: &str, room: usize) -> Box<dyn Contender<K>> {
    let hasher = RandomState::with_seeds(1, 2, 3, 4);
    let ours = chickadee::unsync::Cache::builder().max_entries(room).hasher(hasher.clone());
    match name {
        "chickadee" => Box::new(ours.build()),
        "chickadee-lru" => Box::new(ours.policy(Policy::Lru).build()),
        "lru" => {
            Box::new(lru::LruCache::with_hasher(room.try_into().expect("it is not 0"), hasher))
        }
        "schnellru" => {
            Box::new(schnellru::LruMap::with_hasher(schnellru::ByLength::new(room as u32), hasher))
        }
        "quick_cache" => Box::new(quick_cache::unsync::Cache::with(
            room as u64,
            quick_cache::UnitWeighter,
            hasher,
            quick_cache::unsync::DefaultLifecycle::default(),
        )),
        _ => panic!("the caches are {NAMES:?}"),
    }
}
