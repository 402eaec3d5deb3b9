//! A batch of retired memory that shares one grace period.

use std::ptr::NonNull;

use super::array::Array;
use super::bucket::Bucket;
use super::entry::Header;
use super::{Count, Displaced, Erased, Kind, Lane};
use crate::RemovalCause;
use crate::sync::contain;

/// What a batch holds. Dropping this alone leaks it.
#[derive(Default)]
pub(super) struct Garbage {
    pub entries: Vec<NonNull<Header>>,
    /// The entries whose kinds have a listener.
    pub reports: Vec<(NonNull<Header>, RemovalCause)>,
    pub values: Vec<Displaced>,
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
        self.entries.len() + self.values.len() + self.buckets.len() + self.arrays.len()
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

/// Frees each item with `free`, which returns its size, and then gives up their holds on their
/// kinds, in one step for each run of items that share one.
///
/// # Safety
///
/// Each item owns a hold on the kind that `kind_of` gives.
unsafe fn free_all<T>(
    items: &[T],
    kind_of: impl Fn(&T) -> NonNull<Kind>,
    free: impl Fn(&Kind, &T) -> usize,
) {
    let mut items = items.iter().peekable();
    while let Some(pointer) = items.peek().map(|item| kind_of(item)) {
        // SAFETY: the items' holds keep it alive until they are released below.
        let kind = unsafe { pointer.as_ref() };
        let (mut holds, mut bytes) = (0, 0u64);
        while let Some(item) = items.next_if(|item| kind_of(item) == pointer) {
            bytes = bytes.wrapping_add(free(kind, item) as u64);
            holds += 1;
        }
        kind.tally.subtract(Lane::SHARED, Count::Unreclaimed, bytes);
        // SAFETY: the items that owned these holds are gone.
        unsafe { Kind::release(pointer, holds) };
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // SAFETY: the grace period has passed, so the batch alone can reach what it holds (rule
        // 5). Each entry and value has a hold on its kind, and is freed once, by that kind's own
        // function (rule 2).
        unsafe {
            free_all(
                &self.0.entries,
                |header| header.as_ref().kind,
                |kind, &header| {
                    let size = Erased::new(header).size();
                    (kind.free)(header);
                    size
                },
            );
            free_all(
                &self.0.values,
                |displaced| displaced.kind,
                |kind, displaced| {
                    (kind.drop_value)(displaced.value);
                    displaced.size()
                },
            );
            self.0.buckets.iter().for_each(|bucket| drop(Box::from_raw(bucket.as_ptr())));
            self.0.arrays.iter().for_each(|&array| Array::free(array));
        }
    }
}
