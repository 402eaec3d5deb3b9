//! A hierarchical timer wheel that is exact to the nanosecond.
//!
//! A time is read as eleven digits of six bits. A timer is filed under the highest digit in which
//! it differs from `reached`, in the list for its value of that digit. When time enters a list's
//! span, the owner takes its timers one by one, and either expires each or files it again, lower
//! down. So every operation is O(1), and a timer is filed at most eleven times for one deadline.

use crate::arena::{Lists, Slot};

const BITS: u32 = 6;
const WIDTH: u32 = 1 << BITS;
const LEVELS: usize = 11;

/// A timer names a slot of its owner's. No timer is 0.
pub struct Wheel {
    timers: Lists<Slot>,
    /// For each level, a bit for each list that is not empty.
    occupied: [u64; LEVELS],
    /// No list's span starts before this.
    reached: u64,
}

impl Wheel {
    pub fn new() -> Self {
        Self { timers: Lists::new(WIDTH * LEVELS as u32), occupied: [0; LEVELS], reached: 0 }
    }

    fn occupy(&mut self, due: u64) -> Slot {
        let due = due.max(self.reached);
        let level = ((due ^ self.reached) | 1).ilog2() / BITS;
        let digit = (due >> (level * BITS)) as u32 % WIDTH;
        self.occupied[level as usize] |= 1 << digit;
        level * WIDTH + digit
    }

    fn vacate(&mut self, timer: Slot) {
        if let Some(list) = self.timers.alone_in(timer) {
            self.occupied[(list / WIDTH) as usize] &= !(1 << (list % WIDTH));
        }
    }

    pub fn schedule(&mut self, owner: Slot, due: u64) -> Slot {
        let list = self.occupy(due);
        self.timers.push_front(list, owner)
    }

    pub fn reschedule(&mut self, timer: Slot, due: u64) {
        self.vacate(timer);
        let list = self.occupy(due);
        self.timers.move_to_front(list, timer);
    }

    pub fn cancel(&mut self, timer: Slot) {
        self.vacate(timer);
        self.timers.remove(timer);
    }

    pub fn set_owner(&mut self, timer: Slot, owner: Slot) {
        self.timers[timer] = owner;
    }

    /// The start of the earliest span, and its list. On a tie the higher level comes first, so
    /// that it is empty before `reached` moves on.
    fn earliest(&self) -> Option<(u64, Slot)> {
        let first_of = |level: u32| {
            let occupied = Some(self.occupied[level as usize]).filter(|&bits| bits != 0)?;
            let digit = occupied.trailing_zeros();
            let above = u64::MAX.checked_shl((level + 1) * BITS).unwrap_or(0);
            Some((self.reached & above | u64::from(digit) << (level * BITS), level * WIDTH + digit))
        };
        (0..LEVELS as u32).rev().filter_map(first_of).min_by_key(|&(start, _)| start)
    }

    /// No timer is due before this.
    pub fn next_due(&self) -> Option<u64> {
        self.earliest().map(|(start, _)| start)
    }

    /// The owner of a timer that may be due. The caller cancels that timer, or reschedules it for
    /// later than `now`.
    pub fn poll(&mut self, now: u64) -> Option<Slot> {
        match self.earliest() {
            Some((start, list)) if start <= now => {
                self.reached = start;
                self.timers.before(list).map(|timer| self.timers[timer])
            }
            Some(_) => {
                self.reached = self.reached.max(now);
                None
            }
            None => {
                // An empty wheel can follow a clock that has gone back.
                self.reached = now;
                None
            }
        }
    }

    /// Gives back memory. `moved` gets the owner and the new name of each timer that moves.
    pub fn compact(&mut self, mut moved: impl FnMut(Slot, Slot)) {
        self.timers.compact(|&owner, _, timer| moved(owner, timer));
    }

    /// Every timer with its owner, after checking the structure.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) -> Vec<(Slot, Slot)> {
        self.timers.validate();
        assert!(self.next_due().is_none_or(|due| due >= self.reached));
        let lists = 0..WIDTH * LEVELS as u32;
        for list in lists.clone() {
            let marked = self.occupied[(list / WIDTH) as usize] >> (list % WIDTH) & 1 == 1;
            assert_eq!(marked, self.timers.before(list).is_some());
        }
        lists.flat_map(|list| self.timers.slots(list)).map(|t| (t, self.timers[t])).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn fires_exactly_the_due_timers_at_every_scale() {
        let mut rng = SmallRng::seed_from_u64(1);
        for scale in [4, 12, 30, 45, 58] {
            let (mut wheel, mut now) = (Wheel::new(), 0u64);
            let mut timers: Vec<Option<(Slot, u64)>> = Vec::new();
            let mut filings = 0;
            for _ in 0..300 {
                let due =
                    now.saturating_add(rng.random::<u64>() >> rng.random_range(58 - scale..64));
                timers.push(Some((wheel.schedule(timers.len() as Slot, due), due)));
                now = now.saturating_add(rng.random_range(0..1 << scale)).min(u64::MAX - 1);
                while let Some(owner) = wheel.poll(now) {
                    let (timer, due) = timers[owner as usize].unwrap();
                    if due <= now {
                        wheel.cancel(timer);
                        timers[owner as usize] = None;
                    } else {
                        wheel.reschedule(timer, due);
                        filings += 1;
                    }
                }
                wheel.compact(|owner, timer| timers[owner as usize].as_mut().unwrap().0 = timer);
                let soonest = timers.iter().flatten().map(|&(_, due)| due).min();
                assert!(soonest.is_none_or(|due| due > now));
                assert!(wheel.next_due() <= soonest);
                assert_eq!(wheel.validate().len(), timers.iter().flatten().count());
            }
            assert!(filings <= timers.len() * LEVELS);
        }
    }
}
