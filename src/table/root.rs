//! The table itself: its hasher, its current array, and its reclamation domain.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ptr::NonNull;

use super::array::{self, Array, Home};
use super::bucket::Bucket;
use crate::entry::KeyHash;
use crate::reclaim::{Collector, Domain};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, prefetch};

pub struct Table {
    /// The array at which every look-up starts. During a resize it leads on to its successor.
    root: AtomicPtr<Array>,
    /// [`Array::front`] of the root, which saves most look-ups a load. It is published as `root` is.
    front: AtomicPtr<Bucket>,
    hasher: ahash::RandomState,
    domain: Domain,
}

impl Table {
    pub(super) fn new(hasher: ahash::RandomState) -> Self {
        let (root, front) = Array::smallest();
        Self {
            root: AtomicPtr::new(root.as_ptr()),
            front: AtomicPtr::new(front),
            hasher,
            domain: Domain::new(),
        }
    }

    #[inline]
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    #[inline]
    pub fn collector(&self) -> &Collector {
        self.domain.collector()
    }

    /// The salt, which is odd, sets equal keys of different keyspaces apart. Multiplying by it mixes
    /// all of a hash's bits into its position, so keys that are neighbours in one keyspace are not in another.
    #[inline(always)]
    // `hash_one` may hash a key and its borrowed form differently, where ahash can specialise.
    #[allow(clippy::manual_hash_one)]
    pub fn hash(&self, salt: u64, key: &(impl Hash + ?Sized)) -> KeyHash {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        KeyHash::new(hasher.finish().wrapping_mul(salt))
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        prefetch(array::bucket_at(self.front.load(Relaxed), hash.position));
    }

    /// How many buckets the root has. No resize may be running.
    #[cfg(test)]
    pub fn buckets(&self) -> usize {
        // SAFETY: only a resize retires the root.
        unsafe { self.root().as_ref() }.len()
    }

    /// `Acquire` covers an array that a resize has just made the root.
    #[inline]
    pub(super) fn root(&self) -> NonNull<Array> {
        // SAFETY: there is always a root.
        unsafe { NonNull::new_unchecked(self.root.load(Acquire)) }
    }

    /// # Safety
    ///
    /// The array is the root's successor, and is initialised throughout.
    pub(super) unsafe fn set_root(&self, array: NonNull<Array>) {
        self.root.store(array.as_ptr(), Release);
        // SAFETY: the caller's promise.
        self.front.store(unsafe { array.as_ref() }.front(), Release);
    }

    /// The root's bucket for `position`, which may have moved.
    ///
    /// # Safety
    ///
    /// The caller keeps the bucket alive for as long as it uses it: by a pin, by the bucket's own lock
    /// once it has that, or by borrowing the resizer.
    #[inline]
    pub(super) unsafe fn front(&self, position: u32) -> &Bucket {
        // SAFETY: the caller's promise. The index has the array's bits, and a root is initialised throughout.
        unsafe { &*array::bucket_at(self.front.load(Acquire), position) }
    }

    /// The bucket that answers for `position`.
    ///
    /// # Safety
    ///
    /// As for [`front`](Self::front).
    #[inline]
    pub(super) unsafe fn home(&self, position: u32) -> Home<'_> {
        // SAFETY: the caller's promise.
        unsafe { self.root().as_ref().home(position) }
    }
}

impl Drop for Table {
    /// Frees the buckets. Entries that are still linked are leaked, so unlink them first.
    fn drop(&mut self) {
        let (mut next, mut live) = (Some(self.root()), None);
        while let Some(array) = next {
            // SAFETY: there is no pin, and the root and its successor are not retired (rule 5).
            // `live` comes from the predecessor, and says which buckets are initialised (rule 6).
            (next, live) = unsafe { Array::dismantle(array, live) };
        }
    }
}
