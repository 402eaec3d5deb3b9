//! Priorities and limits, which hold the same under every policy.
//!
//! Each priority also has a *shelter*: a queue of entries that count towards the limits, and that its
//! evictor does not see.

use super::evictor::Evictor;
use super::gdsf::Gdsf;
use super::lfu::Lfu;
use super::lfuda::Lfuda;
use super::lru::Lru;
use super::queues::{NONE, Queue, Queues};
use super::quota::Quota;
use super::ranked::Ranked;
use super::segments::{Segment, Segments};
use super::slru::Slru;
use super::tinylfu::{self, TinyLfu};
use super::{Exit, HEADROOM, Item, Policy, SEGMENTS, Scale, Settings, Standing, Usage};
use crate::Priority;
use crate::arena::Slot;

const TIERS: usize = Priority::ALL.len();

fn first_queue(tier: usize) -> Queue {
    Queue::new(tier, 0)
}

fn shelter_of(tier: usize) -> Queue {
    Queue::new(tier, SEGMENTS as Segment)
}

/// The tier whose evictor has this queue, unless it is a shelter.
#[inline]
fn evictor_of(queue: Queue) -> Option<usize> {
    (usize::from(queue.segment()) != SEGMENTS).then_some(queue.tier())
}

pub struct Tiers<T: Item> {
    queues: Queues<T>,
    /// Each is made for its first entry. Pinned entries have none.
    evictors: [Option<Box<dyn Evictor<T>>>; TIERS],
    usage: [Usage; TIERS],
    sheltered: [Usage; TIERS],
    total: Usage,
    limit: Usage,
    /// What the evictors expect to have. It is the limit, unless other things than that bind.
    room: Usage,
    /// What [`victim`](Self::victim) last gave in this batch.
    offered: Slot,
    /// Entries of one tier that have been charged, and wait to go to its evictor in one batch.
    arrivals: Vec<T>,
    arriving: usize,
    settings: Settings,
}

impl<T: Item> Tiers<T> {
    pub fn new(settings: Settings, limit: Usage) -> Self {
        Self {
            queues: Queues::new(),
            evictors: Default::default(),
            usage: Default::default(),
            sheltered: Default::default(),
            total: Usage::default(),
            limit,
            room: limit,
            offered: NONE,
            arrivals: Vec::new(),
            arriving: 0,
            settings,
        }
    }

    pub fn is_over(&self) -> bool {
        self.total.exceeds(self.limit)
    }

    pub fn len(&self) -> usize {
        self.total.entries
    }

    /// Sets the limits, which even the newest entry has to meet.
    pub fn set_limit(&mut self, limit: Usage) {
        (self.limit, self.queues.newest) = (limit, NONE);
        self.set_room(limit);
    }

    pub fn set_room(&mut self, room: Usage) {
        self.room = room;
        self.rescale();
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn limit(&self) -> Usage {
        self.limit
    }

    pub fn total(&self) -> Usage {
        self.total
    }

    pub fn usage(&self, priority: Priority) -> Usage {
        self.usage[priority as usize]
    }

    /// How much can be added before anything might be evicted.
    pub fn free(&self) -> Usage {
        self.low_water().minus(self.total)
    }

    /// Whether the number of entries is the closer limit.
    pub fn is_by_entries(&self) -> bool {
        self.total.entries as u128 * self.room.bytes > self.total.bytes * self.room.entries as u128
    }

    /// The latest insert, which only a later one may evict.
    pub fn newest(&self) -> Option<Slot> {
        Some(self.queues.newest).filter(|&slot| slot != NONE)
    }

    /// See [`Queues::find`].
    pub fn find(
        &self,
        cursor: &mut Slot,
        owners: u64,
        steps: &mut usize,
        wanted: impl Fn(&T) -> bool,
    ) -> Option<Slot> {
        self.queues.find(cursor, owners, steps, wanted)
    }

    /// The item at an occupied slot.
    pub fn item(&self, slot: Slot) -> &T {
        self.queues.item(slot)
    }

    /// The item at `slot`, which may be stale.
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.queues.get(slot)
    }

