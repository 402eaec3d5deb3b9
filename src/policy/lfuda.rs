//! Least frequently used, with dynamic ageing.

use super::Item;
use super::ranked::Rank;

pub(super) struct Lfuda;

impl Rank for Lfuda {
    fn rank(age: f64, uses: u32, item: &impl Item) -> f64 {
        age + f64::from(uses) * item.weight() as f64
    }
}
