//! The two ways to store a policy's history: in atomics that partitions share, or in cells that one policy owns.

use alloc::boxed::Box;
use core::cell::Cell;
use core::ops::Deref;

/// A number that changes through a shared reference. Where threads share it, an update can be lost.
pub trait Word<N>: Default {
    fn get(&self) -> N;
    fn set(&self, value: N);
}

pub trait Storage: Default + 'static {
    type U8: Word<u8>;
    type U16: Word<u16>;
    type U64: Word<u64>;
    type Chunk<T>: Deref<Target = [T]> + FromIterator<T>;
}

#[derive(Default)]
pub struct Owned;

impl Storage for Owned {
    type U8 = Cell<u8>;
    type U16 = Cell<u16>;
    type U64 = Cell<u64>;
    type Chunk<T> = Box<[T]>;
}

impl<N: Copy + Default> Word<N> for Cell<N> {
    #[inline(always)]
    fn get(&self) -> N {
        Cell::get(self)
    }

    #[inline(always)]
    fn set(&self, value: N) {
        Cell::set(self, value);
    }
}
