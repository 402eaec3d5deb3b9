//! Finds the entries that `invalidate_all` has left in a policy.

use crate::arena::Slot;
use crate::entry::ErasedEntry;
use crate::policy::{Item, Tiers};

/// Entries can move behind the cursor, so it goes round until the count says that none is left.
#[derive(Default)]
pub struct Purge {
    left: usize,
    /// Their kinds' owner bits.
    owners: u64,
    cursor: Slot,
}

impl Purge {
    /// How many invalidated entries the policy has.
    #[inline]
    pub fn left(&self) -> usize {
        self.left
    }

    pub fn add(&mut self, count: usize, owner_bit: u64) {
        self.owners = if self.left == 0 { owner_bit } else { self.owners | owner_bit };
        self.left += count;
    }

    pub fn note_removal(&mut self) {
        self.left -= 1;
    }

    /// An invalidated entry, unless the `steps` run out first.
    pub fn next<'t, T: Item>(
        &mut self,
        tiers: &'t Tiers<T>,
        steps: &mut usize,
        entry: impl Fn(&T) -> ErasedEntry<'_>,
    ) -> Option<ErasedEntry<'t>> {
        let is_invalidated = |item: &T| entry(item).is_invalidated();
        let slot = (self.left > 0)
            .then(|| tiers.find(&mut self.cursor, self.owners, steps, is_invalidated))??;
        Some(entry(tiers.item(slot)))
    }
}
