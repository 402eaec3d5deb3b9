//! The first half of a round: taking events from the rings and the bags, and applying them.

use std::mem;

use super::bags::Bag;
use super::events::WriteEvent;
use super::resident::{ReadEvent, Resident, slot_of};
use super::shared::Shared;
use super::state::{DrainMode, State};
use crate::arena::Slot;
use crate::entry::{Linked, NEVER, Role, Unlinked};
use crate::expiry::Wheel;
use crate::policy::Tiers;
use crate::sync::Backoff;

/// How many events ahead their slots are prefetched.
const LOOKAHEAD: usize = 8;

impl State {
    /// While full bags keep coming, this takes only one more, so as not to cut the others short.
    pub(super) fn empty_bags(&mut self, shared: &Shared, mode: DrainMode) {
        let most = if mem::take(&mut self.had_full_bag) { 1 } else { usize::MAX };
        let retire = |bag: Bag| self.collector.retire_values(bag.values, bag.bytes);
        if mode == DrainMode::Sweep {
            shared.bags.take_all().for_each(retire);
        } else if mode != DrainMode::Read {
            self.turn = self.turn.wrapping_add(1);
            shared.bags.take_used(self.turn).take(most).for_each(retire);
        }
    }

    pub(super) fn apply_reads(&mut self, shared: &Shared) {
        shared.reads.drain(|word| {
            let event = ReadEvent::decode(word);
            if let ReadEvent::Hit { slot, .. } = event {
                self.tiers.prefetch_slot(slot);
            }
            self.reads.push(event);
        });
        if shared.exact && !self.reads.is_empty() {
            // Every hit counts, and moves entries. So find them all before their slots change.
            let pin = shared.table.pin();
            let subjects = self.reads.drain(..).filter_map(|event| subject(&self.tiers, event));
            let entries: Vec<_> = subjects.map(|(_, resident)| pin.keep(&resident.0)).collect();
            entries.into_iter().filter_map(slot_of).for_each(|slot| self.tiers.hit(slot));
        }
        for event in self.reads.drain(..) {
            if let ReadEvent::Miss { hash } = event {
                self.tiers.miss(hash);
            } else if let Some((slot, _)) = subject(&self.tiers, event) {
                self.tiers.hit(slot);
            }
        }
    }

    /// Applies the events that have been pushed, and returns how many. If `waits`, that includes
    /// those whose writers are between reserving a slot and filling it.
    pub(super) fn apply_writes(&mut self, waits: bool) -> usize {
        let horizon = self.events.horizon();
        let (mut taken, mut backoff) = (0, Backoff::default());
        let mut writes = mem::take(&mut self.writes);
        while taken < horizon {
            match self.events.pop() {
                Some(WriteEvent::Write { arrived, left }) => {
                    arrived.iter().for_each(|linked| linked.entry().prefetch());
                    writes.push((arrived, left));
                }
                Some(WriteEvent::Displaced(bag)) => {
                    self.had_full_bag = true;
                    self.collector.retire_values(bag.values, bag.bytes);
                }
                None if waits => {
                    backoff.wait();
                    continue;
                }
                None => break,
            }
            taken += 1;
        }
        if taken > 0 {
            self.events.release();
        }
        let mut rest = writes.drain(..);
        while let Some(write) = rest.next() {
            if let Some((_, Some(old))) = rest.as_slice().get(LOOKAHEAD) {
                self.tiers.prefetch_slot(slot_of(old.entry()).unwrap_or(0));
            }
            match write {
                (arrived, Some(left)) => self.depart(left, arrived),
                (Some(linked), None) => self.arrive(linked, None),
                (None, None) => {}
            }
        }
        self.tiers.admit();
        drop(rest);
        self.writes = writes;
        taken
    }

    /// Gives an entry to the policy, in the place of the one at `slot` if there is one.
    #[inline(always)]
    fn arrive(&mut self, linked: Linked, slot: Option<Slot>) {
        let entry = linked.entry();
        if entry.kind().role == Role::Flight || self.collector.is_unlinked(&linked) {
            return self.collector.release_linked(linked);
        }
        if let Some(times) = entry.times().filter(|times| times.due() != NEVER) {
            // The timer learns of its owner's slot in `follow`.
            times.set_timer(self.wheel.get_or_insert_with(Wheel::new).schedule(0, times.due()));
        }
        match slot {
            Some(slot) => {
                let old = self.tiers.replace(slot, Resident(linked));
                self.release(old, None);
            }
            None => self.tiers.insert(Resident(linked)),
        }
    }

    /// Takes an entry from the policy, and puts its successor in its place if they share a priority.
    fn depart(&mut self, left: Unlinked, successor: Option<Linked>) {
        let old = left.entry();
        if old.kind().role != Role::Flight {
            self.tiers.admit();
        }
        if let Some(linked) = successor {
            let slot = slot_of(old).filter(|_| linked.entry().priority() == old.priority());
            self.arrive(linked, slot);
        }
        if let Some(slot) = slot_of(old) {
            let old = self.tiers.remove(slot);
            self.release(old, None);
        }
        self.collector.release_unlinked(left);
    }
}

/// The entry that a hit was on, if it is still in the same slot.
#[inline]
fn subject(tiers: &Tiers<Resident>, event: ReadEvent) -> Option<(Slot, &Resident)> {
    let ReadEvent::Hit { slot, .. } = event else { return None };
    Some((slot, tiers.get(slot).filter(|now| ReadEvent::hit(now.0.entry()) == Some(event))?))
}
