//! What waits to be freed, with its types erased.

use std::ops::{AddAssign, SubAssign};
use std::ptr::NonNull;

use super::reach::{Epoch, Reach};
use super::scratch::OwnScratch;

/// The least that an item counts for, which covers a small value and the record of it.
pub(super) const MIN_BYTES: u32 = 128;

/// Knows how to free one sort of garbage. Each item has a *hold* on its owner, which keeps that
/// alive until `free` gives the hold up.
pub struct Owner {
    /// Frees items that are all this owner's and that nobody can reach. It does not unwind.
    pub free: unsafe fn(NonNull<Owner>, &[Retired], Option<OwnScratch<'_>>),
    /// Takes one more hold, for a caller who has one.
    pub hold: unsafe fn(NonNull<Owner>),
}

/// An object, a value, or an entry with its value. Making one is safe, and [retiring](super::Garbage::add) it is not.
#[must_use]
pub struct Retired {
    pub owner: NonNull<Owner>,
    pub object: Option<NonNull<()>>,
    pub value: Option<NonNull<()>>,
    pub reach: Reach,
    pub birth: Epoch,
    /// Its charge, in the budget's unit.
    pub size: u32,
    /// How many users' destructors freeing the object runs, and the value: 0 or 1. They are wide enough to
    /// leave no padding, which would be copied a byte at a time.
    pub object_drops: u16,
    pub value_drops: u16,
}

// SAFETY: whoever retires it promises that it may be freed on any thread.
unsafe impl Send for Retired {}

impl Retired {
    /// An allocation of the cache's own, whose owner needs no hold.
    pub fn plain<T>(
        owner: &'static Owner,
        object: NonNull<T>,
        size: usize,
        reach: Reach,
        birth: Epoch,
    ) -> Self {
        let (owner, object, size) = (owner.into(), Some(object.cast()), Self::capped(size));
        Self { owner, object, value: None, reach, birth, size, object_drops: 0, value_drops: 0 }
    }

    #[inline]
    pub fn capped(size: usize) -> u32 {
        size.try_into().unwrap_or(u32::MAX)
    }

    #[inline]
    pub(super) fn footprint(&self) -> Footprint {
        Footprint {
            bytes: self.size.max(MIN_BYTES).into(),
            values: self.value_drops.into(),
            callbacks: u32::from(self.value_drops) + u32::from(self.object_drops),
        }
    }

    /// Takes the value out, for when no pin can reach the item, and only one of its parts is held.
    ///
    /// # Safety
    ///
    /// The item has been retired.
    pub(super) unsafe fn split_off_value(&mut self) -> Retired {
        // SAFETY: this item has a hold on its owner.
        unsafe { (self.owner.as_ref().hold)(self.owner) };
        let value = Retired { object: None, object_drops: 0, birth: Epoch::LAST, ..*self };
        (self.value, self.value_drops) = (None, 0);
        value
    }
}

/// Frees items, a run with one owner at a time.
///
/// # Safety
///
/// They have been retired, nobody can reach them, and the caller does not use them again.
pub(super) unsafe fn free(items: &[Retired], own: Option<OwnScratch<'_>>) {
    for run in items.chunk_by(|a, b| a.owner == b.owner) {
        // SAFETY: the caller's promise. The items' holds keep their owner alive until the call.
        unsafe { (run[0].owner.as_ref().free)(run[0].owner, run, own) };
    }
}

/// An amount of garbage or of pending notifications.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Footprint {
    pub bytes: u64,
    /// The values that have destructors, which may hold more than memory.
    pub values: u32,
    /// The listeners and destructors that are still to run.
    pub callbacks: u32,
}

impl Footprint {
    /// Whether it has reached `limit` by any measure.
    #[inline]
    pub fn fills(self, limit: Footprint) -> bool {
        self.bytes >= limit.bytes
            || self.values >= limit.values
            || self.callbacks >= limit.callbacks
    }

    #[inline]
    pub(super) fn doubled(mut self) -> Footprint {
        self += self;
        self
    }
}

impl AddAssign for Footprint {
    #[inline]
    fn add_assign(&mut self, other: Footprint) {
        self.bytes += other.bytes;
        self.values += other.values;
        self.callbacks += other.callbacks;
    }
}

impl SubAssign for Footprint {
    fn sub_assign(&mut self, other: Footprint) {
        self.bytes -= other.bytes;
        self.values -= other.values;
        self.callbacks -= other.callbacks;
    }
}

/// A small batch of garbage, which one thread fills and one thread frees.
#[derive(Default)]
pub(super) struct Bag {
    pub items: Vec<Retired>,
    pub footprint: Footprint,
}

impl Bag {
    #[inline]
    pub fn push(&mut self, item: Retired) {
        self.footprint += item.footprint();
        self.items.push(item);
    }
}

impl FromIterator<Retired> for Bag {
    fn from_iter<I: IntoIterator<Item = Retired>>(items: I) -> Self {
        let mut bag = Bag::default();
        items.into_iter().for_each(|item| bag.push(item));
        bag
    }
}
