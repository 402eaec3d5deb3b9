//! The table itself: its current array, and the state of its resizing.

use super::array::Array;
use super::bucket::Bucket;
use super::resize::Resizing;
use crate::reclaim::{Domain, TableId};
use crate::sync::AtomicPtr;
use crate::sync::Ordering::{Acquire, Release};

pub struct Table {
    /// The array at which every look-up starts. During a resize it leads on to its successor.
    root: AtomicPtr<()>,
    /// The id of the domain that its users are in.
    pub(super) domain: u64,
    pub(super) id: TableId,
    pub(super) resizing: Resizing,
}

impl Table {
    /// It has one bucket.
    pub fn new(domain: &Domain) -> Self {
        let root = Array::new(0, 0, domain.collector().epoch());
        // SAFETY: nobody else can reach it.
        unsafe { root.initialise(0, Bucket::new()) };
        Self {
            root: AtomicPtr::new(root.0),
            domain: domain.id(),
            id: domain.new_table_id(),
            resizing: Resizing::default(),
        }
    }

    #[inline]
    pub fn id(&self) -> TableId {
        self.id
    }

    /// How many buckets the root has.
    #[cfg(any(test, chickadee_loom))]
    pub fn buckets(&self) -> usize {
        self.root().len()
    }

    /// `Acquire` covers an array that a resize has just made the root.
    #[inline(always)]
    pub(super) fn root(&self) -> Array {
        // Unseen by loom: a pin's fence, which follows, does as much.
        Array(self.root.load(Acquire))
    }

    /// # Safety
    ///
    /// The array is the root's successor, and is initialised throughout.
    pub(super) unsafe fn set_root(&self, array: Array) {
        self.root.store(array.0, Release);
    }
}

impl Drop for Table {
    /// Frees the buckets. Entries that are still linked are leaked, so unlink them first.
    fn drop(&mut self) {
        let (root, moved) = (self.root(), self.resizing.moved());
        // SAFETY: there is no pin, and neither array has been retired (rule 5). Buckets move in order, so they fill
        // a prefix of the successor, in proportion to the two lengths (rule 6).
        unsafe {
            if let Some(next) = root.next() {
                next.free(if next.len() > root.len() { moved * 2 } else { moved / 2 }, self.id);
            }
            root.free(root.len(), self.id);
        }
    }
}
