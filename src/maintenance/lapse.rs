//! The steps of a round that remove entries which have *lapsed*, by expiry or by invalidation.

use std::ops::ControlFlow;

use super::events::WriteEvent;
use super::guard::{Blocked, PartitionGuard};
use super::partition::{PartitionId, slot_of};
use super::purge::{Walk, key_of};
use super::room::Bound;
use super::round::{Reason, Round, STEP, count_removal};
use super::space::ErasedKeyspace;
use crate::budget::Fit;
use crate::entry::{ErasedEntry, Removed};
use crate::notify::Reporter;
use crate::policy::{Exit, Usage};
use crate::sync::{Ordering::Relaxed, Wait};
use crate::table::{Access, Locked};
use crate::{Priority, RemovalCause};

/// The most timers of live entries that one step files again.
const TIMER_STEPS: usize = 4096;
/// The most buckets that a step searches for invalidated entries, when it needs no room.
pub const PURGE_STEPS: usize = 256;

/// How much one step takes out at most.
#[derive(Clone, Copy)]
pub struct Portion {
    pub most: Usage,
    /// How many buckets it may search, and how many timers of live entries it may file again.
    pub buckets: usize,
    pub timers: usize,
}

impl Portion {
    pub fn of(entries: usize) -> Self {
        Self {
            most: Usage { entries, bytes: u128::MAX },
            buckets: PURGE_STEPS,
            timers: TIMER_STEPS,
        }
    }

    /// Counts an entry.
    fn take(&mut self, size: usize) {
        self.most = self.most.minus(Usage::of(size));
    }

    fn has_more(&self) -> bool {
        self.most.entries > 0 && self.most.bytes > 0
    }
}

/// Which expired entries are of interest: those of this priority and above, in a partition with no minimum and with one.
type Lowest = [Priority; 2];
const ANY: Lowest = [Priority::Volatile; 2];

fn lowest_in(guard: &PartitionGuard<'_>, lowest: Lowest) -> Priority {
    lowest[usize::from(guard.terms().is_some_and(|terms| terms.has_minimum()))]
}

impl<'a> Round<'a> {
    #[inline]
    pub fn may_have_lapsed(&self) -> bool {
        let maintainer = self.maintainer;
        maintainer.purges.are_any()
            || self.now.is_some_and(|now| {
                maintainer.events.pending_due().min(maintainer.filed_due()) <= now
            })
    }

    /// Takes one step. Returns whether it has found anything.
    pub fn remove_lapsed(&mut self, portion: Portion) -> Result<bool, Blocked> {
        self.freed = Usage::default();
        Ok(self.may_have_lapsed()
            && (self.expire(Bound::Cache, ANY, portion)? || self.purge(Bound::Cache, portion)?))
    }

    /// As [`remove_lapsed`](Self::remove_lapsed), but it finds an invalidated entry if there is one.
    pub(super) fn remove_lapsed_for_room(&mut self, bound: Bound<'_>) -> Result<bool, Blocked> {
        let portion = Portion { buckets: usize::MAX, ..Portion::of(STEP) };
        Ok(self.purge(bound, portion)? || self.expire(bound, ANY, portion)?)
    }

    /// Removes lapsed entries that keep a new one from fitting. It expires none unless that would be enough.
    pub fn make_way(&mut self, space: &ErasedKeyspace, fit: Fit<'_>) -> Result<(), Blocked> {
        let portion = Portion { buckets: usize::MAX, timers: usize::MAX, ..Portion::of(STEP) };
        let blocking = fit.new.priority.lowest_that_blocks();
        let bounds =
            [(Bound::Cap(space), [blocking; 2]), (Bound::Cache, [blocking, fit.new.priority])];
        for (bound, lowest) in bounds {
            let lack = || {
                if matches!(bound, Bound::Cache) {
                    fit.shortfall()
                } else {
                    fit.shortfall_under_cap()
                }
            };
            while lack() != Usage::default() && self.purge(bound, portion)? {}
            let (mut needed, now) = (lack(), self.now.unwrap_or(0));
            if needed != Usage::default() {
                self.visit_due(bound, &mut |_, guard| {
                    needed = guard.timers.still_needed(lowest_in(guard, lowest), now, needed);
                    if needed == Usage::default() {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    }
                })?;
            }
            while needed == Usage::default()
                && lack() != needed
                && self.expire(bound, lowest, portion)?
            {}
            if lack() != Usage::default() {
                break;
            }
        }
        Ok(())
    }

