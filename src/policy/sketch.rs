//! A count-min sketch of how often keys are used, in four-bit counters.
//!
//! A key's four counters lie in one cache line, and only the smallest of them are raised. Blocks are
//! halved in turn, a few at a time, so ageing never pauses.

use crate::arena::{HashCell, LinearHashed, Settable, Storage};

/// Four rows of 32 counters: the low and the high halves of the bytes, in each half of the block.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Block<S: Storage>([[S::U8; 32]; 2]);

#[derive(Default)]
pub(super) struct Sketch<S: Storage>(pub LinearHashed<Block<S>, S, 64>);

impl<S: Storage> Block<S> {
    /// The byte and the shift of a key's counter in `row`.
    #[inline(always)]
    fn counter(&self, hash: u64, row: usize) -> (&S::U8, usize) {
        (&self.0[row / 2][(hash >> (32 + 5 * row)) as usize % 32], row % 2 * 4)
    }

    #[inline(always)]
    fn counts(&self, hash: u64) -> [u32; 4] {
        let count = |(byte, shift): (&S::U8, usize)| u32::from(byte.get()) >> shift & 15;
        let count = |row| count(self.counter(hash, row));
        [count(0), count(1), count(2), count(3)]
    }

    fn update(&self, other: &Self, change: impl Fn(u8, u8) -> u8) {
        for (byte, other) in self.0.as_flattened().iter().zip(other.0.as_flattened()) {
            byte.set(change(byte.get(), other.get()));
        }
    }
}

impl<S: Storage> HashCell for Block<S> {
    fn copy_from(&self, other: &Self) {
        self.update(other, |_, other| other);
    }

    fn merge(&self, other: &Self) {
        self.update(other, |own, other| {
            (own & 0xf0).max(other & 0xf0) | (own & 15).max(other & 15)
        });
    }
}

#[inline]
fn least([a, b, c, d]: [u32; 4]) -> u32 {
    a.min(b).min(c.min(d))
}

impl<S: Storage> Sketch<S> {
    #[inline]
    pub fn frequency(&self, hash: u64) -> u8 {
        least(self.0.get(hash).counts(hash)) as u8
    }

    /// Counts a use, and returns the new frequency.
    #[inline(always)]
    pub fn count(&self, hash: u64) -> u8 {
        let block = self.0.get(hash);
        let counts = block.counts(hash);
        let least = least(counts);
        if least == 15 {
            return 15;
        }
        for (row, &count) in counts.iter().enumerate() {
            let (byte, shift) = block.counter(hash, row);
            byte.set(byte.get().wrapping_add(u8::from(count == least) << shift));
        }
        least as u8 + 1
    }

    /// Counts uses until the frequency is at least this, or is full. Returns it.
    pub fn raise(&self, hash: u64, frequency: u8) -> u8 {
        (self.frequency(hash)..frequency.min(15)).for_each(|_| _ = self.count(hash));
        self.frequency(hash)
    }

    /// Takes the right size for this many entries, unless the user has fixed its bytes.
    pub fn follow(&mut self, entries: usize, fixed: Option<usize>) {
        let fitted = entries / 8 + (entries / 2 + 1).min(16);
        self.0.resize(fixed.map_or(fitted, |bytes| bytes.div_ceil(size_of::<Block<S>>())));
    }

    pub fn halve(&self, index: usize) {
        let block = self.0.get(index as u64);
        block.update(block, |byte, _| byte >> 1 & 0x77);
    }
}
