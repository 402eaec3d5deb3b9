//! One round of maintenance, under the lock. No user code runs here.

use std::mem;

use super::events::{BATCH, batch};
use super::resident::Resident;
use super::shared::Shared;
use super::state::{DrainMode, State, timer_of};
use super::totals::Change;
use crate::RemovalCause;
use crate::arena::Slot;
use crate::entry::NEVER;
use crate::policy::Tiers;
use crate::sync::Ordering::Relaxed;
use crate::table::{Locked, Pinned};

/// The most steps of a resize that one round does beyond those that its own events earn.
const MAX_OWED_STEPS: usize = 4 * BATCH;
/// The most timers that one round looks at, apart from those of entries whose room it needs.
const TIMER_STEPS: usize = 4096;
/// How many victims ahead their buckets are prefetched.
const LOOKAHEAD: usize = 16;

impl State {
    /// Does an amount of work that is bounded by the rings' sizes and the evictions that their
    /// events need. A reader's round never waits, and so leaves out eviction and resizing.
    pub fn round(&mut self, shared: &Shared, mode: DrainMode, now: Option<u64>) {
        let waits = mode != DrainMode::Read;
        self.tiers.rescale();
        self.apply_reads(shared);
        let events = self.apply_writes(waits);
        self.empty_bags(shared, mode);
        let entries = self.tiers.len();

        let pin = shared.table.pin();
        self.more_to_expire = now.is_some_and(|now| self.expire(shared, &pin, now, waits));
        // The policy may not have heard of a removal yet, and the totals has.
        if waits
            && self.tiers.is_over()
            && let Some(change) = shared.totals().start_eviction()
        {
            self.evict(shared, &pin, change, now);
        } else {
            self.tiers.relax();
        }
        let steps = 2 * (events + entries - self.tiers.len());
        if waits {
            let owed = if mode == DrainMode::Sweep { MAX_OWED_STEPS } else { self.resize_steps };
            let linked = self.tiers.len() + shared.hints.flights.load(Relaxed);
            self.more_to_resize = self.collector.resize(&pin, linked, owed + steps);
        }
        self.resize_steps = if waits { 0 } else { (self.resize_steps + steps).min(MAX_OWED_STEPS) };
        self.collector.prune(&pin);
        drop(pin);

        self.compact();
        if let Some(wheel) = &self.wheel {
            shared.hints.next_due.store(wheel.next_due().unwrap_or(NEVER), Relaxed);
        }
        self.collector.seal(mode == DrainMode::Sweep);
        self.collector.advance(&shared.table, mode == DrainMode::Sweep);
        // A reader can neither grow the table nor, being pinned, see out a grace period.
        let left_over = self.resize_steps >= BATCH || self.collector.holds(self.collector.latest());
        let drain_at = if !waits && left_over { 0 } else { batch(shared.exact, self.tiers.len()) };
        let hints = (drain_at, self.tiers.wants_misses());
        // Every call reads this line, so do not take it from them for nothing.
        if hints != (shared.drain_at.load(Relaxed), shared.wants_misses.load(Relaxed)) {
            shared.drain_at.store(hints.0, Relaxed);
            shared.wants_misses.store(hints.1, Relaxed);
        }
    }

    /// Unlinks an entry that has left the policy, unless a writer has done so first.
    #[inline(always)]
    fn unlink(
        &mut self,
        shared: &Shared,
        mut locked: Locked<'_>,
        change: &mut Change,
        resident: Resident,
        cause: RemovalCause,
    ) {
        let unlinked = shared.totals().unlink(&mut locked, change, resident.0.entry(), cause);
        drop(locked);
        self.release(resident, unlinked);
    }

    /// Removes expired entries. Returns whether it ran out of steps.
    fn expire(&mut self, shared: &Shared, pin: &Pinned<'_>, now: u64, waits: bool) -> bool {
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
            self.unlink(shared, locked, &mut change, resident, RemovalCause::Expired);
        }
        shared.totals().commit(change);
        steps == TIMER_STEPS
    }

    fn evict(&mut self, shared: &Shared, pin: &Pinned<'_>, mut change: Change, now: Option<u64>) {
        let mut victims = mem::take(&mut self.victims);
        self.tiers.evict(&mut victims);
        let prefetch = |victim: &Resident| shared.table.prefetch_bucket(victim.0.entry().hash());
        victims.iter().take(LOOKAHEAD).for_each(prefetch);
        let mut rest = victims.drain(..);
        while let Some(victim) = rest.next() {
            rest.as_slice().get(LOOKAHEAD - 1).into_iter().for_each(prefetch);
            let entry = victim.0.entry();
            let cause =
                if entry.is_live(now) { RemovalCause::Evicted } else { RemovalCause::Expired };
            self.unlink(shared, pin.lock(entry.hash()), &mut change, victim, cause);
        }
        shared.totals().commit(change);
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
