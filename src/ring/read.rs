//! Striped, lossy rings of read events. An event is a non-zero word.
//!
//! # Orderings
//!
//! An event is whole in its slot and points to nothing, so slots are `Relaxed`. A producer reserves
//! a slot by raising `tail`, and the consumer stops at one that is reserved and still empty. The
//! consumer empties slots and then stores `head` with `Release`. Producers load it with `Acquire`,
//! so that the emptying cannot overwrite their event, which would block the ring for good. Consumers take turns
//! through `is_draining`, which is set with `Acquire` and cleared with `Release`.

use std::num::NonZeroU64;
use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU32, AtomicU64, MODEL};

/// Indices start just short of their wrap-around, so that every run crosses it.
const FIRST_INDEX: u32 = u32::MAX - 1;
/// It does not depend on the number of stripes, so that one thread's evictions do not either.
const LENGTH: usize = if MODEL { 2 } else { 128 };

/// What became of an event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Offer {
    Queued,
    /// Queued, and the ring is now full.
    Filled,
    Lost,
}

struct Stripe {
    head: AtomicU32,
    tail: AtomicU32,
    is_draining: AtomicBool,
    slots: [AtomicU64; LENGTH],
}

pub struct ReadRings {
    count: usize,
    stripes: OnceLock<Box<[CachePadded<Stripe>]>>,
}

impl Stripe {
    #[inline]
    fn slot(&self, index: u32) -> &AtomicU64 {
        &self.slots[index as usize % LENGTH]
    }
}

impl ReadRings {
    /// Rounds `stripes` up to a power of two. Every event is lost until [`open`](Self::open) is called.
    pub fn new(stripes: usize) -> Self {
        Self { count: stripes.next_power_of_two(), stripes: OnceLock::new() }
    }

    /// Allocates the rings, unless that has been done.
    #[inline]
    pub fn open(&self) {
        let stripe = |_| Stripe {
            head: AtomicU32::new(FIRST_INDEX),
            tail: AtomicU32::new(FIRST_INDEX),
            is_draining: AtomicBool::new(false),
            slots: std::array::from_fn(|_| AtomicU64::new(0)),
        };
        self.stripes.get_or_init(|| (0..self.count).map(stripe).map(CachePadded::new).collect());
    }

    /// Never waits or retries.
    #[inline]
    pub fn offer(&self, stripe: usize, event: NonZeroU64) -> Offer {
        let Some(stripes) = self.stripes.get() else { return Offer::Lost };
        let stripe = &stripes[stripe & (stripes.len() - 1)];
        let head = stripe.head.load(Acquire);
        let tail = stripe.tail.load(Relaxed);
        let room = LENGTH.saturating_sub(tail.wrapping_sub(head) as usize);
        let next = tail.wrapping_add(1);
        if room == 0 || stripe.tail.compare_exchange(tail, next, Relaxed, Relaxed).is_err() {
            return Offer::Lost;
        }
        stripe.slot(tail).store(event.get(), Relaxed);
        if room == 1 { Offer::Filled } else { Offer::Queued }
    }

    pub fn stripes(&self) -> usize {
        self.count
    }

    /// Takes a stripe's events, unless another thread is doing so.
    #[inline]
    pub fn drain(&self, stripe: usize, mut apply: impl FnMut(NonZeroU64)) {
        let Some(stripes) = self.stripes.get() else { return };
        let stripe = &stripes[stripe & (stripes.len() - 1)];
        if stripe.head.load(Relaxed) == stripe.tail.load(Relaxed)
            || stripe.is_draining.compare_exchange(false, true, Acquire, Relaxed).is_err()
        {
            return;
        }
        let mut head = stripe.head.load(Relaxed);
        // This ends within one lap: the slots stay empty until `head` is stored.
        while let Some(event) = NonZeroU64::new(stripe.slot(head).load(Relaxed)) {
            stripe.slot(head).store(0, Relaxed);
            head = head.wrapping_add(1);
            apply(event);
        }
        stripe.head.store(head, Release);
        stripe.is_draining.store(false, Release);
    }
}
