//! Where overwrites in place leave the old values.
//!
//! These concern only the keeper, and in no order, so each lane gathers its own and sends them
//! through the write ring as one event. Rounds also empty the bins in turn, and a sweep empties all,
//! so no value depends on its thread coming back.
//!
//! # Orderings
//!
//! A writer fills its bin before it looks whether the background thread is asleep, and a sweep takes
//! each bin's latch. So the latch does for these values what the ring does for events.

use crossbeam_utils::CachePadded;

use super::{BATCH, space::SHARED_BYTES};
use crate::ring::Latch;
use crate::sync::{Ordering::Relaxed, hint::AtomicBool};
use crate::table::{Displaced, Lane};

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
    /// One that the threads with no lane share, and then one for each lane.
    bins: Box<[CachePadded<Latch<Bin>>]>,
    max_bytes: u64,
    used: AtomicBool,
}

impl Bins {
    pub fn new(lanes: usize) -> Self {
        Self {
            bins: (0..=lanes).map(|_| CachePadded::new(Latch::new(Bin::default()))).collect(),
            max_bytes: TOTAL_BYTES / (lanes as u64 + 1),
            used: AtomicBool::new(false),
        }
    }

    /// Returns the bin's contents if it is now full. That follows `batch`, the ring's own measure.
    #[inline(always)]
    pub fn add(&self, lane: Lane, value: Displaced, batch: usize) -> Option<Box<Bin>> {
        self.bins.get(lane.index()).unwrap_or(&self.bins[0]).with(
            #[inline(always)]
            |bin| {
                bin.bytes += (value.size().max(SHARED_BYTES + MIN_BYTES) - SHARED_BYTES) as u64;
                if bin.values.capacity() == 0 && !self.used.load(Relaxed) {
                    self.used.store(true, Relaxed);
                }
                bin.values.push(value);
                let many = bin.values.len() >= batch.max(MIN_VALUES);
                (many || bin.bytes >= self.max_bytes).then(|| renew(bin))
            },
        )
    }

    /// Empties the bin whose turn it is, unless it is in use.
    pub fn take_one(&self, turn: usize) -> Option<Bin> {
        let bin = self.used.load(Relaxed).then(|| &self.bins[turn % self.bins.len()])?;
        bin.try_with(std::mem::take)
    }

    pub fn take_all(&self) -> impl Iterator<Item = Bin> {
        self.bins.iter().map(|bin| bin.with(std::mem::take))
    }
}

#[cold]
fn renew(bin: &mut Bin) -> Box<Bin> {
    let values = Vec::with_capacity(bin.values.len());
    Box::new(std::mem::replace(bin, Bin { values, bytes: 0 }))
}
