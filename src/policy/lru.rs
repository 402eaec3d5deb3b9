//! Least recently used.

use super::{Evictor, Item, Nodes, last_but, unvisited};
use crate::arena::Slot;

pub(super) struct Lru {
    pub list: Slot,
}

impl<T: Item> Evictor<T> for Lru {
    fn insert(&mut self, nodes: &mut Nodes<T>, slot: Slot) {
        nodes[slot].item().set_watched(true);
    }

    fn hit(&mut self, nodes: &mut Nodes<T>, slot: Slot) {
        nodes.move_to_front(self.list, slot);
    }

    fn replace(&mut self, nodes: &mut Nodes<T>, slot: Slot, _old: &T) {
        self.insert(nodes, slot);
        self.hit(nodes, slot);
    }

    fn victim(&mut self, nodes: &mut Nodes<T>, spare: Slot) -> Option<Slot> {
        unvisited(self, nodes, |lru, nodes| last_but(nodes, lru.list, spare))
    }

    fn remove(&mut self, _nodes: &mut Nodes<T>, _slot: Slot, _evicted: bool) {}
}
