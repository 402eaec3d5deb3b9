//! Hit ratios: each cache reads on one thread, and inserts on a miss.

use std::collections::BTreeSet;

use chickadee::{Cache, CacheBuilder, InsertOptions};
use foyer_memory::{EvictionConfig, LfuConfig, S3FifoConfig};

use crate::trace::{Request, Trace};

/// Percentages of the requests, and of their bytes.
#[derive(Clone, Copy, Default)]
pub struct Ratio {
    pub objects: f64,
    pub bytes: f64,
}

impl Ratio {
    fn new(trace: &Trace, (hits, served): (u64, u128)) -> Self {
        let bytes: u128 = trace.requests.iter().map(|request| request.size as u128).sum();
        Self {
            objects: 100.0 * hits as f64 / trace.requests.len() as f64,
            bytes: 100.0 * served as f64 / bytes as f64,
        }
    }

    /// `access` returns whether the request was a hit.
    fn of(trace: &Trace, mut access: impl FnMut(Request) -> bool) -> Self {
        let hits = trace.requests.iter().filter(|&&request| access(request));
        Self::new(
            trace,
            hits.fold((0, 0), |(hits, bytes), hit| (hits + 1, bytes + hit.size as u128)),
        )
    }
}

pub type Simulation = fn(&Trace, usize) -> Ratio;

pub const LIBRARIES: [(&str, Simulation); 5] = [
    ("moka", moka),
    ("quick_cache", quick_cache),
    ("foyer LFU", |trace, capacity| foyer(trace, capacity, LfuConfig::default().into())),
    ("foyer S3-FIFO", |trace, capacity| foyer(trace, capacity, S3FifoConfig::default().into())),
    ("TinyUFO", tiny_ufo),
];

/// If `for_bytes`, each entry's weight is its size.
pub fn chickadee(trace: &Trace, builder: CacheBuilder, threads: usize, for_bytes: bool) -> Ratio {
    let entries = builder.build().namespace("trace").build();
    let weight = |request: Request| if for_bytes { request.size as u64 } else { 1 };
    Ratio::new(trace, crate::run::replay(&entries, &trace.requests, threads, weight, |_| ()))
}

/// As [`chickadee`], for the unsync cache.
pub fn unsync(trace: &Trace, capacity: usize, for_bytes: bool) -> Ratio {
    let mut cache = chickadee::unsync::Cache::<u64, usize>::builder()
        .max_size(capacity, |_, &size| size)
        .weigh_by(move |_, &size| if for_bytes { size as u64 } else { 1 })
        .build();
    Ratio::of(trace, |Request { key, size }| {
        cache.get(&key).is_some() || cache.insert(key, size).is_some()
    })
}

/// The percent of hits over a capacity's worth of requests from the middle of the trace on: for a cache that
/// never stopped, one that was restored there, and one that started there cold.
pub fn restart(trace: &Trace, capacity: usize) -> [f64; 3] {
    let caches = [0, 1, 2]
        .map(|seed| Cache::builder(capacity).seed(seed).build().namespace("trace").build());
    let (before, after) = trace.requests.split_at(trace.requests.len() / 2);
    let hits = |entries, requests: &[Request]| {
        crate::run::replay(entries, &requests.to_vec(), 1, |_| 1, |_| ()).0
    };
    hits(&caches[0], before);
    let mut snapshot = Vec::new();
    caches[0]
        .save_to(&mut snapshot, 0)
        .and_then(|_| caches[1].restore_from(&snapshot[..], 0))
        .expect("it is in memory");
    let after = &after[..caches[0].len().clamp(1, after.len())];
    caches.each_ref().map(|entries| 100.0 * hits(entries, after) as f64 / after.len() as f64)
}

/// The total cost of the misses. The cache is told the costs only if `told`.
pub fn miss_cost(trace: &Trace, cache: &Cache, costs: &[u64], told: bool) -> u64 {
    let entries = cache.namespace::<u64, ()>("trace").build();
    let misses = trace.requests.iter().filter(|request| entries.get(&request.key).is_none());
    let load = |&Request { key, size }| {
        let cost = costs[key as usize];
        let options = InsertOptions::new().size(size).weight(if told { cost } else { 1 });
        let _ = entries.insert_with(key, (), options);
        cost
    };
    misses.map(load).sum()
}

