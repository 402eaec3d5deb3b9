//! Priorities and limits, which hold the same under every policy.

use super::gdsf::Gdsf;
use super::lfu::Lfu;
use super::lfuda::Lfuda;
use super::lru::Lru;
use super::ranked::Ranked;
use super::segments::Segments;
use super::slru::Slru;
use super::tinylfu::TinyLfu;
use super::{Evictor, Item, Node, Nodes, Policy, SEGMENTS, Scale, Settings, Usage};
use crate::Priority;
use crate::arena::Slot;

/// A slot that no entry has.
const NONE: Slot = 0;
const TIERS: usize = Priority::ALL.len();
/// The most entries that one call evicts beyond what the limits need.
const MAX_HEADROOM: usize = 256;

pub struct Tiers<T> {
    nodes: Nodes<T>,
    /// Each is made for its first entry. Pinned entries have none.
    evictors: [Option<Box<dyn Evictor<T>>>; TIERS],
    usage: [Usage; TIERS],
    total: Usage,
    limit: Usage,
    /// The latest insert, which only a later one may evict.
    newest: Slot,
    settings: Settings,
}

impl<T: Item> Tiers<T> {
    pub fn new(settings: Settings, limit: Usage) -> Self {
        Self {
            nodes: Nodes::new(SEGMENTS * TIERS as Slot),
            evictors: Default::default(),
            usage: Default::default(),
            total: Usage::default(),
            limit,
            newest: NONE,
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
        (self.limit, self.newest) = (limit, NONE);
        self.rescale();
    }

    /// The item at `slot`, which may be stale.
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.nodes.get(slot)?.item.as_ref()
    }

    #[inline(always)]
    pub fn prefetch_slot(&self, slot: Slot) {
        self.nodes.prefetch(slot);
    }

    /// Prefetches what inserting an entry will need.
    #[inline(always)]
    pub fn prefetch_history(&self, priority: Priority, hash: u64) {
        if let Some(evictor) = &self.evictors[priority as usize] {
            evictor.prefetch(hash);
        }
    }

