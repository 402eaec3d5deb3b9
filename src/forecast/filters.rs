//! Two small tables that calls consult. Each has one key in a cell, and a race in either costs one event or one use at most.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::event::Hash;
use super::sample::mix;

fn cell<T>(cells: &[T], hash: Hash) -> &T {
    &cells[mix(hash).get() as usize % cells.len()]
}

/// The keys that every miniature has marked as visited, so that a hit on one would change nothing.
pub struct Quiet {
    /// A hash with the epoch above it, and the time at which that stops being true.
    cells: Box<[[AtomicU64; 2]; 4096]>,
    epoch: AtomicU64,
}

impl Quiet {
    pub fn new() -> Self {
        Self { cells: Box::new(std::array::from_fn(|_| Default::default())), epoch: 1.into() }
    }

    fn tag(&self, hash: Hash) -> u64 {
        self.epoch.load(Relaxed) << 40 | hash
    }

    pub fn has(&self, hash: Hash, now: u64) -> bool {
        let [tag, until] = cell(&*self.cells, hash);
        tag.load(Relaxed) == self.tag(hash) && now < until.load(Relaxed)
    }

    pub fn add(&self, hash: Hash, end: u64) {
        let [tag, until] = cell(&*self.cells, hash);
        until.store(end, Relaxed);
        tag.store(self.tag(hash), Relaxed);
    }

    pub fn remove(&self, hash: Hash) {
        let [tag, _] = cell(&*self.cells, hash);
        if tag.load(Relaxed) == self.tag(hash) {
            tag.store(0, Relaxed);
        }
    }

    pub fn clear(&self) {
        self.epoch.store(self.epoch.load(Relaxed) + 1, Relaxed);
    }
}

/// The keys that have just missed. A large entry is sampled more often, and its size is known only when it is stored.
pub struct Missed(Box<[AtomicU32; 1024]>);

impl Missed {
    pub fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| 0.into())))
    }

    pub fn add(&self, hash: Hash) {
        cell(&*self.0, hash).store(mix(hash).get(), Relaxed);
    }

    pub fn take(&self, hash: Hash) -> bool {
        cell(&*self.0, hash).compare_exchange(mix(hash).get(), 0, Relaxed, Relaxed).is_ok()
    }
}
