//! One partition's entries, by priority. What is here holds under every policy.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::evictor::{Evictor, sum_of_sizes};
use super::gdsf::Gdsf;
use super::history::History;
use super::lfu::Lfu;
use super::lfuda::Lfuda;
use super::lru::Lru;
use super::peers::{Peers, Uses};
use super::places::Placement;
use super::queues::{NONE, PagedQueues, QueueId};
use super::quota::Quota;
use super::ranked::Ranked;
use super::segments::{SegmentId, Segments};
use super::slru::Slru;
use super::tinylfu::{self, TinyLfu};
use super::{Exit, Item, Policy, SEGMENTS, Scale, Settings, Standing, Usage, Worth, real};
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
    #[inline]
    pub fn total(&self) -> Usage {
        self.usage.into_iter().fold(Usage::default(), Usage::plus)
    }

    /// Whether the number of entries is the closer limit.
    #[inline]
    pub fn is_by_entries(&self) -> bool {
        let limit = self.limit;
        let times = |entries: usize, bytes: u128| entries as u128 * u128::from(narrow(bytes));
        limit.entries != usize::MAX && {
            let total = self.total();
            times(total.entries, limit.bytes) > times(limit.entries, total.bytes)
        }
    }

    /// For a partition that has `own` of this tier.
    #[inline(always)]
    fn scale(&self, tier: usize, own: Usage) -> Scale {
        let above = self.usage[tier + 1..].iter().copied().fold(Usage::default(), Usage::plus);
        let (room, all, by_entries) =
            (self.limit.minus(above), self.usage[tier], self.is_by_entries());
        let [span, own, all] = if by_entries {
            [room, own, all].map(|usage| usage.entries as u64)
        } else {
            [room, own, all].map(|usage| narrow(usage.bytes))
        };
        let span = span.min(i64::MAX as u64);
        let capacity =
            if own >= all { span } else { (real(span) * own as f64 / all as f64) as i64 as u64 };
        let siblings = if tier == Priority::Standard as usize { self.siblings } else { 0 };
        Scale { by_entries, capacity, span, is_capped: self.is_capped, siblings }
    }
}

#[inline]
fn narrow(bytes: u128) -> u64 {
    bytes.try_into().unwrap_or(u64::MAX)
}

type BoxedEvictor<T> = Box<dyn Evictor<T> + Send>;

/// Makes the evictor for a tier.
type Factory<T> = dyn Fn(&mut PagedQueues<T>, usize, Scale) -> BoxedEvictor<T> + Send;

pub(super) fn new_evictor<T: Item, P: Peers>(
    queues: &mut PagedQueues<T>,
    tier: usize,
    scale: Scale,
    settings: &Settings,
    peers: P,
) -> BoxedEvictor<T>
where
    TinyLfu<P>: Send,
{
    let queue = QueueId::new(tier, 0);
    let segments = Segments::new(queue, scale);
    for segment in 0..SEGMENTS as SegmentId {
        if settings.policy.is_exact() || segment == tinylfu::PROBATION {
            queues.watch(segments.queue(segment));
        }
    }
    match settings.policy {
        Policy::WTinyLfu => Box::new(TinyLfu::new(segments, settings, History::new(peers))),
        Policy::Lru => Box::new(Lru { queue, uses: Uses(peers) }),
        Policy::Slru => Box::new(Slru::new(segments, settings, Uses(peers))),
        Policy::Lfu => Box::new(Ranked::<Lfu, P>::new(tier, Uses(peers))),
        Policy::Lfuda => Box::new(Ranked::<Lfuda, P>::new(tier, Uses(peers))),
        Policy::Gdsf => Box::new(Ranked::<Gdsf, P>::new(tier, Uses(peers))),
    }
}

/// All calls that change it come between [`begin`](Self::begin) or [`resume`](Self::resume), and [`end`](Self::end).
pub struct Tiers<T: Item> {
    queues: PagedQueues<T>,
    /// Each is made for its first entry. Pinned entries have none.
    evictors: [Option<BoxedEvictor<T>>; TIERS],
    usage: [Usage; TIERS],
    factory: Box<Factory<T>>,
}

impl<T: Item> Tiers<T> {
    pub(super) fn with(
        factory: impl Fn(&mut PagedQueues<T>, usize, Scale) -> BoxedEvictor<T> + Send + 'static,
    ) -> Self {
        Self {
            queues: PagedQueues::new(),
            evictors: Default::default(),
            usage: Default::default(),
            factory: Box::new(factory),
        }
    }

