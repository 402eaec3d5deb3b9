//! A skewed workload.

use rand::{Rng, SeedableRng, rngs::SmallRng};

pub fn zipf(keys: u64, count: usize) -> impl Iterator<Item = u64> {
    let ranks = rand_distr::Zipf::new(keys as f64, 0.99).unwrap();
    SmallRng::seed_from_u64(0).sample_iter(ranks).take(count).map(|rank| rank as u64)
}
