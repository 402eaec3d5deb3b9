//! Loom does not track frees, so this allocator makes a use after one fail.
//!
//! It fills each small block with a pattern when that is freed, and keeps it out of use for a while. The pattern is
//! no address, and names none of loom's atomics. That shows a use which a schedule puts after its free. It
//! does not show a missing order between the two, for which the models have [`Probe`](crate::Probe).

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

const PATTERN: u8 = 0xdd;
const MAX_BYTES: usize = 4096;
const KEPT: usize = 512;

type Block = Option<(*mut u8, Layout)>;

std::thread_local! {
    static FREED: [Cell<Block>; KEPT] = const { [const { Cell::new(None) }; KEPT] };
    static OLDEST: Cell<usize> = const { Cell::new(0) };
}

struct Poisoning;

#[global_allocator]
static ALLOCATOR: Poisoning = Poisoning;

// SAFETY: each block is the system's, and goes back to it at most once, with its own layout.
unsafe impl GlobalAlloc for Poisoning {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        let mut block = Some((start, layout));
        if layout.size() <= MAX_BYTES {
            // SAFETY: the caller has given the block up.
            unsafe { start.write_bytes(PATTERN, layout.size()) };
            let oldest = OLDEST.replace((OLDEST.get() + 1) % KEPT);
            block = FREED.with(|freed| freed[oldest].replace(block));
        }
        if let Some((start, layout)) = block {
            // SAFETY: as above.
            unsafe { System.dealloc(start, layout) };
        }
    }
}
