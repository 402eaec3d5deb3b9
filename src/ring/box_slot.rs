//! A place for a box that one thread fills and any thread may take.
//!
//! # Orderings
//!
//! The box is put with `Release` and taken with `Acquire`, which covers its contents.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::sync::AtomicPtr;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

pub struct BoxSlot<T>(AtomicPtr<T>, PhantomData<Box<T>>);

// SAFETY: the box only moves between threads, and is never shared.
unsafe impl<T: Send> Sync for BoxSlot<T> {}

impl<T> Default for BoxSlot<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T> BoxSlot<T> {
    /// A box that is already there is leaked, so only one thread should fill the slot.
    #[inline]
    pub fn put(&self, value: Box<T>) {
        self.0.store(Box::into_raw(value), Release);
    }

    #[inline]
    pub fn take(&self) -> Option<Box<T>> {
        // Looking first leaves an empty slot's cache line with the thread that fills it.
        NonNull::new(self.0.load(Relaxed))?;
        let value = NonNull::new(self.0.swap(ptr::null_mut(), Acquire))?;
        // SAFETY: it came from `put`, and the swap gave it to this thread alone.
        Some(unsafe { Box::from_raw(value.as_ptr()) })
    }
}

impl<T> Drop for BoxSlot<T> {
    fn drop(&mut self) {
        self.take();
    }
}
