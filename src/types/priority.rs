/// Which entries go first when the cache is full.
///
/// No entry is evicted while one of a lower priority remains, and an insert never evicts a higher
/// priority: it is refused instead. Within a priority, the [`Policy`](crate::Policy) decides.
/// Priorities do not affect expiry.
///
/// ```
/// use chickadee::{Cache, Priority};
///
/// let cache = Cache::builder(usize::MAX).max_entries(10).build();
/// let config = cache.namespace::<u8, u8>("config").priority(Priority::Critical).build();
/// let rows = cache.namespace::<u32, u32>("rows").build();
///
/// config.insert(0, 1);
/// for row in 0..1000 {
///     rows.insert(row, row);
/// }
/// assert!(config.contains(&0));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// Kept only in room that nothing else needs.
    Volatile,
    /// The default.
    #[default]
    Standard,
    /// Evicted only for other critical entries, or pinned ones.
    Critical,
    /// Charged to the budget and never evicted. One that does not fit beside the other pinned
    /// entries is refused.
    Pinned,
}

impl Priority {
    /// Indexed by discriminant.
    pub(crate) const ALL: [Self; 4] =
        [Self::Volatile, Self::Standard, Self::Critical, Self::Pinned];

    /// The lowest priority whose entries an insert of this one may not evict.
    pub(crate) fn lowest_that_blocks(self) -> Self {
        Self::ALL[(self as usize + 1).min(Self::Pinned as usize)]
    }
}
