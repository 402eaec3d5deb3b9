use std::time::Duration;

use crate::Priority;

/// What [`Namespace::info`](crate::Namespace::info) knows of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntryInfo {
    /// What it is charged.
    pub size: usize,
    /// What a miss on it costs.
    pub weight: u64,
    /// Its priority.
    pub priority: Priority,
    /// How long until it expires if it is not used, or `None` if it never does.
    pub time_left: Option<Duration>,
    /// How long ago it was stored, if it expires or its namespace tracks time.
    pub age: Option<Duration>,
    /// How long ago it was last read or stored, to within a millisecond, or 10 ms for an entry
    /// that has only a time to live. Known when `age` is.
    pub idle: Option<Duration>,
}
