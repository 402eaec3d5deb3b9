//! The calls that write. Each works out its entry's attributes, overwrites the value in place if it
//! can, and otherwise leaves the rest to a [`Store`].

use std::hash::Hash;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::keyspace::{Keyspace, Measurement};
use super::read::Reader;
use super::store::{Expect, KeySource, Outcome, Store};
use crate::entry::{Attributes, Displaced, ErasedEntry, Explicit, KeyHash, NEVER};
use crate::maintenance::{Disposal, Maintainer};
use crate::reclaim::alloc;
use crate::sync::Wait;
use crate::table::{Access, Entered, Found, Pinned, Probe};
use crate::{Compute, InsertOptions, Maintenance, RejectReason, Rejected};

pub type InsertResult<V> = Result<Option<Arc<V>>, Rejected<V>>;

impl<V> Outcome<V> {
    /// For a write whose value nobody else has seen.
    #[inline]
    fn into_result(self) -> Option<InsertResult<V>> {
        match self {
            Outcome::Done(old) => Some(Ok(old)),
            Outcome::Refused(value, reason) => Some(Err(Rejected::new(
                Arc::into_inner(value).expect("it was never shared"),
                reason,
            ))),
            Outcome::Unexpected => None,
        }
    }
}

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

    #[inline]
    pub(super) fn enter(self) -> Entered<'a> {
        Entered::new(self.maintainer.table())
    }

    /// A write with no condition, which may wait.
    #[inline]
    pub(super) fn store<'l>(self, access: Access<'l>, hash: KeyHash) -> Store<'l, K, V>
    where
        'a: 'l,
    {
        Store {
            maintainer: self.maintainer,
            space: self.space,
            access,
            hash,
            expect: Expect::Anything,
            wait: Wait::Allowed,
        }
    }

    /// The keyspace's own way to measure an entry.
    #[inline]
    pub fn measure(self) -> impl Fn(&K, &V, &InsertOptions) -> Measurement + 'a {
        &*self.space.measure
    }

    /// It runs user code.
    #[inline]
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
        key: K,
        value: V,
        options: &InsertOptions,
        measure: impl FnOnce(&K, &V, &InsertOptions) -> Measurement,
    ) -> InsertResult<V> {
        let (hash, entered) = (self.reader().hash(&key), self.enter());
        let store = self.store(entered.access(), hash);
        let value = alloc::new_value(store.access.scratch(), value);
        let measurement = measure(&key, &value, options);
        let outcome = match self.space.plain_attributes(&measurement, options) {
            // Most of `put` folds away for these.
            Some(attributes) => put(&store, key, value, attributes, Disposal::Later),
            None => {
                let attributes = self.space.attributes(
                    self.maintainer.time(),
                    &key,
                    &value,
                    measurement,
                    options,
                );
                put_any(store, key, value, attributes, Disposal::Later)
            }
        };
        outcome.into_result().expect("the write has no condition")
    }

    pub fn try_insert(self, key: K, value: V) -> InsertResult<V> {
        let (hash, entered) = (self.reader().hash(&key), self.enter());
        let store = Store { wait: Wait::Never, ..self.store(entered.access(), hash) };
        let attributes = self.attributes(&key, &value, InsertOptions::NONE);
        if store.publisher().would_wait_for_freeing(attributes.size) {
            drop(key);
            return Err(Rejected::new(value, RejectReason::Busy));
        }
        let value = alloc::new_value(store.access.scratch(), value);
        put_any(store, key, value, attributes, Disposal::Later)
            .into_result()
            .expect("the write has no condition")
    }

    pub fn insert_arc(self, key: K, value: Arc<V>) -> Option<Arc<V>> {
        let (hash, entered) = (self.reader().hash(&key), self.enter());
        let attributes = self.attributes(&key, &value, InsertOptions::NONE);
        match put_any(self.store(entered.access(), hash), key, value, attributes, Disposal::Later) {
            Outcome::Done(old) => old,
            _ => None,
        }
    }

    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(self, key: &Q) -> Option<Arc<V>> {
        let (hash, entered) = (self.reader().hash(key), self.enter());
        let (store, mut values) = (self.store(entered.access(), hash), Vec::new());
        let outcome = store.take(
            |locked| Some(locked.find(&self.space.kind, hash, key)),
            Disposal::Into(&mut values),
        );
        store.publisher().reclaim_now(values);
        match outcome {
            Outcome::Done(old) => old,
            _ => None,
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
        let access = entered.access();
        loop {
            // Holding the value keeps its address from being reused, so the address identifies it.
            let found = self.reader().look(access, hash, key);
            let (current, kept) =
                found.map(|found| (found.value().to_arc(), Kept::of(*found.entry()))).unzip();
            let store =
                Store { expect: Expect::value(current.as_deref()), ..self.store(access, hash) };
            let mut values = Vec::new();
            let (value, options, kept) = match decide(current.as_deref()) {
                Compute::Keep => {
                    store.publisher().publish_nothing();
                    return Ok(current);
                }
                Compute::Remove => match store.take(
                    |locked| Some(locked.find(&self.space.kind, hash, key)),
                    Disposal::Into(&mut values),
                ) {
                    Outcome::Unexpected => continue,
                    _ => {
                        store.publisher().reclaim_now(values);
                        return Ok(None);
                    }
                },
                Compute::Put(value) => (value, InsertOptions::new(), None),
                Compute::PutWith(value, options) => (value, options, None),
                Compute::Update(value) => {
                    (value, kept.map_or(InsertOptions::new(), |kept| kept.options), kept)
                }
            };
            let (key, value) = (key.to_owned(), alloc::new_value(access.scratch(), value));
            let mut attributes = self.attributes(&key, &value, &options);
            kept.into_iter().for_each(|kept| kept.apply(&mut attributes));
            let outcome =
                put_any(store, key, Arc::clone(&value), attributes, Disposal::Into(&mut values));
            store.publisher().reclaim_now(values);
            // If a destructor panicked after the result was built, Rust would leak the result.
            drop(current);
            match outcome {
                Outcome::Done(old) => {
                    drop(old);
                    return Ok(Some(value));
                }
                outcome => {
                    drop(value);
                    if let Some(refusal) = outcome.into_result() {
                        return refusal;
                    }
                }
            }
        }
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
            deadline: entry.times().map_or(NEVER, |times| times.lifespan().deadline),
            explicit: entry.explicit(),
        }
    }

    fn apply(self, attributes: &mut Attributes) {
        attributes.explicit = Explicit { size: false, ..self.explicit };
        attributes.lifespan.iter_mut().for_each(|lifespan| lifespan.deadline = self.deadline);
        attributes.keeps_deadline = true;
    }
}

