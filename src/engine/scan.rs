//! The operations that walk the whole table, a bucket at a time.

use std::sync::Arc;

use super::keyspace::Keyspace;
use super::read::Reader;
use super::write::{Expect, Writer};
use crate::entry::{EntryRef, ErasedEntry, KeyHash, Selector};
use crate::maintenance::Maintainer;
use crate::reclaim::Count;
use crate::table::ScanPosition;

/// How many buckets without a match one pin covers.
const BUCKETS_PER_PIN: usize = 64;

/// An iteration's place. It holds no pin.
pub struct IterState<K> {
    cursor: ScanPosition,
    /// Keys from the buckets that the cursor has passed. Their values are read when their turn comes.
    keys: Vec<(KeyHash, K)>,
    /// If set, only entries that have been idle this long are of interest.
    min_idle: Option<u64>,
}

impl<K> IterState<K> {
    pub fn new(min_idle: Option<u64>) -> Self {
        Self { cursor: ScanPosition::default(), keys: Vec::new(), min_idle }
    }
}

/// The scans of one keyspace.
pub struct Scanner<'a, K, V> {
    maintainer: &'a Maintainer,
    space: &'a Keyspace<K, V>,
}

impl<'a, K, V> Scanner<'a, K, V> {
    pub(super) fn new(maintainer: &'a Maintainer, space: &'a Keyspace<K, V>) -> Self {
        Self { maintainer, space }
    }

    fn reader(&self) -> Reader<'a, &'a Keyspace<K, V>> {
        Reader::new(self.maintainer, self.space)
    }

    pub fn clear(&self) {
        let (values, flights) = (&self.space.values, &self.space.flights);
        self.maintainer.clear(self.maintainer.time().now_for_maintenance(), |entry| {
            values.selects(entry) || flights.selects(entry)
        });
    }

    /// Clears a namespace whose last handle has gone, so that nobody can be writing to it.
    pub fn close(&self) {
        if self.space.values.kind().counters.sum(Count::Entries) != 0 {
            self.clear();
        }
    }

    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool)
    where
        K: Eq,
    {
        let mut cursor = ScanPosition::default();
        while self.maintainer.table().pin().scan_kind(&self.space.values, &mut cursor, |entry| {
            let value = entry.value();
            if self.reader().is_live(*entry) && !keep(entry.key(), value.get()) {
                Writer::new(self.maintainer, self.space).take(
                    entry.hash(),
                    entry.key(),
                    Expect::Value(Some(value.as_ptr())),
                );
            }
        }) {}
        self.maintainer.finish_in_bulk();
    }

    pub fn next(&self, walk: &mut IterState<K>) -> Option<(K, Arc<V>)>
    where
        K: Eq + Clone,
    {
        loop {
            let pin = self.maintainer.table().pin();
            while let Some((hash, key)) = walk.keys.pop() {
                let wanted = |entry: ErasedEntry<'_>| {
                    let idle =
                        || entry.times().map(|times| times.idle(self.maintainer.time().now()));
                    walk.min_idle.is_none_or(|min| idle().is_some_and(|idle| idle >= min))
                };
                if let Some(entry) = self.reader().look(&pin, hash, &key).filter(|e| wanted(**e)) {
                    return Some((key, entry.value().to_arc()));
                }
            }
            for _ in 0..BUCKETS_PER_PIN {
                let note =
                    |entry: EntryRef<'_, K, V>| walk.keys.push((entry.hash(), entry.key().clone()));
                let more = pin.scan_kind(&self.space.values, &mut walk.cursor, note);
                match (more, walk.keys.is_empty()) {
                    (false, true) => return None,
                    (true, true) => {}
                    (_, false) => break,
                }
            }
        }
    }
}
