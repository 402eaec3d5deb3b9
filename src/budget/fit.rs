//! Whether a new entry fits beside those that it may not evict.

use super::tally::{Charge, Tally};
use super::terms::Terms;
use super::totals::Budget;
use crate::policy::Usage;
use crate::{Priority, RejectReason};

/// One write's question.
#[derive(Clone, Copy)]
pub struct Fit<'a> {
    pub budget: &'a Budget,
    /// Those of its namespace, if that is a tenant.
    pub terms: Option<&'a Terms>,
    pub new: Charge,
    /// The entry that it replaces.
    pub old: Option<Charge>,
}

impl Fit<'_> {
    /// What other tenants' minimums keep from it.
    fn reserved(self) -> Usage {
        let (priority, all) = (self.new.priority, self.budget.reserved(self.new.priority));
        let own = self.terms.and_then(|terms| terms.reserved.get(priority as usize));
        all.minus(own.map(Tally::get).unwrap_or_default())
    }

    fn lack(self, taken: Usage, old: Option<Charge>, limit: Usage) -> Usage {
        let old = old.filter(|old| old.priority >= self.new.priority.lowest_that_blocks());
        let freed = old.map_or(Usage::default(), |old| Usage::of(old.size));
        taken.minus(freed).plus(Usage::of(self.new.size)).minus(limit)
    }

    /// What it may not evict from the cache.
    pub fn blocked(self) -> Usage {
        self.budget.usage_from(self.new.priority.lowest_that_blocks()).plus(self.reserved())
    }

    /// How much the cache's limits lack.
    pub fn shortfall(self) -> Usage {
        self.lack(self.blocked(), self.old, self.budget.limit())
    }

    /// How much its namespace's cap lacks.
    pub fn shortfall_under_cap(self) -> Usage {
        self.terms.map_or(Usage::default(), |terms| {
            let taken = terms.usage_from(self.new.priority.lowest_that_blocks());
            self.lack(taken, self.old.filter(|old| old.is_tenants), terms.cap())
        })
    }

    #[inline]
    pub fn holds(self) -> bool {
        if self.budget.surely_fits(self.new) {
            // Then no tenant has an entry of a higher priority either.
            return self.fits_empty_cap();
        }
        self.holds_in_a_mixture()
    }

    #[inline]
    fn fits_empty_cap(&self) -> bool {
        self.terms.is_none_or(|terms| !Usage::of(self.new.size).exceeds(terms.cap()))
    }

    #[inline(never)]
    fn holds_in_a_mixture(&self) -> bool {
        let (budget, new) = (self.budget, Usage::of(self.new.size));
        // Most writes fit even beside what their own minimum keeps.
        if self.new.priority == Priority::Standard
            && !budget.has_priorities()
            && !budget.reserved(Priority::Standard).plus(new).exceeds(budget.limit())
        {
            return self.fits_empty_cap();
        }
        self.shortfall() == Usage::default() && self.shortfall_under_cap() == Usage::default()
    }

    /// Whether it fits with no eviction, other than of lower priorities, or for its tenant's minimum.
    #[cfg(feature = "snapshot")]
    pub fn is_free(self) -> bool {
        let (priority, new) = (self.new.priority, Usage::of(self.new.size));
        let is_covered = |terms: &Terms| {
            // Room for a minimum comes from the others. If they have none to give, its own newer entries would.
            let kept = self.blocked().plus(terms.usage()[priority as usize]).plus(new);
            terms.total().plus(new).is_covered_by(terms.minimum())
                && !kept.exceeds(self.budget.limit())
        };
        let fits_cap = |terms: &Terms| !terms.usage_from(priority).plus(new).exceeds(terms.cap());
        (!self.budget.usage_from(priority).plus(new).exceeds(self.budget.limit())
            || self.terms.is_some_and(is_covered))
            && self.terms.is_none_or(fits_cap)
    }

    /// Why it does not fit.
    pub fn reason(self) -> RejectReason {
        let mut limits = [self.budget.limit()].into_iter().chain(self.terms.map(Terms::cap));
        if limits.any(|limit| Usage::of(self.new.size).exceeds(limit)) {
            RejectReason::TooLarge
        } else {
            RejectReason::NoRoom
        }
    }
}
