//! One round of maintenance, under the lock. It runs no user code, and waits for nothing.

use std::collections::BTreeMap;
use std::mem;

use super::events::{BATCH, WriteEvent, batch};
use super::resident::{DEPARTED, ReadEvent, Resident, slot_of};
use super::shared::Shared;
use super::state::State;
use super::totals::Change;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry};
use crate::policy::{Tiers, Usage};
use crate::reclaim::Retired;
use crate::sync::Ordering::Relaxed;
use crate::table::Access;
use crate::{Priority, RemovalCause};

/// The most timers of live entries that one round files again.
const TIMER_STEPS: usize = 4096;
/// How many entries beyond its needs a round expires once it needs room, so that the next needs none.
const EXPIRY_HEADROOM: usize = 128;
/// How many events ahead their slots are prefetched, and how many victims ahead their buckets.
const EVENT_LOOKAHEAD: usize = 8;
const VICTIM_LOOKAHEAD: usize = 16;

/// What a round should do besides applying events.
#[derive(Clone, Copy)]
pub struct Plan {
    /// `None` if nothing is to expire.
    pub now: Option<u64>,
    /// How much to expire even if the cache has room.
    pub expire: Usage,
    /// Whether to bring the cache within its limits.
    pub evict: bool,
    /// Steps of a resize, beyond the two that each event earns.
    pub resize_steps: usize,
}

impl Plan {
    pub const APPLY_ONLY: Plan =
        Plan { now: None, expire: Usage { entries: 0, bytes: 0 }, evict: false, resize_steps: 0 };

    /// Only what the limits need.
    pub fn make_room(now: Option<u64>) -> Plan {
        Plan { now, evict: true, ..Self::APPLY_ONLY }
    }

    /// Also expires up to this many entries.
    pub fn expiring(self, entries: usize) -> Plan {
        Plan { expire: Usage { entries, bytes: u128::MAX }, ..self }
    }
}

pub struct Round<'a> {
    state: &'a mut State,
    shared: &'a Shared,
    access: Access<'a>,
}

impl<'a> Round<'a> {
    pub fn new(state: &'a mut State, shared: &'a Shared, access: Access<'a>) -> Self {
        Self { state, shared, access }
    }

    pub fn state(&mut self) -> &mut State {
        self.state
    }

    /// Its work is bounded by the plan, the rings' sizes and the evictions that their events need.
    /// Returns whether it stopped short of all that there is to expire or resize.
    pub fn run(&mut self, plan: &Plan) -> bool {
        self.state.tiers.rescale();
        self.apply_reads();
        let events = self.apply_writes();
        let entries = self.state.tiers.len();
        if !self.state.dead.is_empty() {
            self.unlink_dead();
        }
        let more_to_expire = plan.now.is_some_and(|now| self.expire(now, plan));
        // The policy may not have heard of a removal yet, and the totals have.
        let is_over = plan.evict && self.state.tiers.is_over();
        match is_over.then(|| self.shared.totals().start_eviction()).flatten() {
            Some(change) => self.evict(change, plan.now),
            None => self.state.tiers.relax(),
        }
        let State { tiers, resizer, .. } = self.state;
        let steps = plan.resize_steps + 2 * (events + entries - tiers.len());
        let linked = tiers.len() + self.shared.crowding_placeholders.load(Relaxed);
        let more_to_resize = resizer.resize(self.access, linked, steps) && steps > 0;
        tiers.compact();
        more_to_expire || more_to_resize
    }

    /// What the round has retired so far, for a caller who wants to free that itself.
    pub fn take_garbage(&mut self) -> Vec<Retired> {
        mem::take(&mut self.state.buffers.garbage)
    }

    /// Hands over the garbage and the notifications, and updates the hints that callers go by.
    pub fn finish(self) {
        let Self { state: State { tiers, timers, buffers, .. }, shared, access } = self;
        if !buffers.garbage.is_empty() {
            access.retire(buffers.garbage.drain(..));
            buffers.garbage.shrink_to(2 * BATCH);
        }
        if !buffers.notifications.is_empty() {
            shared.notifier.send(access, buffers.notifications.drain(..));
            buffers.notifications.shrink_to(2 * BATCH);
        }
        // Every call reads these, so do not take their line from the others for nothing.
        let hints = (batch(shared.exact, tiers.len()), tiers.wants_misses(), timers.next_due());
        if hints
            != (
                shared.drain_at.load(Relaxed),
                shared.wants_misses.load(Relaxed),
                shared.next_due.load(Relaxed),
            )
        {
            shared.drain_at.store(hints.0, Relaxed);
            shared.wants_misses.store(hints.1, Relaxed);
            shared.next_due.store(hints.2, Relaxed);
        }
    }

