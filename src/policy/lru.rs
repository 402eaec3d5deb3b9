//! Least recently used.

use super::evictor::{Evictor, unvisited};
use super::queues::{Queue, Queues};
use super::{Item, Standing};
use crate::arena::Slot;

pub(super) struct Lru {
    pub queue: Queue,
}

impl<T: Item> Evictor<T> for Lru {
    fn hit(&mut self, queues: &mut Queues<T>, slot: Slot) {
        queues.move_to_front(self.queue, slot);
    }

    fn restore(&mut self, queues: &mut Queues<T>, queue: Queue, item: T, _: Standing) {
        queues.push_back(queue, item, 0);
    }

    fn victim(&mut self, queues: &mut Queues<T>) -> Option<Slot> {
        unvisited(self, queues, |lru, queues| queues.oldest(lru.queue))
    }
}
