//! A lossless ring that one thread fills, and that any thread can empty once it has the ring's lock.
//!
//! # Orderings
//!
//! The producer writes a slot and then stores `tail` with `Release`, which a consumer loads with
//! `Acquire`. A consumer takes items and then stores `head` with `Release`, which the producer loads
//! with `Acquire` before it reuses a slot. Only the producer changes the slots' number, and it holds
//! the lock to do so.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicUsize, Mutex, MutexGuard, UnsafeCell, Wait};

/// Indices start just short of their wrap-around, so that every run crosses it.
const FIRST_INDEX: usize = usize::MAX - 1;

type RingSlot<T> = UnsafeCell<MaybeUninit<T>>;

/// `C` is state that goes with the right to consume. A new ring has no slots.
pub struct WriteRing<T, C = ()> {
    head: AtomicUsize,
    tail: AtomicUsize,
    /// Their number is 0 or a power of two.
    slots: UnsafeCell<Box<[RingSlot<T>]>>,
    consumer: Mutex<C>,
}

// SAFETY: items only move between threads, and the indices give each slot to one thread at a time.
unsafe impl<T: Send, C: Send> Sync for WriteRing<T, C> {}

impl<T, C: Default> Default for WriteRing<T, C> {
    fn default() -> Self {
        Self {
            head: AtomicUsize::new(FIRST_INDEX),
            tail: AtomicUsize::new(FIRST_INDEX),
            slots: UnsafeCell::new(Box::default()),
            consumer: Mutex::default(),
        }
    }
}

impl<T, C> WriteRing<T, C> {
    /// # Safety
    ///
    /// The caller is the producer or has the lock, and does not resize the ring while it uses the result.
    #[inline]
    unsafe fn slots(&self) -> &[RingSlot<T>] {
        // SAFETY: changing them takes both the producer and the lock.
        self.slots.with(|slots| unsafe { &**slots })
    }

    /// A number that each push changes.
    #[inline]
    pub fn tail(&self) -> usize {
        self.tail.load(Relaxed)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head.load(Acquire) == self.tail()
    }

    /// # Safety
    ///
    /// The caller is the producer.
    #[inline]
    pub unsafe fn capacity(&self) -> usize {
        // SAFETY: the caller's promise.
        unsafe { self.slots() }.len()
    }

    /// Returns how many more items fit, or gives the item back if the ring is full.
    ///
    /// # Safety
    ///
    /// The caller is the producer. Another thread may take that role over, if this one is done with it before.
    #[inline(always)]
    pub unsafe fn push(&self, item: T) -> Result<usize, T> {
        // SAFETY: the caller's promise.
        let (slots, tail) = (unsafe { self.slots() }, self.tail());
        let room = slots.len() - tail.wrapping_sub(self.head.load(Acquire));
        if room == 0 {
            return Err(item);
        }
        // SAFETY: the index is masked. The slot is less than a lap ahead of `head`, so it has been emptied,
        // and no consumer looks at it before `tail` has passed it.
        unsafe {
            let slot = slots.get_unchecked(tail & (slots.len() - 1));
            slot.with_mut(|place| place.write(MaybeUninit::new(item)));
        }
        self.tail.store(tail.wrapping_add(1), Release);
        Ok(room - 1)
    }

    /// Gives the ring room for `capacity` items, unless it has more or another thread has the lock.
    ///
    /// # Safety
    ///
    /// The caller is the producer.
    pub unsafe fn grow(&self, capacity: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.resize(|old, _| old.max(capacity.next_power_of_two())) };
    }

    /// Frees the slots, if they are empty and no other thread has the lock.
    ///
    /// # Safety
    ///
    /// The caller is the producer.
    pub unsafe fn shrink(&self) {
        // SAFETY: the caller's promise.
        unsafe { self.resize(|old, len| if len == 0 { 0 } else { old }) };
    }

    /// `capacity` is given the old one and the number of items.
    ///
    /// # Safety
    ///
    /// The caller is the producer, and `capacity` gives 0 or a power of two, with room for the items.
    unsafe fn resize(&self, capacity: impl FnOnce(usize, usize) -> usize) {
        let Some(consumer) = self.lock(Wait::Never) else { return };
        // SAFETY: the caller is now both the producer and the consumer. Each item moves to its new slot once.
        self.slots.with_mut(|slots| unsafe {
            let (old, head) = (&mut *slots, self.head.load(Relaxed));
            let capacity = capacity(old.len(), consumer.len());
            if capacity == old.len() {
                return;
            }
            let mut new: Box<[_]> =
                (0..capacity).map(|_| RingSlot::new(MaybeUninit::uninit())).collect();
            for index in (0..consumer.len()).map(|offset| head.wrapping_add(offset)) {
                let from = index % old.len();
                std::mem::swap(&mut new[index % capacity], &mut old[from]);
            }
            *old = new;
        });
    }

    /// `None` if another thread has the lock and the caller may not wait.
    #[inline]
    pub fn lock(&self, wait: Wait) -> Option<Consumer<'_, T, C>> {
        Some(Consumer { ring: self, state: self.consumer.lock_if(wait)? })
    }
}

impl<T, C> Drop for WriteRing<T, C> {
    fn drop(&mut self) {
        Consumer { ring: self, state: self.consumer.lock() }.drain(|_, item| drop(item));
    }
}

/// The lock of a [`WriteRing`].
pub struct Consumer<'r, T, C> {
    ring: &'r WriteRing<T, C>,
    state: MutexGuard<'r, C>,
}

impl<T, C> Consumer<'_, T, C> {
    pub fn len(&self) -> usize {
        self.ring.tail().wrapping_sub(self.ring.head.load(Relaxed))
    }

    /// Gives `take` the items in order. If that panics, the rest are leaked.
    #[inline]
    pub fn drain(&mut self, mut take: impl FnMut(&mut C, T)) {
        /// Frees the slots however the loop ends.
        struct Done<'a>(&'a AtomicUsize, usize);
        impl Drop for Done<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.store(self.1, Release);
            }
        }
        let ring = self.ring;
        let (head, done) = (ring.head.load(Relaxed), Done(&ring.head, ring.tail.load(Acquire)));
        // SAFETY: this is the lock.
        let slots = unsafe { ring.slots() };
        for offset in 0..done.1.wrapping_sub(head) {
            let slot = &slots[head.wrapping_add(offset) & (slots.len() - 1)];
            // SAFETY: the producer has filled the slots up to `tail`, and each is taken once.
            take(&mut self.state, slot.with_mut(|place| unsafe { place.read().assume_init() }));
        }
    }
}

impl<T, C> Deref for Consumer<'_, T, C> {
    type Target = C;

    #[inline]
    fn deref(&self) -> &C {
        &self.state
    }
}

impl<T, C> DerefMut for Consumer<'_, T, C> {
    #[inline]
    fn deref_mut(&mut self) -> &mut C {
        &mut self.state
    }
}
