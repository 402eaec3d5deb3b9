//! The value of an entry, which is an `Arc` kept as its raw pointer.
//!
//! An overwrite that changes nothing else about an entry exchanges the pointer in place, under no lock.
//! Whoever is about to unlink the entry first *seals* the pointer, after which no exchange succeeds.
//! So an exchange is always on a linked entry, and the value that a removal returns is the last.
//!
//! # Orderings
//!
//! Exchanges and seals are read-modify-writes of one word, which puts them in one order. An exchange is
//! `Release`, and whatever gives out the pointer is `Acquire`, which covers the value. That also puts
//! what an overwriter has checked before what the sealer goes on to do.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::Kind;
use crate::reclaim::alloc;
use crate::sync::Ordering::{self, Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, prefetch};

const SEALED: usize = 1;

/// Owns an `Arc`, but dropping it leaks that. All of these have one layout.
#[repr(transparent)]
pub struct ValueCell<V>(AtomicPtr<V>);

#[inline(always)]
fn into_word<V>(value: Arc<V>) -> *mut V {
    // It follows the `Arc`'s counts.
    assert!(align_of::<V>() > SEALED || Arc::as_ptr(&value).addr() & SEALED == 0);
    Arc::into_raw(value).cast_mut()
}

#[inline(always)]
fn sealed<V>(word: *mut V) -> *mut V {
    word.map_addr(|address| address | SEALED)
}

#[inline(always)]
fn unsealed<V>(word: *mut V) -> *mut V {
    word.map_addr(|address| address & !SEALED)
}

impl<V> ValueCell<V> {
    #[inline(always)]
    pub fn new(value: Arc<V>) -> Self {
        Self(AtomicPtr::new(into_word(value)))
    }

    #[inline(always)]
    pub fn load(&self) -> *mut V {
        unsealed(self.0.load(Acquire))
    }

    /// As `fetch_update`, unless the cell is sealed. That function would not be inlined.
    #[inline(always)]
    fn replace(
        &self,
        order: Ordering,
        change: impl Fn(*mut V) -> Option<*mut V>,
    ) -> Result<*mut V, *mut V> {
        loop {
            let old = self.0.load(Acquire);
            if old.addr() & SEALED != 0 {
                return Err(old);
            }
            if self.0.compare_exchange_weak(old, change(old).ok_or(old)?, order, Relaxed).is_ok() {
                return Ok(old);
            }
        }
    }

    /// Returns the last value that it will have.
    #[inline(always)]
    pub fn seal(&self) -> *mut V {
        self.replace(Relaxed, |word| Some(sealed(word))).unwrap_or_else(unsealed)
    }

    /// As [`seal`](Self::seal), unless `allowed` refuses the value.
    #[inline(always)]
    pub fn seal_if(&self, allowed: impl Fn(*const V) -> bool) -> Option<*mut V> {
        match self.replace(Relaxed, |word| allowed(word).then(|| sealed(word))) {
            Ok(last) => Some(last),
            Err(word) => Some(unsealed(word)).filter(|&last| last != word && allowed(last)),
        }
    }

    /// Puts `value` in, unless the cell is sealed or `allowed` refuses the old value, which the caller
    /// then owns.
    #[inline(always)]
    pub fn exchange(
        &self,
        value: Arc<V>,
        allowed: impl Fn(*const V) -> bool,
    ) -> Result<*mut V, Arc<V>> {
        let new = into_word(value);
        let result = self.replace(
            Release,
            #[inline(always)]
            |old| allowed(old).then_some(new),
        );
        // SAFETY: on failure it has not been stored.
        result.map_err(|_| unsafe { Arc::from_raw(new) })
    }

    #[inline(always)]
    pub fn into_arc(self) -> Arc<V> {
        // SAFETY: the cell owns it.
        unsafe { Arc::from_raw(unsealed(self.0.load(Relaxed))) }
    }

    #[inline(always)]
    pub fn prefetch_counts(&self) {
        prefetch_counts(self.0.load(Relaxed));
    }
}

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
    pub unsafe fn new(raw: *mut V) -> Self {
        // SAFETY: an `Arc` is not null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut V {
        self.0.as_ptr()
    }

    #[inline(always)]
    pub fn as_non_null(self) -> NonNull<V> {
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
    pub kind: NonNull<Kind>,
    pub value: NonNull<()>,
    pub size: u32,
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
    pub fn prefetch(&self) {
        prefetch_counts(self.value.as_ptr());
    }
}

/// Prefetches the counts of the `Arc` with this raw pointer, which dropping it writes.
#[inline(always)]
fn prefetch_counts<V>(value: *const V) {
    prefetch(value.wrapping_byte_sub(2 * size_of::<usize>()));
}

/// # Safety
///
/// Each is a `V`, and the caller gives them up.
pub unsafe fn drop_values<V>(table: u64, values: &[Displaced]) {
    for displaced in values {
        // SAFETY: the caller's promise. A displaced value is from `Arc::into_raw`.
        alloc::release_value(table, unsafe { Arc::from_raw(displaced.value.cast::<V>().as_ptr()) });
    }
}
