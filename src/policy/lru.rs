//! Least recently used.

use alloc::vec::Vec;

use super::evictor::{Evictor, unvisited};
use super::peers::{Peers, Uses};
use super::queues::{Queue, Queues};
use super::{Item, Standing, Worth};
use crate::arena::Slot;

pub(super) struct Lru<P> {
    pub queue: Queue,
    pub uses: Uses<P>,
}

impl<T: Item, P: Peers> Evictor<T> for Lru<P> {
    fn insert_all(&mut self, queues: &mut Queues<T>, queue: Queue, items: &mut Vec<T>) {
        for item in items.drain(..) {
            queues.newest = queues.push(queue, item, self.uses.next() as u32);
        }
    }

    fn least_worth(&mut self, queues: &mut Queues<T>) -> Option<Worth> {
        self.victim(queues).map(|slot| Worth(0, self.uses.widen(queues.data(slot))))
    }

    fn hit(&mut self, queues: &mut Queues<T>, slot: Slot) {
        *queues.node(slot).data = self.uses.next() as u32;
        queues.move_to_front(self.queue, slot);
    }

    fn restore(&mut self, queues: &mut Queues<T>, queue: Queue, item: T, _: Standing) {
        queues.push_back(queue, item, self.uses.long_ago());
    }

    fn victim(&mut self, queues: &mut Queues<T>) -> Option<Slot> {
        unvisited(self, queues, |lru, queues| queues.oldest(lru.queue))
    }
}
