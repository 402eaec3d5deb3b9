//! What follows a write, once the writer holds no lock: its event, its listener, and any upkeep.

use std::sync::Arc;

use super::events::WriteEvent;
use super::lapse::Portion;
use super::maintainer::Maintainer;
use super::room::{Debt, Newcomer, Spares};
use super::round::{Round, count_removal};
use super::session::Blocked;
use super::space::Space;
use super::upkeep::{CallbackQuota, Effort, Upkeep};
use crate::budget::{Account, Charge, Fit};
use crate::entry::{Displaced, ErasedEntry, NEVER, Removed, Resident};
use crate::notify::{Outbox, Reporter, Scope};
use crate::policy::{Standing, Usage};
use crate::reclaim::{Haste, Local, Tick};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Wait, fence};
use crate::table::Access;
use crate::{Maintenance, Priority, RemovalCause};

/// The most entries that a read expires, and a write that needs no room.
const READ_EXPIRIES: usize = 20;
const WRITE_EXPIRIES: usize = 64;
/// How long after an entry is due a write runs a round for it, so that close deadlines share one.
const EXPIRY_SLACK: u64 = 1_000_000;
/// Roughly how many bytes of removed keys may sit in a thread's ring.
const RING_GARBAGE: usize = 8 << 10;
/// Writes that cannot wait are refused once they have left this many entries' worth for others to evict.
const MAX_UNPAID: usize = 64;

/// A new entry that has been booked and linked.
pub struct Arrival {
    pub resident: Resident,
    /// What it had earned, if it is from a snapshot.
    pub standing: Option<Standing>,
    /// Whether its chain is so long that the table may need to grow.
    pub is_crowded: bool,
    pub growth: Growth,
}

/// How much a write has added to the cache, and to its tenant.
#[derive(Clone, Copy, Default)]
pub struct Growth {
    cache: Usage,
    tenant: Usage,
}

/// An entry that a write has booked out and unlinked.
pub struct Departure {
    pub removed: Removed,
    /// How soon its value has to be dropped.
    pub haste: Haste,
    /// Whether its value has left the cache, so that the listener is told.
    pub is_reported: bool,
}

/// One write's dealings with maintenance.
#[derive(Clone, Copy)]
pub struct Publisher<'a> {
    maintainer: &'a Maintainer,
    local: Local<'a>,
    space: &'a Arc<Space>,
    wait: Wait,
}

/// What a write has left to do.
#[derive(Clone, Copy, Default)]
struct Duties {
    /// Whether its events, or entries that are due, call for a round.
    needs_round: bool,
    /// The entry that it has stored.
    stored: Option<(Newcomer, Charge)>,
    growth: Growth,
    now: Option<u64>,
}

impl<'a> Publisher<'a> {
    #[inline(always)]
    pub fn new(
        maintainer: &'a Maintainer,
        local: Local<'a>,
        space: &'a Arc<Space>,
        wait: Wait,
    ) -> Self {
        Self { maintainer, local, space, wait }
    }

