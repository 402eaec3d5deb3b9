//! The spare blocks that one thread keeps for one cache, in a list for each class.
//!
//! A block is an entry's allocation, or the raw pointer of a unique `Arc` whose value is uninitialised. The
//! blocks of a class are interchangeable, and a spare one's first word leads to the next.

use std::alloc::{Layout, dealloc};
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;

/// The largest value, in words, and the largest entry, in bytes.
const VALUE_WORDS: usize = 16;
const ENTRY_BYTES: usize = 128;
const ENTRY_ALIGN: usize = 8;
/// Entries' sizes are multiples of this, and at least [`MIN_ENTRY_BYTES`].
const ENTRY_STEP: usize = 4;
const MIN_ENTRY_BYTES: usize = 32;
const CLASSES: usize = VALUE_WORDS + (ENTRY_BYTES - MIN_ENTRY_BYTES) / ENTRY_STEP + 1;
/// After this many blocks have found the pool full, it starts afresh.
const PATIENCE: u32 = 4096;

/// The first [`VALUE_WORDS`] are values by their length, and the rest entries.
#[derive(Clone, Copy, PartialEq)]
pub struct SizeClass(usize);

type Link = Option<NonNull<u8>>;

impl SizeClass {
    #[inline]
    pub fn of_entry(layout: Layout) -> Option<SizeClass> {
        let size = layout.size();
        (layout.align() == ENTRY_ALIGN
            && size % ENTRY_STEP == 0
            && (MIN_ENTRY_BYTES..=ENTRY_BYTES).contains(&size))
        .then(|| SizeClass(VALUE_WORDS + (size - MIN_ENTRY_BYTES) / ENTRY_STEP))
    }

    #[inline]
    pub fn of_value<V>() -> Option<SizeClass> {
        let words = size_of::<V>() / size_of::<usize>();
        (align_of::<V>() == size_of::<usize>() && (1..=VALUE_WORDS).contains(&words))
            .then(|| SizeClass(words - 1))
    }

    #[inline]
    fn is_value(self) -> bool {
        self.0 < VALUE_WORDS
    }

    /// The bytes that an entry or a value of this class takes.
    #[inline]
    fn size(self) -> usize {
        if self.is_value() {
            (self.0 + 1) * size_of::<usize>()
        } else {
            MIN_ENTRY_BYTES + (self.0 - VALUE_WORDS) * ENTRY_STEP
        }
    }

    /// With an `Arc`'s counts.
    #[inline]
    fn footprint(self) -> isize {
        (self.size() + if self.is_value() { 2 * size_of::<usize>() } else { 0 }) as isize
    }

    /// Gives a block back to the allocator.
    ///
    /// # Safety
    ///
    /// The caller owns the block, which is of this class.
    pub unsafe fn free(self, block: NonNull<u8>) {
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
            if self.is_value() {
                free_arc!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
            } else {
                let layout = Layout::from_size_align_unchecked(self.size(), ENTRY_ALIGN);
                dealloc(block.as_ptr(), layout);
            }
        }
    }
}

/// Lets AddressSanitizer report a use of a spare block, as it would a use after a free. The link stays
/// readable, as its search for leaks has to follow that.
#[inline(always)]
#[cfg_attr(not(chickadee_asan), expect(unused_variables))]
fn set_poisoned(block: NonNull<u8>, class: SizeClass, poisoned: bool) {
    #[cfg(chickadee_asan)]
    {
        unsafe extern "C" {
            safe fn __asan_poison_memory_region(start: *mut u8, size: usize);
            safe fn __asan_unpoison_memory_region(start: *mut u8, size: usize);
        }
        let set =
            if poisoned { __asan_poison_memory_region } else { __asan_unpoison_memory_region };
        set(block.as_ptr().wrapping_add(size_of::<Link>()), class.size() - size_of::<Link>());
    }
}

/// It starts with no room.
pub struct Pool {
    lists: [Cell<Link>; CLASSES],
    limit: Cell<isize>,
    /// The limit, less the bytes of the blocks.
    room: Cell<isize>,
    refusals: Cell<u32>,
}

impl Pool {
    pub fn new() -> Self {
        let lists = [const { Cell::new(None) }; CLASSES];
        Self { lists, limit: Cell::new(0), room: Cell::new(0), refusals: Cell::new(0) }
    }

    #[inline]
    pub fn set_limit(&self, bytes: usize) {
        self.room.set(self.room.get() + bytes as isize - self.limit.replace(bytes as isize));
    }

    #[inline(always)]
    pub fn take(&self, class: SizeClass) -> Option<NonNull<u8>> {
        let list = &self.lists[class.0];
        let block = list.get()?;
        set_poisoned(block, class, false);
        // SAFETY: `give` wrote the link.
        list.set(unsafe { block.cast::<Link>().read() });
        self.room.set(self.room.get() + class.footprint());
        Some(block)
    }

    /// Keeps the block or frees it.
    ///
    /// # Safety
    ///
    /// The caller gives up the block, which is of this class.
    #[inline(always)]
    pub unsafe fn give(&self, class: SizeClass, block: NonNull<u8>) {
        let room = self.room.get() - class.footprint();
        // SAFETY: the caller's promise. Every block has the size and the alignment of a link.
        unsafe {
            if room < 0 {
                return self.refuse(class, block);
            }
            block.cast::<Link>().write(self.lists[class.0].replace(Some(block)));
        }
        set_poisoned(block, class, true);
        self.room.set(room);
    }

    /// # Safety
    ///
    /// As for [`give`](Self::give).
    #[inline(never)]
    unsafe fn refuse(&self, class: SizeClass, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { class.free(block) };
        // Classes that have gone out of use must not keep the room for good.
        self.refusals.set((self.refusals.get() + 1) % PATIENCE);
        if self.refusals.get() == 0 {
            self.clear();
        }
    }

    pub fn clear(&self) {
        for class in (0..CLASSES).map(SizeClass) {
            while let Some(block) = self.take(class) {
                // SAFETY: the pool owned it.
                unsafe { class.free(block) };
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.clear();
    }
}
