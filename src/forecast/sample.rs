//! Which keys are followed. A key is in the sample if its position is below its odds, so a lower rate only drops keys.

use std::num::NonZeroU32;

use super::event::Hash;
use crate::policy::{Ticket, Usage};

/// One more than the last position.
const ALL: f64 = (1u64 << 32) as f64;
/// An entry that takes this part of the limit is always followed, and a smaller one in proportion.
const LARGE: f64 = 1.0 / 512.0;
/// Weights are scaled down with sizes, and are whole numbers. So they are first multiplied by this.
const WEIGHT_UNIT: f64 = 4096.0;

#[derive(Clone, Copy)]
pub struct Sample {
    /// The share of small entries that are followed.
    pub rate: f64,
    /// The odds that each byte gives an entry. A few large entries can take much of a cache, and a plain sample of them
    /// would say little.
    pub per_byte: f64,
}

#[inline]
pub fn position(hash: Hash) -> u64 {
    hash >> 8
}

/// What the policy takes for the hash. Sampled keys share their top bits, so all are mixed.
pub fn mix(hash: Hash) -> NonZeroU32 {
    NonZeroU32::new((hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32)
        .unwrap_or(NonZeroU32::MIN)
}

impl Sample {
    pub fn new(rate: f64, limit: Usage) -> Self {
        Self { rate, per_byte: 1.0 / (LARGE * limit.bytes.max(1) as f64) }
    }

    /// The chance that an entry of this size is followed.
    #[inline]
    pub fn odds(self, size: usize) -> f64 {
        (size as f64 * self.per_byte).clamp(self.rate, 1.0)
    }

    /// Entries of this size are followed at the positions below this.
    #[inline]
    pub fn end(self, size: usize) -> u64 {
        (self.odds(size) * ALL) as u64
    }

    #[inline]
    pub fn has(self, hash: Hash, size: usize) -> bool {
        position(hash) < self.end(size)
    }

    /// The part of a multiple of a limit that falls to the sample.
    pub fn share_of(self, limit: Usage, scale: f64) -> Usage {
        Usage {
            entries: (limit.entries as f64 * scale * self.rate).round() as usize,
            bytes: (limit.bytes as f64 * scale * self.rate).round() as u128,
        }
    }

    /// An entry that is followed more often than the rest is that much smaller. If `by_density`, so is its weight.
    pub fn ticket(
        self,
        number: u32,
        hash: Hash,
        size: usize,
        weight: u64,
        by_density: bool,
    ) -> Ticket {
        let shrink = self.rate / self.odds(size);
        let weight = weight as f64 * WEIGHT_UNIT * if by_density { shrink } else { 1.0 };
        let size = ((size as f64 * shrink).round() as usize).max(1);
        Ticket { number, hash: mix(hash), size, weight: weight.ceil() as u64 }
    }
}
