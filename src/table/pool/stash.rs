//! The spare blocks that one thread keeps for one table.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::Arc;

use super::Depot;
use super::shelf::{Class, LOT, Shelf, Shelves};

/// The most that a stash holds. The first classes to ask get room for two lots each, and any later
/// ones go to the allocator.
const MAX_BYTES: usize = 16 << 10;

pub struct Stash {
    /// A borrow fails only if the global allocator calls the cache.
    shelves: RefCell<Shelves>,
    /// The bytes that have been set aside for classes.
    promised: Cell<usize>,
    depot: Arc<Depot>,
}

impl Stash {
    pub fn new(depot: Arc<Depot>) -> Self {
        Self { shelves: RefCell::default(), promised: Cell::new(0), depot }
    }

    /// The class's shelf, if it has or can be given its room.
    fn open<'s>(&self, shelves: &'s mut Shelves, class: Class) -> Option<&'s mut Shelf> {
        if shelves.get(class).is_none_or(|shelf| shelf.capacity() == 0) {
            let promised = self.promised.get() + 2 * LOT * class.footprint();
            self.promised.set(Some(promised).filter(|&promised| promised <= MAX_BYTES)?);
            shelves.of(class).reserve(2 * LOT);
        }
        shelves.get(class)
    }

    #[inline(always)]
    pub(super) fn take(&self, class: Class) -> Option<NonNull<u8>> {
        let mut shelves = self.shelves.try_borrow_mut().ok()?;
        shelves.get(class).and_then(Shelf::pop).or_else(|| self.restock(&mut shelves, class))
    }

    #[cold]
    fn restock(&self, shelves: &mut Shelves, class: Class) -> Option<NonNull<u8>> {
        let shelf = self.open(shelves, class)?;
        self.depot.lend(shelf);
        shelf.pop()
    }

    /// Takes the block, or returns `None`.
    ///
    /// # Safety
    ///
    /// The caller owns the block, which is of this class.
    #[inline(always)]
    pub(super) unsafe fn give(&self, class: Class, block: NonNull<u8>) -> Option<()> {
        let mut shelves = self.shelves.try_borrow_mut().ok()?;
        let shelf = match shelves.get(class) {
            Some(shelf) if shelf.len() < shelf.capacity() => shelf,
            _ => self.make_room(&mut shelves, class)?,
        };
        // SAFETY: the caller's promise.
        unsafe { shelf.push(block) };
        Some(())
    }

    #[cold]
    fn make_room<'s>(&self, shelves: &'s mut Shelves, class: Class) -> Option<&'s mut Shelf> {
        let shelf = self.open(shelves, class)?;
        if shelf.len() > LOT {
            self.depot.accept(shelf);
        }
        Some(shelf)
    }

    /// `None` if it could not.
    pub fn clear(&self) -> Option<()> {
        *self.shelves.try_borrow_mut().ok()? = Shelves::default();
        self.promised.set(0);
        Some(())
    }
}
