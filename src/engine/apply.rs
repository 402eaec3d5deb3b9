//! The first half of a round: taking events from the rings and the bins, and applying them.

use std::mem;

use super::Engine;
use super::bins::Bin;
use super::drain::Duty;
use super::resident::{Read, Resident, slot_of};
use super::state::State;
use crate::arena::Slot;
use crate::expiry::Wheel;
use crate::policy::Tiers;
use crate::sync::Patience;
use crate::table::{Claim, NEVER, Role, Unlinked};

/// How many events ahead their slots are prefetched.
const LOOKAHEAD: usize = 8;

pub enum Event {
    /// The two events for one entry may come in either order.
    Write { arrived: Option<Claim>, left: Option<Unlinked> },
    /// A full bin of overwritten values.
    Displaced(Box<Bin>),
}

impl Event {
    /// It changes nothing, but counts towards a drain.
    pub const NUDGE: Event = Event::Write { arrived: None, left: None };

    pub fn left(unlinked: Unlinked) -> Event {
        Event::Write { arrived: None, left: Some(unlinked) }
    }

    /// The size of what is to be freed.
    #[inline(always)]
    pub fn garbage(&self) -> usize {
        match self {
            Event::Write { left, .. } => left.as_ref().map_or(0, |old| old.entry().size()),
            Event::Displaced(bin) => bin.bytes.try_into().unwrap_or(usize::MAX),
        }
    }
}

pub type Write = (Option<Claim>, Option<Unlinked>);

impl State {
    /// While full bins keep coming, this takes only one more, so as not to cut the others short.
    pub(super) fn empty_bins(&mut self, engine: &Engine, duty: Duty) {
        let most = if mem::take(&mut self.had_full_bin) { 1 } else { usize::MAX };
        let retire = |bin: Bin| self.keeper.retire_values(bin.values, bin.bytes);
        if duty == Duty::Sweep {
            engine.bins.take_all().for_each(retire);
        } else if duty != Duty::Read {
            self.turn = self.turn.wrapping_add(1);
            engine.bins.take_used(self.turn).take(most).for_each(retire);
        }
    }

    pub(super) fn apply_reads(&mut self, engine: &Engine) {
        engine.reads.drain(|word| {
            let event = Read::decode(word);
            if let Read::Hit { slot, .. } = event {
                self.tiers.prefetch_slot(slot);
            }
            self.reads.push(event);
        });
        if engine.exact && !self.reads.is_empty() {
            // Every hit counts, and moves entries. So find them all before their slots change.
            let pin = engine.table.pin();
            let subjects = self.reads.drain(..).filter_map(|event| subject(&self.tiers, event));
            let entries: Vec<_> = subjects.map(|(_, resident)| pin.keep(&resident.0)).collect();
            entries.into_iter().filter_map(slot_of).for_each(|slot| self.tiers.hit(slot));
        }
        for event in self.reads.drain(..) {
            if let Read::Miss { hash } = event {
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
        let (mut taken, mut patience) = (0, Patience::default());
        let mut writes = mem::take(&mut self.writes);
        while taken < horizon {
            match self.events.pop() {
                Some(Event::Write { arrived, left }) => {
                    arrived.iter().for_each(|claim| claim.entry().prefetch());
                    writes.push((arrived, left));
                }
                Some(Event::Displaced(bin)) => {
                    self.had_full_bin = true;
                    self.keeper.retire_values(bin.values, bin.bytes);
                }
                None if waits => {
                    patience.wait();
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
                (Some(claim), None) => self.arrive(claim, None),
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
    fn arrive(&mut self, claim: Claim, slot: Option<Slot>) {
        let entry = claim.entry();
        if entry.kind().role == Role::Flight || self.keeper.is_unlinked(&claim) {
            return self.keeper.release_claim(claim);
        }
        if let Some(times) = entry.times().filter(|times| times.due() != NEVER) {
            // The timer learns of its owner's slot in `follow`.
            times.set_timer(self.wheel.get_or_insert_with(Wheel::new).schedule(0, times.due()));
        }
        match slot {
            Some(slot) => {
                let old = self.tiers.replace(slot, Resident(claim));
                self.release(old, None);
            }
            None => self.tiers.insert(Resident(claim)),
        }
    }

    /// Takes an entry from the policy, and puts its successor in its place if they share a priority.
    fn depart(&mut self, left: Unlinked, successor: Option<Claim>) {
        let old = left.entry();
        if old.kind().role != Role::Flight {
            self.tiers.admit();
        }
        if let Some(claim) = successor {
            let slot = slot_of(old).filter(|_| claim.entry().priority() == old.priority());
            self.arrive(claim, slot);
        }
        if let Some(slot) = slot_of(old) {
            let old = self.tiers.remove(slot);
            self.release(old, None);
        }
        self.keeper.release_unlinked(left);
    }
}

/// The entry that a hit was on, if it is still in the same slot.
#[inline]
fn subject(tiers: &Tiers<Resident>, event: Read) -> Option<(Slot, &Resident)> {
    let Read::Hit { slot, .. } = event else { return None };
    Some((slot, tiers.get(slot).filter(|now| Read::hit(now.0.entry()) == Some(event))?))
}
