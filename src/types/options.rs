use std::time::Duration;

use crate::Priority;

/// Settings for one insert. Each overrides what the key, the value, the namespace or the cache says.
///
/// ```
/// use chickadee::{Cache, InsertOptions};
///
/// let cache = Cache::new(10_000);
/// let files = cache.namespace::<String, ()>("files").build();
/// files.insert_with("a.png".to_owned(), (), InsertOptions::new().size(4096).weight(20))?;
/// assert_eq!(cache.size(), 4096);
/// # Ok::<(), chickadee::Rejected<()>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct InsertOptions {
    pub(crate) size: Option<usize>,
    pub(crate) weight: Option<u64>,
    pub(crate) priority: Option<Priority>,
    pub(crate) time_to_live: Option<Duration>,
}

impl InsertOptions {
    /// Unlike a local, this is known not to change, so tests of its fields fold away.
    pub(crate) const NONE: &Self = &Self::new();

    /// Options that override nothing.
    pub const fn new() -> Self {
        Self { size: None, weight: None, priority: None, time_to_live: None }
    }

    /// The entry's whole charge, in the budget's unit, which need not be bytes of memory. Nothing
    /// is added for the key or the cache's overhead, and 0 counts as 1.
    pub const fn size(mut self, size: usize) -> Self {
        self.size = Some(size);
        self
    }

    /// What a miss costs, relative to other entries. See [`CacheValue::weight`](crate::CacheValue::weight).
    pub const fn weight(mut self, weight: u64) -> Self {
        self.weight = Some(weight);
        self
    }

    /// The entry's priority.
    pub const fn priority(mut self, priority: Priority) -> Self {
        self.priority = Some(priority);
        self
    }

    /// How long the entry lives. `Duration::MAX` is for ever. An idle limit still applies.
    pub const fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.time_to_live = Some(time_to_live);
        self
    }
}
