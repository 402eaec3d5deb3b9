//! Metrics. Each keyspace counts in its own counters, and the cache's figures are the sums.

use super::directory::DirectoryEntry;
use super::keyspace::{len_of, size_of_entries, within};
use crate::CacheMetrics;
use crate::budget::Budget;
use crate::reclaim::{Count, Counters};
use crate::sync::{Mutex, Ordering::Relaxed, hint::AtomicU64};
use crate::types::metrics::Cap;

#[derive(Default)]
pub struct Stats {
    all: Mutex<AllCounters>,
    /// Misses on key types that have no shortcut to a keyspace, by salt. A read may not make the keyspace, as that
    /// allocates and can wait.
    early_misses: [(AtomicU64, AtomicU64); 32],
    /// Those that found `early_misses` full. They count for the cache alone.
    stray_misses: AtomicU64,
}

#[derive(Default)]
struct AllCounters {
    open: Vec<Counters>,
    /// The counts of the keyspaces that are gone.
    closed: CacheMetrics,
}

/// The counters never go down, as no count is seen both before and after it has moved between rows.
fn add(metrics: &mut CacheMetrics, counters: &Counters) {
    counters.steadily(|| add_steadily(metrics, counters));
}

fn add_steadily(metrics: &mut CacheMetrics, counters: &Counters) {
    metrics.hits += counters.sum(Count::Hits);
    metrics.misses += counters.sum(Count::Misses);
    metrics.inserts += counters.sum(Count::Inserts);
    metrics.updates += counters.sum(Count::Updates);
    metrics.evictions += counters.sum(Count::Evictions);
    metrics.cap_evictions += counters.sum(Count::CapEvictions);
    metrics.removals += counters.sum(Count::Removals);
    metrics.expirations += counters.sum(Count::Expirations);
    metrics.rejections += counters.sum(Count::Rejections);
    metrics.loads += counters.sum(Count::Loads);
    metrics.load_failures += counters.sum(Count::LoadFailures);
    metrics.stale_hits += counters.sum(Count::StaleHits);
    metrics.refresh_failures += counters.sum(Count::RefreshFailures);
    let unreclaimed = within(counters.sum(Count::Unreclaimed), isize::MAX as usize);
    metrics.unreclaimed_bytes = metrics.unreclaimed_bytes.saturating_add(unreclaimed);
}

impl Stats {
    pub fn enrol(&self, counters: &Counters) {
        let AllCounters { open, closed } = &mut *self.all.lock();
        // Only when the vector would grow, so that enrolling is O(1) on average.
        if open.len() == open.capacity() {
            open.retain_mut(|counters| {
                let is_final = counters.is_final();
                if is_final {
                    add(closed, counters);
                }
                !is_final
            });
            open.reserve(open.len());
        }
        open.push(counters.clone());
    }

    #[cold]
    pub fn count_early_miss(&self, salt: u64) {
        let linked = |owner: u64| (owner == 0).then_some(salt);
        let ours = |owner: &AtomicU64| {
            owner.fetch_update(Relaxed, Relaxed, linked).err().is_none_or(|o| o == salt)
        };
        let found = self.early_misses.iter().find(|(owner, _)| ours(owner));
        found.map_or(&self.stray_misses, |(_, misses)| misses).fetch_add(1, Relaxed);
    }

    fn early_misses(&self, wanted: impl Fn(u64) -> bool) -> u64 {
        let found = self.early_misses.iter().filter(|(owner, _)| wanted(owner.load(Relaxed)));
        found.map(|(_, misses)| misses.load(Relaxed)).sum()
    }

    pub fn metrics(&self, budget: &Budget) -> CacheMetrics {
        let all = self.all.lock();
        let mut metrics = CacheMetrics {
            current_size_bytes: budget.size(),
            capacity_bytes: budget.max_size(),
            entry_count: budget.len(),
            ..all.closed
        };
        all.open.iter().for_each(|counters| add(&mut metrics, counters));
        metrics.misses += self.early_misses(|_| true) + self.stray_misses.load(Relaxed);
        metrics
    }

    pub fn metrics_of(&self, space: &DirectoryEntry, budget: &Budget) -> CacheMetrics {
        let mut metrics = CacheMetrics {
            misses: self.early_misses(|salt| salt == space.salt),
            current_size_bytes: size_of_entries(&space.counters, budget),
            capacity_bytes: budget.max_size(),
            cap: Cap::of(space.erased.share()),
            entry_count: len_of(&space.counters, budget),
            ..CacheMetrics::default()
        };
        add(&mut metrics, &space.counters);
        metrics
    }
}
