//! What the callers who wait for one load share, sync and async alike. It is made for the first of them.
//!
//! # Orderings
//!
//! `waiters` changes under the flight's lock. A queue reads it under its own, which whoever has changed it
//! takes next, so the queue's last reading is right. `alarm` argues how a task learns of `is_unlinked`. To
//! anybody else that is a hint, as the chain's lock decides what is stored.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

use super::alarm::Alarm;
use super::contained::Contained;
use crate::engine::{AnyFlight, PendingLoad};
use crate::entry::ErasedFlight;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicBool, Condvar, Mutex, MutexGuard, contain, fence, hint};

pub type AnyError = Arc<dyn Any + Send + Sync>;

/// How a load has ended, as its waiters see it.
pub enum LoadOutcome<V> {
    Value(Arc<V>),
    /// The loader says that there is no such key.
    Absent,
    /// An error that the loader shares with whoever has the same error type.
    Failed(AnyError),
    /// A detached loader has panicked, or its task has been dropped.
    Aborted,
    /// The load has nothing for its waiters, who should start again.
    Retry,
    /// As `Retry`, because the last task that could have come to the load has been dropped.
    Stranded,
}

impl<V> Clone for LoadOutcome<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Value(value) => Self::Value(Arc::clone(value)),
            Self::Absent => Self::Absent,
            Self::Failed(error) => Self::Failed(Arc::clone(error)),
            Self::Aborted => Self::Aborted,
            Self::Retry => Self::Retry,
            Self::Stranded => Self::Stranded,
        }
    }
}

/// The queue in which a load may be waiting for a task. It knows each load by a number.
pub trait LoadQueue: Send + Sync {
    /// The load has gained its first waiter, or lost its last.
    fn reconsider(&self, number: u64);
    /// Ends the load, if it is queued and nobody waits for it.
    fn shed(&self, number: u64);
}

/// Where a load would queue.
#[derive(Clone)]
pub struct QueueTicket {
    pub backlog: Weak<dyn LoadQueue>,
    pub number: u64,
}

/// Work that any waiter may take, so as not to wait for it.
pub enum OfferedWork<K> {
    /// The leader has given up, and whoever takes its placeholder leads instead.
    Lead(PendingLoad<K>),
    /// The loader has answered, and this ends the load.
    Finish(Box<dyn FnOnce() + Send>),
}

pub struct Flight<K, V> {
    state: Mutex<FlightState<K, V>>,
    changed: Condvar,
    waiters: hint::AtomicUsize,
    is_unlinked: AtomicBool,
    /// That of the task that is running it, if it is a refresh.
    alarm: OnceLock<Arc<Alarm>>,
    pub ticket: Option<QueueTicket>,
}

pub struct FlightState<K, V> {
    pub outcome: Option<Contained<LoadOutcome<V>>>,
    pub offer: Option<OfferedWork<K>>,
    /// The waker of each waiting task, by the number that it drew.
    wakers: BTreeMap<u64, Waker>,
    last_drawn: u64,
    /// The waiters with numbers up to this one have been offered the lead before.
    last_offered: u64,
}

impl<K, V> FlightState<K, V> {
    /// Keeps a waiter's waker, and returns its old one. It draws the waiter a number if that has none.
    pub fn set_waker(&mut self, number: &mut Option<u64>, waker: Waker) -> Option<Waker> {
        self.last_drawn += 1;
        self.wakers.insert(*number.get_or_insert(self.last_drawn), waker)
    }
}

impl<K: 'static, V: Send + Sync + 'static> Flight<K, V> {
    pub fn new_erased(ticket: Option<QueueTicket>) -> AnyFlight {
        let state = FlightState::<K, V> {
            outcome: None,
            offer: None,
            wakers: BTreeMap::new(),
            last_drawn: 0,
            last_offered: 0,
        };
        Arc::new(Self {
            state: Mutex::new(state),
            changed: Condvar::default(),
            waiters: 0.into(),
            is_unlinked: AtomicBool::new(false),
            alarm: Default::default(),
            ticket,
        })
    }

    pub fn from_erased(flight: AnyFlight) -> Arc<Self> {
        let flight = flight.into_any().downcast();
        flight.unwrap_or_else(|_| unreachable!("a keyspace's flights have its types"))
    }

