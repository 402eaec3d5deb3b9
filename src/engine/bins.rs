//! Where overwrites in place leave the old values.
//!
//! These concern only the keeper, and in no order, so each lane gathers its own and sends them
//! through the write ring as one event. Rounds also empty the bins themselves, so no value depends on
//! its thread coming back.
//!
//! # Orderings
//!
//! A writer fills its bin before it looks whether the background thread is asleep, and a sweep takes
//! each bin's latch. So the latch does for these values what the ring does for events.

use crossbeam_utils::CachePadded;

use super::{BATCH, space::SHARED_BYTES};
use crate::ring::Latch;
use crate::sync::{Ordering::Relaxed, hint::AtomicU64};
use crate::table::{Displaced, LANES, Lane};

/// The most bytes that all of a cache's bins hold together.
const TOTAL_BYTES: u64 = 256 << 10;
/// The least that a value counts for: a small `Arc`, and the record of it.
const MIN_BYTES: usize = 64;
/// The fewest small values that fill a bin.
const MIN_VALUES: usize = BATCH / 4;

#[derive(Default)]
pub struct Bin {
    pub values: Vec<Displaced>,
    /// About how much freeing them gives back.
    pub bytes: u64,
}

pub struct Bins {
    /// One for each lane. The first is the last lane's, and that of the threads with none.
    bins: Box<[CachePadded<Latch<Bin>>]>,
    max_bytes: u64,
    /// A bit for each bin that has an allocation, written under its latch.
    used: CachePadded<AtomicU64>,
}

impl Bins {
    pub fn new(lanes: usize) -> Self {
        const { assert!(LANES <= u64::BITS as usize) };
        Self {
            bins: (0..lanes).map(|_| CachePadded::new(Latch::new(Bin::default()))).collect(),
            max_bytes: TOTAL_BYTES / lanes as u64,
            used: CachePadded::default(),
        }
    }

    /// Returns the bin's contents if it is now full. That follows `batch`, the ring's own measure.
    #[inline(always)]
    pub fn add(&self, lane: Lane, value: Displaced, batch: usize) -> Option<Box<Bin>> {
        let index = if lane.index() < self.bins.len() { lane.index() } else { 0 };
        self.bins[index].with(
            #[inline(always)]
            |bin| {
                bin.bytes += (value.size().max(SHARED_BYTES + MIN_BYTES) - SHARED_BYTES) as u64;
                if bin.values.capacity() == 0 {
                    self.used.fetch_or(1 << index, Relaxed);
                }
                bin.values.push(value);
                let many = bin.values.len() >= batch.max(MIN_VALUES);
                (many || bin.bytes >= self.max_bytes).then(|| renew(bin))
            },
        )
    }

    fn take(&self, index: usize, bin: &mut Bin) -> Bin {
        if bin.values.capacity() != 0 {
            self.used.fetch_and(!(1 << index), Relaxed);
        }
        std::mem::take(bin)
    }

    /// Empties the bins that hold something, from about `first` on, but for any that is being filled.
    pub fn take_used(&self, first: usize) -> impl Iterator<Item = Bin> {
        let (used, len) = (self.used.load(Relaxed), self.bins.len());
        let take = |index, bin: &mut Bin| (!bin.values.is_empty()).then(|| self.take(index, bin));
        let turns = if used == 0 { 0 } else { len };
        (0..turns)
            .map(move |turn| (first % len + turn) % len)
            .filter(move |index| used >> index & 1 == 1)
            .filter_map(move |index| self.bins[index].try_with(|bin| take(index, bin))?)
    }

    pub fn take_all(&self) -> impl Iterator<Item = Bin> {
        (0..self.bins.len()).map(|index| self.bins[index].with(|bin| self.take(index, bin)))
    }
}

#[cold]
fn renew(bin: &mut Bin) -> Box<Bin> {
    let values = Vec::with_capacity(bin.values.len());
    Box::new(std::mem::replace(bin, Bin { values, bytes: 0 }))
}
