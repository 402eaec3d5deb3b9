//! The steps of a round that make room: first under a tenant's cap, and then within the cache's limits.

use super::guard::{Blocked, PartitionGuard};
use super::maintainer::Unpaid;
use super::partition::{PartitionId, slot_of};
use super::round::{Reason, Round, STEP};
use super::space::ErasedKeyspace;
use crate::Priority;
use crate::budget::{Charge, Fit, Terms, is_over};
use crate::entry::KeyHash;
use crate::policy::{HEADROOM, Quota, Usage};
use crate::sync::{Backoff, Wait};
use crate::table::{Access, Victim};

/// The limit that room is made within.
#[derive(Clone, Copy)]
pub enum Bound<'s> {
    Cache,
    /// That of this keyspace, which is a tenant.
    Cap(&'s ErasedKeyspace),
}

/// The entry that a write has stored. It may have gone since.
#[derive(Clone, Copy)]
pub struct Newcomer {
    pub hash: KeyHash,
    pub address: usize,
}

/// The room that a call has to see to.
#[derive(Clone, Copy)]
pub struct Debt<'s> {
    pub space: Option<&'s ErasedKeyspace>,
    /// How much it has added to the cache, and to its tenant.
    pub growth: Usage,
    pub tenant_growth: Usage,
    /// It evicts nothing higher.
    pub priority: Priority,
    pub spares: Spares,
}

/// Which entry no eviction may take.
#[derive(Clone, Copy)]
pub enum Spares {
    Newcomer(Newcomer),
    /// Each partition's latest.
    Latest,
    Nothing,
}

impl<'s> Debt<'s> {
    /// All of the excess, as when a limit has been lowered.
    pub fn unlimited(space: Option<&'s ErasedKeyspace>) -> Self {
        let all = Usage { entries: usize::MAX, bytes: u128::MAX };
        Self {
            space,
            growth: all,
            tenant_growth: all,
            priority: Priority::Pinned,
            spares: Spares::Nothing,
        }
    }

    pub(super) fn terms(&self) -> Option<&'s Terms> {
        self.space?.terms()
    }

    fn owed(&self, bound: Bound<'_>) -> Usage {
        if matches!(bound, Bound::Cache) { self.growth } else { self.tenant_growth }
    }
}

/// How far the search for victims has gone. Only races take it beyond the first stage.
#[derive(Default)]
struct Search {
    has_drained_all: bool,
    /// For a victim that has been booked, and whose writer has yet to push its event.
    patience: Backoff,
    backoff: Backoff,
}

impl<'a> Round<'a> {
    /// Makes room until the limits hold or the debt is paid. The writer has fenced since it was booked. Returns whether
    /// it has freed anything.
    pub fn pay(&mut self, debt: &mut Debt<'_>) -> Result<bool, Blocked> {
        let (budget, account) = (&self.maintainer.budget, self.account());
        let (growth, mut search, mut has_freed) =
            (debt.growth.min(Usage::of(1 << 30)), Search::default(), false);
        if let Some((space, terms)) = debt.space.zip(debt.terms()) {
            while is_over(terms.total(), terms.cap(), debt.tenant_growth) {
                has_freed |= self.make_room(Bound::Cap(space), debt, &mut search)?;
            }
            if account.is_within_credit() {
                return Ok(has_freed);
            }
        }
        loop {
            // The writer's own survey may have shown already that it has to evict.
            if !self
                .survey
                .as_ref()
                .is_some_and(|survey| is_over(survey.total, survey.limit, debt.growth))
            {
                self.survey = budget.cover(account, debt.growth, growth);
            }
            let Some(survey) = &self.survey else { return Ok(has_freed) };
            budget.keep_claim(account, survey, debt.growth);
            has_freed |= self.make_room(Bound::Cache, debt, &mut search)?;
            if debt.growth == Usage::default() && account.is_within_credit() {
                return Ok(has_freed);
            }
            self.survey = None;
        }
    }

