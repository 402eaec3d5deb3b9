//! A running median.

/// Follows the median of a stream of positive numbers, by a hundredth for each. Unlike a mean, it
/// is not thrown by an extreme one.
#[derive(Default)]
pub(super) struct Median(f64);

impl Median {
    #[inline]
    pub fn see(&mut self, value: f64) {
        // Unlike `max` and `min`, these comparisons spend nothing on NaN.
        let (low, high) = (self.0 * 0.99, self.0 * 1.01);
        let raised = if value < low { low } else { value };
        self.0 = if raised > high && self.0 != 0.0 { high } else { raised };
    }

    /// A number as a multiple of the median, or 1 if there is none yet.
    #[inline]
    pub fn relative(&self, value: f64) -> f64 {
        if self.0 == 0.0 { 1.0 } else { value / self.0 }
    }
}
