//! One partition's entries, by priority. What is here holds under every policy.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::evictor::Evictor;
use super::gdsf::Gdsf;
use super::history::History;
use super::lfu::Lfu;
use super::lfuda::Lfuda;
use super::lru::Lru;
use super::peers::{Peers, Uses};
use super::places::Place;
use super::queues::{NONE, Queue, Queues};
use super::quota::Quota;
use super::ranked::Ranked;
use super::segments::{Segment, Segments};
use super::slru::Slru;
use super::tinylfu::{self, TinyLfu};
use super::{Exit, Item, Policy, SEGMENTS, Scale, Settings, Standing, Usage, Worth};
use crate::Priority;
use crate::arena::Slot;

const TIERS: usize = Priority::ALL.len();

/// What a partition is part of: the whole cache, or a tenant whose cap is the closer limit.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    pub limit: Usage,
    /// What counts towards that, for each priority.
    pub usage: [Usage; TIERS],
    pub is_capped: bool,
    /// How many standard entries the other partitions have that share this one's history.
    pub siblings: usize,
}

impl Outlook {
    pub fn total(&self) -> Usage {
        self.usage.into_iter().fold(Usage::default(), Usage::plus)
    }

    /// The shares of the limits on entries and on bytes that are in use.
    #[inline]
    pub fn fullness(&self) -> [f64; 2] {
        let (total, bytes) =
            (self.total(), |usage: Usage| usage.bytes.min(u64::MAX.into()) as u64 as f64);
        [
            total.entries as f64 / self.limit.entries.max(1) as f64,
            bytes(total) / bytes(self.limit).max(1.0),
        ]
    }

    /// Whether the number of entries is the closer limit.
    pub fn is_by_entries(&self) -> bool {
        let [entries, bytes] = self.fullness();
        entries > bytes
    }

    /// For a partition that has `own` of this tier.
    fn scale(&self, tier: usize, own: Usage) -> Scale {
        let by_entries = self.is_by_entries();
        let cost = |usage: Usage| {
            if by_entries { usage.entries as u64 } else { usage.bytes.min(u64::MAX.into()) as u64 }
        };
        let span =
            cost(self.usage[tier + 1..].iter().fold(self.limit, |room, &above| room.minus(above)));
        let (own, all) = (cost(own), cost(self.usage[tier]));
        let capacity =
            if own >= all { span } else { (span as f64 * own as f64 / all as f64) as u64 };
        let siblings = if tier == Priority::Standard as usize { self.siblings } else { 0 };
        Scale { by_entries, capacity, span, is_capped: self.is_capped, siblings }
    }
}

type BoxedEvictor<T> = Box<dyn Evictor<T> + Send>;

/// Makes the evictor for a tier.
type Factory<T> = dyn Fn(&mut Queues<T>, usize, Scale) -> BoxedEvictor<T> + Send;

pub(super) fn new_evictor<T: Item, P: Peers>(
    queues: &mut Queues<T>,
    tier: usize,
    scale: Scale,
    settings: &Settings,
    peers: P,
) -> BoxedEvictor<T>
where
    TinyLfu<P>: Send,
{
    let queue = Queue::new(tier, 0);
    let segments = Segments::new(queue, scale);
    for segment in 0..SEGMENTS as Segment {
        if settings.policy.is_exact() || segment == tinylfu::PROBATION {
            queues.watch(segments.queue(segment));
        }
    }
    match settings.policy {
        Policy::WTinyLfu => Box::new(TinyLfu::new(segments, settings, History::new(peers))),
        Policy::Lru => Box::new(Lru { queue, uses: Uses(peers) }),
        Policy::Slru => Box::new(Slru::new(segments, settings, Uses(peers))),
        Policy::Lfu => Box::new(Ranked::<Lfu, P>::new(Uses(peers))),
        Policy::Lfuda => Box::new(Ranked::<Lfuda, P>::new(Uses(peers))),
        Policy::Gdsf => Box::new(Ranked::<Gdsf, P>::new(Uses(peers))),
    }
}

/// All calls that change it come between [`begin`](Self::begin) and [`end`](Self::end).
pub struct Tiers<T: Item> {
    queues: Queues<T>,
    /// Each is made for its first entry. Pinned entries have none.
    evictors: [Option<BoxedEvictor<T>>; TIERS],
    usage: [Usage; TIERS],
    factory: Box<Factory<T>>,
}

impl<T: Item> Tiers<T> {
    pub(super) fn with(
        factory: impl Fn(&mut Queues<T>, usize, Scale) -> BoxedEvictor<T> + Send + 'static,
    ) -> Self {
        Self {
            queues: Queues::new(),
            evictors: Default::default(),
            usage: Default::default(),
            factory: Box::new(factory),
        }
    }

    #[inline]
    pub(super) fn places(&mut self) -> &mut Vec<Place> {
        &mut self.queues.places.0
    }

    #[inline]
    pub fn usage(&self) -> &[Usage; TIERS] {
        &self.usage
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.usage.iter().map(|usage| usage.entries).sum()
    }

    /// The entry that no eviction takes: the latest insert, unless [`spare`](Self::spare) has said otherwise.
    pub fn spared(&self) -> Option<&T> {
        self.queues.get(self.queues.newest)
    }

    pub fn spare(&mut self, slot: Option<Slot>) {
        self.queues.newest = slot.unwrap_or(NONE);
    }

