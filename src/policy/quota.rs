//! How far one batch of evictions goes.

use super::Usage;

/// The most entries that one batch evicts beyond what the limits need.
const MAX_HEADROOM: usize = 256;

#[derive(Clone, Copy)]
pub struct Quota {
    /// What the cache holds, less the victims so far.
    pub(super) total: Usage,
    limit: Usage,
    low_water: Usage,
    /// How many more victims may be taken for headroom alone.
    headroom: usize,
}

impl Quota {
    pub(super) fn new(total: Usage, limit: Usage, low_water: Usage) -> Self {
        Self { total, limit, low_water, headroom: MAX_HEADROOM }
    }

    /// Whether a limit is still exceeded.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.total.exceeds(self.limit)
    }

    #[inline]
    pub fn wants_more(&self) -> bool {
        self.headroom > 0 && self.total.exceeds(self.low_water)
    }

    /// Counts a victim of this size, unless that would leave more headroom than is allowed.
    #[inline]
    pub fn take(&mut self, size: usize) -> bool {
        let after =
            Usage { entries: self.total.entries - 1, bytes: self.total.bytes - size as u128 };
        if !self.is_over() {
            if after.bytes < self.low_water.bytes && self.total.entries <= self.low_water.entries {
                self.headroom = 0;
                return false;
            }
            self.headroom -= 1;
        }
        self.total = after;
        true
    }
}
