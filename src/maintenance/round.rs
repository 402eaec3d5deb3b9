//! One caller's turn at maintenance. Its steps are in `apply`, `room` and `lapse`, and what they share is here.
//!
//! A writer makes room for its own growth, and for no more. A caller that may not wait, and finds a lock held, leaves its
//! debt *unpaid* to whoever has that lock. So every lock of maintenance is taken within a round.
//!
//! # Orderings
//!
//! A round that leaves a debt fences, and then tries again. Every round lets go of its locks, fences, and then looks for
//! debts. So the second try succeeds, or the holder of the lock that stops it sees the debt. If that holder is stopped in
//! turn, `handovers` shows it, and the first round goes on.

use std::ptr;
use std::sync::Arc;

use super::events::WriteEvent;
use super::guard::Blocked;
use super::maintainer::{Maintainer, Unpaid};
use super::space::ErasedKeyspace;
use super::upkeep::Upkeep;
use crate::budget::{Account, Amount, Survey, Terms};
use crate::entry::{ErasedEntry, NEVER, Resident};
use crate::notify::{Outbox, Reporter};
use crate::policy::Usage;
use crate::reclaim::{Count, Garbage, Haste, Local};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Wait, fence, hint};
use crate::table::{Access, Eviction, Victim, evict_all};
use crate::{Priority, RemovalCause};

/// The most entries that one step takes out.
pub const STEP: usize = 128;
/// From this many on, a step's victims are worth a scan of their own.
const OWN_SCAN: usize = 16;

/// Why victims have left their policy.
#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    Room,
    /// Room under their tenant's cap.
    Cap,
    /// They go only if their time is still up.
    Expiry,
}

pub struct Round<'a> {
    pub(super) maintainer: &'a Maintainer,
    pub(super) local: Local<'a>,
    pub(super) wait: Wait,
    /// `None` if nothing is to expire.
    pub(super) now: Option<u64>,
    pub(super) upkeep: Upkeep<'a>,
    pub(super) outbox: Outbox<'a>,
    /// Who should report what it evicts.
    pub(super) reporter: Reporter,
    /// What it has taken out of the cache since the caller last asked.
    pub(super) freed: Usage,
    /// The last survey, if nothing has been taken out since.
    pub(super) survey: Option<Survey>,
}

/// Counts an entry out of its keyspace.
#[inline(always)]
pub fn count_removal(local: Local<'_>, entry: ErasedEntry<'_>, cause: RemovalCause) {
    let (counters, own, size) = (&entry.kind().counters, local.scratch(), entry.size() as u64);
    let unreclaimed = size.min(u32::MAX.into());
    counters.add(
        own,
        [
            (Count::Removed, 1),
            (Count::Bytes, size.wrapping_neg()),
            (Count::Unreclaimed, unreclaimed),
        ],
    );
    match cause {
        RemovalCause::Replaced => counters.add(own, [(Count::Updates, 1)]),
        RemovalCause::Evicted => counters.add(own, [(Count::Evictions, 1)]),
        RemovalCause::Expired => counters.add(own, [(Count::Expirations, 1)]),
        RemovalCause::Removed | RemovalCause::Cleared => counters.add(own, [(Count::Removals, 1)]),
    }
}

/// Tells the entries' tables that they have come (`sign` 1) or gone (-1). Each earns its table two steps of a resize.
#[inline]
pub fn recount<'e>(
    local: Local<'_>,
    mut entries: impl Iterator<Item = ErasedEntry<'e>>,
    sign: isize,
) {
    let mut next = entries.next();
    while let Some(first) = next {
        let mut count = 1;
        next = entries.find(|entry| {
            let is_same = ptr::eq(entry.kind(), first.kind());
            count += usize::from(is_same);
            !is_same
        });
        let access = Access::new(ErasedKeyspace::of(first).table(), local);
        access.count(sign * count as isize);
        access.resize(2 * count, Wait::Never);
    }
}

impl<'a> Round<'a> {
    /// The caller has to [`finish`](Self::finish) it.
    #[inline]
    pub fn new(upkeep: Upkeep<'a>, now: Option<u64>) -> Self {
        let (maintainer, local, wait) = (upkeep.maintainer, upkeep.local, upkeep.wait);
        let outbox = Outbox::new(&maintainer.notifier, local, Haste::Later);
        Self {
            maintainer,
            local,
            wait,
            now,
            upkeep,
            outbox,
            reporter: Reporter::Remover,
            freed: Usage::default(),
            survey: None,
        }
    }

