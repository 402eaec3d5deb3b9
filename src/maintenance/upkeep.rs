//! One caller's share of the callbacks, which it runs under no lock and up to a quota.

use super::lock::Locking;
use super::maintainer::Maintainer;
use super::notifier::Batch;
use super::round::Plan;
use super::scope::Scope;
use crate::Maintenance;
use crate::reclaim::{Footprint, Tick};
use crate::sync::{Backoff, Ordering::Relaxed, Wait};
use crate::table::Access;

/// The most listeners and destructors that a read runs, and the most entries that it expires.
const READ_CALLBACKS: usize = 256;
const READ_EXPIRIES: usize = 64;
/// A write's quota. A load may also have run a read's, and a write reports its own removal.
const WRITE_CALLBACKS: usize = 600;
/// The bytes of allocations that may always be kept for reuse, and the most that may be on top.
const MIN_SPARES: usize = 48 << 10;
const MAX_SPARES: u64 = 1 << 20;

/// How many more callbacks a call may run.
#[derive(Clone, Copy)]
pub struct CallbackQuota {
    callbacks: usize,
    /// A writer also reports, and frees, as many bytes as it has stored.
    own_to_report: u64,
    own_to_free: u64,
    is_read: bool,
}

impl CallbackQuota {
    pub const UNLIMITED: CallbackQuota = CallbackQuota::of(usize::MAX);
    /// Enough for one batch.
    pub const SMALL: CallbackQuota = CallbackQuota::of(128);

    const fn of(callbacks: usize) -> Self {
        Self { callbacks, own_to_report: 0, own_to_free: 0, is_read: false }
    }

    /// Only those for the room that an entry of this size needs.
    pub fn for_room(size: usize) -> Self {
        Self { own_to_report: size as u64, own_to_free: size as u64, ..Self::of(0) }
    }

    pub fn for_write(size: usize) -> Self {
        Self { callbacks: WRITE_CALLBACKS, ..Self::for_room(size) }
    }

    /// Takes a batch out of `own` if that covers any of it, and otherwise out of `callbacks`.
    fn spend(callbacks: &mut usize, own: &mut u64, bytes: u64, cost: usize) -> bool {
        if *own >= bytes {
            *own -= bytes;
            return true;
        }
        let is_affordable = std::mem::take(own) > 0 || *callbacks >= cost;
        *callbacks = callbacks.saturating_sub(cost);
        is_affordable
    }
}

/// How hard a caller looks for callbacks.
#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// It scans for garbage only if a batch's worth has built up, and leaves expiry's listeners to a
    /// background thread.
    Routine,
    /// It also gathers every thread's bag, and scans in any case.
    Thorough,
    /// It also frees earmarked garbage, and takes over from a background thread that is not delivering just now.
    Utmost,
}

pub struct Upkeep<'a> {
    maintainer: &'a Maintainer,
    access: Access<'a>,
    wait: Wait,
    quota: CallbackQuota,
    /// Whether the quota has kept it from a batch.
    is_spent: bool,
    /// The bytes that it has freed.
    freed: u64,
    /// The number of its last scan.
    last_scan: u64,
}

impl<'a> Upkeep<'a> {
    pub fn new(
        maintainer: &'a Maintainer,
        access: Access<'a>,
        wait: Wait,
        quota: CallbackQuota,
    ) -> Self {
        Self { maintainer, access, wait, quota, is_spent: false, freed: 0, last_scan: 0 }
    }

    pub fn last_scan(&self) -> u64 {
        self.last_scan
    }

    /// Runs the listeners and destructors that are due. Those that their own calls on the cache make
    /// due run here too, in a loop and not by recursion. Returns false if the caller is itself inside one.
    pub fn run_callbacks(&mut self, effort: Effort) -> bool {
        let Some(scope) = Scope::enter(self.access.table().domain().id()) else { return false };
        self.run_callbacks_in(&scope, effort, false);
        true
    }

    /// `has_nested` is whether callbacks in this scope have left notifications.
    pub fn run_callbacks_in(&mut self, scope: &Scope, mut effort: Effort, mut has_nested: bool) {
        loop {
            self.notify(effort, has_nested);
            self.free(effort);
            has_nested = scope.take_more();
            if !has_nested {
                break;
            }
            effort = if effort == Effort::Routine { Effort::Thorough } else { effort };
        }
        if self.is_spent {
            self.maintainer.shared().leftovers.make_overdue();
            self.access.local().hasten_tick();
        }
    }

    fn notify(&mut self, effort: Effort, has_nested: bool) {
        let (notifier, access, wait) = (&self.maintainer.shared().notifier, self.access, self.wait);
        // What a writer's own callbacks have removed is its own work.
        let is_read = self.quota.is_read;
        let mut accept = |batch: &Batch| {
            if notifier.is_strict() && batch.has_expired && effort != Effort::Utmost {
                return false;
            }
            // A strict notifier also drops each key and value.
            let cost =
                batch.footprint.callbacks as usize * if notifier.is_strict() { 3 } else { 1 };
            let CallbackQuota { callbacks, own_to_report, .. } = &mut self.quota;
            let is_affordable = CallbackQuota::spend(callbacks, own_to_report, batch.charge, cost);
            self.is_spent |= !is_affordable;
            is_affordable
        };
        let mut delivered = 0;
        while let Some(footprint) = notifier.deliver_queued(access, wait, &mut accept) {
            delivered += footprint.bytes;
        }
        while has_nested
            && notifier.deliver_nested(access, |batch| !is_read || accept(batch)).is_some()
        {
        }
        self.freed += if notifier.is_strict() { delivered } else { 0 };
    }

