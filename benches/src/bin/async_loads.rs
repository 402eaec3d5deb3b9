//! The latency of async loads on a tokio runtime with 8 workers, and with one for each core. The loader answers
//! at once, so what is timed is the cache. A map that is only read never waits, and so shows what the scheduler alone
//! costs. Each figure is the median of five interleaved runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use chickadee_benches::rounds::{cores, median};
use chickadee_benches::workload::zipf;
use hdrhistogram::Histogram;

const WORKERS: usize = 8;
const TASKS: usize = 64;
const KEYS: usize = 1 << 20;
const ROOM: usize = 1 << 16;

/// The 99.9th percentile and the slowest, in microseconds, once the cache is warm.
fn measure<C: Send + Sync + 'static, F: Future<Output = u64> + Send + 'static>(
    workers: usize,
    cache: C,
    keys: &Arc<[u64]>,
    load: fn(&'static C, u64) -> F,
) -> [f64; 2] {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).build();
    let (runtime, cache) = (runtime.expect("the runtime starts"), &*Box::leak(Box::new(cache)));
    let task = |index: usize| {
        let keys = Arc::clone(keys);
        runtime.spawn(async move {
            let mut times = Histogram::<u64>::new(3).expect("three digits are allowed");
            for (step, &key) in keys.iter().skip(index).step_by(TASKS).enumerate() {
                let start = Instant::now();
                assert_eq!(load(cache, key).await, key);
                if step > keys.len() / TASKS / 4 {
                    times += start.elapsed().as_nanos() as u64;
                }
                if step % 16 == 0 {
                    tokio::task::yield_now().await;
                }
            }
            times
        })
    };
    let tasks = Vec::from_iter((0..TASKS).map(task));
    let times: Histogram<u64> =
        tasks.into_iter().map(|task| runtime.block_on(task).expect("a task panicked")).sum();
    [times.value_at_quantile(0.999), times.max()].map(|nanos| nanos as f64 / 1e3)
}

fn main() {
    let keys = Arc::from(zipf(KEYS, 1 << 21, 0));
    let run = |workers| {
        let ours = chickadee::Namespace::<u64, u64>::with_max_entries(ROOM);
        let quick = quick_cache::sync::Cache::<u64, Arc<u64>>::new(ROOM);
        let moka = moka::future::Cache::<u64, Arc<u64>>::builder().max_capacity(ROOM as u64);
        let map: HashMap<u64, u64> = (0..KEYS as u64).map(|key| (key, key)).collect();
        [
            measure(workers, ours, &keys, |cache, key| async move {
                *cache.get_or_insert_async(&key, async { key }).await
            }),
            measure(workers, quick, &keys, |cache, key| async move {
                let loaded = cache.get_or_insert_async(&key, async { Ok::<_, ()>(Arc::new(key)) });
                *loaded.await.expect("it cannot fail")
            }),
            measure(
                workers,
                moka.build_with_hasher(ahash::RandomState::new()),
                &keys,
                |cache, key| async move { *cache.get_with(key, async { Arc::new(key) }).await },
            ),
            measure(workers, map, &keys, |map, key| async move { map[&key] }),
        ]
    };
    println!("| Async loads, in µs | Workers | 99.9th percentile | Slowest |\n|---|--:|--:|--:|");
    for workers in [WORKERS, cores()] {
        let runs = [workers; 5].map(run);
        let names = ["chickadee", "quick_cache", "moka", "a map that is only read"];
        for (index, name) in names.into_iter().enumerate() {
            let [tail, slowest] =
                [0, 1].map(|figure| median(runs.iter().map(|run| run[index][figure]).collect()));
            println!("| {name} | {workers} | {tail:.1} | {slowest:.0} |");
        }
    }
}
