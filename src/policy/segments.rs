//! A tier's queues, and how much each holds.

use super::queues::{Queue, Queues};
use super::{Item, SEGMENTS, Scale};
use crate::arena::Slot;

/// An index among a tier's segments, each of which is one queue for each class. New entries start in the first.
pub(super) type Segment = u8;

pub(super) struct Segments {
    first: Queue,
    entries: [u64; SEGMENTS],
    /// Sizes are capped here so that these sums cannot wrap. They only divide the space.
    bytes: [u64; SEGMENTS],
    pub scale: Scale,
}

#[inline]
fn bytes_of(size: usize) -> u64 {
    (size as u64).min(1 << 32)
}

impl Segments {
    pub fn new(first: Queue, scale: Scale) -> Self {
        Self { first, entries: Default::default(), bytes: Default::default(), scale }
    }

    #[inline]
    pub fn queue(&self, segment: Segment) -> Queue {
        self.first.in_segment(segment)
    }

    /// The back of `segment` in class 0, but for the newest insert.
    #[inline]
    pub fn last<T: Item>(&self, queues: &Queues<T>, segment: Segment) -> Option<Slot> {
        queues.oldest(self.queue(segment))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.iter().sum::<u64>() as usize
    }

    #[inline]
    fn costs(&self) -> &[u64; SEGMENTS] {
        if self.scale.by_entries { &self.entries } else { &self.bytes }
    }

    /// What `segment` holds, in the scale's unit.
    #[inline]
    pub fn cost(&self, segment: Segment) -> u64 {
        self.costs()[usize::from(segment)]
    }

    #[inline]
    pub fn total(&self) -> u64 {
        self.costs().iter().sum()
    }

    #[inline]
    pub fn add(&mut self, segment: Segment, size: usize) {
        self.entries[usize::from(segment)] += 1;
        self.bytes[usize::from(segment)] += bytes_of(size);
    }

    #[inline]
    pub fn subtract(&mut self, segment: Segment, size: usize) {
        self.entries[usize::from(segment)] -= 1;
        self.bytes[usize::from(segment)] -= bytes_of(size);
    }

    /// Moves an entry to the front of `to`.
    #[inline(always)]
    pub fn transfer<T: Item>(&mut self, queues: &mut Queues<T>, slot: Slot, to: Segment) {
        let node = queues.node(slot);
        let (size, queue) = (node.item.size(), node.queue);
        self.subtract(node.queue.segment(), size);
        self.add(to, size);
        queues.move_to_front(queue.in_segment(to), slot);
    }

    /// Counts the item at `slot` in the place of `old`.
    pub fn replace<T: Item>(&mut self, queues: &mut Queues<T>, slot: Slot, old: &T) {
        let node = queues.node(slot);
        self.subtract(node.queue.segment(), old.size());
        self.add(node.queue.segment(), node.item.size());
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate<T: Item>(&self, queues: &Queues<T>) {
        let mut counted = Self::new(self.first, self.scale);
        for queue in queues.all().filter(|queue| queue.tier() == self.first.tier()) {
            for slot in queues.slots(queue) {
                counted.add(queue.segment(), queues.item(slot).size());
            }
        }
        assert_eq!((counted.entries, counted.bytes), (self.entries, self.bytes));
    }
}
