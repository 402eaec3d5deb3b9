//! Where overwrites in place leave the old values.
//!
//! These concern only the keeper, and in no order, so each lane gathers its own and sends them
//! through the write ring as one event. Rounds also empty the bins in turn, and a sweep empties all,
//! so no value depends on its thread coming back.
//!
//! # Orderings
//!
//! A writer fills its bin before it looks whether the background thread is asleep, and a sweep takes
//! each bin's lock. So the lock does for these values what the ring does for events.

use crossbeam_utils::CachePadded;

use super::{BATCH, space::SHARED_BYTES};
use crate::sync::{MODEL, Mutex, Ordering::Relaxed, hint::AtomicBool};
use crate::table::{Displaced, Lane};

/// The most bytes that all of a cache's bins hold together.
const TOTAL_BYTES: u64 = 256 << 10;
/// The least that a value counts for: a small `Arc`, and the record of it.
const MIN_BYTES: usize = 64;

#[derive(Default)]
pub struct Bin {
    pub values: Vec<Displaced>,
    /// About how much freeing them gives back.
    pub bytes: u64,
}

pub struct Bins {
    /// One that the threads with no lane share, and then one for each lane.
    bins: Box<[CachePadded<Mutex<Bin>>]>,
    max_bytes: u64,
    used: AtomicBool,
}

impl Bins {
    pub fn new(lanes: usize) -> Self {
        Self {
            bins: (0..=lanes).map(|_| CachePadded::default()).collect(),
            max_bytes: TOTAL_BYTES / (lanes as u64 + 1),
            used: AtomicBool::new(false),
        }
    }

    /// Returns the bin's contents if it is now full. A small cache's bins are small.
    #[inline(always)]
    pub fn add(&self, lane: Lane, value: Displaced, cache_entries: usize) -> Option<Box<Bin>> {
        let mut bin = self.bins.get(lane.index()).unwrap_or(&self.bins[0]).lock();
        bin.bytes += value.size().saturating_sub(SHARED_BYTES).max(MIN_BYTES) as u64;
        if bin.values.is_empty() && !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        bin.values.push(value);
        let max_values = if MODEL { 2 } else { (cache_entries / 2).clamp(BATCH / 4, BATCH) };
        (bin.values.len() >= max_values || bin.bytes >= self.max_bytes).then(|| renew(&mut bin))
    }

    /// Empties the bin whose turn it is, unless it is in use.
    pub fn take_one(&self, turn: usize) -> Option<Bin> {
        let bin = self.used.load(Relaxed).then(|| &self.bins[turn % self.bins.len()])?;
        Some(std::mem::take(&mut *bin.try_lock()?))
    }

    pub fn take_all(&self) -> impl Iterator<Item = Bin> {
        self.bins.iter().map(|bin| std::mem::take(&mut *bin.lock()))
    }
}

#[cold]
fn renew(bin: &mut Bin) -> Box<Bin> {
    let values = Vec::with_capacity(bin.values.len());
    Box::new(std::mem::replace(bin, Bin { values, bytes: 0 }))
}
