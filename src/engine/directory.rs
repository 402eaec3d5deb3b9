//! The list of a cache's live keyspaces, for [`Cache::namespaces`](crate::Cache::namespaces).

use std::collections::BTreeMap;
use std::sync::Arc;

use super::keyspace::Keyspace;
use crate::maintenance::Space;
use crate::reclaim::Counters;
use crate::sync::Mutex;

/// What is known of a keyspace without its types. It keeps no user code alive.
#[derive(Clone)]
pub struct Listing {
    pub name: Arc<str>,
    pub counters: Counters,
    pub upkept: Arc<Space>,
    #[cfg(feature = "metrics")]
    pub salt: u64,
}

impl Listing {
    pub fn of<K, V>(space: &Keyspace<K, V>) -> Self {
        Self {
            name: Arc::clone(&space.name),
            counters: space.counters().clone(),
            upkept: Arc::clone(&space.upkept),
            #[cfg(feature = "metrics")]
            salt: space.salt,
        }
    }
}

/// By their kinds' serial numbers, and so in the order in which they were made.
#[derive(Default)]
pub struct Directory(Mutex<BTreeMap<u64, Box<Listing>>>);

impl Directory {
    pub fn add<K, V>(&self, space: &Keyspace<K, V>) {
        self.0.lock().insert(space.kind.kind().serial, Box::new(Listing::of(space)));
    }

    pub fn remove<K, V>(&self, space: &Keyspace<K, V>) {
        self.0.lock().remove(&space.kind.kind().serial);
    }

    pub fn spaces(&self) -> Vec<Arc<Space>> {
        self.0.lock().values().map(|listing| Arc::clone(&listing.upkept)).collect()
    }

    pub fn listings(&self) -> Vec<Listing> {
        self.0.lock().values().map(|listing| Listing::clone(listing)).collect()
    }
}
