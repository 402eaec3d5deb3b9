//! Where a read looks: in a keyspace that it has, or in that of a key type, which may not exist yet.

use std::marker::PhantomData;

use super::keyspace::Keyspace;
use super::registry::{Registry, identity_of};
use crate::CacheKey;
use crate::entry::{ByType, ErasedEntry, Kind, Selector};
use crate::maintenance::{ErasedKeyspace, Maintainer};
use crate::reclaim::{Count, OwnScratch};
use crate::table::Table;

pub trait Source: Copy {
    type Key;
    type Value;

    fn table<'a>(self, maintainer: &'a Maintainer) -> &'a Table
    where
        Self: 'a;
    /// What maintenance knows of the keyspace, if that is at hand.
    fn erased(&self) -> Option<&ErasedKeyspace>;
    fn salt(self) -> u64;

    /// That of one of its entries.
    fn kind<'e>(self, entry: ErasedEntry<'e>) -> &'e Kind
    where
        Self: 'e;
    /// That of the keyspace's counters.
    fn preferred_row(self) -> usize;
    fn selector(self) -> impl Selector<Self::Key, Self::Value>;
    fn count_miss(self, own: OwnScratch<'_>);
}

impl<K, V> Source for &Keyspace<K, V> {
    type Key = K;
    type Value = V;

    #[inline(always)]
    fn table<'a>(self, _: &'a Maintainer) -> &'a Table
    where
        Self: 'a,
    {
        &self.table
    }

    #[inline]
    fn erased(&self) -> Option<&ErasedKeyspace> {
        Some(&self.erased)
    }

    #[inline]
    fn salt(self) -> u64 {
        self.salt
    }

    #[inline(always)]
    fn kind<'e>(self, _: ErasedEntry<'e>) -> &'e Kind
    where
        Self: 'e,
    {
        self.kind.kind()
    }

    #[inline]
    fn preferred_row(self) -> usize {
        self.kind.kind().settings.preferred_row
    }

    #[inline]
    fn selector(self) -> impl Selector<K, V> {
        &self.kind
    }

    #[inline]
    fn count_miss(self, own: OwnScratch<'_>) {
        self.counters().add(own, [(Count::Misses, 1)]);
    }
}

/// The keyspace of a key type. A hit needs no look at the registry.
pub struct Keyed<'a, K> {
    /// Only misses need it, and only to be counted.
    #[cfg(feature = "metrics")]
    registry: &'a Registry,
    key: PhantomData<(&'a Registry, &'a K)>,
}

impl<K> Clone for Keyed<'_, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Keyed<'_, K> {}

impl<'a, K> Keyed<'a, K> {
    #[inline]
    pub(super) fn new(_registry: &'a Registry) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            registry: _registry,
            key: PhantomData,
        }
    }
}

impl<K: CacheKey> Source for Keyed<'_, K> {
    type Key = K;
    type Value = K::Value;

    #[inline(always)]
    fn table<'a>(self, maintainer: &'a Maintainer) -> &'a Table
    where
        Self: 'a,
    {
        maintainer.table()
    }

    #[inline]
    fn erased(&self) -> Option<&ErasedKeyspace> {
        None
    }

    #[inline]
    fn salt(self) -> u64 {
        identity_of::<K>().salt
    }

    #[inline(always)]
    fn kind<'e>(self, entry: ErasedEntry<'e>) -> &'e Kind
    where
        Self: 'e,
    {
        entry.kind()
    }

    #[inline]
    fn preferred_row(self) -> usize {
        identity_of::<K>().preferred_row
    }

    #[inline]
    fn selector(self) -> impl Selector<K, K::Value> {
        ByType
    }

    #[cfg_attr(feature = "metrics", inline(never))]
    fn count_miss(self, _own: OwnScratch<'_>) {
        #[cfg(feature = "metrics")]
        match self.registry.shortcut::<K>() {
            Some(space) => space.count_miss(_own),
            None => self.registry.stats().count_early_miss(self.salt()),
        }
    }
}