    fn apply_reads(&mut self) {
        let State { tiers, buffers, .. } = self.state;
        self.shared.reads.drain(|word| {
            let event = ReadEvent::decode(word);
            if let ReadEvent::Hit { slot, .. } = event {
                tiers.prefetch_slot(slot);
            }
            buffers.reads.push(event);
        });
        if self.shared.exact && !buffers.reads.is_empty() {
            // Every hit counts, and moves entries. So find them all before their slots change. An entry
            // can have only a few holds, so all of its hits share one.
            let (mut handles, mut indices) = (Vec::new(), BTreeMap::new());
            let index_of = |(slot, resident): (Slot, &Resident)| {
                *indices.entry(slot).or_insert_with(|| {
                    handles.push(resident.0.share());
                    handles.len() - 1
                })
            };
            let subjects = buffers.reads.drain(..).filter_map(|event| subject(tiers, event));
            for index in subjects.map(index_of).collect::<Vec<_>>() {
                slot_of(handles[index].entry()).into_iter().for_each(|slot| tiers.hit(slot));
            }
            buffers.garbage.extend(handles.into_iter().filter_map(EntryHandle::release));
        }
        for event in buffers.reads.drain(..) {
            if let ReadEvent::Miss { hash } = event {
                tiers.miss(hash);
            } else if let Some((slot, _)) = subject(tiers, event) {
                tiers.hit(slot);
            }
        }
    }

    /// Returns how many events there were.
    fn apply_writes(&mut self) -> usize {
        let mut writes = mem::take(&mut self.state.buffers.writes);
        self.state.events.drain(|event| {
            if let WriteEvent::Write { arrived: Some(arrived), .. } = &event {
                ErasedEntry::prefetch(arrived.entry().as_ptr().as_ptr());
            }
            writes.push(event);
        });
        let (count, mut rest) = (writes.len(), writes.drain(..));
        while let Some(event) = rest.next() {
            match event {
                WriteEvent::Write { arrived: Some(arrived), left: None } => {
                    self.arrive(arrived, None)
                }
                WriteEvent::Write { arrived: None, left: None } => {}
                WriteEvent::Write { arrived, left: Some(left) } => {
                    if let Some(WriteEvent::Write { left: Some(ahead), .. }) =
                        rest.as_slice().get(EVENT_LOOKAHEAD)
                    {
                        self.state.tiers.prefetch_slot(slot_of(ahead.entry()).unwrap_or(0));
                    }
                    let holds = self.depart(left.entry(), arrived);
                    self.state.buffers.garbage.extend(left.release_with(holds));
                }
                WriteEvent::WriteAndNotify { arrived, mut removed } => {
                    self.depart(removed.entry(), arrived)
                        .into_iter()
                        .flatten()
                        .for_each(|hold| removed.absorb(hold));
                    self.state.buffers.notifications.push(removed);
                }
            }
        }
        drop(rest);
        self.state.tiers.admit();
        self.state.buffers.writes = writes;
        count
    }

    /// Gives an entry to the policy. If it takes the place of the one at `slot`, that is put in `replaced`.
    #[inline(always)]
    fn arrive(&mut self, handle: EntryHandle, replacing: Option<(Slot, &mut Option<Resident>)>) {
        let State { tiers, timers, buffers, .. } = self.state;
        if handle.entry().place() == DEPARTED {
            return buffers.garbage.extend(handle.release());
        }
        timers.schedule(&handle);
        match replacing {
            Some((slot, replaced)) => *replaced = Some(tiers.replace(slot, Resident(handle))),
            None => tiers.insert(Resident(handle)),
        }
    }

    /// Takes an entry from the policy, and puts its successor in its place if they share a priority.
    /// Returns the holds that the policy and its timer had.
    fn depart(
        &mut self,
        old: ErasedEntry<'_>,
        successor: Option<EntryHandle>,
    ) -> [Option<EntryHandle>; 2] {
        self.state.tiers.admit();
        let (timer, mut resident) = (self.state.timers.cancel(old), None);
        if let Some(successor) = successor {
            let slot = slot_of(old).filter(|_| successor.entry().priority() == old.priority());
            self.arrive(successor, slot.map(|slot| (slot, &mut resident)));
        }
        if let Some(slot) = slot_of(old) {
            resident = Some(self.state.tiers.remove(slot));
        }
        old.set_place(DEPARTED);
        [resident.map(|resident| resident.0), timer]
    }

