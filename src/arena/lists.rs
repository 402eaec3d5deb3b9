//! Circular, index-linked lists that share one arena.
//!
//! The first slots are the lists' sentinels, so a list is named by a slot too. Every other occupied
//! slot is in exactly one list.

use std::ops::{Index, IndexMut};

use super::{ChunkedVec, Vacancies};

pub type Slot = u32;

const VACANT: Slot = Slot::MAX;
/// How many vacant slots are left for reuse. One drain's evictions should fit.
const SPARE: usize = if cfg!(test) { 4 } else { 512 };

#[derive(Default)]
struct Node<T> {
    /// Towards the front.
    prev: Slot,
    /// Towards the back.
    next: Slot,
    value: T,
}

pub struct Lists<T> {
    nodes: ChunkedVec<Node<T>, 256>,
    lists: Slot,
    vacancies: Vacancies,
}

impl<T: Default> Lists<T> {
    pub fn new(lists: Slot) -> Self {
        let mut nodes = ChunkedVec::default();
        (0..lists)
            .for_each(|list| nodes.push(Node { prev: list, next: list, value: T::default() }));
        Self { nodes, lists, vacancies: Vacancies::default() }
    }

    #[inline(always)]
    fn node(&mut self, slot: Slot) -> &mut Node<T> {
        &mut self.nodes[slot as usize]
    }

    /// The slot in front of `slot`, if any. For a list, that is its back.
    #[inline(always)]
    pub fn before(&self, slot: Slot) -> Option<Slot> {
        Some(self.nodes[slot as usize].prev).filter(|&prev| prev >= self.lists)
    }

    /// The list that holds `slot`, if it holds nothing else.
    pub fn alone_in(&self, slot: Slot) -> Option<Slot> {
        let node = &self.nodes[slot as usize];
        (node.prev == node.next).then_some(node.prev)
    }

    #[inline]
    pub fn push_front(&mut self, list: Slot, value: T) -> Slot {
        let slot = self.vacancies.take(self.nodes.len()).unwrap_or_else(|| {
            self.nodes.push(Node::default());
            (self.nodes.len() - 1) as Slot
        });
        self[slot] = value;
        self.attach(list, slot);
        slot
    }

    #[inline(always)]
    pub fn move_to_front(&mut self, list: Slot, slot: Slot) {
        self.detach(slot);
        self.attach(list, slot);
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) -> T {
        self.detach(slot);
        self.vacancies.add(slot);
        let node = self.node(slot);
        node.prev = VACANT;
        std::mem::take(&mut node.value)
    }

    #[inline(always)]
    fn attach(&mut self, list: Slot, slot: Slot) {
        let front = std::mem::replace(&mut self.node(list).next, slot);
        self.node(front).prev = slot;
        let node = self.node(slot);
        (node.prev, node.next) = (list, front);
    }

    #[inline(always)]
    fn detach(&mut self, slot: Slot) {
        let &mut Node { prev, next, .. } = self.node(slot);
        self.node(prev).next = next;
        self.node(next).prev = prev;
    }

    /// Gives back vacant slots by moving the last values into them. The work is at most one move
    /// for each removal since the last call. `moved` gets each value with its old and new slot.
    pub fn compact(&mut self, mut moved: impl FnMut(&T, Slot, Slot)) {
        while self.vacancies.count() > SPARE {
            let Some(last) = self.nodes.pop() else { break };
            if last.prev == VACANT {
                self.vacancies.cut_off();
            } else if let Some(hole) = self.vacancies.take(self.nodes.len()) {
                moved(&last.value, self.nodes.len() as Slot, hole);
                self.node(last.prev).next = hole;
                self.node(last.next).prev = hole;
                *self.node(hole) = last;
            }
        }
        self.vacancies.shrink(self.nodes.len(), 4 * SPARE);
    }

    /// The slots of `list`, from the back.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn slots(&self, list: Slot) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.before(list), |&slot| self.before(slot))
    }

    /// Panics unless the links agree, and the lists hold every occupied slot.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) {
        let mut linked = 0;
        for list in 0..self.lists {
            for slot in self.slots(list).chain([list]) {
                let node = &self.nodes[slot as usize];
                assert_eq!(self.nodes[node.prev as usize].next, slot);
                assert_eq!(self.nodes[node.next as usize].prev, slot);
                linked += 1;
            }
        }
        assert_eq!(linked + self.vacancies.count(), self.nodes.len());
    }
}

impl<T> Index<Slot> for Lists<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &T {
        &self.nodes[slot as usize].value
    }
}

impl<T> IndexMut<Slot> for Lists<T> {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.nodes[slot as usize].value
    }
}
