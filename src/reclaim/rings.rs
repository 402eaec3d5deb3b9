//! A write ring for each thread. It goes with the thread's seat, so a later thread takes over what is left in it.

use std::marker::PhantomData;

use crossbeam_utils::CachePadded;

use super::domain::Domain;
use super::local::Local;
use crate::ring::{Slots, WriteRing};

pub struct ThreadRings<T, C> {
    domain: u64,
    rings: Slots<CachePadded<WriteRing<T, C>>>,
}

/// The calling thread's own ring.
pub struct Producer<'a, T, C>(&'a WriteRing<T, C>, PhantomData<Local<'a>>);

impl<T, C: Default> ThreadRings<T, C> {
    pub fn new(domain: &Domain) -> Self {
        Self { domain: domain.id(), rings: Slots::default() }
    }

    /// It never waits. A thread's first call may allocate.
    #[inline(always)]
    pub fn own<'a>(&'a self, local: Local<'a>) -> Producer<'a, T, C> {
        assert!(local.domain().id() == self.domain);
        Producer(self.rings.get_or_init(local.seat(), CachePadded::default), PhantomData)
    }

    #[inline]
    pub fn get(&self, seat: usize) -> Option<&WriteRing<T, C>> {
        self.rings.get(seat).map(|ring| &**ring)
    }

    /// No ring has this seat or a higher one.
    #[inline]
    pub fn end(&self) -> usize {
        self.rings.end()
    }
}

impl<'a, T, C> Producer<'a, T, C> {
    /// What any thread can use of it.
    #[inline]
    pub fn shared(&self) -> &'a WriteRing<T, C> {
        self.0
    }
    /// See [`WriteRing::push`].
    #[inline(always)]
    pub fn push(&self, item: T) -> Result<usize, T> {
        // SAFETY: this thread has the seat.
        unsafe { self.0.push(item) }
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        // SAFETY: as in `push`.
        unsafe { self.0.capacity() }
    }

    /// See [`WriteRing::grow`].
    pub fn grow(&self, capacity: usize) {
        // SAFETY: as in `push`.
        unsafe { self.0.grow(capacity) };
    }

    /// See [`WriteRing::shrink`].
    pub fn shrink(&self) {
        // SAFETY: as in `push`.
        unsafe { self.0.shrink() };
    }
}
