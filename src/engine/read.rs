//! The read path. Nothing here waits, and a hit on a hot entry writes no shared memory.

use std::hash::Hash as StdHash;
use std::time::Duration;

use equivalent::Equivalent;

use super::registry::salt_of;
use super::resident::Read;
use super::{Engine, Space};
use crate::ring::Offer;
use crate::sync::{Ordering::Relaxed, prefetch};
#[cfg(feature = "metrics")]
use crate::table::Count;
use crate::table::{ByType, Entry, Erased, Glance, Hash, Held, Lane, NEVER, Pin, Selector, View};
use crate::{CacheKey, EntryInfo};

/// How many look-ups of a batch overlap their cache misses.
const OVERLAP: usize = 32;

/// Where a read looks.
pub trait Source<K, V>: Copy {
    fn salt(self) -> u64;
    fn selector(self) -> impl Selector<K, V>;
    #[cfg(feature = "metrics")]
    fn count_miss(self, engine: &Engine, lane: Lane);
}

/// The space of a key type, whether or not that exists yet.
#[derive(Clone, Copy)]
pub struct Keyed;

impl<K: CacheKey> Source<K, K::Value> for Keyed {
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
    fn count_miss(self, engine: &Engine, lane: Lane) {
        match engine.registry.shortcut::<K>() {
            Some(space) => space.count_miss(engine, lane),
            None => engine.stats.count_early_miss(salt_of::<K>()),
        }
    }
}

impl<K, V> Source<K, V> for &Space<K, V> {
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
    fn count_miss(self, _engine: &Engine, lane: Lane) {
        self.values.kind().tally.add(lane, Count::Misses, 1);
    }
}

