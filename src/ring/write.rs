//! The lossless ring of write events: many producers, one consumer.
//!
//! # Orderings
//!
//! - A producer reserves an index by raising `tail`, writes the slot, and stamps it with `Release`.
//!   The consumer reads the stamp with `Acquire`.
//! - The consumer takes events and then stores `head` with `Release`. A producer loads it with
//!   `Acquire` before it reuses a slot.
//! - Every reservation is an `AcqRel` read-modify-write of `tail`, and every
//!   [`WriteConsumer::horizon`] a `Release` one. So they are totally ordered, a horizon counts the
//!   reservations before it, and a producer sees all that was done before the earlier reservations
//!   and horizons. The engine builds its handshakes on this, and so needs no fence.

#![allow(unsafe_code)]

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, UnsafeCell};

struct Slot<T> {
    /// One more than the index of the last event that was written here.
    stamp: AtomicU64,
    event: UnsafeCell<Option<T>>,
}

/// `tail` and what producers write along with it, so that a write fetches one shared line for both.
struct Front<S> {
    tail: AtomicU64,
    beside: S,
}

struct Ring<T, S> {
    front: CachePadded<Front<S>>,
    head: CachePadded<AtomicU64>,
    slots: Box<[Slot<T>]>,
}

// SAFETY: events move between threads, and the stamps and `head` give each slot to one at a time.
unsafe impl<T: Send, S: Sync> Sync for Ring<T, S> {}

impl<T, S> Ring<T, S> {
    #[inline]
    fn slot(&self, index: u64) -> &Slot<T> {
        &self.slots[index as usize & (self.slots.len() - 1)]
    }
}

pub struct WriteProducer<T, S>(Arc<Ring<T, S>>);

pub struct WriteConsumer<T, S> {
    ring: Arc<Ring<T, S>>,
    head: u64,
}

/// A ring of `capacity` events, which is a power of two, with `beside` on its hottest line.
pub fn write_ring<T, S>(capacity: usize, beside: S) -> (WriteProducer<T, S>, WriteConsumer<T, S>) {
    assert!(capacity.is_power_of_two());
    // The indices have 64 bits, so that a stalled producer cannot mistake a later lap for its own.
    // They start just short of their wrap-around, so that every run crosses it.
    let first = u64::MAX - 1;
    let slot = |_| Slot { stamp: AtomicU64::new(first), event: UnsafeCell::new(None) };
    let ring = Arc::new(Ring {
        front: CachePadded::new(Front { tail: AtomicU64::new(first), beside }),
        head: CachePadded::new(AtomicU64::new(first)),
        slots: (0..capacity).map(slot).collect(),
    });
    (WriteProducer(Arc::clone(&ring)), WriteConsumer { ring, head: first })
}

impl<T, S> WriteProducer<T, S> {
    #[inline]
    pub fn beside(&self) -> &S {
        &self.0.front.beside
    }

    /// Returns how many events are now queued, or gives the event back if the ring may be full.
    #[inline]
    pub fn push(&self, event: T) -> Result<usize, T> {
        let ring = &*self.0;
        let head = ring.head.load(Acquire);
        let reserve = |tail: u64| {
            (tail.wrapping_sub(head) < ring.slots.len() as u64).then_some(tail.wrapping_add(1))
        };
        let Ok(index) = ring.front.tail.fetch_update(AcqRel, Relaxed, reserve) else {
            return Err(event);
        };
        let slot = ring.slot(index);
        // SAFETY: the index is this producer's alone. It is less than a lap ahead of `head`, so
        // the consumer has emptied the slot, and it will not come back before the stamp.
        slot.event.with_mut(|place| unsafe { place.write(Some(event)) });
        slot.stamp.store(index.wrapping_add(1), Release);
        Ok(index.wrapping_sub(head) as usize + 1)
    }
}

impl<T, S> WriteConsumer<T, S> {
    /// How many events have been reserved and not taken. They may not all be written yet.
    pub fn horizon(&mut self) -> usize {
        self.ring.front.tail.fetch_add(0, Release).wrapping_sub(self.head) as usize
    }

    /// Takes the next event, unless it is not written yet.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let slot = self.ring.slot(self.head);
        if slot.stamp.load(Acquire) != self.head.wrapping_add(1) {
            return None;
        }
        self.head = self.head.wrapping_add(1);
        // SAFETY: the stamp shows that the producer is done, and the next one waits for `release`.
        slot.event.with_mut(|place| unsafe { (*place).take() })
    }

    /// Gives the slots of the events that have been taken back to the producers.
    pub fn release(&mut self) {
        self.ring.head.store(self.head, Release);
    }
}
