//! Beginning and ending a load, as the table sees it.
//!
//! A load's placeholder is in its key's own chain. Every write to the key unlinks it under the chain's
//! lock, and the load stores its value only if it is still there. That one lock is all that orders loads
//! against inserts, removals and clears. `invalidate_all` leaves placeholders where they are. One from
//! an earlier generation stores nothing, and the key's next load unlinks it.

use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::keyspace::{Keyspace, Rules};
use super::origin::Origin;
use super::store::Request;
use super::write::Writer;
use crate::InsertOptions;
use crate::entry::{
    Attributes, ErasedEntry, ErasedFlight, Generation, KeyHash, KindHandle, LoadState, NEVER,
    Placeholder, PlaceholderLink,
};
use crate::expiry::TimeSource;
use crate::reclaim::{Count, Local, alloc};
use crate::sync::{Ordering::Relaxed, Wait, contain, thread_token};
use crate::table::{Access, Index, Locked, Occupants};

/// What a load's waiters wait on. The engine does not look inside it.
pub type AnyFlight = Arc<dyn ErasedFlight>;

/// How a caller wants to take part in a load.
#[derive(Clone, Copy)]
pub struct LoadRequest {
    /// Whether the load would run as a task of its own.
    pub is_detached: bool,
    /// Whether it loads even a fresh value, and takes the place of any running load.
    pub is_forced: bool,
    /// Whether an error that is being remembered will do.
    pub accepts_remembered: bool,
    pub wait: Wait,
}

/// What a caller who has missed finds under the chain's lock.
pub enum Begun<K> {
    /// The key has a value that needs no load from this caller, or the caller would have had to wait.
    Unneeded,
    /// Another caller's load.
    Running(AnyFlight),
    /// The caller's own placeholder is now in the table, perhaps in the place of that of a load which it
    /// has superseded.
    Leading { load: PendingLoad<K>, superseded: Option<AnyFlight> },
}

/// How a load has ended without storing a value.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// Its loader never ran, or has been counted.
    Uncounted,
    /// Its loader has answered.
    Answered,
    /// Its loader has failed, panicked or been cancelled. The next refresh waits for this many nanoseconds.
    Failed { delay: u64 },
}

/// A placeholder in the hands of its leader, who has to [store](Writer::store_loaded) a value or
/// [abandon](Writer::abandon) it.
pub struct PendingLoad<K> {
    placeholder: Placeholder<K>,
    /// What the insert of the entry that it refreshes asked for.
    inherited: Option<Box<InsertOptions>>,
}

impl<K> PendingLoad<K> {
    #[inline]
    pub fn key(&self) -> &K {
        self.placeholder.key()
    }

    #[inline]
    pub fn state(&self) -> &LoadState {
        &self.placeholder.header().state
    }

    #[inline]
    pub fn hash(&self) -> KeyHash {
        self.placeholder.header().hash()
    }

    #[inline]
    fn is_crowding(&self) -> bool {
        self.state().is_crowding.load(Relaxed)
    }

    pub fn is_refresh(&self) -> bool {
        self.inherited.is_some()
    }
}

/// The explicit priority, weight and length of life of an entry.
fn inheritance(entry: ErasedEntry<'_>) -> InsertOptions {
    let (explicit, lifespan) = (entry.explicit(), entry.times().map(|times| times.lifespan()));
    let length = lifespan.map(|lifespan| match lifespan.deadline {
        NEVER => Duration::MAX,
        deadline => Duration::from_nanos(deadline.saturating_sub(lifespan.written)),
    });
    InsertOptions {
        size: None,
        weight: explicit.weight.then(|| entry.weight()),
        priority: explicit.priority.then(|| entry.priority()),
        time_to_live: length.filter(|_| explicit.time_to_live),
    }
}

/// Whether a load that is in the table gives way to a new one, when the key has no live value.
///
/// A refresh may hang, and nobody was waiting for it. So if it or the caller is detached, it does not
/// block the key. Between callers who run their own loaders, there is never a second load.
fn gives_way(running: &LoadState, request: LoadRequest, now: Option<u64>) -> bool {
    match running.remembered_until.load(Relaxed) {
        NEVER => running.is_refresh.load(Relaxed) && (running.is_detached || request.is_detached),
        until => !request.accepts_remembered || now.is_none_or(|now| now >= until),
    }
}

