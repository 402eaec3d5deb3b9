//! Tenants, which are the namespaces that have a cap or a minimum.
//!
//! A tenant's entries are in the cache's policy like any others, and also in a policy of the tenant's
//! own. That one chooses the victims when the tenant is over its cap.
//!
//! As many of its entries as its minimum covers are *sheltered*, so the cache's evictor never has to pass
//! over them. When that evictor picks one of the rest, the tenant loses one entry. If its own policy would
//! rather lose a sheltered one, that goes, and makes room in the shelter.

mod member;
mod minimums;
mod tenant;
mod terms;

use std::sync::Arc;

use super::resident::{Arrival, Resident, slot_of};
use crate::Priority;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry, Kind};
use crate::policy::{Exit, Tiers, Usage};
pub use member::Member;
use member::{is_sheltered, member_slot};
use minimums::Minimums;
pub use tenant::{ByPriority, Tenant};
pub use terms::{Share, TenantId, Terms};

/// The tenants that have entries. An id on one of the lists may be out of date.
#[derive(Default)]
pub struct Tenants {
    by_id: ahash::HashMap<TenantId, Box<Tenant>>,
    minimums: Minimums,
    /// The sums of the tenants' own.
    reserved: ByPriority,
    changed: Vec<TenantId>,
    over_cap: Vec<TenantId>,
    /// Those whose reserved room is only an upper bound.
    short: Vec<TenantId>,
    invalidated: Vec<TenantId>,
    /// Those that are in debt, each under the lowest priority that it may have entries of.
    debtors: [Vec<TenantId>; Priority::Pinned as usize],
}

fn id_of(kind: &Kind) -> Option<TenantId> {
    Terms::of(kind).map(Terms::id)
}

impl Tenants {
    #[inline]
    pub fn have_minimums(&self) -> bool {
        self.minimums.are_any()
    }

    /// Counts a minimum in or out. Call [`rescale`](Self::rescale) next.
    pub fn count_minimum(&mut self, terms: &Terms, is_open: bool) {
        if is_open { self.minimums.add(terms.minimum) } else { self.minimums.remove(terms.minimum) }
    }

    /// Scales the minimums to the cache's limits.
    pub fn rescale(&mut self, limit: Usage) {
        if !self.minimums.fit_to(limit) {
            return;
        }
        self.debtors = Default::default();
        for (&id, tenant) in &mut self.by_id {
            tenant.minimum = self.minimums.scaled(tenant.terms.minimum);
            tenant.is_shelter_full = tenant.is_in_debt();
            self.debtors[0].extend(tenant.is_in_debt().then_some(id));
            if !std::mem::replace(&mut tenant.is_changed, true) {
                self.changed.push(id);
            }
        }
    }

    /// The tenant, which will be settled at the end of the round.
    pub fn change(&mut self, id: TenantId) -> Option<&mut Tenant> {
        let tenant = self.by_id.get_mut(&id)?;
        if !std::mem::replace(&mut tenant.is_changed, true) {
            self.changed.push(id);
        }
        Some(tenant)
    }

    fn owner(&mut self, entry: ErasedEntry<'_>) -> &mut Tenant {
        id_of(entry.kind()).and_then(|id| self.change(id)).expect("the entry's tenant has it")
    }

    /// Gives a tenant's entry to both policies. Returns their holds on the one that it replaces.
    pub fn add(
        &mut self,
        cache: &mut Tiers<Resident>,
        handle: EntryHandle,
        arrival: Arrival<'_>,
    ) -> [Option<EntryHandle>; 2] {
        let kind = handle.entry().kind();
        let id = id_of(kind).expect("the entry is a tenant's");
        self.by_id.entry(id).or_insert_with(|| {
            let terms: Option<Arc<Terms>> =
                kind.tenant.clone().and_then(|terms| terms.downcast().ok());
            let terms = terms.expect("it has an id");
            Box::new(Tenant::new(Arc::clone(&terms), self.minimums.scaled(terms.minimum), cache))
        });
        self.invalidate(kind, handle.entry().is_invalidated().into());
        let tenant = self.change(id).expect("it has just been added");
        let member = tenant.add(handle.share(), arrival);
        let is_newly_over = tenant.tiers.is_over() && !std::mem::replace(&mut tenant.is_over, true);
        let (arrival, mut resident) = match arrival {
            Arrival::Replacing(old, slot) if is_sheltered(old) => {
                (Arrival::New, Some(cache.remove(slot, Exit::Other)))
            }
            other => (other, None),
        };
        if !matches!(arrival, Arrival::Replacing(..)) && tenant.try_shelter(handle.entry()) {
            cache.insert_sheltered(Resident(handle));
        } else {
            resident = arrival.apply(cache, Resident(handle)).or(resident);
        }
        self.over_cap.extend(is_newly_over.then_some(id));
        [resident.map(|resident| resident.0), member]
    }

