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
//! - The consumer grows the ring only while it is empty. It first moves `tail` so far on that the ring looks
//!   full, which also fails the exchange of any producer who has seen an older `tail`. It then swaps the slots, and
//!   stores `head`. So whoever reserves a later index has acquired the new slots.

#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, AtomicUsize, UnsafeCell, fence};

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
    /// The number of slots.
    capacity: AtomicUsize,
    slots: UnsafeCell<Box<[Slot<T>]>>,
}

// SAFETY: the slots are `Sync`, and are swapped only while no producer has an index.
unsafe impl<T: Send, S: Sync> Sync for Ring<T, S> {}

impl<T, S> Ring<T, S> {
    /// # Safety
    ///
    /// The caller is the consumer, or has reserved the index and does not use the slot after stamping it.
    #[inline]
    unsafe fn slot(&self, index: u64) -> &Slot<T> {
        // SAFETY: the ring is not empty while an index is reserved, and only the consumer swaps the slots.
        let slots = self.slots.with(|slots| unsafe { &*slots });
        &slots[index as usize & (slots.len() - 1)]
    }
}

/// Slots that none of the indices from `first` on will find stamped.
fn new_slots<T>(capacity: usize, first: u64) -> Box<[Slot<T>]> {
    assert!(capacity.is_power_of_two());
    (0..capacity)
        .map(|_| Slot { stamp: AtomicU64::new(first), event: UnsafeCell::new(None) })
        .collect()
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
    // The indices have 64 bits, so that a stalled producer cannot mistake a later lap for its own.
    // They start just short of their wrap-around, so that every run crosses it.
    let first = u64::MAX - 1;
    let ring = Arc::new(Ring {
        front: CachePadded::new(Front { tail: AtomicU64::new(first), beside }),
        head: CachePadded::new(AtomicU64::new(first)),
        capacity: AtomicUsize::new(capacity),
        slots: UnsafeCell::new(new_slots(capacity, first)),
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
            if queued >= ring.capacity.load(Relaxed) as u64 {
                return None;
            }
            if ring.front.tail.compare_exchange_weak(index, stamp, Relaxed, Relaxed).is_ok() {
                // SAFETY: the ticket is done with the slot once it has stamped it.
                let slot = unsafe { ring.slot(index) };
                return Some(Ticket { slot, stamp, queued: queued as usize + 1 });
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
    ///
    /// If the ring has been over half full, and is now empty, it grows to `max_capacity`.
    #[inline]
    pub fn drain(&mut self, max_capacity: usize, mut take: impl FnMut(T)) {
        fence(SeqCst);
        let (ring, first) = (&*self.ring, self.head);
        let (mut index, tail) = (first, ring.front.tail.load(Relaxed));
        let mut first_unfilled = None;
        while index != tail {
            // SAFETY: this is the consumer.
            let (slot, stamp) = (unsafe { ring.slot(index) }, index.wrapping_add(1));
            if slot.stamp.load(Acquire) != stamp {
                first_unfilled.get_or_insert(index);
            // SAFETY: the stamp shows that the producer is done, and the next one waits for `head`.
            } else if let Some(event) = slot.event.with_mut(|place| unsafe { (*place).take() }) {
                take(event);
            }
            index = stamp;
        }
        self.head = first_unfilled.unwrap_or(tail);
        let capacity = ring.capacity.load(Relaxed);
        if capacity < max_capacity && self.head.wrapping_sub(first) > capacity as u64 / 2 {
            self.try_grow(max_capacity);
        }
        if self.head != first {
            self.ring.head.store(self.head, Release);
        }
    }

    #[cold]
    fn try_grow(&mut self, capacity: usize) {
        let (ring, first) = (&*self.ring, self.head.wrapping_add(capacity as u64));
        let mut slots = new_slots(capacity, first);
        if ring.front.tail.compare_exchange(self.head, first, Relaxed, Relaxed).is_ok() {
            // SAFETY: every earlier index has been stamped, and none can be reserved until `head` is stored.
            ring.slots.with_mut(|place| std::mem::swap(unsafe { &mut *place }, &mut slots));
            ring.capacity.store(capacity, Relaxed);
            self.head = first;
        }
    }
}
