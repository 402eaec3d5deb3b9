//! A bucket: one cache line, with a control word and seven slots.
//!
//! The control word has a byte of hash for each slot, and a byte of flags. The low two bits of a slot
//! say what it points to: an entry, a placeholder, or in the last slot an overflow
//! bucket. A first bucket and its overflow buckets are a *chain*.
//!
//! Counted along its chain, an entry's index never falls. It rises only when a full last slot gives
//! way to a link, and only empty buckets at the chain's end are removed. So a search that stops to run
//! user code can go on from where it was.
//!
//! # Orderings
//!
//! - **Publication.** A slot is stored with `Release` and loaded with `Acquire`, which covers the
//!   entry or overflow bucket behind it. The store to the slot is the moment at which a write takes
//!   effect. A tag is set before its slot is filled and cleared after it is emptied, so tags only filter.
//! - **No false miss.** Within an array an entry moves only from a last slot to the overflow bucket
//!   that takes its place, in one store. A reader that has found no match always loads the last
//!   slot. If it missed the tag because that was already cleared, it must see the link too. It may
//!   have read any later control word, so every store to one is `Release`, and readers load it with
//!   `Acquire`.
//! - **The right tag.** A reader who has loaded a slot loads the control word and the slot again. If the tag is still its
//!   own and the slot is unchanged, the entry has that tag: another tag is set only after the slot has been emptied.
//! - **Locking.** [`LOCKED`] is set with `Acquire` and cleared with `Release`. Readers ignore it.
//! - **Moving.** [`MOVED`] is stored with `Release` after the entries have been copied, and is
//!   loaded with `Acquire`, which covers the next array and its buckets. A reader that loaded the
//!   word just before goes on in the old chain. That is frozen, and was current when it began.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};

use super::tags;
use crate::entry::{Header, PlaceholderHeader};
use crate::reclaim::{Collector, Epoch, Owner, Reach, Retired};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicU64, MODEL};

pub const SLOTS: usize = if MODEL { 2 } else { 7 };
const LAST: usize = SLOTS - 1;
const LOCKED: u64 = 1 << 56;
const MOVED: u64 = 1 << 57;

const MARKS: usize = 0b11;
const LINK: usize = 1;
const PLACEHOLDER: usize = 3;

/// A snapshot of a slot.
#[derive(Clone, Copy, PartialEq)]
pub struct Content(*mut ());

impl Content {
    /// A link to nothing.
    const EMPTY: Self = Self(ptr::without_provenance_mut(LINK));

    #[inline]
    fn marked<T>(pointer: NonNull<T>, mark: usize) -> Self {
        Self(pointer.as_ptr().cast::<()>().map_addr(|address| address | mark))
    }

    #[inline]
    fn with_mark<T>(self, mark: usize) -> Option<NonNull<T>> {
        NonNull::new(self.0.map_addr(|address| address & !MARKS).cast())
            .filter(|_| self.0.addr() & MARKS == mark)
    }

    #[inline]
    pub fn of_entry(header: NonNull<Header>) -> Self {
        Self::marked(header, 0)
    }

    #[inline]
    pub fn of_placeholder(header: NonNull<PlaceholderHeader>) -> Self {
        Self::marked(header, PLACEHOLDER)
    }

    #[inline]
    pub fn entry(self) -> Option<NonNull<Header>> {
        // SAFETY: only a link is ever null.
        (self.0.addr() & MARKS == 0).then(|| unsafe { NonNull::new_unchecked(self.0.cast()) })
    }

    #[inline]
    pub fn placeholder(self) -> Option<NonNull<PlaceholderHeader>> {
        self.with_mark(PLACEHOLDER)
    }

    #[inline]
    fn link(self) -> Option<NonNull<Bucket>> {
        if self == Self::EMPTY { None } else { self.with_mark(LINK) }
    }

    #[inline]
    pub fn address(self) -> *const Header {
        self.0.cast()
    }
}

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
    pub fn matches(self, tag: u8) -> impl Iterator<Item = usize> {
        tags::matches::<SLOTS>(self.0, tag)
    }

    #[inline]
    pub fn tag(self, slot: usize) -> u8 {
        (self.0 >> (8 * slot)) as u8
    }
}

/// An overflow bucket is followed by the epoch of its birth.
#[repr(C, align(64))]
pub struct Bucket {
    control: AtomicU64,
    slots: [AtomicPtr<()>; SLOTS],
}