    /// Kills and unlinks an entry that has left the policy, unless a writer has removed it first.
    #[inline(always)]
    fn remove(&mut self, change: &mut Change, Resident(handle): Resident, cause: RemovalCause) {
        let State { timers, resizer, dead, buffers, .. } = self.state;
        let (timer, has_listener) =
            (timers.cancel(handle.entry()), handle.entry().kind().has_listener());
        if has_listener {
            self.shared.notifier.expect();
        }
        let mut removed = match handle.kill(cause) {
            Ok(removed) => removed,
            Err(handle) => {
                if has_listener {
                    self.shared.notifier.unexpect();
                }
                return buffers.garbage.extend(handle.release_with([timer]));
            }
        };
        self.shared.totals().discharge(self.access.scratch(), change, removed.entry(), cause);
        timer.into_iter().for_each(|timer| removed.absorb(timer));
        let locked = resizer.try_lock(self.access, removed.entry().hash().position);
        match locked.and_then(|mut locked| locked.unlink_dead(removed.entry())) {
            Some(hold) => removed.absorb(hold),
            None => dead.push(removed.share()),
        }
        if has_listener {
            buffers.notifications.push(removed);
        } else {
            removed.release(|item| buffers.garbage.push(item));
        }
    }

    #[cold]
    fn unlink_dead(&mut self) {
        let State { resizer, dead, buffers, .. } = self.state;
        for handle in mem::take(dead) {
            match resizer.try_lock(self.access, handle.entry().hash().position) {
                Some(mut locked) => {
                    let hold = locked.unlink_dead(handle.entry());
                    buffers.garbage.extend(handle.release_with([hold]));
                }
                None => dead.push(handle),
            }
        }
    }

    /// Removes one expired entry of this priority or above, and returns what it took.
    fn expire_one(
        &mut self,
        change: &mut Change,
        lowest: Priority,
        now: u64,
        steps: &mut usize,
    ) -> Option<Usage> {
        let entry = self.state.timers.next_expired(lowest, now, steps)?;
        let (slot, usage) = (
            slot_of(entry).expect("the policy has every entry with a timer"),
            Usage::of(entry.size()),
        );
        let resident = self.state.tiers.remove(slot);
        self.remove(change, resident, RemovalCause::Expired);
        Some(usage)
    }

    /// Returns whether it stopped short.
    fn expire(&mut self, now: u64, plan: &Plan) -> bool {
        let (mut change, mut steps, mut spare) = (Change::default(), TIMER_STEPS, plan.expire);
        if plan.evict && self.state.tiers.is_over() {
            spare = Usage { entries: spare.entries.max(EXPIRY_HEADROOM), bytes: u128::MAX };
        }
        loop {
            let is_needed = plan.evict && self.state.tiers.is_over();
            if !is_needed && (spare.entries == 0 || spare.bytes == 0) {
                break;
            }
            let Some(usage) = self.expire_one(&mut change, Priority::Volatile, now, &mut steps)
            else {
                break;
            };
            spare = if is_needed { spare } else { spare.minus(usage) };
        }
        self.shared.totals().commit(change);
        plan.expire.entries > 0 && self.state.timers.next_due() <= now
    }

    /// Removes expired entries of this priority and above that add up to `needed`, if there are enough.
    pub fn expire_for_room(&mut self, lowest: Priority, now: u64, mut needed: Usage) {
        if !self.state.timers.expired_cover(lowest, now, needed) {
            return;
        }
        let mut change = Change::default();
        while needed != Usage::default() {
            let Some(usage) = self.expire_one(&mut change, lowest, now, &mut { usize::MAX }) else {
                break;
            };
            needed = needed.minus(usage);
        }
        self.shared.totals().commit(change);
    }

    fn evict(&mut self, mut change: Change, now: Option<u64>) {
        let mut victims = mem::take(&mut self.state.buffers.victims);
        self.state.tiers.evict(&mut victims);
        let table = &self.shared.table;
        let prefetch = |victim: &Resident| table.prefetch_bucket(victim.0.entry().hash());
        victims.iter().take(VICTIM_LOOKAHEAD).for_each(prefetch);
        let mut rest = victims.drain(..);
        while let Some(victim) = rest.next() {
            rest.as_slice().get(VICTIM_LOOKAHEAD - 1).into_iter().for_each(prefetch);
            let cause = if victim.0.entry().is_live(now) {
                RemovalCause::Evicted
            } else {
                RemovalCause::Expired
            };
            self.remove(&mut change, victim, cause);
        }
        self.shared.totals().commit(change);
        drop(rest);
        victims.shrink_to(4 * BATCH);
        self.state.buffers.victims = victims;
    }
}

/// The entry that a hit was on, if it is still in the same slot.
#[inline]
fn subject(tiers: &Tiers<Resident>, event: ReadEvent) -> Option<(Slot, &Resident)> {
    let ReadEvent::Hit { slot, .. } = event else { return None };
    Some((slot, tiers.get(slot).filter(|now| ReadEvent::hit(now.0.entry()) == Some(event))?))
}
