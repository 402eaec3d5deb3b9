//! Replays requests through a cache: read, and insert on a miss.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use chickadee::{InsertOptions, Namespace};

use crate::trace::{Request, Requests};

/// Threads take this many requests at a time, so that together they keep the trace's order.
const STRIDE: usize = 16;

/// Returns the hits, and the bytes that they served. `progress` is called now and then with the
/// number of requests so far.
pub fn replay(
    cache: &Namespace<u64, ()>,
    requests: &impl Requests,
    threads: usize,
    weight: impl Fn(Request) -> u64 + Sync,
    progress: impl Fn(usize) + Sync,
) -> (u64, u128) {
    let next = AtomicUsize::new(0);
    let work = || {
        let (mut hits, mut bytes) = (0, 0);
        loop {
            let start = next.fetch_add(STRIDE, Relaxed);
            for index in start..start + STRIDE {
                let Some(request) = requests.at(index) else { return (hits, bytes) };
                if cache.get(&request.key).is_some() {
                    hits += 1;
                    bytes += request.size as u128;
                } else {
                    // An object that is larger than the cache is refused, and misses again.
                    let options = InsertOptions::new().size(request.size).weight(weight(request));
                    let _ = cache.insert_with(request.key, (), options);
                }
            }
            if start % (STRIDE << 12) == 0 {
                progress(start);
            }
        }
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let results = workers.into_iter().map(|worker| worker.join().expect("a worker panicked"));
        results.fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1))
    })
}
