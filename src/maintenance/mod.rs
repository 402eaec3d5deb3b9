//! When maintenance runs, and how long a caller waits for it.

mod apply;
mod background;
mod bags;
mod callbacks;
mod events;
mod lock;
mod resident;
mod round;
mod shared;
mod state;
mod totals;
#[cfg(any(test, chickadee_loom, fuzzing))]
mod validate;

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::entry::{Displaced, ErasedEntry, KeyHash, Linked, NEVER, Unlinked};
use crate::expiry::{Clock, TimeSource};
use crate::policy::{Settings, Usage};
use crate::reclaim::{LANES, ThreadSlot};
use crate::ring::{Offer, ReadRings, write_ring};
use crate::sync::hint::{AtomicBool, AtomicU64, AtomicUsize};
use crate::sync::{Backoff, MODEL, MutexGuard, Ordering::Relaxed};
use crate::table::{ScanPosition, Table};
use crate::{Maintenance, RemovalCause};
pub use background::Worker;
use background::{MAX_RETRY, MIN_SLEEP, Signal};
use bags::{Bag, Bags};
pub use events::WriteEvent;
use events::{BATCH, batch};
pub use lock::MaintenanceLock;
use resident::ReadEvent;
use shared::{Hints, Shared};
use state::{DrainMode, State};
pub use totals::{Change, Totals};
use totals::{Common, Limits};

/// The most entries that a cache can hold, as slots have 31 bits and half may be holes.
const MAX_ENTRIES: usize = (1 << 30) - (1 << 20);
/// How long after an entry is due a write makes a drain for it, so that close deadlines share one.
const EXPIRY_SLACK: u64 = 1_000_000;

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

/// How many bytes may wait to be freed before writers wait too. Besides, threads can have in hand
/// half as much again, or what two drains have taken.
fn allowance(max_size: usize, size: impl FnOnce() -> usize) -> u64 {
    match max_size {
        usize::MAX => size() as u64 / 2 + (8 << 20),
        max_size => max_size as u64 / 32 + MIN_ALLOWANCE,
    }
}

/// A cache's table, and everything that keeps it within its limits.
pub struct Maintainer {
    shared: Shared,
    lock: CachePadded<MaintenanceLock<State>>,
    time: TimeSource,
    maintenance: Maintenance,
    signal: Option<Arc<Signal>>,
}

/// What a [`Maintainer`] is built from.
pub struct MaintainerConfig {
    pub max_size: usize,
    pub max_entries: usize,
    pub shards: Option<usize>,
    pub policy: Settings,
    pub maintenance: Maintenance,
    pub clock: Box<dyn Clock>,
}

impl Drop for Maintainer {
    fn drop(&mut self) {
        self.unlink_all(None, |_| true);
        let mut state = self.lock.lock();
        state.round(&self.shared, DrainMode::Sweep, None);
        let reports = state.collector.take_unreported();
        let garbage = state.collector.take_all(&mut self.shared.table);
        drop(state);
        callbacks::run(reports, garbage);
    }
}

impl Maintainer {
    pub fn new(config: MaintainerConfig, hasher: ahash::RandomState) -> Self {
        static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
        let cores =
            *CORES.get_or_init(|| std::thread::available_parallelism().map_or(4, usize::from));
        let lanes = if MODEL { 2 } else { (4 * cores).clamp(16, LANES) };
        let (table, collector) =
            Table::new(hasher, lanes, config.maintenance == Maintenance::Inline);
        let stripes = config.shards.unwrap_or(if MODEL { 1 } else { cores }).min(LANES);
        let (writes, events) = write_ring(if MODEL { BATCH } else { 2 * BATCH }, Common::default());
        let limit =
            Usage { entries: config.max_entries.min(MAX_ENTRIES), bytes: config.max_size as u128 };
        let exact = config.policy.policy.is_exact();
        Self {
            shared: Shared {
                table,
                reads: ReadRings::new(stripes),
                writes,
                bags: Bags::new(lanes),
                limits: Limits::new(limit),
                exact,
                wants_misses: AtomicBool::new(false),
                drain_at: AtomicUsize::new(batch(exact, 0)),
                hints: CachePadded::new(Hints {
                    next_due: AtomicU64::new(NEVER),
                    stalled_at: AtomicU64::new(u64::MAX),
                    flights: AtomicUsize::new(0),
                    in_hand: callbacks::InHand::default(),
                }),
            },
            lock: CachePadded::new(MaintenanceLock::new(State::new(
                events,
                collector,
                config.policy,
                limit,
            ))),
            time: TimeSource::new(config.clock),
            maintenance: config.maintenance,
            signal: (config.maintenance == Maintenance::Background).then(Arc::default),
        }
    }

