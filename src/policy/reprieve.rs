//! Finds the entries that are worth more than their place in line says.
//!
//! An entry's density is its weight for the room that it takes. When all densities are about equal,
//! nothing here has any effect.

/// Follows the median of a stream of positive numbers, by a hundredth for each. Unlike a mean, it
/// is not thrown by an extreme weight.
#[derive(Default)]
struct Median(f64);

impl Median {
    #[inline]
    fn see(&mut self, value: f64) {
        // Unlike `max` and `min`, these comparisons spend nothing on NaN.
        let (low, high) = (self.0 * 0.99, self.0 * 1.01);
        let raised = if value < low { low } else { value };
        self.0 = if raised > high && self.0 != 0.0 { high } else { raised };
    }
}

/// How much denser than the usual victim an entry has to be to get a hearing.
const MARGIN: f64 = 1.3;
/// The bar rises by this much at a reprieve, and falls by twice as much otherwise, so that it
/// settles where there are two reprieves for each eviction.
const BAR_STEP: f64 = 0.02;
/// In ticks. It keeps a recent use from outweighing everything else.
const MIN_IDLE: f64 = 8.0;

#[derive(Default)]
pub(super) struct Reprieves {
    /// The density of the entries that reach the back of the main space.
    resident: Median,
    /// The density of the entries that are evicted.
    evicted: Median,
    /// The score that earns a reprieve.
    bar: f64,
}

impl Reprieves {
    /// A density as a multiple of the usual resident's.
    #[inline]
    pub fn relative(&self, density: f64) -> f64 {
        if self.resident.0 == 0.0 { 1.0 } else { density / self.resident.0 }
    }

    #[inline]
    pub fn note_eviction(&mut self, density: f64) {
        self.evicted.see(density);
    }

    /// Whether an entry that is next to go should have another round instead.
    #[inline]
    pub fn grant(&mut self, density: f64, idle: u16, frequency: impl FnOnce() -> u8) -> bool {
        self.resident.see(density);
        let mut reprieved = false;
        if density > self.evicted.0 * MARGIN {
            let score = density * (f64::from(frequency()) + 1.0) / (f64::from(idle) + MIN_IDLE);
            // The bar has to be able to recover from a long fall, and to ignore one extreme score.
            self.bar = self.bar.max(self.evicted.0.min(score) * 1e-3);
            reprieved = score > self.bar;
        }
        // The floor keeps the arithmetic out of the slow subnormal range.
        self.bar =
            (self.bar * if reprieved { 1.0 + BAR_STEP } else { 1.0 - 2.0 * BAR_STEP }).max(1e-100);
        reprieved
    }
}
