//! One running load, and the callers who wait for it, sync and async alike.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::sync::{AtomicUsize, Condvar, Mutex, Ordering::Relaxed, contain, thread_token};

pub struct Flight<V> {
    /// The token of the thread that is inside the loader, or 0. A thread only ever compares it with
    /// its own, so it needs no ordering.
    runner: AtomicUsize,
    state: Mutex<State<V>>,
    landed: Condvar,
}

struct State<V> {
    landed: bool,
    /// Kept only while there are waiters, as the flight itself outlives them by a grace period.
    value: Option<Arc<V>>,
    /// Each waiter by its ticket, with its waker if it is a task.
    waiters: BTreeMap<u64, Option<Waker>>,
    tickets: u64,
}

impl<V> Flight<V> {
    pub fn new() -> Self {
        let state = State { landed: false, value: None, waiters: BTreeMap::new(), tickets: 0 };
        Self { runner: AtomicUsize::new(0), state: Mutex::new(state), landed: Condvar::default() }
    }

    /// Runs the loader, or one poll of it.
    pub fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        self.runner.store(thread_token(), Relaxed);
        let result = loader();
        self.runner.store(0, Relaxed);
        result
    }

    /// Ends the flight, with a value or without, and wakes the waiters. Only the first call counts.
    pub fn land(&self, value: Option<&Arc<V>>) {
        self.runner.store(0, Relaxed);
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.landed, true) || state.waiters.is_empty() {
            return;
        }
        state.value = value.cloned();
        let wakers: Vec<Waker> = state.waiters.values_mut().filter_map(Option::take).collect();
        drop(state);
        self.landed.notify_all();
        for waker in wakers {
            contain(|| waker.wake());
        }
    }
}

/// A caller's place among a flight's waiters. It yields `None` if the caller should start again.
pub struct Waiter<V> {
    flight: Arc<Flight<V>>,
    ticket: u64,
}

impl<V> Waiter<V> {
    /// Panics if this thread is inside the flight's loader.
    pub fn join(flight: Arc<Flight<V>>) -> Self {
        assert!(
            flight.runner.load(Relaxed) != thread_token(),
            "recursive load: a loader asked the cache for its own key, and would wait for itself"
        );
        let mut state = flight.state.lock();
        state.tickets += 1;
        let ticket = state.tickets;
        state.waiters.insert(ticket, None);
        drop(state);
        Self { flight, ticket }
    }

    pub fn wait(self) -> Option<Arc<V>> {
        let mut state = self.flight.state.lock();
        while !state.landed {
            state = self.flight.landed.wait(&self.flight.state, state, None);
        }
        state.value.clone()
    }
}

impl<V> Future for Waiter<V> {
    type Output = Option<Arc<V>>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // Wakers are cloned and dropped outside the lock.
        let waker = context.waker().clone();
        let mut state = self.flight.state.lock();
        if state.landed {
            return Poll::Ready(state.value.clone());
        }
        let _old = state.waiters.insert(self.ticket, Some(waker));
        drop(state);
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let mut state = self.flight.state.lock();
        let _waker = state.waiters.remove(&self.ticket);
        let _value = if state.waiters.is_empty() { state.value.take() } else { None };
        drop(state);
    }
}
