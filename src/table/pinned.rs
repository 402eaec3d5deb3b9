//! Lock-free reading.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::NonNull;

use equivalent::Equivalent;

use super::array::{Array, Home, bucket_at};
use super::bucket::{Bucket, Probe, Unlockable};
use super::{Locked, Table};
use crate::entry::{EntryRef, ErasedEntry, KeyHash, Linked, Selector, Value};
use crate::reclaim::{PinGuard, Reservation, ThreadSlot};
use crate::sync::Ordering::Acquire;

/// Keeps alive whatever is read from the table through it (rule 5). It holds no lock.
pub struct Pinned<'t> {
    pub(super) table: &'t Table,
    guard: PinGuard,
}

/// A borrow of a [`Pinned`] that fits in two registers, so that passing it on does not spill the pin.
#[derive(Clone, Copy)]
pub struct View<'p> {
    table: &'p Table,
    reservation: Option<&'p Reservation>,
}

/// A place in a scan of the table. It stays meaningful across resizes, and between pins.
#[derive(Clone, Copy, Default)]
pub struct ScanPosition(u64);

impl ScanPosition {
    fn position(self) -> Option<u32> {
        u32::try_from(self.0).ok()
    }

    /// Moves past a bucket, and returns the positions passed.
    fn pass(&mut self, shift: u32) -> Range<u64> {
        let start = self.0;
        self.0 = ((start >> shift) + 1) << shift;
        start..self.0
    }
}

impl<'p> View<'p> {
    #[inline(always)]
    pub fn lane(self) -> ThreadSlot {
        self.reservation.map_or(ThreadSlot::SHARED, |reservation| reservation.lane)
    }

    #[inline(always)]
    fn root(self) -> &'p Array {
        // SAFETY: rule 5. `Acquire` covers an array that a resize has just made the root.
        unsafe { &*self.table.root.load(Acquire) }
    }

    #[inline(always)]
    fn home(self, position: u32) -> Home<'p> {
        // SAFETY: this borrows the pin, and that is the root.
        unsafe { self.root().home(position) }
    }

    /// The root's bucket for `position`, which may have moved.
    #[inline(always)]
    pub(super) fn front(self, position: u32) -> &'p Bucket {
        // SAFETY: as in `root`. The index has the array's bits, and a root is initialised throughout.
        unsafe { &*bucket_at(self.table.front.load(Acquire), position) }
    }

    #[cold]
    fn after_move(self, position: u32) -> &'p Bucket {
        self.home(position).bucket
    }

    /// As [`find`](Self::find) for some 19 keys in 20, with no loop. It compares only
    /// the tag and the key.
    #[inline(always)]
    pub fn probe<K, V, Q: Equivalent<K> + ?Sized>(
        self,
        selector: impl Selector<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Probe<EntryRef<'p, K, V>> {
        self.front(hash.position).probe(hash.tag, |entry| entry.of_key(selector, key))
    }

    /// It agrees with [`Locked::find`] even on keys whose `Eq` lies.
    #[inline(always)]
    pub fn find<K, V, Q: Equivalent<K> + ?Sized>(
        self,
        selector: impl Selector<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<EntryRef<'p, K, V>> {
        let home = self.home(hash.position);
        home.bucket
            .search(home.control, hash.tag, |location| location.entry.keyed(selector, hash, key))
    }
}

impl<'t> Pinned<'t> {
    #[inline(always)]
    pub(super) fn new(table: &'t Table) -> Self {
        Self { table, guard: table.domain.pin() }
    }

    #[inline]
    pub fn lane(&self) -> ThreadSlot {
        self.view().lane()
    }

