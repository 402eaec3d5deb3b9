//! How a round takes entries out: first those that have *lapsed*, by invalidation or by expiry, and then
//! the policy's victims.

use std::mem;

use super::events::BATCH;
use super::fit::Fit;
use super::resident::{Resident, slot_of};
use super::residents::Residents;
use super::round::Plan;
use super::shared::Shared;
use super::state::State;
use super::tenants::{Member, TenantId, Terms};
use super::totals::Change;
use crate::arena::Slot;
use crate::policy::{Exit, Item, Usage};
use crate::table::Access;
use crate::{Priority, RemovalCause};

/// The most timers of live entries that one round files again.
const TIMER_STEPS: usize = 4096;
/// The most pages and entries that a round searches for invalidated ones, when it needs no room.
const PURGE_STEPS: usize = 4096;
/// How many lapsed entries beyond its needs a round removes once it needs room, so that the next needs none.
const LAPSE_HEADROOM: usize = 128;
/// How many victims ahead their buckets are prefetched.
const VICTIM_LOOKAHEAD: usize = 16;

/// What the searches for lapsed entries may still spend.
struct Steps {
    timers: usize,
    purge: usize,
}

impl Steps {
    const UNLIMITED: Steps = Steps { timers: usize::MAX, purge: usize::MAX };
    const FOR_A_CAP: Steps = Steps { timers: TIMER_STEPS, purge: 0 };
}

fn exit_for(cause: RemovalCause) -> Exit {
    match cause {
        RemovalCause::Evicted => Exit::Evicted,
        RemovalCause::Expired => Exit::Expired,
        _ => Exit::Other,
    }
}

pub struct Room<'a> {
    state: &'a mut State,
    shared: &'a Shared,
    access: Access<'a>,
}

impl<'a> Room<'a> {
    #[inline]
    pub fn new(state: &'a mut State, shared: &'a Shared, access: Access<'a>) -> Self {
        Self { state, shared, access }
    }

    /// Returns whether it has left lapsed entries that the plan wanted removed.
    #[inline]
    pub fn make(&mut self, plan: &Plan) -> bool {
        if !self.state.dead.is_empty() {
            self.unlink_dead();
        }
        while let Some(id) =
            plan.evict.then(|| self.state.residents.tenants.as_mut()?.next_over_cap()).flatten()
        {
            self.enforce_cap(id, plan.now);
        }
        let may_have_lapsed = plan.now.is_some() || self.state.residents.may_have_invalidated();
        let has_left_some = may_have_lapsed && self.remove_lapsed(plan);
        // The policy may not have heard of a removal yet, and the totals have.
        let is_over = plan.evict && self.state.residents.tiers.is_over();
        match is_over.then(|| self.shared.totals().start_eviction()).flatten() {
            Some(change) if self.state.residents.have_minimums() => {
                self.evict_beside_minimums(change, plan.now)
            }
            Some(change) => self.evict(change, plan.now),
            None => self.state.residents.tiers.relax(),
        }
        self.settle_tenants();
        has_left_some
    }

    #[inline]
    fn settle_tenants(&mut self) {
        let Residents { tiers, tenants, .. } = &mut self.state.residents;
        tenants
            .as_mut()
            .and_then(|tenants| tenants.settle(tiers))
            .into_iter()
            .for_each(|reserved| self.shared.limits.set_reserved(reserved));
    }

    /// Kills and unlinks an entry that has left the policy, unless a writer has removed it first.
    #[inline(always)]
    fn remove(&mut self, change: &mut Change, Resident(handle): Resident, cause: RemovalCause) {
        let State { residents, timers, resizer, dead, buffers, .. } = self.state;
        let member = residents.forget(handle.entry(), exit_for(cause));
        let (timer, has_listener) =
            (timers.cancel(handle.entry()), handle.entry().kind().has_listener());
        if has_listener {
            self.shared.notifier.expect();
        }
        let mut removed = match handle.kill(cause) {
            Ok(removed) => removed,
            Err(handle) => {
                if has_listener {
                    self.shared.notifier.unexpect();
                }
                return buffers.garbage.extend(handle.release_with([timer, member]));
            }
        };
        self.shared.totals().discharge(self.access.scratch(), change, removed.entry(), cause);
        timer.into_iter().for_each(|timer| removed.absorb(timer));
        member.into_iter().for_each(|member| removed.absorb(member));
        let locked = resizer.try_lock(self.access, removed.entry().hash().position);
        match locked.and_then(|mut locked| locked.unlink_dead(removed.entry())) {
            Some(hold) => removed.absorb(hold),
            None => dead.push(removed.share()),
        }
        if has_listener {
            buffers.notifications.push(removed);
        } else {
            removed.release(|item| buffers.garbage.push(item));
        }
    }

