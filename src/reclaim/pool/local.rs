//! The spare blocks that one thread keeps for one table.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::Arc;

use super::SharedPool;
use super::free_list::{Class, FreeList, FreeLists, TRANSFER};

/// The most that a thread keeps, and the most once it has been granted more.
const MAX_BYTES: [usize; 2] = [5632, 16 << 10];
/// How often a thread has to find that too little before it asks for more.
const PATIENCE: u32 = 512;

pub struct LocalPool {
    /// A borrow fails only if the global allocator calls the cache.
    lists: RefCell<FreeLists>,
    /// The bytes that have been set aside for classes. The first classes to ask get room for two
    /// transfers each, and any later ones go to the allocator.
    promised: Cell<usize>,
    refusals: Cell<u32>,
    has_grant: Cell<bool>,
    shared: Arc<SharedPool>,
}

impl LocalPool {
    pub fn new(shared: Arc<SharedPool>) -> Self {
        Self {
            lists: RefCell::default(),
            promised: Cell::new(0),
            refusals: Cell::new(0),
            has_grant: Cell::new(false),
            shared,
        }
    }

    /// The class's list, if it has or can be given its room.
    fn open<'s>(&self, lists: &'s mut FreeLists, class: Class) -> Option<&'s mut FreeList> {
        if lists.get(class).is_none_or(|list| list.capacity() == 0) {
            let promised = self.promised.get() + 2 * TRANSFER * class.footprint();
            if promised > MAX_BYTES[usize::from(self.has_grant.get())] {
                self.refusals.set((self.refusals.get() + 1) % PATIENCE);
                self.has_grant.set(
                    self.has_grant.get() || (self.refusals.get() == 0 && self.shared.try_grant()),
                );
                return None;
            }
            self.promised.set(promised);
            lists.of(class).reserve(2 * TRANSFER);
        }
        lists.get(class)
    }

    #[inline(always)]
    pub fn take(&self, class: Class) -> Option<NonNull<u8>> {
        let mut lists = self.lists.try_borrow_mut().ok()?;
        lists.get(class).and_then(FreeList::pop).or_else(|| self.restock(&mut lists, class))
    }

    #[cold]
    fn restock(&self, lists: &mut FreeLists, class: Class) -> Option<NonNull<u8>> {
        let list = self.open(lists, class)?;
        self.shared.lend(list);
        list.pop()
    }

    /// Takes the block, or returns `None`.
    ///
    /// # Safety
    ///
    /// The caller owns the block, which is of this class.
    #[inline(always)]
    pub unsafe fn give(&self, class: Class, block: NonNull<u8>) -> Option<()> {
        let mut lists = self.lists.try_borrow_mut().ok()?;
        let list = match lists.get(class) {
            Some(list) if list.len() < list.capacity() => list,
            _ => self.make_room(&mut lists, class)?,
        };
        // SAFETY: the caller's promise.
        unsafe { list.push(block) };
        Some(())
    }

    #[cold]
    fn make_room<'s>(&self, lists: &'s mut FreeLists, class: Class) -> Option<&'s mut FreeList> {
        let list = self.open(lists, class)?;
        if list.len() > TRANSFER {
            self.shared.accept(list);
        }
        Some(list)
    }

    pub fn clear(&self) {
        if let Ok(mut lists) = self.lists.try_borrow_mut() {
            *lists = FreeLists::default();
            self.promised.set(0);
            if self.has_grant.take() {
                self.shared.end_grant();
            }
        }
    }
}
