//! The steps that every load's leader takes, whether it is a caller or a task.

use std::sync::Arc;

use equivalent::Equivalent;

use super::flight::{Flight, LoadOutcome, QueueTicket};
use crate::engine::{Begun, Ending, LoadRequest, PendingLoad, Writer};
use crate::entry::KeyHash;
use crate::sync::{Ordering::Relaxed, thread_token};

/// What a caller is to do about a key that it has missed, or found stale.
pub enum Role<K, V> {
    /// Look again.
    Retry,
    Wait(Arc<Flight<K, V>>),
    Lead(PendingLoad<K>),
}

/// `ticket` says where a new detached load would queue.
#[inline(never)]
pub fn take_role<K: Eq + 'static, V: Send + Sync + 'static, Q>(
    writer: Writer<'_, K, V>,
    hash: KeyHash,
    key: &Q,
    request: LoadRequest,
    ticket: impl Fn() -> Option<QueueTicket>,
) -> Role<K, V>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    match writer.begin_load(hash, key, request, || Flight::<K, V>::new_erased(ticket())) {
        Begun::Unneeded => Role::Retry,
        Begun::Running(flight) => Role::Wait(Flight::from_erased(flight)),
        Begun::Leading { load, superseded } => {
            Flight::<K, V>::land_erased(superseded, || LoadOutcome::Retry);
            Role::Lead(load)
        }
    }
}

/// Says whether this thread is running the load's user code, which must not wait for that load.
#[inline]
pub fn set_running<K>(load: &PendingLoad<K>, is_running: bool) {
    load.state().runner.store(if is_running { thread_token() } else { 0 }, Relaxed);
}

/// The time at which a load starts, if its keyspace wants to know how long it takes.
#[inline]
pub fn start_timing<K, V>(writer: Writer<'_, K, V>) -> Option<u64> {
    writer.rules().weigh_by_load_time.then(|| writer.time().now())
}

/// Stores a loaded value unless a write has come first, and in any case gives it to the waiters. If user
/// code panics, `load` is left for the caller to [`end`].
#[inline(never)]
pub fn succeed<K: Eq + 'static, V: Send + Sync + 'static>(
    writer: Writer<'_, K, V>,
    load: &mut Option<PendingLoad<K>>,
    value: &Arc<V>,
    load_time: Option<u64>,
) {
    let outcome = || LoadOutcome::Value(Arc::clone(value));
    // Sizing the value is user code too.
    load.iter().for_each(|load| set_running(load, true));
    writer.store_loaded(load, Arc::clone(value), load_time, |flight| {
        Flight::<K, V>::land_erased(flight, outcome)
    });
    end(writer, load, Ending::Answered, outcome);
}

/// Ends a load that has stored nothing, unless it has ended already.
#[inline]
pub fn end<K: 'static, V: Send + Sync + 'static>(
    writer: Writer<'_, K, V>,
    load: &mut Option<PendingLoad<K>>,
    ending: Ending,
    outcome: impl FnOnce() -> LoadOutcome<V>,
) {
    if let Some(load) = load.take() {
        writer.abandon(load, ending, |flight| Flight::<K, V>::land_erased(flight, outcome));
    }
}
