//! The calls that finish all outstanding work: `maintain`, `clear`, `set_max_size`, the cache's drop, and
//! each turn of the background thread.

use super::lock::Locking;
use super::maintainer::Maintainer;
use super::notifier::footprint_of;
use super::publisher::Publisher;
use super::round::Plan;
use super::tenants::Terms;
use super::totals::Change;
use super::upkeep::{CallbackQuota, Effort, Upkeep};
use crate::entry::{ErasedEntry, Kind, NEVER, PlaceholderHeader};
use crate::policy::Usage;
use crate::reclaim::Footprint;
use crate::sync::{Backoff, Ordering::Relaxed, Wait};
use crate::table::{Access, ScanPosition};
use crate::{Maintenance, RemovalCause};

/// How many entries a sweep expires, and how many buckets it moves, before it lets writers in.
const ROUND_STEPS: usize = 1024;

/// How many entries an invalidation removes.
const INVALIDATION_STEPS: usize = 2;

/// Which entries a [`Sweeper::clear`] is for.
#[derive(Clone, Copy)]
pub struct Selection<'k> {
    /// `None` for all of them.
    pub kind: Option<&'k Kind>,
    /// Whether their listeners are told.
    pub notify: bool,
}

impl Selection<'_> {
    pub const ALL: Self = Self { kind: None, notify: true };

    fn has_entry(self, entry: ErasedEntry<'_>) -> bool {
        self.kind.is_none_or(|kind| std::ptr::eq(kind, entry.kind()))
    }

    fn has_placeholder(self, placeholder: &PlaceholderHeader) -> bool {
        self.kind.is_none_or(|kind| placeholder.is_of(kind))
    }
}

/// What the background thread has to wake up for.
pub struct Outlook {
    /// Whether something could not be finished, because another thread had it.
    pub has_leftovers: bool,
    pub next_due: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Sweeper<'a> {
    maintainer: &'a Maintainer,
    access: Access<'a>,
}

impl<'a> Sweeper<'a> {
    pub fn new(maintainer: &'a Maintainer, access: Access<'a>) -> Self {
        Self { maintainer, access }
    }

