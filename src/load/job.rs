//! One key's load, in the hands of a task that may outlive its callers and its cache.

use std::sync::{Arc, Weak};

use super::flight::{Flight, Outcome, Waiter};
use super::leader::{set_running, succeed};
use crate::engine::{Ending, Engine, Keyspace, PendingLoad, Writer};
use crate::entry::NEVER;
use crate::sync::{Ordering::Relaxed, contain};

/// How long a failed refresh holds off the next, unless the namespace says.
const DEFAULT_RETRY: u64 = 1_000_000_000;

/// The keyspace that jobs store into. It keeps neither that nor the cache alive.
pub struct Home<K, V> {
    engine: Weak<Engine>,
    space: Weak<Keyspace<K, V>>,
}

impl<K, V> Home<K, V> {
    pub fn new(engine: Weak<Engine>, space: &Arc<Keyspace<K, V>>) -> Self {
        Self { engine, space: Arc::downgrade(space) }
    }

    /// `None` if the namespace has been dropped, which has unlinked its placeholders.
    pub(super) fn with<R>(&self, write: impl FnOnce(Writer<'_, K, V>) -> R) -> Option<R> {
        let (engine, space) = (self.engine.upgrade()?, self.space.upgrade()?);
        Some(write(engine.writer(&space)))
    }
}

/// Dropping a job that has not ended aborts it.
pub struct Job<K, V> {
    home: Arc<Home<K, V>>,
    load: Option<PendingLoad<K>>,
    flight: Arc<Flight<V>>,
    /// Whether its loader has been called, and not yet counted.
    is_started: bool,
}

impl<K, V> Job<K, V> {
    pub fn new(home: Arc<Home<K, V>>, load: PendingLoad<K>) -> Self
    where
        V: Send + Sync + 'static,
    {
        let flight =
            load.state().flight.get().expect("a detached load has a flight from the start");
        Self {
            home,
            flight: Flight::from_erased(Arc::clone(flight)),
            load: Some(load),
            is_started: false,
        }
    }

    fn load(&self) -> &PendingLoad<K> {
        self.load.as_ref().expect("a job that has ended is only dropped")
    }

    pub fn key(&self) -> &K {
        self.load().key()
    }

    pub fn is_refresh(&self) -> bool {
        self.load().is_refresh()
    }

    pub fn waiter(&self) -> Waiter<V> {
        Waiter::new(Arc::clone(&self.flight))
    }

    /// Whether anybody but the job and its placeholder has the flight.
    pub fn has_waiters(&self) -> bool {
        Arc::strong_count(&self.flight) > 2
    }

    /// Whether another load has taken its place.
    pub fn is_superseded(&self) -> bool {
        self.flight.has_landed()
    }

    pub fn start(&mut self) {
        self.is_started = true;
    }

    pub fn set_running(&self, is_running: bool) {
        set_running(self.load(), is_running);
    }

    /// The placeholder goes before the waiters are woken, so that none who starts again meets it.
    fn end(&mut self, has_failed: bool, outcome: &Outcome<V>) {
        self.home.with(|writer| {
            let ending = match (self.is_started, has_failed) {
                (false, _) => Ending::Uncounted,
                (true, false) => Ending::Answered,
                (true, true) => Ending::Failed {
                    delay: writer.config().retry_refresh_after.unwrap_or(DEFAULT_RETRY),
                },
            };
            self.load
                .take()
                .into_iter()
                .for_each(|load| writer.abandon(load, ending, |_| self.flight.land(outcome)));
        });
        self.load = None;
        self.flight.land(outcome);
    }

    /// Ends the job with the loader's answer for its key. A refresh that finds no such key removes it.
    pub fn answer(mut self, value: Option<Arc<V>>, load_time: Option<u64>)
    where
        K: Eq,
        V: Send + Sync + 'static,
    {
        self.home.with(|writer| match (&value, &self.load) {
            (Some(value), _) => _ = contain(|| succeed(writer, &mut self.load, value, load_time)),
            (None, Some(load)) if load.is_refresh() => {
                _ = contain(|| writer.remove_refreshed(load))
            }
            (None, _) => {}
        });
        self.end(false, &value.map_or(Outcome::Absent, Outcome::Value));
    }

    pub fn fail(mut self, outcome: &Outcome<V>) {
        self.end(true, outcome);
    }

    /// Tells its waiters to start again.
    pub fn shed(mut self) {
        self.is_started = false;
        self.end(false, &Outcome::Retry);
    }

    /// As [`fail`](Self::fail), but its placeholder stays until the job is dropped. Before `until`, that
    /// gives later callers the same outcome.
    pub fn fail_and_remember(&mut self, outcome: &Outcome<V>, until: u64) {
        self.home.with(|writer| writer.count_load(Ending::Failed { delay: 0 }));
        self.is_started = false;
        self.load().state().remembered_until.store(until.min(NEVER - 1), Relaxed);
        self.flight.land(outcome);
    }

    pub fn remembered_until(&self) -> u64 {
        self.load().state().remembered_until.load(Relaxed)
    }
}

impl<K, V> Drop for Job<K, V> {
    fn drop(&mut self) {
        if self.load.is_some() {
            self.end(true, &Outcome::Aborted);
        }
    }
}
