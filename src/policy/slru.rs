//! Segmented LRU. A hit moves an entry from probation to protected, which pushes its least recently
//! used entries back to the front of probation when it is over its share of the capacity.

use alloc::vec::Vec;

use super::evictor::{Evictor, unvisited};
use super::peers::{Peers, Uses};
use super::queues::{Node, Queue, Queues};
use super::segments::{Segment, Segments};
use super::{Exit, Item, MAX_MOVES, Scale, Settings, Standing, Worth};
use crate::arena::Slot;

const PROBATION: Segment = 0;
const PROTECTED: Segment = 1;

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
    fn begin(&mut self, scale: Scale) {
        self.segments.scale = scale;
    }

    fn insert_all(&mut self, queues: &mut Queues<T>, queue: Queue, items: &mut Vec<T>) {
        for item in items.drain(..) {
            self.segments.add(PROBATION, item.size());
            queues.newest = queues.push(queue, item, self.uses.next() as u32);
        }
    }

    fn restore(&mut self, queues: &mut Queues<T>, queue: Queue, item: T, standing: Standing) {
        let segment = if standing.stage >= 2 { PROTECTED } else { PROBATION };
        self.segments.add(segment, item.size());
        queues.push_back(queue.in_segment(segment), item, self.uses.long_ago());
    }

    fn hit(&mut self, queues: &mut Queues<T>, slot: Slot) {
        let segments = &mut self.segments;
        *queues.node(slot).data = self.uses.next() as u32;
        segments.transfer(queues, slot, PROTECTED);
        let limit = (segments.scale.capacity as f64 * self.protected_share) as u64;
        // One large entry may displace many. What this leaves, the next hit takes.
        for _ in 0..16 * MAX_MOVES {
            match queues.back(segments.queue(PROTECTED)) {
                Some(last) if segments.cost(PROTECTED) > limit => {
                    *queues.node(last).data = self.uses.next() as u32;
                    segments.transfer(queues, last, PROBATION);
                }
                _ => break,
            }
        }
    }

    fn replace(&mut self, queues: &mut Queues<T>, slot: Slot, old: &T) {
        self.segments.replace(queues, slot, old);
        self.hit(queues, slot);
    }

    fn victim(&mut self, queues: &mut Queues<T>) -> Option<Slot> {
        unvisited(self, queues, |Slru { segments, .. }, queues| {
            segments.last(queues, PROBATION).or_else(|| segments.last(queues, PROTECTED))
        })
    }

    fn least_worth(&mut self, queues: &mut Queues<T>) -> Option<Worth> {
        let slot = self.victim(queues)?;
        Some(Worth(queues.queue_of(slot).segment().into(), self.uses.widen(queues.data(slot))))
    }

    fn removed(&mut self, _queues: &mut Queues<T>, node: Node<'_, T>, _exit: Exit) {
        self.segments.subtract(node.queue.segment(), node.item.size());
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, queues: &Queues<T>) {
        self.segments.validate(queues);
    }
}