const OVERFLOW: Layout =
    match Layout::from_size_align(size_of::<Bucket>() + size_of::<Epoch>(), align_of::<Bucket>()) {
        Ok(layout) => layout,
        Err(_) => unreachable!(),
    };

/// Reading, which needs no lock.
impl Bucket {
    pub fn new() -> Self {
        Self {
            control: AtomicU64::new(0),
            slots: std::array::from_fn(|_| AtomicPtr::new(Content::EMPTY.0)),
        }
    }

    #[inline]
    pub fn control(&self) -> Control {
        Control(self.control.load(Acquire))
    }

    #[inline]
    pub fn content(&self, slot: usize) -> Content {
        self.slots.get(slot).map_or(Content::EMPTY, |slot| Content(slot.load(Acquire)))
    }

    #[inline]
    pub fn link(&self) -> Option<NonNull<Bucket>> {
        self.content(LAST).link()
    }

    /// Whether a slot still has this content, under this tag. See "The right tag".
    #[inline(always)]
    pub fn confirms(&self, slot: usize, tag: u8, content: Content) -> bool {
        self.control().tag(slot) == tag && self.content(slot) == content
    }

    /// The same, for a slot that had the right tag in this control word. It is false too if another slot has changed.
    #[inline(always)]
    pub fn is_unchanged(&self, control: Control, slot: usize, content: Content) -> bool {
        self.control().0 == control.0 && self.content(slot) == content
    }

    /// What this bucket alone holds.
    pub fn first_contents(&self) -> impl Iterator<Item = Content> {
        (0..SLOTS).map(|slot| self.content(slot))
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
    #[inline]
    pub fn try_lock(&self) -> Result<ChainLock<'_>, Unlockable> {
        let mut seen = self.control();
        while seen.0 & (LOCKED | MOVED) == 0 {
            match self.control.compare_exchange_weak(seen.0, seen.0 | LOCKED, Acquire, Relaxed) {
                Ok(_) => return Ok(ChainLock(self)),
                Err(word) => seen = Control(word),
            }
        }
        Err(if seen.is_moved() { Unlockable::Moved } else { Unlockable::Busy })
    }

    /// The lock of a bucket that nobody else can reach yet, at the cost of no atomic operation.
    pub fn exclusive(&mut self) -> ChainLock<'_> {
        ChainLock(self)
    }

    /// Under the chain's lock.
    #[inline]
    fn update_control(&self, change: impl FnOnce(u64) -> u64) {
        self.control.store(change(self.control.load(Relaxed)), Release);
    }

    #[inline]
    fn store(&self, slot: usize, content: Content) {
        self.slots[slot].store(content.0, Release);
    }

    #[inline]
    fn fill(&self, slot: usize, content: Content, tag: u8) {
        self.update_control(|control| control | u64::from(tag) << (8 * slot));
        self.store(slot, content);
    }

    #[inline]
    fn clear_tag(&self, slot: usize) {
        self.update_control(|control| control & !(0xff << (8 * slot)));
    }

    /// # Safety
    ///
    /// It is an overflow bucket, which nobody else can reach.
    pub unsafe fn free(bucket: NonNull<Bucket>) {
        // SAFETY: the caller's promise. A bucket needs no drop.
        unsafe { dealloc(bucket.as_ptr().cast(), OVERFLOW) };
    }

    /// # Safety
    ///
    /// It is an overflow bucket, and is alive.
    pub unsafe fn into_retired(bucket: NonNull<Bucket>, reach: Reach) -> Retired {
        static OWNER: Owner = Owner {
            hold: |_| (),
            free: |_, items, _| {
                for bucket in items.iter().filter_map(|item| item.object) {
                    // SAFETY: it is an overflow bucket, which nobody can reach.
                    unsafe { Bucket::free(bucket.cast()) };
                }
            },
        };
        // SAFETY: the caller's promise. `spill` wrote the birth after the bucket.
        let birth = unsafe { bucket.add(1).cast().read() };
        Retired::plain(&OWNER, bucket, OVERFLOW.size(), reach, birth)
    }
}

