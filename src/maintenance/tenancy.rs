//! Giving a namespace a cap or a minimum, changing those, and taking them away when it is dropped.

use std::sync::Arc;

use super::appraisal::{Appraisal, rank};
use super::events::WriteEvent;
use super::guard::PartitionGuard;
use super::partition::{PartitionId, slot_of};
use super::round::Round;
use super::space::ErasedKeyspace;
use super::sweeper::Sweeper;
use super::tenants::{Register, Tenant};
use crate::budget::Share;
use crate::entry::{ErasedEntry, NEVER};
use crate::policy::Exit;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Backoff, Wait, fence};
use crate::table::{Access, ScanPosition};

impl Round<'_> {
    /// Scales one tenant's minimum as the others are, and works out again what it keeps.
    fn scale_minimum(&mut self, register: &mut Register, tenant: &Tenant) {
        tenant.terms.set_minimum(register.minimums.scaled(tenant.terms.share().usable_minimum()));
        if let Ok(guard) = PartitionGuard::tenant(self.maintainer, tenant, Wait::Allowed) {
            guard.close(register);
        }
    }

    /// The same for each tenant that has a minimum.
    pub(super) fn scale_minimums(&mut self, register: &mut Register) {
        let has_minimum =
            |space: &&Arc<ErasedKeyspace>| space.share().usable_minimum() != Default::default();
        for space in Vec::from_iter(register.spaces().filter(has_minimum).cloned()) {
            if let Some(tenant) = space.tenant() {
                self.scale_minimum(register, tenant);
            }
        }
    }

    fn set_share(&mut self, register: &mut Register, tenant: &Tenant, share: Share) {
        register.minimums.exchange(share.usable_minimum(), tenant.terms.share().usable_minimum());
        tenant.terms.set_share(share);
        if register.minimums.fit_to(self.maintainer.budget.limit()) {
            self.scale_minimums(register);
        }
        self.scale_minimum(register, tenant);
    }

    /// Moves the plain entries with this hash from their partitions to their tenant's, unless they are on their way somewhere.
    fn hand_over(&mut self, space: &ErasedKeyspace, seen: &Appraisal) {
        let (maintainer, access) = (self.maintainer, Access::new(space.table(), self.local));
        let (locked, mut moved) = (access.lock(seen.hash.position), Vec::new());
        let entries = locked.indices().filter_map(|index| locked.entry(index));
        for entry in entries.filter(|&entry| entry.hash() == seen.hash && is_plain(space, entry)) {
            let Some(home) = PartitionId::of(entry) else { continue };
            let guard = PartitionGuard::plain(maintainer, home, Wait::Allowed).ok();
            let Some(mut guard) = guard.filter(|_| home.has(entry)) else { continue };
            guard.begin(&mut self.survey, None);
            moved.push(guard.remove(slot_of(entry), Exit::Other));
            entry.give_to_tenant();
            if let Some(terms) = space.terms() {
                terms.book(Some(entry.into()), None);
            }
        }
        drop(locked);
        for victim in moved {
            victim.timer.into_iter().for_each(|timer| timer.release(self.garbage()));
            let due = victim.resident.entry().times().map_or(NEVER, |times| times.due());
            // Its arrival will count it again.
            access.count(-1);
            let room = maintainer
                .events
                .push(self.local, WriteEvent::Restore(victim.resident, seen.standing));
            // Unseen by loom: no model has another thread drain every ring just here.
            fence(SeqCst);
            maintainer.events.note_due(due);
            if room == 0 {
                let _ = self.drain_own();
            }
        }
    }
}

fn is_plain(space: &ErasedKeyspace, entry: ErasedEntry<'_>) -> bool {
    space.has(entry) && !entry.is_tenants() && entry.state().is_open()
}

impl Sweeper<'_> {
    /// Changes a namespace's cap or minimum. Returns whether it is a tenant.
    fn set_share(self, space: &Arc<ErasedKeyspace>, change: impl FnOnce(&mut Share)) -> bool {
        let tenants = &self.maintainer.tenants;
        self.round(None, |round| {
            let (register, mut share) =
                (&mut *tenants.lock(Wait::Allowed).expect("it waits"), space.share());
            change(&mut share);
            if space.tenant().is_none() && share == Share::ANY {
                return false;
            }
            tenants.count.fetch_add(space.tenant().is_none().into(), Relaxed);
            let tenant = register.enrol(space);
            round.set_share(register, tenant, share);
            true
        })
    }

    /// Gives a new namespace its cap and minimum.
    pub fn begin_tenancy(self, space: &Arc<ErasedKeyspace>, share: Share) {
        self.set_share(space, |none| *none = share);
        space.tenant().into_iter().for_each(|tenant| tenant.has_all.store(true, Relaxed));
    }

    /// Changes the cap or minimum of a namespace that is in use. Its cap holds when this returns.
    pub fn change_share(self, space: &Arc<ErasedKeyspace>, change: impl FnOnce(&mut Share)) {
        if self.set_share(space, change) {
            if !space.tenant().is_some_and(|tenant| tenant.has_all.load(Relaxed)) {
                self.hand_over_all(space);
            }
            self.enforce(Some(space));
            self.finish_in_bulk(&[space.table()]);
        }
    }

    /// Moves a new tenant's entries to its own partition, the best first. A writer checks for a tenant under its chain's
    /// lock, so once a walk under those locks finds no plain entry, there will be none.
    fn hand_over_all(self, space: &ErasedKeyspace) {
        let (access, mut backoff) = (Access::new(space.table(), self.local), Backoff::default());
        loop {
            self.apply_events();
            let (mut scan, mut plain) = (ScanPosition::default(), Vec::new());
            while let Some((locked, _)) = access.lock_next(&mut scan, Wait::Allowed) {
                let entries = locked.indices().filter_map(|index| locked.entry(index));
                plain.extend(entries.filter(|&entry| is_plain(space, entry)).map(Appraisal::of));
            }
            if plain.is_empty() {
                return space
                    .tenant()
                    .into_iter()
                    .for_each(|tenant| tenant.has_all.store(true, Relaxed));
            }
            rank(self, space, &mut plain);
            self.round(None, |round| plain.iter().for_each(|seen| round.hand_over(space, seen)));
            backoff.wait();
        }
    }

    /// Applies every event, so that each entry that is not in flight has a partition.
    pub fn apply_events(self) {
        self.round(None, |round| {
            let _ = round.drain_all();
            round.unlink_dead(Wait::Never);
        });
    }

    /// The same, and gives each of this keyspace's entries a place in its policy.
    pub fn place_entries(self, space: &ErasedKeyspace) {
        self.apply_events();
        if let Some(tenant) = space.tenant() {
            self.round(None, |round| {
                if let Ok(mut guard) =
                    PartitionGuard::tenant(self.maintainer, tenant, Wait::Allowed)
                {
                    guard.begin(&mut round.survey, None);
                }
            });
        }
    }

    /// Frees the minimum of a namespace that has been dropped, if it is a tenant.
    pub(super) fn end_tenancy(self, space: &ErasedKeyspace) {
        let (Some(tenant), tenants) = (space.tenant(), &self.maintainer.tenants) else { return };
        self.round(None, |round| {
            let _ = round.drain_all();
            let register = &mut *tenants.lock(Wait::Allowed).expect("it waits");
            round.set_share(register, tenant, Share::ANY);
            register.strike_off(tenant);
            tenants.count.fetch_sub(1, Relaxed);
        });
    }
}
