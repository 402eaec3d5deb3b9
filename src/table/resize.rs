//! Growing and shrinking, a few buckets at a time.
//!
//! The collector gives the root a successor of twice or half its length, and moves the buckets in
//! order. When all have moved, the successor becomes the root.

use std::ptr::NonNull;

use super::array::{Array, MIN_BITS};
use super::bucket::{Bucket, ChainLock, SLOTS};
use super::{Collector, Pinned};
use crate::entry::ErasedEntry;
use crate::sync::Ordering::{Relaxed, Release};

/// Entries per bucket above which the table doubles. It halves below two fifths of that.
const MAX_LOAD: usize = SLOTS * 5 / 7;
/// How many buckets ahead of the move their entries are prefetched.
const LOOKAHEAD: usize = 4;

impl Collector {
    /// Moves up to `steps` buckets towards the right size for `entries`. It may wait for bucket
    /// locks. Returns whether there is more to do.
    pub fn resize(&mut self, pin: &Pinned<'_>, entries: usize, steps: usize) -> bool {
        self.check(pin.table.id());
        for _ in 0..steps {
            let old = pin.root();
            let Some(next) = old.next().or_else(|| begin(old, entries)) else { return false };
            // SAFETY: only this collector retires arrays, and it has not retired the successor.
            let new = unsafe { next.as_ref() };
            if new.len() > old.len() {
                self.split(old, new);
            } else {
                self.merge(old, new);
            }
            if self.moved == old.len() {
                self.moved = 0;
                self.open.arrays.extend(NonNull::new(pin.table.root.load(Relaxed)));
                self.open.bytes += (old.len() * size_of::<Bucket>()) as u64;
                pin.table.root.store(next.as_ptr(), Release);
                pin.table.front.store(new.front(), Release);
            }
        }
        true
    }

    fn split(&mut self, old: &Array, new: &Array) {
        let first = self.moved * 2;
        let chain = self.lock_next(old);
        let mut halves = [Bucket::new(), Bucket::new()];
        chain.head().for_each(|entry| {
            copy(entry, &mut halves[new.index(entry.hash().position) % 2]);
        });
        for (index, half) in (first..).zip(halves) {
            // SAFETY: only the bucket that is locked leads here, and it has not moved (rule 6).
            unsafe { new.initialise(index, half) };
        }
        self.abandon(chain);
    }

    fn merge(&mut self, old: &Array, new: &Array) {
        let index = self.moved / 2;
        // Nobody else holds two bucket locks, so this cannot deadlock.
        let chains = [self.lock_next(old), self.lock_next(old)];
        let mut merged = Bucket::new();
        for chain in &chains {
            chain.head().for_each(|entry| copy(entry, &mut merged));
        }
        // SAFETY: only the two buckets that are locked lead here, and they have not moved (rule 6).
        unsafe { new.initialise(index, merged) };
        chains.into_iter().for_each(|chain| self.abandon(chain));
    }

    fn lock_next<'a>(&mut self, root: &'a Array) -> ChainLock<'a> {
        let bucket = |index| {
            // SAFETY: a root is initialised throughout, and `resize` is pinned.
            (index < root.len()).then(|| unsafe { root.bucket(index) })
        };
        if let Some(ahead) = bucket(self.moved + LOOKAHEAD) {
            ahead.for_each(ErasedEntry::prefetch);
        }
        let chain = bucket(self.moved)
            .and_then(|bucket| bucket.lock(bucket.control()))
            .expect("a bucket moves once");
        self.moved += 1;
        chain
    }

    fn abandon(&mut self, chain: ChainLock<'_>) {
        let mut bucket = Some(chain.head());
        chain.mark_moved();
        while let Some(before) = bucket {
            before.link().into_iter().for_each(|link| self.retire_bucket(link));
            bucket = before.overflow();
        }
    }
}

fn copy(entry: ErasedEntry<'_>, into: &mut Bucket) {
    into.exclusive().push(entry.as_ptr(), entry.hash().tag);
}

/// Gives the root a successor, if it is the wrong size for `entries`.
fn begin(root: &Array, entries: usize) -> Option<NonNull<Array>> {
    let full = root.len().saturating_mul(MAX_LOAD);
    let bits = if entries > full && root.bits() < 31 {
        root.bits() + 1
    } else if entries.saturating_mul(5) < full.saturating_mul(2) && root.bits() > MIN_BITS {
        root.bits() - 1
    } else {
        return None;
    };
    let next = Array::uninitialised(bits);
    root.set_next(next);
    Some(next)
}