/// How many entries of the mean size fit, which some libraries need to be told.
fn entries_in(trace: &Trace, capacity: usize) -> usize {
    (capacity as f64 / crate::workload::capacity(trace, 1.0) as f64 * trace.keys as f64).max(1.0)
        as usize
}

fn moka(trace: &Trace, capacity: usize) -> Ratio {
    let builder = moka::sync::Cache::builder().max_capacity(capacity as u64);
    let builder = if trace.sized { builder.weigher(|_: &u64, &size: &u32| size) } else { builder };
    let cache = builder.build_with_hasher(ahash::RandomState::new());
    Ratio::of(trace, |Request { key, size }| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, size.try_into().unwrap_or(u32::MAX));
            cache.run_pending_tasks();
        }
        hit
    })
}

fn quick_cache(trace: &Trace, capacity: usize) -> Ratio {
    #[derive(Clone)]
    struct BySize;
    impl quick_cache::Weighter<u64, usize> for BySize {
        fn weight(&self, _key: &u64, size: &usize) -> u64 {
            *size as u64
        }
    }
    // The single-threaded cache is one shard of the concurrent one.
    let mut cache = quick_cache::unsync::Cache::with_weighter(capacity as u64, BySize);
    Ratio::of(trace, |Request { key, size }| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, size);
        }
        hit
    })
}

fn foyer(trace: &Trace, capacity: usize, eviction: EvictionConfig) -> Ratio {
    let cache: foyer_memory::Cache<u64, usize> = foyer_memory::CacheBuilder::new(capacity)
        .with_shards(1)
        .with_eviction_config(eviction)
        .with_weighter(|_: &u64, size: &usize| *size)
        .build();
    Ratio::of(trace, |Request { key, size }| {
        let hit = cache.get(&key).is_some();
        // It would keep an entry that is larger than its capacity.
        if !hit && size <= capacity {
            cache.insert(key, size);
        }
        hit
    })
}

fn tiny_ufo(trace: &Trace, capacity: usize) -> Ratio {
    // Its weights have 16 bits.
    let largest = trace.requests.iter().map(|request| request.size.min(capacity)).max();
    let unit = largest.unwrap_or(1).div_ceil(u16::MAX.into()).max(1);
    let cache = tinyufo::TinyUfo::new(capacity / unit, entries_in(trace, capacity));
    Ratio::of(trace, |Request { key, size }| {
        let hit = cache.get(&key).is_some();
        if !hit && size <= capacity {
            cache.put(key, (), size.div_ceil(unit) as u16);
        }
        hit
    })
}

pub fn lru(trace: &Trace, capacity: usize) -> Ratio {
    let (mut cache, mut used) = (lru::LruCache::unbounded(), 0);
    Ratio::of(trace, |Request { key, size }| {
        let hit = cache.get(&key).is_some();
        if !hit && size <= capacity {
            cache.put(key, size);
            used += size;
            while used > capacity {
                used -= cache.pop_lru().map_or(0, |(_, size)| size);
            }
        }
        hit
    })
}

/// Belady's optimum for a trace without sizes: evict what is needed latest, other than the newcomer.
pub fn optimum(trace: &Trace, capacity: usize) -> Ratio {
    let count = trace.requests.len();
    // A key that is never used again gets a time of its own past the end.
    let mut upcoming: Vec<usize> = (count..count + trace.keys).collect();
    let mut next_use = vec![0; count];
    for (at, request) in trace.requests.iter().enumerate().rev() {
        next_use[at] = std::mem::replace(&mut upcoming[request.key as usize], at);
    }
    let (mut cached, mut times) = (BTreeSet::new(), next_use.into_iter().enumerate());
    Ratio::of(trace, |_| {
        let (now, next) = times.next().expect("there is one for each request");
        let hit = cached.remove(&now);
        if cached.len() >= capacity {
            cached.pop_last();
        }
        cached.insert(next);
        hit
    })
}
