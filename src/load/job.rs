//! One key's load, in the hands of a task that may outlive its callers and its cache.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use super::attachment::Loads;
use super::flight::{Flight, LoadOutcome};
use super::footprint::job_bytes;
use super::leader::{set_running, succeed};
use super::ledger::{FailedLoad, LedgerCharge};
use crate::engine::{Ending, Engine, Keyspace, PendingLoad, Writer};
use crate::sync::{Ordering::Relaxed, contain};

/// How long a failed refresh holds off the next, unless the namespace says.
const DEFAULT_RETRY: u64 = 1_000_000_000;

/// The keyspace that one dispatcher's jobs store into. It keeps neither that nor the cache alive.
pub struct KeyspaceRef<K, V> {
    engine: Weak<Engine>,
    space: Weak<Keyspace<K, V>>,
    /// The serial number of the keyspace's kind.
    kind: u64,
}

impl<K, V> KeyspaceRef<K, V> {
    pub fn new(engine: Weak<Engine>, space: &Arc<Keyspace<K, V>>) -> Self {
        Self { engine, space: Arc::downgrade(space), kind: space.serial() }
    }

    /// No other home has it, for as long as this one has a job.
    pub(super) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// `None` if the namespace has been dropped, which has unlinked its placeholders.
    pub(super) fn with<R>(&self, write: impl FnOnce(Writer<'_, K, V>) -> R) -> Option<R> {
        let (engine, space) = (self.engine.upgrade()?, self.space.upgrade()?);
        Some(write(engine.writer(&space)))
    }
}

/// What the end of a job has to know, besides its outcome.
#[derive(Clone, Copy, Default)]
pub struct Epilogue {
    pub load_time: Option<u64>,
    /// Until when an error is remembered, if it is.
    pub remember_until: Option<u64>,
    /// What this job is charged for that error.
    pub error_bytes: usize,
}

/// Dropping a job that has not ended aborts it.
pub struct Job<K, V> {
    home: Arc<KeyspaceRef<K, V>>,
    load: Option<PendingLoad<K>>,
    flight: Arc<Flight<K, V>>,
    /// What the ledger would charge for it, without any error.
    bytes: u32,
    /// Whether `ReadThrough::refresh` began it.
    is_forced: bool,
    /// Whether its loader has been called, and not yet counted.
    is_started: bool,
}

impl<K, V> Job<K, V> {
    fn load(&self) -> &PendingLoad<K> {
        self.load.as_ref().expect("a job that has ended is only dropped")
    }

    pub fn key(&self) -> &K {
        self.load().key()
    }

    pub fn is_refresh(&self) -> bool {
        self.load().is_refresh()
    }

    pub fn flight(&self) -> &Arc<Flight<K, V>> {
        &self.flight
    }

    pub fn charge(&self) -> LedgerCharge {
        LedgerCharge { bytes: self.bytes as usize, kind: self.home.kind, owner: self.home.id() }
    }

    /// Marks it as forced.
    pub fn forced(mut self) -> Self {
        self.is_forced = true;
        self
    }

    /// Whether it began with no caller waiting for it.
    pub fn is_background(&self) -> bool {
        self.is_forced || self.is_refresh()
    }

    /// Whether a write or another load has come first, so that its value would not be stored.
    pub fn is_overtaken(&self) -> bool {
        self.flight.is_unlinked()
            || self.home.with(|writer| writer.is_invalidated(self.load())).unwrap_or(true)
    }

    pub fn start(&mut self) {
        self.is_started = true;
    }

    pub fn set_running(&self, is_running: bool) {
        set_running(self.load(), is_running);
    }

    /// The placeholder goes before the waiters are woken, so that none who starts again meets it.
    fn end(&mut self, outcome: &LoadOutcome<V>) {
        self.home.with(|writer| {
            let ending = match outcome {
                _ if !self.is_started => Ending::Uncounted,
                LoadOutcome::Value(_) | LoadOutcome::Absent => Ending::Answered,
                LoadOutcome::Retry | LoadOutcome::Stranded => Ending::Failed { delay: 0 },
                LoadOutcome::Failed(_) | LoadOutcome::Aborted => Ending::Failed {
                    delay: writer.rules().retry_refresh_after.unwrap_or(DEFAULT_RETRY),
                },
            };
            if let Some(load) = self.load.take() {
                writer.abandon(load, ending, |_| self.flight.land(outcome));
            }
        });
        self.load = None;
        self.flight.land(outcome);
    }