    #[inline(always)]
    pub fn view(&self) -> View<'_> {
        View { table: self.table, reservation: self.guard.reservation() }
    }

    #[inline]
    pub(super) fn root(&self) -> &Array {
        self.view().root()
    }

    #[inline(always)]
    fn home(&self, position: u32) -> Home<'_> {
        self.view().home(position)
    }

    /// A linked's entry, for as long as the pin lasts.
    pub fn keep(&self, linked: &Linked) -> ErasedEntry<'_> {
        assert_eq!(linked.entry().kind().table, self.table.id(), "another table's entry");
        // SAFETY: the entry is not retired yet (rule 4), so its grace period outlasts this pin.
        unsafe { ErasedEntry::new(linked.entry().as_ptr()) }
    }

    /// Prefetches the first entry with this hash's tag.
    #[inline]
    pub fn prefetch_entry(&self, hash: KeyHash) {
        let home = self.home(hash.position);
        home.bucket.search(home.control, hash.tag, |location| {
            location.entry.prefetch();
            Some(())
        });
    }

    /// Waits for the lock of the chain that answers for `hash`.
    #[inline(always)]
    pub fn lock(&self, hash: KeyHash) -> Locked<'_> {
        self.try_lock(hash).unwrap_or_else(|| self.lock_position(hash.position).0)
    }

    #[inline(never)]
    fn lock_position(&self, position: u32) -> (Locked<'_>, u32) {
        loop {
            let home = self.home(position);
            if let Some(chain) = home.bucket.lock(home.control) {
                return (Locked::new(self, chain, position), home.shift);
            }
        }
    }

    #[inline(always)]
    pub fn try_lock(&self, hash: KeyHash) -> Option<Locked<'_>> {
        let mut bucket = self.view().front(hash.position);
        loop {
            match bucket.try_lock(bucket.control()) {
                Ok(chain) => return Some(Locked::new(self, chain, hash.position)),
                Err(Unlockable::Busy) => return None,
                Err(Unlockable::Moved) => bucket = self.view().after_move(hash.position),
            }
        }
    }

    /// Visits the next bucket's entries, or returns false at the end. A whole scan visits each
    /// entry that is linked throughout exactly once.
    pub fn scan<'p>(
        &'p self,
        cursor: &mut ScanPosition,
        mut visit: impl FnMut(ErasedEntry<'p>),
    ) -> bool {
        let Some(position) = cursor.position() else { return false };
        let home = self.home(position);
        let range = cursor.pass(home.shift);
        home.bucket.for_each(|entry| {
            if range.contains(&entry.hash().position.into()) {
                visit(entry);
            }
        });
        true
    }

    /// As [`scan`](Self::scan), for one kind.
    pub fn scan_kind<'p, K: 'p, V: 'p>(
        &'p self,
        kind: impl Selector<K, V>,
        cursor: &mut ScanPosition,
        mut visit: impl FnMut(EntryRef<'p, K, V>),
    ) -> bool {
        self.scan(cursor, |entry| entry.downcast(kind).into_iter().for_each(&mut visit))
    }

    /// As [`scan`](Self::scan), under each bucket's lock, so that nothing is linked or unlinked in between.
    pub fn scan_locked<'p>(
        &'p self,
        cursor: &mut ScanPosition,
        mut visit: impl FnMut(&mut Locked<'p>, ErasedEntry<'p>),
    ) -> bool {
        let Some(position) = cursor.position() else { return false };
        let (mut locked, shift) = self.lock_position(position);
        let range = cursor.pass(shift);
        locked.head().for_each(|entry| {
            if range.contains(&entry.hash().position.into()) {
                visit(&mut locked, entry);
            }
        });
        true
    }

    /// Turns the pin into a hold on the value that `find` finds with it.
    #[inline(always)]
    pub fn hold<K, V>(
        self,
        find: impl for<'p> FnOnce(&'p Pinned<'t>) -> Option<EntryRef<'p, K, V>>,
    ) -> Option<Protected<'t, V>> {
        // `find` works for any `'p`, so it can only have found its entry through this pin.
        let value = find(&self)?.value().as_non_null();
        Some(Protected { value, _guard: self.guard, table: PhantomData })
    }
}

/// A value, and the pin that keeps it alive. The pin makes it `!Send`.
pub struct Protected<'t, V> {
    value: NonNull<V>,
    _guard: PinGuard,
    table: PhantomData<(&'t Table, &'t V)>,
}

// SAFETY: a shared `Protected` never touches its guard. It gives out `&V`, which needs `V: Sync`, and
// `Arc<V>`, which needs `V: Send` too; but kinds exist only for values that are.
unsafe impl<V: Sync> Sync for Protected<'_, V> {}

impl<V> Protected<'_, V> {
    #[inline(always)]
    pub fn value(&self) -> Value<'_, V> {
        // SAFETY: the guard is the one under which the value was found (rule 5), and the table is
        // still borrowed.
        unsafe { Value::new(self.value.as_ptr()) }
    }
}
