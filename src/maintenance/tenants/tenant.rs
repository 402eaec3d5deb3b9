//! One tenant that has entries: its own policy over them, and how much of its minimum it uses.

use std::sync::Arc;

use super::member::{Member, is_sheltered, member_slot, set_sheltered};
use super::terms::Terms;
use crate::Priority;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry};
use crate::maintenance::purge::Purge;
use crate::maintenance::resident::{Arrival, Resident, slot_of};
use crate::policy::{Exit, Settings, Tiers, Usage};

/// An amount for each priority that can be evicted.
pub type ByPriority = [Usage; Priority::Pinned as usize];

pub struct Tenant {
    pub terms: Arc<Terms>,
    pub tiers: Tiers<Member>,
    pub purge: Purge,
    /// After scaling.
    pub minimum: Usage,
    pub sheltered: ByPriority,
    /// The room that it keeps from others of the same priority, as of the last [`settle`](Self::settle).
    pub reserved: ByPriority,
    /// How many of its entries have time fields.
    pub timed: usize,
    /// Which of the lists in [`Tenants`](super::Tenants) it is on.
    pub is_changed: bool,
    pub is_over: bool,
    pub is_short: bool,
    /// Whether an entry has failed to fit in the shelter, since one last left it.
    pub is_shelter_full: bool,
    /// Whether the cache has evicted one of its entries since it last settled.
    has_paid: bool,
}

impl Tenant {
    pub fn new(terms: Arc<Terms>, minimum: Usage, cache: &Tiers<Resident>) -> Self {
        let settings = Settings { sketch_bytes: None, ..cache.settings().clone() };
        Self {
            tiers: Tiers::new(settings, terms.totals().limit()),
            terms,
            purge: Purge::default(),
            minimum,
            sheltered: Default::default(),
            reserved: Default::default(),
            timed: 0,
            is_changed: false,
            is_over: false,
            is_short: false,
            is_shelter_full: false,
            has_paid: false,
        }
    }

    fn all_sheltered(&self) -> Usage {
        self.sheltered.into_iter().fold(Usage::default(), Usage::plus)
    }

    /// Whether it has more in shelters than its minimum, which has been scaled down.
    pub fn is_in_debt(&self) -> bool {
        !self.all_sheltered().is_covered_by(self.minimum)
    }

    /// Counts the entry as sheltered, if the minimum has room for it.
    pub fn try_shelter(&mut self, entry: ErasedEntry<'_>) -> bool {
        let (priority, usage) = (entry.priority(), Usage::of(entry.size()));
        let fits = priority != Priority::Pinned
            && self.all_sheltered().plus(usage).is_covered_by(self.minimum);
        if fits {
            self.sheltered[priority as usize] = self.sheltered[priority as usize].plus(usage);
            set_sheltered(entry);
        } else if priority != Priority::Pinned {
            self.is_shelter_full = true;
        }
        fits
    }

    /// Whether the shelter may have room for entries that are outside it. Until they have moved in, nobody
    /// knows how many bytes a minimum in entries covers, nor the other way round.
    pub fn has_short_shelter(&self) -> bool {
        let unpinned = self.tiers.len() - self.tiers.usage(Priority::Pinned).entries;
        self.terms.has_minimum() && !self.is_shelter_full && unpinned > self.all_sheltered().entries
    }

    pub fn fill_shelter(&mut self, cache: &mut Tiers<Resident>) {
        let (mut cursor, mut steps) = (0, usize::MAX);
        let is_outside = |Member(handle): &Member| {
            !is_sheltered(handle.entry()) && handle.entry().priority() != Priority::Pinned
        };
        while self.has_short_shelter() {
            let own = self.tiers.find(&mut cursor, u64::MAX, &mut steps, is_outside);
            let slot = own
                .and_then(|own| slot_of(self.tiers.item(own).0.entry()))
                .expect("an entry is outside");
            if self.try_shelter(cache.item(slot).0.entry()) {
                cache.shelter(slot);
            }
        }
    }

