//! A count-min sketch of how often keys are used, in four-bit counters.
//!
//! A key's four counters lie in one cache line, and only the smallest of them are raised. Blocks are
//! halved in turn, a few at a time, so ageing never pauses.

use crate::arena::LinearHashed;
use crate::sync::prefetch;

/// Four rows of 32 counters: the low and the high halves of the bytes, in each half of the block.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Block([[u8; 32]; 2]);

pub(super) struct Sketch {
    blocks: LinearHashed<Block, 64>,
    /// The number of blocks, if the user has set it.
    fixed: Option<usize>,
    /// The next block to halve.
    hand: usize,
    /// Progress towards halving it.
    debt: usize,
}

/// The half of the block, the byte and the shift of a key's counter in `row`.
#[inline]
fn counter(hash: u64, row: usize) -> (usize, usize, usize) {
    (row / 2, (hash >> (32 + 5 * row)) as usize % 32, row % 2 * 4)
}

impl Block {
    #[inline]
    fn counts(&self, hash: u64) -> [u8; 4] {
        let count = |(half, byte, shift): (usize, usize, usize)| self.0[half][byte] >> shift & 15;
        let count = |row| count(counter(hash, row));
        [count(0), count(1), count(2), count(3)]
    }

    fn merge(&mut self, other: Block) {
        for (byte, other) in self.0.as_flattened_mut().iter_mut().zip(other.0.as_flattened()) {
            *byte = (*byte & 0xf0).max(other & 0xf0) | (*byte & 15).max(other & 15);
        }
    }
}

#[inline]
fn least([a, b, c, d]: [u8; 4]) -> u8 {
    a.min(b).min(c.min(d))
}

impl Sketch {
    pub fn new(bytes: Option<usize>) -> Self {
        let fixed = bytes.map(|bytes| bytes.div_ceil(size_of::<Block>()));
        let mut blocks = LinearHashed::new();
        while blocks.step_towards(fixed.unwrap_or(0), Block::merge) {}
        Self { blocks, fixed, hand: 0, debt: 0 }
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.blocks.get(hash));
    }

    #[inline]
    pub fn frequency(&self, hash: u64) -> u8 {
        least(self.blocks.get(hash).counts(hash))
    }

    /// Counts a use, and returns the new frequency.
    #[inline(always)]
    pub fn count(&mut self, hash: u64) -> u8 {
        let block = self.blocks.get_mut(hash);
        let counts = block.counts(hash);
        let raised = (least(counts) + 1).min(15);
        for (row, &count) in counts.iter().enumerate() {
            let (half, byte, shift) = counter(hash, row);
            block.0[half][byte] += u8::from(count < raised) << shift;
        }
        raised
    }

    /// Counts uses until the frequency is at least this, or is full. Returns it.
    pub fn raise(&mut self, hash: u64, frequency: u8) -> u8 {
        (self.frequency(hash)..frequency.min(15)).for_each(|_| _ = self.count(hash));
        self.frequency(hash)
    }

    /// Takes a step towards the right size for this many entries.
    #[inline]
    pub fn follow(&mut self, entries: usize) -> bool {
        self.fixed.is_none()
            && self.blocks.step_towards(entries / 8 + (entries / 2 + 1).min(16), Block::merge)
    }

    /// Ages the sketch by one insert, at a pace that halves all of it every `period` inserts.
    #[inline]
    pub fn age(&mut self, period: usize) {
        self.debt += self.blocks.len();
        if self.debt >= period {
            self.halve(period);
        }
    }

    #[cold]
    fn halve(&mut self, period: usize) {
        while self.debt >= period {
            // The cap bounds the work when a large fixed sketch meets a small cache.
            self.debt = (self.debt - period).min(period.saturating_mul(64));
            self.hand = if self.hand + 1 < self.blocks.len() { self.hand + 1 } else { 0 };
            for byte in self.blocks.get_mut(self.hand as u64).0.as_flattened_mut() {
                *byte = *byte >> 1 & 0x77;
            }
        }
    }
}
