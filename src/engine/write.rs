//! The calls that write. Each works out its entry's attributes, and leaves the rest to a [`Store`].

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::keyspace::{Keyspace, Measurement, Size};
use super::origin::{Insert, Origin};
use super::outcome::{InsertResult, Outcome};
use super::read::Reader;
use super::store::{Request, Store};
use crate::entry::{
    Attributes, ErasedEntry, Explicit, Generation, KeyHash, KindHandle, Lifespan, NEVER,
    PlaceholderLink,
};
use crate::maintenance::{Maintainer, Publisher};
use crate::reclaim::{Entered, Haste, Local, alloc};
use crate::sync::Wait;
use crate::table::{Access, Found, Index, Locked, Occupants};
use crate::{Compute, InsertOptions, Priority, RejectReason, Rejected};

/// The writes to one keyspace.
pub struct Writer<'a, K, V> {
    pub(super) maintainer: &'a Maintainer,
    pub(super) space: &'a Keyspace<K, V>,
}

impl<K, V> Clone for Writer<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Writer<'_, K, V> {}

impl<'a, K, V> Writer<'a, K, V> {
    #[inline]
    pub(super) fn new(maintainer: &'a Maintainer, space: &'a Keyspace<K, V>) -> Self {
        Self { maintainer, space }
    }

    #[inline]
    pub fn reader(self) -> Reader<'a, &'a Keyspace<K, V>> {
        Reader::new(self.maintainer, self.space)
    }

    #[cfg(test)]
    pub fn table(self) -> &'a crate::table::Table {
        &self.space.table
    }

    #[inline(always)]
    pub(super) fn enter(self) -> Entered<'a> {
        self.maintainer.domain().enter()
    }

    #[inline(always)]
    pub(super) fn access(self, local: Local<'a>) -> Access<'a> {
        Access::new(&self.space.table, local)
    }

    #[inline(always)]
    pub(super) fn publisher(self, local: Local<'a>, wait: Wait) -> Publisher<'a> {
        Publisher::new(self.maintainer, local, &self.space.erased, wait)
    }

    #[inline(always)]
    pub(super) fn store(
        self,
        local: Local<'a>,
        hash: KeyHash,
        request: Request,
    ) -> Store<'a, K, V> {
        Store { writer: self, local, hash, request }
    }

    /// The keyspace's own way to measure an entry.
    #[inline]
    pub fn measure(self) -> impl Fn(&K, &V, &InsertOptions) -> Measurement + 'a {
        &*self.space.measure
    }

    /// It runs user code.
    #[inline(never)]
    pub(super) fn attributes(self, key: &K, value: &V, options: &InsertOptions) -> Attributes {
        self.space.attributes(
            self.maintainer.time(),
            key,
            value,
            self.measure()(key, value, options),
            options,
        )
    }
}

