//! Reuse of the small allocations that entries and values leave.
//!
//! The cache frees in batches and allocates one at a time, which overflows an allocator's own
//! per-thread cache on both sides. So each thread keeps a small [`Stash`] of blocks, and exchanges
//! them in bulk with the table's [`Depot`]. Nobody waits for the depot: if it is busy or empty, the
//! allocator serves. Blocks hold no key or value.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;

use super::thread::with_stash;
use crate::sync::{Mutex, Ordering::Relaxed, contain, hint, prefetch};

/// The largest block, in words.
const WORDS: usize = 16;
/// An entry's word, which is also its usual alignment.
const ENTRY_WORD: usize = 8;
/// How many blocks move at a time. A stash holds under twice as many of a class.
const LOT: usize = 32;
/// The most lots that one call frees to bring a depot within its limit.
const MAX_SHED: usize = 64;

/// Blocks of one class are interchangeable. The first [`WORDS`] are entries, and the rest values.
#[derive(Clone, Copy)]
struct Class(usize);

/// An entry's allocation, or the raw pointer of a unique `Arc` whose value is uninitialised.
struct Block(NonNull<u8>);

// SAFETY: it owns its memory, which holds nothing.
unsafe impl Send for Block {}

/// Indexed by class, and only as long as it has needed to be.
#[derive(Default)]
struct Shelves(Vec<Vec<Block>>);

impl Class {
    #[inline(always)]
    fn of(layout: Layout, word: usize, first: usize) -> Option<Class> {
        let words = layout.size() / word;
        (layout.align() == word && (1..=WORDS).contains(&words)).then(|| Class(first + words - 1))
    }

    /// The layout's size is a multiple of its alignment.
    #[inline(always)]
    fn of_entry(layout: Layout) -> Option<Class> {
        Self::of(layout, ENTRY_WORD, 0)
    }

    #[inline(always)]
    fn of_value<V>() -> Option<Class> {
        Self::of(Layout::new::<V>(), size_of::<usize>(), WORDS)
    }

    /// The bytes that an entry or a value of this class takes.
    fn size(self) -> usize {
        (self.0 % WORDS + 1) * if self.0 < WORDS { ENTRY_WORD } else { size_of::<usize>() }
    }

    /// With an `Arc`'s counts, and the block's place on a shelf.
    fn footprint(self) -> usize {
        self.size() + size_of::<usize>() * if self.0 < WORDS { 1 } else { 3 }
    }

    /// Gives a block of this class back to the allocator.
    fn free(self, Block(block): Block) {
        set_poisoned(block, self, false);
        macro_rules! free_arc {
            ($($words:literal)*) => {
                match self.0 - WORDS + 1 {
                    $($words => drop(Arc::from_raw(block.cast::<[MaybeUninit<usize>; $words]>().as_ptr())),)*
                    _ => unreachable!(),
                }
            };
        }
        // SAFETY: the block is owned. An entry's class gives the layout that it was allocated with,
        // and an `Arc` may be rebuilt for any type with its value's size and alignment.
        unsafe {
            if self.0 < WORDS {
                dealloc(block.as_ptr(), Layout::from_size_align_unchecked(self.size(), ENTRY_WORD));
            } else {
                free_arc!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
            }
        }
    }
}

/// Lets AddressSanitizer report a use of a spare block, as it would a use after a free.
#[inline(always)]
#[cfg_attr(not(chickadee_asan), expect(unused_variables))]
fn set_poisoned(block: NonNull<u8>, class: Class, poisoned: bool) {
    #[cfg(chickadee_asan)]
    {
        unsafe extern "C" {
            safe fn __asan_poison_memory_region(start: NonNull<u8>, size: usize);
            safe fn __asan_unpoison_memory_region(start: NonNull<u8>, size: usize);
        }
        let set =
            if poisoned { __asan_poison_memory_region } else { __asan_unpoison_memory_region };
        set(block, class.size());
    }
}

