//! The read path. Nothing here waits, and a hit on a hot entry writes no shared memory.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::reports;
use super::source::Source;
use crate::EntryInfo;
use crate::entry::{ErasedEntry, KeyHash, NEVER};
use crate::maintenance::{Maintainer, upkeep_as_reader};
use crate::reclaim::{Count, Local};
use crate::sync::{Ordering::Relaxed, prefetch};
use crate::table::{Access, Found, Probe, Protected};

/// How many look-ups of a batch overlap their cache misses.
const OVERLAP: usize = 32;

type FoundIn<'a, S> = Found<'a, <S as Source>::Key, <S as Source>::Value>;

/// What a load finds before it takes any lock.
pub enum Cached<V> {
    Fresh(Arc<V>),
    /// The value is due for a refresh, and none is running.
    Stale(Arc<V>),
    Missing,
}

impl<V> Cached<V> {
    #[inline(always)]
    fn of<K>(found: Found<'_, K, V>, now: u64) -> Self {
        let is_stale = found.entry().refresh_at().is_some_and(|at| {
            if cfg!(feature = "metrics") {
                count_if_stale(*found.entry(), now);
            }
            at.load(Relaxed) <= now
        });
        if is_stale {
            Self::Stale(found.value().to_arc())
        } else {
            Self::Fresh(found.value().to_arc())
        }
    }
}

/// It goes by the entry's age, as `refresh_at` is put off while a refresh runs, and after one has failed.
#[inline]
fn count_if_stale(entry: ErasedEntry<'_>, now: u64) {
    let ages = entry.times().zip(entry.kind().settings.refresh_after);
    if ages.is_some_and(|(times, refresh_after)| times.age(now) >= refresh_after) {
        entry.kind().counters.add_shared(Count::StaleHits, 1);
    }
}

/// The reads of one keyspace.
#[derive(Clone, Copy)]
pub struct Reader<'a, S> {
    maintainer: &'a Maintainer,
    source: S,
}

