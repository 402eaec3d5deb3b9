//! The read path. Nothing here waits, and a hit on a hot entry writes no shared memory.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::keyspace::Keyspace;
use super::registry::{Registry, salt_of};
use crate::entry::{ByType, EntryRef, ErasedEntry, KeyHash, NEVER, Selector};
use crate::maintenance::Maintainer;
#[cfg(feature = "metrics")]
use crate::reclaim::{Count, ThreadSlot};
use crate::sync::prefetch;
use crate::table::{Pinned, Probe, Protected, View};
use crate::{CacheKey, EntryInfo};

/// How many look-ups of a batch overlap their cache misses.
const OVERLAP: usize = 32;

/// Where a read looks.
pub trait Source<K, V>: Copy {
    fn salt(self) -> u64;
    fn selector(self) -> impl Selector<K, V>;
    #[cfg(feature = "metrics")]
    fn count_miss(self, lane: ThreadSlot);
}

/// The space of a key type, whether or not that exists yet.
#[derive(Clone, Copy)]
pub struct Keyed<'a> {
    /// Only misses need it, and only to be counted.
    #[cfg(feature = "metrics")]
    registry: &'a Registry,
    borrows: std::marker::PhantomData<&'a Registry>,
}

impl<'a> Keyed<'a> {
    #[inline(always)]
    pub(super) fn new(_registry: &'a Registry) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            registry: _registry,
            borrows: std::marker::PhantomData,
        }
    }
}

impl<K: CacheKey> Source<K, K::Value> for Keyed<'_> {
    #[inline(always)]
    fn salt(self) -> u64 {
        salt_of::<K>()
    }

    #[inline(always)]
    fn selector(self) -> impl Selector<K, K::Value> {
        ByType
    }

    #[cfg(feature = "metrics")]
    #[inline(never)]
    fn count_miss(self, lane: ThreadSlot) {
        match self.registry.shortcut::<K>() {
            Some(space) => space.count_miss(lane),
            None => self.registry.stats().count_early_miss(salt_of::<K>()),
        }
    }
}

impl<K, V> Source<K, V> for &Keyspace<K, V> {
    #[inline(always)]
    fn salt(self) -> u64 {
        self.salt
    }

    #[inline(always)]
    fn selector(self) -> impl Selector<K, V> {
        &self.values
    }

    #[cfg(feature = "metrics")]
    #[inline]
    fn count_miss(self, lane: ThreadSlot) {
        self.values.kind().counters.add(lane, Count::Misses, 1);
    }
}

/// The reads of one keyspace.
#[derive(Clone, Copy)]
pub struct Reader<'a, S> {
    maintainer: &'a Maintainer,
    source: S,
}

impl<'a, S: Copy> Reader<'a, S> {
    #[inline(always)]
    pub(super) fn new(maintainer: &'a Maintainer, source: S) -> Self {
        Self { maintainer, source }
    }

    /// Finds the key's live entry, and counts that as a use.
    #[inline(always)]
    pub(super) fn read<'p, K, V, Q: Equivalent<K> + ?Sized>(
        self,
        pin: &'p Pinned<'_>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<EntryRef<'p, K, V>>
    where
        S: Source<K, V>,
    {
        let view = pin.view();
        let found = match view.probe(self.source.selector(), hash, key) {
            Probe::Found(entry)
                if entry.is_quiet() || self.maintainer.record_hit(view.lane(), *entry) =>
            {
                Some(entry)
            }
            Probe::Absent if !self.maintainer.wants_misses() => None,
            _ => self.search(view, hash, key),
        };
        #[cfg(feature = "metrics")]
        match found {
            Some(entry) => entry.kind().counters.count_hit(pin.lane(), self.source.salt()),
            None => self.source.count_miss(pin.lane()),
        }
        found
    }

    /// What [`read`](Self::read) does when a probe is not enough.
    #[cold]
    #[inline(never)]
    fn search<'p, K, V, Q: Equivalent<K> + ?Sized>(
        self,
        view: View<'p>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<EntryRef<'p, K, V>>
    where
        S: Source<K, V>,
    {
        match view.find(self.source.selector(), hash, key) {
            Some(entry)
                if !entry.is_quiet() && !self.maintainer.record_hit(view.lane(), *entry) =>
            {
                let successor = self.successor(view, hash, key, entry, |next| {
                    self.maintainer.record_hit(view.lane(), next)
                });
                self.maintainer.drain_as_reader();
                successor
            }
            None if self.maintainer.wants_misses() => {
                self.maintainer.record_miss(view.lane(), hash);
                None
            }
            found => found,
        }
    }

    /// The live entry that has replaced `expired` since that was found, if any. Without this, a
    /// slow reader could miss a key that was overwritten in good time.
    #[cold]
    fn successor<'p, K, V, Q: Equivalent<K> + ?Sized>(
        self,
        view: View<'p>,
        hash: KeyHash,
        key: &Q,
        mut expired: EntryRef<'p, K, V>,
        is_live: impl Fn(ErasedEntry<'_>) -> bool,
    ) -> Option<EntryRef<'p, K, V>>
    where
        S: Source<K, V>,
    {
        loop {
            let entry =
                view.find(self.source.selector(), hash, key).filter(|entry| **entry != *expired)?;
            if is_live(*entry) {
                return Some(entry);
            }
            expired = entry;
        }
    }