impl Shelves {
    fn of(&mut self, class: Class) -> &mut Vec<Block> {
        if self.0.len() <= class.0 {
            self.0.resize_with(class.0 + 1, Vec::new);
        }
        &mut self.0[class.0]
    }
}

impl Drop for Shelves {
    fn drop(&mut self) {
        for (class, shelf) in self.0.drain(..).enumerate() {
            shelf.into_iter().for_each(|block| Class(class).free(block));
        }
    }
}

/// The blocks that a table's threads share.
#[derive(Default)]
pub(super) struct Depot {
    shelves: Mutex<Shelves>,
    /// A bit for each class that it has blocks of. Like `bytes`, it is written under the lock.
    stocked: hint::AtomicUsize,
    bytes: hint::AtomicUsize,
    max_bytes: hint::AtomicUsize,
}

/// Takes up to a lot off the end of a shelf.
fn lot(shelf: &mut Vec<Block>) -> std::vec::Drain<'_, Block> {
    shelf.drain(shelf.len().saturating_sub(LOT)..)
}

impl Depot {
    /// Changes one shelf, and keeps the hints in step.
    fn change(&self, shelves: &mut Shelves, class: Class, change: impl FnOnce(&mut Vec<Block>)) {
        let shelf = shelves.of(class);
        let others = self.bytes.load(Relaxed) - shelf.len() * class.footprint();
        change(shelf);
        self.bytes.store(others + shelf.len() * class.footprint(), Relaxed);
        let stocked = self.stocked.load(Relaxed) & !(1 << class.0);
        self.stocked.store(stocked | usize::from(!shelf.is_empty()) << class.0, Relaxed);
        if shelf.len() < shelf.capacity() / 4 {
            shelf.shrink_to((2 * shelf.len()).max(16 * LOT));
        }
    }

    /// Moves a lot to `into`, if there is one to be had.
    fn lend(&self, class: Class, into: &mut Shelves) {
        if self.stocked.load(Relaxed) & 1 << class.0 != 0
            && let Some(mut shelves) = self.shelves.try_lock()
        {
            self.change(&mut shelves, class, |shelf| into.of(class).extend(lot(shelf)));
            drop(shelves);
            into.of(class).iter().rev().for_each(|block| prefetch(block.0.as_ptr()));
        }
    }

    /// Takes a lot off `from`.
    fn accept(&self, class: Class, from: &mut Vec<Block>) {
        let Some(mut shelves) = self.shelves.try_lock() else {
            return lot(from).for_each(|block| class.free(block));
        };
        self.change(&mut shelves, class, |shelf| shelf.extend(lot(from)));
        self.shed(&mut shelves);
    }

    fn is_over(&self) -> bool {
        self.bytes.load(Relaxed) > self.max_bytes.load(Relaxed)
    }

    /// Frees from the fullest shelves, so that a class that has gone out of use blocks no other.
    fn shed(&self, shelves: &mut Shelves) {
        for _ in (0..MAX_SHED).take_while(|_| self.is_over()) {
            let fullest = (0..shelves.0.len()).max_by_key(|&class| shelves.0[class].len());
            let class = Class(fullest.unwrap_or(0));
            self.change(shelves, class, |shelf| lot(shelf).for_each(|block| class.free(block)));
        }
    }

    pub fn set_max_bytes(&self, max_bytes: usize) {
        self.max_bytes.store(max_bytes, Relaxed);
        if self.is_over()
            && let Some(mut shelves) = self.shelves.try_lock()
        {
            self.shed(&mut shelves);
        }
    }

    pub fn clear(&self) {
        if self.stocked.load(Relaxed) != 0 {
            let mut shelves = self.shelves.lock();
            *shelves = Shelves::default();
            self.stocked.store(0, Relaxed);
            self.bytes.store(0, Relaxed);
        }
    }
}

/// The blocks that one thread keeps for one table.
pub(super) struct Stash {
    /// A borrow fails only if the global allocator calls the cache.
    shelves: RefCell<Shelves>,
    depot: Arc<Depot>,
}

impl Stash {
    pub fn new(depot: Arc<Depot>) -> Self {
        Self { shelves: RefCell::default(), depot }
    }

