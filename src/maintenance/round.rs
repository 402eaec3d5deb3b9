//! One round of maintenance, under the lock. It runs no user code, and waits for nothing.

use std::collections::BTreeMap;
use std::mem;

use super::events::{BATCH, RING_CAPACITIES, WriteEvent, batch};
use super::resident::{Arrival, DEPARTED, ReadEvent, Resident, slot_of};
use super::residents::Residents;
use super::room::Room;
use super::shared::Shared;
use super::state::State;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry};
use crate::policy::{Exit, Tiers, Usage};
use crate::reclaim::Retired;
use crate::sync::Ordering::Relaxed;
use crate::table::Access;

/// A cache of this many entries needs no read rings, unless it evicts.
const FEW_ENTRIES: usize = 32;
/// How many events ahead their slots are prefetched.
const EVENT_LOOKAHEAD: usize = 8;

/// What a round should do besides applying events.
#[derive(Clone, Copy)]
pub struct Plan {
    /// `None` if nothing is to expire.
    pub now: Option<u64>,
    /// How much that is expired or invalidated to remove even if the cache has room.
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
    /// Returns whether it stopped short of all that there is to remove or resize.
    pub fn run(&mut self, plan: &Plan) -> bool {
        self.state.residents.tiers.rescale();
        self.apply_reads();
        let events = self.apply_writes();
        let entries = self.state.residents.tiers.len();
        if entries > FEW_ENTRIES || self.state.residents.tiers.is_over() {
            self.shared.reads.open();
        }
        let more_to_remove = self.room().make(plan);
        let State { residents: Residents { tiers, .. }, resizer, .. } = self.state;
        let steps = plan.resize_steps + 2 * (events + entries - tiers.len());
        let linked = tiers.len() + self.shared.crowding_placeholders.load(Relaxed);
        let more_to_resize = resizer.resize(self.access, linked, steps) && steps > 0;
        tiers.compact();
        more_to_remove || more_to_resize
    }