    #[inline]
    pub fn prefetch_slot(&self, slot: Slot) {
        self.queues.prefetch(slot);
    }

    fn scale(&self, tier: usize) -> Scale {
        let (by_entries, room) = (self.is_by_entries(), self.room.minus(self.sheltered[tier]));
        let room = self.usage[tier + 1..].iter().fold(room, |room, &above| room.minus(above));
        Scale {
            by_entries,
            capacity: if by_entries { room.entries as u64 } else { room.bytes as u64 },
        }
    }

    /// Tells the evictors which limit is the closer, and how much room they have.
    pub fn rescale(&mut self) {
        for tier in 0..TIERS {
            if let Some(scale) = self.evictors[tier].is_some().then(|| self.scale(tier)) {
                self.evictors[tier].iter_mut().for_each(|evictor| evictor.set_scale(scale));
            }
        }
    }

    #[cold]
    fn new_evictor(&mut self, tier: usize) -> Box<dyn Evictor<T>> {
        let queue = first_queue(tier);
        let segments = Segments::new(queue, self.scale(tier));
        for segment in 0..SEGMENTS as Segment {
            if self.settings.policy.is_exact() || segment == tinylfu::PROBATION {
                self.queues.watch(segments.queue(segment));
            }
        }
        match self.settings.policy {
            Policy::WTinyLfu => Box::new(TinyLfu::new(segments, &self.settings)),
            Policy::Lru => Box::new(Lru { queue }),
            Policy::Slru => Box::new(Slru::new(segments, &self.settings)),
            Policy::Lfu => Box::new(Ranked::<Lfu>::new()),
            Policy::Lfuda => Box::new(Ranked::<Lfuda>::new()),
            Policy::Gdsf => Box::new(Ranked::<Gdsf>::new()),
        }
    }

    #[inline]
    fn charge(&mut self, item: &T) -> usize {
        let (tier, usage) = (item.priority() as usize, Usage::of(item.size()));
        self.usage[tier] = self.usage[tier].plus(usage);
        self.total = self.total.plus(usage);
        tier
    }

    #[inline]
    fn refund(&mut self, item: &T) {
        let (tier, usage) = (item.priority() as usize, Usage::of(item.size()));
        self.usage[tier] = self.usage[tier].minus(usage);
        self.total = self.total.minus(usage);
    }

    /// Adds an entry. Call [`admit`](Self::admit) after the last of a run of these.
    #[inline]
    pub fn insert(&mut self, item: T) {
        if item.priority() as usize != self.arriving {
            self.admit();
        }
        self.arriving = self.charge(&item);
        self.arrivals.push(item);
    }

    #[inline]
    fn prepare(&mut self, tier: usize) {
        if self.evictors[tier].is_none() && tier != Priority::Pinned as usize {
            self.evictors[tier] = Some(self.new_evictor(tier));
        }
    }

    /// Adds an entry from a snapshot, behind those that it has.
    pub fn restore(&mut self, item: T, standing: Standing) {
        self.admit();
        let tier = self.charge(&item);
        self.prepare(tier);
        match &mut self.evictors[tier] {
            Some(evictor) => evictor.restore(&mut self.queues, first_queue(tier), item, standing),
            None => _ = self.queues.push_back(first_queue(tier), item, 0),
        }
    }

    /// See [`Evictor::appraise`]. It also gives the entry's position.
    pub fn appraise(&self, slot: Slot) -> (f64, i64, Standing) {
        let evictor =
            evictor_of(self.queues.queue_of(slot)).and_then(|tier| self.evictors[tier].as_ref());
        let (worth, standing) =
            evictor.map(|evictor| evictor.appraise(&self.queues, slot)).unwrap_or_default();
        (worth, self.queues.position(slot), standing)
    }

    /// Gives slots to the entries that have been inserted.
    #[inline(never)]
    pub fn admit(&mut self) {
        let (tier, queue) = (self.arriving, first_queue(self.arriving));
        if self.arrivals.is_empty() {
            return;
        }
        self.prepare(tier);
        if let Some(evictor) = &mut self.evictors[tier] {
            return evictor.insert_all(&mut self.queues, queue, &mut self.arrivals);
        }
        for item in self.arrivals.drain(..) {
            self.queues.newest = self.queues.push(queue, item, 0);
        }
    }

