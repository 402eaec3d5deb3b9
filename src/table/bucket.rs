//! A bucket: one cache line, with a control word and seven slots.
//!
//! The control word has a byte of hash for each slot, and a byte of flags. A slot holds an entry, or
//! has its low bit set. Then the rest is null, or in the last slot may link to an overflow bucket.
//!
//! # Orderings
//!
//! - **Publication.** A slot is stored with `Release` and loaded with `Acquire`, which covers the
//!   entry or overflow bucket behind it. The store to the slot is the moment at which a write takes
//!   effect: a tag is set before its slot is filled and cleared after it is emptied, so tags only
//!   filter, and can be `Relaxed`.
//! - **No false miss.** Within an array an entry moves only from a last slot to the overflow bucket
//!   that takes its place, in one store. A reader that has found no match always loads the last
//!   slot. If it missed the tag because that was already cleared, it must see the link too: so
//!   tags are cleared with `Release`, and readers load the control word with `Acquire`.
//! - **Locking.** [`LOCKED`] is set with `Acquire` and cleared with `Release`. Readers ignore it.
//! - **Moving.** [`MOVED`] is stored with `Release` after the entries have been copied, and is
//!   loaded with `Acquire`, which covers the next array and its buckets. A reader that loaded the
//!   word just before goes on in the old chain. That is frozen, and was current when it began.

use std::ptr::{self, NonNull};

use crate::entry::{ErasedEntry, Header};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicU64, Backoff, MODEL};

pub const SLOTS: usize = if MODEL { 2 } else { 7 };
const LAST: usize = SLOTS - 1;
const LOCKED: u64 = 1 << 56;
const MOVED: u64 = 1 << 57;
const LINK: usize = 1;
const EMPTY: *mut Header = ptr::without_provenance_mut(LINK);
/// The low bit of every tag.
const ONES: u64 = 0x0101_0101_0101_0101 >> (8 * (8 - SLOTS));

/// A snapshot of a control word.
#[derive(Clone, Copy)]
pub struct Control(u64);

impl Control {
    #[inline]
    pub fn is_moved(self) -> bool {
        self.0 & MOVED != 0
    }

    /// The slots with this tag, lowest first. After the first there may be false matches.
    #[inline]
    fn matches(self, tag: u8) -> impl Iterator<Item = usize> {
        let difference = self.0 ^ (ONES * u64::from(tag));
        let mut found = difference.wrapping_sub(ONES) & !difference & (ONES << 7);
        std::iter::from_fn(move || {
            let slot = (found != 0).then(|| found.trailing_zeros() as usize / 8);
            found &= found.wrapping_sub(1);
            slot
        })
    }
}

/// Whoever has a `&Bucket` keeps alive all that it leads to: by a pin (rule 5), or by owning it.
#[repr(C, align(64))]
pub struct Bucket {
    control: AtomicU64,
    slots: [AtomicPtr<Header>; SLOTS],
}

/// What a look at the likeliest slot shows.
pub enum Probe<T> {
    Found(T),
    Absent,
    /// It takes a search of the whole chain to tell.
    Unsure,
}

/// Where in a chain an entry is.
#[derive(Clone, Copy)]
pub struct Location<'a> {
    pub bucket: &'a Bucket,
    slot: usize,
    pub entry: ErasedEntry<'a>,
}

/// Reading, which needs no lock.
impl Bucket {
    pub fn new() -> Self {
        Self { control: AtomicU64::new(0), slots: std::array::from_fn(|_| AtomicPtr::new(EMPTY)) }
    }

    #[inline]
    pub fn control(&self) -> Control {
        Control(self.control.load(Acquire))
    }

    /// Gives `test` the entry that a slot held, if it held one.
    #[inline(always)]
    fn test_entry<'a, T>(
        &'a self,
        pointer: *mut Header,
        test: impl FnOnce(ErasedEntry<'a>) -> Option<T>,
    ) -> Option<T> {
        if pointer.addr() & LINK != 0 {
            return None;
        }
        // SAFETY: a slot without the bit holds an entry, which lives as long as a borrow of its bucket.
        test(unsafe { ErasedEntry::new(NonNull::new_unchecked(pointer)) })
    }

    #[inline(always)]
    fn test_slot<'a, T>(
        &'a self,
        slot: usize,
        test: impl FnOnce(ErasedEntry<'a>) -> Option<T>,
    ) -> Option<T> {
        self.test_entry(self.slots.get(slot)?.load(Acquire), test)
    }

    #[inline]
    fn as_link(pointer: *mut Header) -> Option<NonNull<Bucket>> {
        if pointer.addr() & LINK == 0 {
            return None;
        }
        NonNull::new(pointer.map_addr(|address| address ^ LINK).cast())
    }

    #[inline]
    pub fn link(&self) -> Option<NonNull<Bucket>> {
        Self::as_link(self.slots[LAST].load(Acquire))
    }

    #[inline]
    pub fn overflow(&self) -> Option<&Bucket> {
        // SAFETY: an overflow bucket lives as long as a borrow of the bucket before it.
        self.link().map(|link| unsafe { link.as_ref() })
    }

    /// Tests the first entry with this tag, if it is in this bucket and the bucket has not moved.
    #[inline(always)]
    pub fn probe<'a, T>(
        &'a self,
        tag: u8,
        test: impl FnOnce(ErasedEntry<'a>) -> Option<T>,
    ) -> Probe<T> {
        let control = self.control();
        match control.matches(tag).next() {
            Some(slot) => self.test_slot(slot, test).map_or(Probe::Unsure, Probe::Found),
            None if control.is_moved() || self.link().is_some() => Probe::Unsure,
            None => Probe::Absent,
        }
    }

