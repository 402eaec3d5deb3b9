//! The sum of the tenants' minimums, and their scaling down to the cache's limits.

use crate::policy::Usage;

/// A change of scale costs a step for each tenant. With more tenants than this, the sums are rounded
/// up to [`COARSE_BITS`], so that the scale seldom changes.
const FEW_TENANTS: usize = 64;
const COARSE_BITS: u32 = 8;

/// A fraction of at most 1.
#[derive(Clone, Copy, Default, PartialEq)]
enum Fraction {
    #[default]
    Whole,
    Part {
        limit: u128,
        sum: u128,
    },
}

impl Fraction {
    fn new(limit: u128, sum: u128, tenants: usize) -> Self {
        if sum <= limit {
            return Self::Whole;
        }
        let ignored =
            if tenants > FEW_TENANTS { (sum.ilog2() + 1).saturating_sub(COARSE_BITS) } else { 0 };
        Self::Part { limit, sum: sum.next_multiple_of(1 << ignored) }
    }

    fn of(self, amount: u128) -> u128 {
        match self {
            Self::Whole => amount,
            Self::Part { limit, sum } => amount * limit / sum,
        }
    }
}

#[derive(Default)]
pub struct Minimums {
    tenants: usize,
    /// Of entries, and of bytes.
    sums: [u128; 2],
    scale: [Fraction; 2],
}

fn parts(usage: Usage) -> [u128; 2] {
    [usage.entries as u128, usage.bytes]
}

impl Minimums {
    /// One tenant's minimum has changed. Call [`fit_to`](Self::fit_to) next.
    pub fn exchange(&mut self, new: Usage, old: Usage) {
        let count = |minimum| usize::from(minimum != Usage::default());
        self.tenants = self.tenants + count(new) - count(old);
        self.sums = [0, 1].map(|part| self.sums[part] + parts(new)[part] - parts(old)[part]);
    }

    /// Returns whether the scale has changed.
    pub fn fit_to(&mut self, limit: Usage) -> bool {
        let scale =
            [0, 1].map(|part| Fraction::new(parts(limit)[part], self.sums[part], self.tenants));
        std::mem::replace(&mut self.scale, scale) != scale
    }

    pub fn scaled(&self, minimum: Usage) -> Usage {
        let [entries, bytes] = [0, 1].map(|part| self.scale[part].of(parts(minimum)[part]));
        Usage { entries: entries as usize, bytes }
    }
}