    /// The item at `slot`, which may be stale.
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.queues.get(slot)
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.queues.items()
    }

    #[inline]
    pub fn prefetch_slot(&self, slot: Slot) {
        self.queues.prefetch(slot);
    }

    /// Tells the evictors which limit is the closer, and how much room they have. `arriving` is about to be added, and
    /// the outlook counts it already.
    pub fn begin(&mut self, outlook: &Outlook, arriving: &[Usage; TIERS]) {
        for (tier, arriving) in arriving.iter().enumerate().take(TIERS - 1) {
            if self.evictors[tier].is_some() || arriving.entries > 0 {
                let scale = outlook.scale(tier, self.usage[tier].plus(*arriving));
                if self.evictors[tier].is_none() {
                    self.evictors[tier] = Some((self.factory)(&mut self.queues, tier, scale));
                }
                if let Some(evictor) = &mut self.evictors[tier] {
                    evictor.begin(scale);
                }
            }
        }
    }

    /// Gives back memory.
    pub fn end(&mut self) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.end());
        self.queues.compact(|node, slot| {
            if let Some(evictor) = &mut self.evictors[node.queue.tier()] {
                evictor.moved(node, slot);
            }
        });
    }

    #[inline]
    fn charge(&mut self, item: &T) -> usize {
        let tier = item.priority() as usize;
        self.usage[tier] = self.usage[tier].plus(Usage::of(item.size()));
        tier
    }

    #[inline]
    fn refund(&mut self, item: &T) {
        let tier = item.priority() as usize;
        self.usage[tier] = self.usage[tier].minus(Usage::of(item.size()));
    }

    /// Takes all of `items` in order. They have one priority.
    pub fn insert_all(&mut self, items: &mut Vec<T>) {
        let Some(tier) = items.first().map(|item| item.priority() as usize) else { return };
        let bytes = items.iter().map(|item| item.size() as u128).sum();
        self.usage[tier] = self.usage[tier].plus(Usage { entries: items.len(), bytes });
        match &mut self.evictors[tier] {
            Some(evictor) => evictor.insert_all(&mut self.queues, Queue::new(tier, 0), items),
            None => {
                for item in items.drain(..) {
                    self.queues.newest = self.queues.push(Queue::new(tier, 0), item, 0);
                }
            }
        }
    }

    /// Adds an entry that has earned its standing elsewhere, behind those that it has.
    pub fn restore(&mut self, item: T, standing: Standing) {
        let tier = self.charge(&item);
        match &mut self.evictors[tier] {
            Some(evictor) => evictor.restore(&mut self.queues, Queue::new(tier, 0), item, standing),
            None => _ = self.queues.push_back(Queue::new(tier, 0), item, 0),
        }
    }

    /// See [`Evictor::appraise`]. It also gives the entry's position.
    pub fn appraise(&self, slot: Slot) -> (f64, i64, Standing) {
        let evictor = self.evictors[self.queues.queue_of(slot).tier()].as_ref();
        let (worth, standing) =
            evictor.map(|evictor| evictor.appraise(&self.queues, slot)).unwrap_or_default();
        (worth, self.queues.position(slot), standing)
    }

    /// Puts `item` in the place of the one at `slot`, which has the same priority, and returns that.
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
        if let Some(evictor) = &mut self.evictors[self.queues.queue_of(slot).tier()] {
            evictor.hit(&mut self.queues, slot);
        }
    }

    pub fn wants_misses(&self) -> bool {
        self.evictors.iter().flatten().any(|evictor| evictor.wants_misses())
    }

    /// A read has missed. It stands for `count` misses.
    pub fn miss(&mut self, hash: u64, count: usize) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.miss(hash, count));
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot, exit: Exit) -> T {
        let mut taken = self.queues.remove(slot);
        if let Some(evictor) = &mut self.evictors[taken.item.priority() as usize] {
            evictor.removed(&mut self.queues, taken.node(), exit);
        }
        self.refund(&taken.item);
        taken.item
    }

    /// The lowest priority that has an entry which is neither pinned nor spared.
    #[cfg(test)]
    pub fn lowest(&self) -> Option<Priority> {
        let spared = self.spared().map(Item::priority);
        let has_one = |&priority: &Priority| {
            self.usage[priority as usize].entries > usize::from(spared == Some(priority))
        };
        Priority::ALL[..TIERS - 1].iter().copied().find(has_one)
    }

    /// See [`Evictor::least_worth`].
    pub fn least_worth(&mut self, priority: Priority) -> Option<Worth> {
        self.evictors[priority as usize].as_mut()?.least_worth(&mut self.queues)
    }

    /// Adds victims of one priority until the quota is met, or there is none.
    pub fn evict(&mut self, priority: Priority, quota: &mut Quota, victims: &mut Vec<T>) {
        let (tier, before) = (priority as usize, quota.taken());
        let spared = self.spared().filter(|item| item.priority() == priority).map(|_| ());
        let Some(evictor) = &mut self.evictors[tier] else { return };
        evictor.evict(&mut self.queues, quota, victims);
        let newest = spared.map(|()| self.queues.newest);
        evictor.settle(&mut self.queues, newest);
        self.usage[tier] = self.usage[tier].minus(quota.taken().minus(before));
    }

    /// Lets the evictors use the room that there is. Call it only if the cache is not full.
    pub fn relax(&mut self) {
        self.evictors
            .iter_mut()
            .flatten()
            .for_each(|evictor| evictor.settle(&mut self.queues, None));
    }

    /// Every item with its slot, after checking the queues and the sums.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) -> Vec<(Slot, &T)> {
        self.queues.validate();
        self.evictors.iter().flatten().for_each(|evictor| evictor.validate(&self.queues));
        let (mut items, mut usage) = (Vec::new(), [Usage::default(); TIERS]);
        for queue in self.queues.all() {
            for slot in self.queues.slots(queue) {
                let item = self.queues.item(slot);
                assert_eq!(item.priority() as usize, queue.tier());
                usage[queue.tier()] = usage[queue.tier()].plus(Usage::of(item.size()));
                items.push((slot, item));
            }
        }
        assert_eq!(usage, self.usage);
        items
    }
}
