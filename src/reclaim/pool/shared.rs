//! The spare blocks that a table's threads share. Nobody waits for its lock.

use super::free_list::{FreeList, FreeLists};
use crate::sync::{Mutex, MutexGuard, Ordering::Relaxed, hint};

/// The most transfers that one call frees to bring the pool within its limit.
const MAX_SHED: usize = 64;
/// How many busy threads may keep more than the others.
const GRANTS: usize = 16;

/// All hints but `max_bytes` and `grants` are written under the lock.
#[derive(Default)]
pub struct SharedPool {
    lists: Mutex<FreeLists>,
    /// Whether there are any lists, even empty ones.
    used: hint::AtomicBool,
    /// A bit for each class that it has blocks of.
    stocked: hint::AtomicU64,
    bytes: hint::AtomicUsize,
    max_bytes: hint::AtomicUsize,
    grants: hint::AtomicUsize,
}

impl SharedPool {
    fn try_lock_if(&self, wanted: bool) -> Option<MutexGuard<'_, FreeLists>> {
        wanted.then(|| self.lists.try_lock())?
    }

    pub(super) fn try_grant(&self) -> bool {
        self.grants
            .fetch_update(Relaxed, Relaxed, |grants| (grants < GRANTS).then_some(grants + 1))
            .is_ok()
    }

    pub(super) fn end_grant(&self) {
        self.grants.fetch_sub(1, Relaxed);
    }

    /// Changes one of the pool's lists, and keeps the hints in step.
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

    /// Moves some blocks to `into`, if there are any to be had.
    pub(super) fn lend(&self, into: &mut FreeList) {
        if let Some(mut lists) =
            self.try_lock_if(self.stocked.load(Relaxed) & into.class().bit() != 0)
        {
            self.change(lists.of(into.class()), |list| list.transfer_to(into));
            drop(lists);
            into.prefetch();
        }
    }

    /// Takes some blocks off `from`.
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
        if let Some(mut lists) = self.try_lock_if(self.is_over()) {
            self.shed(&mut lists);
        }
    }

    /// Frees everything, unless another thread is using the pool.
    pub fn clear(&self) {
        if let Some(mut lists) = self.try_lock_if(self.used.load(Relaxed)) {
            *lists = FreeLists::default();
            self.used.store(false, Relaxed);
            self.stocked.store(0, Relaxed);
            self.bytes.store(0, Relaxed);
        }
    }
}
