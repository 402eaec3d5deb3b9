//! The write path. A write changes the table and the totals under its bucket's lock, and then, with
//! no lock or pin held, publishes an event. An overwrite in place takes no lock.

use std::hash::Hash;
use std::sync::Arc;

use equivalent::Equivalent;

use super::keyspace::Keyspace;
use crate::entry::{
    Attributes, Displaced, EntryRef, ErasedEntry, KeyHash, Linked, NewEntry, Unlinked, Value,
};
use crate::maintenance::{Change, Maintainer};
use crate::policy::Usage;
use crate::reclaim::Count;
use crate::table::{Locked, View};
use crate::{Priority, RejectReason, RemovalCause};

/// The condition for a write.
pub enum Expect<'a, V> {
    Anything,
    /// The key's live value is at this address, which the caller keeps from being reused.
    Value(Option<*const V>),
    /// Nothing has unlinked this load's marker. The function wakes its waiters, and is called before
    /// any listener or destructor can run, as those may wait for one of them.
    Flight(&'a Linked, &'a dyn Fn()),
}

impl<V> Expect<'_, V> {
    /// For a key with this live value and this marker.
    #[inline(always)]
    fn holds(&self, value: Option<*const V>, flight: Option<ErasedEntry<'_>>) -> bool {
        match *self {
            Expect::Anything => true,
            Expect::Value(expected) => value == expected,
            Expect::Flight(linked, _) => flight == Some(linked.entry()),
        }
    }
}

pub enum Outcome<V> {
    /// With the live value that the key had.
    Done(Option<Arc<V>>),
    Refused(Arc<V>, RejectReason),
    /// The condition did not hold, and nothing changed.
    Unexpected,
}

/// What a key has in its chain.
struct Occupants<'p, K, V> {
    entry: Option<EntryRef<'p, K, V>>,
    /// Its value, if it is live. That is sealed, so no overwrite comes between a look at it and its removal.
    value: Option<Value<'p, V>>,
    flight: Option<ErasedEntry<'p>>,
}

impl<'p, K, V> Occupants<'p, K, V> {
    /// `None` if they are not as expected. This is the only user code under the lock: the key's `Eq`.
    #[inline(always)]
    fn find<Q: Equivalent<K> + ?Sized>(
        locked: &Locked<'p>,
        space: &Keyspace<K, V>,
        hash: KeyHash,
        key: &Q,
        expect: &Expect<'_, V>,
        now: Option<u64>,
    ) -> Option<Self> {
        let (entry, flight) = locked.find_both(&space.values, &space.flights, hash, key);
        let flight = flight.map(|flight| *flight);
        let value = match entry.filter(|entry| entry.is_live(now)) {
            Some(live) => Some(live.seal_if(|value| expect.holds(Some(value), flight))?),
            None => expect.holds(None, flight).then_some(None)?,
        };
        Some(Self { entry, value, flight })
    }

    #[inline(always)]
    fn cause(&self, if_live: RemovalCause) -> RemovalCause {
        if self.value.is_some() { if_live } else { RemovalCause::Expired }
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
    #[inline(always)]
    pub(super) fn new(maintainer: &'a Maintainer, space: &'a Keyspace<K, V>) -> Self {
        Self { maintainer, space }
    }
}

impl<K: Eq, V> Writer<'_, K, V> {
    /// Links `new` in the place of the key's entry.
    #[inline(always)]
    fn link(
        self,
        locked: &mut Locked<'_>,
        old: &Occupants<'_, K, V>,
        new: NewEntry<'_, K, V>,
    ) -> (Linked, Option<Unlinked>) {
        let (entry, lane, mut change) = (*new.entry(), locked.lane(), Change::default());
        let (counters, size, is_new) =
            (&entry.kind().counters, entry.size() as u64, u64::from(old.value.is_none()));
        self.maintainer.totals().book(&mut change, entry.priority(), size, 1);
        counters
            .add_all(lane, [(Count::Entries, 1), (Count::Bytes, size), (Count::Inserts, is_new)]);
        let Some(replaced) = old.entry else {
            self.maintainer.totals().commit(change);
            return (locked.link(new), None);
        };
        // An overwrite is a use. An exact policy counts it from the event.
        entry.set_visited(!self.maintainer.is_exact());
        let cause = old.cause(RemovalCause::Replaced);
        self.maintainer.totals().discharge(lane, &mut change, *replaced, cause);
        self.maintainer.totals().commit(change);
        let (linked, unlinked) = locked.replace(*replaced, new, cause);
        (linked, Some(unlinked))
    }

    /// Unlinks the key's entry.
    #[inline]
    fn vacate(self, locked: &mut Locked<'_>, old: &Occupants<'_, K, V>) -> Option<Unlinked> {
        let (mut change, cause) = (Change::default(), old.cause(RemovalCause::Removed));
        let left = old
            .entry
            .and_then(|entry| self.maintainer.totals().unlink(locked, &mut change, *entry, cause));
        self.maintainer.totals().commit(change);
        left
    }

