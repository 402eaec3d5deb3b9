//! Reading through the cache, so that a slow or failing store sees few calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chickadee::ReadThrough;
use redis::RedisError;

use crate::caches::{Documents, store_key};
use crate::store::Store;

/// How many reads of one kind the store has at once, and how many keys are in each.
const MAX_LOADS: usize = 4;
const MAX_KEYS: usize = 64;
const REMEMBER_ERRORS: Duration = Duration::from_millis(500);

pub type Reader = ReadThrough<String, Option<Bytes>, RedisError>;

pub fn reader(documents: &Documents, store: &Arc<Store>) -> Reader {
    let (kind, store) = (documents.name().to_owned(), Arc::clone(store));
    let load = move |ids: Vec<String>| {
        let (keys, store) =
            (Vec::from_iter(ids.iter().map(|id| store_key(&kind, id))), Arc::clone(&store));
        // A document that does not exist is answered too, as `None`, so that this is cached.
        async move { Ok(ids.into_iter().zip(store.read(&keys, true).await?).collect()) }
    };
    documents
        .read_through(|task| drop(tokio::spawn(task)))
        .max_loads(MAX_LOADS)
        .remember_errors(REMEMBER_ERRORS)
        .build_batched(MAX_KEYS, load)
}
