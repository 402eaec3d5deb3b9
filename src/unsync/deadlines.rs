//! When each entry expires. All live equally long, so a list in the order of their writes is in order of expiry.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::expiry::{Clock, nanos};

/// The list is a ring through node 0, and an entry's node is the one after its number.
#[derive(Clone, Copy, Default)]
struct ExpiryNode {
    deadline: u64,
    earlier: u32,
    later: u32,
}

pub(super) struct ExpiryList {
    clock: Box<dyn Clock>,
    time_to_live: u64,
    nodes: Vec<ExpiryNode>,
}

impl ExpiryList {
    pub fn new(clock: Box<dyn Clock>, time_to_live: u64) -> Self {
        Self { clock, time_to_live, nodes: Vec::new() }
    }

    /// It is below `u64::MAX`, so a deadline that has saturated never comes.
    pub fn now(&self) -> u64 {
        nanos(self.clock.now()).min(u64::MAX - 1)
    }

    #[inline]
    pub fn has_expired(&self, number: u32, now: u64) -> bool {
        self.nodes[number as usize + 1].deadline <= now
    }

    /// The entry that was written first, if it has expired.
    pub fn first_expired(&self, now: u64) -> Option<u32> {
        self.nodes.first()?.later.checked_sub(1).filter(|&number| self.has_expired(number, now))
    }

    pub fn start(&mut self, number: u32, now: u64) {
        let index = number + 1;
        if self.nodes.len() <= index as usize {
            self.nodes.resize(index as usize + 1, ExpiryNode::default());
        }
        let earlier = core::mem::replace(&mut self.nodes[0].earlier, index);
        self.nodes[earlier as usize].later = index;
        let deadline = now.saturating_add(self.time_to_live);
        self.nodes[index as usize] = ExpiryNode { deadline, earlier, later: 0 };
    }

    pub fn cancel(&mut self, number: u32) {
        let ExpiryNode { earlier, later, .. } = self.nodes[number as usize + 1];
        self.nodes[earlier as usize].later = later;
        self.nodes[later as usize].earlier = earlier;
    }

    pub fn clear(&mut self) {
        self.nodes = Vec::new();
    }
}