    #[inline(always)]
    fn account(self) -> &'a Account {
        self.maintainer.budget.account(self.local.seat())
    }

    fn upkeep(self, quota: CallbackQuota) -> Upkeep<'a> {
        Upkeep::new(self.maintainer, self.local, self.wait, quota)
    }

    /// Books a key's new entry and its old one, under the lock of its chain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn book(self, new: Option<Charge>, old: Option<Charge>) -> Growth {
        let cache = self.maintainer.budget.book(self.account(), new, old);
        let is_tenants =
            new.is_some_and(|new| new.is_tenants) || old.is_some_and(|old| old.is_tenants);
        let terms = is_tenants.then(|| self.space.terms()).flatten();
        Growth { cache, tenant: terms.map(|terms| terms.book(new, old)).unwrap_or_default() }
    }

    /// Counts an entry out of its keyspace.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn count_removal(self, entry: ErasedEntry<'_>, cause: RemovalCause) {
        count_removal(self.local, entry, cause);
    }

    /// For a write that cannot wait, and holds no lock: whether it would have to, for garbage to be freed or for
    /// earlier events to be applied.
    pub fn would_wait(self, size: usize) -> bool {
        let maintainer = self.maintainer;
        if !maintainer.events.overflow.is_empty() || !maintainer.unpaid.is_empty() {
            self.catch_up(&Duties { needs_round: true, ..Duties::default() });
        }
        !maintainer.events.overflow.is_empty()
            || self.local.collector().is_congested()
                && !self.upkeep(CallbackQuota::SMALL).defend_bounds(size)
    }

    /// For a write that cannot wait, and that fits: whether it would add to an excess that other threads have yet to evict.
    pub fn would_wait_for_room(self, fit: Fit<'_>) -> bool {
        let is_far_over =
            |total: Usage, limit: Usage| {
                let parts = (total.entries / MAX_UNPAID).max(128);
                total.exceeds(limit.plus(Usage {
                    entries: limit.entries / parts,
                    bytes: limit.bytes / parts as u128,
                }))
            };
        fit.old.is_none_or(|old| old.size < fit.new.size)
            && (!self.account().is_within_credit()
                && is_far_over(fit.budget.survey().total, fit.budget.limit())
                || fit.terms.is_some_and(|terms| is_far_over(terms.total(), terms.cap())))
    }

    /// Whether a change to this entry has to reach its partition at once, since other writers go by that.
    #[inline(always)]
    fn is_urgent(self, charge: Charge) -> bool {
        charge.priority != Priority::Standard
            || self.maintainer.is_exact()
            || charge.is_tenants && self.may_change_reserve(charge.size)
    }

    #[inline(never)]
    fn may_change_reserve(self, size: usize) -> bool {
        self.space.terms().is_some_and(|terms| {
            terms.may_change_reserve(Usage::of(size), self.maintainer.budget.limit())
        })
    }

    /// Whether an entry is overdue for expiry.
    #[inline(always)]
    fn expiry_is_due(self, now: Option<u64>) -> bool {
        let maintainer = self.maintainer;
        now.is_some_and(|now| {
            let due = maintainer.next_due.load(Relaxed).min(maintainer.events.pending_due());
            now >= due.saturating_add(EXPIRY_SLACK) && maintainer.mode() != Maintenance::Background
        })
    }

    /// Pushes a new entry's event, with the entry that it replaces.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push_arrival(
        self,
        arrival: Arrival,
        charge: Charge,
        event: impl FnOnce(Resident) -> WriteEvent,
        now: Option<u64>,
    ) -> (Duties, usize) {
        let (maintainer, entry) = (self.maintainer, arrival.resident.entry());
        let newcomer = Newcomer { hash: entry.hash(), address: entry.address() };
        let due = now.and_then(|_| entry.times()).map_or(NEVER, |times| times.due());
        let room = maintainer.events.push(self.local, event(arrival.resident));
        // `budget`, `events`, `leftovers` and `round` each rely on this.
        fence(SeqCst);
        maintainer.leftovers.note_fenced();
        if due != NEVER {
            maintainer.events.note_due(due);
        }
        let needs_round =
            room == 0 || arrival.is_crowded || self.is_urgent(charge) || self.expiry_is_due(now);
        (
            Duties { needs_round, stored: Some((newcomer, charge)), growth: arrival.growth, now },
            room,
        )
    }

    /// Publishes an entry that has taken no other's place. It calls `published` before any callback can run.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn publish_new(
        self,
        arrival: Arrival,
        charge: Charge,
        now: Option<u64>,
        published: impl FnOnce(),
    ) {
        let standing = arrival.standing;
        let event = |resident| match standing {
            None => WriteEvent::Arrive(resident),
            Some(standing) => WriteEvent::Restore(resident, standing),
        };
        let (duties, _) = self.push_arrival(arrival, charge, event, now);
        published();
        self.end(duties);
    }

    /// Publishes the removal of an entry, and the one that has taken its place if there is one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn publish_removal(
        self,
        departure: Departure,
        arrival: Option<Arrival>,
        now: Option<u64>,
        published: impl FnOnce(),
    ) {
        let (maintainer, Departure { removed, haste, is_reported }) = (self.maintainer, departure);
        let (mut outbox, entry) =
            (Outbox::new(&maintainer.notifier, self.local, haste), removed.entry());
        let (is_urgent, key_bytes) = (
            self.is_urgent(entry.into()),
            if entry.kind().key_is_bulky { entry.size() } else { 0 },
        );
        let old = if is_reported && entry.kind().has_listener() {
            let old = removed.share();
            outbox.expect(Reporter::Remover);
            outbox.add(removed);
            old
        } else {
            removed.into_handle(outbox.garbage())
        };
        let (mut duties, room) = match arrival {
            Some(arrival) => {
                let charge = arrival.resident.entry().into();
                self.push_arrival(arrival, charge, |new| WriteEvent::Replace(old, new), now)
            }
            None => {
                let room = maintainer.events.push(self.local, WriteEvent::Depart(old));
                if !outbox.has_work() {
                    maintainer.leftovers.note();
                }
                (
                    Duties {
                        needs_round: room == 0 || self.expiry_is_due(now),
                        now,
                        ..Duties::default()
                    },
                    room,
                )
            }
        };
        let queued = maintainer.events.batch().saturating_sub(room).max(1);
        duties.needs_round |= is_urgent || key_bytes.saturating_mul(queued) >= RING_GARBAGE;
        published();
        if outbox.has_work() {
            self.deliver(outbox);
        } else {
            outbox.discard();
        }
        self.end(duties);
    }

    /// One copy of [`publish_removal`](Self::publish_removal) for all but plain removals.
    #[inline(never)]
    pub fn publish_any_removal(
        self,
        departure: Departure,
        arrival: Option<Arrival>,
        now: Option<u64>,
        published: &mut dyn FnMut(),
    ) {
        self.publish_removal(departure, arrival, now, published);
    }

    /// The scope in which an overwrite in place would tell its listener, unless that has to wait its turn.
    #[inline]
    pub fn enter_scope(self) -> Option<Scope> {
        (!self.maintainer.notifier.is_ordered()).then(|| Scope::enter(self.local.domain().id()))?
    }

    /// Publishes an overwrite in place, which concerns only the collector. `scope` is that in which the listener has been told.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn publish_displaced<K, V>(
        self,
        old: Displaced<'_, K, V>,
        scope: Option<Scope>,
        haste: Haste,
        size: usize,
        now: Option<u64>,
    ) {
        if let Some(scope) = scope {
            if scope.take_more() {
                self.run_nested(&scope);
            }
        }
        let mut outbox = Outbox::new(&self.maintainer.notifier, self.local, haste);
        old.retire(outbox.garbage());
        if outbox.has_work() {
            self.deliver(outbox);
        } else {
            outbox.discard();
            if std::mem::needs_drop::<V>() || self.maintainer.mode() == Maintenance::Background {
                self.maintainer.leftovers.note();
            }
        }
        let needs_round = self.expiry_is_due(now);
        if needs_round || self.local.tick_is_due() || self.local.collector().is_congested() {
            self.run_upkeep(&Duties { needs_round, now, ..Duties::default() }, None, size);
        }
    }

    #[inline(never)]
    fn deliver(self, outbox: Outbox<'_>) {
        self.upkeep(CallbackQuota::SMALL).deliver(outbox);
    }

    #[cold]
    fn run_nested(self, scope: &Scope) {
        let mut upkeep = self.upkeep(CallbackQuota::SMALL);
        upkeep.run_callbacks_in(scope, Effort::Thorough, true);
        upkeep.finish(Effort::Routine);
    }

    /// Publishes a write that changed nothing.
    #[inline]
    pub fn publish_nothing(self) {
        if self.local.tick_is_due() {
            self.catch_up(&Duties::default());
        }
    }

    /// Runs a batch of the callbacks that are queued or of the garbage that has built up, without waiting for a tick.
    pub fn run_some_callbacks(self) {
        let mut upkeep = self.upkeep(CallbackQuota::SMALL);
        if upkeep.has_callbacks() {
            upkeep.run_callbacks(Effort::Routine);
            upkeep.finish(Effort::Routine);
        }
    }

    /// For an entry that does not fit: removes any lapsed entries that are in its way. Returns false if it would have had
    /// to wait.
    #[cold]
    pub fn make_way(self, fit: Fit<'_>) -> bool {
        let mut round = Round::new(
            self.upkeep(CallbackQuota::for_room(fit.new.size)),
            self.maintainer.time().now_for_maintenance(),
        );
        let result = round.make_way(self.space, fit);
        round.finish().finish(Effort::Routine);
        result.is_ok()
    }

    /// Counts a placeholder that has been linked into a long chain, or with `-1` one that has left it.
    #[cold]
    pub fn count_crowding_placeholder(self, change: isize) {
        let access = Access::new(self.space.table(), self.local);
        access.count(change);
        access.resize(4, Wait::Never);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(self, duties: Duties) {
        let has_grown = duties.growth.cache != Usage::default();
        if duties.needs_round
            || has_grown && !self.account().is_within_credit()
            || duties.growth.tenant != Usage::default() && self.is_over_cap()
            || self.local.tick_is_due()
            || self.local.collector().is_congested()
            || !self.maintainer.unpaid.is_empty()
        {
            // A copy, so that the commonest write need not put its duties in memory.
            let Self { maintainer, local, space, wait } = self;
            Self { maintainer, local, space, wait }.catch_up(&Duties { ..duties });
        }
    }

    #[inline]
    fn is_over_cap(self) -> bool {
        self.space.terms().is_some_and(|terms| terms.excess() != Usage::default())
    }

    #[inline(never)]
    fn catch_up(self, duties: &Duties) {
        let Some((newcomer, charge)) = duties.stored else {
            return self.run_upkeep(duties, None, 0);
        };
        let Growth { cache: growth, tenant: tenant_growth } = duties.growth;
        let is_covered = || growth == Usage::default() || self.account().is_within_credit();
        let is_in_debt = tenant_growth != Usage::default() && self.is_over_cap() || !is_covered();
        let debt = Debt {
            space: Some(self.space),
            growth,
            tenant_growth,
            priority: charge.priority,
            spares: Spares::Newcomer(newcomer),
        };
        self.run_upkeep(duties, is_in_debt.then_some(&debt), charge.size);
    }

    #[inline(never)]
    fn run_upkeep(self, duties: &Duties, debt: Option<&Debt<'_>>, size: usize) {
        let (maintainer, local) = (self.maintainer, self.local);
        let tick = local.take_tick();
        if tick.is_some() {
            maintainer.expire_attachment(WRITE_EXPIRIES / 4, self.wait);
        }
        if tick == Some(Tick::Periodic) {
            maintainer.update_allowance();
        }
        let calls =
            tick.map(|tick| if tick == Tick::Periodic { Tick::PINS } else { Tick::PINS / 2 });
        let is_overdue = calls.is_some_and(|calls| maintainer.leftovers.are_overdue_after(calls));
        let mut upkeep = self.upkeep(CallbackQuota::for_write(size));
        // Most writes that run out of credit find room that is free.
        let mut survey = None;
        let debt = debt.filter(|debt| {
            self.is_over_cap() || {
                survey = maintainer.budget.cover(
                    self.account(),
                    debt.growth,
                    debt.growth,
                    Usage::default(),
                );
                survey.is_some()
            }
        });
        if debt.is_some() || duties.needs_round || is_overdue || !maintainer.unpaid.is_empty() {
            let mut round =
                Round::new(upkeep, duties.now.or_else(|| maintainer.time().now_for_maintenance()));
            round.survey = survey;
            if self.run_round(&mut round, debt, is_overdue).is_err() {
                let growth = debt.map(|debt| debt.growth.max(debt.tenant_growth));
                round.leave_unpaid(
                    self.space.tenant().map(|_| Arc::clone(self.space)),
                    growth.unwrap_or_default(),
                );
            }
            upkeep = round.finish();
            maintainer.leftovers.note_fenced();
        }
        if is_overdue || upkeep.has_callbacks() {
            // The batch of garbage that this write has filled is seen to here.
            local.take_tick();
            upkeep.run_callbacks(if is_overdue { Effort::Thorough } else { Effort::Routine });
            if size > 0 {
                upkeep.defend_bounds(size);
            }
            upkeep.finish(Effort::Routine);
        }
        if tick.is_some() && maintainer.mode() != Maintenance::Background {
            maintainer
                .domain()
                .trim_threads(false, |ended| maintainer.events.rings.own(ended).shrink());
        }
    }

    fn run_round(
        self,
        round: &mut Round<'a>,
        debt: Option<&Debt<'_>>,
        is_overdue: bool,
    ) -> Result<(), Blocked> {
        if is_overdue {
            self.maintainer.leftovers.clear();
            round.drain_all()?;
        }
        if let Some(debt) = debt {
            // That also applies its events, and takes what has lapsed first.
            if round.settle(*debt)? {
                return Ok(());
            }
        }
        drop(round.drain_own()?);
        if self.maintainer.mode() != Maintenance::Background {
            let _ = round.remove_lapsed(Portion::of(WRITE_EXPIRIES));
        }
        Ok(())
    }
}

