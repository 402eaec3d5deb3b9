//! The list of a cache's live keyspaces, for [`Cache::namespaces`](crate::Cache::namespaces).

use std::sync::Arc;

use super::keyspace::Keyspace;
use crate::maintenance::ErasedKeyspace;
use crate::reclaim::Counters;
use crate::sync::Mutex;

/// What is known of a keyspace without its types. It keeps no user code alive.
#[derive(Clone)]
pub struct DirectoryEntry {
    pub counters: Counters,
    pub erased: Arc<ErasedKeyspace>,
    #[cfg(feature = "metrics")]
    pub salt: u64,
}

impl DirectoryEntry {
    pub fn of<K, V>(space: &Keyspace<K, V>) -> Self {
        Self {
            counters: space.counters().clone(),
            erased: Arc::clone(&space.erased),
            #[cfg(feature = "metrics")]
            salt: space.salt,
        }
    }
}

#[derive(Default)]
pub struct Directory(Mutex<Listings>);

#[derive(Default)]
struct Listings {
    /// By their kinds' serial numbers, and so in the order in which they were made. A map would take twice the memory.
    sorted: Vec<(u64, Option<Box<DirectoryEntry>>)>,
    holes: usize,
}

impl Directory {
    pub fn add<K, V>(&self, space: &Keyspace<K, V>) {
        let sorted = &mut self.0.lock().sorted;
        let index = sorted.partition_point(|&(serial, _)| serial < space.serial());
        sorted.insert(index, (space.serial(), Some(Box::new(DirectoryEntry::of(space)))));
    }

    pub fn remove<K, V>(&self, space: &Keyspace<K, V>) {
        let Listings { sorted, holes } = &mut *self.0.lock();
        let Ok(index) = sorted.binary_search_by_key(&space.serial(), |&(serial, _)| serial) else {
            return;
        };
        (sorted[index].1, *holes) = (None, *holes + 1);
        if 2 * *holes > sorted.len() {
            sorted.retain(|(_, listing)| listing.is_some());
            sorted.shrink_to(2 * sorted.len() + 4);
            *holes = 0;
        }
    }

    /// What `describe` makes of each listing, which runs under the directory's lock.
    pub fn describe<T>(&self, describe: impl Fn(&DirectoryEntry) -> T) -> Vec<T> {
        self.0
            .lock()
            .sorted
            .iter()
            .filter_map(|(_, listing)| listing.as_deref())
            .map(describe)
            .collect()
    }
}