    /// Lands a flight, if any caller has made one.
    #[inline]
    pub fn land_erased(flight: Option<AnyFlight>, outcome: impl FnOnce() -> LoadOutcome<V>) {
        if let Some(flight) = flight {
            Self::from_erased(flight).land(&outcome());
        }
    }
}

impl<K: 'static, V: Send + Sync + 'static> ErasedFlight for Flight<K, V> {
    fn note_unlinked(&self) {
        self.is_unlinked.store(true, Relaxed);
        // A task may be handing over its alarm just now, and then checks the flag.
        fence(SeqCst);
        if let Some(alarm) = self.alarm.get() {
            alarm.ring();
        }
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }
}

impl<K, V> Flight<K, V> {
    pub fn lock(&self) -> MutexGuard<'_, FlightState<K, V>> {
        self.state.lock()
    }

    /// Blocks until the state may have changed.
    pub fn block<'a>(
        &'a self,
        state: MutexGuard<'a, FlightState<K, V>>,
    ) -> MutexGuard<'a, FlightState<K, V>> {
        self.changed.wait(&self.state, state)
    }

    pub fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    /// Whether a write or another load has taken its placeholder out of the table.
    pub fn is_unlinked(&self) -> bool {
        self.is_unlinked.load(Relaxed)
    }

    pub fn ring_when_unlinked(&self, alarm: &Arc<Alarm>) {
        self.alarm.get_or_init(|| Arc::clone(alarm));
    }

    /// Ends the flight and wakes its waiters. Only the first call counts.
    pub fn land(&self, outcome: &LoadOutcome<V>) {
        let mut state = self.lock();
        state.outcome.get_or_insert_with(|| Contained::new(outcome.clone()));
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.changed.notify_all();
        wake(wakers.into_values());
    }

    /// Leaves the load for one of its waiters to lead. It gives the load back if there is none.
    ///
    /// Each task is woken the first time that the lead is on offer, in case others are not being polled.
    /// After that one at a time is, so that callers who give up in turn cause a linear number of wakes.
    pub fn offer_lead(&self, load: PendingLoad<K>) -> Option<PendingLoad<K>> {
        let mut state = self.lock();
        if !self.has_waiters() {
            return Some(load);
        }
        state.offer = Some(OfferedWork::Lead(load));
        let first_new = state.last_offered + 1;
        state.last_offered = state.last_drawn;
        let new = state.wakers.split_off(&first_new);
        self.wake_one(state);
        wake(new.into_values());
        None
    }

    fn wake_one(&self, mut state: MutexGuard<'_, FlightState<K, V>>) {
        let first = state.wakers.pop_first();
        drop(state);
        self.changed.notify_one();
        wake(first.map(|(_, waker)| waker));
    }

    /// Counts a waiter in.
    pub fn join(&self) {
        let state = self.lock();
        let is_first = self.waiters.fetch_add(1, Relaxed) == 0 && state.outcome.is_none();
        drop(state);
        if is_first {
            self.tell_backlog();
        }
    }

    /// Counts in the waiter who has begun the load, and has not queued it yet.
    pub fn join_as_first(&self) {
        self.waiters.fetch_add(1, Relaxed);
    }

    /// Counts a waiter out. If the lead is on offer and no waiter is left, the caller has to end that load.
    pub fn leave(&self, number: Option<u64>) -> Option<PendingLoad<K>> {
        let mut state = self.lock();
        let _waker = number.and_then(|number| state.wakers.remove(&number));
        let is_last = self.waiters.fetch_sub(1, Relaxed) == 1;
        if is_last {
            // An empty map keeps a node.
            state.wakers = BTreeMap::new();
        }
        let is_vacant = matches!(state.offer, Some(OfferedWork::Lead(_)));
        if is_vacant && !is_last {
            // This may have been the one who was woken to take it.
            self.wake_one(state);
            return None;
        }
        let (offer, is_running) = (state.offer.take_if(|_| is_vacant), state.outcome.is_none());
        drop(state);
        if is_last && is_running {
            self.tell_backlog();
        }
        if let Some(OfferedWork::Lead(load)) = offer { Some(load) } else { None }
    }

    fn tell_backlog(&self) {
        let Some(QueueTicket { backlog, number }) = &self.ticket else { return };
        if let Some(backlog) = backlog.upgrade() {
            backlog.reconsider(*number);
        }
    }
}

fn wake(wakers: impl IntoIterator<Item = Waker>) {
    for waker in wakers {
        contain(|| waker.wake());
    }
}