    #[cold]
    fn unlink_dead(&mut self) {
        let State { resizer, dead, buffers, .. } = self.state;
        for handle in mem::take(dead) {
            match resizer.try_lock(self.access, handle.entry().hash().position) {
                Some(mut locked) => {
                    let hold = locked.unlink_dead(handle.entry());
                    match handle.release_with([hold]) {
                        // A background thread may have expired it, and is to drop its key.
                        Some(item) if self.shared.notifier.is_strict() => {
                            self.shared.table.collector().earmark(item);
                            self.shared.leftovers.note();
                        }
                        item => buffers.garbage.extend(item),
                    }
                }
                None => dead.push(handle),
            }
        }
    }

    /// Removes an entry that has lapsed, and returns what it took.
    fn remove_at(&mut self, change: &mut Change, slot: Slot) -> Usage {
        let entry = self.state.residents.tiers.item(slot).0.entry();
        let cause = if entry.is_invalidated() {
            entry.cause_once_invalidated()
        } else {
            RemovalCause::Expired
        };
        let resident = self.state.residents.tiers.remove(slot, exit_for(cause));
        let usage = Usage::of(resident.size());
        self.remove(change, resident, cause);
        usage
    }

    /// Removes one entry that is invalidated, or is expired and of this priority or above.
    fn remove_one_lapsed(
        &mut self,
        change: &mut Change,
        lowest: Priority,
        now: Option<u64>,
        steps: &mut Steps,
    ) -> Option<Usage> {
        let State { residents, timers, .. } = self.state;
        let invalidated =
            residents.may_have_invalidated().then(|| residents.next_invalidated(&mut steps.purge));
        let slot = invalidated.flatten().or_else(|| {
            let entry = timers.next_expired(lowest, now?, &mut steps.timers)?;
            Some(slot_of(entry).expect("the policy has every entry with a timer"))
        })?;
        Some(self.remove_at(change, slot))
    }

    /// Returns whether it stopped short.
    fn remove_lapsed(&mut self, plan: &Plan) -> bool {
        let (mut change, mut spare) = (Change::default(), plan.expire);
        let mut steps = Steps { timers: TIMER_STEPS, purge: PURGE_STEPS };
        if plan.evict && self.state.residents.tiers.is_over() {
            spare = Usage { entries: spare.entries.max(LAPSE_HEADROOM), bytes: u128::MAX };
        }
        loop {
            let is_needed = plan.evict && self.state.residents.tiers.is_over();
            if !is_needed && (spare.entries == 0 || spare.bytes == 0) {
                break;
            }
            steps.purge = if is_needed { usize::MAX } else { steps.purge.min(PURGE_STEPS) };
            let Some(usage) =
                self.remove_one_lapsed(&mut change, Priority::Volatile, plan.now, &mut steps)
            else {
                break;
            };
            spare = if is_needed { spare } else { spare.minus(usage) };
        }
        self.shared.totals().commit(change);
        let is_due = plan.now.is_some_and(|now| self.state.timers.next_due() <= now);
        plan.expire.entries > 0 && (is_due || self.state.residents.may_have_invalidated())
    }

    /// Brings what minimums keep from a new entry up to date, and returns whether that fits.
    fn refit(&mut self, fit: &mut Fit<'_>) -> bool {
        self.settle_tenants();
        fit.reserved = self.state.residents.reserved_against(fit.kind, fit.new.priority);
        if fit.reserved != Usage::default() && fit.shortfall() != Usage::default() {
            let Residents { tiers, tenants, .. } = &mut self.state.residents;
            tenants.iter_mut().for_each(|tenants| tenants.fill_shelters(tiers));
            tiers.compact();
            self.settle_tenants();
            fit.reserved = self.state.residents.reserved_against(fit.kind, fit.new.priority);
        }
        fit.holds()
    }

    /// Removes lapsed entries that keep a new one from fitting. Returns what minimums then keep from it.
    pub fn make_way(&mut self, mut fit: Fit<'_>, now: Option<u64>) -> Usage {
        if self.refit(&mut fit) {
            return fit.reserved;
        }
        let (State { residents, timers, .. }, priority, needed) =
            (&*self.state, fit.new.priority, fit.shortfall());
        let lowest =
            if residents.have_minimums() { priority } else { priority.lowest_that_blocks() };
        let could_help = residents.may_have_invalidated()
            || now.is_some_and(|now| timers.expired_cover(lowest, now, needed));
        let (mut steps, mut own_steps) = (Steps::UNLIMITED, Steps::FOR_A_CAP);
        loop {
            let mut change = Change::default();
            let has_removed = match Terms::of(fit.kind)
                .filter(|_| fit.shortfall() == Usage::default())
            {
                Some(terms) => self.remove_lapsed_for(&mut change, terms.id(), now, &mut own_steps),
                None => {
                    could_help
                        && self.remove_one_lapsed(&mut change, lowest, now, &mut steps).is_some()
                }
            };
            self.shared.totals().commit(change);
            if !has_removed || self.refit(&mut fit) {
                return fit.reserved;
            }
        }
    }

