//! When maintenance runs, and how long a caller waits for it.

use super::apply::Event;
use super::bins::Bin;
use super::state::State;
use super::{BATCH, Engine, chores};
use crate::Maintenance;
use crate::policy::Usage;
use crate::sync::{MODEL, MutexGuard, Ordering::Relaxed, Patience, contain};
use crate::table::{Displaced, Lane};

/// Roughly how many bytes of removed values may sit in the write ring before a drain.
const RING_GARBAGE: u64 = 64 << 10;
/// The least backlog of garbage that makes writers wait.
const MIN_ALLOWANCE: u64 = 384 << 10;
/// The bytes of allocations that may always be kept for reuse, and the most that may be on top.
const MIN_SPARES: usize = 48 << 10;
const MAX_SPARES: u64 = 1 << 20;
/// How many bytes a call frees beyond those that it has retired.
const EXTRA_FREEING: u64 = 256 << 10;
/// How many sleeps to give a grace period before deciding that a guard is being held: about 100 ms.
const GRACE_NAPS: u32 = if MODEL { 1 } else { 100 };
/// How many `maintain` still gives one that has been given up on: about 2 ms.
const STALLED_NAPS: u32 = if MODEL { 1 } else { 6 };

/// What a caller owes maintenance.
#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    /// Drain if the lock is free, and wait for nothing.
    Read,
    /// Drain, or leave it to the thread that is draining.
    Help,
    /// Drain, waiting for the lock if need be.
    Wait,
    /// As `Wait`, and start the grace period of all garbage, however little.
    Sweep,
}

/// How many bytes may wait to be freed before writers wait too. Besides, threads can have in hand
/// half as much again, or what two drains have taken.
fn allowance(max_size: usize, size: impl FnOnce() -> usize) -> u64 {
    match max_size {
        usize::MAX => size() as u64 / 2 + (8 << 20),
        max_size => max_size as u64 / 32 + MIN_ALLOWANCE,
    }
}

/// How many events make a batch. A small table must not fall far behind its entries.
pub(super) fn batch(exact: bool, entries: usize) -> usize {
    if exact { 1 } else { (entries / 32 * 16).clamp(BATCH.min(16), BATCH) }
}

impl Engine {
    /// Pushes a writer's event, and sees to whatever that makes necessary. The caller holds no lock.
    #[inline(always)]
    pub(super) fn publish(&self, event: Event, urgent: bool) {
        let garbage = event.garbage() as u64;
        let queued = self.writes.push(event).unwrap_or_else(|event| self.make_room_for(event));
        chores::note_call();
        self.wake_background();
        let garbage = garbage.saturating_mul(queued as u64);
        if urgent
            || queued >= self.drain_at.load(Relaxed)
            || garbage >= RING_GARBAGE
            || self.needs_room()
            || self.is_backlogged()
        {
            self.catch_up(garbage);
        }
    }

    /// As [`publish`](Self::publish), for the old value of an overwrite in place.
    #[inline(always)]
    pub(super) fn publish_displaced(&self, lane: Lane, value: Displaced) {
        let batch = self.drain_at.load(Relaxed);
        let full = self.bins.add(lane, value, batch);
        if full.is_some() || batch == 0 {
            return self.publish_bin(full);
        }
        chores::note_call();
        self.wake_background();
    }

    #[cold]
    fn publish_bin(&self, bin: Option<Box<Bin>>) {
        self.publish(bin.map_or(Event::NUDGE, Event::Displaced), true);
    }

    #[cold]
    fn make_room_for(&self, mut event: Event) -> usize {
        let mut patience = Patience::default();
        loop {
            // A round frees the slots as it begins, so there is seldom a need to wait for its end.
            let state =
                if patience.should_block() { Some(self.gate.lock()) } else { self.gate.try_lock() };
            event = match self.writes.push(event) {
                Ok(queued) => return queued,
                Err(event) => event,
            };
            match state {
                Some(state) => _ = self.serve_without_chores(state, None),
                None => patience.wait(),
            }
        }
    }

