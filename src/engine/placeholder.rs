//! Placeholders, which stand in the table for running loads.
//!
//! A placeholder is in its key's own chain. Every write to the key unlinks it under the chain's
//! lock, and the load stores its value only if it is still there. That one lock is all that orders
//! loads against inserts, removals and clears. An overwrite in place needs none, as a caller who
//! finds an entry without time fields under that lock does not load.

use std::hash::Hash;
use std::sync::Arc;

use equivalent::Equivalent;

use super::keyspace::{Placeholder, is_stale};
use super::write::{Expect, Writer};
use crate::entry::{Attributes, EntryRef, KeyHash, Linked, NewEntry};
use crate::key::hashed_heap_size;
use crate::maintenance::WriteEvent;
use crate::reclaim::Count;
use crate::sync::Ordering::Relaxed;
use crate::{InsertOptions, RemovalCause};

/// A marker with a larger key than this does not wait for a batch of events.
const LARGE_KEY: usize = 256;

/// What a caller who has missed finds under the chain's lock.
pub enum Reserved<'a, K, V> {
    Value(Arc<V>),
    Running(Placeholder),
    /// The caller's own placeholder is now in the table.
    Vacant(PlaceholderGuard<'a, K, V>),
}

/// Owns a placeholder, and takes it out of the table when it is dropped.
pub struct PlaceholderGuard<'a, K, V> {
    writer: Writer<'a, K, V>,
    /// `None` once it has been released.
    linked: Option<Linked>,
    failed: bool,
}

impl<'a, K: Hash + Eq, V> Writer<'a, K, V> {
    pub fn new_value(self, value: V) -> Arc<V> {
        self.space.values.new_value(value)
    }

    /// Puts `placeholder` in the table, unless the key has a usable value or a running load.
    pub fn reserve<Q>(self, hash: KeyHash, key: &Q, placeholder: Placeholder) -> Reserved<'a, K, V>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let Self { maintainer, space } = self;
        // Placeholders take room in the table, so a crowd of them has to drive its growth.
        if maintainer.placeholders().load(Relaxed) >= 8 {
            maintainer.publish(WriteEvent::NUDGE, false);
        }
        // Declared before the lock, so that unwinding drops it after.
        let owned = key.to_owned();
        let size = size_of::<K>().saturating_add(hashed_heap_size(&owned));
        let now = space.now(maintainer.time());
        let pin = maintainer.table().pin();
        let mut locked = pin.lock(hash);
        let running = locked.find(&space.flights, hash, key);
        let usable = |entry: &EntryRef<'_, K, V>| {
            entry.is_live(now) && (running.is_some() || !is_stale(space, **entry, || now))
        };
        let found = match (locked.find(&space.values, hash, key).filter(usable), running) {
            (Some(entry), _) => Reserved::Value(entry.value().to_arc()),
            (None, Some(running)) => Reserved::Running(Arc::clone(running.value().get())),
            (None, None) => {
                let value = space.flights.new_value(placeholder);
                let new =
                    NewEntry::new(&space.flights, hash, owned, value, Attributes::plain(size));
                let linked = Some(locked.link(new));
                maintainer.placeholders().fetch_add(1, Relaxed);
                return Reserved::Vacant(PlaceholderGuard { writer: self, linked, failed: true });
            }
        };
        drop(locked);
        // If this panicked after the result was moved out, Rust would leak the result.
        drop(owned);
        found
    }
}

impl<K: Hash + Eq, V> PlaceholderGuard<'_, K, V> {
    /// Stores the loaded value, unless a write has come first. `stored` runs before any listener.
    pub fn fulfil(&mut self, key: impl FnOnce() -> K, value: &Arc<V>, stored: &dyn Fn()) {
        self.failed = false;
        if let Some(linked) = &self.linked {
            let (hash, expect) = (linked.entry().hash(), Expect::Flight(linked, stored));
            self.writer.put_if(hash, key(), value, InsertOptions::NONE, expect);
        }
    }
}

impl<K, V> PlaceholderGuard<'_, K, V> {
    /// Takes the placeholder out of the table. `unlinked` runs before any listener.
    pub fn release(&mut self, unlinked: impl FnOnce()) {
        let Some(linked) = self.linked.take() else { return };
        let Writer { maintainer, space } = self.writer;
        let pin = maintainer.table().pin();
        let left = pin.lock(linked.entry().hash()).unlink(linked.entry(), RemovalCause::Removed);
        let counters = &space.values.kind().counters;
        counters.add(pin.lane(), Count::Loads, 1);
        counters.add(pin.lane(), Count::LoadFailures, self.failed.into());
        drop(pin);
        unlinked();
        maintainer.placeholders().fetch_sub(1, Relaxed);
        // Its key may have been unlinked long ago, and is freed only now.
        let urgent = linked.entry().size() > LARGE_KEY;
        maintainer.publish(WriteEvent::Write { arrived: Some(linked), left }, urgent);
    }
}

impl<K, V> Drop for PlaceholderGuard<'_, K, V> {
    fn drop(&mut self) {
        self.release(|| ());
    }
}
