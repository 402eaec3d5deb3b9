//! Where overwrites in place leave the old values.
//!
//! These concern only the collector, and in no order, so each lane gathers its own and sends them
//! through the write ring as one event. Rounds also empty the bags themselves, so no value depends on
//! its thread coming back.
//!
//! # Orderings
//!
//! A writer fills its bag before it looks whether the background thread is asleep, and a sweep takes
//! each bag's spin_lock. So the spin_lock does for these values what the ring does for events.

use crossbeam_utils::CachePadded;

use crate::entry::{Displaced, SHARED_BYTES};
use crate::reclaim::{LANES, ThreadSlot};
use crate::ring::SpinLock;
use crate::sync::{Ordering::Relaxed, hint::AtomicU64};

/// The most bytes that all of a cache's bags hold together.
const TOTAL_BYTES: u64 = 256 << 10;
/// The least that a value counts for: a small `Arc`, and the record of it.
const MIN_BYTES: usize = 64;
/// The fewest small values that fill a bag.
const MIN_VALUES: usize = if crate::sync::MODEL { 1 } else { 64 };

#[derive(Default)]
pub struct Bag {
    pub values: Vec<Displaced>,
    /// About how much freeing them gives back.
    pub bytes: u64,
}

pub struct Bags {
    /// One for each lane. The first is the last lane's, and that of the threads with none.
    bags: Box<[CachePadded<SpinLock<Bag>>]>,
    max_bytes: u64,
    /// A bit for each bag that has an allocation, written under its spin_lock.
    used: CachePadded<AtomicU64>,
}

impl Bags {
    pub fn new(lanes: usize) -> Self {
        const { assert!(LANES <= u64::BITS as usize) };
        Self {
            bags: (0..lanes).map(|_| CachePadded::new(SpinLock::new(Bag::default()))).collect(),
            max_bytes: TOTAL_BYTES / lanes as u64,
            used: CachePadded::default(),
        }
    }

    /// Returns the bag's contents if it is now full. That follows `batch`, the ring's own measure.
    #[inline(always)]
    pub fn add(&self, lane: ThreadSlot, value: Displaced, batch: usize) -> Option<Box<Bag>> {
        let index = if lane.index() < self.bags.len() { lane.index() } else { 0 };
        self.bags[index].with(
            #[inline(always)]
            |bag| {
                bag.bytes += (value.size().max(SHARED_BYTES + MIN_BYTES) - SHARED_BYTES) as u64;
                if bag.values.capacity() == 0 {
                    self.used.fetch_or(1 << index, Relaxed);
                }
                bag.values.push(value);
                let many = bag.values.len() >= batch.max(MIN_VALUES);
                (many || bag.bytes >= self.max_bytes).then(|| renew(bag))
            },
        )
    }

    fn take(&self, index: usize, bag: &mut Bag) -> Bag {
        if bag.values.capacity() != 0 {
            self.used.fetch_and(!(1 << index), Relaxed);
        }
        std::mem::take(bag)
    }

    /// Empties the bags that hold something, from about `first` on, but for any that is being filled.
    pub fn take_used(&self, first: usize) -> impl Iterator<Item = Bag> {
        let (used, len) = (self.used.load(Relaxed), self.bags.len());
        let take = |index, bag: &mut Bag| (!bag.values.is_empty()).then(|| self.take(index, bag));
        let turns = if used == 0 { 0 } else { len };
        (0..turns)
            .map(move |turn| (first % len + turn) % len)
            .filter(move |index| used >> index & 1 == 1)
            .filter_map(move |index| self.bags[index].try_with(|bag| take(index, bag))?)
    }

    pub fn take_all(&self) -> impl Iterator<Item = Bag> {
        (0..self.bags.len()).map(|index| self.bags[index].with(|bag| self.take(index, bag)))
    }
}

#[cold]
fn renew(bag: &mut Bag) -> Box<Bag> {
    let values = Vec::with_capacity(bag.values.len());
    Box::new(std::mem::replace(bag, Bag { values, bytes: 0 }))
}
