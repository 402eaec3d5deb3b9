//! Loads that the caller runs itself, as a closure or as a future.

use std::any::Any;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use equivalent::Equivalent;

use super::flight::{Flight, LoadOutcome};
use super::leader::{Role, end, set_running, start_timing, succeed, take_role};
use super::waiter::{Waited, Waiter};
use crate::engine::{Ending, LoadRequest, PendingLoad, Writer};
use crate::entry::KeyHash;
use crate::sync::Wait;

const REQUEST: LoadRequest = LoadRequest {
    is_detached: false,
    is_forced: false,
    accepts_remembered: false,
    wait: Wait::Allowed,
};

/// Who gets a loader's error.
pub trait ErrorSharing<E> {
    /// What a caller is given.
    type Error;

    /// The leader's error, and what its waiters are told.
    fn split<V>(error: E) -> (Self::Error, LoadOutcome<V>);
    /// Another caller's error, if this caller can use it.
    fn adopt(error: Arc<dyn Any + Send + Sync>) -> Option<Self::Error>;
}

/// Only the caller whose loader has failed.
pub struct OwnErrors;

impl<E> ErrorSharing<E> for OwnErrors {
    type Error = E;

    fn split<V>(error: E) -> (E, LoadOutcome<V>) {
        (error, LoadOutcome::Retry)
    }

    fn adopt(_: Arc<dyn Any + Send + Sync>) -> Option<E> {
        None
    }
}

/// Every caller who waited, and has the same error type.
pub struct SharedErrors;

impl<E: Send + Sync + 'static> ErrorSharing<E> for SharedErrors {
    type Error = Arc<E>;

    fn split<V>(error: E) -> (Arc<E>, LoadOutcome<V>) {
        let error = Arc::new(error);
        (Arc::clone(&error), LoadOutcome::Failed(error))
    }

    fn adopt(error: Arc<dyn Any + Send + Sync>) -> Option<Arc<E>> {
        error.downcast().ok()
    }
}

/// The caller who runs the loader. If that panics or is cancelled, dropping this ends the load.
struct Leader<'a, K: 'static, V: Send + Sync + 'static> {
    writer: Writer<'a, K, V>,
    load: Option<PendingLoad<K>>,
}

impl<K: 'static, V: Send + Sync + 'static> Leader<'_, K, V> {
    #[inline]
    fn set_running(&self, is_running: bool) {
        self.load.iter().for_each(|load| set_running(load, is_running));
    }

    #[inline(never)]
    fn fail(&mut self, outcome: LoadOutcome<V>) {
        let delay = self.writer.rules().retry_refresh_after.unwrap_or(0);
        let mut ending = Ending::Failed { delay };
        if matches!(outcome, LoadOutcome::Retry) && self.has_followers() {
            self.writer.count_load(ending, false);
            ending = Ending::Uncounted;
            self.hand_over();
        }
        end(self.writer, &mut self.load, ending, || outcome);
        self.writer.catch_up();
    }

    /// Whether another caller may have joined the load, and could lead it.
    fn has_followers(&self) -> bool {
        self.load
            .as_ref()
            .is_some_and(|load| !load.is_refresh() && load.state().flight.get().is_some())
    }

    /// Leaves the load to one of its waiters, if it has any, so that the others need not start again.
    fn hand_over(&mut self) {
        self.set_running(false);
        let flight = self.load.as_ref().and_then(|load| load.state().flight.get().cloned());
        if let Some(flight) = flight.map(Flight::<K, V>::from_erased) {
            self.load = self.load.take().and_then(|load| flight.offer_lead(load));
        }
    }
}

impl<K: 'static, V: Send + Sync + 'static> Drop for Leader<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.load.is_some() {
            self.fail(LoadOutcome::Retry);
        }
    }
}

/// Marks the thread as running the loader, just before the loader's own destructors run.
struct RunningOnDrop<'l, 'a, K: 'static, V: Send + Sync + 'static>(&'l Leader<'a, K, V>);

impl<K: 'static, V: Send + Sync + 'static> Drop for RunningOnDrop<'_, '_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.0.set_running(true);
    }
}

/// The rest of a load that has missed, or found its value stale. `wait` waits for another caller's load.
#[cfg_attr(not(debug_assertions), inline(always))]
async fn load<'a, S: ErrorSharing<E>, K: Eq + 'static, V: Send + Sync + 'static, Q, E, W>(
    writer: Writer<'a, K, V>,
    hash: KeyHash,
    key: &Q,
    loader: impl Future<Output = Result<V, E>>,
    wait: impl Fn(Waiter<'a, K, V>) -> W,
) -> Result<Arc<V>, S::Error>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    W: Future<Output = Waited<K, V>>,
{
    let mut leader = loop {
        writer.report_lapsed(hash, key);
        let outcome = match take_role(writer, hash, key, REQUEST, || None) {
            Role::Lead(load) => break Leader { writer, load: Some(load) },
            Role::Wait(flight) => match wait(Waiter::new(writer, flight)).await {
                Waited::Promoted(load) => break Leader { writer, load: Some(load) },
                Waited::Landed(outcome) => outcome,
            },
            Role::Retry => {
                writer.reader().look_again(hash, key).map_or(LoadOutcome::Retry, LoadOutcome::Value)
            }
        };
        match outcome {
            LoadOutcome::Value(value) => return Ok(value),
            LoadOutcome::Failed(error) => S::adopt(error).map_or(Ok(()), Err)?,
            LoadOutcome::Absent
            | LoadOutcome::Aborted
            | LoadOutcome::Retry
            | LoadOutcome::Stranded => {}
        }
    };
    let loaded = {
        let mut loader = pin!(loader);
        let running = RunningOnDrop(&leader);
        let started = start_timing(writer);
        let poll = |context: &mut Context<'_>| {
            running.0.set_running(true);
            let poll = loader.as_mut().poll(context);
            running.0.set_running(poll.is_ready());
            poll
        };
        poll_fn(poll).await.map(|value| {
            (value, started.map(|started| writer.time().now().saturating_sub(started)))
        })
    };
    match loaded {
        Ok((value, load_time)) => {
            let value = writer.new_value(value);
            succeed(writer, &mut leader.load, &value, load_time);
            Ok(value)
        }
        Err(error) => {
            let serves_stale = writer.rules().retry_refresh_after.is_some()
                && leader.load.as_ref().is_some_and(PendingLoad::is_refresh);
            let (error, outcome) = S::split(error);
            leader.fail(outcome);
            serves_stale.then(|| writer.reader().look_again(hash, key)).flatten().ok_or(error)
        }
    }
}

#[inline(never)]
pub fn load_sync<S: ErrorSharing<E>, K: Eq + 'static, V: Send + Sync + 'static, Q, E>(
    writer: Writer<'_, K, V>,
    hash: KeyHash,
    key: &Q,
    loader: impl FnOnce() -> Result<V, E>,
) -> Result<Arc<V>, S::Error>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    let load = load::<S, _, _, _, _, _>(writer, hash, key, async { loader() }, |waiter| async {
        waiter.wait()
    });
    match pin!(load).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the loader and the wait both block"),
    }
}

/// It is boxed, so that the future of a hit stays small.
pub fn load_async<S: ErrorSharing<E>, K: Eq + 'static, V: Send + Sync + 'static, Q, E>(
    writer: Writer<'_, K, V>,
    hash: KeyHash,
    key: &Q,
    loader: impl Future<Output = Result<V, E>>,
) -> impl Future<Output = Result<Arc<V>, S::Error>>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    Box::pin(load::<S, _, _, _, _, _>(writer, hash, key, loader, std::convert::identity))
}
