//! Storage that threads share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};

use super::{Settable, Storage};

#[derive(Default)]
pub struct Atomic;

impl Storage for Atomic {
    type U8 = AtomicU8;
    type U16 = AtomicU16;
    type U64 = AtomicU64;
    type Pointer<T: ?Sized> = Arc<T>;

    fn allocate<T: Default>(len: usize) -> Arc<[T]> {
        (0..len).map(|_| T::default()).collect()
    }

    fn allocate_array<T: Default, const N: usize>() -> Arc<[T; N]> {
        Self::allocate(N).try_into().ok().expect("it has that length")
    }
}

macro_rules! words {
    ($($atomic:ty: $number:ty),*) => {$(
        impl Settable<$number> for $atomic {
            #[inline(always)]
            fn get(&self) -> $number {
                self.load(Relaxed)
            }

            #[inline(always)]
            fn set(&self, value: $number) {
                self.store(value, Relaxed);
            }
        }
    )*};
}

words!(AtomicU8: u8, AtomicU16: u16, AtomicU64: u64);
