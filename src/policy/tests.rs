//! The queues against a model, and what eviction costs, with items that record what is done to them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::ghosts::Ghosts;
use super::queues::{NONE, PagedQueues, QueueId};
use super::{Commons, Item, Lineage, Outlook, Policy, Quota, Settings, Tiers, Usage};
use crate::Priority;
use crate::arena::{Owned, Slot};

#[derive(Clone)]
struct Spy {
    id: u32,
    priority: Priority,
    slot: Arc<AtomicU32>,
    /// How often the policy has looked at it, or at one that shares this.
    touches: Arc<AtomicUsize>,
}

impl Spy {
    fn new(id: u32, priority: Priority, touches: &Arc<AtomicUsize>) -> Self {
        Self { id, priority, slot: Arc::default(), touches: Arc::clone(touches) }
    }

    fn touch<T>(&self, answer: T) -> T {
        self.touches.fetch_add(1, Relaxed);
        answer
    }
}

impl Item for Spy {
    fn hash(&self) -> u64 {
        self.touch(self.id.into())
    }

    fn size(&self) -> usize {
        self.touch(1)
    }

    fn weight(&self) -> u64 {
        self.touch(1)
    }

    fn priority(&self) -> Priority {
        self.touch(self.priority)
    }

    fn is_visited(&self) -> bool {
        self.touch(false)
    }

    fn take_visited(&self) -> bool {
        self.touch(false)
    }

    fn set_place(&self, slot: Slot, _watched: bool) {
        self.slot.store(self.touch(slot), Relaxed);
    }

    fn prefetch(&self) {}
}

#[test]
fn queues_keep_their_order_and_every_item_learns_its_slot() {
    let queue = |index: usize| QueueId::new(1, 2).in_class(index as u8);
    for seed in 0..20 {
        let (mut rng, touches) = (SmallRng::seed_from_u64(seed), Arc::default());
        let mut queues = PagedQueues::new();
        let mut model: [VecDeque<Spy>; 3] = Default::default();
        let mut newest = None;
        for id in 0..3000 {
            let (from, to) = (rng.random_range(0..3), rng.random_range(0..3));
            // It grows and shrinks in turn.
            if rng.random_bool(if id / 500 % 2 == 0 { 0.6 } else { 0.05 }) {
                let item = Spy::new(id, Priority::Standard, &touches);
                if rng.random_bool(0.3) {
                    queues.push_back(queue(to), item.clone(), id);
                    model[to].push_front(item);
                } else {
                    (queues.newest, newest) = (queues.push(queue(to), item.clone(), id), Some(id));
                    model[to].push_back(item);
                }
            } else if let Some(last) = model[from].len().checked_sub(1) {
                let index = [0, last, rng.random_range(0..=last)][rng.random_range(0..3)];
                let item = model[from].remove(index).unwrap();
                if rng.random_bool(0.4) {
                    queues.move_to_front(item.slot.load(Relaxed), |node| (queue(to), node.data));
                    model[to].push_back(item);
                } else {
                    assert_eq!(queues.remove(item.slot.load(Relaxed)).item.id, item.id);
                    assert_eq!(item.slot.load(Relaxed), NONE);
                    newest.take_if(|newest| *newest == item.id);
                }
            }
            if !rng.random_bool(0.05) {
                continue;
            }
            queues.compact(|node| assert_eq!(node.item.slot.load(Relaxed), node.slot));
            queues.validate();
            assert_eq!(queues.get(queues.newest).map(|item| item.id), newest);
            for (queue, items) in (0..).map(queue).zip(&model) {
                assert!(queues.slots(queue).eq(items.iter().map(|item| item.slot.load(Relaxed))));
                for (slot, item) in queues.slots(queue).zip(items) {
                    assert_eq!((queues.item(slot).id, queues.data(slot)), (item.id, item.id));
                }
            }
        }
    }
}

