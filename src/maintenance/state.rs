//! What the maintenance lock guards.

use super::events::{EntryChange, WriteEvent};
use super::resident::{ReadEvent, Resident};
use super::totals::Common;
use crate::arena::Slot;
use crate::entry::{ErasedEntry, Times, Unlinked};
use crate::expiry::Wheel;
use crate::policy::{Settings, Tiers, Usage};
use crate::ring::WriteConsumer;
use crate::table::Collector;

/// What a caller owes maintenance.
#[derive(Clone, Copy, PartialEq)]
pub enum DrainMode {
    /// Drain if the lock is free, and wait for nothing.
    Read,
    /// Drain, or leave it to the thread that is draining.
    Help,
    /// Drain, waiting for the lock if need be.
    Wait,
    /// As `Wait`, and start the grace period of all garbage, however little.
    Sweep,
}

pub struct State {
    pub(super) events: WriteConsumer<WriteEvent, Common>,
    pub tiers: Tiers<Resident>,
    /// Made for the first entry that expires.
    pub wheel: Option<Wheel>,
    pub collector: Collector,
    /// Scratch space, so that a batch's memory can be prefetched before it is needed.
    pub(super) reads: Vec<ReadEvent>,
    pub(super) writes: Vec<EntryChange>,
    pub victims: Vec<Resident>,
    /// How many buckets the next round that can wait should move, if the table needs resizing.
    pub resize_steps: usize,
    pub(super) had_full_bag: bool,
    /// The bag that the last round looked at first.
    pub(super) turn: usize,
    /// What the last round stopped short of.
    pub more_to_expire: bool,
    pub more_to_resize: bool,
}

pub fn timer_of(entry: ErasedEntry<'_>) -> Option<Slot> {
    entry.times().map(Times::timer).filter(|&timer| timer != 0)
}

impl State {
    pub fn new(
        events: WriteConsumer<WriteEvent, Common>,
        collector: Collector,
        policy: Settings,
        limit: Usage,
    ) -> Self {
        let tiers = Tiers::new(policy, limit);
        Self {
            events,
            tiers,
            wheel: None,
            collector,
            reads: Vec::new(),
            writes: Vec::new(),
            victims: Vec::new(),
            resize_steps: 0,
            had_full_bag: false,
            turn: 0,
            more_to_expire: false,
            more_to_resize: false,
        }
    }

    /// Finishes with an entry that has left the policy, and with its other token if that is given.
    #[inline(always)]
    pub(super) fn release(&mut self, Resident(linked): Resident, unlinked: Option<Unlinked>) {
        if let (Some(timer), Some(wheel)) = (timer_of(linked.entry()), &mut self.wheel) {
            wheel.cancel(timer);
        }
        match unlinked {
            Some(unlinked) => self.collector.release_both(linked, unlinked),
            None => self.collector.release_linked(linked),
        }
    }
}
