//! Where a write comes from: an insert, a load, a restore or a new deadline. Each has its key in another place, and can be
//! overtaken in another way.

use crate::entry::{Generation, KeyHash, KindHandle, Lifespan, PlaceholderLink};
use crate::policy::Standing;
use crate::reclaim::Local;
use crate::table::{Index, Locked, Occupants};

pub trait Origin<K, V> {
    /// What the key has in the chain, or `None` if the write has been overtaken.
    fn occupants(
        &self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        generation: Generation,
    ) -> Option<Occupants>;

    /// Takes the key, and unlinks the key's placeholder. If that is another caller's, it is returned.
    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>);

    /// The write has taken effect, and no listener or destructor has run yet.
    #[inline(always)]
    fn committed(&mut self, _local: Local<'_>) {}

    /// The key, if the write may exchange the value of its entry in place, and so never commit.
    #[inline(always)]
    fn key_for_overwrite(&self) -> Option<&K> {
        None
    }

    /// Whether its value is another than the key had, so that the listener is told of that one.
    #[inline(always)]
    fn changes_value(&self) -> bool {
        true
    }

    /// What the entry had earned, if it is from a snapshot.
    #[inline(always)]
    fn standing(&self) -> Option<Standing> {
        None
    }

    /// The time of the call, for an entry with time fields.
    #[inline(always)]
    fn now(&self, lifespan: Lifespan) -> u64 {
        lifespan.written
    }
}

/// An insert. It owns its key until it commits.
pub struct Insert<K>(Option<K>);

impl<K: Eq> Insert<K> {
    #[inline(always)]
    pub fn new(key: K) -> Self {
        Self(Some(key))
    }

    #[inline(always)]
    pub fn find<V>(
        &self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
    ) -> Occupants {
        locked.find(kind, hash, self.0.as_ref().expect("the write has not taken it"))
    }

    #[inline(always)]
    pub fn take(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>) {
        (
            self.0.take().expect("a write commits once"),
            placeholder.and_then(|index| locked.unlink_placeholder(index)),
        )
    }
}

impl<K: Eq, V> Origin<K, V> for Insert<K> {
    #[inline(always)]
    fn occupants(
        &self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        _: Generation,
    ) -> Option<Occupants> {
        Some(self.find(locked, kind, hash))
    }

    #[inline(always)]
    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>) {
        self.take(locked, placeholder)
    }

    #[inline(always)]
    fn key_for_overwrite(&self) -> Option<&K> {
        self.0.as_ref()
    }
}