    pub(super) fn pay_for_another(&mut self, unpaid: &Unpaid) -> Result<(), Blocked> {
        let Unpaid { ref space, growth } = *unpaid;
        self.account().close();
        self.pay(&mut Debt {
            growth,
            tenant_growth: growth,
            spares: Spares::Latest,
            ..Debt::unlimited(space.as_deref())
        })
        .map(drop)
    }

    /// Takes one step, and returns whether it has freed anything.
    fn make_room(
        &mut self,
        bound: Bound<'_>,
        debt: &mut Debt<'_>,
        search: &mut Search,
    ) -> Result<bool, Blocked> {
        self.freed = Usage::default();
        let mut open = self.drain_own()?;
        let mut has_found = false;
        if self.may_have_lapsed() {
            open = None;
            has_found = self.remove_lapsed_for_room(bound)?;
        }
        if !has_found && !self.evict(bound, debt, open, search)? {
            self.search_further(bound, debt, search)?;
        }
        debt.growth = debt.growth.minus(self.freed);
        debt.tenant_growth = debt.tenant_growth.minus(self.freed);
        Ok(self.freed.entries > 0)
    }

    /// What one step should take, as of now.
    #[inline]
    pub(super) fn quota(&mut self, bound: Bound<'_>, debt: &Debt<'_>) -> Quota {
        let maintainer = self.maintainer;
        let (excess, limit, sharers) = match bound {
            Bound::Cap(space) => {
                space.terms().map(|terms| (terms.excess(), terms.cap(), 1)).unwrap_or_default()
            }
            Bound::Cache => {
                // Other writers may have made room while this one waited for its lock.
                if !maintainer.budget.has_one_account() {
                    self.survey = None;
                }
                let survey = self.survey();
                // Each partition may be making room at the same time.
                (survey.excess(), survey.limit, maintainer.plain.used().min(survey.accounts))
            }
        };
        let (needed, parts) = (excess.min(debt.owed(bound)), HEADROOM as usize * sharers.max(1));
        let with_headroom = |needed: u128, limit: usize| {
            if needed == 0 || maintainer.is_exact() {
                needed
            } else {
                needed + (limit / parts) as u128
            }
        };
        let allowed = Usage {
            entries: with_headroom(needed.entries as u128, limit.entries) as usize,
            bytes: with_headroom(needed.bytes, limit.bytes as usize),
        };
        Quota::new(needed, allowed, STEP)
    }

    /// Evicts a batch of the lowest priority. Returns false if it has found nothing that it may evict.
    fn evict(
        &mut self,
        bound: Bound<'_>,
        debt: &Debt<'_>,
        mut open: Option<PartitionGuard<'a>>,
        search: &mut Search,
    ) -> Result<bool, Blocked> {
        let mut victims = Vec::with_capacity(4);
        for &priority in self.priorities(bound, debt.priority).iter().flatten() {
            let is_patient = !search.has_drained_all
                || self.wait == Wait::Allowed && !search.patience.is_exhausted();
            let holds_out = is_patient && self.is_owed_a_victim(bound, debt, priority);
            let has_chosen = match bound {
                Bound::Cap(space) => {
                    drop(open.take());
                    self.choose_under_cap(space, priority, debt, &mut victims)?
                }
                Bound::Cache if self.maintainer.tenants.are_any() => {
                    drop(open.take());
                    self.arbitrate(
                        priority,
                        debt,
                        holds_out && priority == debt.priority,
                        &mut victims,
                    )?
                }
                Bound::Cache => self.choose_plain(open.take(), priority, debt, &mut victims)?,
            };
            if has_chosen {
                self.take_out(
                    &mut victims,
                    if matches!(bound, Bound::Cap(_)) { Reason::Cap } else { Reason::Room },
                );
                return Ok(true);
            }
            // This priority's entries may be in other threads' rings.
            if !search.has_drained_all {
                break;
            }
            if holds_out {
                search.patience.wait();
                self.survey = None;
                return self.drain_all().map(|()| true);
            }
        }
        Ok(false)
    }

