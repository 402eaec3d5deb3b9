//! A hierarchical timer wheel that is exact to the nanosecond.
//!
//! A time is read as eleven digits of six bits. A timer is filed under the highest digit in which
//! it differs from `reached`, in the list for its value of that digit. When time enters a list's
//! span, the owner takes its timers one by one, and either expires each or files it again, lower
//! down. So every operation is O(1), and a timer is filed at most eleven times for one deadline.
//!
//! A list is a stack of pages, all full but the top one. Cancelling a timer moves the list's last
//! timer into its cell, so a timer takes one word here and an index in its entry.

use std::ops::{Index, IndexMut};

const BITS: u32 = 6;
const WIDTH: usize = 1 << BITS;
const LEVELS: usize = 11;
const CELLS: usize = if cfg!(test) { 4 } else { 32 };

/// A wheel with no more than this many pages in use gives back the others, as that is then quick.
const FEW_PAGES: usize = 256;

pub trait Timer {
    /// Tells the timer where it is. No timer is at 0.
    fn set_index(&self, index: u32);
}

struct Page<T> {
    timers: Vec<T>,
    /// The next page of its list, or of the vacant pages. Page 0 stands for none.
    below: u32,
    list: u16,
}

/// The top page of each list. A level is allocated for its first timer.
#[derive(Default)]
struct Tops([Option<Box<[u32; WIDTH]>>; LEVELS]);

impl Index<usize> for Tops {
    type Output = u32;

    #[inline]
    fn index(&self, list: usize) -> &u32 {
        self.0[list / WIDTH].as_ref().map_or(&0, |level| &level[list % WIDTH])
    }
}

impl IndexMut<usize> for Tops {
    fn index_mut(&mut self, list: usize) -> &mut u32 {
        &mut self.0[list / WIDTH].get_or_insert_with(|| Box::new([0; WIDTH]))[list % WIDTH]
    }
}

pub struct Wheel<T> {
    pages: Vec<Page<T>>,
    first_vacant: u32,
    /// How many pages are in lists.
    in_use: usize,
    tops: Tops,
    /// For each level, a bit for each list that is not empty.
    occupied: [u64; LEVELS],
    /// The start of the earliest span, and its list. On a tie the higher level comes first, so that
    /// it is empty before `reached` moves on.
    earliest: Option<(u64, usize)>,
    /// No list's span starts before this.
    reached: u64,
}

impl<T: Timer> Wheel<T> {
    pub fn new() -> Self {
        Self {
            pages: vec![Page { timers: Vec::new(), below: 0, list: 0 }],
            first_vacant: 0,
            in_use: 0,
            tops: Tops::default(),
            occupied: [0; LEVELS],
            earliest: None,
            reached: 0,
        }
    }

    #[inline]
    pub fn schedule(&mut self, timer: T, due: u64) {
        if due < self.reached && self.earliest.is_none() {
            // An empty wheel can follow a clock that has gone back.
            self.reached = 0;
        }
        let due = due.max(self.reached);
        let level = ((due ^ self.reached) | 1).ilog2() / BITS;
        let list = level as usize * WIDTH + (due >> (level * BITS)) as usize % WIDTH;
        let mut top = self.tops[list] as usize;
        if top == 0 || self.pages[top].timers.len() == CELLS {
            top = self.add_page(list);
        }
        let timers = &mut self.pages[top].timers;
        timer.set_index((top * CELLS + timers.len()) as u32);
        timers.push(timer);
    }

    #[cold]
    fn add_page(&mut self, list: usize) -> usize {
        let below = self.tops[list];
        let page = Page {
            timers: Vec::with_capacity(if below == 0 { 1 } else { CELLS }),
            below,
            list: list as u16,
        };
        let id = match self.first_vacant as usize {
            0 => {
                self.pages.push(page);
                self.pages.len() - 1
            }
            vacant => {
                self.first_vacant = std::mem::replace(&mut self.pages[vacant], page).below;
                vacant
            }
        };
        self.tops[list] = id as u32;
        self.in_use += 1;
        if below == 0 {
            self.occupied[list / WIDTH] |= 1 << (list % WIDTH);
            self.find_earliest();
        }
        id
    }