    /// Removes one of a tenant's invalidated entries, or else an expired one that may be its own. The timers
    /// are shared, so that takes one of the `steps`.
    fn remove_lapsed_for(
        &mut self,
        change: &mut Change,
        id: TenantId,
        now: Option<u64>,
        steps: &mut Steps,
    ) -> bool {
        let Some(tenant) = self.state.residents.tenants().change(id) else { return false };
        let now = now.filter(|_| tenant.timed > 0);
        if let Some(slot) = tenant.next_invalidated(&mut { usize::MAX }) {
            self.remove_at(change, slot);
            return true;
        }
        steps.timers = steps.timers.saturating_sub(1);
        self.remove_one_lapsed(change, Priority::Volatile, now, steps).is_some()
    }

    /// Brings a tenant within its cap. Of other namespaces' entries, it removes only expired ones.
    #[cold]
    fn enforce_cap(&mut self, id: TenantId, now: Option<u64>) {
        let (mut change, mut steps) = (Change::default(), Steps::FOR_A_CAP);
        while self.state.residents.tenants().change(id).is_some_and(|tenant| tenant.tiers.is_over())
        {
            if !self.remove_lapsed_for(&mut change, id, now, &mut steps) {
                self.evict_over_cap(&mut change, id, now);
                break;
            }
        }
        self.shared.totals().commit(change);
    }

    fn evict_over_cap(&mut self, change: &mut Change, id: TenantId, now: Option<u64>) {
        let Some(tenant) = self.state.residents.tenants().change(id) else { return };
        let (terms, mut victims) = (tenant.terms.clone(), Vec::new());
        let Some(ending) = terms.totals().start_eviction() else { return };
        tenant.tiers.evict(&mut victims);
        for Member(handle) in victims {
            let slot =
                slot_of(handle.entry()).expect("the cache's policy has every tenant's entries");
            let resident = self.state.residents.tiers.remove(slot, Exit::Other);
            self.state.buffers.garbage.extend(handle.release());
            self.remove_victim(change, resident, now);
        }
        terms.totals().commit(ending);
    }

    #[inline(always)]
    fn remove_victim(&mut self, change: &mut Change, victim: Resident, now: Option<u64>) {
        let entry = victim.0.entry();
        // No invalidated entry is left by now.
        let cause =
            if entry.has_expired(now) { RemovalCause::Expired } else { RemovalCause::Evicted };
        self.remove(change, victim, cause);
    }

    #[cold]
    fn evict_beside_minimums(&mut self, mut change: Change, now: Option<u64>) {
        let (mut quota, mut highest) = (self.state.residents.tiers.quota(), Priority::Volatile);
        while quota.wants_more() {
            let Residents { tiers, tenants, .. } = &mut self.state.residents;
            let slot = tenants.get_or_insert_default().victim(tiers, quota.is_over());
            let Some((slot, item)) = slot.map(|slot| (slot, tiers.item(slot))) else { break };
            // Headroom comes only from the priorities that have had to give.
            highest = if quota.is_over() { highest.max(item.priority()) } else { highest };
            if item.priority() > highest || !quota.take(item.size()) {
                break;
            }
            let victim = tiers.remove(slot, Exit::Evicted);
            self.remove_victim(&mut change, victim, now);
        }
        self.state.residents.tiers.settle(true);
        self.shared.totals().commit(change);
    }

    fn evict(&mut self, mut change: Change, now: Option<u64>) {
        let mut victims = mem::take(&mut self.state.buffers.victims);
        self.state.residents.tiers.evict(&mut victims);
        let table = &self.shared.table;
        let prefetch = |victim: &Resident| table.prefetch_bucket(victim.0.entry().hash());
        victims.iter().take(VICTIM_LOOKAHEAD).for_each(prefetch);
        let mut rest = victims.drain(..);
        while let Some(victim) = rest.next() {
            rest.as_slice().get(VICTIM_LOOKAHEAD - 1).into_iter().for_each(prefetch);
            self.remove_victim(&mut change, victim, now);
        }
        self.shared.totals().commit(change);
        drop(rest);
        victims.shrink_to(4 * BATCH);
        self.state.buffers.victims = victims;
    }
}
