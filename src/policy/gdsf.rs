//! Greedy-Dual-Size-Frequency.

use super::Item;
use super::ranked::Rank;

pub(super) struct Gdsf;

impl Rank for Gdsf {
    fn rank(age: f64, uses: u32, item: &impl Item) -> f64 {
        age + f64::from(uses) * item.weight() as f64 / item.size() as f64
    }
}
