//! How far one batch of evictions goes.

use super::Usage;

#[derive(Clone, Copy)]
pub struct Quota {
    /// What still has to go, in both units.
    needed: Usage,
    /// What may go at most, in each unit that is short, and otherwise nothing.
    allowed: Usage,
    /// How many more victims may be taken.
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
        self.victims > 0 && self.allowed.exceeds(self.taken)
    }

    /// Runs `evict` with no more than this many victims.
    pub fn at_most(&mut self, victims: usize, evict: impl FnOnce(&mut Quota)) {
        let rest = self.victims.saturating_sub(victims);
        self.victims -= rest;
        evict(self);
        self.victims += rest;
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
        (self.taken, self.victims) = (after, self.victims - 1);
        true
    }
}
