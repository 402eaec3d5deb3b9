//! Whether a new entry fits beside those that it may not evict.

use super::tenants::Terms;
use super::totals::{Charge, Totals};
use crate::RejectReason;
use crate::entry::Kind;
use crate::policy::Usage;

/// One write's question.
#[derive(Clone, Copy)]
pub struct Fit<'a> {
    pub totals: Totals<'a>,
    pub kind: &'a Kind,
    pub new: Charge,
    /// The entry that it replaces.
    pub old: Option<Charge>,
    /// What other tenants' minimums keep from it.
    pub reserved: Usage,
}

impl<'a> Fit<'a> {
    fn cap(self) -> Option<Totals<'a>> {
        Terms::of(self.kind).map(Terms::totals)
    }

    /// How much the cache's limits lack.
    pub fn shortfall(self) -> Usage {
        self.totals.shortfall(self.new, self.old, self.reserved)
    }

    #[inline]
    pub fn holds(self) -> bool {
        (self.kind.tenant.is_none() && self.totals.surely_fits(self.new))
            || self.holds_beside_others()
    }

    #[inline(never)]
    fn holds_beside_others(self) -> bool {
        let none = Usage::default();
        self.shortfall() == none
            && self.cap().is_none_or(|cap| cap.shortfall(self.new, self.old, none) == none)
    }

    /// Whether it fits with no eviction, other than of lower priorities, or for its tenant's minimum.
    #[cfg(feature = "snapshot")]
    pub fn is_free(self) -> bool {
        let within_minimum =
            Terms::of(self.kind).is_some_and(|terms| terms.covers_another(self.new.size));
        (within_minimum || self.totals.has_free_room(self.new))
            && self.cap().is_none_or(|cap| cap.has_free_room(self.new))
    }

    /// Why it does not fit.
    pub fn reason(self) -> RejectReason {
        let mut limits = [Some(self.totals), self.cap()].into_iter().flatten().map(Totals::limit);
        if limits.any(|limit| Usage::of(self.new.size).exceeds(limit)) {
            RejectReason::TooLarge
        } else {
            RejectReason::NoRoom
        }
    }
}