    pub fn get(&self, index: u32) -> &T {
        &self.pages[index as usize / CELLS].timers[index as usize % CELLS]
    }

    #[inline]
    pub fn cancel(&mut self, index: u32) -> T {
        let (page, cell) = (index as usize / CELLS, index as usize % CELLS);
        let list = usize::from(self.pages[page].list);
        let top = self.tops[list] as usize;
        let mut timer = self.pages[top].timers.pop().expect("a list's top page is not empty");
        if let Some(place) = self.pages[page].timers.get_mut(cell) {
            timer.set_index(index);
            std::mem::swap(place, &mut timer);
        }
        if self.pages[top].timers.is_empty() {
            self.remove_page(list, top);
        }
        timer.set_index(0);
        timer
    }

    #[cold]
    fn remove_page(&mut self, list: usize, top: usize) {
        let vacant = Page { timers: Vec::new(), below: self.first_vacant, list: 0 };
        self.tops[list] = std::mem::replace(&mut self.pages[top], vacant).below;
        self.first_vacant = top as u32;
        if self.tops[list] == 0 {
            self.occupied[list / WIDTH] &= !(1 << (list % WIDTH));
            self.tops.0[list / WIDTH].take_if(|_| self.occupied[list / WIDTH] == 0);
            self.find_earliest();
        }
        self.in_use -= 1;
        if self.in_use <= FEW_PAGES && self.pages.capacity() > 4 * self.in_use + 8 {
            self.renumber();
        }
    }

    /// Frees the vacant pages, by moving the others to a new vector.
    fn renumber(&mut self) {
        let empty = || Page { timers: Vec::new(), below: 0, list: 0 };
        let mut old = std::mem::replace(&mut self.pages, Vec::with_capacity(2 * self.in_use + 4));
        self.pages.push(empty());
        for top in self
            .tops
            .0
            .iter_mut()
            .flatten()
            .flat_map(|level| level.iter_mut())
            .filter(|top| **top != 0)
        {
            let mut next = std::mem::replace(top, self.pages.len() as u32);
            while next != 0 {
                let (id, page) =
                    (self.pages.len(), std::mem::replace(&mut old[next as usize], empty()));
                page.timers
                    .iter()
                    .zip((id * CELLS) as u32..)
                    .for_each(|(timer, index)| timer.set_index(index));
                next = page.below;
                self.pages.push(Page { below: if next == 0 { 0 } else { id as u32 + 1 }, ..page });
            }
        }
        self.first_vacant = 0;
    }

    fn start_of(&self, list: usize) -> u64 {
        let shift = (list / WIDTH) as u32 * BITS;
        self.reached & u64::MAX.checked_shl(shift + BITS).unwrap_or(0)
            | ((list % WIDTH) as u64) << shift
    }

    fn find_earliest(&mut self) {
        let levels = self.occupied.iter().enumerate().rev().filter(|(_, bits)| **bits != 0);
        let firsts = levels.map(|(level, bits)| level * WIDTH + bits.trailing_zeros() as usize);
        self.earliest =
            firsts.map(|list| (self.start_of(list), list)).min_by_key(|&(start, _)| start);
    }

    /// No timer is due before this.
    #[inline]
    pub fn next_due(&self) -> Option<u64> {
        self.earliest.map(|(start, _)| start)
    }

    /// The index of a timer that may be due. The caller cancels it, and may schedule it again for later
    /// than `now`.
    #[inline]
    pub fn poll(&mut self, now: u64) -> Option<u32> {
        let (start, list) = self.earliest?;
        self.reached = self.reached.max(start.min(now));
        let top = self.tops[list] as usize;
        (start <= now).then(|| (top * CELLS + self.pages[top].timers.len() - 1) as u32)
    }

