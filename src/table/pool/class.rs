//! Spare blocks, and the classes within which they are interchangeable.

use std::alloc::{Layout, dealloc};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;

/// The largest block, in words.
const WORDS: usize = 16;
/// An entry's word, which is also its usual alignment.
const ENTRY_WORD: usize = 8;

/// The first [`WORDS`] are entries by their length, and the rest values.
#[derive(Clone, Copy)]
pub struct Class(pub usize);

/// An entry's allocation, or the raw pointer of a unique `Arc` whose value is uninitialised.
pub struct Block(pub NonNull<u8>);

// SAFETY: it owns its memory, which holds nothing.
unsafe impl Send for Block {}

/// Indexed by class, and only as long as it has needed to be.
#[derive(Default)]
pub struct Shelves(pub Vec<Vec<Block>>);

impl Class {
    #[inline(always)]
    fn of(layout: Layout, word: usize, first: usize) -> Option<Class> {
        let words = layout.size() / word;
        (layout.align() == word && (1..=WORDS).contains(&words)).then(|| Class(first + words - 1))
    }

    /// The layout's size is a multiple of its alignment.
    #[inline(always)]
    pub fn of_entry(layout: Layout) -> Option<Class> {
        Self::of(layout, ENTRY_WORD, 0)
    }

    #[inline(always)]
    pub fn of_value<V>() -> Option<Class> {
        Self::of(Layout::new::<V>(), size_of::<usize>(), WORDS)
    }

    /// The bytes that an entry or a value of this class takes.
    fn size(self) -> usize {
        (self.0 % WORDS + 1) * if self.0 < WORDS { ENTRY_WORD } else { size_of::<usize>() }
    }

    /// With an `Arc`'s counts, and the block's place on a shelf.
    pub fn footprint(self) -> usize {
        self.size() + size_of::<usize>() * if self.0 < WORDS { 1 } else { 3 }
    }

    /// Gives a block of this class back to the allocator.
    pub fn free(self, Block(block): Block) {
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
pub fn set_poisoned(block: NonNull<u8>, class: Class, poisoned: bool) {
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
    pub fn of(&mut self, class: Class) -> &mut Vec<Block> {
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