    #[inline(never)]
    fn catch_up(&self, garbage: u64) {
        let limit = self.ledger.limit();
        let slack = Usage { entries: limit.entries / 64, bytes: limit.bytes / 64 };
        let behind = self.usage().exceeds(limit.plus(slack)) || garbage > self.allowance() / 4;
        if !self.drain(if behind { Duty::Wait } else { Duty::Help }) {
            self.await_grace(Duty::Wait, |freed| freed || !self.is_backlogged());
        }
    }

    /// Whether writers should wait for garbage to be freed. They do not while a guard is held.
    #[inline(always)]
    fn is_backlogged(&self) -> bool {
        let backlog = self.table.backlog();
        backlog > MIN_ALLOWANCE
            && backlog > self.allowance()
            && self.hints.stalled_at.load(Relaxed) != self.table.grace_periods()
    }

    #[inline(never)]
    fn allowance(&self) -> u64 {
        allowance(self.max_size(), || self.size())
    }

    /// How many bytes of freed allocations may be kept for reuse. Beyond a few drains' worth, they
    /// use what the garbage leaves of its allowance.
    fn spare_allowance(&self, allowance: u64, size: usize) -> usize {
        let unused = allowance.saturating_sub(self.table.backlog());
        MIN_SPARES + (unused.min(MAX_SPARES) as usize).min(size / 16)
    }

    /// A reader's share, if the cache gives readers one.
    #[cold]
    pub(super) fn drain_as_reader(&self) {
        if self.maintenance == Maintenance::Inline {
            self.drain(Duty::Read);
        }
    }

    /// The time for a drain. If the clock panics, the drain goes on without expiring anything.
    pub(super) fn drain_time(&self) -> Option<u64> {
        contain(|| self.now_if_timed()).flatten()
    }

    /// Runs maintenance and its chores. Returns whether it freed anything.
    pub(super) fn drain(&self, duty: Duty) -> bool {
        let now = self.drain_time();
        let state = match duty {
            Duty::Read => self.gate.try_lock(),
            Duty::Help => self.gate.lock_or_ask(),
            Duty::Wait | Duty::Sweep => Some(self.gate.lock()),
        };
        state.is_some_and(|state| self.do_chores(self.serve(state, duty, now), duty))
    }

