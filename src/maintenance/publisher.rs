//! What follows a write, once the writer holds no lock: its event, its listener, and any upkeep.

use super::events::WriteEvent;
use super::fit::Fit;
use super::lock::Locking;
use super::maintainer::Maintainer;
use super::notifier::Turn;
use super::round::Plan;
use super::scope::Scope;
use super::tenants::Terms;
use super::totals::Totals;
use super::upkeep::{CallbackQuota, Effort, Upkeep};
use crate::Maintenance;
use crate::entry::{EntryHandle, Removed};
use crate::policy::{Standing, Usage};
use crate::reclaim::{Retired, Tick};
use crate::ring::Ticket;
use crate::sync::{Backoff, Ordering::Relaxed, Wait};
use crate::table::Access;

/// The most entries that a write expires when it needs no room.
const WRITE_EXPIRIES: usize = 128;
/// How long after an entry is due a write makes a drain for it, so that close deadlines share one.
const EXPIRY_SLACK: u64 = 1_000_000;
/// Roughly how many bytes of removed keys may sit in the write ring before a drain.
const RING_GARBAGE: usize = 64 << 10;
/// An entry is *large* if it is over both this size and eight times the mean.
const LARGE: usize = 4 << 10;

/// A slot of the write ring, which a write that cannot wait reserves before it changes anything.
pub struct EventTicket<'a>(Ticket<'a, WriteEvent>);

/// What becomes of a removed value that has a destructor.
pub enum Disposal<'v> {
    /// It is retired, and dropped with others later.
    Later,
    /// The caller passes it to [`Publisher::reclaim_now`].
    Into(&'v mut Vec<Retired>),
}

/// A removal that has been announced, and whose listener the writer is to tell.
struct Unreported<'a>(Removed, Turn<'a>);

/// One write's dealings with maintenance.
#[derive(Clone, Copy)]
pub struct Publisher<'a> {
    maintainer: &'a Maintainer,
    access: Access<'a>,
    wait: Wait,
    terms: Option<&'a Terms>,
}

impl<'a> Publisher<'a> {
    #[inline]
    pub fn new(maintainer: &'a Maintainer, access: Access<'a>, wait: Wait) -> Self {
        Self { maintainer, access, wait, terms: None }
    }

    /// For a write to a namespace with these terms.
    #[inline]
    pub fn under(self, terms: Option<&'a Terms>) -> Self {
        Self { terms, ..self }
    }

