//! The write path. A write changes the table and the totals under its bucket's lock, and then, with
//! no lock or pin held, publishes an event. An overwrite in place takes no lock.

use std::hash::Hash as StdHash;
use std::sync::Arc;

use equivalent::Equivalent;

use super::apply::Event;
use super::ledger::Change;
use super::{Engine, Space};
use crate::policy::Usage;
use crate::sync::Ordering::Relaxed;
use crate::table::{
    Claim, Count, Displaced, Entry, Erased, Fresh, Hash, Lane, Locked, Role, Terms, Unlinked,
    Value, View,
};
use crate::{Priority, RejectReason, RemovalCause};

/// How long after an entry is due a write makes a drain for it, so that close deadlines share one.
const EXPIRY_SLACK: u64 = 1_000_000;

/// The condition for a write.
pub enum Expect<'a, V> {
    Anything,
    /// The key's live value is at this address, which the caller keeps from being reused.
    Value(Option<*const V>),
    /// Nothing has unlinked this load's marker. The function wakes its waiters, and is called before
    /// any listener or destructor can run, as those may wait for one of them.
    Flight(&'a Claim, &'a dyn Fn()),
}

impl<V> Expect<'_, V> {
    /// For a key with this live value and this marker.
    #[inline(always)]
    fn holds(&self, value: Option<*const V>, flight: Option<Erased<'_>>) -> bool {
        match *self {
            Expect::Anything => true,
            Expect::Value(expected) => value == expected,
            Expect::Flight(claim, _) => flight == Some(claim.entry()),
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
    entry: Option<Entry<'p, K, V>>,
    /// Its value, if it is live. That is sealed, so no overwrite comes between a look at it and its removal.
    value: Option<Value<'p, V>>,
    flight: Option<Erased<'p>>,
}

impl<'p, K, V> Occupants<'p, K, V> {
    /// `None` if they are not as expected. This is the only user code under the lock: the key's `Eq`.
    #[inline(always)]
    fn find<Q: Equivalent<K> + ?Sized>(
        locked: &Locked<'p>,
        space: &Space<K, V>,
        (hash, key): (Hash, &Q),
        expect: &Expect<'_, V>,
        now: Option<u64>,
    ) -> Option<Self> {
        let (entry, flight) = locked.find_both((&space.values, &space.flights), hash, key);
        let flight = flight.map(|flight| *flight);
        let value = match entry.filter(|entry| is_live(**entry, now)) {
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

/// With no time, an entry with time fields is newer than the caller's call, and so live.
#[inline(always)]
pub(super) fn is_live(entry: Erased<'_>, now: Option<u64>) -> bool {
    entry.times().zip(now).is_none_or(|(times, now)| times.is_live(now))
}

impl Engine {
    /// Takes an entry that is leaving off the books.
    #[inline(always)]
    fn discharge(&self, lane: Lane, change: &mut Change, entry: Erased<'_>, cause: RemovalCause) {
        let (tally, size) = (&entry.kind().tally, entry.size() as u64);
        self.ledger.book(change, (entry.priority(), size), -1);
        let (one_less, less) = (1u64.wrapping_neg(), size.wrapping_neg());
        tally.add_all(
            lane,
            [(Count::Entries, one_less), (Count::Bytes, less), (Count::Unreclaimed, size)],
        );
        match cause {
            RemovalCause::Replaced => tally.add(lane, Count::Updates, 1),
            RemovalCause::Evicted => tally.add(lane, Count::Evictions, 1),
            RemovalCause::Expired => tally.add(lane, Count::Expirations, 1),
            RemovalCause::Removed | RemovalCause::Cleared => tally.add(lane, Count::Removals, 1),
        }
    }

    /// Unlinks an entry, unless somebody already has. The caller commits `change`.
    #[inline(always)]
    pub(super) fn unlink(
        &self,
        locked: &mut Locked<'_>,
        change: &mut Change,
        entry: Erased<'_>,
        cause: RemovalCause,
    ) -> Option<Unlinked> {
        let unlinked = locked.unlink(entry, cause)?;
        if entry.kind().role != Role::Flight {
            self.discharge(locked.lane(), change, entry, cause);
        }
        Some(unlinked)
    }

    /// Links `fresh` in the place of the key's entry.
    #[inline(always)]
    fn link<K, V>(
        &self,
        locked: &mut Locked<'_>,
        old: &Occupants<'_, K, V>,
        fresh: Fresh<'_, K, V>,
    ) -> (Claim, Option<Unlinked>) {
        let (new, lane, mut change) = (*fresh.entry(), locked.lane(), Change::default());
        let (tally, size, is_new) =
            (&new.kind().tally, new.size() as u64, u64::from(old.value.is_none()));
        self.ledger.book(&mut change, (new.priority(), size), 1);
        tally.add_all(lane, [(Count::Entries, 1), (Count::Bytes, size), (Count::Inserts, is_new)]);
        let Some(entry) = old.entry else {
            self.commit(change);
            return (locked.link(fresh), None);
        };
        // An overwrite is a use. An exact policy counts it from the event.
        new.set_visited(!self.exact);
        let cause = old.cause(RemovalCause::Replaced);
        self.discharge(lane, &mut change, *entry, cause);
        self.commit(change);
        let (claim, unlinked) = locked.replace(*entry, fresh, cause);
        (claim, Some(unlinked))
    }

    /// Unlinks the key's entry.
    #[inline]
    fn vacate<K, V>(&self, locked: &mut Locked<'_>, old: &Occupants<'_, K, V>) -> Option<Unlinked> {
        let (mut change, cause) = (Change::default(), old.cause(RemovalCause::Removed));
        let left = old.entry.and_then(|entry| self.unlink(locked, &mut change, *entry, cause));
        self.commit(change);
        left
    }

    /// Publishes what a write did to a key's entry and to its running load.
    #[inline(always)]
    fn publish_write<K, V>(
        &self,
        space: &Space<K, V>,
        (arrived, left): (Option<Claim>, Option<Unlinked>),
        flight: Option<Unlinked>,
        now: Option<u64>,
    ) {
        let mut urgent = space.values.kind().has_listener();
        if let Some(now) = now {
            let next_due = self.hints.next_due.load(Relaxed);
            urgent |= now >= next_due.saturating_add(EXPIRY_SLACK);
            let times = arrived.as_ref().and_then(|claim| claim.entry().times());
            if let Some(due) = times.map(|times| times.due()).filter(|&due| due < next_due) {
                self.hints.next_due.store(due, Relaxed);
            }
        }
        if arrived.is_some() || left.is_some() || self.drain_at.load(Relaxed) == 0 {
            self.publish(Event::Write { arrived, left }, urgent);
        }
        if let Some(flight) = flight {
            self.publish(Event::left(flight), false);
        }
    }

    /// Exchanges the value of the key's entry, if nothing else about that need change. Returns the old
    /// value, or gives the new one back.
    ///
    /// Such an entry has no time fields, so it is live, and no load of its key gets to run.
    #[inline(always)]
    fn overwrite<K: Eq, V>(
        &self,
        view: View<'_>,
        space: &Space<K, V>,
        key: (Hash, &K),
        (value, terms): (Arc<V>, &Terms),
        expect: &Expect<'_, V>,
    ) -> Result<(Arc<V>, Displaced), Arc<V>> {
        let kind = space.values.kind();
        if terms.lifetime.is_some() || self.exact || kind.has_listener() {
            return Err(value);
        }
        // An entry that eviction is about to choose, or has chosen, must not take the new value with it.
        let done = view.overwrite(
            &space.values,
            key,
            (value, terms),
            #[inline(always)]
            |old| expect.holds(Some(old), None) && !self.needs_room(),
        )?;
        let old = done.old.to_arc();
        kind.tally
            .add_all(view.lane(), [(Count::Updates, 1), (Count::Unreclaimed, terms.size as u64)]);
        if !done.entry.is_quiet() {
            self.record(view.lane(), done.entry);
        }
        Ok((old, done.displaced))
    }

    /// Stores a value, and ends the key's running load, if the condition holds.
    #[inline(always)]
    pub(super) fn put<K: Eq, V>(
        &self,
        space: &Space<K, V>,
        (hash, key): (Hash, K),
        value: Arc<V>,
        (mut terms, mut now): (Terms, Option<u64>),
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        if self.timed.load(Relaxed) && !self.fits(&terms, None) {
            // Expired entries of higher priority may be what is in the way.
            self.expire_until(move || self.fits(&terms, None));
            self.restart(&mut terms, &mut now);
        }
        // The key and the value are bound before the lock, so whichever way this ends, they outlive it.
        let pin = self.table.pin();
        let value = match self.overwrite(pin.view(), space, (hash, &key), (value, &terms), &expect)
        {
            Ok((old, displaced)) => {
                let lane = pin.lane();
                drop(pin);
                self.publish_displaced(lane, displaced);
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
                self.restart(&mut terms, &mut now);
            }
            pin.lock(hash)
        });
        let Some(old) = Occupants::find(&locked, space, (hash, &key), &expect, now) else {
            return Outcome::Unexpected;
        };
        let pinning = (terms.priority == Priority::Pinned).then(|| self.ledger.pinning.lock());
        let (write, refused) = if self.fits(&terms, old.entry.map(|old| *old)) {
            let (claim, left) =
                self.link(&mut locked, &old, Fresh::new(&space.values, hash, key, value, terms));
            ((Some(claim), left), None)
        } else {
            space.values.kind().tally.add(pin.lane(), Count::Rejections, 1);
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
        self.publish_write(space, write, flight, now);
        let Some((key, value)) = refused else { return Outcome::Done(old_value) };
        drop(key);
        let too_large = Usage::of(terms.size).exceeds(self.ledger.limit());
        Outcome::Refused(
            value,
            if too_large { RejectReason::TooLarge } else { RejectReason::NoRoom },
        )
    }

    /// Reads the clock again after a wait.
    #[inline(always)]
    fn restart(&self, terms: &mut Terms, now: &mut Option<u64>) {
        *now = now.map(|_| self.now());
        terms.lifetime = terms.lifetime.zip(*now).map(|(lifetime, now)| lifetime.starting_at(now));
    }

    /// Removes a key's value, and ends its running load, if the condition holds.
    pub(super) fn take<K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        space: &Space<K, V>,
        (hash, key): (Hash, &Q),
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        let now = self.now_for(space);
        let pin = self.table.pin();
        let mut locked = pin.lock(hash);
        let Some(old) = Occupants::find(&locked, space, (hash, key), &expect, now) else {
            return Outcome::Unexpected;
        };
        let left = self.vacate(&mut locked, &old);
        let flight = old.flight.and_then(|flight| locked.unlink(flight, RemovalCause::Removed));
        drop(locked);
        let old = old.value.map(Value::to_arc);
        drop(pin);
        self.publish_write(space, (None, left), flight, now);
        Outcome::Done(old)
    }

    pub fn remove<K, V, Q>(&self, space: &Space<K, V>, key: &Q) -> Option<Arc<V>>
    where
        Q: StdHash + Equivalent<K> + ?Sized,
    {
        match self.take(space, (self.hash(space.salt, key), key), Expect::Anything) {
            Outcome::Done(old) => old,
            _ => None,
        }
    }
}
