//! Single-flight loads.
//!
//! A running load has a marker in the table, in its key's own chain. Every write to the key unlinks
//! the marker under the chain's lock, and the load stores its value only if the marker is still
//! there. That one lock is all that orders loads against inserts, removals and clears. An overwrite in
//! place needs none, as a caller who finds an entry without time fields under that lock does not load.

use std::future::poll_fn;
use std::hash::Hash as StdHash;
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::apply::Event;
use super::flight::{Flight, Waiter};
use super::read::Source;
use super::write::{Expect, is_live};
use super::{Engine, Space};
use crate::key::hashed_heap_size;
use crate::sync::Ordering::Relaxed;
use crate::table::{Claim, Count, Entry, Erased, Fresh, Hash, Terms, View};
use crate::{InsertOptions, RemovalCause};

/// A marker with a larger key than this does not wait for a batch of events.
const LARGE_KEY: usize = 256;

/// What a caller is to do.
enum Part<'a, K, V> {
    Take(Arc<V>),
    Wait(Waiter<V>),
    Lead(Leader<'a, K, V>),
}

/// The caller who runs the loader. However it ends, dropping this ends the flight.
struct Leader<'a, K, V> {
    engine: &'a Engine,
    space: &'a Space<K, V>,
    flight: Arc<Flight<V>>,
    /// `None` only while it is being dropped.
    marker: Option<Claim>,
    value: Option<Arc<V>>,
    failed: bool,
}

impl<K: Eq, V> Leader<'_, K, V> {
    fn finish<E>(
        mut self,
        hash: Hash,
        key: impl FnOnce() -> K,
        loaded: Result<V, E>,
    ) -> Result<Arc<V>, E> {
        let value = self.space.values.new_value(loaded?);
        (self.value, self.failed) = (Some(Arc::clone(&value)), false);
        if let Some(marker) = &self.marker {
            let land = || self.flight.land(Some(&value));
            let (options, expect) = (InsertOptions::NONE, Expect::Flight(marker, &land));
            // Sizing the value is user code too, which must not wait for this flight.
            self.flight
                .run(|| self.engine.put_if(self.space, (hash, key()), &value, options, expect));
        }
        Ok(value)
    }
}

impl<K, V> Drop for Leader<'_, K, V> {
    fn drop(&mut self) {
        let Some(marker) = self.marker.take() else { return };
        let pin = self.engine.table.pin();
        let left = pin.lock(marker.entry().hash()).unlink(marker.entry(), RemovalCause::Removed);
        let tally = &self.space.values.kind().tally;
        tally.add(pin.lane(), Count::Loads, 1);
        tally.add(pin.lane(), Count::LoadFailures, self.failed.into());
        drop(pin);
        self.flight.land(self.value.as_ref());
        self.engine.hints.flights.fetch_sub(1, Relaxed);
        // Its key may have been unlinked long ago, and is freed only now.
        let urgent = marker.entry().size() > LARGE_KEY;
        self.engine.publish(Event::Write { arrived: Some(marker), left }, urgent);
    }
}

fn is_stale<K, V>(
    space: &Space<K, V>,
    entry: Erased<'_>,
    now: impl FnOnce() -> Option<u64>,
) -> bool {
    let Some((after, times)) = space.rules.refresh_after.zip(entry.times()) else { return false };
    now().is_some_and(|now| times.age(now) >= after)
}

impl Engine {
    /// A read that also hands the hash on. Only a namespace can have a refresh age.
    #[inline(always)]
    pub fn load_hit<K, V, Q>(
        &self,
        source: impl Source<K, V>,
        refreshing: Option<&Space<K, V>>,
        key: &Q,
    ) -> Result<Arc<V>, Hash>
    where
        Q: StdHash + Equivalent<K> + ?Sized,
    {
        let (hash, pin) = (self.aim(source.salt(), key), self.table.pin());
        let entry = self.read(&pin, source, hash, key).ok_or(hash)?;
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
        &self,
        view: View<'_>,
        space: &Space<K, V>,
        entry: Erased<'_>,
        key: &Q,
    ) -> bool {
        is_stale(space, entry, || Some(self.now()))
            && view.find(&space.flights, entry.hash(), key).is_none()
    }

    fn take_part<'a, K: StdHash, V, Q>(
        &'a self,
        space: &'a Space<K, V>,
        hash: Hash,
        key: &Q,
    ) -> Part<'a, K, V>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        // Markers take room in the table, so a crowd of them has to drive its growth.
        if self.hints.flights.load(Relaxed) >= 8 {
            self.publish(Event::NUDGE, false);
        }
        let flight = Arc::new(Flight::new());
        // Declared before the lock, so that unwinding drops it after.
        let owned = key.to_owned();
        let size = size_of::<K>().saturating_add(hashed_heap_size(&owned));
        let now = self.now_for(space);
        let pin = self.table.pin();
        let mut locked = pin.lock(hash);
        let running = locked.find(&space.flights, hash, key);
        let usable = |entry: &Entry<'_, K, V>| {
            is_live(**entry, now) && (running.is_some() || !is_stale(space, **entry, || now))
        };
        let part = match (locked.find(&space.values, hash, key).filter(usable), running) {
            (Some(entry), _) => Ok(entry.value().to_arc()),
            (None, Some(running)) => Err(running.value().to_arc()),
            (None, None) => {
                let terms = Terms::plain(size);
                let marker = Some(locked.link(Fresh::new(
                    &space.flights,
                    hash,
                    owned,
                    Arc::clone(&flight),
                    terms,
                )));
                self.hints.flights.fetch_add(1, Relaxed);
                return Part::Lead(Leader {
                    engine: self,
                    space,
                    flight,
                    marker,
                    value: None,
                    failed: true,
                });
            }
        };
        drop(locked);
        let part = part.map_or_else(|running| Part::Wait(Waiter::join(running)), Part::Take);
        // If this panicked after the result was built, Rust would leak the result.
        drop(owned);
        part
    }

    /// The rest of a sync load, after [`load_hit`](Self::load_hit).
    #[inline(never)]
    pub fn load<K: StdHash + Eq, V, Q, E>(
        &self,
        space: &Space<K, V>,
        (hash, key): (Hash, &Q),
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Arc<V>, E>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let leader = loop {
            let value = match self.take_part(space, hash, key) {
                Part::Take(value) => Some(value),
                Part::Wait(waiter) => waiter.wait(),
                Part::Lead(leader) => break leader,
            };
            if let Some(value) = value {
                return Ok(value);
            }
        };
        let loaded = leader.flight.run(loader);
        leader.finish(hash, || key.to_owned(), loaded)
    }

    /// As [`load`](Self::load), with the two places that wait made `await`s.
    pub async fn load_async<K: StdHash + Eq, V, Q, E>(
        &self,
        space: &Space<K, V>,
        (hash, key): (Hash, &Q),
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<Arc<V>, E>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let leader = loop {
            let value = match self.take_part(space, hash, key) {
                Part::Take(value) => Some(value),
                Part::Wait(waiter) => waiter.await,
                Part::Lead(leader) => break leader,
            };
            if let Some(value) = value {
                return Ok(value);
            }
        };
        let (flight, mut loader) = (&*leader.flight, pin!(loader));
        let loaded = poll_fn(|context| flight.run(|| loader.as_mut().poll(context))).await;
        leader.finish(hash, || key.to_owned(), loaded)
    }
}
