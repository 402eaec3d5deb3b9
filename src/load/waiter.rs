//! One caller's wait for a load, on its thread or as a future.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::flight::{Flight, FlightState, LoadOutcome, OfferedWork};
use crate::engine::{Ending, PendingLoad, Writer};
use crate::sync::MutexGuard;

/// How a wait has ended.
pub enum Waited<K, V> {
    Landed(LoadOutcome<V>),
    /// The leader has given up, and this caller has its placeholder.
    Promoted(PendingLoad<K>),
}

/// What a look at the flight has come to.
enum Look<'f, K, V> {
    Over(Waited<K, V>),
    Running(MutexGuard<'f, FlightState<K, V>>),
}

/// A caller's place among a flight's waiters.
pub struct Waiter<'a, K, V> {
    writer: Writer<'a, K, V>,
    flight: Arc<Flight<K, V>>,
    /// Drawn when it first has to leave a waker.
    number: Option<u64>,
}

impl<'a, K, V> Waiter<'a, K, V> {
    pub fn new(writer: Writer<'a, K, V>, flight: Arc<Flight<K, V>>) -> Self {
        flight.join();
        Self { writer, flight, number: None }
    }

    /// For the caller who has begun the load, and has not queued it yet.
    pub fn first(writer: Writer<'a, K, V>, flight: Arc<Flight<K, V>>) -> Self {
        flight.join_as_first();
        Self { writer, flight, number: None }
    }

    /// Ends a load that has no leader, so that all of its waiters start again.
    pub fn decline(&self, load: PendingLoad<K>) {
        self.writer.abandon(load, Ending::Uncounted, |_| self.flight.land(&LoadOutcome::Retry));
    }

    /// Takes up any offer, and gives the lock back if there is nothing to do but wait.
    fn look<'f>(
        &self,
        flight: &'f Flight<K, V>,
        mut state: MutexGuard<'f, FlightState<K, V>>,
    ) -> Look<'f, K, V> {
        loop {
            if let Some(outcome) = &state.outcome {
                return Look::Over(Waited::Landed(LoadOutcome::clone(outcome)));
            }
            let Some(offer) = state.offer.take() else { return Look::Running(state) };
            drop(state);
            match offer {
                OfferedWork::Finish(finish) => finish(),
                OfferedWork::Lead(load)
                    if flight.is_unlinked() || self.writer.is_invalidated(&load) =>
                {
                    self.decline(load)
                }
                OfferedWork::Lead(load) => return Look::Over(Waited::Promoted(load)),
            }
            state = flight.lock();
        }
    }

    /// Blocks the thread.
    pub fn wait(self) -> Waited<K, V> {
        let mut state = self.flight.lock();
        loop {
            match self.look(&self.flight, state) {
                Look::Over(waited) => return waited,
                Look::Running(running) => state = self.flight.block(running),
            }
        }
    }
}

impl<K, V> Future for Waiter<'_, K, V> {
    type Output = Waited<K, V>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Waited<K, V>> {
        // Wakers are cloned and dropped outside the lock.
        let (this, waker) = (self.get_mut(), context.waker().clone());
        match this.look(&this.flight, this.flight.lock()) {
            Look::Over(waited) => Poll::Ready(waited),
            Look::Running(mut state) => {
                let _old = state.set_waker(&mut this.number, waker);
                drop(state);
                Poll::Pending
            }
        }
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        if let Some(load) = self.flight.leave(self.number) {
            self.decline(load);
        }
    }
}
