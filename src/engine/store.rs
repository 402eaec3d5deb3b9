//! The part of a write that is under its chain's lock. It changes the table and the totals, and then,
//! with no lock held, hands over to a [`Publisher`].

use std::ptr::NonNull;
use std::sync::Arc;

use super::keyspace::Keyspace;
use crate::entry::{
    Attributes, Generation, KeyHash, KindHandle, Lifespan, NewEntry, PlaceholderLink, Removed,
};
use crate::maintenance::{
    Change, Charge, Disposal, EventTicket, Fit, Maintainer, Publisher, Terms,
};
use crate::policy::{Standing, Usage};
use crate::reclaim::Count;
use crate::sync::{MutexGuard, Wait};
use crate::table::{Access, Index, Locked, Occupants, Pinned, Sealed};
use crate::{Priority, RejectReason, RemovalCause};

/// The condition for a write.
#[derive(Clone, Copy)]
pub enum Expect {
    Anything,
    /// The key's live value is at this address, which the caller keeps from being reused.
    Value(Option<NonNull<()>>),
}

impl Expect {
    pub fn value<V>(value: Option<&V>) -> Self {
        Self::Value(value.map(|value| NonNull::from(value).cast()))
    }

    #[inline]
    pub fn holds(self, value: Option<NonNull<()>>) -> bool {
        match self {
            Expect::Anything => true,
            Expect::Value(expected) => value == expected,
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

/// Where a write gets its key: it owns one, or it is a load whose placeholder does.
pub trait KeySource<K> {
    fn key(&self) -> &K;

    /// What the key has in the chain, or `None` if the write has been overtaken.
    fn occupants<V>(
        &mut self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        generation: Generation,
    ) -> Option<Occupants>;

    /// Takes the key, and unlinks the key's placeholder. If that is another caller's, it is returned.
    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>);

    /// What the entry had earned, if it is from a snapshot.
    #[inline]
    fn standing(&self) -> Option<Standing> {
        None
    }

    /// The time of the call, for an entry with time fields.
    #[inline]
    fn now(&self, lifespan: Lifespan) -> u64 {
        lifespan.written
    }

    /// The write has taken effect, and no listener or destructor has run yet.
    fn committed(&mut self, _access: Access<'_>) {}
}

/// It is `None` once the write has taken it.
impl<K: Eq> KeySource<K> for Option<K> {
    #[inline]
    fn key(&self) -> &K {
        self.as_ref().expect("the write has not taken it")
    }

    #[inline(always)]
    fn occupants<V>(
        &mut self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        _: Generation,
    ) -> Option<Occupants> {
        Some(locked.find(kind, hash, self.key()))
    }

    #[inline(always)]
    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>) {
        (
            self.take().expect("a write commits once"),
            placeholder.and_then(|index| locked.unlink_placeholder(index)),
        )
    }
}

/// The key's entry, which this writer has sealed.
struct OldEntry {
    sealed: Sealed,
    /// Why it is not live, if it is not.
    lapse: Option<RemovalCause>,
}

impl OldEntry {
    #[inline]
    fn cause(&self, if_live: RemovalCause) -> RemovalCause {
        self.lapse.unwrap_or(if_live)
    }
}

/// All that a write has taken hold of, by the time that nothing can stop it.
struct Claim<'a> {
    locked: Locked<'a>,
    occupants: Occupants,
    old: Option<OldEntry>,
    pinning: Option<MutexGuard<'a, ()>>,
    ticket: Option<EventTicket<'a>>,
    now: Option<u64>,
}

/// Why a write has ended before it changed anything.
enum Unprepared {
    Overtaken,
    Busy,
}

/// One write to one key.
pub struct Store<'a, K, V> {
    pub maintainer: &'a Maintainer,
    pub space: &'a Keyspace<K, V>,
    pub access: Access<'a>,
    pub hash: KeyHash,
    pub expect: Expect,
    pub wait: Wait,
}

impl<K, V> Clone for Store<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

/// What is not inlined takes a copy, so that the caller's own can stay in registers.
impl<K, V> Copy for Store<'_, K, V> {}

