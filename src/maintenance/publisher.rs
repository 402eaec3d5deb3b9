//! What follows a write, once the writer holds no lock: its event, its listener, and any upkeep.

use std::mem::needs_drop;
use std::sync::Arc;

use super::events::WriteEvent;
use super::guard::Blocked;
use super::lapse::Portion;
use super::maintainer::Maintainer;
use super::room::{Debt, Newcomer, Spares};
use super::round::{Round, count_removal};
use super::space::ErasedKeyspace;
use super::upkeep::{CallbackQuota, Effort, Upkeep};
use crate::budget::{Account, Charge, Fit};
use crate::entry::{Displaced, EntryHandle, ErasedEntry, KeyHash, NEVER, Removed, Resident};
use crate::notify::{Outbox, Scope};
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
    pub hash: KeyHash,
    pub charge: Charge,
    /// What it had earned, if it is from a snapshot.
    pub standing: Option<Standing>,
    /// Whether its chain is so long that the table may need to grow.
    pub is_crowded: bool,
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
    space: &'a Arc<ErasedKeyspace>,
    wait: Wait,
}

/// An entry that a write has published, and the one that it has replaced.
#[derive(Clone, Copy)]
struct Stored {
    newcomer: Newcomer,
    new: Charge,
    old: Option<Charge>,
}

impl Arrival {
    #[inline(always)]
    fn stored(&self, old: Option<Charge>) -> Stored {
        Stored {
            newcomer: Newcomer { hash: self.hash, address: self.resident.entry().address() },
            new: self.charge,
            old,
        }
    }
}

impl<'a> Publisher<'a> {
    #[inline(always)]
    pub fn new(
        maintainer: &'a Maintainer,
        local: Local<'a>,
        space: &'a Arc<ErasedKeyspace>,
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

    /// Books a key's new entry and its old one, under the lock of its chain. Returns the thread's account.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn book(self, new: Option<Charge>, old: Option<Charge>) -> &'a Account {
        let account = self.account();
        self.maintainer.budget.book(account, new, old);
        if new.is_some_and(|new| new.is_tenants) || old.is_some_and(|old| old.is_tenants) {
            if let Some(terms) = self.space.terms() {
                terms.book(new, old);
            }
        }
        account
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
            self.catch_up(true, None, None);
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
            || charge.is_tenants && may_change_reserve(self.maintainer, self.space, charge.size)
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

    /// Pushes an event that has a new entry. Returns how many more events fit, and whether this one calls for a round.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push_arrival(
        self,
        arrival: Arrival,
        event: impl FnOnce(Resident) -> WriteEvent,
        now: Option<u64>,
    ) -> (usize, bool) {
        let maintainer = self.maintainer;
        let due =
            now.and_then(|_| arrival.resident.entry().times()).map_or(NEVER, |times| times.due());
        let room = maintainer.events.push(self.local, event(arrival.resident));
        // `budget`, `events`, `leftovers` and `round` each rely on this.
        fence(SeqCst);
        maintainer.leftovers.note_fenced();
        if due != NEVER {
            maintainer.events.note_due(due);
        }
        (
            room,
            room == 0
                || arrival.is_crowded
                || self.is_urgent(arrival.charge)
                || self.expiry_is_due(now),
        )
    }

