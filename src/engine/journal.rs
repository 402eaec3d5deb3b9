//! What has been written to a keyspace while a restore runs, so that the restore brings back nothing stale.
//!
//! # Orderings
//!
//! A writer notes its key, and a restore checks for it, under the lock of that key's
//! chain. A bulk removal is counted before its scan takes each chain's lock. So in each chain, either the restore
//! sees the count, or the scan finds what it has stored. A restore ends with `Release`, so a bulk removal that finds by
//! `Acquire` that none is running also sees its entries counted.

#![cfg_attr(not(feature = "snapshot"), allow(dead_code))]

use std::collections::VecDeque;
use std::sync::OnceLock;

use crate::entry::KeyHash;
use crate::ring::Inbox;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, AtomicUsize, Mutex, hint};

/// If this many different keys are written during a restore, it ends. That bounds the journal's memory.
const MAX_KEYS: usize = if cfg!(test) { 1 << 12 } else { 1 << 21 };
/// How many notes go by between a writer's tries to record them.
const BATCH: usize = 1024;

/// Counts the calls that remove entries in bulk, each of which ends any restore that is running.
#[derive(Default)]
pub struct BulkRemovals(AtomicU64);

impl BulkRemovals {
    pub fn note(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Journal {
    /// How many restores are running.
    restores: AtomicUsize,
    pub bulk_removals: BulkRemovals,
    /// Made for the first restore.
    keys: OnceLock<Box<Keys>>,
}

/// Keys that share a hash stand for one another, which only keeps one more out of a restore.
#[derive(Default)]
struct Keys {
    /// Writers push here, as they must not wait for a restore.
    new: Inbox<KeyHash>,
    notes: hint::AtomicUsize,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    hashes: ahash::HashSet<KeyHash>,
    /// How many of them are from writers.
    written: usize,
}

impl Journal {
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        cfg!(feature = "snapshot") && self.restores.load(Acquire) > 0
    }

    fn keys(&self) -> &Keys {
        self.keys.get_or_init(Box::default)
    }

    /// Call this under the lock of the key's chain.
    #[inline]
    pub fn note(&self, hash: KeyHash) {
        if self.is_open() {
            self.push(hash);
        }
    }

    #[cold]
    fn push(&self, hash: KeyHash) {
        self.keys().new.push(hash);
        if self.keys().notes.fetch_add(1, Relaxed) % BATCH == 0 {
            if let Some(mut seen) = self.keys().seen.try_lock() {
                self.record_new(&mut seen);
            }
        }
    }

    fn record_new(&self, seen: &mut Seen) {
        let mut new = VecDeque::new();
        self.keys().new.move_to(&mut new);
        for hash in new {
            if seen.written < MAX_KEYS {
                seen.written += usize::from(seen.hashes.insert(hash));
            }
        }
    }

    /// Each call needs one of [`close`](Self::close).
    pub fn open(&self) {
        let _seen = self.keys().seen.lock();
        self.restores.fetch_add(1, Relaxed);
    }

    pub fn add(&self, hashes: impl Iterator<Item = KeyHash>) {
        self.keys().seen.lock().hashes.extend(hashes);
    }

    /// Whether the key may have been touched since the journal was opened. Call this under the lock of its chain.
    pub fn has(&self, hash: KeyHash) -> bool {
        let mut seen = self.keys().seen.lock();
        self.record_new(&mut seen);
        seen.written == MAX_KEYS || seen.hashes.contains(&hash)
    }

    pub fn close(&self) {
        let mut seen = self.keys().seen.lock();
        // Unseen by loom: each entry that the restore has stored was followed by the write ring's fence.
        if self.restores.fetch_sub(1, Release) == 1 {
            self.keys().new.move_to(&mut VecDeque::new());
            *seen = Default::default();
        }
    }
}

#[cfg(all(test, feature = "snapshot"))]
mod tests {
    use super::*;

    #[test]
    fn it_counts_each_key_once_and_past_its_limit_has_them_all() {
        let (journal, hash) = (Journal::default(), |key: usize| KeyHash::new((key as u64) << 32));
        journal.open();
        (0..4 * MAX_KEYS).for_each(|_| journal.note(hash(1)));
        assert!(journal.has(hash(1)) && !journal.has(hash(0)));
        (1..4 * MAX_KEYS).for_each(|key| journal.note(hash(key)));
        assert_eq!(journal.keys().seen.lock().hashes.len(), MAX_KEYS);
        assert!(journal.has(hash(0)));
    }
}
