//! References to the value of an entry, which is an `Arc` kept as its raw pointer.
//!
//! # Orderings
//!
//! An overwrite that changes nothing else about an entry exchanges the pointer in place, under the
//! chain's lock. It is stored with `Release` and loaded with `Acquire`, which covers the value.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{Kind, pool};
use crate::sync::prefetch;

/// A value whose `Arc` lives for `'a`.
pub struct Value<'a, V>(NonNull<V>, PhantomData<&'a Arc<V>>);

impl<V> Clone for Value<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Value<'_, V> {}

impl<'a, V> Value<'a, V> {
    /// # Safety
    ///
    /// `raw` is from `Arc::into_raw`, and that `Arc` lives for `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(raw: *mut V) -> Self {
        // SAFETY: an `Arc` is not null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut V {
        self.0.as_ptr()
    }

    #[inline(always)]
    pub(super) fn as_non_null(self) -> NonNull<V> {
        self.0
    }

    #[inline(always)]
    pub fn get(self) -> &'a V {
        // SAFETY: the `Arc` lives for `'a`.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    pub fn with_arc<R>(self, access: impl FnOnce(&Arc<V>) -> R) -> R {
        // SAFETY: the `Arc` is alive, and this copy of it is only lent, and never dropped.
        access(&std::mem::ManuallyDrop::new(unsafe { Arc::from_raw(self.as_ptr()) }))
    }

    #[inline(always)]
    pub fn to_arc(self) -> Arc<V> {
        self.with_arc(Arc::clone)
    }
}

/// Owns a value that an overwrite has taken out of its entry, and a hold on the entry's kind.
/// Dropping it leaks both.
#[must_use]
pub struct Displaced {
    pub(super) kind: NonNull<Kind>,
    pub(super) value: NonNull<()>,
    pub(super) size: u32,
}

// SAFETY: kinds exist only for values that are `Send + Sync`.
unsafe impl Send for Displaced {}

impl Displaced {
    /// What its entry is charged.
    #[inline]
    pub fn size(&self) -> usize {
        self.size as usize
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch_counts(self.value.as_ptr());
    }
}

/// Prefetches the counts of the `Arc` with this raw pointer, which dropping it writes.
#[inline(always)]
pub(super) fn prefetch_counts<V>(value: *const V) {
    prefetch(value.wrapping_byte_sub(2 * size_of::<usize>()));
}

/// # Safety
///
/// Each is a `V`, and the caller gives them up.
pub(super) unsafe fn drop_values<V>(table: u64, values: &[Displaced]) {
    for displaced in values {
        // SAFETY: the caller's promise. A displaced value is from `Arc::into_raw`.
        pool::release_value(table, unsafe { Arc::from_raw(displaced.value.cast::<V>().as_ptr()) });
    }
}