    #[inline]
    pub(super) fn account(&self) -> &'a Account {
        self.maintainer.budget.account(self.local.seat())
    }

    #[inline]
    pub(super) fn garbage(&mut self) -> &mut Garbage<'a> {
        self.outbox.garbage()
    }

    /// The cache's totals and limits.
    #[inline]
    pub(super) fn survey(&mut self) -> &Survey {
        self.survey.get_or_insert_with(|| self.maintainer.budget.survey())
    }

    /// Takes victims off the budget, under the lock of the partition that has chosen them. So no other round makes
    /// the same room. It lets go of those that a writer has removed already.
    pub(super) fn discharge(
        &mut self,
        terms: Option<&Terms>,
        victims: &mut Vec<Victim>,
        first: usize,
    ) {
        let mut amounts = [Amount::default(); Priority::ALL.len()];
        let mut index = first;
        while let Some(entry) = victims.get(index).map(|victim| victim.resident.entry()) {
            if entry.state().is_open() {
                amounts[entry.priority() as usize] += Amount::of(entry.size());
                index += 1;
            } else {
                self.let_go(victims.remove(index));
            }
        }
        for (&priority, amount) in
            Priority::ALL.iter().zip(&amounts).filter(|(_, amount)| !amount.is_empty())
        {
            self.maintainer.budget.discharge(self.account(), terms, priority, *amount);
            self.freed = self.freed.plus(amount.usage());
        }
    }

    #[cold]
    fn let_go(&mut self, victim: Victim) {
        victim.resident.into_handle().release_with([victim.timer], self.garbage());
    }

    /// Takes victims out of their tables, and reports them. Call it under no lock.
    pub(super) fn take_out(&mut self, victims: &mut Vec<Victim>, reason: Reason) {
        let (maintainer, local, now) = (self.maintainer, self.local, self.now);
        if victims.is_empty() {
            return;
        }
        let has_expired = reason == Reason::Expiry;
        let is_ordered = maintainer.notifier.is_ordered();
        if (is_ordered || self.reporter != Reporter::Remover)
            && victims.iter().any(|victim| victim.resident.entry().kind().has_listener())
        {
            // An ordered queue runs one listener at a time, so that one which hangs holds up one writer at most.
            self.outbox.expect(if has_expired && is_ordered {
                Reporter::Worker
            } else {
                Reporter::Anyone
            });
            if !has_expired && self.reporter == Reporter::Remover {
                self.upkeep.allow(3 * victims.len());
            }
        }
        let otherwise = (!has_expired).then_some(RemovalCause::Evicted);
        let cause = move |entry: ErasedEntry<'_>| entry.lapse_now(now).or(otherwise);
        recount(local, victims.iter().map(|victim| victim.resident.entry()), -1);
        self.plan_freeing(victims.len());
        let (outbox, mut failed) = (&mut self.outbox, Vec::new());
        evict_all::<ErasedKeyspace>(
            local,
            victims,
            cause,
            #[inline(always)]
            |eviction| {
                let removed = match eviction {
                    Eviction::Unlinked(removed) => removed,
                    Eviction::StillLinked(removed) => {
                        maintainer.dead.push(removed.share());
                        removed
                    }
                    Eviction::Failed(resident, timer) => return failed.push((resident, timer)),
                };
                count_removal(local, removed.entry(), removed.cause());
                if reason == Reason::Cap && removed.cause() == RemovalCause::Evicted {
                    removed
                        .entry()
                        .kind()
                        .counters
                        .add(local.scratch(), [(Count::CapEvictions, 1)]);
                }
                outbox.add(removed);
            },
        );
        for (resident, timer) in failed {
            if let Some(timer) = timer {
                timer.release(self.garbage());
            }
            self.take_back(resident);
        }
        self.survey = None;
        self.deliver();
    }

    /// A batch that is worth a scan is freed in its own step, while its lines are in the processor's cache.
    pub(super) fn plan_freeing(&mut self, entries: usize) {
        let (collector, bytes) =
            (self.local.collector(), self.freed.bytes.min(u64::MAX.into()) as u64);
        let is_batch = entries >= OWN_SCAN || bytes >= collector.batch_limit().bytes;
        if self.reporter == Reporter::Remover && is_batch && collector.is_worth_a_scan(bytes) {
            self.upkeep.note_freed(bytes);
            self.garbage().hasten(entries);
        }
    }

    /// Books a victim again, since it has been spared, or a writer has removed it and booked that too.
    #[cold]
    fn take_back(&mut self, resident: Resident) {
        let (maintainer, entry) = (self.maintainer, resident.entry());
        let (charge, account) = (Some(entry.into()), self.account());
        account.close();
        maintainer.budget.book(account, charge, None);
        let growth = Usage::of(entry.size());
        let space = ErasedKeyspace::of(entry).terms().map(|terms| {
            terms.book(charge, None);
            entry.kind().share_context()
        });
        let due = entry.times().map_or(NEVER, |times| times.due());
        if entry.state().is_open() {
            maintainer.events.push(self.local, WriteEvent::Arrive(resident));
        } else {
            // Its writer's event counts it out of the table too.
            Access::new(ErasedKeyspace::of(entry).table(), self.local).count(1);
            resident.into_handle().release(self.garbage());
        }
        // Unseen by loom: no model has a third thread drain every ring just here.
        fence(SeqCst);
        maintainer.events.note_due(due);
        self.leave_unpaid(space, growth);
    }

    /// Leaves growth, and any events that are waiting, to the end of this round or of the one that blocks it.
    pub(super) fn leave_unpaid(&self, space: Option<Arc<ErasedKeyspace>>, growth: Usage) {
        self.maintainer.unpaid.push(Unpaid { space, growth });
    }

    /// Runs the listeners and destructors of what it has taken out. Call it under no lock.
    #[inline]
    pub(super) fn deliver(&mut self) {
        if self.outbox.has_work() {
            let fresh = Outbox::new(&self.maintainer.notifier, self.local, Haste::Later);
            self.upkeep.deliver(std::mem::replace(&mut self.outbox, fresh));
            self.survey = None;
        }
    }

    #[cold]
    pub(super) fn unlink_dead(&mut self, wait: Wait) {
        for handle in self.maintainer.dead.take_all() {
            let entry = handle.entry();
            let lock = || {
                Access::new(ErasedKeyspace::of(entry).table(), self.local)
                    .lock_if(entry.hash().position, wait)
            };
            match lock().map(|mut locked| locked.unlink_dead(entry)) {
                Some(hold) => handle.release_with([hold], self.garbage()),
                None => self.maintainer.dead.push(handle),
            }
        }
    }

    fn pay_for_others(&mut self, debts: &[Unpaid]) -> Result<(), Blocked> {
        // These are other calls' removals, so their listeners count towards this call's quota.
        self.reporter = Reporter::Anyone;
        self.survey = None;
        self.drain_all()?;
        debts.iter().try_for_each(|debt| self.pay_for_another(debt))
    }

    #[cold]
    fn pay_unpaid(&mut self) {
        let maintainer = self.maintainer;
        while !maintainer.unpaid.is_empty() {
            let debts = Vec::from(maintainer.unpaid.take_all());
            if self.pay_for_others(&debts).is_err() {
                debts.iter().for_each(|debt| maintainer.unpaid.push(debt.clone()));
                let handovers = maintainer.handovers.fetch_add(1, Relaxed).wrapping_add(1);
                // Unseen by loom: these fences order tries of a lock, and its tries never see a stale state.
                fence(SeqCst);
                let is_blocked = self.pay_for_others(&debts).is_err();
                fence(SeqCst);
                if is_blocked && maintainer.handovers.load(Relaxed) == handovers {
                    return;
                }
            }
            // Unseen by loom: as above.
            fence(SeqCst);
        }
    }

    /// Ends the round, and gives back the caller's share of the callbacks.
    #[inline]
    pub fn finish(&mut self) -> &mut Upkeep<'a> {
        let maintainer = self.maintainer;
        // A background thread may have expired them, and is to drop their keys.
        if !maintainer.dead.is_empty() && !maintainer.notifier.is_ordered() {
            self.unlink_dead(Wait::Never);
        }
        fence(SeqCst);
        if !maintainer.unpaid.is_empty() {
            self.pay_unpaid();
        }
        if maintainer.time().is_used() {
            hint::update(&maintainer.next_due, maintainer.filed_due());
        }
        self.deliver();
        &mut self.upkeep
    }
}
