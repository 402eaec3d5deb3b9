//! Least recently used.

use alloc::vec::Vec;

use super::evictor::{Classic, Evictor, sum_of_sizes};
use super::peers::{Peers, Uses};
use super::queues::{PagedQueues, QueueId};
use super::{Item, Quota, Standing, Worth};
use crate::arena::Slot;

pub(super) struct Lru<P> {
    pub queue: QueueId,
    pub uses: Uses<P>,
}

impl<T: Item, P: Peers> Evictor<T> for Lru<P> {
    fn insert_all(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        items: &mut Vec<T>,
    ) -> u128 {
        let bytes = sum_of_sizes(items);
        queues.push_all(items, |_| (queue, self.uses.next() as u32));
        bytes
    }

    fn least_worth(&mut self, queues: &mut PagedQueues<T>) -> Option<Worth> {
        self.victim(queues).map(|slot| Worth(0, self.uses.widen(queues.data(slot))))
    }

    fn hit(&mut self, queues: &mut PagedQueues<T>, slot: Slot) {
        queues.move_to_front(slot, |_| (self.queue, self.uses.next() as u32));
    }

    fn restore(&mut self, queues: &mut PagedQueues<T>, queue: QueueId, item: T, _: Standing) {
        queues.push_back(queue, item, self.uses.long_ago());
    }

    fn evict(&mut self, queues: &mut PagedQueues<T>, quota: &mut Quota, victims: &mut Vec<T>) {
        self.evict_in_order(queues, quota, victims);
    }
}

impl<T: Item, P: Peers> Classic<T> for Lru<P> {
    fn first(&self, queues: &PagedQueues<T>) -> Option<Slot> {
        queues.oldest(self.queue).map(|node| node.slot)
    }
}
