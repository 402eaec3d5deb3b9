//! One caller's share of the callbacks, which it runs under no lock and up to a quota.

use super::maintainer::Maintainer;
use crate::notify::{Outbox, Parcel, Scope};
use crate::reclaim::{Epoch, Footprint, Local};
use crate::sync::{Backoff, Wait};

/// What a read may run of other calls' callbacks. With its own round's and its own garbage's, they stay under 256.
const READ_CALLBACKS: usize = 64;
/// The same for a write, whose limit is 1,024. A load may also have run a read's.
const WRITE_CALLBACKS: usize = 192;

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
    pub const SMALL: CallbackQuota = CallbackQuota::of(WRITE_CALLBACKS);

    pub const READ: CallbackQuota =
        CallbackQuota { is_read: true, ..CallbackQuota::of(READ_CALLBACKS) };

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
    /// It frees garbage only if a batch's worth has built up, and leaves expiry's listeners to a
    /// background thread.
    Routine,
    /// It also gathers every thread's garbage, and frees what it can in any case.
    Thorough,
    /// It also takes over from a background thread that is not delivering just now.
    Utmost,
}

pub struct Upkeep<'a> {
    pub(super) maintainer: &'a Maintainer,
    pub(super) local: Local<'a>,
    pub(super) wait: Wait,
    quota: CallbackQuota,
    /// Whether the quota has kept it from a batch.
    is_spent: bool,
    /// The bytes that it has freed.
    freed: u64,
    /// The epoch of its last sorting of the shared garbage.
    last_sorting: Option<Epoch>,
}

impl<'a> Upkeep<'a> {
    #[inline]
    pub fn new(
        maintainer: &'a Maintainer,
        local: Local<'a>,
        wait: Wait,
        quota: CallbackQuota,
    ) -> Self {
        Self { maintainer, local, wait, quota, is_spent: false, freed: 0, last_sorting: None }
    }

    pub fn last_sorting(&self) -> Option<Epoch> {
        self.last_sorting
    }

    /// Raises the quota, for the call's own removals.
    pub fn allow(&mut self, callbacks: usize) {
        self.quota.callbacks = self.quota.callbacks.saturating_add(callbacks);
    }

    pub fn note_freed(&mut self, bytes: u64) {
        self.freed = self.freed.saturating_add(bytes);
    }

    /// `None` inside one of this cache's callbacks.
    #[inline]
    pub fn enter_scope(&self) -> Option<Scope> {
        Scope::enter(self.local.domain().id())
    }

    /// Runs the callbacks of what the call itself has taken out, and then any that those leave. Inside a callback, it
    /// leaves them all to the loop that is running that.
    pub fn deliver(&mut self, mut outbox: Outbox<'_>) {
        let scope = self.enter_scope();
        scope.iter().for_each(|scope| outbox.empty(scope));
        drop(outbox);
        match scope {
            Some(scope) if scope.take_more() => {
                self.run_callbacks_in(&scope, Effort::Thorough, true)
            }
            Some(scope) if self.maintainer.notifier.has_queued() => {
                self.run_callbacks_in(&scope, Effort::Routine, false)
            }
            _ => {}
        }
        self.maintainer.leftovers.note();
    }

    /// Whether a routine effort would find anything to do.
    #[inline]
    pub fn has_callbacks(&self) -> bool {
        let collector = self.local.collector();
        self.local.gathered().fills(collector.batch_limit())
            || self.maintainer.notifier.has_queued()
            || collector.sorting_is_due()
            || collector.has_reclaimable()
            || collector.is_congested()
    }

    /// Runs the listeners and destructors that are due. Those that their own calls on the cache make
    /// due run here too, in a loop and not by recursion. Returns false if the caller is itself inside one.
    pub fn run_callbacks(&mut self, effort: Effort) -> bool {
        let Some(scope) = self.enter_scope() else { return false };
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
            self.maintainer.leftovers.make_overdue();
            self.local.ticker().hasten();
        }
    }

    fn notify(&mut self, effort: Effort, has_nested: bool) {
        let (notifier, local) = (&self.maintainer.notifier, self.local);
        // What a writer's own callbacks have removed is its own work.
        let is_read = self.quota.is_read;
        let mut accept = |parcel: &Parcel| {
            if parcel.is_workers && effort != Effort::Utmost {
                return false;
            }
            // An ordered notifier also drops each key and value.
            let cost =
                parcel.footprint.callbacks as usize * if notifier.is_ordered() { 3 } else { 1 };
            let CallbackQuota { callbacks, own_to_report, .. } = &mut self.quota;
            let is_affordable = CallbackQuota::spend(callbacks, own_to_report, parcel.charge, cost);
            self.is_spent |= !is_affordable;
            is_affordable
        };
        let mut delivered = 0;
        while let Some(footprint) = notifier.deliver_queued(local, &mut accept) {
            delivered += footprint.bytes;
        }
        while has_nested
            && notifier.deliver_nested(local, |parcel| !is_read || accept(parcel)).is_some()
        {
        }
        self.note_freed(if notifier.is_ordered() { delivered } else { 0 });
    }

    fn free(&mut self, effort: Effort) {
        let (maintainer, local, collector) = (self.maintainer, self.local, self.local.collector());
        let (is_routine, own) = (effort == Effort::Routine, local.gathered());
        if own.fills(collector.batch_limit()) || !is_routine && own.bytes > 0 {
            self.note_freed(local.free_gathered());
        }
        // What a background thread has expired may be among the shared garbage, and is to be dropped there.
        if maintainer.notifier.is_ordered() && is_routine {
            return;
        }
        let wait = if is_routine { Wait::Never } else { self.wait };
        if !is_routine {
            collector.gather();
        }
        if !is_routine || collector.sorting_is_due() {
            maintainer.update_allowance();
            self.last_sorting = collector.sort(wait).or(self.last_sorting);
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
        while let Some(footprint) = collector.free_bag(local, wait, &mut accept) {
            self.freed = self.freed.saturating_add(footprint.bytes);
        }
    }

    /// The last defence of the bounds on memory and live values. While one is at stake, a writer goes on
    /// only once it has freed as much as it stores, or its quota. Returns false if it would have had to wait.
    ///
    /// It also goes on if the backlog has long stood still. A listener has that in hand, and may be waiting
    /// for this very writer.
    pub fn defend_bounds(&mut self, size: usize) -> bool {
        let collector = self.local.collector();
        let (mut backoff, mut last_backlog) = (None, u64::MAX);
        collector.update_congestion();
        while collector.is_congested()
            && self.maintainer.is_bound_at_stake()
            && self.freed < size.max(1) as u64
            && !self.is_spent
        {
            match &mut backoff {
                None => backoff = Some(Backoff::default()),
                Some(_) if self.wait == Wait::Never => return false,
                Some(backoff) if backoff.is_exhausted() => break,
                Some(backoff) => backoff.wait(),
            }
            let backlog = collector.backlog().bytes;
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
    pub fn finish(&self, effort: Effort) {
        let maintainer = self.maintainer;
        if effort == Effort::Routine
            || maintainer.purges.are_any()
            || !maintainer.dead.is_empty()
            || maintainer.notifier.has_queued()
            || self.local.collector().has_garbage()
        {
            maintainer.leftovers.note();
        }
    }
}