    #[inline(always)]
    pub fn table(&self) -> &Table {
        &self.shared.table
    }

    #[inline(always)]
    pub fn totals(&self) -> Totals<'_> {
        self.shared.totals()
    }

    #[inline(always)]
    pub fn time(&self) -> &TimeSource {
        &self.time
    }

    /// Whether the policy needs every hit and every write.
    #[inline(always)]
    pub fn is_exact(&self) -> bool {
        self.shared.exact
    }

    #[inline(always)]
    pub fn wants_misses(&self) -> bool {
        self.shared.wants_misses.load(Relaxed)
    }

    pub fn record_miss(&self, lane: ThreadSlot, hash: KeyHash) {
        self.offer(lane, ReadEvent::Miss { hash: hash.bits() });
    }

    /// Counts the placeholders in the table, which are no part of the totals.
    pub fn placeholders(&self) -> &AtomicUsize {
        &self.shared.hints.flights
    }

    /// Starts the thread of `Maintenance::Background`, which is to call [`work`](Self::work).
    pub fn spawn_worker(
        &self,
        work: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<Option<Worker>> {
        let Some(signal) = &self.signal else { return Ok(None) };
        self.time.wake_on_jump(Waker::from(Arc::clone(signal)));
        Worker::spawn(Arc::clone(signal), work).map(Some)
    }

    pub fn work(&self) {
        let Some(signal) = &self.signal else { return };
        let mut retry = MIN_SLEEP;
        loop {
            signal.prepare_to_sleep();
            let latest = self.sweep();
            let state = self.lock.lock();
            let (garbage, due) =
                (state.collector.holds(latest), state.wheel.as_ref().and_then(|w| w.next_due()));
            drop(state);

            retry = if garbage { (2 * retry).min(MAX_RETRY) } else { MIN_SLEEP };
            let until = |due: u64| match self.time.now_for_maintenance() {
                Some(now) => Duration::from_nanos(due.saturating_sub(now)).max(MIN_SLEEP),
                None => MAX_RETRY,
            };
            if !signal.sleep(due.map(until).into_iter().chain(garbage.then_some(retry)).min()) {
                return;
            }
        }
    }

    /// Tells the policy of a hit, unless the entry has expired. Returns whether it is live.
    #[cold]
    #[inline(never)]
    pub fn record_hit(&self, lane: ThreadSlot, entry: ErasedEntry<'_>) -> bool {
        if entry.times().is_some_and(|times| !times.touch(self.time.now())) {
            return false;
        }
        if entry.is_visited() {
            return true;
        }
        // An exact policy takes the mark to mean that an event was lost.
        if !self.shared.exact {
            entry.set_visited(true);
        }
        let queued = ReadEvent::hit(entry).is_some_and(|event| self.offer(lane, event));
        if self.shared.exact && !queued {
            entry.set_visited(true);
        }
        true
    }

    /// Returns whether the event was queued.
    #[inline(never)]
    fn offer(&self, lane: ThreadSlot, event: ReadEvent) -> bool {
        let offer = self.shared.reads.offer(lane.index(), event.encode());
        if offer != Offer::Queued {
            self.drain_as_reader();
        }
        offer != Offer::Lost
    }

    /// Publishes what a write did to a key's entry and to its running load.
    #[inline(always)]
    pub fn publish_write(
        &self,
        mut urgent: bool,
        arrived: Option<Linked>,
        left: Option<Unlinked>,
        flight: Option<Unlinked>,
        now: Option<u64>,
    ) {
        if let Some(now) = now {
            let next_due = self.shared.hints.next_due.load(Relaxed);
            urgent |= now >= next_due.saturating_add(EXPIRY_SLACK);
            let times = arrived.as_ref().and_then(|linked| linked.entry().times());
            if let Some(due) = times.map(|times| times.due()).filter(|&due| due < next_due) {
                self.shared.hints.next_due.store(due, Relaxed);
            }
        }
        if arrived.is_some() || left.is_some() || self.shared.drain_at.load(Relaxed) == 0 {
            self.publish(WriteEvent::Write { arrived, left }, urgent);
        }
        if let Some(flight) = flight {
            self.publish(WriteEvent::left(flight), false);
        }
    }

    /// Unlinks the entries and the running loads that `chosen` picks.
    fn unlink_all(&self, now: Option<u64>, chosen: impl Fn(ErasedEntry<'_>) -> bool) {
        let (mut cursor, mut more, mut unlinked) = (ScanPosition::default(), true, Vec::new());
        while more {
            let (pin, mut change) = (self.shared.table.pin(), Change::default());
            more = (0..8).all(|_| {
                pin.scan_locked(&mut cursor, |locked, entry| {
                    if chosen(entry) {
                        let live = entry.is_live(now);
                        let cause =
                            if live { RemovalCause::Cleared } else { RemovalCause::Expired };
                        unlinked.extend(self.totals().unlink(locked, &mut change, entry, cause));
                    }
                })
            });
            self.totals().commit(change);
            drop(pin);
            for left in unlinked.drain(..) {
                self.publish(WriteEvent::left(left), false);
            }
        }
    }

    /// Removes the entries and the placeholders that `chosen` picks.
    pub fn clear(&self, now: Option<u64>, chosen: impl Fn(ErasedEntry<'_>) -> bool) {
        self.unlink_all(now, chosen);
        self.finish_in_bulk();
    }

    /// Pushes a writer's event, and sees to whatever that makes necessary. The caller holds no lock.
    #[inline(always)]
    pub fn publish(&self, event: WriteEvent, urgent: bool) {
        let garbage = event.garbage() as u64;
        let queued =
            self.shared.writes.push(event).unwrap_or_else(|event| self.make_room_for(event));
        callbacks::note_call();
        self.wake_background();
        let garbage = garbage.saturating_mul(queued as u64);
        if urgent
            || queued >= self.shared.drain_at.load(Relaxed)
            || garbage >= RING_GARBAGE
            || self.totals().needs_room()
            || self.is_backlogged()
        {
            self.catch_up(garbage);
        }
    }

    /// As [`publish`](Self::publish), for the old value of an overwrite in place.
    #[inline(always)]
    pub fn publish_displaced(&self, lane: ThreadSlot, value: Displaced) {
        let batch = self.shared.drain_at.load(Relaxed);
        let full = self.shared.bags.add(lane, value, batch);
        if full.is_some() || batch == 0 {
            return self.publish_bag(full);
        }
        callbacks::note_call();
        self.wake_background();
    }

    #[cold]
    fn publish_bag(&self, bag: Option<Box<Bag>>) {
        self.publish(bag.map_or(WriteEvent::NUDGE, WriteEvent::Displaced), true);
    }

    #[cold]
    fn make_room_for(&self, mut event: WriteEvent) -> usize {
        let mut backoff = Backoff::default();
        loop {
            // A round frees the slots as it begins, so there is seldom a need to wait for its end.
            let state = self.lock.poll(&mut backoff);
            event = match self.shared.writes.push(event) {
                Ok(queued) => return queued,
                Err(event) => event,
            };
            if let Some(state) = state {
                self.serve_without_callbacks(state, None);
            }
        }
    }

    #[inline(never)]
    fn catch_up(&self, garbage: u64) {
        let limit = self.totals().limit();
        let slack = Usage { entries: limit.entries / 64, bytes: limit.bytes / 64 };
        let behind =
            self.totals().usage().exceeds(limit.plus(slack)) || garbage > self.allowance() / 4;
        if !self.drain(if behind { DrainMode::Wait } else { DrainMode::Help }) {
            self.await_grace(DrainMode::Wait, |freed| freed || !self.is_backlogged());
        }
    }

    /// Whether writers should wait for garbage to be freed. They do not while a guard is held.
    #[inline(always)]
    fn is_backlogged(&self) -> bool {
        let backlog = self.shared.table.backlog();
        backlog > MIN_ALLOWANCE
            && backlog > self.allowance()
            && self.shared.hints.stalled_at.load(Relaxed) != self.shared.table.grace_periods()
    }

    #[inline(never)]
    fn allowance(&self) -> u64 {
        allowance(self.totals().max_size(), || self.totals().size())
    }

    /// How many bytes of freed allocations may be kept for reuse. Beyond a few drains' worth, they
    /// use what the garbage leaves of its allowance.
    fn spare_allowance(&self, allowance: u64, size: usize) -> usize {
        let unused = allowance.saturating_sub(self.shared.table.backlog());
        MIN_SPARES + (unused.min(MAX_SPARES) as usize).min(size / 16)
    }

    /// A reader's share, if the cache gives readers one.
    #[cold]
    pub fn drain_as_reader(&self) {
        if self.maintenance == Maintenance::Inline {
            self.drain(DrainMode::Read);
        }
    }

    /// Runs maintenance and its callbacks. Returns whether it freed anything.
    fn drain(&self, mode: DrainMode) -> bool {
        let now = self.time.now_for_maintenance();
        let state =
            if mode == DrainMode::Help { self.lock.lock_or_ask() } else { self.lock_for(mode) };
        state.is_some_and(|state| self.run_callbacks(self.serve(state, mode, now), mode))
    }

    /// Waits for the lock, unless the caller is a reader.
    fn lock_for(&self, mode: DrainMode) -> Option<MutexGuard<'_, State>> {
        if mode == DrainMode::Read { self.lock.try_lock() } else { Some(self.lock.lock()) }
    }

    fn serve<'a>(
        &self,
        mut state: MutexGuard<'a, State>,
        mode: DrainMode,
        now: Option<u64>,
    ) -> MutexGuard<'a, State> {
        if mode == DrainMode::Read {
            state.round(&self.shared, mode, now);
        } else {
            self.lock.serve(&mut state, |state| state.round(&self.shared, mode, now));
        }
        state
    }

    /// For a caller who may not run user code yet. The next push, which is the caller's own at the
    /// latest, sees to the callbacks. Returns whether there is more to expire.
    fn serve_without_callbacks(&self, state: MutexGuard<'_, State>, now: Option<u64>) -> bool {
        let state = self.serve(state, DrainMode::Wait, now);
        self.shared.drain_at.store(0, Relaxed);
        state.more_to_expire
    }

    /// Removes expired entries until `enough`, or there are none.
    #[cold]
    pub fn expire_until(&self, enough: impl Fn() -> bool) {
        let now = self.time.now_for_maintenance();
        while self.serve_without_callbacks(self.lock.lock(), now) && !enough() {}
    }

    /// Releases the lock, and runs the listeners and destructors that are due. Those that their own
    /// calls on the cache make due run here too, in a loop and not by recursion.
    fn run_callbacks<'a>(&'a self, mut state: MutexGuard<'a, State>, mode: DrainMode) -> bool {
        let Some(_scope) = callbacks::Scope::enter(self.shared.table.id()) else { return false };
        let (in_hand, mut freed) = (&self.shared.hints.in_hand, false);
        loop {
            let [size, max_size] = state.tiers.bytes_and_limit();
            let allowance = allowance(max_size, || size);
            let reclaimable = match mode {
                DrainMode::Sweep => state.collector.take_reclaimable(u64::MAX),
                // Left with the collector, it holds writers back until those threads have had their turn.
                _ if in_hand.bytes() > allowance / 2 => Vec::new(),
                _ => state.collector.take_reclaimable(EXTRA_FREEING),
            };
            let reports = state.collector.take_unreported();
            let bytes = reclaimable.iter().chain(&reports).map(|batch| batch.bytes()).sum::<u64>();
            // So that one slow destructor or listener does not hold up the others.
            let bytes = bytes.min(allowance / 2);
            in_hand.add(bytes);
            drop(state);
            freed |= !reclaimable.is_empty();
            self.shared.table.limit_spares(self.spare_allowance(allowance, size));
            let calls = callbacks::calls();
            callbacks::run(reports, reclaimable);
            in_hand.subtract(bytes);
            if callbacks::calls() == calls {
                return freed;
            }
            let Some(again) = self.lock_for(mode) else { return freed };
            state = again;
        }
    }

    /// Drains until `done`, which is told whether the last drain freed anything. It gives up on a
    /// grace period that takes too long, and from then on only a sweep waits for that one, briefly.
    fn await_grace(&self, mode: DrainMode, mut done: impl FnMut(bool) -> bool) {
        if done(false)
            || self.shared.table.is_pinned()
            || callbacks::Scope::is_inside(self.shared.table.id())
        {
            return;
        }
        let stalled_naps = if mode == DrainMode::Sweep { STALLED_NAPS } else { 0 };
        let mut backoff = Backoff::default();
        loop {
            let period = self.shared.table.grace_periods();
            let stalled = self.shared.hints.stalled_at.load(Relaxed) == period;
            if backoff.sleeps() >= if stalled { stalled_naps } else { GRACE_NAPS } {
                if !stalled {
                    self.shared.hints.stalled_at.store(period, Relaxed);
                    self.shared.hints.in_hand.write_off();
                    self.drain(mode);
                }
                return;
            }
            backoff.wait();
            if done(self.drain(mode)) {
                return;
            }
        }
    }

    /// Runs rounds until nothing is left to expire or resize, letting writers in between them.
    /// Returns the number of the batch that holds the last of the garbage.
    pub fn sweep(&self) -> u64 {
        let now = self.time.now_for_maintenance();
        loop {
            let state = self.serve(self.lock.lock(), DrainMode::Sweep, now);
            let (unfinished, latest) =
                (state.more_to_expire || state.more_to_resize, state.collector.latest());
            self.run_callbacks(state, DrainMode::Sweep);
            if !unfinished {
                return latest;
            }
        }
    }

    pub fn maintain(&self) {
        loop {
            let calls = callbacks::calls();
            let latest = self.sweep();
            self.await_grace(DrainMode::Sweep, |_| !self.lock.lock().collector.holds(latest));
            // Destructors and listeners may have made more work.
            if callbacks::calls() == calls || callbacks::Scope::is_inside(self.shared.table.id()) {
                return self.shrink();
            }
        }
    }

    pub fn set_max_size(&self, max_size: usize) {
        let now = self.time.now_for_maintenance();
        let mut state = self.lock.lock();
        self.shared.limits.set_max_size(max_size);
        // Apply earlier inserts first, so that none of them counts as newer than the limit.
        state.round(&self.shared, DrainMode::Read, now);
        state.tiers.set_limit(self.totals().limit());
        drop(state);
        self.finish_in_bulk();
    }

    /// Ends a call that may have removed any number of entries.
    pub fn finish_in_bulk(&self) {
        self.sweep();
        if self.totals().len() == 0 {
            self.shrink();
        }
        self.wake_background();
    }

    /// Frees memory that is kept only to save allocating it again.
    fn shrink(&self) {
        self.shared.table.free_spares();
        if let Some(mut state) = self.lock.try_lock() {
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
