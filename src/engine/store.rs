//! The one write path. Under its chain's lock a write changes the table and the budget, and then,
//! with no lock held, hands over to a [`Publisher`].

use std::ptr::NonNull;
use std::sync::Arc;

use super::keyspace::Keyspace;
use super::reports;
use crate::budget::{Charge, Fit};
use crate::entry::{
    Attributes, Displaced, ErasedEntry, Generation, KeyHash, KindHandle, Lifespan, NewEntry,
    PlaceholderLink, Removed,
};
use crate::maintenance::{Arrival, Departure, Maintainer, Publisher};
use crate::notify::Scope;
use crate::policy::Standing;
use crate::reclaim::{Count, Haste};
use crate::sync::{MutexGuard, Wait};
use crate::table::{Access, Index, Locked, Occupants, Sealed};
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
    fn holds(self, value: impl FnOnce() -> Option<NonNull<()>>) -> bool {
        match self {
            Expect::Anything => true,
            Expect::Value(expected) => value() == expected,
        }
    }
}

pub enum Outcome<V> {
    /// The key had no live value.
    WasVacant,
    /// It had one, which is here if the caller wants it.
    WasLive(Option<Arc<V>>),
    Refused(Arc<V>, RejectReason),
    /// The condition did not hold, and nothing changed.
    Unexpected,
}

impl<V> Outcome<V> {
    #[inline]
    pub fn is_done(&self) -> bool {
        matches!(self, Outcome::WasVacant | Outcome::WasLive(_))
    }

    #[inline]
    pub fn into_old(self) -> Option<Arc<V>> {
        if let Outcome::WasLive(old) = self { old } else { None }
    }
}

/// Where a write gets its key: it owns one, or it is a load whose placeholder does.
pub trait KeySource<K> {
    /// Whether the write may exchange the value of the key's entry, and keep the key.
    const OVERWRITES: bool = false;
    /// Whether its value is another than the key had, so that the listener is told of that one.
    const CHANGES_VALUE: bool = true;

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
    const OVERWRITES: bool = true;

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
    charge: Charge,
    /// Why it is not live, if it is not.
    lapse: Option<RemovalCause>,
}

/// What a write has found under its lock.
#[derive(Clone, Copy)]
struct Claim {
    occupants: Occupants,
    now: Option<u64>,
}

/// The old value, and the scope in which to tell the listener if there is one.
type Overwritten<'a, K, V> = (Displaced<'a, K, V>, Option<Scope>);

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
    /// How soon the old value has to be dropped, and whether the caller wants it.
    pub haste: Haste,
    pub wants_old: bool,
}

impl<K, V> Clone for Store<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

/// What is not inlined takes a copy, so that the caller's own can stay in registers.
impl<K, V> Copy for Store<'_, K, V> {}

/// Whether the entry at `index` has time fields, and the caller has not read the clock.
#[inline]
fn needs_time(locked: &Locked<'_>, index: Option<Index>, now: Option<u64>) -> bool {
    now.is_none() && index.and_then(|index| locked.entry(index)).is_some_and(ErasedEntry::is_timed)
}

