//! The calls that finish all outstanding work: `maintain`, `clear`, a change of a limit, the cache's drop, and
//! each turn of the background thread.

use std::sync::Arc;

use super::guard::PartitionGuard;
use super::lapse::{PURGE_STEPS, Portion};
use super::maintainer::Maintainer;
use super::room::{Bound, Debt};
use super::round::{Round, STEP};
use super::space::ErasedKeyspace;
use super::upkeep::{CallbackQuota, Effort, Upkeep};
use crate::RemovalCause;
use crate::entry::{ErasedEntry, Kind, NEVER};
use crate::policy::Usage;
use crate::reclaim::{Epoch, Footprint, Local};
use crate::sync::{Backoff, Wait};
use crate::table::{Access, Progress, ScanPosition, Table};

/// How many buckets a sweep moves before it frees those that it has left.
const RESIZE_STEPS: usize = 1024;
/// One invalidation in this many removes some of what earlier ones have left, so that none outlasts a wrap of the generation.
const INVALIDATIONS_PER_PURGE: u32 = 256;

/// Which of a table's entries a [`Sweeper::clear`] is for.
#[derive(Clone, Copy)]
pub struct Selection<'k> {
    /// `None` for all of them.
    pub kind: Option<&'k Kind>,
    /// Whether their listeners are told.
    pub notify: bool,
}

impl Selection<'_> {
    pub const ALL: Self = Self { kind: None, notify: true };
}

/// What the background thread has to wake up for.
pub struct Prospect {
    /// Whether something could not be finished, because another thread had it.
    pub has_leftovers: bool,
    pub next_due: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Sweeper<'a> {
    pub(super) maintainer: &'a Maintainer,
    pub(super) local: Local<'a>,
}

impl<'a> Sweeper<'a> {
    pub fn new(maintainer: &'a Maintainer, local: Local<'a>) -> Self {
        Self { maintainer, local }
    }