    /// Puts `item` in the place of the one at `slot`, which has the same priority and is not sheltered,
    /// and returns that.
    #[inline]
    pub fn replace(&mut self, slot: Slot, item: T) -> T {
        let tier = self.charge(&item);
        let old = self.queues.replace(slot, item);
        self.refund(&old);
        self.queues.newest = slot;
        if let Some(evictor) = &mut self.evictors[tier] {
            evictor.replace(&mut self.queues, slot, &old);
        }
        old
    }

    /// Applies a read event to the occupied `slot`.
    #[inline]
    pub fn hit(&mut self, slot: Slot) {
        if let Some(evictor) =
            evictor_of(self.queues.queue_of(slot)).and_then(|tier| self.evictors[tier].as_mut())
        {
            evictor.hit(&mut self.queues, slot);
        }
    }

    /// A large cache learns enough from a sample of the keys that miss. It has one key in this many.
    fn miss_sample(&self) -> usize {
        (self.len() / 1024).clamp(1, 16)
    }

    /// The policy wants to hear of a miss if the low byte of its hash is at most this.
    pub fn wanted_misses(&self) -> u8 {
        let is_wanted = self.evictors.iter().flatten().any(|evictor| evictor.wants_misses());
        if is_wanted { u8::MAX / self.miss_sample() as u8 } else { 0 }
    }

