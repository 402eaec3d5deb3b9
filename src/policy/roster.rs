//! A policy for one thread, over entries that its owner has numbered.
//!
//! The default policy is much cheaper in batches. So new entries wait in a list, and victims are chosen a batch ahead. A
//! victim stays in the cache until its room is needed, and if it is used meanwhile, it arrives again instead. The
//! owner sees a cache that fills to its limit, and evicts no more than it has to.

use alloc::vec::Vec;
use core::num::NonZeroU32;

use super::evictor::sum_of_sizes;
use super::peers::Alone;
use super::places::Placement;
use super::tiers::new_evictor;
use super::{Exit, HEADROOM, Item, Outlook, Quota, Settings, Tiers, Usage};
use crate::Priority;
use crate::arena::Slot;

/// The most victims that are chosen ahead, and the most changes that go by between batches.
const BATCH: usize = 64;
/// A place has 30 bits for a slot, and up to half of the queues' cells can be empty.
const MAX_ENTRIES: usize = 1 << 28;
const TIER: usize = Priority::Standard as usize;

/// What the policy knows of a numbered entry.
#[derive(Clone, Copy)]
pub struct Ticket {
    /// The roster's memory follows the highest number, so the owner should reuse them.
    pub number: u32,
    pub hash: NonZeroU32,
    /// At least 1.
    pub size: usize,
    pub weight: u64,
}

impl Item for Ticket {
    #[inline(always)]
    fn hash(&self) -> u64 {
        self.hash.get().into()
    }

    #[inline(always)]
    fn size(&self) -> usize {
        self.size
    }

    #[inline(always)]
    fn weight(&self) -> u64 {
        self.weight
    }

    #[inline(always)]
    fn priority(&self) -> Priority {
        Priority::Standard
    }

    fn is_visited(&self) -> bool {
        false
    }

    fn take_visited(&self) -> bool {
        false
    }

    fn set_place(&self, _slot: Slot, _watched: bool) {}

    fn prefetch(&self) {}

    #[inline(always)]
    fn number(&self) -> Option<usize> {
        Some(self.number as usize)
    }
}

pub struct Roster {
    tiers: Tiers<Ticket>,
    is_exact: bool,
    limit: Usage,
    /// Whether the policy knows which limit is the closer, and that cannot change until the limits do.
    is_scaled: bool,
    /// Of all its entries: those in the tiers, the arrivals and the victims.
    usage: Usage,
    arrivals: Vec<Ticket>,
    /// The next to go is the last.
    victims: Vec<Ticket>,
    /// The number of the latest insert, which is not evicted.
    newest: Option<u32>,
    /// The policy hears of a miss if the low byte of its hash is below this.
    wanted_misses: u32,
    misses: Vec<NonZeroU32>,
    /// How many more changes may go by before a batch.
    patience: usize,
}