    /// Tells its waiters to start again.
    pub fn shed(mut self) {
        self.end(&LoadOutcome::Retry);
    }
}

impl<K: Hash + Eq + 'static, V: Send + Sync + 'static> Job<K, V> {
    pub fn new(home: Arc<KeyspaceRef<K, V>>, load: PendingLoad<K>) -> Self {
        let flight =
            load.state().flight.get().expect("a detached load has a flight from the start");
        Self {
            flight: Flight::from_erased(Arc::clone(flight)),
            bytes: job_bytes(load.key()).try_into().unwrap_or(u32::MAX),
            load: Some(load),
            is_forced: false,
            is_started: false,
            home,
        }
    }

    /// Whether it is a background load that has been overtaken, or whose entry has been evicted or has expired.
    pub fn is_obsolete(&self) -> bool {
        let is_gone = |writer: Writer<'_, K, V>| {
            let value = writer.reader().look_again(self.load().hash(), self.key());
            value.is_none()
        };
        self.is_background() && self.is_overtaken()
            || self.is_refresh() && contain(|| self.home.with(is_gone)).flatten() == Some(true)
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Job<K, V> {
    /// Ends the job. A value is stored, a refresh that finds no such key removes it, and an error may be
    /// remembered.
    pub fn finish(mut self, outcome: &LoadOutcome<V>, epilogue: Epilogue) {
        match (outcome, epilogue.remember_until) {
            (LoadOutcome::Value(value), _) => {
                self.home.with(|writer| {
                    contain(|| succeed(writer, &mut self.load, value, epilogue.load_time))
                });
            }
            (LoadOutcome::Absent, _) if self.is_refresh() => {
                self.home.with(|writer| contain(|| writer.remove_refreshed(self.load())));
            }
            // A key whose refresh has failed still has its value.
            (LoadOutcome::Failed(_), Some(until)) if !self.is_refresh() && !self.is_overtaken() => {
                return self.remember(outcome, until, epilogue.error_bytes);
            }
            _ => {}
        }
        self.end(outcome);
    }

    /// Leaves the job with the ledger. Before `until`, its placeholder gives later callers the same outcome.
    fn remember(mut self, outcome: &LoadOutcome<V>, until: u64, error_bytes: usize) {
        let (home, flight) = (Arc::clone(&self.home), Arc::clone(&self.flight));
        let charge = LedgerCharge {
            bytes: self.charge().bytes.saturating_add(error_bytes),
            ..self.charge()
        };
        self.is_started = false;
        self.load().state().remembered_until.store(until, Relaxed);
        home.with(|writer| {
            writer.count_load(Ending::Failed { delay: 0 }, false);
            flight.land(outcome);
            let failed = Box::new(Failed { job: self, unlinked: None, space: None });
            if Loads::of(writer).ledger.add_error(charge, failed, until) {
                writer.maintainer().reschedule_attachment();
            }
        });
    }
}

impl<K, V> Drop for Job<K, V> {
    fn drop(&mut self) {
        if self.load.is_some() {
            self.end(&LoadOutcome::Aborted);
        }
    }
}

/// A job whose error is being remembered.
struct Failed<K, V> {
    job: Job<K, V>,
    /// Its load, once that has left the table. Its destructor is user code.
    unlinked: Option<PendingLoad<K>>,
    /// The handle that unlinking it took, which may have become the last.
    space: Option<Arc<Keyspace<K, V>>>,
}

impl<K: Send + Sync, V: Send + Sync> FailedLoad for Failed<K, V> {
    fn try_unlink(&mut self) -> bool {
        let Job { home, load, .. } = &mut self.job;
        let (Some(engine), Some(space)) = (home.engine.upgrade(), home.space.upgrade()) else {
            return false;
        };
        self.unlinked = load.take_if(|load| engine.writer(&space).try_unlink(load));
        self.space = Some(space);
        self.unlinked.is_some()
    }
}