    #[inline]
    pub(super) fn places(&mut self) -> &mut Vec<Placement> {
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
        let is_in_use = |priority: Priority| {
            self.evictors[priority as usize].is_some() || arriving[priority as usize].entries > 0
        };
        let (has_standard, has_others) = (
            is_in_use(Priority::Standard),
            is_in_use(Priority::Volatile) || is_in_use(Priority::Critical),
        );
        // The usual tier has a copy of the arithmetic to itself, in which the tier is a constant.
        if has_standard {
            self.begin_tier(Priority::Standard as usize, outlook, arriving);
        }
        if has_others {
            self.begin_other_tiers(outlook, arriving);
        }
    }

    #[inline(never)]
    fn begin_other_tiers(&mut self, outlook: &Outlook, arriving: &[Usage; TIERS]) {
        for tier in [Priority::Volatile as usize, Priority::Critical as usize] {
            if self.evictors[tier].is_some() || arriving[tier].entries > 0 {
                self.begin_tier(tier, outlook, arriving);
            }
        }
    }

    #[inline(always)]
    fn begin_tier(&mut self, tier: usize, outlook: &Outlook, arriving: &[Usage; TIERS]) {
        let scale = outlook.scale(tier, self.usage[tier].plus(arriving[tier]));
        let make = || (self.factory)(&mut self.queues, tier, scale);
        let evictor = self.evictors[tier].get_or_insert_with(make);
        evictor.set_scale(scale);
        evictor.begin();
    }

    /// As [`begin`](Self::begin) with the last outlook, which is much cheaper. Only entries of a priority that an earlier
    /// call of that has announced may arrive.
    #[inline]
    pub fn resume(&mut self) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.begin());
    }

    /// Gives back memory.
    #[inline]
    pub fn end(&mut self) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.end());
        self.queues.compact(|node| {
            if let Some(evictor) = &mut self.evictors[node.queue.tier()] {
                evictor.moved(node);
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
    #[inline]
    pub fn insert_all(&mut self, items: &mut Vec<T>) {
        let Some(tier) = items.first().map(|item| item.priority() as usize) else { return };
        let (queue, entries) = (QueueId::new(tier, 0), items.len());
        let bytes = match &mut self.evictors[tier] {
            Some(evictor) => evictor.insert_all(&mut self.queues, queue, items),
            None => self.insert_pinned(queue, items),
        };
        self.usage[tier] = self.usage[tier].plus(Usage { entries, bytes });
    }

    #[inline(never)]
    fn insert_pinned(&mut self, queue: QueueId, items: &mut Vec<T>) -> u128 {
        let bytes = sum_of_sizes(items);
        self.queues.push_all(items, |_| (queue, 0));
        bytes
    }

    /// Adds an entry that has earned its standing elsewhere, behind those that it has.
    pub fn restore(&mut self, item: T, standing: Standing) {
        let tier = self.charge(&item);
        match &mut self.evictors[tier] {
            Some(evictor) => {
                evictor.restore(&mut self.queues, QueueId::new(tier, 0), item, standing)
            }
            None => _ = self.queues.push_back(QueueId::new(tier, 0), item, 0),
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

    #[inline]
    pub fn wants_misses(&self) -> bool {
        self.evictors.iter().flatten().any(|evictor| evictor.wants_misses())
    }

    /// A read has missed. It stands for `count` misses.
    pub fn miss(&mut self, hash: u64, count: usize) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.miss(hash, count));
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot, exit: Exit) -> T {
        let taken = self.queues.remove(slot);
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
    #[inline]
    pub fn evict(&mut self, priority: Priority, quota: &mut Quota, victims: &mut Vec<T>) {
        let (tier, before) = (priority as usize, quota.taken());
        let Some(evictor) = &mut self.evictors[tier] else { return };
        evictor.evict(&mut self.queues, quota, victims);
        let (usage, after) = (&mut self.usage[tier], quota.taken());
        usage.entries -= after.entries - before.entries;
        usage.bytes -= after.bytes - before.bytes;
    }

    /// Lets the evictors use the room that there is. Call it only if the cache is not full.
    pub fn relax(&mut self) {
        self.evictors.iter_mut().flatten().for_each(|evictor| evictor.relax(&mut self.queues));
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