impl<'a, K, V> Store<'a, K, V> {
    #[inline(always)]
    pub fn publisher(&self) -> Publisher<'a> {
        Publisher::new(self.maintainer, self.access.local(), &self.space.upkept, self.wait)
    }

    /// Stores a value, and ends the key's running load, if the condition holds.
    ///
    /// The steps under the lock borrow it, and each path releases it here. Moving it would copy it through memory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put<S: KeySource<K>>(
        &self,
        source: &mut S,
        mut value: Arc<V>,
        mut attributes: Attributes,
    ) -> Outcome<V> {
        if self.maintainer.tap().wants_write(self.hash.bits(), attributes.size) {
            return Store { ..*self }.put_and_report(source, value, Attributes { ..attributes });
        }
        // The commonest write has no condition, and is sure to fit. It needs none of the checks of `prepare`.
        let is_simple = self.wait == Wait::Allowed
            && matches!(self.expect, Expect::Anything)
            && attributes.priority != Priority::Pinned
            && !attributes.has_tenant
            && self.maintainer.budget().surely_fits((&attributes).into());
        'simple: {
            let (kind, now) =
                (&self.space.kind, attributes.lifespan.map(|lifespan| lifespan.written));
            if !is_simple {
                break 'simple;
            }
            let Some(mut locked) = self.access.try_lock(self.hash.position) else { break 'simple };
            attributes.generation = kind.kind().generation();
            if !attributes.generation.is_narrow()
                || self.space.upkept.terms().is_some()
                || self.space.journal.is_open()
            {
                break 'simple;
            }
            let Some(occupants) = source.occupants(&locked, kind, self.hash, attributes.generation)
            else {
                return Outcome::Unexpected;
            };
            if occupants.entry.is_none() {
                let (arrival, cancelled) =
                    self.link(&mut locked, occupants, source, value, &attributes);
                locked.unlock();
                return self.end_link(arrival, cancelled, source, &attributes, now);
            }
            value = match self.overwrite::<S>(&mut locked, occupants, value, &attributes) {
                Ok((old, scope)) => {
                    locked.unlock();
                    return self.end_overwrite(old, scope, source, attributes.size, now);
                }
                Err(value) => value,
            };
            if !needs_time(&locked, occupants.entry, now) {
                let claim = Claim { occupants, now };
                return Store { ..*self }.put_claimed(
                    (locked, claim),
                    None,
                    source,
                    value,
                    Attributes { ..attributes },
                );
            }
        }
        Store { ..*self }.put_in_full(source, value, Attributes { ..attributes })
    }

    /// As [`put`](Self::put), for a key that a forecast may be following.
    #[cold]
    #[inline(never)]
    fn put_and_report(
        self,
        source: &mut impl KeySource<K>,
        value: Arc<V>,
        new: Attributes,
    ) -> Outcome<V> {
        let outcome = self.put_in_full(source, value, new);
        if !matches!(outcome, Outcome::Unexpected | Outcome::Refused(_, RejectReason::Busy)) {
            reports::write(
                self.maintainer,
                self.access.local(),
                self.space.kind.kind(),
                self.hash,
                &new,
                self.wait,
            );
        }
        outcome
    }

    /// Whether a write with these attributes need change only the entry's value and times.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn can_overwrite(
        &self,
        entry: ErasedEntry<'_>,
        value: &Arc<V>,
        attributes: &Attributes,
    ) -> bool {
        // Its timer must not come late. A reader tells one life from the next by the value's address.
        let lives_on = |lifespan: Lifespan| {
            entry.times().is_some_and(|old| {
                old.deadline() <= lifespan.deadline && old.is_live(lifespan.written)
            }) && Arc::strong_count(value) == 1
        };
        entry.has_attributes(attributes)
            && entry.is_of(attributes.generation)
            && attributes.lifespan.is_none_or(lives_on)
            && !self.maintainer.is_exact()
            && self
                .access
                .local()
                .collector()
                .stale_pin(self.hash.tag())
                .is_none_or(|pin| entry.birth() > pin)
            && self.expect.holds(|| entry.value_address())
    }

    /// Exchanges the value of the key's entry in place, or gives the new one back.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn overwrite<S: KeySource<K>>(
        &self,
        locked: &mut Locked<'a>,
        occupants: Occupants,
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Result<Overwritten<'a, K, V>, Arc<V>> {
        let kind = &self.space.kind;
        let (true, Occupants { entry: Some(index), placeholder: None }) =
            (S::OVERWRITES, occupants)
        else {
            return Err(value);
        };
        let Some(entry) = locked.entry(index) else { return Err(value) };
        if !self.can_overwrite(entry, &value, attributes) {
            return Err(value);
        }
        let mut scope = None;
        if kind.kind().has_listener() {
            scope = self.publisher().enter_scope();
            if scope.is_none() {
                return Err(value);
            }
        }
        self.maintainer.record_use(self.access.local(), entry);
        Ok((locked.overwrite(index, kind, value, attributes.lifespan)?, scope))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end_overwrite(
        &self,
        old: Displaced<'_, K, V>,
        scope: Option<Scope>,
        source: &impl KeySource<K>,
        size: usize,
        now: Option<u64>,
    ) -> Outcome<V> {
        if scope.is_some() {
            self.space.kind.report_replaced(source.key(), old.value());
        }
        let old_value = self.wants_old.then(|| old.value().to_arc());
        self.publisher().publish_displaced(old, scope, self.haste, size, now);
        Outcome::WasLive(old_value)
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
        self.space.counters().add(self.access.scratch(), [(Count::Inserts, is_insert.into())]);
        NewEntry::new(self.access.local(), &self.space.kind, self.hash, key, value, attributes)
    }

    /// Links the entry of a key that has none. With it comes any load that it has cancelled.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn link(
        &self,
        locked: &mut Locked<'a>,
        occupants: Occupants,
        source: &mut impl KeySource<K>,
        value: Arc<V>,
        attributes: &Attributes,
    ) -> (Arrival, Option<PlaceholderLink>) {
        let (key, cancelled) = source.commit(locked, occupants.placeholder);
        let new = self.new_entry(key, value, attributes, true);
        let growth = self.publisher().book(Some(attributes.into()), None);
        let (resident, is_crowded) = locked.link(new);
        (Arrival { resident, standing: source.standing(), is_crowded, growth }, cancelled)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end_link(
        &self,
        arrival: Arrival,
        cancelled: Option<PlaceholderLink>,
        source: &mut impl KeySource<K>,
        attributes: &Attributes,
        now: Option<u64>,
    ) -> Outcome<V> {
        self.publisher().publish_new(
            arrival,
            attributes.into(),
            now,
            #[inline(always)]
            || source.committed(self.access),
        );
        drop(cancelled);
        Outcome::WasVacant
    }

    /// Links a new entry in the place of the key's old one, and publishes that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn replace<S: KeySource<K>>(
        &self,
        (mut locked, Claim { occupants, now }, old): (Locked<'a>, Claim, OldEntry),
        pinning: Option<MutexGuard<'a, ()>>,
        source: &mut S,
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Outcome<V> {
        let publisher = self.publisher();
        let (key, cancelled) = source.commit(&mut locked, occupants.placeholder);
        let new = self.new_entry(key, value, attributes, old.lapse.is_some());
        // An overwrite is a use. An exact policy counts it from the event.
        new.entry().set_visited(!self.maintainer.is_exact());
        let growth = publisher.book(Some(attributes.into()), Some(old.charge));
        let (resident, removed) =
            locked.replace(old.sealed, new, old.lapse.unwrap_or(RemovalCause::Replaced));
        // This follows the new entry's count, so that the keyspace never looks vacant.
        publisher.count_removal(removed.entry(), removed.cause());
        drop(pinning);
        locked.unlock();
        let (outcome, arrival) = (
            self.outcome(&removed),
            Arrival { resident, standing: None, is_crowded: false, growth },
        );
        let departure = Departure { removed, haste: self.haste, is_reported: S::CHANGES_VALUE };
        publisher.publish_any_removal(departure, Some(arrival), now, &mut || {
            source.committed(self.access)
        });
        drop(cancelled);
        outcome
    }

    /// Seals the key's entry, if it has one. It fails if the write's condition does not hold.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn seal(
        &self,
        locked: &Locked<'_>,
        claim: Claim,
        generation: Generation,
    ) -> Result<Option<OldEntry>, Unprepared> {
        let found = claim.occupants.entry.and_then(|index| Some((index, locked.entry(index)?)));
        if let Some((index, entry)) = found {
            let lapse = entry.lapse(claim.now, generation);
            if !self.expect.holds(|| entry.value_address().filter(|_| lapse.is_none())) {
                return Err(Unprepared::Overtaken);
            }
            // That fails if it has just been evicted.
            if let Some(sealed) = locked.seal(index) {
                return Ok(Some(OldEntry { sealed, charge: entry.into(), lapse }));
            }
        }
        if self.expect.holds(|| None) { Ok(None) } else { Err(Unprepared::Overtaken) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn unlink(&self, locked: &mut Locked<'_>, old: OldEntry) -> Removed {
        let removed = locked.unlink(old.sealed, old.lapse.unwrap_or(RemovalCause::Removed));
        self.publisher().book(None, Some(old.charge));
        self.publisher().count_removal(removed.entry(), removed.cause());
        removed
    }

    #[inline]
    fn outcome(&self, removed: &Removed) -> Outcome<V> {
        match removed.cause() {
            RemovalCause::Removed | RemovalCause::Replaced => {
                Outcome::WasLive(self.wants_old.then(|| removed.to_arc(&self.space.kind)).flatten())
            }
            _ => Outcome::WasVacant,
        }
    }

    /// Locks the key's chain, once the clock has been read if the write needs that, and whatever can make way
    /// for the entry has. It updates `attributes`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn prepare(
        &self,
        source: &mut impl KeySource<K>,
        attributes: &mut Attributes,
    ) -> Result<(Locked<'a>, Claim, Fit<'a>), Unprepared> {
        let (kind, position) = (&self.space.kind, self.hash.position);
        let mut now = attributes.lifespan.map(|lifespan| source.now(lifespan));
        // The first try at making way may take the key's own entry, whose room was counted already.
        let (mut tries, mut attempt) = (2, self.access.try_lock(position));
        loop {
            match attempt {
                Some(locked) => {
                    let terms = self.space.upkept.terms();
                    attributes.generation = kind.kind().generation();
                    attributes.has_tenant = terms.is_some();
                    let occupants =
                        source.occupants(&locked, kind, self.hash, attributes.generation);
                    let occupants = occupants.ok_or(Unprepared::Overtaken)?;
                    let old =
                        occupants.entry.and_then(|index| locked.entry(index)).map(Charge::from);
                    let fit = Fit {
                        budget: self.maintainer.budget(),
                        terms,
                        new: (&*attributes).into(),
                        old,
                    };
                    if tries > 0
                        && self.maintainer.may_have_lapsed()
                        && !fit.holds()
                        && fit.reason() == RejectReason::NoRoom
                    {
                        tries = if old.is_some() { tries - 1 } else { 0 };
                        locked.unlock();
                        self.publisher().make_way(fit).then_some(()).ok_or(Unprepared::Busy)?;
                    } else if needs_time(&locked, occupants.entry, now) {
                        locked.unlock();
                        now = Some(0);
                    } else {
                        return Ok((locked, Claim { occupants, now }, fit));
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
            attempt = self.access.lock_if(position, self.wait);
        }
    }

    /// Every case of [`put`](Self::put).
    #[inline(never)]
    fn put_in_full<S: KeySource<K>>(
        self,
        source: &mut S,
        mut value: Arc<V>,
        mut attributes: Attributes,
    ) -> Outcome<V> {
        // The key and the value are bound before the lock, so whichever way this ends, they outlive it.
        let (mut locked, claim, fit) = match self.prepare(source, &mut attributes) {
            Ok(prepared) => prepared,
            Err(Unprepared::Overtaken) => return Outcome::Unexpected,
            Err(Unprepared::Busy) => return Outcome::Refused(value, RejectReason::Busy),
        };
        let may_overwrite =
            attributes.priority != Priority::Pinned && !self.space.journal.is_open();
        if claim.occupants.entry.is_some() && may_overwrite && fit.holds() {
            value = match self.overwrite::<S>(&mut locked, claim.occupants, value, &attributes) {
                Ok((old, scope)) => {
                    locked.unlock();
                    return self.end_overwrite(old, scope, source, attributes.size, claim.now);
                }
                Err(value) => value,
            };
        }
        self.put_claimed((locked, claim), Some(fit), source, value, attributes)
    }

    /// Links a new entry, or refuses it. There is no `fit` if it is sure to fit.
    #[inline(never)]
    fn put_claimed(
        self,
        (mut locked, claim): (Locked<'a>, Claim),
        fit: Option<Fit<'a>>,
        source: &mut impl KeySource<K>,
        value: Arc<V>,
        attributes: Attributes,
    ) -> Outcome<V> {
        let pinning = (attributes.priority == Priority::Pinned)
            .then(|| self.maintainer.budget().lock_pinned(self.wait));
        let mut misfit = fit.filter(|fit| !fit.holds());
        let is_busy = |fit| {
            self.wait == Wait::Never
                && misfit.is_none()
                && self.publisher().would_wait_for_room(fit)
        };
        if matches!(pinning, Some(None)) || fit.is_some_and(is_busy) {
            return Outcome::Refused(value, RejectReason::Busy);
        }
        let Ok(old) = self.seal(&locked, claim, attributes.generation) else {
            drop((pinning, locked));
            return Outcome::Unexpected;
        };
        if old.is_none() && claim.occupants.entry.is_some() {
            misfit = fit.map(|fit| Fit { old: None, ..fit }).filter(|fit| !fit.holds());
        }
        if source.standing().is_none() {
            self.space.journal.note(self.hash);
        }
        if let Some(misfit) = misfit {
            drop(pinning);
            self.refuse((locked, claim), old, source);
            return Outcome::Refused(value, misfit.reason());
        }
        if let Some(old) = old {
            return self.replace(
                (locked, claim, old),
                pinning.flatten(),
                source,
                value,
                &attributes,
            );
        }
        let (arrival, cancelled) =
            self.link(&mut locked, claim.occupants, source, value, &attributes);
        drop(pinning);
        locked.unlock();
        self.end_link(arrival, cancelled, source, &attributes, claim.now)
    }

    /// Ends a write whose entry does not fit. The key's old value goes all the same.
    #[cold]
    fn refuse(
        &self,
        (mut locked, claim): (Locked<'a>, Claim),
        old: Option<OldEntry>,
        source: &mut impl KeySource<K>,
    ) {
        let Claim { occupants, now } = claim;
        let (key, cancelled) = source.commit(&mut locked, occupants.placeholder);
        let removed = old.map(|old| self.unlink(&mut locked, old));
        locked.unlock();
        self.space.counters().add(self.access.scratch(), [(Count::Rejections, 1)]);
        self.publish_removal(removed, now, || source.committed(self.access));
        drop((cancelled, key));
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn publish_removal(
        &self,
        removed: Option<Removed>,
        now: Option<u64>,
        published: impl FnOnce(),
    ) {
        let Some(removed) = removed else {
            published();
            return self.publisher().publish_nothing();
        };
        self.publisher().publish_removal(
            Departure { removed, haste: self.haste, is_reported: true },
            None,
            now,
            published,
        );
    }

    /// Removes a key's value, and ends its running load, if the condition holds. `occupants` finds those
    /// under the lock, or gives `None` if the removal has been overtaken.
    #[inline]
    pub fn take(&self, mut occupants: impl FnMut(&Locked<'_>) -> Option<Occupants>) -> Outcome<V> {
        let mut now =
            self.space.rules.use_time.then(|| self.maintainer.time().now_if_used()).flatten();
        loop {
            let mut locked = self.access.lock(self.hash.position);
            let Some(occupants) = occupants(&locked) else { return Outcome::Unexpected };
            if needs_time(&locked, occupants.entry, now) {
                locked.unlock();
                now = Some(self.maintainer.time().now());
                continue;
            }
            let Ok(old) =
                self.seal(&locked, Claim { occupants, now }, self.space.kind.kind().generation())
            else {
                return Outcome::Unexpected;
            };
            self.space.journal.note(self.hash);
            let removed = old.map(
                #[inline(always)]
                |old| self.unlink(&mut locked, old),
            );
            let cancelled =
                occupants.placeholder.and_then(|index| locked.unlink_placeholder(index));
            locked.unlock();
            self.maintainer.tap().remove(self.access.local().seat(), self.hash.bits());
            let outcome =
                removed.as_ref().map_or(Outcome::WasVacant, |removed| self.outcome(removed));
            self.publish_removal(removed, now, || ());
            drop(cancelled);
            return outcome;
        }
    }
}