    /// The cache's totals, and the tenant's.
    fn all_totals(self) -> impl Iterator<Item = Totals<'a>> {
        std::iter::once(self.maintainer.totals()).chain(self.terms.map(Terms::totals))
    }

    /// For a write that cannot wait: whether it would have to for garbage to be freed.
    pub fn would_wait_for_freeing(self, size: usize) -> bool {
        self.access.table().collector().is_congested()
            && !Upkeep::new(self.maintainer, self.access, Wait::Never, CallbackQuota::SMALL)
                .defend_bounds(size)
    }

    /// For a write that cannot wait, and that adds this much: its slot in the ring, unless it would
    /// have to wait for that or for the maintenance lock.
    pub fn try_reserve(self, growth: Usage) -> Option<EventTicket<'a>> {
        let lock = self.maintainer.lock();
        let would_wait = |totals: Totals<'_>| {
            let after = totals.usage().plus(growth);
            if after.exceeds(totals.slack()) {
                !lock.is_free()
            } else {
                after.exceeds(totals.limit()) && lock.is_closed()
            }
        };
        if self.all_totals().any(would_wait) {
            return None;
        }
        let writes = &self.maintainer.shared().writes;
        writes
            .reserve()
            .or_else(|| self.empty_ring(Locking::Try).then(|| writes.reserve())?)
            .map(EventTicket)
    }

    /// Applies the ring's events, and leaves the callbacks to the end of the write.
    #[cold]
    fn empty_ring(self, locking: Locking) -> bool {
        self.access.local().hasten_tick();
        self.maintainer.drain(self.access, locking, None, |round| _ = round.run(&Plan::APPLY_ONLY))
    }

    #[cold]
    fn wait_for_slot(self) -> Ticket<'a, WriteEvent> {
        let mut backoff = Backoff::default();
        loop {
            // A round frees the slots as it begins, so there is seldom a need to wait for its end.
            self.empty_ring(if backoff.should_block() { Locking::Wait } else { Locking::Try });
            match self.maintainer.shared().writes.reserve() {
                Some(ticket) => return ticket,
                None => backoff.wait(),
            }
        }
    }

    /// Returns how many events are queued.
    #[inline(always)]
    fn push(self, ticket: Option<EventTicket<'a>>, event: WriteEvent) -> usize {
        let shared = self.maintainer.shared();
        let ticket = ticket.map(|ticket| ticket.0).or_else(|| shared.writes.reserve());
        let queued = ticket.unwrap_or_else(|| self.wait_for_slot()).fill(event);
        shared.leftovers.note_event();
        queued
    }

    /// Whether an entry is overdue for expiry. It also notes the new entry's own time.
    #[inline]
    fn expiry_is_due(self, arrived: Option<&EntryHandle>, now: Option<u64>) -> bool {
        let Some(now) = now else { return false };
        let next_due = &self.maintainer.shared().next_due;
        let (earliest, times) =
            (next_due.load(Relaxed), arrived.and_then(|handle| handle.entry().times()));
        if let Some(due) = times.map(|times| times.due()).filter(|&due| due < earliest) {
            next_due.store(due, Relaxed);
        }
        now >= earliest.saturating_add(EXPIRY_SLACK)
            && self.maintainer.mode() != Maintenance::Background
    }

    #[inline(always)]
    fn is_drain_due(self, queued: usize) -> bool {
        queued >= self.maintainer.shared().drain_at.load(Relaxed)
            || self.maintainer.totals().needs_room()
    }

    #[inline(always)]
    fn tenant_needs_round(self, size: usize) -> bool {
        self.terms.is_some_and(|terms| terms.needs_round(size))
    }

    /// Whether a removal may change what a minimum keeps in the unit that it is not in. That is so if other entries
    /// take its place in the shelter.
    #[inline]
    fn may_change_reserved_room(self) -> bool {
        self.terms.is_some_and(|Terms { minimum, .. }| {
            minimum.entries > 0 && self.maintainer.totals().max_size() < usize::MAX
                || minimum.bytes > 0 && self.maintainer.shared().limits_entries
        })
    }

    /// Ends a write that stored `size`.
    #[inline(always)]
    fn end(self, drain: bool, size: usize, now: Option<u64>) {
        if drain
            || self.access.local().tick_is_due()
            || self.access.table().collector().is_congested()
        {
            self.catch_up(drain, size, now);
        }
    }

    /// Publishes a write that changed nothing.
    #[inline]
    pub fn publish_nothing(self) {
        if self.access.local().tick_is_due() {
            self.catch_up(false, 0, None);
        }
    }

    /// Runs a batch of the callbacks that are queued or of the garbage that has built up, without waiting for a tick.
    pub fn run_some_callbacks(self) {
        let (shared, collector) = (self.maintainer.shared(), self.access.table().collector());
        if shared.notifier.has_queued() || collector.scan_is_due() || collector.has_reclaimable() {
            let mut upkeep =
                Upkeep::new(self.maintainer, self.access, self.wait, CallbackQuota::SMALL);
            upkeep.run_callbacks(Effort::Routine);
            upkeep.finish(Effort::Routine);
        }
    }

    /// Publishes an entry that has taken no other's place. It has a standing if it is from a snapshot.
    #[inline(always)]
    pub fn publish_new(
        self,
        ticket: Option<EventTicket<'a>>,
        arrived: EntryHandle,
        standing: Option<Standing>,
        size: usize,
        now: Option<u64>,
    ) {
        let urgent = self.expiry_is_due(Some(&arrived), now);
        let event = match standing {
            None => WriteEvent::Write { arrived: Some(arrived), left: None },
            Some(standing) => WriteEvent::Restore { arrived, standing },
        };
        let queued = self.push(ticket, event);
        self.end(urgent || self.is_drain_due(queued) || self.tenant_needs_round(size), size, now);
    }

    /// Publishes an overwrite in place, which concerns only the collector.
    #[inline(always)]
    pub fn publish_displaced(self, old: Retired, size: usize) {
        let has_callbacks = self.access.table().collector().retire(self.access.local(), [old]);
        if has_callbacks || self.maintainer.mode() == Maintenance::Background {
            self.maintainer.shared().leftovers.note();
        }
        self.end(false, size, None);
    }

    /// Publishes the removal of an entry, and the one that has taken its place if there is one.
    #[inline(never)]
    pub fn publish_removal(
        self,
        ticket: Option<EventTicket<'a>>,
        arrived: Option<EntryHandle>,
        removed: Removed,
        mut disposal: Disposal<'_>,
        now: Option<u64>,
    ) {
        let size = arrived.as_ref().map_or(0, |handle| handle.entry().size());
        let mut urgent = self.expiry_is_due(arrived.as_ref(), now);
        let has_listener = removed.entry().kind().has_listener();
        let scope = has_listener.then(|| self.enter_scope()).flatten();
        let report = has_listener.then_some(scope.as_ref());
        let unreported =
            self.announce(ticket, arrived, removed, report, &mut disposal, &mut urgent);
        if let Some(scope) = scope {
            self.report(scope, unreported, &mut disposal);
        }
        self.end(
            urgent || self.tenant_needs_round(size) || self.may_change_reserved_room(),
            size,
            now,
        );
    }

    /// Publishes several removals, all before any listener can call the cache. Unless `notify` is set,
    /// listeners are told only of entries that had been invalidated.
    pub fn publish_removals(self, removals: impl Iterator<Item = Removed>, notify: bool) {
        let (mut values, mut urgent, scope) = (Vec::new(), false, self.enter_scope());
        let mut disposal = Disposal::Into(&mut values);
        let announce = |removed: Removed| {
            let is_wanted = notify || removed.entry().is_invalidated();
            let report =
                (is_wanted && removed.entry().kind().has_listener()).then_some(scope.as_ref());
            self.announce(None, None, removed, report, &mut disposal, &mut urgent)
        };
        let unreported: Vec<_> = removals.filter_map(announce).collect();
        if let Some(scope) = scope {
            self.report(scope, unreported, &mut disposal);
        }
        self.reclaim_now(values);
        self.end(urgent, 0, None);
    }

    /// `None` inside one of this cache's callbacks.
    #[inline]
    pub fn enter_scope(self) -> Option<Scope> {
        Scope::enter(self.access.table().domain().id())
    }

    /// Pushes a removal's event, and sets `drain` if that calls for one. `report` is `None` if there is no
    /// listener to tell, and otherwise has the scope to tell it in, unless the caller is inside a callback.
    #[inline]
    fn announce(
        self,
        ticket: Option<EventTicket<'a>>,
        arrived: Option<EntryHandle>,
        mut removed: Removed,
        report: Option<Option<&Scope>>,
        disposal: &mut Disposal<'_>,
        drain: &mut bool,
    ) -> Option<Unreported<'a>> {
        let (notifier, entry) = (&self.maintainer.shared().notifier, removed.entry());
        let key_bytes = if entry.kind().key_is_bulky { entry.size() } else { 0 };
        let (left, unreported) = match report.map(|scope| scope.and_then(|_| notifier.try_turn())) {
            None => {
                if removed.entry().kind().value_is_bulky {
                    removed
                        .take_value()
                        .into_iter()
                        .for_each(|value| self.dispose(value, disposal));
                }
                (removed.into_handle(), None)
            }
            Some(Some(turn)) => (removed.share(), Some(Unreported(removed, turn))),
            Some(None) if notifier.is_strict() => {
                notifier.expect();
                self.push(ticket, WriteEvent::WriteAndNotify { arrived, removed });
                *drain = true;
                return None;
            }
            Some(None) => {
                let left = removed.share();
                notifier.send(self.access, [removed].into_iter());
                (left, None)
            }
        };
        let queued = self.push(ticket, WriteEvent::Write { arrived, left: Some(left) });
        *drain |= key_bytes.saturating_mul(queued) >= RING_GARBAGE || self.is_drain_due(queued);
        unreported
    }

    fn dispose(self, item: Retired, disposal: &mut Disposal<'_>) {
        match disposal {
            Disposal::Into(values) if item.footprint().values > 0 => values.push(item),
            _ => self.access.retire([item]),
        }
    }

    fn report(
        self,
        scope: Scope,
        unreported: impl IntoIterator<Item = Unreported<'a>>,
        disposal: &mut Disposal<'_>,
    ) {
        for Unreported(removed, _turn) in unreported {
            removed.report();
            removed.release(|item| self.dispose(item, disposal));
            self.maintainer.shared().leftovers.note();
        }
        self.leave_scope(scope);
    }

    /// Runs whatever callbacks the ones in this scope have left.
    #[inline]
    pub fn leave_scope(self, scope: Scope) {
        if scope.take_more() {
            let mut upkeep =
                Upkeep::new(self.maintainer, self.access, self.wait, CallbackQuota::SMALL);
            upkeep.run_callbacks_in(&scope, Effort::Thorough, true);
            upkeep.finish(Effort::Routine);
        }
    }

    /// Drops the values at once, but for any that a guard or another call still has.
    pub fn reclaim_now(self, values: Vec<Retired>) {
        if values.is_empty() {
            return;
        }
        match self.enter_scope() {
            Some(scope) => {
                self.access.table().collector().reclaim_now(self.access.local(), values);
                self.leave_scope(scope);
            }
            None => self.access.retire(values),
        }
        self.maintainer.shared().leftovers.note();
    }

    /// For an entry that does not fit: removes any lapsed entries that are in its way, and returns what
    /// minimums then keep from it. It gives `None` if it would have had to wait.
    #[cold]
    pub fn make_way(self, fit: Fit<'_>) -> Option<Usage> {
        let (now, mut reserved) = (self.maintainer.time().now_for_maintenance(), None);
        let locking = if self.wait == Wait::Allowed { Locking::WaitClosed } else { Locking::Try };
        self.maintainer.drain(self.access, locking, now, |round| {
            round.run(&Plan::APPLY_ONLY);
            reserved = Some(round.room().make_way(fit, now));
        });
        // These left before whatever the insert goes on to replace, so they are reported first.
        let mut upkeep = Upkeep::new(
            self.maintainer,
            self.access,
            self.wait,
            CallbackQuota::for_room(fit.new.size),
        );
        upkeep.run_callbacks(Effort::Routine);
        upkeep.finish(Effort::Routine);
        reserved
    }

    /// Counts a placeholder that has been linked into a long chain, or with `-1` one that has left it.
    /// The caller may hold other placeholders, so this leaves any callbacks to its next call.
    #[cold]
    pub fn count_crowding_placeholder(self, change: isize) {
        let shared = self.maintainer.shared();
        shared.crowding_placeholders.fetch_add(change as usize, Relaxed);
        if shared.writes.reserve().is_none_or(|ticket| ticket.fill(WriteEvent::NUDGE) >= 16) {
            self.empty_ring(Locking::Try);
        }
    }

    #[inline(never)]
    fn catch_up(self, drain: bool, size: usize, now: Option<u64>) {
        let (shared, local) = (self.maintainer.shared(), self.access.local());
        let has_ticked = local.take_tick().is_some();
        if has_ticked {
            self.maintainer.expire_attachment(WRITE_EXPIRIES / 8, self.wait);
        }
        // A write is more likely than a read to have left something, so it counts for more.
        let is_overdue = has_ticked && shared.leftovers.are_overdue_after(4 * Tick::PINS);
        if is_overdue {
            shared.leftovers.clear();
        }
        if drain || is_overdue {
            let now = now.or_else(|| self.maintainer.time().now_for_maintenance());
            let expiries =
                if self.maintainer.mode() == Maintenance::Background { 0 } else { WRITE_EXPIRIES };
            let plan = Plan::make_room(now).expiring(expiries);
            self.maintainer
                .drain(self.access, self.locking(size), now, |round| _ = round.run(&plan));
        }
        let collector = shared.table.collector();
        let has_callbacks =
            shared.notifier.has_queued() || collector.scan_is_due() || collector.has_reclaimable();
        if !(is_overdue || has_callbacks || collector.is_congested()) {
            if drain {
                shared.leftovers.note();
            }
            return;
        }
        // The bags that this write has filled are seen to here.
        local.take_tick();
        let mut upkeep =
            Upkeep::new(self.maintainer, self.access, self.wait, CallbackQuota::for_write(size));
        upkeep.run_callbacks(if is_overdue { Effort::Thorough } else { Effort::Routine });
        if size > 0 {
            upkeep.defend_bounds(size);
        }
        if self.maintainer.mode() != Maintenance::Background {
            collector.trim_threads(false);
        }
        upkeep.finish(Effort::Routine);
    }

    /// A writer leaves its event to a thread that is draining, unless the cache is well over a limit, or
    /// the write is so large that the other thread would inherit many callbacks.
    fn locking(self, size: usize) -> Locking {
        let must_wait = |totals: Totals<'_>| {
            let usage = totals.usage();
            let is_large = size > LARGE && size as u128 * usage.entries as u128 > 8 * usage.bytes;
            is_large || usage.exceeds(totals.slack())
        };
        match self.wait {
            Wait::Never => Locking::AskOrLeave,
            Wait::Allowed if self.all_totals().any(must_wait) => Locking::Wait,
            Wait::Allowed => Locking::AskOrWait,
        }
    }
}