    fn serve<'a>(
        &self,
        mut state: MutexGuard<'a, State>,
        duty: Duty,
        now: Option<u64>,
    ) -> MutexGuard<'a, State> {
        if duty == Duty::Read {
            state.round(self, duty, now);
        } else {
            self.gate.serve(&mut state, |state| state.round(self, duty, now));
        }
        state
    }

    /// For a caller who may not run user code yet. The next push, which is the caller's own at the
    /// latest, sees to the chores. Returns whether there is more to expire.
    fn serve_without_chores(&self, state: MutexGuard<'_, State>, now: Option<u64>) -> bool {
        let state = self.serve(state, Duty::Wait, now);
        self.drain_at.store(0, Relaxed);
        state.more_to_expire
    }

    /// Removes expired entries until `enough`, or there are none.
    #[cold]
    pub(super) fn expire_until(&self, enough: impl Fn() -> bool) {
        let now = self.drain_time();
        while self.serve_without_chores(self.gate.lock(), now) && !enough() {}
    }

    /// Releases the lock, and runs the listeners and destructors that are due. Those that their own
    /// calls on the cache make due run here too, in a loop and not by recursion.
    fn do_chores<'a>(&'a self, mut state: MutexGuard<'a, State>, duty: Duty) -> bool {
        let Some(_scope) = chores::Scope::enter(self.table.id()) else { return false };
        let (in_hand, mut freed) = (&self.hints.in_hand, false);
        loop {
            let [size, max_size] = state.tiers.bytes_and_limit();
            let allowance = allowance(max_size, || size);
            let ripe = match duty {
                Duty::Sweep => state.keeper.take_ripe(u64::MAX),
                // Left with the keeper, it holds writers back until those threads have had their turn.
                _ if in_hand.bytes() > allowance / 2 => Vec::new(),
                _ => state.keeper.take_ripe(EXTRA_FREEING),
            };
            let reports = state.keeper.take_unreported();
            let bytes = ripe.iter().chain(&reports).map(|batch| batch.bytes()).sum::<u64>();
            // So that one slow destructor or listener does not hold up the others.
            let bytes = bytes.min(allowance / 2);
            in_hand.add(bytes);
            drop(state);
            freed |= !ripe.is_empty();
            self.table.limit_spares(self.spare_allowance(allowance, size));
            let calls = chores::calls();
            chores::run(reports, ripe);
            in_hand.subtract(bytes);
            if chores::calls() == calls {
                return freed;
            }
            let again =
                if duty == Duty::Read { self.gate.try_lock() } else { Some(self.gate.lock()) };
            let Some(again) = again else { return freed };
            state = again;
        }
    }

    /// Drains until `done`, which is told whether the last drain freed anything. It gives up on a
    /// grace period that takes too long, and from then on only a sweep waits for that one, briefly.
    fn await_grace(&self, duty: Duty, mut done: impl FnMut(bool) -> bool) {
        if done(false) || self.table.is_pinned() || chores::Scope::is_inside(self.table.id()) {
            return;
        }
        let stalled_naps = if duty == Duty::Sweep { STALLED_NAPS } else { 0 };
        let mut patience = Patience::default();
        loop {
            let period = self.table.grace_periods();
            let stalled = self.hints.stalled_at.load(Relaxed) == period;
            if patience.naps() >= if stalled { stalled_naps } else { GRACE_NAPS } {
                if !stalled {
                    self.hints.stalled_at.store(period, Relaxed);
                    self.hints.in_hand.write_off();
                    self.drain(duty);
                }
                return;
            }
            patience.wait();
            if done(self.drain(duty)) {
                return;
            }
        }
    }

    /// Runs rounds until nothing is left to expire or resize, letting writers in between them.
    /// Returns the number of the batch that holds the last of the garbage.
    pub(super) fn sweep(&self) -> u64 {
        let now = self.drain_time();
        loop {
            let state = self.serve(self.gate.lock(), Duty::Sweep, now);
            let (unfinished, latest) =
                (state.more_to_expire || state.more_to_resize, state.keeper.latest());
            self.do_chores(state, Duty::Sweep);
            if !unfinished {
                return latest;
            }
        }
    }

    pub fn maintain(&self) {
        loop {
            let calls = chores::calls();
            let latest = self.sweep();
            self.await_grace(Duty::Sweep, |_| !self.gate.lock().keeper.holds(latest));
            // Destructors and listeners may have made more work.
            if chores::calls() == calls || chores::Scope::is_inside(self.table.id()) {
                return self.shrink();
            }
        }
    }

    pub fn set_max_size(&self, max_size: usize) {
        let now = self.drain_time();
        let mut state = self.gate.lock();
        self.ledger.set_max_size(max_size);
        // Apply earlier inserts first, so that none of them counts as newer than the limit.
        state.round(self, Duty::Read, now);
        state.tiers.set_limit(self.ledger.limit());
        drop(state);
        self.finish_in_bulk();
    }

    /// Ends a call that may have removed any number of entries.
    pub(super) fn finish_in_bulk(&self) {
        self.sweep();
        if self.len() == 0 {
            self.shrink();
        }
        self.wake_background();
    }

    /// Frees memory that is kept only to save allocating it again.
    fn shrink(&self) {
        self.table.free_spares();
        if let Some(mut state) = self.gate.try_lock() {
            state.shrink();
        }
    }

    #[inline(always)]
    fn wake_background(&self) {
        if let Some(signal) = &self.signal {
            signal.wake_if_asleep();
        }
    }
}
