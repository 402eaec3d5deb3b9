//! A batch of retired memory that shares one grace period.

use std::ptr::NonNull;

use super::array::Array;
use super::bucket::Bucket;
use crate::RemovalCause;
use crate::entry::{Displaced, ErasedEntry, Header, Kind};
use crate::reclaim::{Count, ThreadSlot};
use crate::sync::{SanitizerOrder, contain};

/// The most items that are prefetched before the first of them is freed.
const RUN: usize = 64;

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
    /// That the listeners are done before the batch's last owner frees it.
    pub reported: SanitizerOrder,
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

/// Dropping a batch frees it, and runs users' destructors. The collector holds an `Arc` of it until
/// its grace period has passed, so it cannot be dropped sooner.
pub struct Batch(pub(super) Garbage);

impl Batch {
    /// What it counts for in the backlog.
    pub fn bytes(&self) -> u64 {
        self.0.bytes
    }

    /// Tells the listeners about this batch's entries, in the order in which they were retired.
    pub fn report(&self) {
        for &(header, cause) in &self.0.reports {
            // SAFETY: the batch owns the entry.
            let entry = unsafe { ErasedEntry::new(header) };
            if let Some(listener) = &entry.kind().listener {
                contain(|| listener(entry, cause));
            }
        }
        self.0.reported.pass();
    }
}

/// Frees each run of items that share a kind, and then gives up their holds on it.
///
/// # Safety
///
/// Each item is the caller's to free, and owns a hold on the kind that `describe` gives with its size.
unsafe fn free_all<T>(
    mut items: &[T],
    describe: impl Fn(&T) -> (NonNull<Kind>, usize),
    free: impl Fn(&Kind, &[T]),
) {
    while let Some((pointer, _)) = items.first().map(&describe) {
        let run = items.iter().take(RUN).map(&describe).take_while(|item| item.0 == pointer);
        let (holds, bytes) = run
            .fold((0, 0u64), |(holds, bytes), item| (holds + 1, bytes.wrapping_add(item.1 as u64)));
        // SAFETY: the items' holds keep it alive until they are released below.
        let kind = unsafe { pointer.as_ref() };
        free(kind, &items[..holds]);
        items = &items[holds..];
        kind.counters.subtract(ThreadSlot::SHARED, Count::Unreclaimed, bytes);
        // SAFETY: the items that owned these holds are gone.
        unsafe { Kind::release(pointer, holds as u64) };
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.0.reported.pass();
        // SAFETY: the grace period has passed, so the batch alone can reach what it holds (rule
        // 5). Each entry and value has a hold on its kind, and is freed once, by that kind's own
        // function (rule 2).
        unsafe {
            free_all(
                &self.0.entries,
                |&header| {
                    let entry = ErasedEntry::new(header);
                    entry.value_cell().prefetch_counts();
                    (entry.header().kind, entry.size())
                },
                |kind, entries| (kind.free)(kind.table, entries),
            );
            free_all(
                &self.0.values,
                |displaced| {
                    displaced.prefetch();
                    (displaced.kind, displaced.size())
                },
                |kind, values| (kind.drop_values)(kind.table, values),
            );
            self.0.buckets.iter().for_each(|bucket| drop(Box::from_raw(bucket.as_ptr())));
            self.0.arrays.iter().for_each(|&array| Array::free(array));
        }
    }
}