    fn upkeep(self) -> Upkeep<'a> {
        Upkeep::new(self.maintainer, self.access, Wait::Allowed, CallbackQuota::UNLIMITED)
    }

    /// Runs rounds and their callbacks until nothing is left to resize, nor to expire if `expires` is
    /// set. Returns the number of the last scan for garbage, or `None` inside a callback.
    fn sweep(self, now: Option<u64>, expires: bool) -> Option<u64> {
        let plan = Plan { resize_steps: ROUND_STEPS, ..Plan::make_room(now) };
        let plan = if expires { plan.expiring(ROUND_STEPS) } else { plan };
        let mut upkeep = self.upkeep();
        loop {
            let mut unfinished = false;
            self.maintainer
                .drain(self.access, Locking::Wait, now, |round| unfinished = round.run(&plan));
            let is_outermost =
                upkeep.run_callbacks(if expires { Effort::Utmost } else { Effort::Thorough });
            if !unfinished {
                let scan = is_outermost.then_some(upkeep.last_scan());
                upkeep.finish(if is_outermost { Effort::Thorough } else { Effort::Routine });
                return scan;
            }
        }
    }

    /// Runs callbacks until `is_done`, or until `progress` has long stood still.
    fn await_others(self, effort: Effort, is_done: impl Fn() -> bool, progress: impl Fn() -> u64) {
        let (mut backoff, mut seen) = (Backoff::default(), progress());
        while !is_done() && !backoff.is_exhausted() {
            backoff.wait();
            self.upkeep().run_callbacks(effort);
            if std::mem::replace(&mut seen, progress()) != seen {
                backoff = Backoff::default();
            }
        }
    }

    /// Waits for the background thread to report what has been queued so far.
    fn await_listeners(self, effort: Effort) {
        let notifier = &self.maintainer.shared().notifier;
        if notifier.is_strict() {
            let sent = notifier.sent();
            self.await_others(effort, || notifier.delivered() >= sent, || notifier.delivered());
        }
    }

    pub fn maintain(self) {
        let collector = self.access.table().collector();
        collector.trim_threads(true);
        self.maintainer.expire_attachment(usize::MAX, Wait::Allowed);
        loop {
            let epoch = self.access.local().epoch();
            let Some(scan) = self.sweep(self.maintainer.time().now_for_maintenance(), true) else {
                break;
            };
            self.await_listeners(Effort::Utmost);
            self.await_others(Effort::Utmost, || !collector.is_pinned_since(scan), || 0);
            // A sweep pins nothing, so any pins were those of callbacks, which may have made more work.
            if self.access.local().epoch() == epoch {
                break;
            }
        }
        self.shrink();
    }

    /// Frees memory that is kept only to save allocating it again.
    fn shrink(self) {
        self.access.table().collector().free_spares(self.access.local());
        self.maintainer.drain(self.access, Locking::Try, None, |round| round.state().shrink());
    }

    /// Ends a call that may have removed any number of entries.
    pub fn finish_in_bulk(self) {
        let expires = self.maintainer.mode() != Maintenance::Background;
        if self.sweep(self.maintainer.time().now_for_maintenance(), expires).is_some() {
            self.await_listeners(Effort::Thorough);
        }
        if self.maintainer.totals().len() == 0 {
            self.shrink();
        }
    }

    #[cfg(feature = "snapshot")]
    pub fn remove_lapsed(self) {
        self.sweep(self.maintainer.time().now_for_maintenance(), true);
    }

    pub fn set_max_size(self, max_size: usize) {
        let (shared, now) =
            (self.maintainer.shared(), self.maintainer.time().now_for_maintenance());
        self.maintainer.drain(self.access, Locking::WaitClosed, now, |round| {
            shared.limits.set_max_size(max_size);
            // Apply earlier inserts first, so that none of them counts as newer than the limit.
            round.run(&Plan::APPLY_ONLY);
            round.state().residents.set_limit(shared.limits.limit());
            round.run(&Plan::make_room(now));
        });
        self.finish_in_bulk();
    }

    /// Counts a tenant's minimum in, or out again.
    pub fn count_minimum(self, terms: &Terms, is_open: bool) {
        self.maintainer.drain(self.access, Locking::WaitClosed, None, |round| {
            let tenants = round.state().residents.tenants();
            tenants.count_minimum(terms, is_open);
            tenants.rescale(self.maintainer.totals().limit());
            round.run(&Plan::APPLY_ONLY);
        });
        self.maintainer.shared().leftovers.note();
    }

    /// Ends the life of all of a kind's entries and loads, and leaves their removal to later rounds.
    pub fn invalidate(self, kind: &Kind) {
        let now = self.maintainer.time().now_for_maintenance();
        self.maintainer.drain(self.access, Locking::WaitClosed, None, |round| {
            // Each call removes some of what earlier ones have left, so none outlasts a wrap of the generation.
            round.run(&Plan::APPLY_ONLY.expiring(INVALIDATION_STEPS));
            round.state().residents.invalidate(kind, now);
        });
        self.maintainer.expect_callbacks();
        self.maintainer.shared().leftovers.note();
    }

    /// Removes the chosen entries and placeholders, a bucket at a time.
    pub fn clear(self, selection: Selection<'_>, now: Option<u64>) {
        self.remove_all(selection, now);
        if let Some(attachment) = self.maintainer.attachment().get() {
            attachment.clear(selection.kind.map(|kind| kind.serial));
        }
        self.finish_in_bulk();
    }

    fn remove_all(self, selection: Selection<'_>, now: Option<u64>) {
        let (totals, publisher) =
            (self.maintainer.totals(), Publisher::new(self.maintainer, self.access, Wait::Allowed));
        let (mut scan, mut removals, mut footprint) =
            (ScanPosition::default(), Vec::new(), Footprint::default());
        while let Some((mut locked, range)) = self.access.lock_next(&mut scan) {
            let (mut change, mut cancelled) = (Change::default(), Vec::new());
            for index in locked.indices() {
                if locked
                    .placeholder(index)
                    .is_some_and(|placeholder| selection.has_placeholder(placeholder))
                {
                    cancelled.extend(locked.unlink_placeholder(index));
                }
                let is_chosen = |entry: &ErasedEntry<'_>| {
                    selection.has_entry(*entry) && range.contains(&entry.hash().position.into())
                };
                let Some(entry) = locked.entry(index).filter(is_chosen) else { continue };
                let cause =
                    entry.lapse(now, entry.kind().generation()).unwrap_or(RemovalCause::Cleared);
                if let Ok(Some(sealed)) = locked.seal(index, |_| true) {
                    let removed = locked.unlink(sealed, cause);
                    totals.discharge(self.access.scratch(), &mut change, removed.entry(), cause);
                    footprint += footprint_of(&removed);
                    removals.push(removed);
                }
            }
            totals.commit(change);
            drop((locked, cancelled));
            if footprint.fills(self.access.table().collector().batch_limit()) {
                publisher.publish_removals(removals.drain(..), selection.notify);
                footprint = Footprint::default();
            }
        }
        publisher.publish_removals(removals.into_iter(), selection.notify);
    }

    /// Empties a cache whose last handle has gone. It reads no clock.
    pub fn close(self) {
        let (notifier, access) = (&self.maintainer.shared().notifier, self.access);
        // This delivers even where callbacks are nested too deeply for a sweep to.
        let deliver =
            || while notifier.deliver_queued(access, Wait::Allowed, |_| true).is_some() {};
        let apply = || {
            self.maintainer
                .drain(access, Locking::WaitClosed, None, |round| _ = round.run(&Plan::APPLY_ONLY))
        };
        apply();
        deliver();
        self.remove_all(Selection::ALL, None);
        apply();
        deliver();
    }

    /// One step of the background thread. Returns `None` if it should take another at once.
    pub fn step_in_background(self) -> Option<Outlook> {
        let (shared, collector) = (self.maintainer.shared(), self.access.table().collector());
        shared.leftovers.clear();
        self.maintainer.expire_attachment(usize::MAX, Wait::Allowed);
        // It frees what it expires, so it takes no more at a time than any thread may have in hand.
        let Footprint { bytes, values, .. } = collector.batch_limit();
        let (now, expire) = (
            self.maintainer.time().now_for_maintenance(),
            Usage { entries: values as usize, bytes: bytes.into() },
        );
        // Nor does it expire faster than its listeners can hear of that.
        let expire = if shared.notifier.has_queued() { Usage::default() } else { expire };
        let plan = Plan { now, expire, evict: false, resize_steps: ROUND_STEPS };
        let (mut unfinished, mut has_dead, mut next_due, mut garbage) =
            (false, false, NEVER, Vec::new());
        self.maintainer.drain(self.access, Locking::WaitClosed, now, |round| {
            unfinished = round.run(&plan);
            has_dead = !round.state().dead.is_empty();
            next_due = round.state().timers.next_due();
            garbage = round.take_garbage();
        });
        if let Some(scope) =
            Publisher::new(self.maintainer, self.access, Wait::Allowed).enter_scope()
        {
            collector.reclaim_or_earmark(self.access.local(), garbage);
            self.upkeep().run_callbacks_in(&scope, Effort::Utmost, false);
        }
        if let Some(attachment) = self.maintainer.attachment().get() {
            next_due = next_due.min(attachment.next_due());
        }
        let has_leftovers = has_dead
            || shared.has_invalidated.load(Relaxed)
            || shared.notifier.has_queued()
            || collector.has_garbage();
        (!unfinished)
            .then_some(Outlook { has_leftovers, next_due: (next_due != NEVER).then_some(next_due) })
    }
}