    /// Takes away an entry that has left the cache's policy. Returns its tenant's hold on it.
    pub fn remove(&mut self, entry: ErasedEntry<'_>, exit: Exit) -> Option<EntryHandle> {
        self.owner(entry).remove(entry, exit)
    }

    pub fn hit(&mut self, entry: ErasedEntry<'_>) {
        member_slot(entry).into_iter().for_each(|slot| self.owner(entry).tiers.hit(slot));
    }

    /// Notes that this many more of a tenant's entries have been invalidated.
    pub fn invalidate(&mut self, kind: &Kind, count: usize) {
        let Some((id, tenant)) = id_of(kind).and_then(|id| Some((id, self.by_id.get_mut(&id)?)))
        else {
            return;
        };
        self.invalidated.extend((tenant.purge.left() == 0 && count > 0).then_some(id));
        tenant.purge.add(count, kind.owner_bit);
    }

    #[inline]
    pub fn may_have_invalidated(&self) -> bool {
        !self.invalidated.is_empty()
    }

    /// The slot in the cache's policy of an invalidated entry, unless the `steps` run out first.
    pub fn next_invalidated(&mut self, steps: &mut usize) -> Option<Slot> {
        while let Some(id) = self.invalidated.last() {
            match self.by_id.get_mut(id).filter(|tenant| tenant.purge.left() > 0) {
                Some(tenant) => return tenant.next_invalidated(steps),
                None => self.invalidated.pop(),
            };
        }
        None
    }

    /// A tenant that has gone over its cap since it was last given.
    #[inline]
    pub fn next_over_cap(&mut self) -> Option<TenantId> {
        let id = self.over_cap.pop()?;
        self.change(id).into_iter().for_each(|tenant| tenant.is_over = false);
        Some(id)
    }

    /// What a tenant that is in debt would give up, of this priority.
    fn debt(&mut self, cache: &Tiers<Resident>, priority: Priority) -> Option<Slot> {
        let (lower, rest) = self.debtors.split_at_mut(priority as usize);
        lower.iter_mut().for_each(|lower| rest[0].append(lower));
        while let Some(&id) = self.debtors[priority as usize].last() {
            let choice = self
                .change(id)
                .filter(|tenant| tenant.is_in_debt())
                .and_then(|tenant| tenant.choice(cache));
            let choice = choice.map(|entry| (entry.priority(), slot_of(entry)));
            if let Some((_, slot)) = choice.filter(|choice| choice.0 == priority) {
                return slot;
            }
            self.debtors[priority as usize].pop();
            choice.into_iter().for_each(|(higher, _)| self.debtors[higher as usize].push(id));
        }
        None
    }

