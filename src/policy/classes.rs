//! Density classes. An entry's density is its weight for the room that it takes.
//!
//! Each of the default policy's segments has a queue for each power of two of density. The segment's
//! *back* is the back of whichever queue has been idle the longest for its density. So a class that is twice
//! as dense stays twice as long, as under GreedyDual, and with equal densities a segment is one plain queue.

use super::Item;
use super::queues::{Class, Queue, Queues};
use crate::arena::Slot;

/// The classes are 0, -1, 1, -2 and so on, in powers of two from the first entry's density. That order keeps
/// the numbers of the queues in use small.
const MAX_POWER: i64 = 31;

/// What an entry of each class takes for its weight, relative to class 0.
const BULK: [f32; 64] = {
    let (mut bulk, mut class) = ([1.0; 64], 1);
    while class < bulk.len() {
        let factor = (1u64 << class.div_ceil(2)) as f32;
        bulk[class] = if class % 2 == 1 { factor } else { 1.0 / factor };
        class += 1;
    }
    bulk
};

#[inline]
pub(super) fn bulk(class: Class) -> f32 {
    BULK[usize::from(class) % BULK.len()]
}

/// The bits of the density at the middle of class 0, once there has been an entry.
#[derive(Default)]
pub(super) struct Classifier(Option<i64>);

impl Classifier {
    #[inline]
    pub fn class(&mut self, density: f64) -> Class {
        // The bits of a positive float are close to its logarithm, with 52 of them after the point.
        let bits = density.to_bits() as i64;
        let power = (bits - *self.0.get_or_insert(bits) + (1 << 51)) >> 52;
        if power == 0 {
            return 0;
        }
        let power = power.clamp(-MAX_POWER, MAX_POWER);
        (power << 1 ^ power >> 63) as Class
    }
}

/// Finds one segment's back. It looks at every class only when the leader falls behind.
#[derive(Clone, Copy)]
pub(super) struct Back {
    /// The segment's queue of class 0.
    first: Queue,
    /// Added to each idle time, in ticks. It keeps a recent use from outweighing any density.
    grace: f32,
    /// A bit for each class that may have entries.
    classes: u64,
    leader: Queue,
    /// The highest score of any other class when they were last compared. It is negative if none had entries.
    runner_up: f32,
}

impl Back {
    pub fn new(first: Queue, grace: f32) -> Self {
        Self { first, grace, classes: 0, leader: first, runner_up: f32::INFINITY }
    }

    /// An entry has joined this class's queue.
    #[inline]
    pub fn note(&mut self, class: Class) {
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
    pub fn find<T: Item>(&mut self, queues: &Queues<T>, idle: impl Fn(u32) -> u16) -> Option<Slot> {
        let score =
            |slot| (f32::from(idle(queues.data(slot))) + self.grace) * bulk(self.leader.class());
        match queues.oldest(self.leader) {
            Some(slot) if self.runner_up < 0.0 || score(slot) >= self.runner_up => Some(slot),
            _ => self.compare(queues, idle),
        }
    }

    #[inline(never)]
    fn compare<T: Item>(&mut self, queues: &Queues<T>, idle: impl Fn(u32) -> u16) -> Option<Slot> {
        let (mut best, mut best_score, mut left) = (None, -1.0, self.classes);
        self.runner_up = -1.0;
        while left != 0 {
            let class = left.trailing_zeros() as Class;
            let queue = self.first.in_class(class);
            left &= left - 1;
            if let Some(slot) = queues.oldest(queue) {
                let score = (f32::from(idle(queues.data(slot))) + self.grace) * bulk(class);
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
    pub fn validate<T: Item>(&self, queues: &Queues<T>) {
        let mut own = queues.all().filter(|queue| queue.in_class(0) == self.first);
        assert!(
            own.all(|queue| queues.back(queue).is_none() || self.classes >> queue.class() & 1 == 1)
        );
    }
}