impl<'a> ChainLock<'a> {
    #[inline]
    pub fn head(&self) -> &'a Bucket {
        self.0
    }

    /// The same lock, for a call that is not inlined. Its own address then need not be taken.
    #[inline]
    pub fn reborrow(&mut self) -> ManuallyDrop<ChainLock<'_>> {
        ManuallyDrop::new(ChainLock(self.0))
    }

    #[inline]
    fn after(&self, bucket: &'a Bucket) -> Option<&'a Bucket> {
        // SAFETY: only the lock's holder takes a bucket out of the chain.
        bucket.link().map(|link| unsafe { link.as_ref() })
    }

    /// The chain's buckets.
    #[inline]
    pub fn buckets(&self) -> impl Iterator<Item = &'a Bucket> {
        std::iter::successors(Some(self.0), |bucket| self.after(bucket))
    }

    pub fn contents(&self) -> impl Iterator<Item = Content> {
        self.buckets().flat_map(Bucket::first_contents)
    }

    /// Searches the slots with this tag, and perhaps a few others. `test` gets each one's index along the chain.
    #[inline(always)]
    pub fn search<T>(
        &self,
        tag: u8,
        mut test: impl FnMut(usize, Content) -> Option<T>,
    ) -> Option<T> {
        let (mut bucket, mut first) = (self.0, 0);
        loop {
            for slot in bucket.control().matches(tag) {
                if let Some(found) = test(first + slot, bucket.content(slot)) {
                    return Some(found);
                }
            }
            (bucket, first) = (self.after(bucket)?, first + SLOTS);
        }
    }

    #[inline(always)]
    fn slot(&self, index: usize) -> (&'a Bucket, usize) {
        if index < SLOTS { (self.0, index) } else { Self::slot_after(self.0, index) }
    }

    /// An index beyond the chain's end gives a slot beyond the last bucket's.
    #[inline(never)]
    fn slot_after(first: &'a Bucket, mut index: usize) -> (&'a Bucket, usize) {
        let (chain, mut bucket) = (ManuallyDrop::new(Self(first)), first);
        while let Some(next) = chain.after(bucket).filter(|_| index >= SLOTS) {
            (bucket, index) = (next, index - SLOTS);
        }
        (bucket, index)
    }

    #[inline(always)]
    pub fn content(&self, index: usize) -> Content {
        let (bucket, slot) = self.slot(index);
        bucket.content(slot)
    }

    /// Fills the first free slot, growing the chain if there is none. Returns how many overflow
    /// buckets it went through.
    #[inline(always)]
    pub fn push(&mut self, content: Content, tag: u8, collector: &Collector) -> usize {
        let (mut bucket, mut depth) = (self.0, 0);
        loop {
            let free = Control(bucket.control.load(Relaxed)).matches(0).next();
            match (
                free,
                if free.is_none_or(|slot| slot == LAST) { self.after(bucket) } else { None },
            ) {
                (_, Some(overflow)) => (bucket, depth) = (overflow, depth + 1),
                (Some(slot), None) => break bucket.fill(slot, content, tag),
                (None, None) => break Self::spill(bucket, content, tag, collector.epoch()),
            }
        }
        depth
    }

    #[cold]
    fn spill(full: &Bucket, content: Content, tag: u8, birth: Epoch) {
        let overflow = Bucket::new();
        overflow.fill(0, full.content(LAST), full.control().tag(LAST));
        overflow.fill(1, content, tag);
        // SAFETY: the layout has room for the bucket, and then its birth.
        let link = unsafe {
            let link =
                NonNull::new(alloc(OVERFLOW)).unwrap_or_else(|| handle_alloc_error(OVERFLOW));
            link.cast::<Bucket>().write(overflow);
            link.cast::<Bucket>().add(1).cast().write(birth);
            link
        };
        full.store(LAST, Content::marked(link, LINK));
        full.clear_tag(LAST);
    }

    /// Puts something with the same tag in the place of what is at `index`.
    #[inline]
    pub fn swap(&mut self, index: usize, content: Content) {
        let (bucket, slot) = self.slot(index);
        bucket.store(slot, content);
    }

    #[inline(always)]
    pub fn clear(&mut self, index: usize) {
        let (bucket, slot) = self.slot(index);
        bucket.store(slot, Content::EMPTY);
        bucket.clear_tag(slot);
    }

    /// Unlinks the chain's last overflow bucket if it is empty, for the caller to retire.
    pub fn prune(&mut self) -> Option<NonNull<Bucket>> {
        let (mut before, mut last) = (self.0, self.after(self.0)?);
        while let Some(next) = self.after(last) {
            (before, last) = (last, next);
        }
        let link = before.link().filter(|_| last.control.load(Relaxed) == 0)?;
        before.store(LAST, Content::EMPTY);
        Some(link)
    }

    /// Unlocks for good: from now on everybody goes on to the next array.
    pub fn mark_moved(self) {
        ManuallyDrop::new(self).0.update_control(|_| MOVED);
    }
}

impl Drop for ChainLock<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.update_control(|control| control & !LOCKED);
    }
}