    /// Searches the chain among the entries with this tag, from a snapshot of `self`'s control word.
    #[inline(always)]
    pub fn search<'a, T>(
        &'a self,
        mut control: Control,
        tag: u8,
        mut test: impl FnMut(Location<'a>) -> Option<T>,
    ) -> Option<T> {
        let mut bucket = self;
        loop {
            for slot in control.matches(tag) {
                if let Some(found) =
                    bucket.test_slot(slot, |entry| test(Location { bucket, slot, entry }))
                {
                    return Some(found);
                }
            }
            bucket = bucket.overflow()?;
            control = bucket.control();
        }
    }

    /// Visits each entry of the chain once. It loads each slot once, for the last may become a link.
    #[inline]
    pub fn for_each<'a>(&'a self, mut visit: impl FnMut(ErasedEntry<'a>)) {
        let mut next = Some(self);
        while let Some(bucket) = next.take() {
            for slot in &bucket.slots {
                let pointer = slot.load(Acquire);
                match bucket.test_entry(pointer, Some) {
                    Some(entry) => visit(entry),
                    // SAFETY: as in `overflow`.
                    None => next = Self::as_link(pointer).map(|link| unsafe { link.as_ref() }),
                }
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.control.load(Relaxed) == 0
    }
}

/// Why a bucket was not locked.
pub enum Unlockable {
    Moved,
    Busy,
}

/// The lock of a chain, and so the right to write it (rule 3).
pub struct ChainLock<'a>(&'a Bucket);

impl Bucket {
    /// `seen` is a recent snapshot of the control word.
    #[inline(always)]
    pub fn try_lock(&self, mut seen: Control) -> Result<ChainLock<'_>, Unlockable> {
        while seen.0 & (LOCKED | MOVED) == 0 {
            match self.control.compare_exchange_weak(seen.0, seen.0 | LOCKED, Acquire, Relaxed) {
                Ok(_) => return Ok(ChainLock(self)),
                Err(word) => seen = Control(word),
            }
        }
        Err(if seen.is_moved() { Unlockable::Moved } else { Unlockable::Busy })
    }

    /// Waits for the lock. `None` if the bucket has moved.
    #[inline]
    pub fn lock(&self, mut seen: Control) -> Option<ChainLock<'_>> {
        let mut backoff = Backoff::default();
        loop {
            match self.try_lock(seen) {
                Ok(chain) => return Some(chain),
                Err(Unlockable::Moved) => return None,
                Err(Unlockable::Busy) => backoff.wait(),
            }
            seen = self.control();
        }
    }

    /// The lock of a bucket that nobody else can reach yet, at the cost of no atomic operation.
    pub fn exclusive(&mut self) -> ChainLock<'_> {
        ChainLock(self)
    }

    #[inline]
    fn fill(&self, slot: usize, entry: NonNull<Header>, tag: u8) {
        self.control.store(self.control.load(Relaxed) | u64::from(tag) << (8 * slot), Relaxed);
        self.slots[slot].store(entry.as_ptr(), Release);
    }

    #[inline]
    fn clear_tag(&self, slot: usize) {
        self.control.store(self.control.load(Relaxed) & !(0xff << (8 * slot)), Release);
    }
}

impl<'a> ChainLock<'a> {
    #[inline]
    pub fn head(&self) -> &'a Bucket {
        self.0
    }

    /// Links an entry into the first free slot, growing the chain if there is none.
    #[inline(always)]
    pub fn push(&mut self, entry: NonNull<Header>, tag: u8) {
        let mut bucket = self.0;
        loop {
            let control = Control(bucket.control.load(Relaxed));
            match (control.matches(0).next(), bucket.overflow()) {
                (Some(LAST) | None, Some(overflow)) => bucket = overflow,
                (Some(slot), _) => return bucket.fill(slot, entry, tag),
                (None, None) => return Self::spill(bucket, entry, tag),
            }
        }
    }

    #[cold]
    fn spill(full: &Bucket, entry: NonNull<Header>, tag: u8) {
        let last = NonNull::new(full.slots[LAST].load(Relaxed)).expect("the bucket is full");
        let overflow = Box::new(Bucket::new());
        overflow.fill(0, last, (full.control.load(Relaxed) >> (8 * LAST)) as u8);
        overflow.fill(1, entry, tag);
        let link = Box::into_raw(overflow).cast::<Header>().map_addr(|address| address | LINK);
        full.slots[LAST].store(link, Release);
        full.clear_tag(LAST);
    }

    /// Puts an entry with the same tag in the place of the one at `location`, which is in this chain.
    #[inline]
    pub fn swap(&mut self, location: Location<'a>, entry: NonNull<Header>) {
        location.bucket.slots[location.slot].store(entry.as_ptr(), Release);
    }

    /// Empties `location`, which is in this chain.
    #[inline]
    pub fn clear(&mut self, location: Location<'a>) {
        location.bucket.slots[location.slot].store(EMPTY, Relaxed);
        location.bucket.clear_tag(location.slot);
    }

    /// Unlinks the first empty overflow bucket, for the caller to retire.
    pub fn prune(&mut self) -> Option<NonNull<Bucket>> {
        let mut bucket = self.0;
        loop {
            let overflow = bucket.overflow()?;
            if overflow.is_empty() {
                let link = bucket.link();
                // Its last slot is empty, or links to the rest of the chain.
                bucket.slots[LAST].store(overflow.slots[LAST].load(Relaxed), Release);
                return link;
            }
            bucket = overflow;
        }
    }

    /// Unlocks for good: from now on everybody goes on to the next array.
    pub fn mark_moved(self) {
        std::mem::ManuallyDrop::new(self).0.control.store(MOVED, Release);
    }
}

impl Drop for ChainLock<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.control.store(self.0.control.load(Relaxed) & !LOCKED, Release);
    }
}
