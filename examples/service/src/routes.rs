//! `GET`, `PUT` and `DELETE` on `/{kind}/{id}`, and `GET /metrics`.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use bytes::Bytes;

use crate::caches::{Caches, Documents, store_key};
use crate::store::Store;

struct App {
    caches: Caches,
    store: Store,
}

type Reply<T> = Result<T, (StatusCode, String)>;
type Address = Path<(String, String)>;

pub fn router(caches: Caches, store: Store) -> Router {
    Router::new()
        .route("/metrics", crate::metrics::route(caches.clone()))
        .route("/{kind}/{id}", get(read).put(put).delete(delete))
        .with_state(Arc::new(App { caches, store }))
}

fn unavailable(error: redis::RedisError) -> (StatusCode, String) {
    (StatusCode::SERVICE_UNAVAILABLE, format!("the store is unavailable: {error}\n"))
}

impl App {
    fn kind(&self, name: &str) -> Reply<&Documents> {
        self.caches.kind(name).ok_or_else(|| {
            let kinds = self.caches.kinds.each_ref().map(Documents::name).join(", ");
            (StatusCode::NOT_FOUND, format!("there is no kind {name:?}, only {kinds}\n"))
        })
    }

    async fn write(&self, Path((kind, id)): Address, document: Option<&[u8]>) -> Reply<StatusCode> {
        let documents = self.kind(&kind)?;
        let written = self.store.write(&store_key(documents, &id), document).await;
        // After the write, and even if it seemed to fail. Redis tells the other instances.
        documents.remove(&id);
        written.map(|()| StatusCode::NO_CONTENT).map_err(unavailable)
    }
}

async fn read(State(app): State<Arc<App>>, Path((kind, id)): Address) -> Reply<Bytes> {
    let documents = app.kind(&kind)?;
    let load = async |to_cache| app.store.read(&store_key(documents, &id), to_cache).await;
    let document = if app.store.is_coherent() {
        // However many requests miss at once, the store is asked once.
        documents.try_get_or_insert_async(&id, load(true)).await.map(Arc::unwrap_or_clone)
    } else {
        load(false).await
    };
    document
        .map_err(unavailable)?
        .ok_or_else(|| (StatusCode::NOT_FOUND, format!("there is no {kind}/{id}\n")))
}

async fn put(State(app): State<Arc<App>>, address: Address, body: Bytes) -> Reply<StatusCode> {
    app.write(address, Some(&body)).await
}

async fn delete(State(app): State<Arc<App>>, address: Address) -> Reply<StatusCode> {
    app.write(address, None).await
}
