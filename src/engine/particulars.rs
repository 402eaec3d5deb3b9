//! What a snapshot keeps of an entry, besides its key and its value.

use crate::Priority;
use crate::entry::{ErasedEntry, Explicit};
use crate::policy::Standing;

/// Readings of a cache's clock.
#[derive(Clone, Copy)]
pub struct Moments {
    pub written: u64,
    pub used: u64,
    /// [`NEVER`](crate::entry::NEVER) if there is none.
    pub deadline: u64,
}

#[derive(Clone, Copy)]
pub struct Particulars {
    pub priority: Priority,
    pub weight: u64,
    /// It counts only if it was explicit.
    pub size: usize,
    pub explicit: Explicit,
    pub standing: Standing,
    pub moments: Option<Moments>,
}

impl Particulars {
    pub(super) fn of(entry: ErasedEntry<'_>, standing: Standing) -> Self {
        let moments = entry.times().map(|times| Moments {
            written: times.lifespan().written,
            used: times.last_used(),
            deadline: times.lifespan().deadline,
        });
        Self {
            priority: entry.priority(),
            weight: entry.weight(),
            size: entry.size(),
            explicit: entry.explicit(),
            standing,
            moments,
        }
    }
}