    pub fn miss(&mut self, hash: u64) {
        let count = self.miss_sample();
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.miss(hash, count));
    }

    pub fn remove(&mut self, slot: Slot, exit: Exit) -> T {
        if self.offered != NONE && self.offered != slot {
            self.overrule();
        }
        self.take(slot, exit)
    }

    fn take(&mut self, slot: Slot, exit: Exit) -> T {
        let mut taken = self.queues.remove(slot);
        let tier = taken.item.priority() as usize;
        if taken.node().queue == shelter_of(tier) {
            self.sheltered[tier] = self.sheltered[tier].minus(Usage::of(taken.item.size()));
        } else if let Some(evictor) = &mut self.evictors[tier] {
            evictor.removed(&mut self.queues, taken.node(), exit);
        }
        self.refund(&taken.item);
        taken.item
    }

    fn push_sheltered(&mut self, item: T) -> Slot {
        let tier = self.charge(&item);
        self.sheltered[tier] = self.sheltered[tier].plus(Usage::of(item.size()));
        if self.settings.policy.is_exact() {
            self.queues.watch(shelter_of(tier));
        }
        self.queues.push(shelter_of(tier), item, 0)
    }

    /// Adds an entry to its priority's shelter.
    pub fn insert_sheltered(&mut self, item: T) {
        self.admit();
        self.queues.newest = self.push_sheltered(item);
    }

    /// Moves an entry to its priority's shelter.
    pub fn shelter(&mut self, slot: Slot) {
        let (was_newest, item) = (self.queues.newest == slot, self.remove(slot, Exit::Other));
        let slot = self.push_sheltered(item);
        if was_newest {
            self.queues.newest = slot;
        }
    }

    pub fn has_sheltered(&self) -> bool {
        self.sheltered.iter().any(|usage| usage.entries > 0)
    }

    pub fn oldest_sheltered(&self, priority: Priority) -> Option<Slot> {
        self.queues.oldest(shelter_of(priority as usize))
    }

    /// The lowest priority that has entries, unless that is `Pinned`.
    pub fn lowest(&self) -> Option<Priority> {
        Priority::ALL[..TIERS - 1]
            .iter()
            .copied()
            .find(|&priority| self.usage(priority).entries > 0)
    }

    /// What the lowest priority's evictor would evict next. Until [`settle`](Self::settle), the caller only
    /// asks for victims, shelters them, and removes entries.
    pub fn victim(&mut self) -> Option<Slot> {
        let tier = self.lowest()? as usize;
        self.offered = self.evictors[tier].as_mut()?.victim(&mut self.queues)?;
        Some(self.offered)
    }

    fn overrule(&mut self) {
        self.offered = NONE;
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.overruled());
    }

    /// How far a batch of evictions should go from here.
    pub fn quota(&self) -> Quota {
        Quota::new(self.total, self.limit, self.low_water())
    }

    /// What a batch of evictions goes down to, so that several inserts fit before the next.
    fn low_water(&self) -> Usage {
        let Usage { entries, bytes } = self.limit;
        if self.settings.policy.is_exact() {
            return self.limit;
        }
        self.limit.minus(Usage {
            entries: entries / HEADROOM as usize,
            bytes: bytes / u128::from(HEADROOM),
        })
    }

    /// Evicts from the lowest priority up until the limits hold, and then for headroom from the last priority
    /// that had to give. Nothing may be sheltered.
    pub fn evict(&mut self, victims: &mut Vec<T>) {
        let mut quota = self.quota();
        for tier in 0..TIERS {
            if let Some(evictor) = &mut self.evictors[tier] {
                quota = evictor.evict(&mut self.queues, quota, victims);
                self.usage[tier] = self.usage[tier].minus(self.total.minus(quota.total));
                self.total = quota.total;
                if self.usage[tier].entries > 0 && quota.is_over() {
                    // A concurrent insert of higher priority has taken the newest entry's room.
                    victims.push(self.take(self.queues.newest, Exit::Evicted));
                    quota.total = self.total;
                }
            }
            if self.usage[tier].entries > 0 || !quota.is_over() {
                break;
            }
        }
        self.settle(true);
    }

    /// Lets the evictors use the room that there is, if the cache is not full.
    pub fn relax(&mut self) {
        if !self.total.exceeds(self.low_water()) {
            self.settle(false);
        } else if self.offered != NONE {
            self.overrule();
        }
    }

    /// Ends a batch of evictions, or of other changes if not `made_room`.
    pub fn settle(&mut self, made_room: bool) {
        self.offered = NONE;
        let slot = self.queues.newest;
        let newest = self
            .newest()
            .filter(|_| made_room)
            .and_then(|slot| evictor_of(self.queues.queue_of(slot)));
        for (tier, evictor) in self.evictors.iter_mut().enumerate() {
            if let Some(evictor) = evictor {
                evictor.settle(&mut self.queues, (newest == Some(tier)).then_some(slot));
            }
        }
    }

    /// Gives back memory.
    pub fn compact(&mut self) {
        self.queues.compact(|node, slot| {
            if let Some(evictor) =
                evictor_of(node.queue).and_then(|tier| self.evictors[tier].as_mut())
            {
                evictor.moved(node, slot);
            }
        });
    }

    /// If there are no entries, starts afresh, and so frees all that it can.
    pub fn shrink(&mut self) {
        if self.len() == 0 {
            *self = Self::new(self.settings.clone(), self.limit);
        }
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn is_sheltered(&self, slot: Slot) -> bool {
        evictor_of(self.queues.queue_of(slot)).is_none()
    }

    /// Every item with its slot, after checking the queues and the sums.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) -> Vec<(Slot, &T)> {
        self.queues.validate();
        self.evictors.iter().flatten().for_each(|evictor| evictor.validate(&self.queues));
        let mut items = Vec::new();
        let [mut usage, mut sheltered] = [[Usage::default(); TIERS]; 2];
        for queue in self.queues.all() {
            let tier = queue.tier();
            for slot in self.queues.slots(queue) {
                let item = self.queues.item(slot);
                assert_eq!(item.priority() as usize, tier);
                usage[tier] = usage[tier].plus(Usage::of(item.size()));
                if queue == shelter_of(tier) {
                    sheltered[tier] = sheltered[tier].plus(Usage::of(item.size()));
                }
                items.push((slot, item));
            }
        }
        assert_eq!((usage, sheltered), (self.usage, self.sheltered));
        assert_eq!(usage.into_iter().fold(Usage::default(), Usage::plus), self.total);
        items
    }
}
