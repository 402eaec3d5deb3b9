//! A count-min sketch of how often keys are used, in four-bit counters.
//!
//! A key's four counters lie in one cache line, and only the smallest of them are raised. Blocks are
//! halved in turn, a few at a time, so ageing never pauses.

use crate::arena::Elastic;
use crate::sync::prefetch;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Block([u64; 8]);

pub(super) struct Sketch {
    blocks: Elastic<Block, 64>,
    /// The number of blocks, if the user has set it.
    fixed: Option<usize>,
    /// The next block to halve.
    hand: usize,
    /// Progress towards halving it.
    debt: usize,
}

/// The word and shift of each of a key's counters.
#[inline(always)]
fn counters(hash: u64) -> [(usize, u32); 4] {
    std::array::from_fn(|row| {
        let bits = (hash >> (32 + 5 * row)) as u32;
        (2 * row + (bits >> 4 & 1) as usize, (bits & 15) * 4)
    })
}

impl Block {
    #[inline(always)]
    fn least(&self, counters: [(usize, u32); 4]) -> u64 {
        counters.iter().fold(15, |least, &(word, shift)| least.min(self.0[word] >> shift & 15))
    }

    fn merge(&mut self, other: Block) {
        for (word, other) in self.0.iter_mut().zip(other.0) {
            let larger = |shift: u32| u64::max(*word & 15 << shift, other & 15 << shift);
            *word = (0..64).step_by(4).map(larger).sum();
        }
    }
}

impl Sketch {
    pub fn new(bytes: Option<usize>) -> Self {
        let fixed = bytes.map(|bytes| bytes.div_ceil(size_of::<Block>()));
        let mut blocks = Elastic::new();
        while blocks.step_towards(fixed.unwrap_or(0), Block::merge) {}
        Self { blocks, fixed, hand: 0, debt: 0 }
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.blocks.get(hash));
    }

    #[inline(always)]
    pub fn frequency(&self, hash: u64) -> u8 {
        self.blocks.get(hash).least(counters(hash)) as u8
    }

    #[inline(always)]
    pub fn count(&mut self, hash: u64) {
        let (block, counters) = (self.blocks.get_mut(hash), counters(hash));
        let least = block.least(counters);
        if least < 15 {
            for (word, shift) in counters {
                block.0[word] += u64::from(block.0[word] >> shift & 15 == least) << shift;
            }
        }
    }

    /// Takes a step towards the right size for this many entries.
    #[inline]
    pub fn follow(&mut self, entries: usize) -> bool {
        self.fixed.is_none() && self.blocks.step_towards(entries / 8 + 16, Block::merge)
    }

    /// Ages the sketch by one insert, at a pace that halves all of it every `period` inserts.
    #[inline]
    pub fn age(&mut self, period: usize) {
        // The cap bounds the work when a large fixed sketch meets a small cache.
        self.debt += self.blocks.len().min(period.saturating_mul(64));
        while self.debt >= period {
            self.debt = (self.debt - period).min(period.saturating_mul(64));
            self.hand = if self.hand + 1 < self.blocks.len() { self.hand + 1 } else { 0 };
            for word in &mut self.blocks.get_mut(self.hand as u64).0 {
                *word = *word >> 1 & 0x7777_7777_7777_7777;
            }
        }
    }
}
