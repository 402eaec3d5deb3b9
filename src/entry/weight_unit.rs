//! What makes one namespace's weights comparable with the others', if they are times.

use crate::sync::{Ordering::Relaxed, hint};

/// The weight that counts as a plain entry's. It follows the median of those that it is shown, and until it has
/// been shown one, weights count as they are.
#[derive(Default)]
pub struct WeightUnit(hint::AtomicU64);

impl WeightUnit {
    /// Moves towards the weight by up to an eighth. An update that a race loses does not matter.
    pub fn observe(&self, weight: u64) {
        let moved = match self.0.load(Relaxed) {
            0 => weight,
            unit => weight.clamp(unit - unit.div_ceil(9), unit.saturating_add(unit.div_ceil(8))),
        };
        self.0.store(moved.max(1), Relaxed);
    }

    /// The weight in whole units. Only a weight of 0 counts as less than one.
    #[inline]
    pub fn convert(&self, weight: u64) -> u64 {
        match self.0.load(Relaxed) {
            0 => weight,
            unit => (weight.saturating_add(unit / 2) / unit).max(weight.min(1)),
        }
    }
}
