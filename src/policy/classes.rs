//! Density classes. An entry's density is its weight for the room that it takes.
//!
//! Each of the default policy's segments has a queue for each power of two of density. The segment's
//! *back* is the back of whichever queue has been idle the longest for its density. So a class that is twice
//! as dense stays twice as long, as under GreedyDual, and with equal densities a segment is one plain queue.

use super::Item;
use super::queues::{DensityClass, PagedQueues, QueueId, QueueNode};
use crate::arena::Slot;

/// A class stands for a power of two from the first entry's density, which is at most this.
const MAX_POWER: i64 = 31;
const POWERS: usize = 2 * MAX_POWER as usize + 1;
const NO_CLASS: DensityClass = DensityClass::MAX;

/// Numbers the classes in the order in which they are needed, so that few have small numbers.
pub(super) struct Classifier {
    /// The bits of the density at the middle of class 0, once there has been an entry.
    origin: Option<i64>,
    /// For each power, from the lowest.
    classes: [DensityClass; POWERS],
    /// For each class, the index of its power.
    powers: [u8; POWERS],
    /// How many classes have been numbered.
    count: usize,
}

impl Classifier {
    pub fn new() -> Self {
        Self {
            origin: None,
            classes: [NO_CLASS; POWERS],
            powers: [MAX_POWER as u8; POWERS],
            count: 0,
        }
    }

    /// Densities are now in another unit, so the next one is the new middle.
    pub fn recentre(&mut self) {
        self.origin = None;
    }

    #[inline]
    pub fn has_several(&self) -> bool {
        self.count > 1
    }

    /// What an entry takes for its weight, relative to the first entry.
    #[inline]
    pub fn bulk(&self, class: DensityClass) -> f32 {
        // This is 2 to the minus power. Without `std` there is no `powi`.
        f32::from_bits((127 + MAX_POWER as u32 - u32::from(self.powers[usize::from(class)])) << 23)
    }

    /// `limits` gives a bit for each class that may have entries, and how many classes there may be.
    #[inline]
    pub fn class(&mut self, density: f64, limits: impl FnOnce() -> (u64, usize)) -> DensityClass {
        // The bits of a positive float are close to its logarithm, with 52 of them after the point.
        let bits = density.to_bits() as i64;
        let power = (bits - *self.origin.get_or_insert(bits) + (1 << 51)) >> 52;
        let index = (power.clamp(-MAX_POWER, MAX_POWER) + MAX_POWER) as usize;
        match self.classes[index] {
            NO_CLASS => self.add(index, limits()),
            class => class,
        }
    }

    /// Each class takes pages of its own. So if there are too many, a new power joins the nearest.
    #[cold]
    fn add(&mut self, index: usize, (in_use, most): (u64, usize)) -> DensityClass {
        let mut class = in_use.trailing_ones() as usize;
        if self.count < most.min(POWERS) {
            class = self.count;
            self.count += 1;
        } else if class >= self.count || in_use.count_ones() as usize >= most {
            let used = (0..POWERS).filter(|&other| self.classes[other] != NO_CLASS);
            return used
                .min_by_key(|other| other.abs_diff(index))
                .map_or(0, |other| self.classes[other]);
        }
        self.classes
            .iter_mut()
            .filter(|old| usize::from(**old) == class)
            .for_each(|old| *old = NO_CLASS);
        self.powers[class] = index as u8;
        self.classes[index] = class as DensityClass;
        class as DensityClass
    }
}

/// Finds one segment's back. It looks at every class only when the leader falls behind.
#[derive(Clone, Copy)]
pub(super) struct Back {
    /// The segment's queue of class 0.
    first: QueueId,
    /// Added to each idle time, in ticks. It keeps a recent use from outweighing any density.
    grace: f32,
    /// A bit for each class that may have entries.
    pub classes: u64,
    leader: QueueId,
    /// The highest score of any other class when they were last compared. It is negative if none had entries.
    runner_up: f32,
}

impl Back {
    pub fn new(first: QueueId, grace: f32) -> Self {
        Self { first, grace, classes: 0, leader: first, runner_up: f32::INFINITY }
    }

    /// An entry has joined this class's queue.
    #[inline]
    pub fn note(&mut self, class: DensityClass) {
        if self.classes >> class & 1 == 0 {
            self.classes |= 1 << class;
            self.runner_up = f32::INFINITY;
        }
    }

    /// Time has passed, or the newest insert has changed.
    #[inline]
    pub fn forget(&mut self) {
        if self.classes != 1 << self.leader.class() {
            self.runner_up = f32::INFINITY;
        }
    }

    /// `idle` reads an entry's idle time from its node's data.
    #[inline(always)]
    pub fn find<'a, T: Item>(
        &mut self,
        queues: &'a PagedQueues<T>,
        classifier: &Classifier,
        idle: impl Fn(u32) -> u16,
    ) -> Option<QueueNode<'a, T>> {
        let score =
            |data| (f32::from(idle(data)) + self.grace) * classifier.bulk(self.leader.class());
        match queues.oldest(self.leader) {
            Some(node)
                if self.runner_up.is_sign_negative() || score(node.data) >= self.runner_up =>
            {
                Some(node)
            }
            None if self.classes == 0 => None,
            _ => self.compare(queues, classifier, idle).map(|slot| queues.node(slot)),
        }
    }

    #[cold]
    #[inline(never)]
    fn compare<T: Item>(
        &mut self,
        queues: &PagedQueues<T>,
        classifier: &Classifier,
        idle: impl Fn(u32) -> u16,
    ) -> Option<Slot> {
        let (mut best, mut best_score, mut left) = (None, -1.0, self.classes);
        self.runner_up = -1.0;
        while left != 0 {
            let class = left.trailing_zeros() as DensityClass;
            let queue = self.first.in_class(class);
            left &= left - 1;
            if let Some(QueueNode { slot, data, .. }) = queues.oldest(queue) {
                let score = (f32::from(idle(data)) + self.grace) * classifier.bulk(class);
                self.runner_up = self.runner_up.max(score.min(best_score));
                if score > best_score {
                    (best, best_score, self.leader) = (Some(slot), score, queue);
                }
            } else if queues.back(queue).is_none() {
                self.classes &= !(1 << class);
            }
        }
        best
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate<T: Item>(&self, queues: &PagedQueues<T>) {
        let mut own = queues.all().filter(|queue| queue.in_class(0) == self.first);
        assert!(
            own.all(|queue| queues.back(queue).is_none() || self.classes >> queue.class() & 1 == 1)
        );
    }
}