impl<K: Hash + Eq, V> Writer<'_, K, V> {
    /// `measure` is the keyspace's own. It is an argument so that it can be inlined.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn insert(
        self,
        (key, value): (K, V),
        measure: impl FnOnce(&K, &V, &InsertOptions) -> Measurement,
        wants_old: bool,
    ) -> Outcome<V> {
        let (hash, entered, options) =
            (self.reader().hash(&key), self.enter(), InsertOptions::NONE);
        let value = alloc::new_value(entered.local().scratch(), value);
        let Measurement { size, weight, priority } = measure(&key, &value, options);
        let (measurement, local) = (Measurement { size, weight, priority }, entered.local());
        let Some(attributes) = self.space.plain_attributes(&measurement, options) else {
            return self.insert_measured(
                local,
                (hash, wants_old),
                (key, value),
                size,
                (weight, priority),
                options,
            );
        };
        // Most of `put` folds away for these.
        put(
            self.store(local, hash, Request { wants_old, ..Request::PLAIN }),
            key,
            value,
            attributes,
        )
    }

    pub fn insert_with(self, key: K, value: V, options: &InsertOptions) -> InsertResult<V> {
        let value = alloc::new_value(self.enter().local().scratch(), value);
        self.insert_arc(key, value, options).into_result()
    }

    pub fn insert_arc(self, key: K, value: Arc<V>, options: &InsertOptions) -> Outcome<V> {
        let (hash, entered) = (self.reader().hash(&key), self.enter());
        let Measurement { size, weight, priority } = self.measure()(&key, &value, options);
        self.insert_measured(
            entered.local(),
            (hash, true),
            (key, value),
            size,
            (weight, priority),
            options,
        )
    }

    /// One copy of [`put`] for the inserts that are not plain. It takes pairs, which are passed in registers.
    #[inline(never)]
    fn insert_measured(
        self,
        local: Local<'_>,
        (hash, wants_old): (KeyHash, bool),
        (key, value): (K, Arc<V>),
        size: Size,
        (weight, priority): (u64, Priority),
        options: &InsertOptions,
    ) -> Outcome<V> {
        let measurement = Measurement { size, weight, priority };
        let attributes =
            self.space.attributes(self.maintainer.time(), &key, &value, measurement, options);
        put(
            self.store(local, hash, Request { wants_old, ..Request::PLAIN }),
            key,
            value,
            attributes,
        )
    }

    pub fn try_insert(self, key: K, value: V) -> InsertResult<V> {
        let (hash, entered) = (self.reader().hash(&key), self.enter());
        let store = self.store(
            entered.local(),
            hash,
            Request { wait: Wait::Never, wants_old: true, ..Request::PLAIN },
        );
        let attributes = self.attributes(&key, &value, InsertOptions::NONE);
        if store.publisher().would_wait(attributes.size) {
            drop(key);
            return Err(Rejected::new(value, RejectReason::Busy));
        }
        put_in_full(&store, key, alloc::new_value(entered.local().scratch(), value), &attributes)
            .into_result()
    }

    #[inline(never)]
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(self, key: &Q, wants_old: bool) -> Outcome<V> {
        let (hash, entered) = (self.reader().hash(key), self.enter());
        let store = self.store(
            entered.local(),
            hash,
            Request { haste: Haste::Values, wants_old, ..Request::PLAIN },
        );
        store.take(
            #[inline(always)]
            |locked| Some(locked.find(&self.space.kind, hash, key)),
        )
    }

    /// The key's live entry, once any overwrite in place has stored its times.
    fn look_to_write<'l, Q: Equivalent<K> + ?Sized>(
        self,
        access: Access<'l>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Found<'l, K, V>> {
        loop {
            match self.reader().look(access, hash, key) {
                Some(found) if found.is_marked() => drop(access.lock(hash.position)),
                found => return found,
            }
        }
    }

    /// Decides under no lock, and tries again if the value has changed meanwhile.
    pub fn compute<Q>(
        self,
        key: &Q,
        mut decide: impl FnMut(Option<&V>) -> Compute<V>,
    ) -> InsertResult<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let (hash, entered) = (self.reader().hash(key), self.enter());
        let access = self.access(entered.local());
        loop {
            // Holding the value keeps its address from being reused, so the address identifies it.
            let found = self.look_to_write(access, hash, key);
            let (current, kept) =
                found.map(|found| (found.value().to_arc(), Kept::of(*found.entry()))).unzip();
            let store = self.store(access.local(), hash, Request::expecting(current.as_deref()));
            let (value, options, kept) = match decide(current.as_deref()) {
                Compute::Keep => {
                    store.publisher().publish_nothing();
                    return Ok(current);
                }
                Compute::Remove
                    if store
                        .take_any(&|locked| Some(locked.find(&self.space.kind, hash, key)))
                        .is_done() =>
                {
                    return Ok(None);
                }
                Compute::Remove => continue,
                Compute::Put(value) => (value, InsertOptions::new(), None),
                Compute::PutWith(value, options) => (value, options, None),
                Compute::Update(value) => {
                    (value, kept.map_or(InsertOptions::new(), |kept| kept.options), kept)
                }
            };
            let (key, value) = (key.to_owned(), alloc::new_value(access.scratch(), value));
            let mut attributes = self.attributes(&key, &value, &options);
            if let Some(kept) = kept {
                kept.apply(&mut attributes);
            }
            let outcome = put_in_full(&store, key, Arc::clone(&value), &attributes);
            // If a destructor panicked after the result was built, Rust would leak the result.
            drop(current);
            match outcome {
                Outcome::Unexpected => {}
                Outcome::Refused(..) => {
                    drop(value);
                    return outcome.into_result();
                }
                _ => return Ok(Some(value)),
            }
        }
    }

    /// Stores the key's value again, with another deadline. Returns whether it had a live one, and that still fits.
    pub fn set_time_to_live<Q>(self, key: &Q, time_to_live: Duration) -> bool
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let (hash, entered) = (self.reader().hash(key), self.enter());
        let access = self.access(entered.local());
        while let Some(found) = self.look_to_write(access, hash, key) {
            let (entry, value) = (found.entry(), found.value().to_arc());
            let options = InsertOptions {
                size: (entry.is_timed() || entry.explicit().size).then(|| entry.size()),
                weight: Some(entry.weight()),
                priority: Some(entry.priority()),
                time_to_live: Some(time_to_live),
            };
            let (key, mut attributes) =
                (key.to_owned(), self.attributes(entry.key(), &value, &options));
            let (now, explicit) = (
                attributes.lifespan.map_or(0, |new| new.written),
                Explicit { time_to_live: true, ..entry.explicit() },
            );
            if let Some((new, old)) = attributes.lifespan.as_mut().zip(entry.times()) {
                (new.written, attributes.last_used) = (old.lifespan().written, now - old.idle(now));
            }
            drop(found);
            // The old entry's count on the value must not outlast a later removal.
            let store = self.store(access.local(), hash, Request::expecting(Some(&*value)));
            let attributes = Attributes { explicit, keeps_deadline: true, ..attributes };
            match store.put_and_report(
                &mut Retimed { key: Insert::new(key), now },
                Arc::clone(&value),
                &attributes,
            ) {
                Outcome::Unexpected => {}
                outcome => return outcome.is_done(),
            }
        }
        false
    }
}

