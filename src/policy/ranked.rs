//! The policies that evict the lowest rank, and of equal ranks the least recently used. A binary
//! heap makes each step O(log n). A node's `data` is its index in the heap.

use alloc::vec::Vec;
use core::marker::PhantomData;

use super::evictor::{Classic, Evictor, sum_of_sizes};
use super::peers::{Peers, Uses};
use super::queues::{PagedQueues, QueueId, QueueNode};
use super::{Exit, Item, Quota, Standing, Worth};
use crate::arena::{ChunkedVec, Slot};

pub(super) trait Rank: Send {
    /// `age` is the rank of the last victim.
    fn rank(age: f64, uses: u32, item: &impl Item) -> f64;
}

#[derive(Clone, Copy, Default)]
struct Entrant {
    rank: f64,
    last_use: i64,
    uses: u32,
    slot: Slot,
}

impl Entrant {
    fn is_below(&self, other: &Entrant) -> bool {
        (self.rank, self.last_use) < (other.rank, other.last_use)
    }
}

pub(super) struct Ranked<R, P> {
    tier: usize,
    heap: ChunkedVec<Entrant, 256>,
    uses: Uses<P>,
    rank: PhantomData<R>,
}

impl<R: Rank, P: Peers> Ranked<R, P> {
    pub fn new(tier: usize, uses: Uses<P>) -> Self {
        Self { tier, heap: ChunkedVec::default(), uses, rank: PhantomData }
    }

    fn lower_child(&self, index: usize) -> Option<usize> {
        let (left, right) = (2 * index + 1, 2 * index + 2);
        if right < self.heap.len() && self.heap[right].is_below(&self.heap[left]) {
            return Some(right);
        }
        (left < self.heap.len()).then_some(left)
    }

    /// Puts `entrant` at `index`, and then moves it up or down to where it belongs.
    fn place<T: Item>(&mut self, queues: &mut PagedQueues<T>, mut index: usize, entrant: Entrant) {
        loop {
            let parent = index.checked_sub(1).map(|index| index / 2);
            let swap =
                parent.filter(|&parent| entrant.is_below(&self.heap[parent])).or_else(|| {
                    self.lower_child(index).filter(|&child| self.heap[child].is_below(&entrant))
                });
            self.heap[index] = swap.map_or(entrant, |other| self.heap[other]);
            queues.set_data(self.heap[index].slot, index as u32);
            let Some(other) = swap else { return };
            self.heap[other] = entrant;
            index = other;
        }
    }

    /// Ranks an entry afresh, with `more` uses.
    fn update<T: Item>(&mut self, queues: &mut PagedQueues<T>, slot: Slot, more: u32) {
        let index = queues.data(slot) as usize;
        let uses = self.heap[index].uses.saturating_add(more);
        let rank = R::rank(self.uses.age(), uses, queues.item(slot));
        self.place(queues, index, Entrant { rank, last_use: self.uses.next(), uses, slot });
    }
}

impl<T: Item, R: Rank, P: Peers> Evictor<T> for Ranked<R, P> {
    fn insert_all(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        items: &mut Vec<T>,
    ) -> u128 {
        let bytes = sum_of_sizes(items);
        for item in items.drain(..) {
            queues.newest = queues.push(queue, item, self.heap.len() as u32);
            self.heap.push(Entrant::default());
            self.update(queues, queues.newest, 1);
        }
        bytes
    }

    fn least_worth(&mut self, queues: &mut PagedQueues<T>) -> Option<Worth> {
        let slot = self.victim(queues)?;
        let Entrant { rank, last_use, .. } = self.heap[queues.data(slot) as usize];
        // The bits of floats that are not negative sort as they do.
        Some(Worth(rank.to_bits(), last_use))
    }

    fn hit(&mut self, queues: &mut PagedQueues<T>, slot: Slot) {
        self.update(queues, slot, 1);
    }

    fn appraise(&self, queues: &PagedQueues<T>, slot: Slot) -> (f64, Standing) {
        let Entrant { rank, uses, .. } = self.heap[queues.data(slot) as usize];
        (
            rank,
            Standing {
                stage: uses.min(2) as u8,
                uses: uses.try_into().unwrap_or(u8::MAX),
                idle: 0,
            },
        )
    }

    fn restore(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        item: T,
        standing: Standing,
    ) {
        let (uses, index) = (u32::from(standing.uses).max(1), self.heap.len());
        let (rank, slot) =
            (R::rank(self.uses.age(), uses, &item), queues.push_back(queue, item, 0));
        self.heap.push(Entrant::default());
        self.place(queues, index, Entrant { rank, last_use: -(index as i64), uses, slot });
    }

    fn evict(&mut self, queues: &mut PagedQueues<T>, quota: &mut Quota, victims: &mut Vec<T>) {
        self.evict_in_order(queues, quota, victims);
        // The textbook evicts first and ranks the newcomer afterwards.
        if queues.get(queues.newest).is_some_and(|item| item.priority() as usize == self.tier) {
            self.update(queues, queues.newest, 0);
        }
    }

    fn removed(&mut self, queues: &mut PagedQueues<T>, node: QueueNode<'_, T>, exit: Exit) {
        let index = node.data as usize;
        if exit == Exit::Evicted {
            self.uses.set_age(self.heap[index].rank);
        }
        if let Some(last) = self.heap.pop().filter(|_| index < self.heap.len()) {
            self.place(queues, index, last);
        }
    }

    fn moved(&mut self, node: QueueNode<'_, T>) {
        self.heap[node.data as usize].slot = node.slot;
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, queues: &PagedQueues<T>) {
        for index in 0..self.heap.len() {
            assert_eq!(queues.data(self.heap[index].slot) as usize, index);
            assert!(!self.heap[index].is_below(&self.heap[index.saturating_sub(1) / 2]));
        }
    }
}

impl<T: Item, R: Rank, P: Peers> Classic<T> for Ranked<R, P> {
    fn first(&self, queues: &PagedQueues<T>) -> Option<Slot> {
        let top = (self.heap.len() > 0).then(|| self.heap[0].slot)?;
        if top == queues.newest { Some(self.heap[self.lower_child(0)?].slot) } else { Some(top) }
    }
}