    /// Exchanges the value of the key's entry, if nothing else about that need change. Returns the old
    /// value, or gives the new one back.
    ///
    /// Such an entry has no time fields, so it is live, and no load of its key gets to run.
    #[inline(always)]
    fn overwrite(
        self,
        view: View<'_>,
        hash: KeyHash,
        key: &K,
        value: Arc<V>,
        attributes: &Attributes,
        expect: &Expect<'_, V>,
    ) -> Result<(Arc<V>, Displaced), Arc<V>> {
        let kind = self.space.values.kind();
        if attributes.lifespan.is_some() || self.maintainer.is_exact() || kind.has_listener() {
            return Err(value);
        }
        // An entry that eviction is about to choose, or has chosen, must not take the new value with it.
        let done = view.overwrite(
            &self.space.values,
            hash,
            key,
            value,
            attributes,
            #[inline(always)]
            |old| expect.holds(Some(old), None) && !self.maintainer.totals().needs_room(),
        )?;
        let old = done.old.to_arc();
        kind.counters.add_all(
            view.lane(),
            [(Count::Updates, 1), (Count::Unreclaimed, attributes.size as u64)],
        );
        if !done.entry.is_quiet() {
            self.maintainer.record_hit(view.lane(), done.entry);
        }
        Ok((old, done.displaced))
    }

    /// Stores a value, and ends the key's running load, if the condition holds.
    #[inline(always)]
    pub(super) fn put(
        self,
        hash: KeyHash,
        key: K,
        value: Arc<V>,
        mut attributes: Attributes,
        mut now: Option<u64>,
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        if self.maintainer.time().is_used() && !self.maintainer.totals().fits(&attributes, None) {
            // Expired entries of higher priority may be what is in the way.
            self.maintainer.expire_until(move || self.maintainer.totals().fits(&attributes, None));
            self.restart(&mut attributes, &mut now);
        }
        // The key and the value are bound before the lock, so whichever way this ends, they outlive it.
        let pin = self.maintainer.table().pin();
        let value = match self.overwrite(pin.view(), hash, &key, value, &attributes, &expect) {
            Ok((old, displaced)) => {
                let lane = pin.lane();
                drop(pin);
                self.maintainer.publish_displaced(lane, displaced);
                // If this panicked after the result was built, Rust would leak the result.
                drop(key);
                return Outcome::Done(Some(old));
            }
            Err(value) => value,
        };
        let mut locked = pin.try_lock(hash).unwrap_or_else(|| {
            if now.is_some() {
                // Time spent waiting for another writer must not come out of the entry's life.
                drop(pin.lock(hash));
                self.restart(&mut attributes, &mut now);
            }
            pin.lock(hash)
        });
        let Some(old) = Occupants::find(&locked, self.space, hash, &key, &expect, now) else {
            return Outcome::Unexpected;
        };
        let pinning = (attributes.priority == Priority::Pinned)
            .then(|| self.maintainer.totals().lock_pinned());
        let (write, refused) =
            if self.maintainer.totals().fits(&attributes, old.entry.map(|old| *old)) {
                let (linked, left) = self.link(
                    &mut locked,
                    &old,
                    NewEntry::new(&self.space.values, hash, key, value, attributes),
                );
                ((Some(linked), left), None)
            } else {
                self.space.values.kind().counters.add(pin.lane(), Count::Rejections, 1);
                ((None, self.vacate(&mut locked, &old)), Some((key, value)))
            };
        drop(pinning);
        let flight = old.flight.and_then(|flight| locked.unlink(flight, RemovalCause::Removed));
        drop(locked);
        let old_value = old.value.filter(|_| refused.is_none()).map(Value::to_arc);
        drop(pin);

        if let Expect::Flight(_, land) = expect {
            land();
        }
        self.maintainer.publish_write(
            self.space.values.kind().has_listener(),
            write.0,
            write.1,
            flight,
            now,
        );
        let Some((key, value)) = refused else { return Outcome::Done(old_value) };
        drop(key);
        let too_large = Usage::of(attributes.size).exceeds(self.maintainer.totals().limit());
        Outcome::Refused(
            value,
            if too_large { RejectReason::TooLarge } else { RejectReason::NoRoom },
        )
    }

    /// Reads the clock again after a wait.
    #[inline(always)]
    fn restart(self, attributes: &mut Attributes, now: &mut Option<u64>) {
        *now = now.map(|_| self.maintainer.time().now());
        attributes.lifespan =
            attributes.lifespan.zip(*now).map(|(lifespan, now)| lifespan.starting_at(now));
    }

    /// Removes a key's value, and ends its running load, if the condition holds.
    pub(super) fn take<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        let now = self.space.now(self.maintainer.time());
        let pin = self.maintainer.table().pin();
        let mut locked = pin.lock(hash);
        let Some(old) = Occupants::find(&locked, self.space, hash, key, &expect, now) else {
            return Outcome::Unexpected;
        };
        let left = self.vacate(&mut locked, &old);
        let flight = old.flight.and_then(|flight| locked.unlink(flight, RemovalCause::Removed));
        drop(locked);
        let old = old.value.map(Value::to_arc);
        drop(pin);
        self.maintainer.publish_write(
            self.space.values.kind().has_listener(),
            None,
            left,
            flight,
            now,
        );
        Outcome::Done(old)
    }

    pub fn remove<Q>(self, key: &Q) -> Option<Arc<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        match self.take(self.maintainer.table().hash(self.space.salt, key), key, Expect::Anything) {
            Outcome::Done(old) => old,
            _ => None,
        }
    }
}
