//! A tier's queues, and how much each holds.

use super::queues::{PagedQueues, QueueId, QueueNode};
use super::{Item, SEGMENTS, Scale};
use crate::arena::Slot;

/// An index among a tier's segments, each of which is one queue for each class. New entries start in the first.
pub(super) type SegmentId = u8;

pub(super) struct Segments {
    first: QueueId,
    /// What each segment holds, in bytes and then in entries. Sizes are capped here so that the sums cannot wrap. They
    /// only divide the space.
    held: [[u64; SEGMENTS]; 2],
    pub scale: Scale,
}

#[inline]
fn bytes_of(size: usize) -> u64 {
    (size as u64).min(1 << 32)
}

impl Segments {
    pub fn new(first: QueueId, scale: Scale) -> Self {
        Self { first, held: Default::default(), scale }
    }

    #[inline]
    pub fn queue(&self, segment: SegmentId) -> QueueId {
        self.first.in_segment(segment)
    }

    /// The back of `segment` in class 0, but for the newest insert.
    #[inline]
    pub fn last<T: Item>(&self, queues: &PagedQueues<T>, segment: SegmentId) -> Option<Slot> {
        queues.oldest(self.queue(segment)).map(|node| node.slot)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.held[1].iter().sum::<u64>() as usize
    }

    /// What `segment` holds, in the scale's unit.
    #[inline]
    pub fn cost(&self, segment: SegmentId) -> u64 {
        self.held[usize::from(self.scale.by_entries)][usize::from(segment)]
    }

    #[inline]
    pub fn total(&self) -> u64 {
        (0..SEGMENTS as SegmentId).map(|segment| self.cost(segment)).sum()
    }

    #[inline]
    pub fn add(&mut self, segment: SegmentId, size: usize) {
        let [bytes, entries] = &mut self.held;
        bytes[usize::from(segment)] += bytes_of(size);
        entries[usize::from(segment)] += 1;
    }

    #[inline]
    pub fn subtract(&mut self, segment: SegmentId, size: usize) {
        let [bytes, entries] = &mut self.held;
        bytes[usize::from(segment)] -= bytes_of(size);
        entries[usize::from(segment)] -= 1;
    }

    /// Counts an entry as moved to `to`, and returns its queue there.
    #[inline(always)]
    pub fn transfer<T: Item>(&mut self, node: &QueueNode<'_, T>, to: SegmentId) -> QueueId {
        self.subtract(node.queue.segment(), node.item.size());
        self.add(to, node.item.size());
        node.queue.in_segment(to)
    }

    /// Counts an entry in the place of `old`.
    pub fn replace<T: Item>(&mut self, node: &QueueNode<'_, T>, old: &T) {
        self.subtract(node.queue.segment(), old.size());
        self.add(node.queue.segment(), node.item.size());
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate<T: Item>(&self, queues: &PagedQueues<T>) {
        let mut counted = Self::new(self.first, self.scale);
        for queue in queues.all().filter(|queue| queue.tier() == self.first.tier()) {
            for slot in queues.slots(queue) {
                counted.add(queue.segment(), queues.item(slot).size());
            }
        }
        assert_eq!(counted.held, self.held);
    }
}
