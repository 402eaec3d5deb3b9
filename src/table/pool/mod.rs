//! Reuse of the small allocations that entries and values leave.
//!
//! The cache frees in batches and allocates one at a time, which overflows an allocator's own
//! per-thread cache on both sides. So each thread keeps a small [`Stash`] of blocks, and exchanges
//! them in bulk with the table's [`Depot`]. Nobody waits for the depot: if it is busy or empty, the
//! allocator serves. Blocks hold no key or value.

mod class;
mod depot;

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::cell::RefCell;
use std::ptr::NonNull;
use std::sync::Arc;

use super::thread::with_stash;
use crate::sync::contain;
use class::{Block, Class, Shelves, set_poisoned};
pub(super) use depot::Depot;
use depot::LOT;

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

    /// `None` if it could not.
    pub fn clear(&self) -> Option<()> {
        *self.shelves.try_borrow_mut().ok()? = Shelves::default();
        Some(())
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
