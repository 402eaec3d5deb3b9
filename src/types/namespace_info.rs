/// What [`Cache::namespaces`](crate::Cache::namespaces) knows of one namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamespaceInfo {
    /// Its name, which others may have too. For a [`CacheKey`](crate::CacheKey) type, the type's name.
    pub name: String,
    /// The number of its entries.
    pub len: usize,
    /// What they are charged.
    pub size: usize,
    /// Its cap in bytes, if it has one.
    pub max_size: Option<usize>,
    /// Its cap in entries, if it has one.
    pub max_entries: Option<usize>,
    /// Its minimum in bytes, or 0.
    pub min_size: usize,
    /// Its minimum in entries, or 0.
    pub min_entries: usize,
    /// Its own counters. Needs the `metrics` feature.
    #[cfg(feature = "metrics")]
    pub metrics: crate::CacheMetrics,
}
