//! A tier's lists, and how much each holds.

use super::{Item, Nodes, SEGMENTS, Scale, last_but};
use crate::arena::Slot;

/// An index among a tier's lists. New nodes start in the first.
pub(super) type Segment = u8;

pub(super) struct Segments {
    first_list: Slot,
    entries: [u64; SEGMENTS as usize],
    /// Sizes are capped here so that these sums cannot wrap. They only divide the space.
    bytes: [u64; SEGMENTS as usize],
    pub scale: Scale,
}

#[inline(always)]
fn bytes_of(item: &impl Item) -> u64 {
    (item.size() as u64).min(1 << 32)
}

impl Segments {
    pub fn new(first_list: Slot, scale: Scale) -> Self {
        Self { first_list, entries: Default::default(), bytes: Default::default(), scale }
    }

    #[inline(always)]
    pub fn list(&self, segment: Segment) -> Slot {
        self.first_list + Slot::from(segment)
    }

    #[inline(always)]
    pub fn last<T>(&self, nodes: &Nodes<T>, segment: Segment, spare: Slot) -> Option<Slot> {
        last_but(nodes, self.list(segment), spare)
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.entries.iter().sum::<u64>() as usize
    }

    #[inline(always)]
    fn costs(&self) -> &[u64; SEGMENTS as usize] {
        if self.scale.by_entries { &self.entries } else { &self.bytes }
    }

    /// What `segment` holds, in the scale's unit.
    #[inline(always)]
    pub fn cost(&self, segment: Segment) -> u64 {
        self.costs()[usize::from(segment)]
    }

    #[inline(always)]
    pub fn total(&self) -> u64 {
        self.costs().iter().sum()
    }

    #[inline(always)]
    pub fn add(&mut self, segment: Segment, item: &impl Item) {
        self.entries[usize::from(segment)] += 1;
        self.bytes[usize::from(segment)] += bytes_of(item);
    }

    #[inline(always)]
    pub fn subtract(&mut self, segment: Segment, item: &impl Item) {
        self.entries[usize::from(segment)] -= 1;
        self.bytes[usize::from(segment)] -= bytes_of(item);
    }

    /// Moves a node to the front of `to`.
    #[inline(always)]
    pub fn transfer<T: Item>(&mut self, nodes: &mut Nodes<T>, slot: Slot, to: Segment) {
        let node = &mut nodes[slot];
        let from = std::mem::replace(&mut node.segment, to);
        self.subtract(from, node.item());
        self.add(to, node.item());
        nodes.move_to_front(self.list(to), slot);
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate<T: Item>(&self, nodes: &Nodes<T>) {
        let mut counted = Self::new(self.first_list, self.scale);
        for segment in 0..SEGMENTS as Segment {
            for slot in nodes.slots(self.list(segment)) {
                assert_eq!(nodes[slot].segment, segment);
                counted.add(segment, nodes[slot].item());
            }
        }
        assert_eq!((counted.entries, counted.bytes), (self.entries, self.bytes));
    }
}