    #[inline]
    pub fn room(&mut self) -> Room<'_> {
        Room::new(self.state, self.shared, self.access)
    }

    /// What the round has retired so far, for a caller who wants to free that itself.
    pub fn take_garbage(&mut self) -> Vec<Retired> {
        mem::take(&mut self.state.buffers.garbage)
    }

    /// Hands over the garbage and the notifications, and updates the hints that callers go by.
    pub fn finish(self) {
        let Self { state: State { residents, timers, buffers, .. }, shared, access } = self;
        let tiers = &residents.tiers;
        if !buffers.garbage.is_empty() {
            access.retire(buffers.garbage.drain(..));
            buffers.garbage.shrink_to(2 * BATCH);
        }
        if !buffers.notifications.is_empty() {
            shared.notifier.send(access, buffers.notifications.drain(..));
            buffers.notifications.shrink_to(2 * BATCH);
        }
        // Every call reads these, so do not take their line from the others for nothing.
        let hints = (batch(shared.exact, tiers.len()), tiers.wanted_misses(), timers.next_due());
        if hints
            != (
                shared.drain_at.load(Relaxed),
                shared.wanted_misses.load(Relaxed),
                shared.next_due.load(Relaxed),
            )
        {
            shared.drain_at.store(hints.0, Relaxed);
            shared.wanted_misses.store(hints.1, Relaxed);
            shared.next_due.store(hints.2, Relaxed);
        }
        if residents.may_have_invalidated() != shared.has_invalidated.load(Relaxed) {
            shared.has_invalidated.store(residents.may_have_invalidated(), Relaxed);
        }
    }

    fn apply_reads(&mut self) {
        let State { residents, buffers, .. } = self.state;
        self.shared.reads.drain(|word| {
            let event = ReadEvent::decode(word);
            if let ReadEvent::Hit { slot, .. } = event {
                residents.tiers.prefetch_slot(slot);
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
            let subjects =
                buffers.reads.drain(..).filter_map(|event| subject(&residents.tiers, event));
            for index in subjects.map(index_of).collect::<Vec<_>>() {
                slot_of(handles[index].entry()).into_iter().for_each(|slot| residents.hit(slot));
            }
            buffers.garbage.extend(handles.into_iter().filter_map(EntryHandle::release));
        }
        for event in buffers.reads.drain(..) {
            if let ReadEvent::Miss { hash } = event {
                residents.tiers.miss(hash);
            } else if let Some((slot, _)) = subject(&residents.tiers, event) {
                residents.hit(slot);
            }
        }
    }

    /// Returns how many events there were.
    fn apply_writes(&mut self) -> usize {
        let mut writes = mem::take(&mut self.state.buffers.writes);
        self.state.events.drain(RING_CAPACITIES[1], |event| {
            if let WriteEvent::Write { arrived: Some(arrived), .. } = &event {
                ErasedEntry::prefetch(arrived.entry().as_ptr().as_ptr());
            }
            writes.push(event);
        });
        let (count, mut rest) = (writes.len(), writes.drain(..));
        while let Some(event) = rest.next() {
            match event {
                WriteEvent::Write { arrived: Some(arrived), left: None } => {
                    if let Some(arrived) = self.welcome(arrived) {
                        self.state.residents.add(arrived);
                    }
                }
                WriteEvent::Write { arrived: None, left: None } => {}
                WriteEvent::Write { arrived, left: Some(left) } => {
                    if let Some(WriteEvent::Write { left: Some(ahead), .. }) =
                        rest.as_slice().get(EVENT_LOOKAHEAD)
                    {
                        self.state
                            .residents
                            .tiers
                            .prefetch_slot(slot_of(ahead.entry()).unwrap_or(0));
                        self.state.timers.prefetch(ahead.entry());
                    }
                    let holds = self.depart(left.entry(), arrived);
                    self.state.buffers.garbage.extend(left.release_with(holds));
                }
                WriteEvent::Restore { arrived, standing } => {
                    if let Some(arrived) = self.welcome(arrived) {
                        let _no_holds =
                            self.state.residents.add_any(arrived, Arrival::Restored(standing));
                    }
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
        self.state.residents.tiers.admit();
        self.state.buffers.writes = writes;
        count
    }

    /// Gives an entry its timer. Returns it, unless its removal has come first.
    #[inline(always)]
    fn welcome(&mut self, handle: EntryHandle) -> Option<EntryHandle> {
        if handle.entry().place() == DEPARTED {
            self.state.buffers.garbage.extend(handle.release());
            return None;
        }
        self.state.timers.schedule(&handle);
        Some(handle)
    }

    /// Takes an entry from the policy, and puts its successor in its place if they share a priority.
    /// Returns the holds that the policies and its timer had.
    fn depart(
        &mut self,
        old: ErasedEntry<'_>,
        successor: Option<EntryHandle>,
    ) -> [Option<EntryHandle>; 3] {
        self.state.residents.tiers.admit();
        let (timer, mut holds) = (self.state.timers.cancel(old), [None, None]);
        if let Some(successor) = successor.and_then(|successor| self.welcome(successor)) {
            let slot = slot_of(old).filter(|_| successor.entry().priority() == old.priority());
            holds = self.state.residents.add_any(
                successor,
                slot.map_or(Arrival::New, |slot| Arrival::Replacing(old, slot)),
            );
        }
        if let Some(slot) = slot_of(old) {
            holds = [
                Some(self.state.residents.tiers.remove(slot, Exit::Other).0),
                self.state.residents.forget(old, Exit::Other),
            ];
        }
        old.set_place(DEPARTED);
        let [resident, member] = holds;
        [resident, member, timer]
    }
}

/// The entry that a hit was on, if it is still in the same slot.
#[inline]
fn subject(tiers: &Tiers<Resident>, event: ReadEvent) -> Option<(Slot, &Resident)> {
    let ReadEvent::Hit { slot, .. } = event else { return None };
    Some((slot, tiers.get(slot).filter(|now| ReadEvent::hit(now.0.entry()) == Some(event))?))
}
