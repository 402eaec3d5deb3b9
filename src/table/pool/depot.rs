//! The spare blocks that a table's threads share. Nobody waits for its lock.

use super::shelf::{Shelf, Shelves};
use crate::sync::{Mutex, Ordering::Relaxed, hint};

/// The most lots that one call frees to bring a depot within its limit.
const MAX_SHED: usize = 64;

/// All hints but `max_bytes` are written under the lock.
#[derive(Default)]
pub struct Depot {
    shelves: Mutex<Shelves>,
    /// Whether there are any shelves, even empty ones.
    used: hint::AtomicBool,
    /// A bit for each class that it has blocks of.
    stocked: hint::AtomicUsize,
    bytes: hint::AtomicUsize,
    max_bytes: hint::AtomicUsize,
}

impl Depot {
    /// Changes one of the depot's shelves, and keeps the hints in step.
    fn change(&self, shelf: &mut Shelf, change: impl FnOnce(&mut Shelf)) {
        let class = shelf.class();
        let others = self.bytes.load(Relaxed) - shelf.len() * class.footprint();
        change(shelf);
        shelf.trim();
        self.bytes.store(others + shelf.len() * class.footprint(), Relaxed);
        let others = self.stocked.load(Relaxed) & !class.bit();
        self.stocked.store(if shelf.len() > 0 { others | class.bit() } else { others }, Relaxed);
        self.used.store(true, Relaxed);
    }

    /// Moves a lot to `into`, if there is one to be had.
    pub(super) fn lend(&self, into: &mut Shelf) {
        if self.stocked.load(Relaxed) & into.class().bit() != 0
            && let Some(mut shelves) = self.shelves.try_lock()
        {
            self.change(shelves.of(into.class()), |shelf| shelf.move_lot(into));
            drop(shelves);
            into.prefetch();
        }
    }

    /// Takes a lot off `from`.
    pub(super) fn accept(&self, from: &mut Shelf) {
        let Some(mut shelves) = self.shelves.try_lock() else { return from.free_lot() };
        self.change(shelves.of(from.class()), |shelf| from.move_lot(shelf));
        self.shed(&mut shelves);
    }

    fn is_over(&self) -> bool {
        self.bytes.load(Relaxed) > self.max_bytes.load(Relaxed)
    }

    /// Frees from the fullest shelves, so that a class that has gone out of use blocks no other.
    fn shed(&self, shelves: &mut Shelves) {
        for _ in (0..MAX_SHED).take_while(|_| self.is_over()) {
            shelves.fullest().into_iter().for_each(|shelf| self.change(shelf, Shelf::free_lot));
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

    /// Frees everything, unless another thread is using the depot.
    pub fn clear(&self) {
        if self.used.load(Relaxed)
            && let Some(mut shelves) = self.shelves.try_lock()
        {
            *shelves = Shelves::default();
            self.used.store(false, Relaxed);
            self.stocked.store(0, Relaxed);
            self.bytes.store(0, Relaxed);
        }
    }
}
