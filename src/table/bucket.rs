//! A bucket: one cache line, with a control word and seven slots.
//!
//! The control word has a byte of hash for each slot, and a byte of flags. The low two bits of a slot
//! say what it points to: an entry, a guarded entry, a placeholder, or in the last slot an overflow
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
//! - **Locking.** [`LOCKED`] is set with `Acquire` and cleared with `Release`. Readers ignore it.
//! - **Moving.** [`MOVED`] is stored with `Release` after the entries have been copied, and is
//!   loaded with `Acquire`, which covers the next array and its buckets. A reader that loaded the
//!   word just before goes on in the old chain. That is frozen, and was current when it began.

use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};

use super::tags;
use crate::entry::{Header, PlaceholderHeader};
use crate::reclaim::{OwnScratch, Owner, Reach, Retired};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicU64, MODEL};

pub const SLOTS: usize = if MODEL { 2 } else { 7 };
const LAST: usize = SLOTS - 1;
const LOCKED: u64 = 1 << 56;
const MOVED: u64 = 1 << 57;

const MARKS: usize = 0b11;
const LINK: usize = 1;
const GUARDED: usize = 2;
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
    pub fn of_entry(header: NonNull<Header>, guarded: bool) -> Self {
        Self::marked(header, if guarded { GUARDED } else { 0 })
    }

    #[inline]
    pub fn of_placeholder(header: NonNull<PlaceholderHeader>) -> Self {
        Self::marked(header, PLACEHOLDER)
    }

    /// An entry that is not guarded.
    #[inline]
    pub fn plain_entry(self) -> Option<NonNull<Header>> {
        // SAFETY: only a link is ever null.
        (self.0.addr() & MARKS == 0).then(|| unsafe { NonNull::new_unchecked(self.0.cast()) })
    }

    /// An entry, guarded or not.
    #[inline]
    pub fn entry(self) -> Option<NonNull<Header>> {
        Self(self.0.map_addr(|address| address & !GUARDED)).plain_entry()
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
    fn matches(self, tag: u8) -> impl Iterator<Item = usize> {
        tags::matches::<SLOTS>(self.0, tag)
    }
}

/// Whoever has a `&Bucket` keeps its overflow buckets alive too: by a pin, by the chain's lock, or by
/// owning it.
#[repr(C, align(64))]
pub struct Bucket {
    control: AtomicU64,
    slots: [AtomicPtr<()>; SLOTS],
}

/// A slot in a chain, and what it held.
#[derive(Clone, Copy)]
pub struct Location<'a> {
    bucket: &'a Bucket,
    slot: usize,
    /// Counted along the whole chain.
    pub index: usize,
    pub content: Content,
}