/// A reader's share of the upkeep, if the cache gives readers one. `access` is to the table that it reads. It never waits.
/// Returns whether there was any.
#[cold]
pub fn upkeep_as_reader(maintainer: &Maintainer, access: Access<'_>, tick: Option<Tick>) -> bool {
    if maintainer.mode() != Maintenance::Inline {
        return false;
    }
    if tick == Some(Tick::Periodic) && maintainer.expire_attachment(3 * READ_EXPIRIES, Wait::Never)
    {
        return true;
    }
    // Writes may have stopped in the middle of a resize.
    access.resize(READ_EXPIRIES, Wait::Never);
    let is_overdue = tick.is_some() && maintainer.leftovers.are_overdue_after(Tick::PINS);
    if tick == Some(Tick::Periodic) && !is_overdue {
        return false;
    }
    let upkeep = Upkeep::new(maintainer, access.local(), Wait::Never, CallbackQuota::READ);
    let mut round = Round::new(upkeep, maintainer.time().now_for_maintenance());
    let drained = if is_overdue {
        maintainer.leftovers.clear();
        round.drain_all()
    } else {
        round.drain_own().map(drop)
    };
    let is_done = drained.and(round.remove_lapsed(Portion::of(READ_EXPIRIES))).is_ok();
    let (mut upkeep, effort) =
        (round.finish(), if is_overdue { Effort::Thorough } else { Effort::Routine });
    let is_done = upkeep.run_callbacks(effort) && is_done;
    upkeep.finish(if is_done { effort } else { Effort::Routine });
    true
}