    fn free(&mut self, effort: Effort) {
        let (shared, local) = (self.maintainer.shared(), self.access.local());
        let collector = shared.table.collector();
        let wait = if effort == Effort::Routine { Wait::Never } else { self.wait };
        if effort != Effort::Routine {
            collector.gather_bags();
        }
        if effort != Effort::Routine || collector.scan_is_due() {
            let allowance = shared.allowance();
            collector.set_allowance(allowance);
            self.last_scan = collector.scan(wait).unwrap_or(self.last_scan);
            // Beyond a few drains' worth, spare allocations use what the garbage leaves of its allowance.
            let unused = allowance.bytes.saturating_sub(collector.backlog().bytes).min(MAX_SPARES);
            collector.limit_spares(MIN_SPARES + (unused as usize).min(shared.totals().size() / 16));
        }
        let mut accept = |footprint: Footprint| {
            let CallbackQuota { callbacks, own_to_free, .. } = &mut self.quota;
            // Freeing takes time even where it runs no destructor.
            let cost = u64::from(footprint.callbacks).max((footprint.bytes >> 10).min(16));
            let is_affordable =
                CallbackQuota::spend(callbacks, own_to_free, footprint.bytes, cost as usize);
            self.is_spent |= !is_affordable;
            is_affordable
        };
        let takes_earmarked = effort == Effort::Utmost;
        while let Some(footprint) = collector.free_bag(local, wait, takes_earmarked, &mut accept) {
            self.freed += footprint.bytes;
        }
    }

    /// The last defence of the bounds on memory and live values. While one is at stake, a writer goes on
    /// only once it has freed as much as it stores, or its quota. Returns false if it would have had to wait.
    ///
    /// It also goes on if the backlog has long stood still. A listener has that in hand, and may be waiting
    /// for this very writer.
    pub fn defend_bounds(&mut self, size: usize) -> bool {
        let shared = self.maintainer.shared();
        let (mut backoff, mut last_backlog) = (None, u64::MAX);
        shared.table.collector().update_congestion();
        while shared.table.collector().is_congested()
            && shared.is_bound_at_stake()
            && self.freed < size.max(1) as u64
            && !self.is_spent
        {
            match &mut backoff {
                None => backoff = Some(Backoff::default()),
                Some(_) if self.wait == Wait::Never => return false,
                Some(backoff) if backoff.is_exhausted() => break,
                Some(backoff) => backoff.wait(),
            }
            let backlog = shared.table.collector().backlog().bytes;
            if std::mem::replace(&mut last_backlog, backlog) > backlog {
                backoff = Some(Backoff::default());
            }
            if !self.run_callbacks(Effort::Utmost) {
                break;
            }
        }
        true
    }

    /// Sees to it that what this caller has left is not forgotten. After a thorough effort it checks
    /// whether anything is left, and after a routine one it assumes so.
    pub fn finish(self, effort: Effort) {
        let shared = self.maintainer.shared();
        if effort == Effort::Routine
            || shared.has_invalidated.load(Relaxed)
            || shared.notifier.has_queued()
            || shared.table.collector().has_garbage()
        {
            shared.leftovers.note();
        }
    }
}

/// A reader's share of the upkeep, if the cache gives readers one. It never waits. Returns
/// whether there was any.
#[cold]
pub fn upkeep_as_reader(maintainer: &Maintainer, access: Access<'_>, tick: Option<Tick>) -> bool {
    if maintainer.mode() != Maintenance::Inline {
        return false;
    }
    if tick == Some(Tick::Periodic) && maintainer.expire_attachment(READ_EXPIRIES, Wait::Never) {
        return true;
    }
    let leftovers = &maintainer.shared().leftovers;
    let is_overdue = tick.is_some() && leftovers.are_overdue_after(Tick::PINS);
    if tick == Some(Tick::Periodic) && !is_overdue {
        return false;
    }
    if is_overdue {
        leftovers.clear();
    }
    let now = maintainer.time().now_for_maintenance();
    let plan = Plan { now, ..Plan::APPLY_ONLY }.expiring(READ_EXPIRIES);
    let drained = maintainer.drain(access, Locking::Try, now, |round| _ = round.run(&plan));
    let effort = if is_overdue { Effort::Thorough } else { Effort::Routine };
    let mut upkeep = Upkeep::new(
        maintainer,
        access,
        Wait::Never,
        CallbackQuota { is_read: true, ..CallbackQuota::of(READ_CALLBACKS) },
    );
    let is_done = upkeep.run_callbacks(effort) && drained;
    upkeep.finish(if is_done { effort } else { Effort::Routine });
    true
}