    #[inline(always)]
    fn take(&self, class: Class) -> Option<NonNull<u8>> {
        let mut shelves = self.shelves.try_borrow_mut().ok()?;
        let Block(block) = match shelves.0.get_mut(class.0).and_then(Vec::pop) {
            Some(block) => block,
            None => self.restock(&mut shelves, class)?,
        };
        set_poisoned(block, class, false);
        Some(block)
    }

    #[cold]
    fn restock(&self, shelves: &mut Shelves, class: Class) -> Option<Block> {
        self.depot.lend(class, shelves);
        shelves.0.get_mut(class.0)?.pop()
    }

    /// `None` if it did not take the block.
    #[inline(always)]
    fn give(&self, class: Class, block: NonNull<u8>) -> Option<()> {
        let mut shelves = self.shelves.try_borrow_mut().ok()?;
        set_poisoned(block, class, true);
        match shelves.0.get_mut(class.0) {
            Some(shelf) if shelf.len() < 2 * LOT - 1 => shelf.push(Block(block)),
            _ => self.overflow(&mut shelves, class, Block(block)),
        }
        Some(())
    }

    #[cold]
    fn overflow(&self, shelves: &mut Shelves, class: Class, block: Block) {
        let shelf = shelves.of(class);
        shelf.push(block);
        if shelf.len() > LOT {
            self.depot.accept(class, shelf);
        }
    }

    pub fn clear(&self) {
        if let Ok(mut shelves) = self.shelves.try_borrow_mut() {
            *shelves = Shelves::default();
        }
    }
}

/// # Safety
///
/// The caller owns the block, which is of this class.
#[inline(always)]
unsafe fn give(table: u64, class: Class, block: NonNull<u8>) {
    if with_stash(table, |stash| stash.give(class, block)).is_none() {
        class.free(Block(block));
    }
}

/// Memory for an entry of `table`.
///
/// # Safety
///
/// The layout's size is a multiple of its alignment, and not 0.
#[inline(always)]
pub(super) unsafe fn allocate_entry(table: u64, layout: Layout) -> NonNull<u8> {
    Class::of_entry(layout)
        .and_then(|class| with_stash(table, |stash| stash.take(class)))
        // SAFETY: the layout is not empty.
        .or_else(|| NonNull::new(unsafe { alloc(layout) }))
        .unwrap_or_else(|| handle_alloc_error(layout))
}

/// # Safety
///
/// The caller owns `start`, which is from [`allocate_entry`] with this layout.
#[inline(always)]
pub(super) unsafe fn release_entry(table: u64, start: NonNull<u8>, layout: Layout) {
    // SAFETY: the caller's promise. Layouts of one class are equal.
    unsafe {
        match Class::of_entry(layout) {
            Some(class) => give(table, class, start),
            None => dealloc(start.as_ptr(), layout),
        }
    }
}

/// As `Arc::new`.
#[inline(always)]
pub(super) fn new_value<V>(table: u64, value: V) -> Arc<V> {
    match Class::of_value::<V>().and_then(|class| with_stash(table, |stash| stash.take(class))) {
        // SAFETY: the block is a unique `Arc` of something with the size and alignment of `V`.
        Some(block) => unsafe {
            block.cast().write(value);
            Arc::from_raw(block.cast().as_ptr())
        },
        None => Arc::new(value),
    }
}

/// Drops a value, and contains its panic.
#[inline(always)]
pub(super) fn release_value<V>(table: u64, mut value: Arc<V>) {
    let Some(class) = Class::of_value::<V>().filter(|_| Arc::get_mut(&mut value).is_some()) else {
        contain(|| drop(value));
        return;
    };
    // SAFETY: an `Arc` is not null. No other `Arc` or `Weak` shares this one, so the value is the
    // caller's to drop, which leaves a block of this class even if the destructor panics.
    unsafe {
        let block = NonNull::new_unchecked(Arc::into_raw(value).cast_mut());
        contain(|| block.drop_in_place());
        give(table, class, block.cast());
    }
}