    /// The timers that may be due, in no order.
    pub fn maybe_due(&self, now: u64) -> impl Iterator<Item = &T> {
        let lists = (0..LEVELS * WIDTH)
            .filter(move |&list| self.tops[list] != 0 && self.start_of(list) <= now);
        let below = |&page: &u32| Some(self.pages[page as usize].below).filter(|&below| below != 0);
        let pages = lists.flat_map(move |list| std::iter::successors(Some(self.tops[list]), below));
        pages.flat_map(|page| &self.pages[page as usize].timers)
    }

    /// Every timer with its index, after checking the structure.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) -> Vec<(u32, &T)> {
        assert!(self.next_due().is_none_or(|due| due >= self.reached));
        for (list, top) in (0..LEVELS * WIDTH).map(|list| (list, self.tops[list])) {
            assert_eq!(self.occupied[list / WIDTH] >> (list % WIDTH) & 1 == 1, top != 0);
            assert!(top == 0 || self.next_due().is_some_and(|due| due <= self.start_of(list)));
        }
        let pages = self.pages.iter().enumerate();
        let timers: Vec<_> =
            pages.flat_map(|(id, page)| ((id * CELLS) as u32..).zip(&page.timers)).collect();
        assert_eq!(timers.len(), self.maybe_due(u64::MAX).count());
        timers
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    struct Probe {
        due: u64,
        index: Cell<u32>,
    }

    impl Timer for Rc<Probe> {
        fn set_index(&self, index: u32) {
            self.index.set(index);
        }
    }

    #[test]
    fn fires_exactly_the_due_timers_at_every_scale() {
        let mut rng = SmallRng::seed_from_u64(1);
        for scale in [4, 12, 30, 45, 58] {
            let (mut wheel, mut now) = (Wheel::new(), 0u64);
            let mut timers: Vec<Rc<Probe>> = Vec::new();
            let mut filings = 0;
            for _ in 0..300 {
                let due =
                    now.saturating_add(rng.random::<u64>() >> rng.random_range(58 - scale..64));
                for _ in 0..5 {
                    timers.push(Rc::new(Probe { due, index: Cell::new(0) }));
                    wheel.schedule(Rc::clone(&timers[timers.len() - 1]), due);
                }
                let cancelled = timers.swap_remove(rng.random_range(0..timers.len()));
                assert!(Rc::ptr_eq(&wheel.cancel(cancelled.index.get()), &cancelled));

                now = now.saturating_add(rng.random_range(0..1 << scale)).min(u64::MAX - 1);
                let is_due = |timer: &&Rc<Probe>| timer.due <= now;
                assert_eq!(
                    wheel.maybe_due(now).filter(is_due).count(),
                    timers.iter().filter(is_due).count()
                );
                while let Some(index) = wheel.poll(now) {
                    let timer = wheel.cancel(index);
                    if timer.due > now {
                        wheel.schedule(Rc::clone(&timer), timer.due);
                        filings += 1;
                    }
                }
                assert!(timers.iter().all(|timer| (timer.index.get() == 0) == (timer.due <= now)));
                timers.retain(|timer| timer.due > now);
                assert!(wheel.next_due() <= timers.iter().map(|timer| timer.due).min());
                let filed = wheel.validate();
                assert!(
                    filed.len() == timers.len()
                        && filed.iter().all(|(index, timer)| timer.index.get() == *index)
                );
            }
            assert!(filings <= 5 * 300 * LEVELS);
            while let Some(timer) = timers.pop() {
                assert!(Rc::ptr_eq(&wheel.cancel(timer.index.get()), &timer));
                assert!(timers.len() > FEW_PAGES || wheel.pages.capacity() <= 4 * timers.len() + 8);
            }
        }
    }
}
