//! The keyspaces that `invalidate_all` has left entries in, and how much of each one's table is still to be walked.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use super::space::ErasedKeyspace;
use crate::sync::{Mutex, MutexGuard, Ordering::Relaxed, Wait, hint};
use crate::table::ScanPosition;

pub struct Walk {
    pub space: Arc<ErasedKeyspace>,
    /// It is never empty.
    pub ranges: VecDeque<Range<ScanPosition>>,
}

/// By the addresses of their keyspaces.
pub type Walks = BTreeMap<usize, Walk>;

#[derive(Default)]
pub struct Purges {
    walks: Mutex<Walks>,
    any: hint::AtomicBool,
    /// How many steps have stopped only because they had searched their share of buckets.
    pauses: hint::AtomicU32,
}

pub fn key_of(space: &ErasedKeyspace) -> usize {
    ptr::from_ref(space).addr()
}

impl Purges {
    #[inline]
    pub fn are_any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn pauses(&self) -> u32 {
        self.pauses.load(Relaxed)
    }

    pub fn note_pause(&self) {
        self.pauses.fetch_add(1, Relaxed);
    }

    pub fn lock(&self, wait: Wait) -> Option<MutexGuard<'_, Walks>> {
        self.walks.lock_if(wait)
    }

    /// Call this before a lock under which they have changed is released.
    pub fn publish(&self, walks: &Walks) {
        self.any.store(!walks.is_empty(), Relaxed);
    }

    /// Has the keyspace's whole table walked from now on. A walk goes on from where it is, so that it comes to every bucket
    /// however often it is started again.
    pub fn start(&self, space: &Arc<ErasedKeyspace>) {
        let mut walks = self.walks.lock();
        let new = || Walk { space: Arc::clone(space), ranges: VecDeque::new() };
        let ranges = &mut walks.entry(key_of(space)).or_insert_with(new).ranges;
        let from = ranges.front().map(|range| range.start).unwrap_or_default();
        ranges.clear();
        ranges.extend(
            [from..ScanPosition::END, ScanPosition::default()..from]
                .into_iter()
                .filter(|range| !range.is_empty()),
        );
        self.publish(&walks);
    }

    /// For a keyspace that is empty for good.
    pub fn cancel(&self, space: &ErasedKeyspace) {
        if self.are_any() {
            let mut walks = self.walks.lock();
            walks.remove(&key_of(space));
            self.publish(&walks);
        }
    }
}
