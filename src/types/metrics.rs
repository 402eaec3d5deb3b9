/// A snapshot of the counters of a cache or a namespace. It is exact when no call is in flight.
///
/// The counters start with the cache and never go down. The cache's include those of namespaces
/// that have been dropped.
///
/// ```
/// let cache = chickadee::Cache::new(1 << 20);
/// let squares = cache.namespace::<u64, u64>("squares").build();
/// squares.get_or_insert_with(&3, || 9);
/// squares.get(&3);
///
/// let metrics = squares.metrics();
/// assert_eq!((metrics.hits, metrics.misses, metrics.loads), (1, 1, 1));
/// assert_eq!(cache.metrics().hit_rate(), 0.5);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheMetrics {
    /// Reads and loads that found a live value. `peek`, `contains` and iteration do not count.
    pub hits: u64,
    /// Reads and loads that found none.
    pub misses: u64,
    /// Values stored under a key that had no live value.
    pub inserts: u64,
    /// Values stored in the place of a live one.
    pub updates: u64,
    /// Values evicted to keep within a limit.
    pub evictions: u64,
    /// The part of `evictions` that a namespace's own cap caused.
    pub cap_evictions: u64,
    /// Values removed or cleared.
    pub removals: u64,
    /// Expired values that have been taken out.
    pub expirations: u64,
    /// Values refused.
    pub rejections: u64,
    /// Keys that a loader has run for, whether or not it succeeded. A batch counts once for each of its keys.
    pub loads: u64,
    /// Those of the keys for which it returned an error, panicked or was cancelled.
    pub load_failures: u64,
    /// The part of `hits` in which a loading method or a `ReadThrough` found a value older than
    /// [`refresh_after`](crate::NamespaceBuilder::refresh_after). A plain `get` does not look.
    pub stale_hits: u64,
    /// The part of `load_failures` that were refreshes, whose errors no caller may have seen.
    pub refresh_failures: u64,
    /// What the entries are charged.
    pub current_size_bytes: usize,
    /// The whole cache's budget.
    pub capacity_bytes: usize,
    /// The number of entries.
    pub entry_count: usize,
    /// The charge of entries that have left and are not freed yet.
    pub unreclaimed_bytes: usize,
    pub(crate) cap: Cap,
}

/// That of the namespace whose metrics these are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cap {
    bytes: Option<usize>,
    entries: Option<usize>,
}

impl Cap {
    pub(crate) fn of(share: crate::budget::Share) -> Self {
        Self { bytes: share.max_size(), entries: share.max_entries() }
    }
}

fn share(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { (part / whole).min(1.0) }
}

impl CacheMetrics {
    /// Hits as a share of accesses, from 0.0 to 1.0. It is 0.0 before the first.
    pub fn hit_rate(&self) -> f64 {
        share(self.hits as f64, self.total_accesses() as f64)
    }

    /// The share of the budget in use, from 0.0 to 1.0. For a namespace with a cap, it is the share of that cap, in
    /// whichever unit is the fuller.
    pub fn utilization(&self) -> f64 {
        let bytes = self.capacity_bytes.min(self.cap.bytes.unwrap_or(usize::MAX));
        let of_entries = share(self.entry_count as f64, self.cap.entries.unwrap_or(0) as f64);
        share(self.current_size_bytes as f64, bytes as f64).max(of_entries)
    }

    /// Hits plus misses.
    pub fn total_accesses(&self) -> u64 {
        self.hits.saturating_add(self.misses)
    }

    /// Inserts plus updates.
    pub fn total_writes(&self) -> u64 {
        self.inserts.saturating_add(self.updates)
    }
}
