//! How far one batch of evictions goes.

use super::Usage;

#[derive(Clone, Copy)]
pub struct Quota {
    /// What still has to go, in both units.
    needed: Usage,
    /// What may go at most, in each unit that is short, and otherwise nothing.
    allowed: Usage,
    /// How many victims may be taken in all.
    victims: usize,
    taken: Usage,
}

impl Quota {
    /// `allowed` includes `needed`, and any headroom.
    pub fn new(needed: Usage, allowed: Usage, victims: usize) -> Self {
        Self { needed, allowed, victims, taken: Usage::default() }
    }

    pub fn needed(&self) -> Usage {
        self.needed
    }

    pub fn taken(&self) -> Usage {
        self.taken
    }

    /// Whether a limit is still exceeded.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.needed.exceeds(self.taken)
    }

    #[inline]
    pub fn wants_more(&self) -> bool {
        self.taken.entries < self.victims && self.allowed.exceeds(self.taken)
    }

    /// Runs `evict` with no more than this many victims.
    pub fn at_most(&mut self, victims: usize, evict: impl FnOnce(&mut Quota)) {
        let all = self.victims;
        self.victims = all.min(self.taken.entries.saturating_add(victims));
        evict(self);
        self.victims = all;
    }

    /// Counts a victim of this size, unless that would leave more headroom than is allowed.
    #[inline]
    pub fn take(&mut self, size: usize) -> bool {
        let after = self.taken.plus(Usage::of(size));
        if after.entries > self.allowed.entries
            && after.bytes > self.allowed.bytes
            && !self.is_short()
        {
            self.allowed = Usage::default();
            return false;
        }
        self.taken = after;
        true
    }
}