    fn uncount(&mut self, entry: ErasedEntry<'_>) {
        self.timed -= usize::from(entry.is_timed());
        if is_sheltered(entry) {
            let sheltered = &mut self.sheltered[entry.priority() as usize];
            *sheltered = sheltered.minus(Usage::of(entry.size()));
            self.is_shelter_full = false;
        }
        if entry.is_invalidated() {
            self.purge.note_removal();
        }
    }

    /// Returns the hold that it had on the entry that this one replaces.
    pub fn add(&mut self, handle: EntryHandle, mut arrival: Arrival<'_>) -> Option<EntryHandle> {
        self.timed += usize::from(handle.entry().is_timed());
        if let Arrival::Replacing(old, slot) = &mut arrival {
            *slot = member_slot(*old).expect("its tenant has what the cache's policy has");
            self.uncount(*old);
        }
        let old = arrival.apply(&mut self.tiers, Member(handle));
        self.tiers.admit();
        old.map(|old| old.0)
    }

    /// Returns the hold that it had, unless its own policy has evicted the entry and given that up.
    pub fn remove(&mut self, entry: ErasedEntry<'_>, exit: Exit) -> Option<EntryHandle> {
        self.uncount(entry);
        let slot = member_slot(entry)?;
        self.has_paid |= exit == Exit::Evicted;
        Some(self.tiers.remove(slot, exit).0)
    }

    /// The entry that its own policy would give up first. Its newest is spared only if that is the cache's too.
    pub fn choice(&mut self, cache: &Tiers<Resident>) -> Option<ErasedEntry<'_>> {
        let entry = self
            .tiers
            .victim()
            .or(self.tiers.newest())
            .map(|slot| self.tiers.item(slot).0.entry())?;
        (slot_of(entry) != cache.newest() && Some(entry.priority()) == self.tiers.lowest())
            .then_some(entry)
    }

    /// The slot in the cache's policy of one of its invalidated entries, unless the `steps` run out first.
    pub fn next_invalidated(&mut self, steps: &mut usize) -> Option<Slot> {
        slot_of(self.purge.next(&self.tiers, steps, |member| member.0.entry())?)
    }

    /// What its policy can count on. Above its minimum, that is a little less than the cache lets it have,
    /// so that newcomers have to win their place.
    fn room(&self, cache: &Tiers<Resident>) -> Usage {
        let (cap, Usage { entries, bytes }) = (self.tiers.limit(), self.tiers.total());
        if !self.terms.has_minimum() {
            return cap;
        }
        let most = Usage { entries: entries - entries / 8, bytes: bytes - bytes / 8 };
        let room = most.plus(cache.free()).max(self.minimum).max(self.all_sheltered()).min(cap);
        if cache.is_by_entries() {
            Usage { entries: room.entries, ..cap }
        } else {
            Usage { bytes: room.bytes, ..cap }
        }
    }

    /// Ends a round in which it has changed.
    pub fn settle(&mut self, cache: &Tiers<Resident>) {
        self.tiers.set_room(self.room(cache));
        if std::mem::take(&mut self.has_paid) {
            self.tiers.settle(true);
        } else {
            self.tiers.relax();
        }
        self.tiers.compact();
        // Entries outside the shelters move in as they are needed, so they count too.
        let (mut left, is_in_debt) = (self.minimum, self.is_in_debt());
        if self.has_short_shelter() || self.tiers.total().is_covered_by(self.minimum) {
            left.entries = if self.minimum.bytes > 0 { usize::MAX } else { left.entries };
            left.bytes = if self.minimum.entries > 0 { u128::MAX } else { left.bytes };
        }
        for tier in (0..self.reserved.len()).rev() {
            let held = self.tiers.usage(Priority::ALL[tier]);
            let sheltered = if is_in_debt { Usage::default() } else { self.sheltered[tier] };
            self.reserved[tier] = held.min(left).max(sheltered);
            left = left.minus(held);
        }
    }
}
