//! The latency of async loads on a tokio runtime with 8 workers. The loader answers at once, so what is
//! timed is the cache. Each figure is the median of five interleaved runs.

use std::sync::Arc;
use std::time::Instant;

use chickadee_benches::rounds::median;
use chickadee_benches::workload::zipf;
use hdrhistogram::Histogram;

const WORKERS: usize = 8;
const TASKS: usize = 64;
const ROOM: usize = 1 << 16;

/// The 99.9th percentile and the slowest, in microseconds, once the cache is warm.
fn measure<C: Send + Sync + 'static, F: Future<Output = u64> + Send + 'static>(
    cache: C,
    keys: &Arc<[u64]>,
    load: fn(&'static C, u64) -> F,
) -> [f64; 2] {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(WORKERS).build();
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
    let keys = Arc::from(zipf(1 << 20, 1 << 21, 0));
    let run = |_| {
        let ours = chickadee::Namespace::<u64, u64>::with_max_entries(ROOM);
        let quick = quick_cache::sync::Cache::<u64, Arc<u64>>::new(ROOM);
        let moka = moka::future::Cache::<u64, Arc<u64>>::builder().max_capacity(ROOM as u64);
        [
            measure(ours, &keys, |cache, key| async move {
                *cache.get_or_insert_async(&key, async { key }).await
            }),
            measure(quick, &keys, |cache, key| async move {
                let loaded = cache.get_or_insert_async(&key, async { Ok::<_, ()>(Arc::new(key)) });
                *loaded.await.expect("it cannot fail")
            }),
            measure(
                moka.build_with_hasher(ahash::RandomState::new()),
                &keys,
                |cache, key| async move { *cache.get_with(key, async { Arc::new(key) }).await },
            ),
        ]
    };
    let runs = Vec::from_iter((0..5).map(run));
    println!("| Async loads, in µs | 99.9th percentile | Slowest |\n|---|--:|--:|");
    for (index, name) in ["chickadee", "quick_cache", "moka"].into_iter().enumerate() {
        let [tail, slowest] =
            [0, 1].map(|figure| median(runs.iter().map(|run| run[index][figure]).collect()));
        println!("| {name} | {tail:.1} | {slowest:.0} |");
    }
}
