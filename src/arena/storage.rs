//! The two ways to store a policy's history: in atomics that partitions share, or in cells that one policy owns.

use alloc::boxed::Box;
use core::cell::Cell;
use core::ops::Deref;

/// A number that changes through a shared reference. Where threads share it, an update can be lost.
pub trait Settable<N>: Default {
    fn get(&self) -> N;
    fn set(&self, value: N);
}

pub trait Storage: Default + 'static {
    type U8: Settable<u8>;
    type U16: Settable<u16>;
    type U64: Settable<u64>;
    type Pointer<T: ?Sized>: Deref<Target = T>;

    fn allocate<T: Default>(len: usize) -> Self::Pointer<[T]>;
    fn allocate_array<T: Default, const N: usize>() -> Self::Pointer<[T; N]>;
}

#[derive(Default)]
pub struct Owned;

impl Storage for Owned {
    type U8 = Cell<u8>;
    type U16 = Cell<u16>;
    type U64 = Cell<u64>;
    type Pointer<T: ?Sized> = Box<T>;

    fn allocate<T: Default>(len: usize) -> Box<[T]> {
        (0..len).map(|_| T::default()).collect()
    }

    fn allocate_array<T: Default, const N: usize>() -> Box<[T; N]> {
        Self::allocate(N).try_into().ok().expect("it has that length")
    }
}

impl<N: Copy + Default> Settable<N> for Cell<N> {
    #[inline(always)]
    fn get(&self) -> N {
        Cell::get(self)
    }

    #[inline(always)]
    fn set(&self, value: N) {
        Cell::set(self, value);
    }
}
