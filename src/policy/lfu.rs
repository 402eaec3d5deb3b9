//! Least frequently used.

use super::Item;
use super::ranked::Rank;

pub(super) struct Lfu;

impl Rank for Lfu {
    fn rank(_age: f64, uses: u32, _item: &impl Item) -> f64 {
        f64::from(uses)
    }
}
