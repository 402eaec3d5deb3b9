//! A sparse vector that only grows. Each element is made on its first use, and never moves.
//!
//! # Orderings
//!
//! A chunk or an element is published by a `Release` exchange and found by an `Acquire` load. `end` is
//! raised before that, so a walk that has to see what a thread did after it made its element also finds the element.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicUsize, MODEL};

const FIRST_CHUNK: usize = if MODEL { 2 } else { 8 };

/// A box that is set once, by whichever thread comes first. Unlike a `OnceLock`, it makes nobody wait.
struct OnceBox<T>(AtomicPtr<T>, PhantomData<Box<T>>);

// SAFETY: any thread may make the value, share it, and drop it.
unsafe impl<T: Send + Sync> Sync for OnceBox<T> {}

impl<T> OnceBox<T> {
    fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    #[inline]
    fn get(&self) -> Option<&T> {
        // SAFETY: it is null or a box that lives as long as `self`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| {
            let new = Box::into_raw(Box::new(make()));
            if self.0.compare_exchange(ptr::null_mut(), new, Release, Relaxed).is_err() {
                // SAFETY: it was never shared.
                drop(unsafe { Box::from_raw(new) });
            }
            self.get().expect("one of the threads has set it")
        })
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        if let Some(value) = NonNull::new(self.0.load(Relaxed)) {
            // SAFETY: it came from a box, and no borrow of it is left.
            drop(unsafe { Box::from_raw(value.as_ptr()) });
        }
    }
}

/// The elements beyond the first few. Each chunk is four times as long as the one before.
struct Chunk<T> {
    elements: Box<[OnceBox<T>]>,
    next: OnceBox<Chunk<T>>,
}

pub struct Slots<T> {
    first: [OnceBox<T>; FIRST_CHUNK],
    rest: OnceBox<Chunk<T>>,
    /// No element has this index or a higher one.
    end: AtomicUsize,
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        let first = std::array::from_fn(|_| OnceBox::new());
        Self { first, rest: OnceBox::new(), end: AtomicUsize::new(0) }
    }
}

impl<T> Slots<T> {
    #[inline]
    pub fn end(&self) -> usize {
        self.end.load(Relaxed)
    }

    #[inline(always)]
    pub fn get(&self, mut index: usize) -> Option<&T> {
        let (mut elements, mut next) = (&self.first[..], &self.rest);
        while index >= elements.len() {
            index -= elements.len();
            let chunk = next.get()?;
            (elements, next) = (&chunk.elements, &chunk.next);
        }
        elements[index].get()
    }

    /// It never waits.
    #[inline(always)]
    pub fn get_or_init(&self, index: usize, make: impl FnOnce() -> T) -> &T {
        match self.get(index) {
            Some(element) => element,
            None => self.init(index, make),
        }
    }

    #[cold]
    fn init(&self, mut index: usize, make: impl FnOnce() -> T) -> &T {
        self.end.fetch_max(index + 1, Relaxed);
        let (mut elements, mut next) = (&self.first[..], &self.rest);
        while index >= elements.len() {
            index -= elements.len();
            let chunk = next.get_or_init(|| Chunk {
                elements: (0..4 * elements.len()).map(|_| OnceBox::new()).collect(),
                next: OnceBox::new(),
            });
            (elements, next) = (&chunk.elements, &chunk.next);
        }
        elements[index].get_or_init(make)
    }

    #[inline]
    pub fn for_each<'s>(&'s self, mut visit: impl FnMut(&'s T)) {
        let (mut elements, mut next, mut left) = (&self.first[..], &self.rest, self.end());
        loop {
            let used = &elements[..left.min(elements.len())];
            used.iter().filter_map(OnceBox::get).for_each(&mut visit);
            left -= used.len();
            let Some(chunk) = (left > 0).then(|| next.get()).flatten() else { return };
            (elements, next) = (&chunk.elements, &chunk.next);
        }
    }
}
