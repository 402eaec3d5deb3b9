//! Chooses which partitions give up room, in a cache that has tenants.
//!
//! Of the partitions with entries of the lowest priority, those over their minimums go first, by what their next victims
//! are worth. Then comes the writer's own tenant. Other minimums give way only to a higher priority.

use std::sync::Arc;

use super::guard::{Blocked, PartitionGuard};
use super::partition::{Class, PartitionId};
use super::room::{Bound, Debt};
use super::round::Round;
use super::tenants::Register;
use crate::Priority;
use crate::policy::{Quota, Worth};
use crate::table::Victim;

/// The most tenants whose listings one step corrects before it takes whichever is first, unless the policy is exact.
const MAX_REVIEWS: usize = 64;

/// One step's choice of victims of one priority.
struct Choice<'c, 's> {
    priority: Priority,
    debt: &'c Debt<'s>,
    quota: Quota,
    victims: &'c mut Vec<Victim>,
    has_any: bool,
    /// A tenant that has only the entry which is spared.
    passed: Vec<PartitionId>,
    reviews: usize,
}

impl<'a> Round<'a> {
    /// Returns whether it has chosen any victims, or has found that none is needed.
    pub(super) fn arbitrate(
        &mut self,
        priority: Priority,
        debt: &Debt<'_>,
        spares_minimums: bool,
        victims: &mut Vec<Victim>,
    ) -> Result<bool, Blocked> {
        let register = &mut *self.maintainer.tenants.lock(self.wait).ok_or(Blocked)?;
        let quota = self.quota(Bound::Cache, debt);
        if !quota.is_short() {
            return Ok(true);
        }
        let mut choice = Choice {
            priority,
            debt,
            quota,
            victims,
            has_any: false,
            passed: Vec::new(),
            reviews: 0,
        };
        let result = self.choose_by_worth(register, &mut choice);
        if choice.has_any {
            return Ok(true);
        }
        result?;
        // The giver may have had only the entry which is spared.
        if !self.maintainer.plain.is_single()
            && self.choose_plain(None, priority, debt, choice.victims)?
        {
            return Ok(true);
        }
        if spares_minimums {
            return Ok(false);
        }
        // A minimum gives no headroom.
        choice.quota = Quota::new(quota.needed(), quota.needed(), super::round::STEP);
        let own = debt.space.and_then(|space| space.tenant()).map(|tenant| tenant.home);
        let covered = register.ranked(Class { priority, is_covered: true }).map(|(_, home)| home);
        let others = covered.filter(|&home| priority < debt.priority && Some(home) != own).take(2);
        for home in Vec::from_iter(own.into_iter().chain(others)) {
            if !choice.has_any {
                self.ask_tenant(register, home, None, true, &mut choice)?;
            }
        }
        Ok(choice.has_any)
    }

    /// Takes victims from the plain entries and the tenants that are over their minimums.
    fn choose_by_worth(
        &mut self,
        register: &mut Register,
        choice: &mut Choice<'_, '_>,
    ) -> Result<(), Blocked> {
        let (priority, class) =
            (choice.priority, Class { priority: choice.priority, is_covered: false });
        let mut plain = self
            .maintainer
            .plain
            .all()
            .next()
            .map(|_| self.lock_giver(None, priority))
            .transpose()?;
        plain.iter_mut().for_each(|plain| self.prepare(plain, choice.debt));
        let mut plain_worth = plain.as_mut().and_then(|plain| plain.least_worth(priority));
        while choice.quota.wants_more() {
            let mut ranked =
                register.ranked(class).filter(|(_, home)| !choice.passed.contains(home));
            let (first, second) = (ranked.next(), ranked.next().map(|(worth, _)| worth));
            drop(ranked);
            match (plain.as_mut().zip(plain_worth), first) {
                (Some((plain, worth)), _) if first.is_none_or(|(first, _)| worth <= first) => {
                    let has_given = self.take_share(plain, usize::MAX, choice);
                    plain_worth = plain.least_worth(priority).filter(|_| has_given);
                }
                (_, Some((_, home))) => {
                    self.ask_tenant(
                        register,
                        home,
                        second.into_iter().chain(plain_worth).min(),
                        false,
                        choice,
                    )?;
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Takes victims from a tenant, unless they turn out to be worth more than the `rival`'s. It corrects its listing.
    fn ask_tenant(
        &mut self,
        register: &mut Register,
        home: PartitionId,
        rival: Option<Worth>,
        overrides_minimum: bool,
        choice: &mut Choice<'_, '_>,
    ) -> Result<(), Blocked> {
        let space = register.space(home).map(Arc::clone);
        let Some(tenant) = space.as_deref().and_then(|space| space.tenant()) else { return Ok(()) };
        let (priority, mut guard) =
            (choice.priority, PartitionGuard::tenant(self.maintainer, tenant, self.wait)?);
        self.prepare(&mut guard, choice.debt);
        let is_eligible =
            overrides_minimum || guard.class() == Some(Class { priority, is_covered: false });
        let worth = is_eligible.then(|| guard.least_worth(priority)).flatten();
        choice.reviews += 1;
        let is_patient = choice.reviews <= MAX_REVIEWS || self.maintainer.is_exact();
        match worth {
            Some(worth) if is_patient && rival.is_some_and(|rival| worth > rival) => {}
            Some(_) => {
                let surplus = guard
                    .sizes
                    .as_ref()
                    .filter(|_| !overrides_minimum)
                    .map(|sizes| sizes.surplus(&tenant.terms, priority));
                let has_given = self.take_share(&mut guard, surplus.unwrap_or(usize::MAX), choice);
                choice.passed.extend((!has_given).then_some(home));
                choice.reviews = 0;
                guard.least_worth(priority);
            }
            None => choice.passed.push(home),
        }
        guard.close(register);
        Ok(())
    }

    /// Takes a few victims from a partition, as one says little of what a large partition's later ones are worth. A small
    /// one gives up to four, which share the cost of the visit.
    fn take_share(
        &mut self,
        guard: &mut PartitionGuard<'_>,
        most: usize,
        choice: &mut Choice<'_, '_>,
    ) -> bool {
        let len = guard.tiers.len();
        let share =
            if self.maintainer.is_exact() { 1 } else { (len / 32).max((len / 8).clamp(1, 4)) };
        let (Choice { priority, quota, victims, .. }, mut has_given) = (&mut *choice, false);
        quota.at_most(share.min(most), |quota| {
            has_given = self.choose(guard, *priority, quota, victims)
        });
        choice.has_any |= has_given;
        has_given
    }
}
