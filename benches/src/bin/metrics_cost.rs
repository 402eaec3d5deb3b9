//! What the `metrics` feature costs a read. It links the library twice: with the feature, and without.

use chickadee_benches::contenders::{Chickadee, Contender, Typed};
use chickadee_benches::rounds::{Work, compare, draw, median, prepare};

struct Counting(with_metrics::Cache);

impl Contender<u64> for Counting {
    fn new(entries: usize) -> Self {
        Self(with_metrics::Cache::builder(usize::MAX).max_entries(entries).build())
    }

    #[inline(always)]
    fn get(&self, key: &Typed<u64>) -> Option<u64> {
        self.0.get(key).map(|value| *value)
    }

    fn insert(&self, key: Typed<u64>, value: u64) {
        self.0.insert(key, value);
    }
}

fn main() {
    for keys in [1 << 10, 1 << 16] {
        let drawn = draw::<u64>(keys);
        // Where a cache's hot keys land moves its speed by a few percent, so take many pairs.
        let pair = |threads| {
            let without = prepare::<u64, Chickadee<u64>>(keys, None, &drawn);
            let with = prepare::<u64, Counting>(keys, None, &drawn);
            assert!(with.0.metrics().hits > 0);
            compare(&[&without, &with], Work::Get, &drawn, threads, 5)[1].1
        };
        let [one, two] = [1, 2].map(|threads| median([threads; 21].map(pair).into()));
        println!(
            "get on {keys} keys, with metrics against without: {one:.2} on 1 thread, {two:.2} on 2"
        );
    }
}