    fn upkeep(self) -> Upkeep<'a> {
        Upkeep::new(self.maintainer, self.local, Wait::Allowed, CallbackQuota::UNLIMITED)
    }

    /// Gives `work` a round that may wait, and so is never blocked.
    pub(super) fn round<R>(self, now: Option<u64>, work: impl FnOnce(&mut Round<'a>) -> R) -> R {
        let mut round = Round::new(self.upkeep(), now);
        let result = work(&mut round);
        round.finish();
        self.maintainer.leftovers.note_fenced();
        result
    }

    pub(super) fn now(self) -> Option<u64> {
        self.maintainer.time().now_for_maintenance()
    }

    /// Applies every event, resizes the tables, and runs the callbacks. Returns the epoch of the last sorting of garbage, or
    /// `None` inside a callback.
    fn sweep(self, tables: &[&Table], effort: Effort) -> Option<Epoch> {
        self.apply_events();
        let mut upkeep = self.upkeep();
        for &table in tables {
            while Access::new(table, self.local).resize(RESIZE_STEPS, Wait::Allowed)
                == Progress::OutOfSteps
            {
                upkeep.run_callbacks(Effort::Routine);
            }
        }
        let is_outermost = upkeep.run_callbacks(effort);
        let epoch = upkeep.last_sorting().filter(|_| is_outermost);
        upkeep.finish(if is_outermost { Effort::Thorough } else { Effort::Routine });
        epoch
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
        let (notifier, collector) = (&self.maintainer.notifier, self.local.collector());
        if notifier.is_ordered() {
            let tickets = notifier.tickets();
            let is_done = || notifier.delivered().wrapping_sub(tickets) as i32 >= 0;
            self.await_others(effort, is_done, || {
                u64::from(notifier.delivered()) + (collector.backlog().bytes << 32)
            });
        }
    }

    /// Removes all that has expired or been invalidated, but for what is in chains that stay locked.
    pub fn remove_lapsed(self) {
        let portion = Portion { buckets: usize::MAX, timers: usize::MAX, ..Portion::of(STEP) };
        let effort =
            if self.maintainer.notifier.is_ordered() { Effort::Utmost } else { Effort::Routine };
        self.round(self.now(), |round| {
            while matches!(round.remove_lapsed(portion), Ok(true)) {
                round.upkeep.run_callbacks(effort);
            }
        });
    }

    pub fn maintain(self, tables: &[&Table]) {
        let (maintainer, collector) = (self.maintainer, self.local.collector());
        maintainer.expire_attachment(usize::MAX, Wait::Allowed);
        loop {
            let calls = self.local.ticker().calls();
            self.remove_lapsed();
            let Some(epoch) = self.sweep(tables, Effort::Utmost) else { break };
            self.await_listeners(Effort::Utmost);
            self.await_others(Effort::Utmost, || !collector.is_pinned_since(epoch), || 0);
            // Any calls were those of callbacks, which may have made more work.
            if self.local.ticker().calls() == calls {
                break;
            }
        }
        maintainer.domain().trim_threads(true, |ended| maintainer.events.rings.own(ended).shrink());
        if collector.has_garbage() {
            self.upkeep().run_callbacks(Effort::Utmost);
        }
        self.shrink();
    }

    /// Frees memory that is kept only to save allocating it again.
    fn shrink(self) {
        let (maintainer, rings) = (self.maintainer, &self.maintainer.events.rings);
        self.local.free_spares();
        let mut round = Round::new(self.upkeep(), None);
        rings.own(self.local).shrink();
        for mut ring in (0..rings.end()).filter_map(|seat| rings.get(seat)?.lock(Wait::Never)) {
            ring.shrink_to(0);
        }
        for (home, _) in maintainer.plain.all() {
            PartitionGuard::plain(maintainer, home, Wait::Never)
                .into_iter()
                .for_each(PartitionGuard::shrink);
        }
        round.finish();
    }

    /// Ends a call that may have removed any number of these tables' entries.
    pub fn finish_in_bulk(self, tables: &[&Table]) {
        if self.sweep(tables, Effort::Thorough).is_some() {
            self.await_listeners(Effort::Thorough);
        }
        if self.maintainer.budget.len() == 0 {
            self.shrink();
        }
    }

    /// Changes the cache's limits, and evicts whatever no longer fits.
    pub fn set_limit(self, change: impl FnOnce(Usage) -> Usage, tables: &[&Table]) {
        let maintainer = self.maintainer;
        self.round(self.now(), |round| {
            // The register's lock puts changes in order.
            let register = &mut *maintainer.tenants.lock(Wait::Allowed).expect("it waits");
            maintainer.budget.set_limit(change(maintainer.budget.limit()));
            register.minimums.fit_to(maintainer.budget.limit());
            round.scale_minimums(register);
        });
        maintainer.update_allowance();
        self.enforce(None);
        self.finish_in_bulk(tables);
    }

    /// Evicts whatever is over the cache's limits, or this tenant's cap.
    pub(super) fn enforce(self, space: Option<&ErasedKeyspace>) {
        self.round(self.now(), |round| {
            let _ = round.drain_all();
            round.account().close();
            let all = Debt::unlimited(space);
            let _ = round.pay(&mut if space.is_some() {
                Debt { growth: Usage::default(), ..all }
            } else {
                all
            });
        });
    }

    /// Ends the life of all of a kind's entries and loads, and leaves their removal to later rounds.
    pub fn invalidate(self, kind: &Kind) {
        let (maintainer, space) = (self.maintainer, kind.share_context::<ErasedKeyspace>());
        kind.invalidate(self.now());
        maintainer.expect_callbacks();
        self.round(None, |round| {
            maintainer.purges.start(&space);
            if kind.generation().is_multiple_of(INVALIDATIONS_PER_PURGE) {
                let _ = round.purge(
                    Bound::Cap(&space),
                    Portion { buckets: PURGE_STEPS / 4, ..Portion::of(STEP) },
                );
            }
        });
    }

    /// Removes the chosen entries and placeholders, a bucket at a time.
    pub fn clear(self, tables: &[&Table], selection: Selection<'_>, now: Option<u64>) {
        tables.iter().for_each(|table| self.remove_all(table, selection, now));
        if let Some(attachment) = self.maintainer.attachment().get() {
            attachment.clear(selection.kind.map(|kind| kind.serial));
        }
        self.finish_in_bulk(tables);
    }

    fn remove_all(self, table: &Table, selection: Selection<'_>, now: Option<u64>) {
        let (access, limit) =
            (Access::new(table, self.local), self.local.collector().batch_limit());
        let (mut scan, mut removals, mut footprint) =
            (ScanPosition::default(), Vec::new(), Footprint::default());
        self.round(None, |round| {
            let announce = |round: &mut Round<'a>, removals: Vec<_>| {
                round.expect_removals();
                round.garbage().hasten(removals.len());
                round.announce(removals, selection.notify);
                round.upkeep.run_callbacks(Effort::Routine);
            };
            while let Some((mut locked, range)) = access.lock_next(&mut scan, Wait::Allowed) {
                let (mut cancelled, first) = (Vec::new(), removals.len());
                for index in locked.indices() {
                    if locked
                        .placeholder(index)
                        .is_some_and(|load| selection.kind.is_none_or(|kind| load.is_of(kind)))
                    {
                        cancelled.extend(locked.unlink_placeholder(index));
                    }
                }
                let cause = |entry: ErasedEntry<'_>| {
                    let is_chosen =
                        selection.kind.is_none_or(|kind| std::ptr::eq(kind, entry.kind()))
                            && range.contains(&entry.hash().position.into());
                    is_chosen.then(|| entry.lapse_now(now).unwrap_or(RemovalCause::Cleared))
                };
                round.unlink_from(&mut locked, cause, &mut removals);
                drop((locked, cancelled));
                removals[first..].iter().for_each(|removed| footprint += removed.footprint());
                if footprint.fills(limit) {
                    announce(round, std::mem::take(&mut removals));
                    footprint = Footprint::default();
                }
            }
            announce(round, removals);
        });
    }

    /// Lets go of a namespace that has been cleared for the last time.
    pub fn close_space(self, space: &Arc<ErasedKeyspace>, has_listener: bool) {
        if has_listener {
            // Its earlier garbage keeps the listener alive, and that may have a handle to this cache.
            self.finish_in_bulk(&[]);
        }
        if self.maintainer.purges.are_any() {
            self.round(None, |_| self.maintainer.purges.cancel(space));
        }
        self.end_tenancy(space);
    }

    /// Empties a cache whose last handle has gone. It reads no clock.
    pub fn close(self, tables: &[&Table]) {
        // This delivers even where callbacks are nested too deeply for a sweep to.
        let finish = || {
            self.round(None, |round| {
                let _ = round.drain_all();
                round.unlink_dead(Wait::Allowed);
            });
            while self.maintainer.notifier.deliver_queued(self.local, |_| true).is_some() {}
        };
        finish();
        tables.iter().for_each(|table| self.remove_all(table, Selection::ALL, None));
        finish();
    }

    /// One step of the background thread. Returns `None` if it should take another at once.
    pub fn step_in_background(self) -> Option<Prospect> {
        let (maintainer, collector) = (self.maintainer, self.local.collector());
        maintainer.leftovers.clear();
        maintainer.expire_attachment(usize::MAX, Wait::Allowed);
        // It frees what it expires, so it takes no more at a time than any thread may have in hand.
        let Footprint { bytes, values, .. } = collector.batch_limit();
        let portion = Portion {
            most: Usage { entries: values as usize, bytes: bytes.into() },
            ..Portion::of(0)
        };
        let (now, mut has_more) = (self.now(), false);
        let mut round = Round::new(self.upkeep(), now);
        let _ = round.drain_all();
        round.unlink_dead(Wait::Never);
        // Nor does it expire faster than its listeners can hear of that.
        if !maintainer.notifier.has_queued() {
            let pauses = maintainer.purges.pauses();
            has_more = matches!(round.remove_lapsed(portion), Ok(true))
                || maintainer.purges.pauses() != pauses
                || now.is_some_and(|now| maintainer.filed_due() <= now);
        }
        let upkeep = round.finish();
        let was_queued = maintainer.notifier.has_queued();
        upkeep.run_callbacks(Effort::Utmost);
        has_more |= was_queued && !maintainer.notifier.has_queued();
        let attachment =
            maintainer.attachment().get().map_or(NEVER, |attachment| attachment.next_due());
        let next_due = maintainer.filed_due().min(maintainer.events.pending_due()).min(attachment);
        let has_leftovers = !maintainer.dead.is_empty()
            || maintainer.purges.are_any()
            || maintainer.notifier.has_queued()
            || collector.has_garbage();
        (!has_more).then_some(Prospect {
            has_leftovers,
            next_due: (next_due != NEVER).then_some(next_due),
        })
    }
}
