//! Segmented LRU. A hit moves an entry from probation to protected, which pushes its least recently
//! used entries back to the front of probation when it is over its share of the capacity.

use alloc::vec::Vec;

use super::evictor::{Classic, Evictor, sum_of_sizes};
use super::peers::{Peers, Uses};
use super::queues::{PagedQueues, QueueId, QueueNode};
use super::segments::{SegmentId, Segments};
use super::{Exit, Item, MAX_MOVES, Quota, Scale, Settings, Standing, Worth};
use crate::arena::Slot;

const PROBATION: SegmentId = 0;
const PROTECTED: SegmentId = 1;

pub(super) struct Slru<P> {
    segments: Segments,
    protected_share: f64,
    uses: Uses<P>,
}

impl<P> Slru<P> {
    pub fn new(segments: Segments, settings: &Settings, uses: Uses<P>) -> Self {
        Self { segments, uses, protected_share: settings.protected.unwrap_or(0.8) }
    }
}

impl<T: Item, P: Peers> Evictor<T> for Slru<P> {
    fn set_scale(&mut self, scale: Scale) {
        self.segments.scale = scale;
    }

    fn insert_all(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        items: &mut Vec<T>,
    ) -> u128 {
        let bytes = sum_of_sizes(items);
        queues.push_all(items, |item| {
            self.segments.add(PROBATION, item.size());
            (queue, self.uses.next() as u32)
        });
        bytes
    }

    fn restore(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        item: T,
        standing: Standing,
    ) {
        let segment = if standing.stage >= 2 { PROTECTED } else { PROBATION };
        self.segments.add(segment, item.size());
        queues.push_back(queue.in_segment(segment), item, self.uses.long_ago());
    }

    fn hit(&mut self, queues: &mut PagedQueues<T>, slot: Slot) {
        let Self { segments, uses, .. } = self;
        queues
            .move_to_front(slot, |node| (segments.transfer(&node, PROTECTED), uses.next() as u32));
        let limit = (segments.scale.capacity as f64 * self.protected_share) as u64;
        // One large entry may displace many. What this leaves, the next hit takes.
        for _ in 0..16 * MAX_MOVES {
            match queues.back(segments.queue(PROTECTED)) {
                Some(last) if segments.cost(PROTECTED) > limit => {
                    queues.move_to_front(last, |node| {
                        (segments.transfer(&node, PROBATION), uses.next() as u32)
                    });
                }
                _ => break,
            }
        }
    }

    fn replace(&mut self, queues: &mut PagedQueues<T>, slot: Slot, old: &T) {
        self.segments.replace(&queues.node(slot), old);
        self.hit(queues, slot);
    }

    fn evict(&mut self, queues: &mut PagedQueues<T>, quota: &mut Quota, victims: &mut Vec<T>) {
        self.evict_in_order(queues, quota, victims);
    }

    fn least_worth(&mut self, queues: &mut PagedQueues<T>) -> Option<Worth> {
        let slot = self.victim(queues)?;
        Some(Worth(queues.queue_of(slot).segment().into(), self.uses.widen(queues.data(slot))))
    }

    fn removed(&mut self, _queues: &mut PagedQueues<T>, node: QueueNode<'_, T>, _exit: Exit) {
        self.segments.subtract(node.queue.segment(), node.item.size());
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, queues: &PagedQueues<T>) {
        self.segments.validate(queues);
    }
}

impl<T: Item, P: Peers> Classic<T> for Slru<P> {
    fn first(&self, queues: &PagedQueues<T>) -> Option<Slot> {
        self.segments.last(queues, PROBATION).or_else(|| self.segments.last(queues, PROTECTED))
    }
}