    fn scale(&self, tier: usize) -> Scale {
        let (total, limit) = (self.total, self.limit);
        let by_entries = total.entries as u128 * limit.bytes > total.bytes * limit.entries as u128;
        let room = self.usage[tier + 1..].iter().fold(limit, |room, &above| room.minus(above));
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
    fn new_evictor(&self, tier: usize) -> Box<dyn Evictor<T>> {
        let list = SEGMENTS * tier as Slot;
        let segments = Segments::new(list, self.scale(tier));
        match self.settings.policy {
            Policy::WTinyLfu => Box::new(TinyLfu::new(segments, &self.settings)),
            Policy::Lru => Box::new(Lru { list }),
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

    #[inline]
    pub fn insert(&mut self, item: T) -> Slot {
        let tier = self.charge(&item);
        let node = Node { item: Some(item), ..Node::default() };
        let slot = self.nodes.push_front(SEGMENTS * tier as Slot, node);
        self.nodes[slot].item().set_slot(slot);
        self.newest = slot;
        if self.evictors[tier].is_none() && tier != Priority::Pinned as usize {
            self.evictors[tier] = Some(self.new_evictor(tier));
        }
        if let Some(evictor) = &mut self.evictors[tier] {
            evictor.insert(&mut self.nodes, slot);
        }
        slot
    }

    /// Puts `item` in the place of the one at `slot`, which has the same priority, and returns that.
    #[inline]
    pub fn replace(&mut self, slot: Slot, item: T) -> T {
        let tier = self.charge(&item);
        item.set_slot(slot);
        let old = self.nodes[slot].item.replace(item).expect("the slot is occupied");
        self.refund(&old);
        self.newest = slot;
        if let Some(evictor) = &mut self.evictors[tier] {
            evictor.replace(&mut self.nodes, slot, &old);
        }
        old
    }

    /// Applies a read event to the occupied `slot`.
    #[inline]
    pub fn hit(&mut self, slot: Slot) {
        if let Some(evictor) = &mut self.evictors[self.nodes[slot].item().priority() as usize] {
            evictor.hit(&mut self.nodes, slot);
        }
    }

    pub fn wants_misses(&self) -> bool {
        self.evictors.iter().flatten().any(|evictor| evictor.wants_misses())
    }

    pub fn miss(&mut self, hash: u64) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.miss(hash));
    }

    pub fn remove(&mut self, slot: Slot) -> T {
        self.take(slot, false)
    }

    #[inline(always)]
    fn take(&mut self, slot: Slot, evicted: bool) -> T {
        if let Some(evictor) = &mut self.evictors[self.nodes[slot].item().priority() as usize] {
            evictor.remove(&mut self.nodes, slot, evicted);
        }
        if self.newest == slot {
            self.newest = NONE;
        }
        let item = self.nodes.remove(slot).item.expect("the slot is occupied");
        self.refund(&item);
        item.set_slot(NONE);
        item
    }

    /// What a batch of evictions goes down to, so that several inserts fit before the next.
    fn low_water(&self) -> Usage {
        let Usage { entries, bytes } = self.limit;
        if self.settings.policy.is_exact() {
            return self.limit;
        }
        self.limit.minus(Usage { entries: entries / 256, bytes: bytes / 256 })
    }

    /// Evicts from the lowest priority up until the limits hold, and then for headroom.
    #[inline]
    pub fn evict(&mut self, mut evicted: impl FnMut(T)) {
        let (limit, low) = (self.limit, self.low_water());
        let mut extra = 0;
        while self.total.exceeds(low) && extra < MAX_HEADROOM {
            let Some(tier) = self.usage.iter().position(|usage| usage.entries > 0) else { break };
            let Some(evictor) = &mut self.evictors[tier] else { break };
            let needed = self.total.exceeds(limit);
            let slot = match evictor.victim(&mut self.nodes, self.newest) {
                Some(slot) => slot,
                // A concurrent insert of higher priority has taken the newest entry's room.
                None if needed => self.newest,
                None => break,
            };
            if !needed {
                let after = self.total.minus(Usage::of(self.nodes[slot].item().size()));
                if self.total.entries <= low.entries && after.bytes < low.bytes {
                    break;
                }
                extra += 1;
            }
            evicted(self.take(slot, true));
        }
        self.settle(true);
    }

    /// Lets the evictors use the room that there is, if the cache is not full.
    pub fn relax(&mut self) {
        if !self.total.exceeds(self.low_water()) {
            self.settle(false);
        }
    }

    fn settle(&mut self, made_room: bool) {
        let newest =
            self.get(self.newest).filter(|_| made_room).map(|item| item.priority() as usize);
        for (tier, evictor) in self.evictors.iter_mut().enumerate() {
            if let Some(evictor) = evictor {
                evictor.settle(&mut self.nodes, (newest == Some(tier)).then_some(self.newest));
            }
        }
    }

    /// Gives back memory. `moved` gets each item that changes its slot, with the new one.
    pub fn compact(&mut self, mut moved: impl FnMut(&T, Slot)) {
        self.nodes.compact(|node, from, to| {
            node.item().set_slot(to);
            if let Some(evictor) = &mut self.evictors[node.item().priority() as usize] {
                evictor.moved(node, to);
            }
            if self.newest == from {
                self.newest = to;
            }
            moved(node.item(), to);
        });
    }

    /// Every item with its slot, after checking the lists and the sums.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) -> Vec<(Slot, &T)> {
        self.nodes.validate();
        self.evictors.iter().flatten().for_each(|evictor| evictor.validate(&self.nodes));
        let mut items = Vec::new();
        let mut usage = [Usage::default(); TIERS];
        for list in 0..SEGMENTS * TIERS as Slot {
            let tier = (list / SEGMENTS) as usize;
            for slot in self.nodes.slots(list) {
                let item = self.nodes[slot].item();
                assert_eq!(item.priority() as usize, tier);
                usage[tier] = usage[tier].plus(Usage::of(item.size()));
                items.push((slot, item));
            }
        }
        assert_eq!(usage, self.usage);
        assert_eq!(usage.into_iter().fold(Usage::default(), Usage::plus), self.total);
        assert!(self.newest == NONE || self.get(self.newest).is_some());
        items
    }
}
