//! An entry point, a heap and a panic handler. Output and the exit status are Linux system calls, which the emulator takes.

use core::alloc::{GlobalAlloc, Layout};
use core::arch::asm;
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const EXIT: usize = 1;
const WRITE: usize = 4;

fn system_call(number: usize, [a, b, c]: [usize; 3]) {
    // SAFETY: the callers only read memory of their own, or exit. The compiler reserves r7, so it is saved and restored.
    unsafe {
        asm!("mov r4, r7", "mov r7, r3", "svc 0", "mov r7, r4", inout("r0") a => _, in("r1") b, in("r2") c, in("r3") number, out("r4") _);
    }
}

fn exit(status: usize) -> ! {
    loop {
        system_call(EXIT, [status, 0, 0]);
    }
}

struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        system_call(WRITE, [1, text.as_ptr() as usize, text.len()]);
        Ok(())
    }
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    crate::main();
    let _ = writeln!(Console, "The unsync cache works without std.");
    exit(0)
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let _ = writeln!(Console, "{info}");
    exit(1)
}

const HEAP_SIZE: usize = 64 << 20;
static mut HEAP: [u8; HEAP_SIZE] = [0; HEAP_SIZE];

/// It never frees, and counts the bytes that it has given out.
struct Bump(AtomicUsize);

#[global_allocator]
static ALLOCATOR: Bump = Bump(AtomicUsize::new(0));

// SAFETY: each call reserves a range of the heap of its own, with room to align the block.
unsafe impl GlobalAlloc for Bump {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size() + layout.align();
        let start = self.0.fetch_add(size, Relaxed);
        if start + size > HEAP_SIZE {
            return core::ptr::null_mut();
        }
        let block = (&raw mut HEAP).cast::<u8>().wrapping_add(start);
        block.wrapping_add(block.align_offset(layout.align()))
    }

    unsafe fn dealloc(&self, _block: *mut u8, _layout: Layout) {}
}
