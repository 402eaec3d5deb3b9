//! Lists of spare blocks, each for one class within which blocks are interchangeable.
//!
//! A block is an entry's allocation, or the raw pointer of a unique `Arc` whose value is uninitialised.

use std::alloc::{Layout, dealloc};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::sync::prefetch;

/// How many blocks move at a time.
pub const TRANSFER: usize = 24;
/// The largest value, in words, and the largest entry, in bytes.
const VALUE_WORDS: usize = 16;
const ENTRY_BYTES: usize = 128;
const ENTRY_ALIGN: usize = 8;
/// Entries' sizes are multiples of this, and at least [`MIN_ENTRY_BYTES`].
const ENTRY_STEP: usize = 4;
const MIN_ENTRY_BYTES: usize = 32;

/// The first [`VALUE_WORDS`] are values by their length, and the rest entries.
#[derive(Clone, Copy, PartialEq)]
pub struct Class(usize);

/// Owns blocks of one class.
pub struct FreeList {
    class: Class,
    blocks: Vec<NonNull<u8>>,
}

// SAFETY: it owns its blocks, which hold nothing.
unsafe impl Send for FreeList {}

/// Indexed by class, and only as long as it has needed to be.
#[derive(Default)]
pub struct FreeLists(Vec<FreeList>);

impl Class {
    #[inline]
    pub fn of_entry(layout: Layout) -> Option<Class> {
        let size = layout.size();
        (layout.align() == ENTRY_ALIGN
            && size % ENTRY_STEP == 0
            && (MIN_ENTRY_BYTES..=ENTRY_BYTES).contains(&size))
        .then(|| Class(VALUE_WORDS + (size - MIN_ENTRY_BYTES) / ENTRY_STEP))
    }

    #[inline]
    pub fn of_value<V>() -> Option<Class> {
        let words = size_of::<V>() / size_of::<usize>();
        (align_of::<V>() == size_of::<usize>() && (1..=VALUE_WORDS).contains(&words))
            .then(|| Class(words - 1))
    }

    fn is_value(self) -> bool {
        self.0 < VALUE_WORDS
    }

    /// The bytes that an entry or a value of this class takes.
    fn size(self) -> usize {
        if self.is_value() {
            (self.0 + 1) * size_of::<usize>()
        } else {
            MIN_ENTRY_BYTES + (self.0 - VALUE_WORDS) * ENTRY_STEP
        }
    }

    /// With an `Arc`'s counts, and the block's place on a list.
    pub fn footprint(self) -> usize {
        self.size() + size_of::<usize>() * if self.is_value() { 3 } else { 1 }
    }

    pub fn bit(self) -> u64 {
        1 << self.0
    }

    /// Gives a block back to the allocator.
    ///
    /// # Safety
    ///
    /// The caller owns the block, which is of this class.
    pub unsafe fn free(self, block: NonNull<u8>) {
        set_poisoned(block, self, false);
        macro_rules! free_arc {
            ($($words:literal)*) => {
                match self.0 + 1 {
                    $($words => drop(Arc::from_raw(block.cast::<[MaybeUninit<usize>; $words]>().as_ptr())),)*
                    _ => unreachable!(),
                }
            };
        }
        // SAFETY: the caller's promise. An entry's class gives the layout that it was allocated with,
        // and an `Arc` may be rebuilt for any type with its value's size and alignment.
        unsafe {
            if !self.is_value() {
                dealloc(
                    block.as_ptr(),
                    Layout::from_size_align_unchecked(self.size(), ENTRY_ALIGN),
                );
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

impl FreeList {
    pub fn class(&self) -> Class {
        self.class
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    /// How many blocks it takes without allocating.
    #[inline(always)]
    pub fn capacity(&self) -> usize {
        self.blocks.capacity()
    }

    pub fn reserve(&mut self, blocks: usize) {
        self.blocks.reserve_exact(blocks);
    }

    /// # Safety
    ///
    /// The caller gives up the block, which is of the list's class.
    #[inline(always)]
    pub unsafe fn push(&mut self, block: NonNull<u8>) {
        set_poisoned(block, self.class, true);
        self.blocks.push(block);
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<NonNull<u8>> {
        self.blocks.pop().inspect(|&block| set_poisoned(block, self.class, false))
    }

    fn take_transfer(&mut self) -> std::vec::Drain<'_, NonNull<u8>> {
        self.blocks.drain(self.len().saturating_sub(TRANSFER)..)
    }

    /// Moves up to [`TRANSFER`] blocks.
    pub fn transfer_to(&mut self, to: &mut FreeList) {
        assert!(self.class == to.class);
        to.blocks.extend(self.take_transfer());
    }

    /// Frees up to [`TRANSFER`] blocks.
    pub fn free_transfer(&mut self) {
        let class = self.class;
        // SAFETY: the list owned them.
        self.take_transfer().for_each(|block| unsafe { class.free(block) });
    }

    pub fn prefetch(&self) {
        self.blocks.iter().rev().for_each(|block| prefetch(block.as_ptr()));
    }

    /// Gives back its own memory, if that is large and mostly unused.
    pub fn trim(&mut self) {
        if self.len() < self.capacity() / 4 {
            self.blocks.shrink_to((2 * self.len()).max(16 * TRANSFER));
        }
    }
}

impl Drop for FreeList {
    fn drop(&mut self) {
        while self.len() > 0 {
            self.free_transfer();
        }
    }
}

impl FreeLists {
    #[inline(always)]
    pub fn get(&mut self, class: Class) -> Option<&mut FreeList> {
        self.0.get_mut(class.0)
    }

    pub fn of(&mut self, class: Class) -> &mut FreeList {
        let missing = self.0.len()..=class.0;
        self.0.extend(missing.map(|class| FreeList { class: Class(class), blocks: Vec::new() }));
        &mut self.0[class.0]
    }

    pub fn fullest(&mut self) -> Option<&mut FreeList> {
        self.0.iter_mut().max_by_key(|list| list.len())
    }
}