    /// Those that have entries within the bound, and that an entry of the `highest` may evict.
    #[inline]
    fn priorities(&mut self, bound: Bound<'_>, highest: Priority) -> [Option<Priority>; 3] {
        let budget = &self.maintainer.budget;
        if !budget.has_priorities() {
            return [Some(Priority::Standard), None, None];
        }
        let usage = match bound {
            Bound::Cap(space) => space.terms().map(Terms::usage).unwrap_or_default(),
            Bound::Cache => budget.divide(self.survey().total),
        };
        let present = |priority| {
            (priority <= highest && usage[priority as usize].entries > 0).then_some(priority)
        };
        [present(Priority::Volatile), present(Priority::Standard), present(Priority::Critical)]
    }

    /// Whether the totals show an entry of this priority that has to go before a newcomer or its tenant gives anything up.
    #[inline]
    fn is_owed_a_victim(&self, bound: Bound<'_>, debt: &Debt<'_>, priority: Priority) -> bool {
        let is_kept = |terms: &Terms| {
            let (budget, new) =
                (&self.maintainer.budget, Charge { priority, size: 0, is_tenants: true });
            let blocked = Fit { budget, terms: Some(terms), new, old: None }.blocked();
            terms.is_covered()
                && !blocked.plus(terms.usage()[priority as usize]).exceeds(budget.limit())
        };
        matches!(debt.spares, Spares::Newcomer(_))
            && (priority < debt.priority
                || matches!(bound, Bound::Cache) && debt.terms().is_some_and(is_kept))
    }

    /// Adds victims from one partition. Returns whether it had any.
    pub(super) fn choose(
        &mut self,
        guard: &mut PartitionGuard<'_>,
        priority: Priority,
        quota: &mut Quota,
        victims: &mut Vec<Victim>,
    ) -> bool {
        let first = victims.len();
        guard.evict(priority, quota, victims);
        let has_any = victims.len() > first;
        self.discharge(guard.terms(), victims, first);
        has_any
    }

    /// Makes a partition ready to give victims.
    pub(super) fn prepare(&mut self, guard: &mut PartitionGuard<'_>, debt: &Debt<'_>) {
        guard.begin(&mut self.survey, None);
        let (space, Newcomer { hash, address }) = match (debt.spares, debt.space) {
            (Spares::Newcomer(newcomer), Some(space)) => (space, newcomer),
            (Spares::Latest, _) => return,
            _ => return guard.tiers.spare(None),
        };
        if guard.tiers.spared().is_none_or(|spared| spared.entry().address() != address) {
            let may_be_here = guard.home.tenant_index().is_none() == space.tenant().is_none()
                && space.tenant().is_none_or(|tenant| tenant.home == guard.home);
            let look = || {
                Access::new(space.table(), self.local)
                    .inspect(hash, address, |entry| slot_of(*entry))
            };
            let slot = may_be_here.then(look).flatten();
            let slot = slot.filter(|&slot| {
                guard.tiers.get(slot).is_some_and(|there| there.entry().address() == address)
            });
            guard.tiers.spare(slot);
        }
    }

    /// Returns whether it has chosen any victims, or has found that none is needed.
    fn choose_under_cap(
        &mut self,
        space: &ErasedKeyspace,
        priority: Priority,
        debt: &Debt<'_>,
        victims: &mut Vec<Victim>,
    ) -> Result<bool, Blocked> {
        let Some(tenant) = space.tenant() else { return Ok(true) };
        let mut guard = PartitionGuard::tenant(self.maintainer, tenant, self.wait)?;
        let mut quota = self.quota(Bound::Cap(space), debt);
        self.prepare(&mut guard, debt);
        Ok(!quota.is_short() || self.choose(&mut guard, priority, &mut quota, victims))
    }

