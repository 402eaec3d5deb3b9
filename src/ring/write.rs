//! The lossless ring of write events: many producers, one consumer.
//!
//! # Orderings
//!
//! - A producer reserves an index by raising `tail`, writes the slot, and stamps it with `Release`.
//!   The consumer reads the stamp with `Acquire`.
//! - The consumer takes events and then stores `head` with `Release`. A producer loads it with
//!   `Acquire` before it reuses a slot.
//! - A producer fences after its stamp, and the consumer before it looks. Both fences are `SeqCst`.
//!   So either a drain takes an event, or the event's producer sees all that came before the drain.
//!   And of two producers, one sees the other's event and all that came before it. Maintenance
//!   builds its handshakes on these two facts.

#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, UnsafeCell, fence};

struct Slot<T> {
    /// One more than the index of the last event that was written here.
    stamp: AtomicU64,
    event: UnsafeCell<Option<T>>,
}

// SAFETY: events move between threads, and the stamp and `head` give the slot to one at a time.
unsafe impl<T: Send> Sync for Slot<T> {}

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

/// A reserved slot. Dropping the ticket leaves the slot empty.
pub struct Ticket<'r, T> {
    slot: &'r Slot<T>,
    stamp: u64,
    queued: usize,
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

    /// `None` if the ring is full.
    #[inline]
    pub fn reserve(&self) -> Option<Ticket<'_, T>> {
        let ring = &*self.0;
        loop {
            let head = ring.head.load(Acquire);
            let index = ring.front.tail.load(Relaxed);
            let (queued, stamp) = (index.wrapping_sub(head), index.wrapping_add(1));
            if queued >= ring.slots.len() as u64 {
                return None;
            }
            if ring.front.tail.compare_exchange_weak(index, stamp, Relaxed, Relaxed).is_ok() {
                return Some(Ticket { slot: ring.slot(index), stamp, queued: queued as usize + 1 });
            }
        }
    }
}

impl<T> Ticket<'_, T> {
    /// Returns how many events were queued, counting this one.
    #[inline]
    pub fn fill(self, event: T) -> usize {
        let this = ManuallyDrop::new(self);
        // SAFETY: the index is this ticket's alone. It is less than a lap ahead of `head`, so the
        // consumer has emptied the slot, and it will not come back before the stamp.
        this.slot.event.with_mut(|place| unsafe { place.write(Some(event)) });
        this.stamp();
        fence(SeqCst);
        this.queued
    }

    #[inline]
    fn stamp(&self) {
        self.slot.stamp.store(self.stamp, Release);
    }
}

impl<T> Drop for Ticket<'_, T> {
    fn drop(&mut self) {
        self.stamp();
    }
}

impl<T, S> WriteConsumer<T, S> {
    /// Takes the events in order. It passes over any slot whose producer has not filled it yet, and
    /// comes back to that in the next drain.
    #[inline]
    pub fn drain(&mut self, mut take: impl FnMut(T)) {
        fence(SeqCst);
        let (ring, first) = (&*self.ring, self.head);
        let (mut index, tail) = (first, ring.front.tail.load(Relaxed));
        let mut first_unfilled = None;
        while index != tail {
            let (slot, stamp) = (ring.slot(index), index.wrapping_add(1));
            if slot.stamp.load(Acquire) != stamp {
                first_unfilled.get_or_insert(index);
            // SAFETY: the stamp shows that the producer is done, and the next one waits for `head`.
            } else if let Some(event) = slot.event.with_mut(|place| unsafe { (*place).take() }) {
                take(event);
            }
            index = stamp;
        }
        self.head = first_unfilled.unwrap_or(tail);
        if self.head != first {
            ring.head.store(self.head, Release);
        }
    }
}