    /// Visits the partitions within the bound that may have expired entries.
    fn visit_due(
        &mut self,
        bound: Bound<'_>,
        visit: &mut dyn FnMut(&mut Self, &mut PartitionGuard<'_>) -> ControlFlow<()>,
    ) -> Result<(), Blocked> {
        let (maintainer, wait) = (self.maintainer, self.wait);
        let Some(now) = self.now else { return Ok(()) };
        if maintainer.events.pending_due() <= now {
            self.drain_all()?;
        }
        if let Bound::Cap(space) = bound {
            if let Some(tenant) = space.tenant().filter(|_| maintainer.tenants.next_due() <= now) {
                let _ = visit(self, &mut PartitionGuard::tenant(maintainer, tenant, wait)?);
            }
            return Ok(());
        }
        for (home, _) in
            maintainer.plain.all().filter(|(_, cell)| cell.next_due.load(Relaxed) <= now)
        {
            if visit(self, &mut PartitionGuard::plain(maintainer, home, wait)?).is_break() {
                return Ok(());
            }
        }
        if maintainer.tenants.next_due() <= now {
            let (register, mut cursor) =
                (&mut *maintainer.tenants.lock(wait).ok_or(Blocked)?, (0, PartitionId::FIRST));
            while let Some(space) = register.next_due(&mut cursor, now) {
                let Some(tenant) = space.tenant() else { continue };
                let mut guard = PartitionGuard::tenant(maintainer, tenant, wait)?;
                let flow = visit(self, &mut guard);
                guard.close(register);
                if flow.is_break() {
                    break;
                }
            }
            maintainer.tenants.review_next_due(register);
        }
        Ok(())
    }

    /// Returns whether it has found anything.
    fn expire(
        &mut self,
        bound: Bound<'_>,
        lowest: Lowest,
        mut portion: Portion,
    ) -> Result<bool, Blocked> {
        let (mut victims, mut has_found, now) = (Vec::new(), false, self.now.unwrap_or(0));
        let result = self.visit_due(bound, &mut |round, guard| {
            let (first, lowest) = (victims.len(), lowest_in(guard, lowest));
            guard.begin(&mut round.survey, None);
            guard.has_expired = true;
            while let Some(entry) = portion
                .has_more()
                .then(|| guard.timers.next_expired(lowest, now, &mut portion.timers))
                .flatten()
            {
                let slot = slot_of(entry);
                portion.take(entry.size());
                victims.push(guard.remove(slot, Exit::Expired));
            }
            has_found |= victims.len() > first;
            round.discharge(guard.terms(), &mut victims, first);
            if portion.has_more() && portion.timers > 0 {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        self.take_out(&mut victims, Reason::Expiry);
        result.map(|()| has_found).or_else(|blocked| has_found.then_some(true).ok_or(blocked))
    }

    /// Walks on through the tables that have invalidated entries. Returns whether it has found any.
    pub(super) fn purge(
        &mut self,
        bound: Bound<'_>,
        mut portion: Portion,
    ) -> Result<bool, Blocked> {
        let (purges, mut removals) = (&self.maintainer.purges, Vec::new());
        if !purges.are_any() {
            return Ok(false);
        }
        let mut walks = purges.lock(self.wait).ok_or(Blocked)?;
        self.expect_removals();
        let (mut from, to) = match bound {
            Bound::Cache => (0, usize::MAX),
            Bound::Cap(space) => (key_of(space), key_of(space)),
        };
        while from <= to && portion.has_more() && portion.buckets > 0 {
            let Some((&key, walk)) = walks.range_mut(from..=to).next() else { break };
            self.walk(walk, &mut portion, &mut removals);
            if walk.ranges.is_empty() {
                walks.remove(&key);
            }
            from = key + 1;
        }
        purges.publish(&walks);
        if portion.buckets == 0 {
            purges.note_pause();
        }
        drop(walks);
        let has_found = !removals.is_empty();
        self.announce(removals, true);
        Ok(has_found)
    }

    /// It leaves a chain that is locked for a later step.
    fn walk(&mut self, walk: &mut Walk, portion: &mut Portion, removals: &mut Vec<Removed>) {
        let (access, space) = (Access::new(walk.space.table(), self.local), &*walk.space);
        let cause = |entry: ErasedEntry<'_>| {
            (space.has(entry) && entry.is_invalidated()).then(|| entry.cause_once_invalidated())
        };
        for _ in 0..walk.ranges.len() {
            let Some(mut range) = walk.ranges.pop_front() else { return };
            while !range.is_empty() {
                if !portion.has_more() || portion.buckets == 0 {
                    return walk.ranges.push_front(range);
                }
                let (start, first) = (range.start, removals.len());
                match access.lock_next(&mut range.start, Wait::Never) {
                    Some((mut locked, _)) => self.unlink_from(&mut locked, cause, removals),
                    None => {
                        access.skip_bucket(&mut range.start);
                        walk.ranges.push_back(start..range.start);
                    }
                }
                removals[first..].iter().for_each(|removed| portion.take(removed.entry().size()));
                portion.buckets -= 1;
            }
        }
    }

    /// Call this before entries are [unlinked](Self::unlink_from).
    pub(super) fn expect_removals(&mut self) {
        if self.maintainer.notifier.is_ordered() || self.reporter != Reporter::Remover {
            self.outbox.expect(self.reporter);
        }
    }

    /// Removes a chain's entries for which there is a `cause`, as a writer would. The caller goes on to
    /// [`announce`](Self::announce) them.
    pub(super) fn unlink_from(
        &mut self,
        locked: &mut Locked<'_>,
        cause: impl Fn(ErasedEntry<'_>) -> Option<RemovalCause>,
        removals: &mut Vec<Removed>,
    ) {
        for index in locked.indices() {
            let Some((cause, sealed)) = locked
                .entry(index)
                .and_then(&cause)
                .and_then(|cause| Some((cause, locked.seal(index)?)))
            else {
                continue;
            };
            let removed = locked.unlink(sealed, cause);
            let (entry, charge) = (removed.entry(), Some(removed.entry().into()));
            self.maintainer.budget.book(self.account(), None, charge);
            if let Some(terms) = ErasedKeyspace::of(entry).terms() {
                terms.book(None, charge);
            }
            count_removal(self.local, entry, cause);
            self.freed = self.freed.plus(Usage::of(entry.size()));
            removals.push(removed);
        }
    }

    /// Tells the policy and the listeners of removals, under no lock. Unless `notify` is set, listeners are told only of
    /// entries that had been invalidated.
    pub(super) fn announce(&mut self, removals: Vec<Removed>, notify: bool) {
        self.survey = None;
        for removed in &removals {
            if self.maintainer.events.push(self.local, WriteEvent::Depart(removed.share())) == 0 {
                let _ = self.drain_own();
            }
        }
        if !removals.is_empty() && self.drain_own().is_err() {
            self.leave_unpaid(None, Usage::default());
        }
        self.plan_freeing(removals.len());
        for removed in removals {
            if notify || removed.entry().is_invalidated() {
                self.outbox.add(removed);
            } else {
                removed.release(self.garbage());
            }
        }
        self.deliver();
    }
}
