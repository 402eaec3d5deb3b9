//! Segmented LRU. A hit moves an entry from probation to protected, which pushes its least recently
//! used entries back to the front of probation when it is over its share of the capacity.

use super::segments::{Segment, Segments};
use super::{Evictor, Item, MAX_MOVES, Nodes, Scale, Settings, unvisited};
use crate::arena::Slot;

const PROBATION: Segment = 0;
const PROTECTED: Segment = 1;

pub(super) struct Slru {
    segments: Segments,
    protected_share: f64,
}

impl Slru {
    pub fn new(segments: Segments, settings: &Settings) -> Self {
        Self { segments, protected_share: settings.protected.unwrap_or(0.8) }
    }
}

impl<T: Item> Evictor<T> for Slru {
    fn set_scale(&mut self, scale: Scale) {
        self.segments.scale = scale;
    }

    fn insert(&mut self, nodes: &mut Nodes<T>, slot: Slot) {
        nodes[slot].item().set_watched(true);
        self.segments.add(nodes[slot].segment, nodes[slot].item());
    }

    fn hit(&mut self, nodes: &mut Nodes<T>, slot: Slot) {
        let segments = &mut self.segments;
        segments.transfer(nodes, slot, PROTECTED);
        let limit = (segments.scale.capacity as f64 * self.protected_share) as u64;
        // One large entry may displace many. What this leaves, the next hit takes.
        for _ in 0..16 * MAX_MOVES {
            match nodes.before(segments.list(PROTECTED)) {
                Some(last) if segments.cost(PROTECTED) > limit => {
                    segments.transfer(nodes, last, PROBATION);
                }
                _ => break,
            }
        }
    }

    fn replace(&mut self, nodes: &mut Nodes<T>, slot: Slot, old: &T) {
        self.segments.subtract(nodes[slot].segment, old);
        self.insert(nodes, slot);
        self.hit(nodes, slot);
    }

    fn victim(&mut self, nodes: &mut Nodes<T>, spare: Slot) -> Option<Slot> {
        unvisited(self, nodes, |Slru { segments, .. }, nodes| {
            segments
                .last(nodes, PROBATION, spare)
                .or_else(|| segments.last(nodes, PROTECTED, spare))
        })
    }

    fn remove(&mut self, nodes: &mut Nodes<T>, slot: Slot, _evicted: bool) {
        self.segments.subtract(nodes[slot].segment, nodes[slot].item());
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, nodes: &Nodes<T>) {
        self.segments.validate(nodes);
    }
}
