//! The spare blocks that a table's threads share. Nobody waits for its lock.

use super::free_list::{FreeList, FreeLists};
use crate::sync::{Mutex, Ordering::Relaxed, hint};

/// The most lots that one call frees to bring a shared within its limit.
const MAX_SHED: usize = 64;

/// All hints but `max_bytes` are written under the lock.
#[derive(Default)]
pub struct SharedPool {
    lists: Mutex<FreeLists>,
    /// Whether there are any lists, even empty ones.
    used: hint::AtomicBool,
    /// A bit for each class that it has blocks of.
    stocked: hint::AtomicUsize,
    bytes: hint::AtomicUsize,
    max_bytes: hint::AtomicUsize,
}

impl SharedPool {
    /// Changes one of the shared's lists, and keeps the hints in step.
    fn change(&self, list: &mut FreeList, change: impl FnOnce(&mut FreeList)) {
        let class = list.class();
        let others = self.bytes.load(Relaxed) - list.len() * class.footprint();
        change(list);
        list.trim();
        self.bytes.store(others + list.len() * class.footprint(), Relaxed);
        let others = self.stocked.load(Relaxed) & !class.bit();
        self.stocked.store(if list.len() > 0 { others | class.bit() } else { others }, Relaxed);
        self.used.store(true, Relaxed);
    }

    /// Moves a lot to `into`, if there is one to be had.
    pub(super) fn lend(&self, into: &mut FreeList) {
        if self.stocked.load(Relaxed) & into.class().bit() != 0
            && let Some(mut lists) = self.lists.try_lock()
        {
            self.change(lists.of(into.class()), |list| list.transfer_to(into));
            drop(lists);
            into.prefetch();
        }
    }

    /// Takes a lot off `from`.
    pub(super) fn accept(&self, from: &mut FreeList) {
        let Some(mut lists) = self.lists.try_lock() else { return from.free_transfer() };
        self.change(lists.of(from.class()), |list| from.transfer_to(list));
        self.shed(&mut lists);
    }

    fn is_over(&self) -> bool {
        self.bytes.load(Relaxed) > self.max_bytes.load(Relaxed)
    }

    /// Frees from the fullest lists, so that a class that has gone out of use blocks no other.
    fn shed(&self, lists: &mut FreeLists) {
        for _ in (0..MAX_SHED).take_while(|_| self.is_over()) {
            lists.fullest().into_iter().for_each(|list| self.change(list, FreeList::free_transfer));
        }
    }

    pub fn set_max_bytes(&self, max_bytes: usize) {
        self.max_bytes.store(max_bytes, Relaxed);
        if self.is_over()
            && let Some(mut lists) = self.lists.try_lock()
        {
            self.shed(&mut lists);
        }
    }

    /// Frees everything, unless another thread is using the shared.
    pub fn clear(&self) {
        if self.used.load(Relaxed)
            && let Some(mut lists) = self.lists.try_lock()
        {
            *lists = FreeLists::default();
            self.used.store(false, Relaxed);
            self.stocked.store(0, Relaxed);
            self.bytes.store(0, Relaxed);
        }
    }
}
