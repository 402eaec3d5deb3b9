//! The operations that walk the whole table, a bucket at a time.

use std::sync::Arc;

use super::apply::Event;
use super::ledger::Change;
use super::write::{Expect, is_live};
use super::{Engine, Space};
use crate::RemovalCause;
use crate::table::{Count, Cursor, Entry, Erased, Hash, Selector};

/// How many buckets without a match one pin covers.
const BUCKETS_PER_PIN: usize = 64;

/// An iteration's place. It holds no pin.
pub struct Walk<K> {
    cursor: Cursor,
    /// Keys from the buckets that the cursor has passed. Their values are read when their turn comes.
    keys: Vec<(Hash, K)>,
    /// If set, only entries that have been idle this long are of interest.
    min_idle: Option<u64>,
}

impl<K> Walk<K> {
    pub fn new(min_idle: Option<u64>) -> Self {
        Self { cursor: Cursor::default(), keys: Vec::new(), min_idle }
    }
}

impl Engine {
    pub fn clear(&self) {
        self.clear_at(self.now_if_timed(), |_| true);
        self.finish_in_bulk();
    }

    pub fn clear_space<K, V>(&self, space: &Space<K, V>) {
        let (values, flights) = (&space.values, &space.flights);
        self.clear_at(self.drain_time(), |entry| values.selects(entry) || flights.selects(entry));
        self.finish_in_bulk();
    }

    /// Clears a namespace whose last handle has gone, so that nobody can be writing to it.
    pub fn close<K, V>(&self, space: &Space<K, V>) {
        if space.values.kind().tally.sum(Count::Entries) != 0 {
            self.clear_space(space);
        }
    }

    /// Unlinks the entries and the running loads that `chosen` picks.
    pub(super) fn clear_at(&self, now: Option<u64>, chosen: impl Fn(Erased<'_>) -> bool) {
        let (mut cursor, mut more, mut unlinked) = (Cursor::default(), true, Vec::new());
        while more {
            let (pin, mut change) = (self.table.pin(), Change::default());
            more = (0..BUCKETS_PER_PIN / 8).all(|_| {
                pin.scan_locked(&mut cursor, |locked, entry| {
                    if chosen(entry) {
                        let live = is_live(entry, now);
                        let cause =
                            if live { RemovalCause::Cleared } else { RemovalCause::Expired };
                        unlinked.extend(self.unlink(locked, &mut change, entry, cause));
                    }
                })
            });
            self.commit(change);
            drop(pin);
            for left in unlinked.drain(..) {
                self.publish(Event::left(left), false);
            }
        }
    }

    pub fn retain<K: Eq, V>(&self, space: &Space<K, V>, mut keep: impl FnMut(&K, &V) -> bool) {
        let mut cursor = Cursor::default();
        while self.table.pin().scan_kind(&space.values, &mut cursor, |entry| {
            let value = entry.value();
            if self.is_live(*entry) && !keep(entry.key(), value.get()) {
                self.take(space, (entry.hash(), entry.key()), Expect::Value(Some(value.as_ptr())));
            }
        }) {}
        self.finish_in_bulk();
    }

    pub fn walk<K: Eq + Clone, V>(
        &self,
        space: &Space<K, V>,
        walk: &mut Walk<K>,
    ) -> Option<(K, Arc<V>)> {
        loop {
            let pin = self.table.pin();
            while let Some((hash, key)) = walk.keys.pop() {
                let wanted = |entry: Erased<'_>| {
                    let idle = || entry.times().map(|times| times.idle(self.now()));
                    walk.min_idle.is_none_or(|min| idle().is_some_and(|idle| idle >= min))
                };
                if let Some(entry) = self.look(&pin, space, hash, &key).filter(|e| wanted(**e)) {
                    return Some((key, entry.value().to_arc()));
                }
            }
            for _ in 0..BUCKETS_PER_PIN {
                let note =
                    |entry: Entry<'_, K, V>| walk.keys.push((entry.hash(), entry.key().clone()));
                let more = pin.scan_kind(&space.values, &mut walk.cursor, note);
                match (more, walk.keys.is_empty()) {
                    (false, true) => return None,
                    (true, true) => {}
                    (_, false) => break,
                }
            }
        }
    }
}
