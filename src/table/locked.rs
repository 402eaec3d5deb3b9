//! Writing, under the lock of one chain.

use std::ptr::{self, NonNull};

use equivalent::Equivalent;

use super::Pinned;
use super::bucket::{Bucket, ChainLock, Location};
use crate::RemovalCause;
use crate::entry::{
    EntryRef, ErasedEntry, Header, KeyHash, KindHandle, Linked, NewEntry, Selector, Unlinked,
};
use crate::reclaim::ThreadSlot;

type Found<'p, K, V> = Option<EntryRef<'p, K, V>>;

/// The lock of the chain that answers for one position. Unwinding releases it.
pub struct Locked<'p> {
    pin: &'p Pinned<'p>,
    chain: ChainLock<'p>,
    position: u32,
}

impl<'p> Locked<'p> {
    #[inline]
    pub(super) fn new(pin: &'p Pinned<'p>, chain: ChainLock<'p>, position: u32) -> Self {
        Self { pin, chain, position }
    }

    #[inline]
    pub fn lane(&self) -> ThreadSlot {
        self.pin.lane()
    }

    #[inline]
    pub(super) fn head(&self) -> &'p Bucket {
        self.chain.head()
    }

    #[inline(always)]
    fn search<T>(&self, tag: u8, test: impl FnMut(Location<'p>) -> Option<T>) -> Option<T> {
        self.head().search(self.head().control(), tag, test)
    }

    #[inline]
    pub fn find<K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        selector: impl Selector<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<EntryRef<'p, K, V>> {
        self.search(hash.tag, |location| location.entry.keyed(selector, hash, key))
    }

    /// As [`find`](Self::find) for each of two kinds, in one pass.
    #[inline(always)]
    pub fn find_both<K, V, W, Q: Equivalent<K> + ?Sized>(
        &self,
        first: &KindHandle<K, V>,
        second: &KindHandle<K, W>,
        hash: KeyHash,
        key: &Q,
    ) -> (Found<'p, K, V>, Found<'p, K, W>) {
        let mut found = (None, None);
        self.search(hash.tag, |location| {
            if first.selects(location.entry) {
                found.0 = found.0.or_else(|| location.entry.keyed(first, hash, key));
            } else {
                std::hint::cold_path();
                found.1 = found.1.or_else(|| location.entry.keyed(second, hash, key));
            }
            None::<()>
        });
        found
    }

    #[inline]
    fn locate(&self, entry: ErasedEntry<'_>) -> Option<Location<'p>> {
        self.search(entry.hash().tag, |location| (location.entry == entry).then_some(location))
    }

    /// Whether `entry` is linked in this chain.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn holds(&self, entry: ErasedEntry<'_>) -> bool {
        self.locate(entry).is_some()
    }

    #[inline(always)]
    fn adopt<K, V>(&self, new: NewEntry<'_, K, V>) -> NonNull<Header> {
        assert!(new.entry().hash().position == self.position, "an entry for another chain");
        new.into_linked(self.pin.table.id(), self.lane())
    }

    #[inline(always)]
    pub fn link<K, V>(&mut self, new: NewEntry<'_, K, V>) -> Linked {
        let tag = new.entry().hash().tag;
        let header = self.adopt(new);
        self.chain.push(header, tag);
        Linked(header)
    }

    /// Puts `new` in the place of `old`, which was found under this lock with `new`'s hash.
    #[inline]
    pub fn replace<K, V>(
        &mut self,
        old: ErasedEntry<'_>,
        new: NewEntry<'_, K, V>,
        cause: RemovalCause,
    ) -> (Linked, Unlinked) {
        let location = self.locate(old).expect("the old entry is in this chain");
        assert_eq!(old.hash().tag, new.entry().hash().tag);
        let header = self.adopt(new);
        old.value_cell().seal();
        self.chain.swap(location, header);
        (Linked(header), Unlinked { header: old.as_ptr(), cause, vacated: false })
    }

    /// Unlinks `entry`, unless somebody already has.
    #[inline]
    pub fn unlink(&mut self, entry: ErasedEntry<'_>, cause: RemovalCause) -> Option<Unlinked> {
        let location = self.locate(entry)?;
        entry.value_cell().seal();
        self.chain.clear(location);
        let vacated = !ptr::eq(location.bucket, self.head()) && location.bucket.is_empty();
        Some(Unlinked { header: entry.as_ptr(), cause, vacated })
    }

    pub(super) fn prune(&mut self) -> Option<NonNull<Bucket>> {
        self.chain.prune()
    }
}
