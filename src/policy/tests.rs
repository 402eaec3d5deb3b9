//! The queues against a model, and what eviction costs, with items that record what is done to them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::queues::{NONE, Queue, Queues};
use super::{Item, Policy, Settings, Tiers, Usage};
use crate::Priority;
use crate::arena::Slot;

#[derive(Clone)]
struct Probe {
    id: u32,
    priority: Priority,
    slot: Arc<AtomicU32>,
    /// How often the policy has looked at it, or at one that shares this.
    touches: Arc<AtomicUsize>,
}

impl Probe {
    fn new(id: u32, priority: Priority, touches: &Arc<AtomicUsize>) -> Self {
        Self { id, priority, slot: Arc::default(), touches: Arc::clone(touches) }
    }

    fn touch<T>(&self, answer: T) -> T {
        self.touches.fetch_add(1, Relaxed);
        answer
    }
}

impl Item for Probe {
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

    fn owner_bit(&self) -> u64 {
        1 << (self.id % 64)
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
    let queue = |index: usize| Queue::new(1, 2).in_class(index as u8);
    for seed in 0..20 {
        let (mut rng, touches) = (SmallRng::seed_from_u64(seed), Arc::default());
        let mut queues = Queues::new();
        let mut model: [VecDeque<Probe>; 3] = Default::default();
        let mut newest = None;
        for id in 0..3000 {
            let (from, to) = (rng.random_range(0..3), rng.random_range(0..3));
            // It grows and shrinks in turn.
            if rng.random_bool(if id / 500 % 2 == 0 { 0.6 } else { 0.05 }) {
                let item = Probe::new(id, Priority::Standard, &touches);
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
                    queues.move_to_front(queue(to), item.slot.load(Relaxed));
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
            queues.compact(|node, slot| assert_eq!(node.item.slot.load(Relaxed), slot));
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

#[test]
fn p10_eviction_never_looks_at_pinned_entries() {
    const PINNED: u32 = 10_000;
    for policy in [Policy::WTinyLfu, Policy::Lru, Policy::Slru, Policy::Gdsf] {
        let settings = Settings { policy, window: None, protected: None, sketch_bytes: None };
        let limit = Usage { entries: 100 + PINNED as usize, bytes: u64::MAX.into() };
        let (mut tiers, touches) = (Tiers::new(settings, limit), Arc::default());
        (0..PINNED).for_each(|id| tiers.insert(Probe::new(id, Priority::Pinned, &touches)));
        tiers.admit();
        assert!(touches.swap(0, Relaxed) > 0);
        let mut victims = Vec::new();
        for id in PINNED..PINNED + 2000 {
            tiers.insert(Probe::new(id, Priority::Standard, &Arc::default()));
            tiers.admit();
            tiers.evict(&mut victims);
            tiers.compact();
        }
        assert!(victims.len() >= 1900);
        assert_eq!(touches.load(Relaxed), 0);
    }
}