    /// Locks the plain partition that should give up entries of this priority, or `open` if that one is busy.
    #[inline]
    pub(super) fn lock_giver(
        &mut self,
        open: Option<PartitionGuard<'a>>,
        priority: Priority,
    ) -> Result<PartitionGuard<'a>, Blocked> {
        let (maintainer, own) = (self.maintainer, open.as_ref().map(|open| open.home));
        let mut home = PartitionId::FIRST;
        if priority == Priority::Standard && !maintainer.plain.is_single() {
            let survey = self.survey();
            if let Some(open) = &open {
                open.publish_usage();
            }
            home = maintainer.plain.giver(
                own,
                maintainer.plain.active(survey),
                survey.is_by_entries(),
            );
        }
        match open {
            Some(open) if open.home == home => Ok(open),
            Some(open) if open.tiers.usage()[priority as usize].entries > STEP => {
                Ok(PartitionGuard::plain(maintainer, home, Wait::Never).unwrap_or(open))
            }
            open => {
                drop(open);
                PartitionGuard::plain(maintainer, home, self.wait)
            }
        }
    }

    /// As [`choose_under_cap`](Self::choose_under_cap), from the plain partitions.
    pub(super) fn choose_plain(
        &mut self,
        open: Option<PartitionGuard<'a>>,
        priority: Priority,
        debt: &Debt<'_>,
        victims: &mut Vec<Victim>,
    ) -> Result<bool, Blocked> {
        let (maintainer, mut guard) = (self.maintainer, self.lock_giver(open, priority)?);
        let mut others = (0..maintainer.plain.used() as u32).map(PartitionId);
        loop {
            let (mut quota, mut has_chosen) = (self.quota(Bound::Cache, debt), false);
            self.prepare(&mut guard, debt);
            // A large newcomer takes its room in steps, so that each partition gives only its worst.
            let most = if maintainer.plain.is_single() { STEP } else { guard.tiers.len() / 4 + 1 };
            quota.at_most(most, |quota| {
                has_chosen = !quota.is_short() || self.choose(&mut guard, priority, quota, victims)
            });
            let Some(home) = others.next().filter(|_| !has_chosen) else { return Ok(has_chosen) };
            drop(guard);
            guard = PartitionGuard::plain(maintainer, home, self.wait)?;
        }
    }

    /// The entries that it could have evicted are in other threads' hands, or have been evicted by those threads.
    #[cold]
    fn search_further(
        &mut self,
        bound: Bound<'_>,
        debt: &mut Debt<'_>,
        search: &mut Search,
    ) -> Result<(), Blocked> {
        let budget = &self.maintainer.budget;
        if std::mem::replace(&mut search.has_drained_all, true) {
            let new = Charge { priority: debt.priority, size: 0, is_tenants: false };
            let is_out_of_reach = match bound {
                Bound::Cache => Fit { budget, terms: debt.terms(), new, old: None }
                    .blocked()
                    .exceeds(budget.limit()),
                Bound::Cap(space) => space.terms().is_none_or(|terms| {
                    terms.usage_from(debt.priority.lowest_that_blocks()).exceeds(terms.cap())
                }),
            };
            let is_hopeless = is_out_of_reach || search.backoff.is_exhausted();
            match debt.spares {
                // It has lost a race for the room that it saw.
                Spares::Newcomer(_) | Spares::Latest => debt.spares = Spares::Nothing,
                // Another writer has evicted the newcomer, and so this one makes the room for that.
                Spares::Nothing if is_hopeless && debt.priority != Priority::Pinned => {
                    debt.priority = Priority::Pinned
                }
                Spares::Nothing if is_hopeless && matches!(bound, Bound::Cache) => {
                    debt.growth = Usage::default()
                }
                Spares::Nothing if is_hopeless => debt.tenant_growth = Usage::default(),
                Spares::Nothing if self.wait == Wait::Never => return Err(Blocked),
                Spares::Nothing => search.backoff.wait(),
            }
        }
        budget.recall();
        self.survey = None;
        self.drain_all()
    }
}