/// The write of a load's value.
struct Loaded<'l, K, V, F> {
    /// `None` once the write has taken it.
    load: &'l mut Option<PendingLoad<K>>,
    space: &'l Keyspace<K, V>,
    flight: Option<AnyFlight>,
    land: F,
}

impl<K: Eq, V, F: FnMut(Option<AnyFlight>)> Origin<K, V> for Loaded<'_, K, V, F> {
    #[inline(always)]
    fn occupants(
        &self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        generation: Generation,
    ) -> Option<Occupants> {
        let load = self.load.as_ref().filter(|load| load.state().generation == generation)?;
        let (index, has_neighbours) = locked.locate_placeholder(&load.placeholder);
        let entry = has_neighbours.then(|| locked.find(kind, hash, load.key()).entry).flatten();
        Some(Occupants { entry, placeholder: Some(index?) })
    }

    #[inline(always)]
    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>) {
        let load = self.load.take().expect("a load commits once");
        let index = placeholder.expect("a load commits while it is linked");
        self.flight = load.state().flight.get().cloned();
        (locked.take_placeholder(index, load.placeholder), None)
    }

    #[inline(always)]
    fn committed(&mut self, local: Local<'_>) {
        self.space
            .counters()
            .add(local.scratch(), [(Count::PlaceholdersRemoved, 1), (Count::Loads, 1)]);
        (self.land)(self.flight.take());
    }
}

impl<'a, K, V> Writer<'a, K, V> {
    pub fn rules(self) -> &'a Rules<K, V> {
        &self.space.rules
    }

    pub fn time(self) -> &'a TimeSource {
        self.maintainer.time()
    }

    #[inline]
    pub fn new_value(self, value: V) -> Arc<V> {
        alloc::new_value(self.enter().local().scratch(), value)
    }

    /// Counts a loader that has run.
    pub fn count_load(self, ending: Ending, is_refresh: bool) {
        let (ran, failed) = (ending != Ending::Uncounted, matches!(ending, Ending::Failed { .. }));
        let entered = self.enter();
        self.space.counters().add(entered.local().scratch(), [(Count::Loads, ran.into())]);
        if failed {
            let counts = [(Count::LoadFailures, 1), (Count::RefreshFailures, is_refresh.into())];
            self.space.counters().add(entered.local().scratch(), counts);
        }
    }

    /// Takes a placeholder out of the table, if it is still there. Then it gives `land` what its waiters
    /// wait on, if there are any. It runs no user code that can unwind.
    pub fn abandon(
        self,
        load: PendingLoad<K>,
        ending: Ending,
        land: impl FnOnce(Option<AnyFlight>),
    ) {
        let (entered, hash) = (self.enter(), load.hash());
        let retry_at = match ending {
            Ending::Failed { delay: delay @ 1.. } if load.is_refresh() => {
                contain(|| self.time().now())
                    .map_or(0, |now| now.saturating_add(delay).min(NEVER - 1))
            }
            _ => 0,
        };
        let mut locked = self.access(entered.local()).lock(hash.position);
        let flight = load.state().flight.get().cloned();
        let link = locked
            .locate_placeholder(&load.placeholder)
            .0
            .and_then(|index| locked.unlink_placeholder(index));
        if load.is_refresh() {
            // It compares no keys. If it marks a neighbour, that one's next load finds its placeholder.
            let entries = locked.indices().filter_map(|index| locked.entry(index));
            let ours = entries.filter(|entry| {
                entry.hash() == hash && std::ptr::eq(entry.kind(), self.space.kind.kind())
            });
            for refresh_at in
                ours.filter_map(ErasedEntry::refresh_at).filter(|at| at.load(Relaxed) == NEVER)
            {
                refresh_at.store(retry_at, Relaxed);
            }
        }
        if ending == Ending::Answered {
            // The answer is newer than any snapshot, even if it is that there is no value.
            self.space.journal.note(hash);
        }
        drop((locked, link));
        self.space.counters().add(entered.local().scratch(), [(Count::PlaceholdersRemoved, 1)]);
        self.count_load(ending, load.is_refresh());
        self.uncrowd(entered.local(), load.is_crowding());
        land(flight);
    }

    /// Takes out a placeholder whose load has been counted and whose waiters have been told, unless its chain is
    /// locked. If it returns true, the caller only has to drop the load. It runs no user code.
    pub fn try_unlink(self, load: &PendingLoad<K>) -> bool {
        let entered = self.enter();
        let Some(mut locked) = self.access(entered.local()).try_lock(load.hash().position) else {
            return false;
        };
        let index = locked.locate_placeholder(&load.placeholder).0;
        let link = index.and_then(|index| locked.unlink_placeholder(index));
        drop((locked, link));
        self.space.counters().add(entered.local().scratch(), [(Count::PlaceholdersRemoved, 1)]);
        self.uncrowd(entered.local(), load.is_crowding());
        true
    }

    #[inline]
    fn uncrowd(self, local: Local<'_>, was_crowding: bool) {
        if was_crowding {
            self.publisher(local, Wait::Never).count_crowding_placeholder(-1);
        }
    }

    /// Runs the upkeep that ended loads have left. Call it while holding no placeholder.
    pub fn catch_up(self) {
        let entered = self.enter();
        let publisher = self.publisher(entered.local(), Wait::Allowed);
        publisher.publish_nothing();
        // While no load succeeds, reads may take every tick.
        publisher.run_some_callbacks();
    }
}

