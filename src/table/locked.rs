//! Writing, under the lock of one chain.

use std::ptr::{self, NonNull};

use equivalent::Equivalent;

use super::bucket::{Bucket, Chain, Spot};
use super::entry::Header;
use super::{Claim, Entry, Erased, Fresh, Hash, KindHandle, Lane, Pin, Selector, Unlinked};
use crate::RemovalCause;

type Found<'p, K, V> = Option<Entry<'p, K, V>>;

/// The lock of the chain that answers for one position. Unwinding releases it.
pub struct Locked<'p> {
    pin: &'p Pin<'p>,
    chain: Chain<'p>,
    position: u32,
}

impl<'p> Locked<'p> {
    #[inline]
    pub(super) fn new(pin: &'p Pin<'p>, chain: Chain<'p>, position: u32) -> Self {
        Self { pin, chain, position }
    }

    #[inline]
    pub fn lane(&self) -> Lane {
        self.pin.lane()
    }

    #[inline]
    pub(super) fn head(&self) -> &'p Bucket {
        self.chain.head()
    }

    #[inline(always)]
    fn search<T>(&self, tag: u8, test: impl FnMut(Spot<'p>) -> Option<T>) -> Option<T> {
        self.head().search(self.head().control(), tag, test)
    }

    #[inline]
    pub fn find<K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        selector: impl Selector<K, V>,
        hash: Hash,
        key: &Q,
    ) -> Option<Entry<'p, K, V>> {
        self.search(hash.tag, |spot| spot.entry.keyed(selector, hash, key))
    }

    /// As [`find`](Self::find) for each of two kinds, in one pass.
    #[inline(always)]
    pub fn find_both<K, V, W, Q: Equivalent<K> + ?Sized>(
        &self,
        (first, second): (&KindHandle<K, V>, &KindHandle<K, W>),
        hash: Hash,
        key: &Q,
    ) -> (Found<'p, K, V>, Found<'p, K, W>) {
        let mut found = (None, None);
        self.search(hash.tag, |spot| {
            if first.selects(spot.entry) {
                found.0 = found.0.or_else(|| spot.entry.keyed(first, hash, key));
            } else {
                std::hint::cold_path();
                found.1 = found.1.or_else(|| spot.entry.keyed(second, hash, key));
            }
            None::<()>
        });
        found
    }

    #[inline]
    fn spot_of(&self, entry: Erased<'_>) -> Option<Spot<'p>> {
        self.search(entry.hash().tag, |spot| (spot.entry == entry).then_some(spot))
    }

    /// Whether `entry` is linked in this chain.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn holds(&self, entry: Erased<'_>) -> bool {
        self.spot_of(entry).is_some()
    }

    #[inline(always)]
    fn adopt<K, V>(&self, fresh: Fresh<'_, K, V>) -> NonNull<Header> {
        assert!(fresh.entry().hash().position == self.position, "an entry for another chain");
        fresh.into_linked(self.pin.table.id(), self.lane())
    }

    #[inline(always)]
    pub fn link<K, V>(&mut self, fresh: Fresh<'_, K, V>) -> Claim {
        let tag = fresh.entry().hash().tag;
        let header = self.adopt(fresh);
        self.chain.push(header, tag);
        Claim(header)
    }

    /// Puts `fresh` in the place of `old`, which was found under this lock with `fresh`'s hash.
    #[inline]
    pub fn replace<K, V>(
        &mut self,
        old: Erased<'_>,
        fresh: Fresh<'_, K, V>,
        cause: RemovalCause,
    ) -> (Claim, Unlinked) {
        let spot = self.spot_of(old).expect("the old entry is in this chain");
        assert_eq!(old.hash().tag, fresh.entry().hash().tag);
        let header = self.adopt(fresh);
        old.value_cell().seal();
        self.chain.swap(spot, header);
        (Claim(header), Unlinked { header: old.as_ptr(), cause, vacated: false })
    }

    /// Unlinks `entry`, unless somebody already has.
    #[inline]
    pub fn unlink(&mut self, entry: Erased<'_>, cause: RemovalCause) -> Option<Unlinked> {
        let spot = self.spot_of(entry)?;
        entry.value_cell().seal();
        self.chain.clear(spot);
        let vacated = !ptr::eq(spot.bucket, self.head()) && spot.bucket.is_empty();
        Some(Unlinked { header: entry.as_ptr(), cause, vacated })
    }

    pub(super) fn prune(&mut self) -> Option<NonNull<Bucket>> {
        self.chain.prune()
    }
}
