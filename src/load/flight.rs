//! What the callers who wait for one load share, sync and async alike. It is made for the first of them.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::engine::AnyFlight;
use crate::sync::{Condvar, Mutex, contain};

/// How a load has ended, as its waiters see it.
pub enum Outcome<V> {
    Value(Arc<V>),
    /// The loader says that there is no such key.
    Absent,
    /// An error that the loader shares with whoever has the same error type.
    Failed(Arc<dyn Any + Send + Sync>),
    /// A detached loader has panicked, or its task has been dropped.
    Aborted,
    /// The load has nothing for its waiters, who should start again.
    Retry,
}

impl<V> Clone for Outcome<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Value(value) => Self::Value(Arc::clone(value)),
            Self::Absent => Self::Absent,
            Self::Failed(error) => Self::Failed(Arc::clone(error)),
            Self::Aborted => Self::Aborted,
            Self::Retry => Self::Retry,
        }
    }
}

pub struct Flight<V> {
    state: Mutex<State<V>>,
    landed: Condvar,
}

struct State<V> {
    outcome: Option<Outcome<V>>,
    /// The waker of each waiting task, by its ticket.
    wakers: BTreeMap<u64, Waker>,
    tickets: u64,
}

impl<V: Send + Sync + 'static> Flight<V> {
    pub fn new_erased() -> AnyFlight {
        let state = State::<V> { outcome: None, wakers: BTreeMap::new(), tickets: 0 };
        Arc::new(Self { state: Mutex::new(state), landed: Condvar::default() })
    }

    pub fn from_erased(flight: AnyFlight) -> Arc<Self> {
        flight
            .downcast()
            .unwrap_or_else(|_| unreachable!("a keyspace's flights have its value type"))
    }

    /// Lands a flight, if any caller has made one.
    #[inline]
    pub fn land_erased(flight: Option<AnyFlight>, outcome: impl FnOnce() -> Outcome<V>) {
        if let Some(flight) = flight {
            Self::from_erased(flight).land(&outcome());
        }
    }
}

impl<V> Flight<V> {
    /// Ends the flight and wakes its waiters. Only the first call counts.
    pub fn land(&self, outcome: &Outcome<V>) {
        let mut state = self.state.lock();
        state.outcome.get_or_insert_with(|| outcome.clone());
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.landed.notify_all();
        for waker in wakers.into_values() {
            contain(|| waker.wake());
        }
    }

    pub fn has_landed(&self) -> bool {
        self.state.lock().outcome.is_some()
    }
}

/// A caller's place among a flight's waiters.
pub struct Waiter<V> {
    flight: Arc<Flight<V>>,
    /// Taken when it first has to leave a waker.
    ticket: Option<u64>,
}

impl<V> Waiter<V> {
    pub fn new(flight: Arc<Flight<V>>) -> Self {
        Self { flight, ticket: None }
    }

    /// Blocks the thread.
    pub fn wait(self) -> Outcome<V> {
        let mut state = self.flight.state.lock();
        loop {
            match &state.outcome {
                Some(outcome) => return outcome.clone(),
                None => state = self.flight.landed.wait(&self.flight.state, state),
            }
        }
    }
}

impl<V> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome<V>> {
        // Wakers are cloned and dropped outside the lock.
        let (this, waker) = (self.get_mut(), context.waker().clone());
        let mut state = this.flight.state.lock();
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        state.tickets += 1;
        let ticket = *this.ticket.get_or_insert(state.tickets);
        let _old = state.wakers.insert(ticket, waker);
        drop(state);
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let _waker = self.ticket.and_then(|ticket| self.flight.state.lock().wakers.remove(&ticket));
    }
}
