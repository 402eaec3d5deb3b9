//! Keeps the cache coherent with Redis, by Redis's client-side tracking.
//!
//! Redis remembers the keys that a tracking connection has read, and sends it one invalidation when
//! such a key changes. Each becomes a `remove`, which also keeps a load that is still running from
//! being stored. So an invalidation cannot be overtaken by the older reply that it is about.
//!
//! Invalidations are lost with the connection. So when that ends, or stops answering pings, the
//! cache is first bypassed and then cleared, and the clear cancels the loads that used it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ErrorKind, IntoConnectionInfo, ProtocolVersion};
use redis::{PushInfo, PushKind, RedisResult, Value};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::caches::Caches;

/// With [`TIMEOUT`], this bounds how long a silent failure can leave stale values readable.
const PING_INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(1);
/// How many connections of their own requests may have at once, while the cache is bypassed.
const MAX_UNTRACKED: usize = 8;

pub struct Link {
    client: Client,
    session: RwLock<Option<Session>>,
    untracked: Semaphore,
}

struct Session {
    connection: MultiplexedConnection,
    /// Cleared by the connection's own task, the moment that it ends.
    open: Arc<AtomicBool>,
}

fn config() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new()
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT))
}

fn on_push(caches: &Caches, open: &AtomicBool, push: PushInfo) {
    match (push.kind, push.data.first()) {
        (PushKind::Invalidate, Some(Value::Array(keys))) => {
            for key in keys {
                if let Value::BulkString(key) = key {
                    caches.invalidate(&String::from_utf8_lossy(key));
                }
            }
        }
        // In the place of the keys, FLUSHALL and FLUSHDB send a null.
        (PushKind::Invalidate, _) => caches.cache.clear(),
        (PushKind::Disconnection, _) => open.store(false, SeqCst),
        _ => {}
    }
}

impl Link {
    /// Connects in the background, and again whenever the connection is lost.
    pub fn start(address: &str, caches: Caches) -> RedisResult<Arc<Link>> {
        let info = address.into_connection_info()?;
        let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        let client = Client::open(info.set_redis_settings(settings))?;
        let link = Arc::new(Link {
            client,
            session: RwLock::default(),
            untracked: Semaphore::new(MAX_UNTRACKED),
        });
        tokio::spawn(Arc::clone(&link).supervise(caches));
        Ok(link)
    }

    /// The connection whose reads may be cached.
    pub fn tracked(&self) -> RedisResult<MultiplexedConnection> {
        let session = self.session.read().expect("no holder panics");
        let open = session.as_ref().filter(|session| session.open.load(SeqCst));
        Ok(open.ok_or((ErrorKind::Io, "the tracking connection is down"))?.connection.clone())
    }

    /// That connection, or failing it a new one, with the permit to hold while it is in use.
    pub async fn any(&self) -> RedisResult<(MultiplexedConnection, Option<SemaphorePermit<'_>>)> {
        if let Ok(connection) = self.tracked() {
            return Ok((connection, None));
        }
        let permit =
            tokio::time::timeout(TIMEOUT, self.untracked.acquire()).await.ok().and_then(Result::ok);
        let permit = permit.ok_or((ErrorKind::Io, "too many requests are waiting for Redis"))?;
        Ok((
            self.client.get_multiplexed_async_connection_with_config(&config()).await?,
            Some(permit),
        ))
    }

    async fn supervise(self: Arc<Self>, caches: Caches) {
        let mut last_error = String::new();
        loop {
            let Err(error) = self.track(&caches).await;
            let was_up = self.session.write().expect("no holder panics").take().is_some();
            caches.cache.clear();
            if was_up || error.to_string() != last_error {
                last_error = error.to_string();
                eprintln!("bypassing the cache until Redis is back: {error}");
            }
            tokio::time::sleep(PING_INTERVAL).await;
        }
    }

    /// Runs one connection until it fails.
    async fn track(&self, caches: &Caches) -> RedisResult<std::convert::Infallible> {
        let (caches, open) = (caches.clone(), Arc::new(AtomicBool::new(true)));
        let their_open = Arc::clone(&open);
        let config = config().set_push_sender(move |push| {
            on_push(&caches, &their_open, push);
            Ok::<(), ()>(())
        });
        let mut connection =
            self.client.get_multiplexed_async_connection_with_config(&config).await?;
        redis::cmd("CLIENT").arg("TRACKING").arg("ON").exec_async(&mut connection).await?;
        *self.session.write().expect("no holder panics") =
            Some(Session { connection: connection.clone(), open });
        loop {
            tokio::time::sleep(PING_INTERVAL).await;
            redis::cmd("PING").exec_async(&mut connection).await?;
        }
    }
}