/// Inserts one entry into a lone partition, and evicts down to `limit` entries.
fn insert(tiers: &mut Tiers<Spy>, limit: usize, item: Spy, victims: &mut Vec<Spy>) {
    let (mut usage, mut arriving) = (*tiers.usage(), [Usage::default(); 4]);
    let tier = item.priority as usize;
    (usage[tier], arriving[tier]) = (usage[tier].plus(Usage::of(1)), Usage::of(1));
    let limit = Usage { entries: limit, bytes: u64::MAX.into() };
    let outlook = Outlook { limit, usage, is_capped: false, siblings: 0 };
    tiers.begin(&outlook, &arriving);
    tiers.insert_all(&mut vec![item]);
    if let Some(priority) = tiers.lowest() {
        let excess = outlook.total().minus(limit);
        tiers.evict(priority, &mut Quota::new(excess, excess, usize::MAX), victims);
    }
    tiers.end();
}

fn partition(policy: Policy) -> Tiers<Spy> {
    let settings = Settings { policy, window: None, protected: None, sketch_bytes: None };
    Tiers::new(Commons::new(settings), Lineage::Shared)
}

#[test]
fn p10_eviction_never_looks_at_pinned_entries() {
    const PINNED: u32 = 10_000;
    for policy in [Policy::WTinyLfu, Policy::Lru, Policy::Slru, Policy::Gdsf] {
        let (mut tiers, touches, mut victims) = (partition(policy), Arc::default(), Vec::new());
        let mut insert = |item| insert(&mut tiers, 100 + PINNED as usize, item, &mut victims);
        (0..PINNED).for_each(|id| insert(Spy::new(id, Priority::Pinned, &touches)));
        assert!(touches.swap(0, Relaxed) > 0);
        for id in PINNED..PINNED + 2000 {
            insert(Spy::new(id, Priority::Standard, &Arc::default()));
        }
        assert_eq!((victims.len(), touches.load(Relaxed)), (1900, 0));
        assert_eq!(tiers.validate().len(), 100 + PINNED as usize);
    }
}

#[test]
fn a_pinned_insert_can_evict_the_insert_before_it() {
    let (mut tiers, touches, mut victims) = (partition(Policy::Lru), Arc::default(), Vec::new());
    insert(&mut tiers, 1, Spy::new(0, Priority::Standard, &touches), &mut victims);
    insert(&mut tiers, 1, Spy::new(1, Priority::Pinned, &touches), &mut victims);
    assert!(victims.iter().map(|victim| victim.id).eq([0]));
}

#[test]
fn a_word_keeps_its_last_three_ghosts_and_gives_each_up_once() {
    let hash = |fingerprint: u64| fingerprint << 53;
    // They are at the ends of the range, or differ in one bit.
    let fingerprints = [5, 0x7ff, 0x7fe, 0x3ff];
    for recalled in 1..4 {
        let mut ghosts = Ghosts::<Owned>::default();
        ghosts.follow(1);
        (0..).zip(fingerprints).for_each(|(age, key)| ghosts.remember(hash(key), 1, 100 * age));
        let gap = |index: usize| Some(100 * index as u16 + 7);
        assert_eq!(ghosts.recall(hash(fingerprints[recalled]), 8), gap(recalled));
        for (index, key) in fingerprints.into_iter().enumerate() {
            let is_kept = index != 0 && index != recalled;
            assert_eq!(ghosts.peek(hash(key), 8), gap(index).filter(|_| is_kept));
        }
    }
}

#[test]
fn a_resumed_batch_keeps_the_common_time() {
    let commons = Commons::new(Settings::default());
    let [mut begun, mut resumed, mut busy] =
        [(); 3].map(|()| Tiers::new(Arc::clone(&commons), Lineage::Shared));
    let add = |tiers: &mut Tiers<Spy>, id| {
        let item = Spy::new(id, Priority::Standard, &Arc::default());
        insert(tiers, 32, item.clone(), &mut Vec::new());
        item
    };
    let items = [add(&mut begun, 0), add(&mut resumed, 1)];
    (2..22).for_each(|id| _ = add(&mut busy, id));
    let limit = Usage { entries: 32, bytes: u64::MAX.into() };
    begun.begin(
        &Outlook { limit, usage: *begun.usage(), ..Outlook::default() },
        &Default::default(),
    );
    resumed.resume();
    // With room for 32, each insert is a tick.
    let idle = |tiers: &Tiers<Spy>, item: &Spy| tiers.appraise(item.slot.load(Relaxed)).2.idle;
    assert_eq!([idle(&begun, &items[0]), idle(&resumed, &items[1])], [21, 20]);
}