impl Engine {
    /// Finds the key's live entry, and counts that as a use.
    #[inline(always)]
    pub(super) fn read<'p, K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        pin: &'p Pin<'_>,
        source: impl Source<K, V>,
        hash: Hash,
        key: &Q,
    ) -> Option<Entry<'p, K, V>> {
        let view = pin.view();
        let found = match view.glance(source.selector(), hash, key) {
            Glance::Found(entry) if entry.is_quiet() || self.record(view.lane(), *entry) => {
                Some(entry)
            }
            Glance::Absent if !self.wants_misses.load(Relaxed) => None,
            _ => self.search(view, source, hash, key),
        };
        #[cfg(feature = "metrics")]
        match found {
            Some(entry) => entry.count_hit(pin.lane(), source.salt()),
            None => source.count_miss(self, pin.lane()),
        }
        found
    }

    /// What [`read`](Self::read) does when a glance is not enough.
    #[cold]
    #[inline(never)]
    fn search<'p, K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        view: View<'p>,
        source: impl Source<K, V>,
        hash: Hash,
        key: &Q,
    ) -> Option<Entry<'p, K, V>> {
        match view.find(source.selector(), hash, key) {
            Some(entry) if !entry.is_quiet() && !self.record(view.lane(), *entry) => {
                let successor = self.successor(view, source, hash, key, entry, |next| {
                    self.record(view.lane(), next)
                });
                self.drain_as_reader();
                successor
            }
            None if self.wants_misses.load(Relaxed) => {
                self.offer(view.lane(), Read::Miss { hash: hash.bits() });
                None
            }
            found => found,
        }
    }

    /// Tells the policy of a hit, unless the entry has expired. Returns whether it is live.
    #[cold]
    #[inline(never)]
    pub(super) fn record(&self, lane: Lane, entry: Erased<'_>) -> bool {
        if entry.times().is_some_and(|times| !times.touch(self.now())) {
            return false;
        }
        if entry.is_visited() {
            return true;
        }
        // An exact policy takes the mark to mean that an event was lost.
        if !self.exact {
            entry.set_visited(true);
        }
        let queued = Read::hit(entry).is_some_and(|event| self.offer(lane, event));
        if self.exact && !queued {
            entry.set_visited(true);
        }
        true
    }

    /// Returns whether the event was queued.
    #[inline(never)]
    fn offer(&self, lane: Lane, event: Read) -> bool {
        let offer = self.reads.offer(lane.index(), event.encode());
        if offer != Offer::Queued {
            self.drain_as_reader();
        }
        offer != Offer::Lost
    }

    /// The live entry that has replaced `expired` since that was found, if any. Without this, a
    /// slow reader could miss a key that was overwritten in good time.
    #[cold]
    fn successor<'p, K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        view: View<'p>,
        source: impl Source<K, V>,
        hash: Hash,
        key: &Q,
        mut expired: Entry<'p, K, V>,
        is_live: impl Fn(Erased<'_>) -> bool,
    ) -> Option<Entry<'p, K, V>> {
        loop {
            let entry =
                view.find(source.selector(), hash, key).filter(|entry| **entry != *expired)?;
            if is_live(*entry) {
                return Some(entry);
            }
            expired = entry;
        }
    }

    pub(super) fn is_live(&self, entry: Erased<'_>) -> bool {
        entry.times().is_none_or(|times| times.is_live(self.now()))
    }

    /// Finds the key's live entry, and records nothing.
    #[inline]
    pub(super) fn look<'p, K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        pin: &'p Pin<'_>,
        source: impl Source<K, V>,
        hash: Hash,
        key: &Q,
    ) -> Option<Entry<'p, K, V>> {
        let entry = pin.view().find(source.selector(), hash, key)?;
        if self.is_live(*entry) {
            return Some(entry);
        }
        self.successor(pin.view(), source, hash, key, entry, |next| self.is_live(next))
    }

    #[inline(always)]
    pub fn get<K, V, Q>(&self, source: impl Source<K, V>, key: &Q) -> Option<Held<'_, V>>
    where
        Q: StdHash + Equivalent<K> + ?Sized,
    {
        let hash = self.aim(source.salt(), key);
        self.table.pin().hold(
            #[inline(always)]
            |pin| self.read(pin, source, hash, key),
        )
    }

    #[inline]
    pub fn peek<K, V, Q>(&self, source: impl Source<K, V>, key: &Q) -> Option<Held<'_, V>>
    where
        Q: StdHash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(source.salt(), key);
        self.table.pin().hold(|pin| self.look(pin, source, hash, key))
    }

    /// Looks up each key in turn, after prefetching the buckets and entries of a run of them.
    #[inline]
    pub fn get_many<'e, 'q, K, V: 'e, Q>(
        &'e self,
        space: &Space<K, V>,
        keys: impl Iterator<Item = &'q Q>,
        mut found: impl FnMut(Option<Held<'e, V>>),
    ) where
        Q: StdHash + Equivalent<K> + ?Sized + 'q,
    {
        let mut keys = keys.fuse();
        while let Some(first) = keys.next() {
            // Pins inside this one cost no atomic operation.
            let pin = self.table.pin();
            let mut run = [(first, Hash::new(0)); OVERLAP];
            let mut len = 0;
            for (place, key) in run.iter_mut().zip([first].into_iter().chain(&mut keys)) {
                *place = (key, self.aim(space.salt, key));
                len += 1;
            }
            run[..len].iter().for_each(|&(_, hash)| pin.prefetch_entry(hash));
            for &(key, hash) in &run[..len] {
                let held = self.table.pin().hold(|pin| self.read(pin, space, hash, key));
                held.iter().for_each(|held| prefetch(held.value().as_ptr()));
                found(held);
            }
        }
    }

    pub fn info<K, V, Q>(&self, space: &Space<K, V>, key: &Q) -> Option<EntryInfo>
    where
        Q: StdHash + Equivalent<K> + ?Sized,
    {
        let pin = self.table.pin();
        let entry = self.look(&pin, space, self.hash(space.salt, key), key)?;
        let times = entry.times().map(|times| (times, self.now()));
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
