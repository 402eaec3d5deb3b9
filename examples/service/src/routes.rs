//! `GET`, `PUT` and `DELETE` on `/{kind}/{id}`, `GET /metrics`, and a page of the cache's status at `/`.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use bytes::Bytes;

use crate::caches::{Caches, store_key};
use crate::documents::{Reader, reader};
use crate::store::Store;

struct App {
    readers: [Reader; 3],
    store: Arc<Store>,
}

type Reply<T> = Result<T, (StatusCode, String)>;
type Address = Path<(String, String)>;

pub fn router(caches: Caches, store: Store) -> Router {
    let store = Arc::new(store);
    let readers = caches.kinds.each_ref().map(|documents| reader(documents, &store));
    let forecaster = Arc::new(caches.cache.forecast());
    Router::new()
        .route("/", crate::status::route(caches.clone(), Arc::clone(&forecaster)))
        .route("/metrics", crate::metrics::route(caches.cache, forecaster))
        .route("/{kind}/{id}", get(read).put(put).delete(delete))
        .with_state(Arc::new(App { readers, store }))
}

fn unavailable(error: impl std::fmt::Display) -> (StatusCode, String) {
    (StatusCode::SERVICE_UNAVAILABLE, format!("the store is unavailable: {error}\n"))
}

impl App {
    fn kind(&self, name: &str) -> Reply<&Reader> {
        self.readers.iter().find(|reader| reader.namespace().name() == name).ok_or_else(|| {
            let kinds = self.readers.each_ref().map(|reader| reader.namespace().name()).join(", ");
            (StatusCode::NOT_FOUND, format!("there is no kind {name:?}, only {kinds}\n"))
        })
    }

    async fn write(&self, Path((kind, id)): Address, document: Option<&[u8]>) -> Reply<StatusCode> {
        let documents = self.kind(&kind)?.namespace();
        let written = self.store.write(&store_key(&kind, &id), document).await;
        // After the write, and even if it seemed to fail. Redis tells the other instances.
        documents.remove(&id);
        written.map(|()| StatusCode::NO_CONTENT).map_err(unavailable)
    }
}

async fn read(State(app): State<Arc<App>>, Path((kind, id)): Address) -> Reply<Bytes> {
    let reader = app.kind(&kind)?;
    let document = if app.store.is_coherent() {
        // However many requests miss at once, the store is asked once, even if they all hang up.
        reader.get(&id).await.map_err(unavailable)?.map(Arc::unwrap_or_clone)
    } else {
        app.store.read(&[store_key(&kind, &id)], false).await.map_err(unavailable)?.pop()
    };
    document.flatten().ok_or_else(|| (StatusCode::NOT_FOUND, format!("there is no {kind}/{id}\n")))
}

async fn put(State(app): State<Arc<App>>, address: Address, body: Bytes) -> Reply<StatusCode> {
    app.write(address, Some(&body)).await
}

async fn delete(State(app): State<Arc<App>>, address: Address) -> Reply<StatusCode> {
    app.write(address, None).await
}
