//! Single-flight loads: one caller leads, and the others wait for its [`Flight`].

mod flight;

use std::future::poll_fn;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use equivalent::Equivalent;

use crate::engine::{PlaceholderGuard, Reserved, Writer};
use crate::entry::KeyHash;
use flight::{Flight, Waiter};

/// The caller who runs the loader. However it ends, dropping this ends the flight.
struct Leader<'a, K, V> {
    placeholder: PlaceholderGuard<'a, K, V>,
    flight: Arc<Flight<V>>,
    value: Option<Arc<V>>,
}

impl<K, V> Drop for Leader<'_, K, V> {
    fn drop(&mut self) {
        self.placeholder.release(|| self.flight.land(self.value.as_ref()));
    }
}

/// The rest of a load that has missed. `wait` waits for another caller's load.
async fn load_with<K: Hash + Eq, V: Send + Sync + 'static, Q, E, W>(
    writer: Writer<'_, K, V>,
    hash: KeyHash,
    key: &Q,
    loader: impl Future<Output = Result<V, E>>,
    wait: impl Fn(Waiter<V>) -> W,
) -> Result<Arc<V>, E>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    W: Future<Output = Option<Arc<V>>>,
{
    let mut leader = loop {
        let flight = Arc::new(Flight::new());
        let running = match writer.reserve(hash, key, flight.clone()) {
            Reserved::Value(value) => return Ok(value),
            Reserved::Running(running) => running.downcast().expect("it is this keyspace's"),
            Reserved::Vacant(placeholder) => break Leader { placeholder, flight, value: None },
        };
        if let Some(value) = wait(Waiter::join(running)).await {
            return Ok(value);
        }
    };
    let (flight, mut loader) = (&*leader.flight, pin!(loader));
    let loaded = poll_fn(|context| flight.run(|| loader.as_mut().poll(context))).await?;
    let value = writer.new_value(loaded);
    leader.value = Some(Arc::clone(&value));
    // Sizing the value is user code too, which must not wait for this flight.
    flight.run(|| {
        leader.placeholder.fulfil(|| key.to_owned(), &value, &|| flight.land(Some(&value)))
    });
    Ok(value)
}

/// The rest of a sync load that has missed.
#[inline(never)]
pub fn load<K: Hash + Eq, V: Send + Sync + 'static, Q, E>(
    writer: Writer<'_, K, V>,
    hash: KeyHash,
    key: &Q,
    loader: impl FnOnce() -> Result<V, E>,
) -> Result<Arc<V>, E>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    let load = load_with(writer, hash, key, async { loader() }, |waiter| async { waiter.wait() });
    match pin!(load).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the loader and the wait both block"),
    }
}

/// The rest of an async load that has missed.
pub fn load_async<K: Hash + Eq, V: Send + Sync + 'static, Q, E>(
    writer: Writer<'_, K, V>,
    hash: KeyHash,
    key: &Q,
    loader: impl Future<Output = Result<V, E>>,
) -> impl Future<Output = Result<Arc<V>, E>>
where
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    load_with(writer, hash, key, loader, std::convert::identity)
}
