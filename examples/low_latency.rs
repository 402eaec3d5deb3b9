//! A reader that never does the cache's upkeep, beside a writer that never stops.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use chickadee::{Cache, Maintenance};

const SYMBOLS: u64 = 1000;

fn main() {
    // In this mode a read never drains, and never runs a destructor or a listener.
    let cache = Cache::builder(16 << 20).maintenance(Maintenance::Writers).build();
    let prices = cache.namespace::<u64, [f64; 2]>("prices").build();
    let done = AtomicBool::new(false);
    let mut times = Vec::with_capacity(1_000_000);

    thread::scope(|scope| {
        scope.spawn(|| {
            for tick in (0..).take_while(|_| !done.load(Relaxed)) {
                prices.insert(tick % SYMBOLS, [tick as f64, tick as f64 + 0.5]);
            }
        });
        // A thread's first call allocates its place in the cache, so make it ahead of time.
        prices.contains(&0);
        for request in 0..times.capacity() as u64 {
            let start = Instant::now();
            // A guard writes no shared memory and, unlike an `Arc`, is never the one to drop a value.
            let spread = prices.get(&(request % SYMBOLS)).map(|price| price[1] - price[0]);
            times.push(start.elapsed());
            assert!(spread.is_none_or(|spread| spread == 0.5));
        }
        done.store(true, Relaxed);
    });

    times.sort_unstable();
    let [median, tail] = [500, 999].map(|per_mille| times[times.len() * per_mille / 1000]);
    println!("reads, with the clock's own time: median {median:?}, 99.9th percentile {tail:?}");
}
