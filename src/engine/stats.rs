//! Metrics. Each space counts in its own tally, and the cache's figures are the sums.

use super::space::within;
use super::{Engine, Space};
use crate::CacheMetrics;
use crate::sync::{Mutex, Ordering::Relaxed, hint::AtomicU64};
use crate::table::{Count, Tally};

#[derive(Default)]
pub struct Stats {
    tallies: Mutex<Tallies>,
    /// Misses on key types that have no shortcut to a space, by salt. A read may not make the space, as that
    /// allocates and can wait.
    early_misses: [(AtomicU64, AtomicU64); 32],
    /// Those that found `early_misses` full. They count for the cache alone.
    stray_misses: AtomicU64,
}

#[derive(Default)]
struct Tallies {
    open: Vec<Tally>,
    /// The counts of the spaces that are gone.
    closed: CacheMetrics,
}

fn add(metrics: &mut CacheMetrics, tally: &Tally) {
    metrics.hits += tally.sum(Count::Hits);
    metrics.misses += tally.sum(Count::Misses);
    metrics.inserts += tally.sum(Count::Inserts);
    metrics.updates += tally.sum(Count::Updates);
    metrics.evictions += tally.sum(Count::Evictions);
    metrics.removals += tally.sum(Count::Removals);
    metrics.expirations += tally.sum(Count::Expirations);
    metrics.rejections += tally.sum(Count::Rejections);
    metrics.loads += tally.sum(Count::Loads);
    metrics.load_failures += tally.sum(Count::LoadFailures);
    let unreclaimed = within(tally.sum(Count::Unreclaimed), isize::MAX as usize);
    metrics.unreclaimed_bytes = metrics.unreclaimed_bytes.saturating_add(unreclaimed);
}

impl Stats {
    pub fn enrol(&self, tally: &Tally) {
        let Tallies { open, closed } = &mut *self.tallies.lock();
        // Only when the vector would grow, so that enrolling is O(1) on average.
        if open.len() == open.capacity() {
            open.extract_if(.., Tally::is_final).for_each(|tally| add(closed, &tally));
            open.reserve(open.len());
        }
        open.push(tally.clone());
    }

    #[cold]
    pub fn count_early_miss(&self, salt: u64) {
        let claim = |owner: u64| (owner == 0).then_some(salt);
        let ours = |owner: &AtomicU64| {
            owner.fetch_update(Relaxed, Relaxed, claim).err().is_none_or(|o| o == salt)
        };
        let found = self.early_misses.iter().find(|(owner, _)| ours(owner));
        found.map_or(&self.stray_misses, |(_, misses)| misses).fetch_add(1, Relaxed);
    }

    fn early_misses(&self, wanted: impl Fn(u64) -> bool) -> u64 {
        let found = self.early_misses.iter().filter(|(owner, _)| wanted(owner.load(Relaxed)));
        found.map(|(_, misses)| misses.load(Relaxed)).sum()
    }
}

impl Engine {
    pub fn metrics(&self) -> CacheMetrics {
        let tallies = self.stats.tallies.lock();
        let mut metrics = CacheMetrics {
            current_size_bytes: self.size(),
            capacity_bytes: self.max_size(),
            entry_count: self.len(),
            ..tallies.closed
        };
        tallies.open.iter().for_each(|tally| add(&mut metrics, tally));
        metrics.misses += self.stats.early_misses(|_| true) + self.stats.stray_misses.load(Relaxed);
        metrics
    }

    pub fn metrics_of<K, V>(&self, space: &Space<K, V>) -> CacheMetrics {
        let mut metrics = CacheMetrics {
            misses: self.stats.early_misses(|salt| salt == space.salt),
            current_size_bytes: self.size_of(space),
            capacity_bytes: self.max_size(),
            entry_count: self.len_of(space),
            ..CacheMetrics::default()
        };
        add(&mut metrics, &space.values.kind().tally);
        metrics
    }
}
