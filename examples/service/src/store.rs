//! Where documents really live.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use redis::RedisResult;

use crate::near::Link;

pub enum Store {
    /// A stand-in for a database, with a database's delay.
    Memory(Mutex<HashMap<String, Bytes>>),
    Redis(Arc<Link>),
}

impl Store {
    pub fn memory() -> Self {
        Store::Memory(Mutex::default())
    }

    /// Whether the cache will hear of changes, and so may be used.
    pub fn is_coherent(&self) -> bool {
        match self {
            Store::Memory(_) => true,
            Store::Redis(link) => link.tracked().is_ok(),
        }
    }

    /// Each key's document. If `to_cache`, it fails unless the cache will hear of their next changes.
    pub async fn read(&self, keys: &[String], to_cache: bool) -> RedisResult<Vec<Option<Bytes>>> {
        match self {
            Store::Memory(documents) => {
                let read = |key| documents.lock().expect("no holder panics").get(key).cloned();
                let found = keys.iter().map(read).collect();
                tokio::time::sleep(Duration::from_millis(50)).await;
                Ok(found)
            }
            Store::Redis(link) => {
                let (mut connection, _permit) =
                    if to_cache { (link.tracked()?, None) } else { link.any().await? };
                let found: Vec<Option<Vec<u8>>> =
                    redis::cmd("MGET").arg(keys).query_async(&mut connection).await?;
                Ok(found.into_iter().map(|document| document.map(Bytes::from)).collect())
            }
        }
    }

    /// `None` deletes.
    pub async fn write(&self, key: &str, document: Option<&[u8]>) -> RedisResult<()> {
        match self {
            Store::Memory(documents) => {
                let mut documents = documents.lock().expect("no holder panics");
                match document {
                    // A copy, as a request's body may be a slice of a much larger buffer.
                    Some(document) => {
                        documents.insert(key.to_owned(), Bytes::copy_from_slice(document))
                    }
                    None => documents.remove(key),
                };
                Ok(())
            }
            Store::Redis(link) => {
                let mut command = redis::cmd(if document.is_some() { "SET" } else { "DEL" });
                let (mut connection, _permit) = link.any().await?;
                command.arg(key).arg(document).exec_async(&mut connection).await
            }
        }
    }
}