impl<'a, K, V> Store<'a, K, V> {
    #[inline(always)]
    pub fn publisher(&self) -> Publisher<'a> {
        Publisher::new(self.maintainer, self.access, self.wait)
    }

    /// The compiler can see that a plain entry has none.
    #[inline(always)]
    pub fn terms(&self, attributes: &Attributes) -> Option<&'a Terms> {
        self.space.terms.as_deref().filter(|_| attributes.has_tenant)
    }

    #[inline]
    pub fn should_guard(&self, attributes: &Attributes) -> bool {
        self.access.table().collector().should_guard(self.hash.position, attributes.size)
    }

    /// Whether the entry at `index` has time fields, and the caller has not read the clock.
    #[inline]
    fn needs_time(locked: &Locked<'_>, index: Option<Index>, now: Option<u64>) -> bool {
        now.is_none()
            && index.and_then(|index| locked.entry(index)).is_some_and(|entry| entry.is_timed())
    }

    /// Seals the key's entry, if it has one. It gives `None` if the write's condition does not hold.
    #[inline(always)]
    fn seal(
        &self,
        locked: &Locked<'_>,
        index: Option<Index>,
        now: Option<u64>,
        generation: Generation,
    ) -> Option<Option<OldEntry>> {
        let Some(index) = index else { return self.expect.holds(None).then_some(None) };
        let lapse = locked.entry(index).and_then(|entry| entry.lapse(now, generation));
        match locked
            .seal(index, |value| self.expect.holds(value.filter(|_| lapse.is_none())))
            .ok()?
        {
            Some(sealed) => Some(Some(OldEntry { sealed, lapse })),
            // It has just been evicted.
            None => self.expect.holds(None).then_some(None),
        }
    }

    fn unlink(&self, locked: &mut Locked<'_>, old: OldEntry) -> Removed {
        let (mut change, cause) = (Change::default(), old.cause(RemovalCause::Removed));
        let removed = locked.unlink(old.sealed, cause);
        self.maintainer.totals().discharge(
            self.access.scratch(),
            &mut change,
            removed.entry(),
            cause,
        );
        self.maintainer.totals().commit(change);
        removed
    }

    /// The value that a removed entry had, unless it had lapsed.
    #[inline]
    fn live_value(&self, removed: &Removed) -> Option<Arc<V>> {
        matches!(removed.cause(), RemovalCause::Removed | RemovalCause::Replaced)
            .then(|| removed.to_arc(&self.space.kind))?
    }

    /// Stores a value, and ends the key's running load, if the condition holds. `pinned` is a pin on the
    /// key's chain, if the caller has one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put(
        &self,
        source: &mut impl KeySource<K>,
        value: Arc<V>,
        attributes: Attributes,
        pinned: Option<Pinned<'a>>,
        disposal: Disposal<'_>,
    ) -> Outcome<V> {
        let pinned = pinned.unwrap_or_else(|| self.access.pin(self.hash.position));
        let attempt = self.access.try_lock_pinned(pinned);
        // The commonest write has no condition, and is sure to fit.
        let generation = self.space.kind.kind().generation();
        let is_simple = self.wait == Wait::Allowed
            && matches!(self.expect, Expect::Anything)
            && attributes.priority != Priority::Pinned
            && !attributes.has_tenant
            && generation.is_narrow()
            && !self.space.journal.is_open()
            && self.maintainer.totals().surely_fits((&attributes).into());
        let occupants = match &attempt {
            Some(locked) if is_simple => {
                source.occupants(locked, &self.space.kind, self.hash, generation)
            }
            _ => None,
        };
        let now = attributes.lifespan.map(|lifespan| lifespan.written);
        // An entry without time fields is usually overwritten in place, so its inserts need no code for this.
        let (locked, occupants) = match (attempt, occupants) {
            (Some(locked), Some(occupants)) if occupants.entry.is_none() || now.is_some() => {
                (locked, occupants)
            }
            (attempt, _) => return self.put_in_full(source, value, attributes, attempt, disposal),
        };
        let old = self.seal(&locked, occupants.entry, now, generation).flatten();
        let claim = Claim { locked, occupants, old, pinning: None, ticket: None, now };
        self.fill(claim, source, value, &Attributes { generation, ..attributes }, disposal)
    }

    /// Links the new entry, in the place of the old one if there is one, and publishes that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn fill(
        &self,
        claim: Claim<'a>,
        source: &mut impl KeySource<K>,
        value: Arc<V>,
        attributes: &Attributes,
        disposal: Disposal<'_>,
    ) -> Outcome<V> {
        let Claim { mut locked, occupants, old, pinning, ticket, now } = claim;
        let publisher = self.publisher().under(self.terms(attributes));
        let (key, cancelled) = source.commit(&mut locked, occupants.placeholder);
        let Some(old) = old else {
            let new = self.new_entry(key, value, attributes, true);
            self.charge(Change::default(), attributes);
            let arrived = locked.link(new);
            drop(pinning);
            drop(locked);
            source.committed(self.access);
            publisher.publish_new(ticket, arrived, source.standing(), attributes.size, now);
            drop(cancelled);
            return Outcome::Done(None);
        };
        let (mut change, cause) = (Change::default(), old.cause(RemovalCause::Replaced));
        // The new entry is counted first, so that the keyspace never looks vacant.
        let new = self.new_entry(key, value, attributes, old.lapse.is_some());
        if let Some(entry) = occupants.entry.and_then(|index| locked.entry(index)) {
            self.maintainer.totals().discharge(self.access.scratch(), &mut change, entry, cause);
        }
        self.charge(change, attributes);
        // An overwrite is a use. An exact policy counts it from the event.
        new.entry().set_visited(!self.maintainer.is_exact());
        let (arrived, removed) = locked.replace(old.sealed, new, cause);
        drop(pinning);
        drop(locked);
        source.committed(self.access);
        let old_value = self.live_value(&removed);
        publisher.publish_removal(ticket, Some(arrived), removed, disposal, now);
        drop(cancelled);
        Outcome::Done(old_value)
    }

    /// Builds an entry, and counts it in its keyspace. It is an insert unless it replaces a live entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn new_entry(
        &self,
        key: K,
        value: Arc<V>,
        attributes: &Attributes,
        is_insert: bool,
    ) -> NewEntry {
        let (own, guarded) = (self.access.scratch(), self.should_guard(attributes));
        self.space.counters().add(own, [(Count::Inserts, is_insert.into())]);
        NewEntry::new(own, &self.space.kind, self.hash, key, value, attributes, guarded)
    }

    /// Commits `change` with a new entry's charge.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn charge(&self, mut change: Change, attributes: &Attributes) {
        self.maintainer.totals().charge(&mut change, attributes);
        self.maintainer.totals().commit(change);
        self.terms(attributes)
            .into_iter()
            .for_each(|terms| terms.totals().book_now(attributes.into(), 1));
    }

    /// Locks the key's chain, once the clock has been read if the write needs that, and whatever can make way
    /// for the entry has. `attempt` is the lock, if the caller has got it. It updates `attributes` and `fit`.
    #[inline(always)]
    fn prepare(
        &self,
        source: &mut impl KeySource<K>,
        attributes: &mut Attributes,
        fit: &mut Fit<'_>,
        mut attempt: Option<Locked<'a>>,
    ) -> Result<(Locked<'a>, Occupants, Option<u64>), Unprepared> {
        let (kind, position) = (&self.space.kind, self.hash.position);
        let mut now = attributes.lifespan.map(|lifespan| source.now(lifespan));
        // The first try at making way may take the key's own entry, whose room was counted already.
        let mut tries = 2;
        loop {
            match attempt {
                Some(locked) => {
                    attributes.generation = kind.kind().generation();
                    let occupants =
                        source.occupants(&locked, kind, self.hash, attributes.generation);
                    let occupants = occupants.ok_or(Unprepared::Overtaken)?;
                    fit.old =
                        occupants.entry.and_then(|index| locked.entry(index)).map(Charge::from);
                    if tries > 0 && !fit.holds() && self.maintainer.may_make_way(*fit) {
                        tries = if fit.old.is_some() { tries - 1 } else { 0 };
                        drop(locked);
                        fit.reserved = self.publisher().make_way(*fit).ok_or(Unprepared::Busy)?;
                    } else if Self::needs_time(&locked, occupants.entry, now) {
                        drop(locked);
                        now = Some(0);
                    } else {
                        return Ok((locked, occupants, now));
                    }
                }
                None if self.wait == Wait::Never => return Err(Unprepared::Busy),
                // Time spent waiting must not come out of the entry's life.
                None if now.is_some() => drop(self.access.lock(position)),
                None => {}
            }
            now = now.map(|_| self.maintainer.time().now());
            if !attributes.keeps_deadline {
                attributes.lifespan =
                    attributes.lifespan.zip(now).map(|(lifespan, now)| lifespan.starting_at(now));
            }
            attempt = match self.wait {
                Wait::Never => self.access.try_lock(position),
                Wait::Allowed => Some(self.access.lock(position)),
            };
        }
    }

    /// Every case of [`put`](Self::put). `first` is the chain's lock, if the caller has got it.
    #[inline(never)]
    fn put_in_full(
        self,
        source: &mut impl KeySource<K>,
        value: Arc<V>,
        mut attributes: Attributes,
        first: Option<Locked<'a>>,
        disposal: Disposal<'_>,
    ) -> Outcome<V> {
        let (totals, publisher) =
            (self.maintainer.totals(), self.publisher().under(self.terms(&attributes)));
        let (new, reserved) = (Charge::from(&attributes), totals.reserved(attributes.priority));
        let mut fit = Fit { totals, kind: self.space.kind.kind(), new, old: None, reserved };
        // The key and the value are bound before the lock, so whichever way this ends, they outlive it.
        let (mut locked, occupants, now) =
            match self.prepare(source, &mut attributes, &mut fit, first) {
                Ok(prepared) => prepared,
                Err(Unprepared::Overtaken) => return Outcome::Unexpected,
                Err(Unprepared::Busy) => return Outcome::Refused(value, RejectReason::Busy),
            };
        let pinning = (new.priority == Priority::Pinned).then(|| totals.lock_pinned(self.wait));
        let ticket = (self.wait == Wait::Never).then(|| {
            publisher.try_reserve(
                Usage::of(new.size)
                    .minus(fit.old.map_or(Usage::default(), |old| Usage::of(old.size))),
            )
        });
        if matches!(pinning, Some(None)) || matches!(ticket, Some(None)) {
            return Outcome::Refused(value, RejectReason::Busy);
        }
        let Some(old) = self.seal(&locked, occupants.entry, now, attributes.generation) else {
            return Outcome::Unexpected;
        };
        fit.old = fit.old.filter(|_| old.is_some());
        if source.standing().is_none() {
            self.space.journal.note(self.hash);
        }
        let (pinning, ticket) = (pinning.flatten(), ticket.flatten());
        if fit.holds() {
            return self.fill(
                Claim { locked, occupants, old, pinning, ticket, now },
                source,
                value,
                &attributes,
                disposal,
            );
        }
        let (key, cancelled) = source.commit(&mut locked, occupants.placeholder);
        let removed = old.map(|old| self.unlink(&mut locked, old));
        drop((pinning, locked));
        source.committed(self.access);
        self.space.counters().add(self.access.scratch(), [(Count::Rejections, 1)]);
        match removed {
            Some(removed) => publisher.publish_removal(ticket, None, removed, disposal, now),
            None => drop(ticket),
        }
        publisher.publish_nothing();
        drop((cancelled, key));
        Outcome::Refused(value, fit.reason())
    }

    /// Removes a key's value, and ends its running load, if the condition holds. `occupants` finds those
    /// under the lock, or gives `None` if the removal has been overtaken.
    #[inline]
    pub fn take(
        &self,
        mut occupants: impl FnMut(&Locked<'_>) -> Option<Occupants>,
        disposal: Disposal<'_>,
    ) -> Outcome<V> {
        let mut now =
            self.space.has_time_rules.then(|| self.maintainer.time().now_if_used()).flatten();
        let (mut locked, occupants) = loop {
            let locked = self.access.lock(self.hash.position);
            let Some(occupants) = occupants(&locked) else { return Outcome::Unexpected };
            if !Self::needs_time(&locked, occupants.entry, now) {
                break (locked, occupants);
            }
            drop(locked);
            now = Some(self.maintainer.time().now());
        };
        let Some(old) =
            self.seal(&locked, occupants.entry, now, self.space.kind.kind().generation())
        else {
            return Outcome::Unexpected;
        };
        self.space.journal.note(self.hash);
        let removed = old.map(|old| self.unlink(&mut locked, old));
        let cancelled = occupants.placeholder.and_then(|index| locked.unlink_placeholder(index));
        drop(locked);
        let old_value = removed.as_ref().and_then(|removed| self.live_value(removed));
        match removed {
            Some(removed) => self
                .publisher()
                .under(self.space.terms.as_deref())
                .publish_removal(None, None, removed, disposal, now),
            None => self.publisher().publish_nothing(),
        }
        drop(cancelled);
        Outcome::Done(old_value)
    }
}