impl<'a, S: Source + 'a> Reader<'a, S> {
    #[inline]
    pub(super) fn new(maintainer: &'a Maintainer, source: S) -> Self {
        Self { maintainer, source }
    }

    #[inline(always)]
    pub fn hash(self, key: &(impl Hash + ?Sized)) -> KeyHash {
        self.maintainer.hash(self.source.salt(), key)
    }

    #[inline(always)]
    fn access<'l>(self, local: Local<'l>) -> Access<'l>
    where
        'a: 'l,
    {
        Access::new(self.source.table(self.maintainer), local)
    }

    /// Counts a use of an entry, unless it has lapsed. See [`Maintainer::record_hit`].
    #[inline(always)]
    fn touch(self, local: Local<'_>, found: &FoundIn<'_, S>) -> Option<u64> {
        let entry = *found.entry();
        if entry.is_invalidated_in(self.source.kind(entry)) {
            return None;
        }
        // These arrive while the clock is read.
        entry.prefetch_stamps();
        prefetch(found.value().as_ptr().as_ptr());
        let now = if found.is_marked() {
            self.maintainer.record_use(local, entry);
            0
        } else {
            self.maintainer
                .record_hit(local, entry)
                .filter(|&now| now == 0 || found.is_current())?
        };
        self.count_hit(local, entry);
        reports::hit(self.maintainer, local, entry, now);
        Some(now)
    }

    /// Whether a hit on this entry has nothing to check, and nothing to tell the policy or a forecast.
    #[inline(always)]
    fn is_quiet(self, hash: KeyHash, entry: ErasedEntry<'_>) -> bool {
        entry.is_quiet()
            && !entry.is_invalidated_in(self.source.kind(entry))
            && !self.maintainer.tap().wants_read(hash.position)
    }

    #[inline(always)]
    fn count_hit(self, local: Local<'_>, entry: ErasedEntry<'_>) {
        self.source.kind(entry).counters.add_at(
            local.scratch(),
            self.source.preferred_row(),
            [(Count::Hits, 1)],
        );
    }

    #[inline(always)]
    fn count_miss(self, local: Local<'_>, hash: KeyHash) {
        self.source.count_miss(local.scratch());
        reports::miss(self.maintainer, local, hash);
    }

    /// Answers a look-up from its probe, or gives `None` if that is not enough.
    #[inline(always)]
    fn answer<Q: Equivalent<S::Key> + ?Sized, R>(
        self,
        local: Local<'_>,
        probe: Probe<'_, S::Key, S::Value>,
        hash: KeyHash,
        key: &Q,
        finish: impl Fn(FoundIn<'_, S>, u64) -> R,
    ) -> Option<Option<R>> {
        match probe {
            Probe::Candidate(found) if key.equivalent(found.entry().key()) => {
                if self.is_quiet(hash, *found.entry()) {
                    self.count_hit(local, *found.entry());
                    return Some(Some(finish(found, 0)));
                }
                crate::sync::cold_path();
                self.touch_and_finish(local, found, finish).map(Some)
            }
            Probe::Absent => {
                self.count_miss(local, hash);
                self.maintainer.record_miss(local, self.source.erased(), hash);
                Some(None)
            }
            _ => None,
        }
    }

    /// It is not inlined, so that a quiet hit keeps nothing across a call.
    #[inline(never)]
    fn touch_and_finish<R>(
        self,
        local: Local<'_>,
        found: FoundIn<'_, S>,
        finish: impl Fn(FoundIn<'_, S>, u64) -> R,
    ) -> Option<R> {
        let now = self.touch(local, &found)?;
        Some(finish(found, now))
    }

    /// Finds the key's live entry, counts that as a use, and gives `finish` the entry and the time.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<Q: Equivalent<S::Key> + ?Sized, R>(
        self,
        hash: KeyHash,
        key: &Q,
        finish: impl Fn(FoundIn<'_, S>, u64) -> R + Copy,
    ) -> Option<R> {
        let Some(local) = self.maintainer.domain().current() else {
            return self.read_slowly(hash, key, 1, finish);
        };
        let access = self.access(local);
        if !local.ticker().count_reads(1) {
            if let Some(pinned) = access.try_pin(hash) {
                let probe = pinned.probe(self.source.selector());
                if let Some(result) = self.answer(local, probe, hash, key, finish) {
                    return result;
                }
            }
        }
        self.read_slowly(hash, key, 0, finish)
    }

    /// What [`read`](Self::read) does when the thread is new, holds a guard or is due for a tick, and
    /// when a probe is not enough. `uncounted` is 1 if the read has yet to be counted.
    #[cold]
    #[inline(never)]
    fn read_slowly<Q: Equivalent<S::Key> + ?Sized, R>(
        self,
        hash: KeyHash,
        key: &Q,
        uncounted: usize,
        finish: impl Fn(FoundIn<'_, S>, u64) -> R,
    ) -> Option<R> {
        let entered = self.maintainer.domain().enter();
        let (access, mut saw_expired) = (self.access(entered.local()), false);
        let is_tick = access.local().ticker().count_reads(uncounted);
        let has_ticked = self.tick(access);
        let result = self.search(access, hash, key, &mut saw_expired).map(|(found, now)| {
            if is_tick {
                self.maintainer.sample_hit(access.local(), *found.entry());
            }
            finish(found, now)
        });
        if saw_expired && !has_ticked {
            upkeep_as_reader(self.maintainer, access, None);
        }
        result
    }

    /// Does the upkeep that is due, if any is. A call does that at most once.
    #[inline]
    pub(super) fn tick(self, access: Access<'_>) -> bool {
        access.local().take_tick().is_some_and(|tick| {
            reports::reads(self.maintainer, access.local());
            upkeep_as_reader(self.maintainer, access, Some(tick))
        })
    }

    /// As [`read`](Self::read), by a search of the whole chain, and with no upkeep.
    #[inline]
    fn search<'l, Q: Equivalent<S::Key> + ?Sized>(
        self,
        access: Access<'l>,
        hash: KeyHash,
        key: &Q,
        saw_expired: &mut bool,
    ) -> Option<(FoundIn<'l, S>, u64)> {
        let found = self.find_live(access, hash, key, |found| {
            let now = self.touch(access.local(), found);
            *saw_expired |= now.is_none();
            now
        });
        if found.is_none() {
            self.count_miss(access.local(), hash);
            if !*saw_expired {
                self.maintainer.record_miss(access.local(), self.source.erased(), hash);
            }
        }
        found
    }

    /// The key's entry, if `check` finds it live.
    ///
    /// An entry that has expired may have been replaced in good time, before `check` read the clock. So
    /// the key is missing only if it still has that entry and that value afterwards.
    #[inline]
    fn find_live<'l, Q: Equivalent<S::Key> + ?Sized, T>(
        self,
        access: Access<'l>,
        hash: KeyHash,
        key: &Q,
        mut check: impl FnMut(&FoundIn<'l, S>) -> Option<T>,
    ) -> Option<(FoundIn<'l, S>, T)> {
        let mut found = access.find(self.source.selector(), hash, key)?;
        loop {
            if let Some(checked) = check(&found) {
                return Some((found, checked));
            }
            if found.entry().word().plain() == Some(found.value().as_ptr()) {
                return None;
            }
            // The old ones are still protected here, so their addresses are their own.
            let is_new = |next: &FoundIn<'l, S>| {
                *next.entry() != *found.entry() || next.value().as_ptr() != found.value().as_ptr()
            };
            found = access.find(self.source.selector(), hash, key).filter(is_new)?;
        }
    }

    /// It is false too if the times that it has read were those of a later value.
    pub(super) fn is_live(self, found: &FoundIn<'_, S>) -> bool {
        let times = found.entry().times().filter(|_| !found.is_marked());
        !found.entry().is_invalidated()
            && times.is_none_or(|times| {
                times.is_live(self.maintainer.time().now()) && found.is_current()
            })
    }

    /// Finds the key's live entry, and records nothing.
    #[inline]
    pub(super) fn look<'l, Q: Equivalent<S::Key> + ?Sized>(
        self,
        access: Access<'l>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<FoundIn<'l, S>> {
        self.find_live(access, hash, key, |found| self.is_live(found).then_some(()))
            .map(|(found, ())| found)
    }

    /// As [`look`](Self::look), as a call of its own.
    #[inline]
    fn inspect<Q, R>(self, key: &Q, finish: impl FnOnce(FoundIn<'_, S>) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<S::Key> + ?Sized,
    {
        let (hash, entered) = (self.hash(key), self.maintainer.domain().enter());
        self.tick(self.access(entered.local()));
        self.look(self.access(entered.local()), hash, key).map(finish)
    }

    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<S::Key> + ?Sized>(
        self,
        key: &Q,
    ) -> Option<Protected<'a, S::Value>> {
        let domain = self.maintainer.domain();
        self.read(
            self.hash(key),
            key,
            #[inline(always)]
            move |found, _| found.into_protected(domain),
        )
    }

    #[inline(always)]
    pub fn get_arc<Q: Hash + Equivalent<S::Key> + ?Sized>(self, key: &Q) -> Option<Arc<S::Value>> {
        self.read(
            self.hash(key),
            key,
            #[inline(always)]
            |found, _| found.value().to_arc(),
        )
    }

    /// As [`get_arc`](Self::get_arc), for a load.
    #[inline(always)]
    pub fn get_for_load<Q: Equivalent<S::Key> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
    ) -> Cached<S::Value> {
        self.read(hash, key, Cached::of).unwrap_or(Cached::Missing)
    }

    /// As [`get_for_load`](Self::get_for_load) for each key, with its hash.
    pub fn get_many_for_load<'q, Q>(
        self,
        keys: impl Iterator<Item = &'q Q>,
    ) -> Vec<(KeyHash, &'q Q, Cached<S::Value>)>
    where
        Q: Hash + Equivalent<S::Key> + ?Sized + 'q,
    {
        let mut all = Vec::new();
        self.read_many(keys, Cached::of, |hash, key, cached| {
            all.push((hash, key, cached.unwrap_or(Cached::Missing)))
        });
        all
    }

    /// The key's live value, with nothing recorded and no upkeep.
    pub fn look_again<Q: Equivalent<S::Key> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Arc<S::Value>> {
        let entered = self.maintainer.domain().enter();
        self.look(self.access(entered.local()), hash, key).map(|found| found.value().to_arc())
    }

    pub fn peek<Q: Hash + Equivalent<S::Key> + ?Sized>(
        self,
        key: &Q,
    ) -> Option<Protected<'a, S::Value>> {
        self.inspect(key, |found| found.into_protected(self.maintainer.domain()))
    }

    pub fn contains<Q: Hash + Equivalent<S::Key> + ?Sized>(self, key: &Q) -> bool {
        self.inspect(key, |_| ()).is_some()
    }

    pub fn info<Q: Hash + Equivalent<S::Key> + ?Sized>(self, key: &Q) -> Option<EntryInfo> {
        self.inspect(key, |found| self.describe(*found.entry()))
    }

    pub fn describe(self, entry: ErasedEntry<'_>) -> EntryInfo {
        let times = entry.times().map(|times| (times, self.maintainer.time().now()));
        let due = times.map(|(times, now)| (times.due(), now)).filter(|&(due, _)| due != NEVER);
        EntryInfo {
            size: entry.size(),
            weight: entry.weight(),
            priority: entry.priority(),
            time_left: due.map(|(due, now)| Duration::from_nanos(due.saturating_sub(now))),
            age: times.map(|(times, now)| Duration::from_nanos(times.age(now))),
            idle: times.map(|(times, now)| Duration::from_nanos(times.idle(now))),
        }
    }

    #[inline]
    pub fn get_many<'q, Q>(
        self,
        keys: impl Iterator<Item = &'q Q>,
        mut found: impl FnMut(Option<Protected<'a, S::Value>>),
    ) where
        Q: Hash + Equivalent<S::Key> + ?Sized + 'q,
        S::Value: 'a,
    {
        let domain = self.maintainer.domain();
        let finish = move |found: FoundIn<'_, S>, _| {
            prefetch(found.value().as_ptr().as_ptr());
            found.into_protected(domain)
        };
        self.read_many(keys, finish, |_, _, value| found(value));
    }

    /// Looks up a run of keys at a time, in stages, so that their cache misses overlap. One fence serves
    /// all of a run's pins, and each is narrowed before the first key is compared.
    #[inline]
    fn read_many<'q, Q, R>(
        self,
        keys: impl Iterator<Item = &'q Q>,
        finish: impl Fn(FoundIn<'_, S>, u64) -> R + Copy,
        mut result: impl FnMut(KeyHash, &'q Q, Option<R>),
    ) where
        Q: Hash + Equivalent<S::Key> + ?Sized + 'q,
    {
        let (entered, mut keys) = (self.maintainer.domain().enter(), keys.fuse());
        let (access, mut saw_expired) = (self.access(entered.local()), false);
        let has_ticked = self.tick(access);
        while let Some(first) = keys.next() {
            let (mut run, mut hashes, mut len) = ([first; OVERLAP], [KeyHash::new(0); OVERLAP], 0);
            for ((place, hash), key) in
                run.iter_mut().zip(&mut hashes).zip([first].into_iter().chain(&mut keys))
            {
                (*place, *hash) = (key, self.hash(key));
                len += 1;
            }
            let mut probes = [const { Probe::Unsure }; OVERLAP];
            access.probe_all(self.source.selector(), &hashes[..len], &mut probes);
            for ((probe, &hash), &key) in probes.iter_mut().zip(&hashes).zip(&run[..len]) {
                access.local().ticker().count_reads(1);
                let answer = self.answer(
                    access.local(),
                    std::mem::replace(probe, Probe::Unsure),
                    hash,
                    key,
                    finish,
                );
                result(
                    hash,
                    key,
                    answer.unwrap_or_else(|| {
                        self.search(access, hash, key, &mut saw_expired)
                            .map(|(found, now)| finish(found, now))
                    }),
                );
            }
        }
        if saw_expired && !has_ticked {
            upkeep_as_reader(self.maintainer, access, None);
        }
    }
}
