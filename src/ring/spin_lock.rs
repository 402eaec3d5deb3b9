//! A lock for data that one thread uses often and others seldom. It costs one atomic
//! read-modify-write where a mutex costs two, as nobody is woken: a waiter polls.
//!
//! # Orderings
//!
//! `held` is set with `Acquire` and cleared with `Release`.

#![allow(unsafe_code)]

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, Backoff, UnsafeCell};

pub struct SpinLock<T> {
    held: AtomicBool,
    data: UnsafeCell<T>,
}

// SAFETY: `held` gives the data to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<T> {}

/// Proof that the spin_lock is held.
struct Hold<'a, T>(&'a SpinLock<T>);

impl<T> Hold<'_, T> {
    #[inline(always)]
    fn run<R>(self, access: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the spin_lock is held until `self` is dropped.
        self.0.data.with_mut(|data| access(unsafe { &mut *data }))
    }
}

impl<T> Drop for Hold<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.held.store(false, Release);
    }
}

impl<T> SpinLock<T> {
    pub fn new(data: T) -> Self {
        Self { held: AtomicBool::new(false), data: UnsafeCell::new(data) }
    }

    #[inline(always)]
    fn try_hold(&self) -> Option<Hold<'_, T>> {
        self.held.compare_exchange(false, true, Acquire, Relaxed).ok().map(|_| Hold(self))
    }

    #[cold]
    fn hold(&self) -> Hold<'_, T> {
        let mut backoff = Backoff::default();
        loop {
            backoff.wait();
            if let Some(hold) = self.try_hold() {
                return hold;
            }
        }
    }

    #[inline(always)]
    pub fn with<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
        self.try_hold().unwrap_or_else(|| self.hold()).run(access)
    }

    pub fn try_with<R>(&self, access: impl FnOnce(&mut T) -> R) -> Option<R> {
        Some(self.try_hold()?.run(access))
    }
}