impl Location<'_> {
    /// The slot's content, if that has the same address as before, in a chain that has not moved. It may
    /// be a new entry in the old one's memory.
    pub fn reload(self, head: &Bucket) -> Option<Content> {
        let content = self.bucket.content(self.slot);
        (content == self.content && !head.control().is_moved()).then_some(content)
    }
}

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
    fn content(&self, slot: usize) -> Content {
        self.slots.get(slot).map_or(Content::EMPTY, |slot| Content(slot.load(Acquire)))
    }

    #[inline]
    pub fn link(&self) -> Option<NonNull<Bucket>> {
        self.content(LAST).link()
    }

    #[inline]
    pub fn overflow(&self) -> Option<&Bucket> {
        // SAFETY: an overflow bucket lives as long as a borrow of the bucket before it.
        self.link().map(|link| unsafe { link.as_ref() })
    }

    /// The first slot of this bucket that has the tag, by a snapshot of its control word.
    #[inline]
    pub fn first_match(&self, control: Control, tag: u8) -> Option<Content> {
        control.matches(tag).next().map(|slot| self.content(slot))
    }

    /// Searches the chain among the slots with this tag, from a snapshot of `self`'s control word.
    #[inline(always)]
    pub fn search<'a, T>(
        &'a self,
        mut control: Control,
        tag: u8,
        mut test: impl FnMut(Location<'a>) -> Option<T>,
    ) -> Option<T> {
        let (mut bucket, mut first) = (self, 0);
        loop {
            for slot in control.matches(tag) {
                if let Some(found) = test(Location {
                    bucket,
                    slot,
                    index: first + slot,
                    content: bucket.content(slot),
                }) {
                    return Some(found);
                }
            }
            (bucket, first) = (bucket.overflow()?, first + SLOTS);
            control = bucket.control();
        }
    }

    /// What this bucket alone holds.
    pub fn first_contents(&self) -> impl Iterator<Item = Content> {
        (0..SLOTS).map(|slot| self.content(slot))
    }

    /// Each slot of the chain. It loads each once, for the last may become a link.
    #[inline]
    pub fn locations(&self) -> impl Iterator<Item = Location<'_>> {
        let at = |bucket, slot, index| Location {
            bucket,
            slot,
            index,
            content: Bucket::content(bucket, slot),
        };
        std::iter::successors(Some(at(self, 0, 0)), move |last| match last.slot {
            // SAFETY: as in `overflow`.
            LAST => Some(at(unsafe { last.content.link()?.as_ref() }, 0, last.index + 1)),
            slot => Some(at(last.bucket, slot + 1, last.index + 1)),
        })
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
    /// The caller has taken this overflow bucket out of the chain that answers for `position`.
    pub unsafe fn retire(bucket: NonNull<Bucket>, position: u32) -> Retired {
        unsafe fn free(_: NonNull<Owner>, items: &[Retired], _: Option<OwnScratch<'_>>) {
            for bucket in items.iter().filter_map(Retired::object) {
                // SAFETY: it came from a box, and nobody can reach it.
                drop(unsafe { Box::from_raw(bucket.cast::<Bucket>().as_ptr()) });
            }
        }
        static OWNER: Owner = Owner { free, hold: |_| () };
        // SAFETY: the caller's promise. The owner is static, and needs no hold.
        unsafe {
            Retired::new((&OWNER).into(), Reach::Chain, position, size_of::<Bucket>())
                .with_object(bucket, false)
        }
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
    fn slot(&self, mut index: usize) -> (&'a Bucket, usize) {
        let mut bucket = self.0;
        while index >= SLOTS {
            (bucket, index) =
                (bucket.overflow().expect("the index is in the chain"), index - SLOTS);
        }
        (bucket, index)
    }

    #[inline]
    pub fn content(&self, index: usize) -> Content {
        let (bucket, slot) = self.slot(index);
        bucket.content(slot)
    }

    /// Fills the first free slot, growing the chain if there is none. Returns how many overflow
    /// buckets it went through.
    #[inline]
    pub fn push(&mut self, content: Content, tag: u8) -> usize {
        let (mut bucket, mut depth) = (self.0, 0);
        loop {
            let free = Control(bucket.control.load(Relaxed)).matches(0).next();
            match (
                free,
                if free.is_none_or(|slot| slot == LAST) { bucket.overflow() } else { None },
            ) {
                (_, Some(overflow)) => (bucket, depth) = (overflow, depth + 1),
                (Some(slot), None) => break bucket.fill(slot, content, tag),
                (None, None) => break Self::spill(bucket, content, tag),
            }
        }
        depth
    }

    #[cold]
    fn spill(full: &Bucket, content: Content, tag: u8) {
        let overflow = Box::new(Bucket::new());
        overflow.fill(0, full.content(LAST), (full.control.load(Relaxed) >> (8 * LAST)) as u8);
        overflow.fill(1, content, tag);
        full.store(LAST, Content::marked(NonNull::from(Box::leak(overflow)), LINK));
        full.clear_tag(LAST);
    }

    /// Puts something with the same tag in the place of what is at `index`.
    #[inline]
    pub fn swap(&mut self, index: usize, content: Content) {
        let (bucket, slot) = self.slot(index);
        bucket.store(slot, content);
    }

    #[inline]
    pub fn clear(&mut self, index: usize) {
        let (bucket, slot) = self.slot(index);
        bucket.store(slot, Content::EMPTY);
        bucket.clear_tag(slot);
    }

    /// Unlinks the chain's last overflow bucket if it is empty, for the caller to retire.
    pub fn prune(&mut self) -> Option<NonNull<Bucket>> {
        let (mut before, mut last) = (self.0, self.0.overflow()?);
        while let Some(next) = last.overflow() {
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
    #[inline]
    fn drop(&mut self) {
        self.0.update_control(|control| control & !LOCKED);
    }
}
