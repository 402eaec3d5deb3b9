//! What the maintenance lock guards, and one round of work on it. No user code runs here.

use std::mem;

use super::apply::{Event, Write};
use super::drain::{Duty, batch};
use super::ledger::{Change, Common};
use super::resident::{Read, Resident};
use super::write::is_live;
use super::{BATCH, Engine};
use crate::RemovalCause;
use crate::arena::Slot;
use crate::expiry::Wheel;
use crate::policy::{Settings, Tiers, Usage};
use crate::ring::WriteConsumer;
use crate::sync::Ordering::Relaxed;
use crate::table::{Erased, Keeper, Locked, NEVER, Pin, Times, Unlinked};

/// The most steps of a resize that one round does beyond those that its own events earn.
const MAX_OWED_STEPS: usize = 4 * BATCH;
/// The most timers that one round looks at, apart from those of entries whose room it needs.
const TIMER_STEPS: usize = 4096;
/// How many victims ahead their buckets are prefetched.
const LOOKAHEAD: usize = 16;

pub struct State {
    pub(super) events: WriteConsumer<Event, Common>,
    pub tiers: Tiers<Resident>,
    /// Made for the first entry that expires.
    pub wheel: Option<Wheel>,
    pub keeper: Keeper,
    /// Scratch space, so that a batch's memory can be prefetched before it is needed.
    pub(super) reads: Vec<Read>,
    pub(super) writes: Vec<Write>,
    victims: Vec<Resident>,
    /// How many buckets the next round that can wait should move, if the table needs resizing.
    resize_steps: usize,
    pub(super) had_full_bin: bool,
    /// The bin that the last round looked at first.
    pub(super) turn: usize,
    /// What the last round stopped short of.
    pub more_to_expire: bool,
    pub more_to_resize: bool,
}

fn timer_of(entry: Erased<'_>) -> Option<Slot> {
    entry.times().map(Times::timer).filter(|&timer| timer != 0)
}

impl State {
    pub fn new(
        events: WriteConsumer<Event, Common>,
        keeper: Keeper,
        policy: Settings,
        limit: Usage,
    ) -> Self {
        let tiers = Tiers::new(policy, limit);
        Self {
            events,
            tiers,
            wheel: None,
            keeper,
            reads: Vec::new(),
            writes: Vec::new(),
            victims: Vec::new(),
            resize_steps: 0,
            had_full_bin: false,
            turn: 0,
            more_to_expire: false,
            more_to_resize: false,
        }
    }

    /// Does an amount of work that is bounded by the rings' sizes and the evictions that their
    /// events need. A reader's round never waits, and so leaves out eviction and resizing.
    pub fn round(&mut self, engine: &Engine, duty: Duty, now: Option<u64>) {
        let waits = duty != Duty::Read;
        self.tiers.rescale();
        self.apply_reads(engine);
        let events = self.apply_writes(waits);
        self.empty_bins(engine, duty);
        let entries = self.tiers.len();

        let pin = engine.table.pin();
        self.more_to_expire = now.is_some_and(|now| self.expire(engine, &pin, now, waits));
        // The policy may not have heard of a removal yet, and the ledger has.
        if waits
            && self.tiers.is_over()
            && let Some(change) = engine.start_eviction()
        {
            self.evict(engine, &pin, change, now);
        } else {
            self.tiers.relax();
        }
        let steps = 2 * (events + entries - self.tiers.len());
        if waits {
            let owed = if duty == Duty::Sweep { MAX_OWED_STEPS } else { self.resize_steps };
            let linked = self.tiers.len() + engine.hints.flights.load(Relaxed);
            self.more_to_resize = self.keeper.resize(&pin, linked, owed + steps);
        }
        self.resize_steps = if waits { 0 } else { (self.resize_steps + steps).min(MAX_OWED_STEPS) };
        self.keeper.prune(&pin);
        drop(pin);

        self.compact();
        if let Some(wheel) = &self.wheel {
            engine.hints.next_due.store(wheel.next_due().unwrap_or(NEVER), Relaxed);
        }
        self.keeper.seal(duty == Duty::Sweep);
        self.keeper.advance(&engine.table, duty == Duty::Sweep);
        // A reader can neither grow the table nor, being pinned, see out a grace period.
        let left_over = self.resize_steps >= BATCH || self.keeper.holds(self.keeper.latest());
        let drain_at = if !waits && left_over { 0 } else { batch(engine.exact, self.tiers.len()) };
        let hints = (drain_at, self.tiers.wants_misses());
        // Every call reads this line, so do not take it from them for nothing.
        if hints != (engine.drain_at.load(Relaxed), engine.wants_misses.load(Relaxed)) {
            engine.drain_at.store(hints.0, Relaxed);
            engine.wants_misses.store(hints.1, Relaxed);
        }
    }

