//! Every entry that a round has heard of, in the policies that hold it.

use super::purge::Purge;
use super::resident::{Arrival, Resident, slot_of};
use super::tenants::Tenants;
use crate::Priority;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry, Kind};
use crate::policy::{Exit, Tiers, Usage};
use crate::sync::Ordering::Relaxed;

pub struct Residents {
    pub tiers: Tiers<Resident>,
    /// Made for the first tenant.
    pub tenants: Option<Box<Tenants>>,
    /// For the entries that are no tenant's.
    pub purge: Purge,
}

impl Residents {
    pub fn new(tiers: Tiers<Resident>) -> Self {
        Self { tiers, tenants: None, purge: Purge::default() }
    }

    pub fn tenants(&mut self) -> &mut Tenants {
        self.tenants.get_or_insert_default()
    }

    #[inline]
    pub fn have_minimums(&self) -> bool {
        // A namespace that has been dropped can leave sheltered entries, until their events arrive.
        self.tenants
            .as_ref()
            .is_some_and(|tenants| tenants.have_minimums() || self.tiers.has_sheltered())
    }

    /// See [`Tenants::reserved_against`].
    pub fn reserved_against(&self, kind: &Kind, priority: Priority) -> Usage {
        self.tenants
            .as_ref()
            .map_or(Usage::default(), |tenants| tenants.reserved_against(kind, priority))
    }

    /// Sets the cache's limits, which even the newest entry has to meet.
    pub fn set_limit(&mut self, limit: Usage) {
        self.tiers.set_limit(limit);
        self.tenants.iter_mut().for_each(|tenants| tenants.rescale(limit));
    }

    /// Frees memory that is kept only to save allocating it again.
    pub fn shrink(&mut self) {
        self.tiers.shrink();
        self.tenants.iter_mut().for_each(|tenants| tenants.shrink());
    }

    /// Ends the life of all of the kind's entries.
    pub fn invalidate(&mut self, kind: &Kind, now: Option<u64>) {
        kind.invalidate(now);
        let count = kind.residents().swap(0, Relaxed);
        match kind.tenant {
            Some(_) => self.tenants().invalidate(kind, count),
            None => self.purge.add(count, kind.owner_bit),
        }
    }

    #[inline]
    pub fn may_have_invalidated(&self) -> bool {
        self.purge.left() > 0 || self.tenants.as_deref().is_some_and(Tenants::may_have_invalidated)
    }

    /// The slot of an invalidated entry, unless the `steps` run out first.
    pub fn next_invalidated(&mut self, steps: &mut usize) -> Option<Slot> {
        let entry = self.purge.next(&self.tiers, steps, |resident| resident.0.entry());
        entry.and_then(slot_of).or_else(|| self.tenants.as_mut()?.next_invalidated(steps))
    }

    /// Adds an entry that has taken no other's place.
    #[inline(always)]
    pub fn add(&mut self, handle: EntryHandle) {
        let entry = handle.entry();
        if entry.kind().tenant.is_some() || entry.is_invalidated() {
            crate::sync::cold_path();
            let _no_holds = self.add_any(handle, Arrival::New);
            return;
        }
        count(entry.kind(), 1);
        self.tiers.insert(Resident(handle));
    }

    /// Adds any entry. Returns the holds that the policies had on the one that it replaces.
    #[inline(never)]
    pub fn add_any(
        &mut self,
        handle: EntryHandle,
        arrival: Arrival<'_>,
    ) -> [Option<EntryHandle>; 2] {
        if let Arrival::Replacing(old, _) = arrival {
            self.uncount(old);
        }
        let entry = handle.entry();
        let is_invalidated = entry.is_invalidated();
        count(entry.kind(), (!is_invalidated).into());
        if entry.kind().tenant.is_some() {
            return self.tenants.get_or_insert_default().add(&mut self.tiers, handle, arrival);
        }
        if is_invalidated {
            self.purge.add(1, entry.kind().owner_bit);
        }
        [arrival.apply(&mut self.tiers, Resident(handle)).map(|old| old.0), None]
    }

    /// See [`Tiers::appraise`]. A tenant's own policy knows its entries best.
    #[cfg(feature = "snapshot")]
    pub fn appraise(&self, slot: Slot) -> (f64, i64, crate::policy::Standing) {
        let own = self
            .tenants
            .as_ref()
            .and_then(|tenants| tenants.appraise(self.tiers.item(slot).0.entry()));
        own.unwrap_or_else(|| self.tiers.appraise(slot))
    }

    #[inline(always)]
    fn uncount(&mut self, entry: ErasedEntry<'_>) {
        if !entry.is_invalidated() {
            count(entry.kind(), -1);
        } else if entry.kind().tenant.is_none() {
            self.purge.note_removal();
        }
    }

    /// Forgets an entry that has left `tiers`. Returns its tenant's hold on it.
    #[inline(always)]
    pub fn forget(&mut self, entry: ErasedEntry<'_>, exit: Exit) -> Option<EntryHandle> {
        self.uncount(entry);
        entry.kind().tenant.is_some().then(|| self.tenants().remove(entry, exit))?
    }

    /// Applies a read event to the occupied `slot`.
    #[inline]
    pub fn hit(&mut self, slot: Slot) {
        let entry = self.tiers.item(slot).0.entry();
        if entry.kind().tenant.is_some() {
            self.tenants.get_or_insert_default().hit(entry);
        }
        self.tiers.hit(slot);
    }
}

#[inline(always)]
fn count(kind: &Kind, change: isize) {
    kind.residents().store(kind.residents().load(Relaxed).wrapping_add_signed(change), Relaxed);
}