/// A write that changes only a deadline. It lets a running refresh go on.
struct Retimed<K> {
    key: Insert<K>,
    now: u64,
}

impl<K: Eq, V> Origin<K, V> for Retimed<K> {
    fn occupants(
        &self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        _: Generation,
    ) -> Option<Occupants> {
        Some(Occupants { placeholder: None, ..self.key.find(locked, kind, hash) })
    }

    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>) {
        self.key.take(locked, placeholder)
    }

    fn changes_value(&self) -> bool {
        false
    }

    fn now(&self, _: Lifespan) -> u64 {
        self.now
    }
}

/// What [`Compute::Update`] keeps of an entry.
#[derive(Clone, Copy)]
struct Kept {
    options: InsertOptions,
    deadline: u64,
    explicit: Explicit,
}

impl Kept {
    fn of(entry: ErasedEntry<'_>) -> Self {
        let options = InsertOptions {
            size: None,
            weight: entry.explicit().weight.then(|| entry.weight()),
            priority: Some(entry.priority()),
            // This only gives the new entry time fields, and keeps `expire_after` from being asked.
            time_to_live: entry.is_timed().then_some(Duration::MAX),
        };
        Self {
            options,
            deadline: entry.times().map_or(NEVER, |times| times.deadline()),
            explicit: entry.explicit(),
        }
    }

    fn apply(self, attributes: &mut Attributes) {
        attributes.explicit = Explicit { size: false, ..self.explicit };
        attributes.lifespan.iter_mut().for_each(|lifespan| lifespan.deadline = self.deadline);
        attributes.keeps_deadline = true;
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn put<K: Eq, V>(
    store: Store<'_, K, V>,
    key: K,
    value: Arc<V>,
    attributes: Attributes,
) -> Outcome<V> {
    with_key(
        key,
        #[inline(always)]
        |insert| store.put(insert, value, attributes),
    )
}

fn put_in_full<K: Eq, V>(
    store: &Store<'_, K, V>,
    key: K,
    value: Arc<V>,
    attributes: &Attributes,
) -> Outcome<V> {
    with_key(key, |insert| store.put_and_report(insert, value, attributes))
}

#[inline(always)]
fn with_key<K: Eq, V>(key: K, write: impl FnOnce(&mut Insert<K>) -> Outcome<V>) -> Outcome<V> {
    let mut insert = Insert::new(key);
    let outcome = write(&mut insert);
    // If this panicked after the result was built, Rust would leak the result.
    drop(insert);
    outcome
}
