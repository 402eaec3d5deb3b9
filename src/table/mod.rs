//! The concurrent hash table of type-erased entries, behind a safe interface.
//!
//! A [`Table`] is shared, and is used through a [`Pinned`]. Its one [`Collector`] belongs to whoever
//! holds the maintenance lock, and does all resizing and reclamation.
//!
//! Safety comments cite the access rules that `entry` numbers.

#![allow(unsafe_code)]

mod array;
mod batch;
mod bucket;
mod collector;
mod locked;
mod overwrite;
mod pinned;
mod resize;

use std::hash::{BuildHasher, Hash, Hasher};
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::entry::KeyHash;
use crate::reclaim::Domain;
use crate::sync::{AtomicPtr, Ordering, prefetch};
use array::Array;
pub use batch::Batch;
use bucket::Bucket;
pub use bucket::Probe;
pub use collector::Collector;
use collector::Progress;
pub use locked::Locked;
pub use pinned::{Pinned, Protected, ScanPosition, View};

/// The shared half of the table.
pub struct Table {
    /// The array at which every look-up starts. During a resize it leads on to its successor.
    root: AtomicPtr<Array>,
    /// [`Array::front`] of the root, which saves most look-ups a load. It is published as `root` is.
    front: AtomicPtr<Bucket>,
    domain: Domain,
    hasher: ahash::RandomState,
    progress: Arc<CachePadded<Progress>>,
}

impl Table {
    /// An empty table, on which up to `lanes` threads at a time get a lane. If `tidy`, any other
    /// thread's pin may allocate now and then, so that it keeps less of the collector's memory.
    pub fn new(hasher: ahash::RandomState, lanes: usize, tidy: bool) -> (Table, Collector) {
        let (root, front) = Array::smallest();
        let table = Table {
            root: AtomicPtr::new(root.as_ptr()),
            front: AtomicPtr::new(front),
            hasher,
            domain: Domain::new(lanes),
            progress: Arc::default(),
        };
        let collector = Collector::new(&table, tidy);
        (table, collector)
    }

    #[inline(always)]
    pub fn pin(&self) -> Pinned<'_> {
        Pinned::new(self)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        prefetch(array::bucket_at(self.front.load(Ordering::Relaxed), hash.position));
    }

    /// The salt sets equal keys of different keyspaces apart.
    #[inline(always)]
    // `hash_one` may hash a key and its borrowed form differently, where ahash can specialise.
    #[allow(clippy::manual_hash_one)]
    pub fn hash(&self, salt: u64, key: &(impl Hash + ?Sized)) -> KeyHash {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        KeyHash::new(hasher.finish() ^ salt)
    }

    /// As [`hash`](Self::hash), and starts to fetch the bucket, which a pin would hold up.
    #[inline(always)]
    pub fn hash_and_prefetch(&self, salt: u64, key: &(impl Hash + ?Sized)) -> KeyHash {
        let hash = self.hash(salt, key);
        self.prefetch_bucket(hash);
        hash
    }

    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// Unique among all the tables that the process ever makes.
    #[inline]
    pub fn id(&self) -> u64 {
        self.domain.id()
    }

    /// Whether this thread holds a pin, and so would wait for a grace period in vain.
    pub fn is_pinned(&self) -> bool {
        self.domain.is_pinned()
    }

    /// Limits the allocations that are kept for reuse, beyond a few for each thread. It starts at 0.
    pub fn limit_spares(&self, bytes: usize) {
        self.domain.limit_spares(bytes);
    }

    /// Gives back the allocations that are kept for reuse, but for those that other threads have.
    pub fn free_spares(&self) {
        self.domain.free_spares();
    }

    /// The bytes that are sealed and not yet handed out to be freed.
    #[inline]
    pub fn backlog(&self) -> u64 {
        self.progress.backlog.load(Ordering::Relaxed)
    }

    /// A number that changes whenever a grace period ends.
    pub fn grace_periods(&self) -> u64 {
        self.progress.passed.load(Ordering::Relaxed)
    }
}

impl Drop for Table {
    /// Frees the buckets. Entries that are still linked are leaked, so unlink them first.
    fn drop(&mut self) {
        let mut next = NonNull::new(self.root.load(Ordering::Relaxed));
        let mut live = None;
        while let Some(array) = next {
            // SAFETY: there is no pin, and the root and its successor are not retired (rule 5).
            // `live` comes from the predecessor, and says which buckets are initialised (rule 6).
            (next, live) = unsafe { Array::dismantle(array, live) };
        }
    }
}
