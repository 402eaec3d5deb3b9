//! What waits to be freed, with its types erased, and the bags that it waits in.

use std::ops::{AddAssign, SubAssign};
use std::ptr::NonNull;

use super::scratch::OwnScratch;

/// The least that an item counts for, which covers a small value and the record of it.
const MIN_BYTES: u32 = 128;

/// Knows how to free one sort of garbage. Each item has a *hold* on its owner, which keeps that
/// alive until `free` gives the hold up.
pub struct Owner {
    /// Frees items that are all this owner's and that nobody can reach. It does not unwind.
    pub free: unsafe fn(NonNull<Owner>, &[Retired], Option<OwnScratch<'_>>),
    /// Takes one more hold, for a caller who has one.
    pub hold: unsafe fn(NonNull<Owner>),
}

/// Which pins may reach an item.
#[derive(Clone, Copy, PartialEq)]
#[repr(u16)]
pub enum Reach {
    /// None, as it is guarded.
    Guarded,
    /// Those in its own chain.
    Chain,
    /// Any, as it is a bucket array.
    Table,
}

/// An object, a value, or an entry with its value, which no new pin can reach. Dropping this leaks it.
#[must_use]
pub struct Retired {
    owner: NonNull<Owner>,
    object: Option<NonNull<()>>,
    value: Option<NonNull<()>>,
    position: u32,
    size: u32,
    reach: Reach,
    /// 1 if it is [earmarked](super::Collector::earmark), or else 0. This and the fields below are wide
    /// enough to leave no padding, which would be copied a byte at a time.
    earmark: u16,
    /// How many users' destructors freeing the object runs, and the value: 0 or 1.
    object_drops: u16,
    value_drops: u16,
}

// SAFETY: it owns what it points to, which its maker promised may be freed on any thread.
unsafe impl Send for Retired {}

impl Retired {
    /// An item that holds nothing yet. `size` is its charge, in the budget's unit.
    ///
    /// # Safety
    ///
    /// The caller gives up a hold on `owner`. Whatever it adds to the item is its own to give, can be
    /// freed by `owner` on any thread, and is out of the reach of new pins. `reach` and `position` cover
    /// the older pins, and the item goes only to the collector of those pins' domain.
    #[inline]
    pub unsafe fn new(owner: NonNull<Owner>, reach: Reach, position: u32, size: usize) -> Self {
        let size = u32::try_from(size).unwrap_or(u32::MAX);
        Self {
            owner,
            object: None,
            value: None,
            position,
            size,
            reach,
            earmark: 0,
            object_drops: 0,
            value_drops: 0,
        }
    }

    /// # Safety
    ///
    /// See [`new`](Self::new).
    #[inline]
    pub unsafe fn with_object<T>(self, object: NonNull<T>, drops: bool) -> Self {
        Self { object: Some(object.cast()), object_drops: drops.into(), ..self }
    }

    /// # Safety
    ///
    /// See [`new`](Self::new).
    #[inline]
    pub unsafe fn with_value<T>(self, value: Option<NonNull<T>>, drops: bool) -> Self {
        Self {
            value: value.map(NonNull::cast),
            value_drops: (drops & value.is_some()).into(),
            ..self
        }
    }

    #[inline]
    pub fn object(&self) -> Option<NonNull<()>> {
        self.object
    }

    #[inline]
    pub fn value(&self) -> Option<NonNull<()>> {
        self.value
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.size.into()
    }

    #[inline]
    pub(super) fn reach(&self) -> (Reach, u32) {
        (self.reach, self.position)
    }

    pub(super) fn earmarked(self) -> Self {
        Self { earmark: 1, ..self }
    }

    #[inline]
    pub(super) fn is_earmarked(&self) -> bool {
        self.earmark != 0
    }

    #[inline]
    pub fn footprint(&self) -> Footprint {
        Footprint {
            bytes: self.size.max(MIN_BYTES).into(),
            values: self.value_drops.into(),
            callbacks: u32::from(self.value_drops) + u32::from(self.object_drops),
        }
    }

    /// Takes the value out, for when a guard holds it and nothing else can reach it.
    pub(super) fn split_off_value(&mut self) -> Retired {
        // SAFETY: this item has a hold on its owner.
        unsafe { (self.owner.as_ref().hold)(self.owner) };
        let value = Retired { object: None, object_drops: 0, reach: Reach::Guarded, ..*self };
        (self.value, self.value_drops) = (None, 0);
        value
    }
}

/// Frees items, a run with one owner at a time.
///
/// # Safety
///
/// Nobody can reach them, and the caller does not use them again.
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
pub struct Bag {
    pub items: Vec<Retired>,
    pub footprint: Footprint,
}

impl Bag {
    pub fn of(item: Retired) -> Box<Bag> {
        Box::new(Bag { footprint: item.footprint(), items: vec![item] })
    }

    #[inline]
    pub fn push(&mut self, item: Retired) {
        self.footprint += item.footprint();
        self.items.push(item);
    }
}
