//! Generated workloads. All are seeded.

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_distr::{LogNormal, Zipf};

use crate::trace::{Request, Trace};

/// `count` keys from `0..keys`, by Zipf's law with exponent 0.99. A key's rank has nothing to do
/// with its number, and is the same for every `seed`.
pub fn zipf(keys: usize, count: usize, seed: u64) -> Vec<u64> {
    let mut by_rank: Vec<u64> = (0..keys as u64).collect();
    by_rank.shuffle(&mut SmallRng::seed_from_u64(u64::MAX));
    let ranks = Zipf::new(keys as f64, 0.99).expect("there is at least one key");
    let draws = SmallRng::seed_from_u64(seed).sample_iter(ranks).take(count);
    draws.map(|rank| by_rank[rank as usize - 1]).collect()
}

/// A trace of these keys, renumbered from 0.
pub fn trace_of(keys: impl IntoIterator<Item = u64>) -> Trace {
    let mut numbers = ahash::AHashMap::new();
    let request = |key| {
        let next = numbers.len() as u64;
        Request { key: *numbers.entry(key).or_insert(next), size: 1 }
    };
    let requests = keys.into_iter().map(request).collect();
    Trace { requests, keys: numbers.len(), ..Trace::default() }
}

/// The workloads for when there are no traces.
pub fn generated() -> Vec<(String, Trace)> {
    const COUNT: usize = 500_000;
    let apart = |part: usize, key: u64| (part as u64) << 32 | key;
    // Every other 10,000 requests are for keys that are never seen again.
    let scan = zipf(20_000, COUNT, 1).into_iter().enumerate();
    let scan = scan.map(|(at, key)| if at / 10_000 % 2 == 0 { key } else { apart(1, at as u64) });
    // Loops of three lengths, taking turns.
    let loops = (0..COUNT).map(|at| apart(at % 3, (at / 3 % [500, 3_000, 30_000][at % 3]) as u64));
    // All keys change five times.
    let shifting = zipf(20_000, COUNT, 2).into_iter().enumerate();
    let shifting = shifting.map(|(at, key)| apart(at / (COUNT / 6), key));
    vec![
        ("zipf".to_owned(), trace_of(zipf(100_000, COUNT, 0))),
        ("loop".to_owned(), trace_of(loops)),
        ("scan".to_owned(), trace_of(scan)),
        ("shifting".to_owned(), trace_of(shifting)),
    ]
}

/// A distribution of sizes.
#[derive(Clone, Copy, Debug)]
pub enum Sizes {
    /// A median of 2 KB, and at most 60 KB.
    LogNormal,
    /// Twice as wide, with a median of 1 KB, and at most 2 MB.
    WideLogNormal,
    /// 300 bytes, and 30 KB for one key in ten.
    TwoSizes,
    /// From 200 bytes, with a shape of 1.2, and at most 1 MB.
    Pareto,
    /// From 150 bytes to 4 KB.
    Uniform,
}

impl Sizes {
    pub const ALL: [Sizes; 5] =
        [Self::LogNormal, Self::WideLogNormal, Self::TwoSizes, Self::Pareto, Self::Uniform];

    fn draw(self, rng: &mut SmallRng) -> f64 {
        let log_normal = |median: f64, spread| {
            LogNormal::new(median.ln(), spread).expect("the parameters are valid")
        };
        match self {
            Self::LogNormal => rng.sample(log_normal(2000.0, 1.0)).clamp(1.0, 60_000.0),
            Self::WideLogNormal => 120.0 + rng.sample(log_normal(1000.0, 2.0)).min(2e6),
            Self::TwoSizes => {
                if rng.random_ratio(1, 10) {
                    30_000.0
                } else {
                    300.0
                }
            }
            Self::Pareto => (200.0 / rng.random::<f64>().powf(1.0 / 1.2)).min(1e6),
            Self::Uniform => rng.random_range(150.0..4000.0),
        }
    }
}

/// The same requests, with a size for each key.
pub fn with_sizes(trace: &Trace, distribution: Sizes) -> Trace {
    let mut rng = SmallRng::seed_from_u64(3);
    let sizes = Vec::from_iter((0..trace.keys).map(|_| distribution.draw(&mut rng) as usize));
    let sized = |&Request { key, .. }| Request { key, size: sizes[key as usize] };
    Trace {
        requests: trace.requests.iter().map(sized).collect(),
        keys: trace.keys,
        sized: true,
        ..Trace::default()
    }
}

/// The cost of a miss on each key: 100 for one in ten, and otherwise 1.
pub fn costs(keys: usize, seed: u64) -> Vec<u64> {
    let mut rng = SmallRng::seed_from_u64(seed);
    (0..keys).map(|_| if rng.random_ratio(1, 10) { 100 } else { 1 }).collect()
}

/// The capacity that is this share of all the trace's keys, and at least 100 of them.
pub fn capacity(trace: &Trace, share: f64) -> usize {
    let mut sizes = vec![0; trace.keys];
    trace.requests.iter().for_each(|request| sizes[request.key as usize] = request.size);
    let footprint = sizes.iter().map(|&size| size as f64).sum::<f64>();
    (footprint * share.max(100.0 / trace.keys as f64) + 1e-6) as usize
}