    pub(super) fn is_live(self, entry: ErasedEntry<'_>) -> bool {
        entry.times().is_none_or(|times| times.is_live(self.maintainer.time().now()))
    }

    /// Finds the key's live entry, and records nothing.
    #[inline]
    pub(super) fn look<'p, K, V, Q: Equivalent<K> + ?Sized>(
        self,
        pin: &'p Pinned<'_>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<EntryRef<'p, K, V>>
    where
        S: Source<K, V>,
    {
        let entry = pin.view().find(self.source.selector(), hash, key)?;
        if self.is_live(*entry) {
            return Some(entry);
        }
        self.successor(pin.view(), hash, key, entry, |next| self.is_live(next))
    }

    #[inline(always)]
    pub fn get<K, V, Q>(self, key: &Q) -> Option<Protected<'a, V>>
    where
        S: Source<K, V>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.maintainer.table().hash_and_prefetch(self.source.salt(), key);
        self.maintainer.table().pin().hold(
            #[inline(always)]
            |pin| self.read(pin, hash, key),
        )
    }

    #[inline]
    pub fn peek<K, V, Q>(self, key: &Q) -> Option<Protected<'a, V>>
    where
        S: Source<K, V>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.maintainer.table().hash(self.source.salt(), key);
        self.maintainer.table().pin().hold(|pin| self.look(pin, hash, key))
    }

    /// Looks up each key in turn, after prefetching the buckets and entries of a run of them.
    #[inline]
    pub fn get_many<'q, K, V: 'a, Q>(
        self,
        keys: impl Iterator<Item = &'q Q>,
        mut found: impl FnMut(Option<Protected<'a, V>>),
    ) where
        S: Source<K, V>,
        Q: Hash + Equivalent<K> + ?Sized + 'q,
    {
        let mut keys = keys.fuse();
        while let Some(first) = keys.next() {
            // Pins inside this one cost no atomic operation.
            let pin = self.maintainer.table().pin();
            let mut run = [(first, KeyHash::new(0)); OVERLAP];
            let mut len = 0;
            for (place, key) in run.iter_mut().zip([first].into_iter().chain(&mut keys)) {
                *place = (key, self.maintainer.table().hash_and_prefetch(self.source.salt(), key));
                len += 1;
            }
            run[..len].iter().for_each(|&(_, hash)| pin.prefetch_entry(hash));
            for &(key, hash) in &run[..len] {
                let held = self.maintainer.table().pin().hold(|pin| self.read(pin, hash, key));
                held.iter().for_each(|held| prefetch(held.value().as_ptr()));
                found(held);
            }
        }
    }

    /// A read that also hands the hash on. Only a namespace can have a refresh age.
    #[inline(always)]
    pub fn load_hit<K, V, Q>(
        self,
        refreshing: Option<&Keyspace<K, V>>,
        key: &Q,
    ) -> Result<Arc<V>, KeyHash>
    where
        S: Source<K, V>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (hash, pin) = (
            self.maintainer.table().hash_and_prefetch(self.source.salt(), key),
            self.maintainer.table().pin(),
        );
        let entry = self.read(&pin, hash, key).ok_or(hash)?;
        if let Some(space) = refreshing
            && space.rules.refresh_after.is_some()
            && self.wants_refresh(pin.view(), space, *entry, key)
        {
            return Err(hash);
        }
        Ok(entry.value().to_arc())
    }

    /// Whether the key's entry is stale, and nobody is reloading it.
    #[cold]
    #[inline(never)]
    fn wants_refresh<K, V, Q: Equivalent<K> + ?Sized>(
        self,
        view: View<'_>,
        space: &Keyspace<K, V>,
        entry: ErasedEntry<'_>,
        key: &Q,
    ) -> bool {
        super::keyspace::is_stale(space, entry, || Some(self.maintainer.time().now()))
            && view.find(&space.flights, entry.hash(), key).is_none()
    }

    pub fn info<K, V, Q>(self, key: &Q) -> Option<EntryInfo>
    where
        S: Source<K, V>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let pin = self.maintainer.table().pin();
        let entry = self.look(&pin, self.maintainer.table().hash(self.source.salt(), key), key)?;
        let times = entry.times().map(|times| (times, self.maintainer.time().now()));
        let due = times.map(|(times, now)| (times.due(), now)).filter(|&(due, _)| due != NEVER);
        Some(EntryInfo {
            size: entry.size(),
            weight: entry.weight(),
            priority: entry.priority(),
            time_left: due.map(|(due, now)| Duration::from_nanos(due.saturating_sub(now))),
            age: times.map(|(times, now)| Duration::from_nanos(times.age(now))),
            idle: times.map(|(times, now)| Duration::from_nanos(times.idle(now))),
        })
    }
}
