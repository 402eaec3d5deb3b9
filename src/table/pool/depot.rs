//! The spare blocks that a table's threads share.

use super::class::{Block, Class, Shelves};
use crate::sync::{Mutex, Ordering::Relaxed, hint, prefetch};

/// How many blocks move at a time. A stash holds under twice as many of a class.
pub const LOT: usize = 32;
/// The most lots that one call frees to bring a depot within its limit.
const MAX_SHED: usize = 64;

#[derive(Default)]
pub struct Depot {
    shelves: Mutex<Shelves>,
    /// A bit for each class that it has blocks of. Like `bytes`, it is written under the lock.
    stocked: hint::AtomicUsize,
    bytes: hint::AtomicUsize,
    max_bytes: hint::AtomicUsize,
}

/// Takes up to a lot off the end of a shelf.
fn lot(shelf: &mut Vec<Block>) -> std::vec::Drain<'_, Block> {
    shelf.drain(shelf.len().saturating_sub(LOT)..)
}

impl Depot {
    /// Changes one shelf, and keeps the hints in step.
    fn change(&self, shelves: &mut Shelves, class: Class, change: impl FnOnce(&mut Vec<Block>)) {
        let shelf = shelves.of(class);
        let others = self.bytes.load(Relaxed) - shelf.len() * class.footprint();
        change(shelf);
        self.bytes.store(others + shelf.len() * class.footprint(), Relaxed);
        let stocked = self.stocked.load(Relaxed) & !(1 << class.0);
        self.stocked.store(stocked | usize::from(!shelf.is_empty()) << class.0, Relaxed);
        if shelf.len() < shelf.capacity() / 4 {
            shelf.shrink_to((2 * shelf.len()).max(16 * LOT));
        }
    }

    /// Moves a lot to `into`, if there is one to be had.
    pub(super) fn lend(&self, class: Class, into: &mut Shelves) {
        if self.stocked.load(Relaxed) & 1 << class.0 != 0
            && let Some(mut shelves) = self.shelves.try_lock()
        {
            self.change(&mut shelves, class, |shelf| into.of(class).extend(lot(shelf)));
            drop(shelves);
            into.of(class).iter().rev().for_each(|block| prefetch(block.0.as_ptr()));
        }
    }

    /// Takes a lot off `from`.
    pub(super) fn accept(&self, class: Class, from: &mut Vec<Block>) {
        let Some(mut shelves) = self.shelves.try_lock() else {
            return lot(from).for_each(|block| class.free(block));
        };
        self.change(&mut shelves, class, |shelf| shelf.extend(lot(from)));
        self.shed(&mut shelves);
    }

    fn is_over(&self) -> bool {
        self.bytes.load(Relaxed) > self.max_bytes.load(Relaxed)
    }

    /// Frees from the fullest shelves, so that a class that has gone out of use blocks no other.
    fn shed(&self, shelves: &mut Shelves) {
        for _ in (0..MAX_SHED).take_while(|_| self.is_over()) {
            let fullest = (0..shelves.0.len()).max_by_key(|&class| shelves.0[class].len());
            let class = Class(fullest.unwrap_or(0));
            self.change(shelves, class, |shelf| lot(shelf).for_each(|block| class.free(block)));
        }
    }

    pub fn set_max_bytes(&self, max_bytes: usize) {
        self.max_bytes.store(max_bytes, Relaxed);
        if self.is_over()
            && let Some(mut shelves) = self.shelves.try_lock()
        {
            self.shed(&mut shelves);
        }
    }

    pub fn clear(&self) {
        if self.stocked.load(Relaxed) != 0 {
            let mut shelves = self.shelves.lock();
            *shelves = Shelves::default();
            self.stocked.store(0, Relaxed);
            self.bytes.store(0, Relaxed);
        }
    }
}
