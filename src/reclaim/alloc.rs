//! Reuse of the small allocations that entries and values leave.
//!
//! The cache frees in batches and allocates one at a time, which overflows an allocator's own
//! per-thread cache on both sides. So each thread keeps a small pool of blocks, which its own
//! evictions and overwrites fill. Blocks hold no key or value.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::ptr::NonNull;
use std::sync::Arc;

use super::pool::SizeClass;
use super::scratch::OwnScratch;
use crate::sync::contain;

/// # Safety
///
/// The caller owns the block, which is of this class.
#[inline(always)]
unsafe fn give(own: Option<OwnScratch<'_>>, class: SizeClass, block: NonNull<u8>) {
    // SAFETY: the caller's promise.
    unsafe {
        match own {
            Some(own) => own.pool().give(class, block),
            None => class.free(block),
        }
    }
}

/// Memory for an entry or a placeholder.
///
/// # Safety
///
/// The layout's size is not 0.
#[inline(always)]
pub unsafe fn allocate_entry(own: OwnScratch<'_>, layout: Layout) -> NonNull<u8> {
    if let Some(class) = SizeClass::of_entry(layout) {
        if let Some(block) = own.pool().take(class) {
            return block;
        }
    }
    // SAFETY: the layout is not empty.
    NonNull::new(unsafe { alloc(layout) }).unwrap_or_else(|| handle_alloc_error(layout))
}

/// # Safety
///
/// The caller owns `start`, which is from [`allocate_entry`] with this layout.
#[inline(always)]
pub unsafe fn release_entry(own: Option<OwnScratch<'_>>, start: NonNull<u8>, layout: Layout) {
    // SAFETY: the caller's promise. Layouts of one class are equal.
    unsafe {
        match SizeClass::of_entry(layout) {
            Some(class) => give(own, class, start),
            None => dealloc(start.as_ptr(), layout),
        }
    }
}

/// As `Arc::new`.
#[inline(always)]
pub fn new_value<V>(own: OwnScratch<'_>, value: V) -> Arc<V> {
    match SizeClass::of_value::<V>().and_then(|class| own.pool().take(class)) {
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
pub fn release_value<V>(own: Option<OwnScratch<'_>>, mut value: Arc<V>) {
    let Some(class) = SizeClass::of_value::<V>().filter(|_| Arc::get_mut(&mut value).is_some())
    else {
        contain(|| drop(value));
        return;
    };
    // SAFETY: an `Arc` is not null. No other `Arc` or `Weak` shares this one, so the value is the
    // caller's to drop, which leaves a block of this class even if the destructor panics.
    unsafe {
        let block = NonNull::new_unchecked(Arc::into_raw(value).cast_mut());
        contain(|| block.drop_in_place());
        give(own, class, block.cast());
    }
}