/// One copy of [`put`] for all but the commonest inserts.
#[inline(never)]
fn put_any<K: Eq, V>(
    store: Store<'_, K, V>,
    key: K,
    value: Arc<V>,
    attributes: Attributes,
    disposal: Disposal<'_>,
) -> Outcome<V> {
    put(&store, key, value, attributes, disposal)
}

/// Stores a value if the condition holds: in place if nothing else about the entry need change.
#[cfg_attr(not(debug_assertions), inline(always))]
fn put<K: Eq, V>(
    store: &Store<'_, K, V>,
    key: K,
    mut value: Arc<V>,
    attributes: Attributes,
    disposal: Disposal<'_>,
) -> Outcome<V> {
    let (mut key, mut pinned) = (Some(key), None);
    if attributes.lifespan.is_none() && !store.maintainer.is_exact() {
        if let Some(found) = find_to_overwrite(store, key.key(), &mut pinned) {
            value = match overwrite(
                store,
                found,
                value,
                &attributes,
                matches!(disposal, Disposal::Into(_)),
            ) {
                Ok(old) => {
                    // If this panicked after the result was built, Rust would leak the result.
                    drop(key);
                    return Outcome::Done(Some(old));
                }
                Err(value) => value,
            };
        }
    }
    let outcome = store.put(&mut key, value, attributes, pinned, disposal);
    // As above.
    drop(key);
    outcome
}

/// The key's entry. If there is none, this may leave its pin in `pinned`, which saves the write another.
#[inline(always)]
fn find_to_overwrite<'a, K: Eq, V>(
    store: &Store<'a, K, V>,
    key: &K,
    pinned: &mut Option<Pinned<'a>>,
) -> Option<Found<'a, K, V>> {
    let (kind, hash) = (&store.space.kind, store.hash);
    match store.access.pin(hash.position).probe_or_keep(kind, hash.tag(), |pin| *pinned = Some(pin))
    {
        Probe::Candidate(found) if found.entry().hash() == hash && key == found.entry().key() => {
            Some(found)
        }
        Probe::Absent => None,
        other => {
            drop(other);
            store.access.find(kind, hash, key)
        }
    }
}

/// Exchanges the entry's value, under no lock. Returns the old value, or gives the new one back.
///
/// Such an entry has no time fields, so it is live, and no load of its key gets to run.
#[inline(always)]
fn overwrite<K, V>(
    store: &Store<'_, K, V>,
    found: Found<'_, K, V>,
    value: Arc<V>,
    attributes: &Attributes,
    is_prompt: bool,
) -> Result<Arc<V>, Arc<V>> {
    let (kind, publisher, entry) = (&store.space.kind, store.publisher(), found.entry());
    if !entry.has_attributes(attributes) || entry.is_invalidated() || store.space.journal.is_open()
    {
        return Err(value);
    }
    // Only a removal that unlinks can wait its turn to be reported.
    let mut scope = None;
    if kind.kind().has_listener() {
        scope = (store.maintainer.mode() != Maintenance::Background)
            .then(|| publisher.enter_scope())
            .flatten();
        if scope.is_none() {
            return Err(value);
        }
    }
    // An entry that eviction is about to choose, or has chosen, must not take the new value with it.
    let Displaced { value: old, retired } = kind.overwrite(
        store.access.scratch(),
        entry,
        value,
        store.should_guard(attributes),
        #[inline(always)]
        |old| {
            store.expect.holds(old.map(NonNull::cast))
                && !store.maintainer.totals().needs_room()
                && store.terms(attributes).is_none_or(|terms| !terms.totals().needs_room())
        },
    )?;
    if !entry.is_quiet() {
        store.maintainer.record_hit(store.access.local(), *entry);
    }
    if let Some(scope) = scope {
        kind.report_replaced(entry, &old);
        publisher.leave_scope(scope);
    }
    drop(found);
    if is_prompt && kind.kind().value_drops {
        publisher.reclaim_now(vec![retired]);
    } else {
        publisher.publish_displaced(retired, attributes.size);
    }
    Ok(old)
}
