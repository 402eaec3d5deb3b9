//! A batch of retired memory that shares one grace period.

use std::ptr::NonNull;

use super::array::Array;
use super::bucket::Bucket;
use super::entry::Header;
use super::{Count, Erased, Kind, Lane};
use crate::RemovalCause;
use crate::sync::contain;

/// What a batch holds. Dropping this alone leaks it.
#[derive(Default)]
pub(super) struct Garbage {
    pub entries: Vec<NonNull<Header>>,
    /// The entries whose kinds have a listener.
    pub reports: Vec<(NonNull<Header>, RemovalCause)>,
    pub buckets: Vec<NonNull<Bucket>>,
    pub arrays: Vec<NonNull<Array>>,
    pub bytes: u64,
}

// SAFETY: it owns what it points to, and keys and values are `Send + Sync`.
unsafe impl Send for Garbage {}
// SAFETY: shared access only lends keys and values to listeners.
unsafe impl Sync for Garbage {}

impl Garbage {
    pub fn len(&self) -> usize {
        self.entries.len() + self.buckets.len() + self.arrays.len()
    }
}

/// Dropping a batch frees it, and runs users' destructors. The keeper holds an `Arc` of it until
/// its grace period has passed, so it cannot be dropped sooner.
pub struct Batch(pub(super) Garbage);

impl Batch {
    /// Tells the listeners about this batch's entries, in the order in which they were retired.
    pub fn report(&self) {
        for &(header, cause) in &self.0.reports {
            // SAFETY: the batch owns the entry.
            let entry = unsafe { Erased::new(header) };
            if let Some(listener) = &entry.kind().listener {
                contain(|| listener(entry, cause));
            }
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        let mut rest = &self.0.entries[..];
        // SAFETY: the grace period has passed, so the batch alone can reach what it holds (rule
        // 5). Each entry is freed by its own kind's function, and then gives up its hold on that
        // kind (rule 2), along with the run of entries that share it.
        unsafe {
            while let Some(first) = rest.first() {
                let kind = first.as_ref().kind;
                let (mut run, mut bytes) = (0, 0u64);
                while let Some(&header) = rest.get(run).filter(|next| next.as_ref().kind == kind) {
                    bytes = bytes.wrapping_add(Erased::new(header).size() as u64);
                    (kind.as_ref().free)(header);
                    run += 1;
                }
                kind.as_ref().tally.subtract(Lane::SHARED, Count::Unreclaimed, bytes);
                Kind::release(kind, run as u64);
                rest = &rest[run..];
            }
            self.0.buckets.iter().for_each(|bucket| drop(Box::from_raw(bucket.as_ptr())));
            self.0.arrays.iter().for_each(|&array| Array::free(array));
        }
    }
}