    /// What the tenant of the entry at `slot` would rather lose, if that is `acceptable`. Otherwise `slot`.
    fn substitute(
        &mut self,
        cache: &Tiers<Resident>,
        slot: Slot,
        acceptable: impl Fn(ErasedEntry<'_>) -> bool,
    ) -> Slot {
        let tenant = id_of(cache.item(slot).0.entry().kind()).and_then(|id| self.change(id));
        let choice = tenant
            .filter(|tenant| tenant.terms.has_minimum())
            .and_then(|tenant| tenant.choice(cache));
        choice.filter(|&entry| acceptable(entry)).and_then(slot_of).unwrap_or(slot)
    }

    /// What the cache should evict next. Unless room `is_needed`, that is nothing which a minimum covers.
    pub fn victim(&mut self, cache: &mut Tiers<Resident>, is_needed: bool) -> Option<Slot> {
        let priority = cache.lowest()?;
        if let Some(slot) = self.debt(cache, priority) {
            return Some(slot);
        }
        while let Some(slot) = cache.victim() {
            let entry = cache.item(slot).0.entry();
            if entry.kind().tenant.is_none() || !self.owner(entry).try_shelter(entry) {
                return Some(self.substitute(cache, slot, is_sheltered));
            }
            cache.shelter(slot);
        }
        // Only a higher priority can take sheltered room. An insert of this one takes its own tenant's, or
        // else has lost a race for the room that it saw.
        let newest =
            cache.newest().filter(|&slot| cache.item(slot).0.entry().priority() == priority);
        let slot = newest.or_else(|| cache.oldest_sheltered(priority)).filter(|_| is_needed)?;
        Some(self.substitute(cache, slot, |_| true))
    }

    /// Brings the tenants that have changed up to date, and forgets those that are empty. Returns what
    /// minimums now reserve, if there were any.
    #[inline]
    pub fn settle(&mut self, cache: &Tiers<Resident>) -> Option<&ByPriority> {
        (!self.changed.is_empty()).then(|| self.settle_changed(cache))
    }

    fn settle_changed(&mut self, cache: &Tiers<Resident>) -> &ByPriority {
        for id in self.changed.drain(..) {
            let tenant = self.by_id.get_mut(&id).expect("only this removes a tenant");
            let before = tenant.reserved;
            tenant.settle(cache);
            tenant.is_changed = false;
            for ((sum, before), after) in self.reserved.iter_mut().zip(before).zip(tenant.reserved)
            {
                *sum = sum.minus(before).plus(after);
            }
            if tenant.tiers.len() == 0 {
                self.by_id.remove(&id);
            } else if tenant.has_short_shelter() && !std::mem::replace(&mut tenant.is_short, true) {
                self.short.push(id);
            }
        }
        if self.short.len() > 2 * self.by_id.len() {
            self.short = self
                .by_id
                .iter()
                .filter(|(_, tenant)| tenant.is_short)
                .map(|(&id, _)| id)
                .collect();
        }
        &self.reserved
    }

    /// Makes the reserved room exact, as of the next [`settle`](Self::settle).
    pub fn fill_shelters(&mut self, cache: &mut Tiers<Resident>) {
        while let Some(id) = self.short.pop() {
            if let Some(tenant) = self.change(id) {
                tenant.is_short = false;
                tenant.fill_shelter(cache);
            }
        }
    }

    /// The room that minimums keep from an insert into `kind`, as of the last [`settle`](Self::settle).
    pub fn reserved_against(&self, kind: &Kind, priority: Priority) -> Usage {
        let part =
            |reserved: &ByPriority| reserved.get(priority as usize).copied().unwrap_or_default();
        let own = id_of(kind).and_then(|id| self.by_id.get(&id));
        part(&self.reserved).minus(own.map_or(Usage::default(), |own| part(&own.reserved)))
    }

    #[cfg(feature = "snapshot")]
    pub fn appraise(&self, entry: ErasedEntry<'_>) -> Option<(f64, i64, crate::policy::Standing)> {
        Some(self.by_id.get(&id_of(entry.kind())?)?.tiers.appraise(member_slot(entry)?))
    }

    pub fn shrink(&mut self) {
        self.by_id.shrink_to_fit();
        self.changed.shrink_to_fit();
    }

    /// Panics unless each tenant's policy and sums agree with the cache's. Returns how many entries they have.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self, cache: &Tiers<Resident>) -> usize {
        let mut reserved = ByPriority::default();
        for (id, tenant) in &self.by_id {
            let (mut sheltered, mut timed, mut invalidated) = (ByPriority::default(), 0, 0);
            for (slot, Member(handle)) in tenant.tiers.validate() {
                let entry = handle.entry();
                assert_eq!((member_slot(entry), id_of(entry.kind())), (Some(slot), Some(*id)));
                assert_eq!(
                    slot_of(entry).map(|slot| cache.is_sheltered(slot)),
                    Some(is_sheltered(entry))
                );
                if is_sheltered(entry) {
                    let sum = &mut sheltered[entry.priority() as usize];
                    *sum = sum.plus(Usage::of(entry.size()));
                }
                timed += usize::from(entry.is_timed());
                invalidated += usize::from(entry.is_invalidated());
            }
            assert_eq!(
                (sheltered, timed, invalidated),
                (tenant.sheltered, tenant.timed, tenant.purge.left())
            );
            assert!(invalidated == 0 || self.invalidated.contains(id));
            assert_eq!(tenant.tiers.total(), tenant.terms.totals().usage());
            assert!(!tenant.tiers.is_over(), "over a cap");
            assert_eq!(tenant.minimum, self.minimums.scaled(tenant.terms.minimum));
            reserved.iter_mut().zip(tenant.reserved).for_each(|(sum, own)| *sum = sum.plus(own));
        }
        assert_eq!(reserved, self.reserved);
        self.by_id.values().map(|tenant| tenant.tiers.len()).sum()
    }
}