impl<K: Eq, V> Writer<'_, K, V> {
    #[inline(always)]
    fn new_placeholder(
        self,
        access: Access<'_>,
        hash: KeyHash,
        key: K,
        request: LoadRequest,
        new_flight: impl Fn() -> AnyFlight,
    ) -> Placeholder<K> {
        let new =
            Placeholder::new(access.scratch(), &self.space.kind, hash, key, request.is_detached);
        if request.is_detached {
            new.header().state.flight.get_or_init(new_flight);
        }
        new
    }

    /// Puts a placeholder in the table, unless the key has a usable value or a running load. If the
    /// request is detached, or there is a running load that nobody waits for yet, it calls `new_flight`.
    ///
    /// # Panics
    ///
    /// If this thread is inside the running load's loader.
    #[inline]
    pub fn begin_load<Q>(
        self,
        hash: KeyHash,
        key: &Q,
        request: LoadRequest,
        new_flight: impl Fn() -> AnyFlight,
    ) -> Begun<K>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let (entered, kind, mut now) = (self.enter(), &self.space.kind, None);
        let access = self.access(entered.local());
        // Declared before the lock, so that unwinding drops it after.
        let mut placeholder =
            self.new_placeholder(access, hash, key.to_owned(), request, &new_flight);
        loop {
            let locked = access
                .try_lock(hash.position)
                .or_else(|| access.lock_if(hash.position, request.wait));
            let Some(mut locked) = locked else { return Begun::Unneeded };
            let (found, mut inherited, mut superseded) = (locked.find(kind, hash, key), None, None);
            let mut is_cancelled = false;
            if found.entry.is_some() || found.placeholder.is_some() {
                let generation = kind.kind().generation();
                if placeholder.header().state.generation != generation {
                    // Its own load would be stored by nobody, and must not displace one that would.
                    drop(locked);
                    placeholder =
                        self.new_placeholder(access, hash, key.to_owned(), request, &new_flight);
                    continue;
                }
                let entry = found.entry.and_then(|index| locked.entry(index));
                let running = found
                    .placeholder
                    .and_then(|index| locked.placeholder(index))
                    .map(|header| &header.state)
                    .filter(|running| running.generation == generation && !request.is_forced);
                is_cancelled = running.is_none();
                let is_remembered = running.is_some_and(LoadState::is_remembered);
                if now.is_none() && (is_remembered || entry.is_some_and(ErasedEntry::is_timed)) {
                    drop(locked);
                    now = Some(self.time().now());
                    continue;
                }
                if let Some(entry) = entry.filter(|entry| entry.lapse(now, generation).is_none()) {
                    let due = entry
                        .refresh_at()
                        .filter(|at| running.is_none() && Some(at.load(Relaxed)) <= now);
                    if due.is_none() && !request.is_forced {
                        return Begun::Unneeded;
                    }
                    if let Some(refresh_at) = entry.refresh_at() {
                        refresh_at.store(NEVER, Relaxed);
                    }
                    placeholder.header().state.is_refresh.store(true, Relaxed);
                    inherited = Some(Box::new(inheritance(entry)));
                } else if let Some(running) =
                    running.filter(|running| !gives_way(running, request, now))
                {
                    assert!(
                        running.runner.load(Relaxed) != thread_token(),
                        "recursive load: a loader asked the cache for its own key, and would wait for itself"
                    );
                    return Begun::Running(Arc::clone(running.flight.get_or_init(&new_flight)));
                }
                superseded = found.placeholder.and_then(|index| locked.unlink_placeholder(index));
            }
            self.space.counters().add(access.scratch(), [(Count::PlaceholdersAdded, 1)]);
            let is_crowding = locked.link_placeholder(&mut placeholder);
            drop(locked);
            if is_crowding {
                placeholder.header().state.is_crowding.store(true, Relaxed);
                self.publisher(access.local(), Wait::Never).count_crowding_placeholder(1);
            }
            // The waiters of a load that has been invalidated still get its value.
            let superseded = superseded
                .filter(|_| !is_cancelled)
                .and_then(|link| link.header().state.flight.get().cloned());
            return Begun::Leading { load: PendingLoad { placeholder, inherited }, superseded };
        }
    }

    /// Stores a load's value, unless a write has come first. Then it leaves `load` for the caller to
    /// abandon. Otherwise it calls `land` before any listener or destructor can run, as those may wait for
    /// one of the load's waiters. `load_time` is the entry's weight, unless it has an explicit one.
    #[inline]
    pub fn store_loaded(
        self,
        load: &mut Option<PendingLoad<K>>,
        value: Arc<V>,
        load_time: Option<u64>,
        land: impl FnMut(Option<AnyFlight>),
    ) {
        let Some(pending) = load else { return };
        let (entered, hash, is_crowding) = (self.enter(), pending.hash(), pending.is_crowding());
        let (local, options) = (entered.local(), InsertOptions::NONE);
        let mut origin = Loaded { load, space: self.space, flight: None, land };
        let Some(pending) = &*origin.load else { return };
        if pending.is_refresh() || load_time.is_some() {
            let attributes = self.special_attributes(pending, &value, load_time);
            self.store_any(local, hash, &mut origin, value, &attributes);
        } else {
            let measurement = self.measure()(pending.key(), &value, options);
            if let Some(plain) = self.space.plain_attributes(&measurement, options) {
                // Most of `put` folds away for these.
                self.store(local, hash, Request::PLAIN).put(&mut origin, value, plain);
            } else {
                let attributes =
                    self.space.attributes(self.time(), pending.key(), &value, measurement, options);
                self.store_any(local, hash, &mut origin, value, &attributes);
            }
        }
        self.uncrowd(local, is_crowding && origin.load.is_none());
    }

    /// One copy of `put` for the loads that are not plain.
    #[inline(never)]
    fn store_any(
        self,
        local: Local<'_>,
        hash: KeyHash,
        origin: &mut impl Origin<K, V>,
        value: Arc<V>,
        attributes: &Attributes,
    ) {
        self.store(local, hash, Request::PLAIN).put(origin, value, *attributes);
    }

    /// The attributes for a refresh, or for a load whose time is its weight.
    #[inline(never)]
    fn special_attributes(
        self,
        load: &PendingLoad<K>,
        value: &V,
        load_time: Option<u64>,
    ) -> Attributes {
        let mut options = load.inherited.as_deref().copied().unwrap_or_default();
        if let Some(load_time) = load_time {
            self.space.kind.kind().weight_unit.observe(load_time);
        }
        let has_explicit_weight = options.weight.is_some();
        options.weight = options.weight.or(load_time.map(|nanos| nanos.max(1)));
        let mut attributes = self.attributes(load.key(), value, &options);
        attributes.explicit.weight = has_explicit_weight;
        attributes
    }

    /// Removes the entry that a load is refreshing, unless a write has come first.
    pub fn remove_refreshed(self, load: &PendingLoad<K>) {
        let (entered, hash) = (self.enter(), load.hash());
        let occupants = |locked: &Locked<'_>| {
            let placeholder = Some(locked.locate_placeholder(&load.placeholder).0?);
            Some(Occupants { placeholder, ..locked.find(&self.space.kind, hash, load.key()) })
        };
        self.store(entered.local(), hash, Request::PLAIN).take_any(&occupants);
    }
}