    /// Publishes an entry that has taken no other's place. It calls `published` before any callback can run.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn publish_arrival(
        self,
        account: &Account,
        arrival: Arrival,
        now: Option<u64>,
        published: impl FnOnce(),
    ) {
        let (stored, standing) = (arrival.stored(None), arrival.standing);
        let event = |resident| match standing {
            None => WriteEvent::Arrive(resident),
            Some(standing) => WriteEvent::Restore(resident, standing),
        };
        let (_, needs_round) = self.push_arrival(arrival, event, now);
        published();
        if needs_round || self.is_in_debt(account, stored.new) || self.has_chores() {
            self.catch_up(needs_round, Some(stored), now);
        }
    }

    /// Publishes a new entry, and the removal of the one with this charge whose place it has taken.
    pub fn publish_replacement(
        self,
        departure: Departure,
        (arrival, old): (Arrival, Charge),
        now: Option<u64>,
        published: &mut dyn FnMut(),
    ) {
        let stored = arrival.stored(Some(old));
        let push = |old, _| self.push_arrival(arrival, |new| WriteEvent::Replace(old, new), now);
        let needs_round = self.see_off(departure, push, published);
        let has_grown = stored.new.size != old.size || stored.new.is_tenants != old.is_tenants;
        if needs_round
            || has_grown && self.is_in_debt(self.account(), stored.new)
            || self.has_chores()
        {
            self.catch_up(needs_round, Some(stored), now);
        }
    }

    /// Publishes the removal of an entry that no other has replaced.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn publish_removal(self, departure: Departure, now: Option<u64>, published: impl FnOnce()) {
        let push = |old, has_callbacks: bool| {
            let room = self.maintainer.events.push(self.local, WriteEvent::Depart(old));
            if !has_callbacks {
                self.maintainer.leftovers.note();
            }
            (room, room == 0 || self.expiry_is_due(now))
        };
        let needs_round = self.see_off(departure, push, published);
        if needs_round || self.has_chores() {
            self.catch_up(needs_round, None, now);
        }
    }

    /// Has `push` queue the event for a removal, calls `published`, and then runs the removal's callbacks. Returns whether
    /// a round is needed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn see_off(
        self,
        departure: Departure,
        push: impl FnOnce(EntryHandle, bool) -> (usize, bool),
        published: impl FnOnce(),
    ) -> bool {
        let (maintainer, Departure { removed, haste, is_reported }) = (self.maintainer, departure);
        let (entry, kind) = (removed.entry(), removed.entry().kind());
        let (is_urgent, key_bytes) =
            (self.is_urgent(entry.into()), if kind.key_is_bulky { entry.size() } else { 0 });
        let is_heard = is_reported && kind.has_listener();
        let mut outbox = (is_heard || kind.value_is_bulky)
            .then(|| Outbox::new(&maintainer.notifier, self.local, haste));
        let old = match &mut outbox {
            Some(outbox) => outbox.add_own(removed, is_heard),
            None => removed.into_handle(None),
        };
        let outbox = outbox.filter(Outbox::has_work);
        let (room, needs_round) = push(old, outbox.is_some());
        published();
        if let Some(outbox) = outbox {
            self.deliver(outbox);
        }
        let queued = || maintainer.events.batch().saturating_sub(room).max(1);
        needs_round
            || is_urgent
            || key_bytes > 0 && key_bytes.saturating_mul(queued()) >= RING_GARBAGE
    }

    /// The scope in which an overwrite in place would tell its listener, unless that has to wait its turn.
    #[inline]
    pub fn enter_scope(self) -> Option<Scope> {
        (!self.maintainer.notifier.is_ordered()).then(|| Scope::enter(self.local.domain().id()))?
    }

    /// Runs whatever callbacks the listener's own calls have left.
    #[inline(always)]
    pub fn leave_scope(self, scope: Scope) {
        if scope.take_more() {
            self.apart(|publisher| {
                let mut upkeep = publisher.upkeep(CallbackQuota::SMALL);
                upkeep.run_callbacks_in(&scope, Effort::Thorough, true);
                upkeep.finish(Effort::Routine);
            });
        }
    }

    /// Publishes an overwrite in place, which concerns only the collector.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn publish_displaced<K, V>(
        self,
        old: Displaced<'_, K, V>,
        haste: Haste,
        size: usize,
        now: Option<u64>,
    ) {
        let maintainer = self.maintainer;
        if needs_drop::<V>() && (haste != Haste::Later || old.drops_eagerly()) {
            let mut outbox = Outbox::new(&maintainer.notifier, self.local, Haste::Values);
            old.retire(outbox.garbage());
            self.deliver(outbox);
        } else {
            old.retire_later(self.local);
            if needs_drop::<V>() || maintainer.mode() == Maintenance::Background {
                maintainer.leftovers.note();
            }
        }
        let needs_round = self.expiry_is_due(now);
        if needs_round || self.local.ticker().is_due() || self.local.collector().is_congested() {
            self.apart(move |publisher| publisher.run_upkeep(needs_round, None, size, now));
        }
    }

    #[inline(always)]
    fn deliver(self, outbox: Outbox<'_>) {
        self.apart(|publisher| publisher.upkeep(CallbackQuota::SMALL).deliver(outbox));
    }

    /// Publishes a write that changed nothing.
    #[inline]
    pub fn publish_nothing(self) {
        if self.local.ticker().is_due() {
            self.catch_up(false, None, None);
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

    /// Whether the thread may have to make room for an entry that it has stored.
    #[inline(always)]
    fn is_in_debt(self, account: &Account, new: Charge) -> bool {
        !account.is_within_credit() || new.is_tenants && self.is_over_cap()
    }

    /// Whether there is work that any write should stop for.
    #[inline(always)]
    fn has_chores(self) -> bool {
        self.local.ticker().is_due()
            || self.local.collector().is_congested()
            || !self.maintainer.unpaid.is_empty()
    }

    #[inline(always)]
    fn is_over_cap(self) -> bool {
        self.space.terms().is_some_and(|terms| terms.total().exceeds(terms.cap()))
    }

    /// Runs a step that is not inlined on a copy, so that this one can stay in registers.
    #[inline(always)]
    fn apart(self, step: impl FnOnce(&Publisher<'a>)) {
        #[inline(never)]
        fn run<'a>(
            maintainer: &'a Maintainer,
            local: Local<'a>,
            space: &'a Arc<ErasedKeyspace>,
            wait: Wait,
            step: impl FnOnce(&Publisher<'a>),
        ) {
            step(&Publisher { maintainer, local, space, wait });
        }
        run(self.maintainer, self.local, self.space, self.wait, step);
    }

    #[inline(always)]
    fn catch_up(self, needs_round: bool, stored: Option<Stored>, now: Option<u64>) {
        self.apart(move |publisher| match &stored {
            Some(stored) => publisher.run_upkeep(
                needs_round,
                publisher.debt(stored).as_ref(),
                stored.new.size,
                now,
            ),
            None => publisher.run_upkeep(needs_round, None, 0, now),
        });
    }

    /// The room that the write may have to make.
    #[inline]
    fn debt(&self, &Stored { newcomer, new, old }: &Stored) -> Option<Debt<'a>> {
        let growth = new.growth_over(old);
        let tenant_growth = if new.is_tenants {
            new.growth_over(old.filter(|old| old.is_tenants))
        } else {
            Usage::default()
        };
        let is_in_debt = tenant_growth != Usage::default() && self.is_over_cap()
            || growth != Usage::default() && !self.account().is_within_credit();
        let spares = Spares::Newcomer(newcomer);
        is_in_debt.then_some(Debt {
            space: Some(self.space),
            growth,
            tenant_growth,
            priority: new.priority,
            spares,
        })
    }

    #[inline(never)]
    fn run_upkeep(
        &self,
        needs_round: bool,
        debt: Option<&Debt<'_>>,
        size: usize,
        now: Option<u64>,
    ) {
        let (maintainer, local) = (self.maintainer, self.local);
        let tick = local.take_tick();
        if tick.is_some() {
            maintainer.expire_attachment(WRITE_EXPIRIES / 4, self.wait);
        }
        if tick == Some(Tick::Periodic) {
            maintainer.update_allowance();
        }
        let calls =
            tick.map(|tick| if tick == Tick::Periodic { Tick::CALLS } else { Tick::CALLS / 2 });
        let is_overdue = calls.is_some_and(|calls| maintainer.leftovers.are_overdue_after(calls));
        let mut round = Round::new(self.upkeep(CallbackQuota::for_write(size)), now);
        // Most writes that run out of credit find room that is free.
        let debt = debt.filter(|debt| {
            self.is_over_cap() || {
                round.survey = maintainer.budget.cover(self.account(), debt.growth, debt.growth);
                round.survey.is_some()
            }
        });
        if debt.is_some() || needs_round || is_overdue || !maintainer.unpaid.is_empty() {
            if now.is_none() && maintainer.time().is_used() {
                round.now = maintainer.time().now_for_maintenance();
            }
            if self.run_round(&mut round, debt, is_overdue).is_err() {
                let growth = debt.map(|debt| debt.growth.max(debt.tenant_growth));
                round.leave_unpaid(
                    self.space.tenant().map(|_| Arc::clone(self.space)),
                    growth.unwrap_or_default(),
                );
            }
            round.finish();
            maintainer.leftovers.note_fenced();
        }
        let upkeep = &mut round.upkeep;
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

    #[inline]
    fn run_round(
        &self,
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
            if round.pay(&mut { *debt })? {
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

#[inline(never)]
fn may_change_reserve(maintainer: &Maintainer, space: &ErasedKeyspace, size: usize) -> bool {
    space
        .terms()
        .is_some_and(|terms| terms.may_change_reserve(Usage::of(size), maintainer.budget.limit()))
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
    let is_overdue = tick.is_some() && maintainer.leftovers.are_overdue_after(Tick::CALLS);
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
    let (upkeep, effort) =
        (round.finish(), if is_overdue { Effort::Thorough } else { Effort::Routine });
    let is_done = upkeep.run_callbacks(effort) && is_done;
    upkeep.finish(if is_done { effort } else { Effort::Routine });
    true
}