impl Roster {
    pub fn new(settings: Settings, limit: Usage) -> Self {
        let mut roster = Self {
            is_exact: settings.policy.is_exact(),
            tiers: Tiers::with(move |queues, tier, scale| {
                new_evictor(queues, tier, scale, &settings, Alone::default())
            }),
            limit,
            is_scaled: false,
            usage: Usage::default(),
            arrivals: Vec::new(),
            victims: Vec::new(),
            newest: None,
            wanted_misses: 0,
            misses: Vec::new(),
            patience: BATCH,
        };
        roster.set_limit(limit);
        roster
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// The owner then takes [victims](Self::evict), of which the latest insert may be one.
    pub fn set_limit(&mut self, limit: Usage) {
        self.limit = Usage { entries: limit.entries.min(MAX_ENTRIES), ..limit };
        (self.newest, self.is_scaled) = (None, false);
        self.run_batch();
    }

    /// Whether an entry of this size would fit if it were the only one.
    #[inline]
    pub fn can_hold(&self, size: usize) -> bool {
        !Usage::of(size).exceeds(self.limit)
    }

    #[inline]
    fn place(&mut self, number: u32) -> &mut Placement {
        &mut self.tiers.places()[number as usize]
    }

    /// Adds an entry that it [can hold](Self::can_hold). The owner then takes [victims](Self::evict).
    #[inline]
    pub fn insert(&mut self, ticket: Ticket) {
        let places = self.tiers.places();
        match places.get_mut(ticket.number as usize) {
            Some(place) => *place = Placement::default(),
            None => places.resize(ticket.number as usize + 1, Placement::default()),
        }
        self.usage = self.usage.plus(Usage::of(ticket.size));
        self.newest = Some(ticket.number);
        self.arrivals.push(ticket);
        if self.is_exact || self.arrivals.len() > 2 * BATCH {
            self.run_batch();
        }
    }

    /// As [`insert`](Self::insert), for a number that it has. This counts as a use.
    pub fn replace(&mut self, ticket: Ticket) {
        let Some(slot) = self.place(ticket.number).slot() else {
            self.remove(ticket.number, Exit::Other);
            self.insert(ticket);
            return self.hit(ticket.number);
        };
        if !self.is_exact {
            self.place(ticket.number).visit();
        }
        let old = self.tiers.replace(slot, ticket);
        self.usage = self.usage.plus(Usage::of(ticket.size)).minus(Usage::of(old.size));
        self.newest = Some(ticket.number);
        self.note_change();
    }

    /// Changes an entry's size and weight. Only a classic policy counts that as a use. The owner then
    /// [sets the limit](Self::set_limit).
    pub fn resize(&mut self, ticket: Ticket) {
        let old = match self.place(ticket.number).slot() {
            Some(slot) => self.tiers.replace(slot, ticket),
            None => {
                let mut waiting = self.arrivals.iter_mut().chain(&mut self.victims);
                let old = waiting.find(|old| old.number == ticket.number);
                core::mem::replace(old.expect("the roster has the number"), ticket)
            }
        };
        self.usage = self.usage.plus(Usage::of(ticket.size)).minus(Usage::of(old.size));
    }

    /// Whether it has a hit that the policy has not counted, so that another would change nothing.
    pub fn is_visited(&mut self, number: u32) -> bool {
        self.place(number).is_visited()
    }

    #[inline]
    pub fn hit(&mut self, number: u32) {
        if self.place(number).visit() {
            self.report_hit(number);
        }
    }

    #[inline(never)]
    fn report_hit(&mut self, number: u32) {
        if self.is_exact {
            // An exact policy takes the mark to mean that it has not heard of the hit.
            self.place(number).take_visited();
        }
        if let Some(slot) = self.place(number).slot() {
            self.tiers.hit(slot);
            self.note_change();
        }
    }

    #[inline]
    pub fn miss(&mut self, hash: NonZeroU32) {
        if hash.get() % 256 < self.wanted_misses {
            self.report_miss(hash);
        }
    }

    #[inline(never)]
    fn report_miss(&mut self, hash: NonZeroU32) {
        self.misses.push(hash);
        if self.misses.len() > 2 * BATCH {
            self.run_batch();
        }
    }

    pub fn remove(&mut self, number: u32, exit: Exit) {
        let take_from = |list: &mut Vec<Ticket>| {
            Some(list.remove(list.iter().rposition(|ticket| ticket.number == number)?))
        };
        let ticket = match self.place(number).slot() {
            Some(slot) => self.tiers.remove(slot, exit),
            None => take_from(&mut self.arrivals)
                .or_else(|| take_from(&mut self.victims))
                .expect("the roster has the number"),
        };
        self.usage = self.usage.minus(Usage::of(ticket.size));
        self.newest.take_if(|newest| *newest == number);
        self.note_change();
    }

    /// Takes out an entry, unless the limits hold.
    #[inline(always)]
    pub fn evict(&mut self) -> Option<Ticket> {
        while self.usage.exceeds(self.limit) {
            let Some(victim) = self.victims.pop() else {
                self.run_batch();
                assert!(!self.victims.is_empty(), "the newest entry fits on its own");
                continue;
            };
            if !self.place(victim.number).take_visited() {
                self.usage = self.usage.minus(Usage::of(victim.size));
                return Some(victim);
            }
            self.arrivals.push(victim);
        }
        None
    }

    /// The number of an entry that will probably be evicted soon.
    #[inline]
    pub fn upcoming(&self) -> Option<u32> {
        self.victims.get(self.victims.len().wrapping_sub(4)).map(|victim| victim.number)
    }

    /// A move or a removal leaves a hole in the queues, which a batch closes.
    #[inline]
    fn note_change(&mut self) {
        self.patience -= 1;
        if self.patience == 0 {
            self.run_batch();
        }
    }

    /// How far below the limits a batch of victims goes.
    fn headroom(&self) -> Usage {
        if self.is_exact {
            return Usage::default();
        }
        let Usage { entries, bytes } = self.limit;
        Usage { entries: entries / HEADROOM as usize, bytes: bytes / u128::from(HEADROOM) }
    }

    /// Begins a batch, and tells the policy how much room it has.
    #[inline(never)]
    fn begin(&mut self) {
        let (mut outlook, mut arriving) = (Outlook::default(), [Usage::default(); 4]);
        arriving[TIER] =
            Usage { entries: self.arrivals.len(), bytes: sum_of_sizes(&self.arrivals) };
        (outlook.limit, outlook.usage[TIER]) =
            (self.limit, self.tiers.usage()[TIER].plus(arriving[TIER]));
        self.tiers.begin(&outlook, &arriving);
        let is_only_limit = if outlook.is_by_entries() {
            self.limit.bytes >= usize::MAX as u128
        } else {
            self.limit.entries == MAX_ENTRIES
        };
        self.is_scaled = is_only_limit && !self.arrivals.is_empty();
    }

    /// Tells the policy what has happened, and chooses victims if they are needed and none is waiting.
    #[inline(never)]
    fn run_batch(&mut self) {
        if self.is_scaled {
            self.tiers.resume()
        } else {
            self.begin()
        }
        // A large cache learns enough from one key in this many.
        let sample = (self.usage.entries / 1024).clamp(1, 16);
        for hash in self.misses.drain(..) {
            self.tiers.miss(hash.get().into(), sample);
        }
        self.tiers.insert_all(&mut self.arrivals);
        let held = self.tiers.usage()[TIER];
        let newest = self.newest.and_then(|number| self.place(number).slot());
        self.tiers.spare(newest);
        let low_water = self.limit.minus(self.headroom());
        if !held.exceeds(low_water) {
            self.tiers.relax();
        } else if held.exceeds(self.limit) && self.victims.is_empty() {
            // A classic policy ranks the newcomer after the last of its victims.
            let most = if self.is_exact { usize::MAX } else { BATCH };
            let mut quota = Quota::new(held.minus(self.limit), held.minus(low_water), most);
            self.tiers.evict(Priority::Standard, &mut quota, &mut self.victims);
            self.victims.reverse();
        }
        self.tiers.end();
        self.wanted_misses = if self.tiers.wants_misses() { 256 / sample as u32 } else { 0 };
        self.patience = BATCH;
    }

    /// The numbers of its entries, after checking the structure.
    #[cfg(test)]
    pub fn validate(&mut self) -> Vec<u32> {
        self.tiers.end();
        let queued = self.tiers.validate().into_iter().map(|(slot, &ticket)| (Some(slot), ticket));
        let waiting = self.arrivals.iter().chain(&self.victims).map(|&ticket| (None, ticket));
        let (mut usage, mut numbers) = (Usage::default(), Vec::new());
        for (slot, ticket) in queued.chain(waiting).collect::<Vec<_>>() {
            assert_eq!(self.place(ticket.number).slot(), slot);
            usage = usage.plus(Usage::of(ticket.size));
            numbers.push(ticket.number);
        }
        assert_eq!(usage, self.usage);
        numbers
    }
}