    /// Finishes with an entry that has left the policy, and with its other token if that is given.
    #[inline(always)]
    pub(super) fn release(&mut self, Resident(claim): Resident, unlinked: Option<Unlinked>) {
        if let (Some(timer), Some(wheel)) = (timer_of(claim.entry()), &mut self.wheel) {
            wheel.cancel(timer);
        }
        match unlinked {
            Some(unlinked) => self.keeper.release_both(claim, unlinked),
            None => self.keeper.release_claim(claim),
        }
    }

    /// Unlinks an entry that has left the policy, unless a writer has done so first.
    #[inline(always)]
    fn unlink(
        &mut self,
        engine: &Engine,
        mut locked: Locked<'_>,
        change: &mut Change,
        resident: Resident,
        cause: RemovalCause,
    ) {
        let unlinked = engine.unlink(&mut locked, change, resident.0.entry(), cause);
        drop(locked);
        self.release(resident, unlinked);
    }

    /// Removes expired entries. Returns whether it ran out of steps.
    fn expire(&mut self, engine: &Engine, pin: &Pin<'_>, now: u64, waits: bool) -> bool {
        self.follow();
        let (mut change, mut steps) = (Change::default(), 0);
        while steps < TIMER_STEPS
            && let Some(wheel) = &mut self.wheel
            && let Some(slot) = wheel.poll(now)
        {
            let entry = self.tiers.get(slot).expect("a timer has an owner").0.entry();
            let times = entry.times().expect("a timer's owner has time fields");
            if times.is_live(now) {
                wheel.reschedule(times.timer(), times.due());
                steps += 1;
                continue;
            }
            let locked =
                if waits { Some(pin.lock(entry.hash())) } else { pin.try_lock(entry.hash()) };
            let Some(locked) = locked else { break };
            steps += usize::from(!(waits && self.tiers.is_over()));
            let resident = self.tiers.remove(slot);
            self.unlink(engine, locked, &mut change, resident, RemovalCause::Expired);
        }
        engine.commit(change);
        steps == TIMER_STEPS
    }

    fn evict(&mut self, engine: &Engine, pin: &Pin<'_>, mut change: Change, now: Option<u64>) {
        let mut victims = mem::take(&mut self.victims);
        self.tiers.evict(&mut victims);
        let prefetch = |victim: &Resident| engine.table.prefetch_bucket(victim.0.entry().hash());
        victims.iter().take(LOOKAHEAD).for_each(prefetch);
        let mut rest = victims.drain(..);
        while let Some(victim) = rest.next() {
            rest.as_slice().get(LOOKAHEAD - 1).into_iter().for_each(prefetch);
            let entry = victim.0.entry();
            let cause =
                if is_live(entry, now) { RemovalCause::Evicted } else { RemovalCause::Expired };
            self.unlink(engine, pin.lock(entry.hash()), &mut change, victim, cause);
        }
        engine.commit(change);
        drop(rest);
        victims.shrink_to(4 * BATCH);
        self.victims = victims;
    }

    /// Frees the scratch space.
    pub fn shrink(&mut self) {
        (self.reads, self.writes, self.victims) = Default::default();
        self.tiers.shrink();
    }

    /// Tells timers where their owners have moved to.
    fn follow(&mut self) {
        self.tiers.follow(|resident, slot| {
            if let (Some(timer), Some(wheel)) = (timer_of(resident.0.entry()), &mut self.wheel) {
                wheel.set_owner(timer, slot);
            }
        });
    }

    fn compact(&mut self) {
        self.tiers.compact();
        self.follow();
        if let Some(wheel) = &mut self.wheel {
            wheel.compact(|slot, timer| set_timer(&self.tiers, slot, timer));
        }
    }
}

fn set_timer(tiers: &Tiers<Resident>, slot: Slot, timer: Slot) {
    let times = tiers.get(slot).and_then(|resident| resident.0.entry().times());
    times.expect("a timer's owner has time fields").set_timer(timer);
}
