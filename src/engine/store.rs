//! The one write path. Under its chain's lock a write changes the table and the budget, and then,
//! with no lock held, hands over to a [`Publisher`].

use std::sync::Arc;

use super::origin::Origin;
use super::outcome::{Expect, Outcome};
use super::reports;
use super::write::Writer;
use crate::budget::{Charge, Fit};
use crate::entry::{Attributes, ErasedEntry, Generation, KeyHash, Lifespan, NewEntry, Removed};
use crate::maintenance::{Arrival, Departure, Publisher};
use crate::reclaim::{Count, Haste, Local};
use crate::sync::{MutexGuard, Wait};
use crate::table::{Access, Index, Locked, Occupants, Sealed};
use crate::{Priority, RejectReason, RemovalCause};

/// What a caller asks of its write.
#[derive(Clone, Copy)]
pub struct Request {
    pub expect: Expect,
    pub wait: Wait,
    /// How soon the old value has to be dropped, and whether the caller wants it.
    pub haste: Haste,
    pub wants_old: bool,
}

impl Request {
    /// It has no condition, and may wait.
    pub const PLAIN: Request = Request {
        expect: Expect::Anything,
        wait: Wait::Allowed,
        haste: Haste::Later,
        wants_old: false,
    };

    /// It changes the key only if that still has this value, and drops the value at once.
    pub fn expecting<V>(value: Option<&V>) -> Self {
        Self { expect: Expect::value(value), haste: Haste::Values, ..Self::PLAIN }
    }
}

/// The key's entry, which this writer has sealed.
struct OldEntry {
    sealed: Sealed,
    /// Why it is not live, if it is not.
    lapse: Option<RemovalCause>,
}

/// What a write has found under its lock.
#[derive(Clone, Copy)]
struct Claim {
    occupants: Occupants,
    now: Option<u64>,
}

/// Why a write has ended before it changed anything.
enum Unprepared {
    Overtaken,
    Busy,
}

/// One write to one key.
pub struct Store<'a, K, V> {
    pub writer: Writer<'a, K, V>,
    pub local: Local<'a>,
    pub hash: KeyHash,
    pub request: Request,
}

/// Whether the entry at `index` has time fields, and the caller has not read the clock.
#[inline]
fn needs_time(locked: &Locked<'_>, index: Option<Index>, now: Option<u64>) -> bool {
    now.is_none() && index.and_then(|index| locked.entry(index)).is_some_and(ErasedEntry::is_timed)
}

/// Whether the entry is live, and its timer would not come late for this new life.
#[inline]
fn can_live_on(entry: ErasedEntry<'_>, new: Lifespan) -> bool {
    entry.times().is_some_and(|old| old.deadline() <= new.deadline && old.is_live(new.written))
}

impl<'a, K, V> Store<'a, K, V> {
    #[inline(always)]
    fn access(&self) -> Access<'a> {
        self.writer.access(self.local)
    }

    #[inline(always)]
    pub fn publisher(&self) -> Publisher<'a> {
        self.writer.publisher(self.local, self.request.wait)
    }

    /// Runs a step that is not inlined on a copy, so that this one can stay in registers.
    #[inline(always)]
    fn apart<R>(&self, step: impl FnOnce(Store<'a, K, V>) -> R) -> R {
        #[inline(never)]
        fn run<'a, K, V, R>(
            writer: Writer<'a, K, V>,
            local: Local<'a>,
            (hash, request): (KeyHash, Request),
            step: impl FnOnce(Store<'a, K, V>) -> R,
        ) -> R {
            step(Store { writer, local, hash, request })
        }
        run(self.writer, self.local, (self.hash, self.request), step)
    }

    /// Stores a value, and ends the key's running load, if the condition holds.
    ///
    /// The commonest write has no condition, finds its chain free, and is sure to fit. It needs none of the checks of
    /// [`prepare`](Self::prepare).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put(
        &self,
        origin: &mut impl Origin<K, V>,
        mut value: Arc<V>,
        mut attributes: Attributes,
    ) -> Outcome<V> {
        let Writer { maintainer, space } = self.writer;
        let (kind, now) = (&space.kind, attributes.lifespan.map(|lifespan| origin.now(lifespan)));
        let is_simple = self.request.wait == Wait::Allowed
            && matches!(self.request.expect, Expect::Anything)
            && attributes.priority != Priority::Pinned
            && !maintainer.tap().wants_write(self.hash.bits(), attributes.size)
            && maintainer.budget().has_room_for((&attributes).into(), || space.erased.terms());
        if let Some(mut locked) = is_simple
            .then(
                #[inline(always)]
                || self.access().try_lock(self.hash.position),
            )
            .flatten()
        {
            let generation = kind.kind().generation();
            if generation.is_narrow()
                && attributes.has_tenant == space.erased.terms().is_some()
                && !space.journal.is_open()
            {
                attributes.generation = generation.narrowed();
                let Some(occupants) = origin.occupants(&locked, kind, self.hash, generation) else {
                    return Outcome::Unexpected;
                };
                let claim = Claim { occupants, now };
                if occupants.entry.is_none() {
                    return self.link((locked, claim), None, origin, value, &attributes);
                }
                (locked, value) = match self.overwrite((locked, claim), origin, value, &attributes)
                {
                    Ok(outcome) => return outcome,
                    Err(unchanged) => unchanged,
                };
                if !needs_time(&locked, occupants.entry, now) {
                    let attributes = &attributes.apart();
                    return self.apart(move |store| {
                        store.put_claimed((locked, claim), None, origin, value, attributes)
                    });
                }
            }
        }
        let attributes = &attributes.apart();
        self.apart(move |store| store.put_and_report(origin, value, attributes))
    }

    /// Every case of [`put`](Self::put). It tells a running forecast, if that is following the key.
    #[inline(never)]
    pub fn put_and_report(
        &self,
        origin: &mut dyn Origin<K, V>,
        value: Arc<V>,
        new: &Attributes,
    ) -> Outcome<V> {
        let Writer { maintainer, space } = self.writer;
        let outcome = self.put_in_full(origin, value, *new);
        if maintainer.tap().wants_write(self.hash.bits(), new.size)
            && !matches!(outcome, Outcome::Unexpected | Outcome::Refused(_, RejectReason::Busy))
        {
            reports::write(
                maintainer,
                self.local,
                space.kind.kind(),
                self.hash,
                new,
                self.request.wait,
            );
        }
        outcome
    }

    fn put_in_full(
        &self,
        origin: &mut dyn Origin<K, V>,
        mut value: Arc<V>,
        mut attributes: Attributes,
    ) -> Outcome<V> {
        // The key and the value are bound before the lock, so whichever way this ends, they outlive it.
        let (mut locked, claim, fit) = match self.prepare(origin, &mut attributes) {
            Ok(prepared) => prepared,
            Err(Unprepared::Overtaken) => return Outcome::Unexpected,
            Err(Unprepared::Busy) => return Outcome::Refused(value, RejectReason::Busy),
        };
        let may_overwrite =
            attributes.priority != Priority::Pinned && !self.writer.space.journal.is_open();
        if claim.occupants.entry.is_some() && may_overwrite && fit.holds() {
            (locked, value) = match self.overwrite((locked, claim), origin, value, &attributes) {
                Ok(outcome) => return outcome,
                Err(unchanged) => unchanged,
            };
        }
        self.put_claimed((locked, claim), Some(fit), origin, value, &attributes)
    }

    /// Locks the key's chain, once the clock has been read if the write needs that, and whatever can make way
    /// for the entry has. It updates `attributes`.
    fn prepare(
        &self,
        origin: &dyn Origin<K, V>,
        attributes: &mut Attributes,
    ) -> Result<(Locked<'a>, Claim, Fit<'a>), Unprepared> {
        let (Writer { maintainer, space }, access, wait) =
            (self.writer, self.access(), self.request.wait);
        let (kind, position) = (&space.kind, self.hash.position);
        let mut now = attributes.lifespan.map(|lifespan| origin.now(lifespan));
        // The first try at making way may take the key's own entry, whose room was counted already.
        let (mut tries, mut attempt) = (2, access.lock_if(position, Wait::Never));
        loop {
            match attempt {
                Some(locked) => {
                    let terms = space.erased.terms();
                    attributes.generation = kind.kind().generation();
                    attributes.has_tenant = terms.is_some();
                    let occupants =
                        origin.occupants(&locked, kind, self.hash, attributes.generation);
                    let occupants = occupants.ok_or(Unprepared::Overtaken)?;
                    let old =
                        occupants.entry.and_then(|index| locked.entry(index)).map(Charge::from);
                    let fit =
                        Fit { budget: maintainer.budget(), terms, new: (&*attributes).into(), old };
                    if tries > 0
                        && maintainer.may_have_lapsed()
                        && !fit.holds()
                        && fit.reason() == RejectReason::NoRoom
                    {
                        tries = if old.is_some() { tries - 1 } else { 0 };
                        drop(locked);
                        self.publisher().make_way(fit).then_some(()).ok_or(Unprepared::Busy)?;
                    } else if needs_time(&locked, occupants.entry, now) {
                        drop(locked);
                        now = Some(0);
                    } else {
                        return Ok((locked, Claim { occupants, now }, fit));
                    }
                }
                None if wait == Wait::Never => return Err(Unprepared::Busy),
                // Time spent waiting must not come out of the entry's life.
                None if now.is_some() => drop(access.lock_if(position, wait)),
                None => {}
            }
            now = now.map(|_| maintainer.time().now());
            if !attributes.keeps_deadline {
                attributes.lifespan =
                    attributes.lifespan.zip(now).map(|(lifespan, now)| lifespan.starting_at(now));
            }
            attempt = access.lock_if(position, wait);
        }
    }

    /// Links a new entry, or refuses it. There is no `fit` if it is sure to fit.
    #[inline(never)]
    fn put_claimed(
        &self,
        (locked, claim): (Locked<'a>, Claim),
        fit: Option<Fit<'a>>,
        origin: &mut dyn Origin<K, V>,
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Outcome<V> {
        let (Writer { maintainer, space }, wait) = (self.writer, self.request.wait);
        let pinning = (attributes.priority == Priority::Pinned)
            .then(|| maintainer.budget().lock_pinned(wait));
        let mut misfit = fit.filter(|fit| !fit.holds());
        let is_busy = |fit| {
            wait == Wait::Never && misfit.is_none() && self.publisher().would_wait_for_room(fit)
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
        if origin.standing().is_none() {
            space.journal.note(self.hash);
        }
        match (misfit, old) {
            (Some(misfit), old) => {
                drop(pinning);
                self.refuse((locked, claim), old, origin);
                Outcome::Refused(value, misfit.reason())
            }
            (None, Some(old)) => {
                self.replace((locked, claim, old), pinning.flatten(), origin, value, attributes)
            }
            (None, None) => {
                self.link((locked, claim), pinning.flatten(), origin, value, attributes)
            }
        }
    }

    /// Whether a write with these attributes need change only the entry's value and times.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn can_overwrite(
        &self,
        entry: ErasedEntry<'_>,
        value: &Arc<V>,
        attributes: &Attributes,
    ) -> bool {
        // A reader tells one life from the next by the value's address.
        entry.has_attributes(attributes)
            && entry.is_of(attributes.generation)
            && attributes.lifespan.is_none_or(
                #[inline(always)]
                |new| can_live_on(entry, new) && Arc::strong_count(value) == 1,
            )
            && !self.writer.maintainer.is_exact()
            && self
                .local
                .collector()
                .stale_pin(self.hash.tag())
                .is_none_or(|pin| entry.birth() > pin)
            && self.request.expect.holds(|| entry.value_address())
    }

    /// Exchanges the value of the key's entry in place, and publishes that. Otherwise it gives the lock and the value back.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn overwrite(
        &self,
        (mut locked, Claim { occupants, now }): (Locked<'a>, Claim),
        origin: &(impl Origin<K, V> + ?Sized),
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Result<Outcome<V>, (Locked<'a>, Arc<V>)> {
        let (Writer { maintainer, space }, publisher) = (self.writer, self.publisher());
        let (Some(key), Occupants { entry: Some(index), placeholder: None }) =
            (origin.key_for_overwrite(), occupants)
        else {
            return Err((locked, value));
        };
        let Some(entry) = locked.entry(index) else { return Err((locked, value)) };
        entry.prefetch_value();
        if !self.can_overwrite(entry, &value, attributes) {
            return Err((locked, value));
        }
        let mut scope = None;
        if space.kind.kind().has_listener() {
            scope = publisher.enter_scope();
            if scope.is_none() {
                return Err((locked, value));
            }
        }
        maintainer.record_use(self.local, entry);
        let old = match locked.overwrite(index, &space.kind, value, attributes.lifespan) {
            Ok(old) => old,
            Err(value) => return Err((locked, value)),
        };
        drop(locked);
        if let Some(scope) = scope {
            space.kind.report_replaced(key, old.value());
            publisher.leave_scope(scope);
        }
        let old_value = self.request.wants_old.then(|| old.value().to_arc());
        publisher.publish_displaced(old, self.request.haste, attributes.size, now);
        Ok(Outcome::WasLive(old_value))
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
        let space = self.writer.space;
        space.counters().add(self.local.scratch(), [(Count::Inserts, is_insert.into())]);
        NewEntry::new(self.local, &space.kind, self.hash, key, value, attributes)
    }

    /// Links the entry of a key that has none, and publishes that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn link(
        &self,
        (mut locked, Claim { occupants, now }): (Locked<'a>, Claim),
        pinning: Option<MutexGuard<'a, ()>>,
        origin: &mut (impl Origin<K, V> + ?Sized),
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Outcome<V> {
        let (publisher, charge) = (self.publisher(), attributes.into());
        let (key, cancelled) = origin.commit(&mut locked, occupants.placeholder);
        let new = self.new_entry(key, value, attributes, true);
        let account = publisher.book(Some(charge), None);
        let (resident, is_crowded) = locked.link(new);
        drop(pinning);
        drop(locked);
        let arrival =
            Arrival { resident, hash: self.hash, charge, standing: origin.standing(), is_crowded };
        publisher.publish_arrival(
            account,
            arrival,
            now,
            #[inline(always)]
            || origin.committed(self.local),
        );
        drop(cancelled);
        Outcome::WasVacant
    }

    /// Links a new entry in the place of the key's old one, and publishes that.
    fn replace(
        &self,
        (mut locked, Claim { occupants, now }, old): (Locked<'a>, Claim, OldEntry),
        pinning: Option<MutexGuard<'a, ()>>,
        origin: &mut dyn Origin<K, V>,
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Outcome<V> {
        let (publisher, charge) = (self.publisher(), attributes.into());
        let (key, cancelled) = origin.commit(&mut locked, occupants.placeholder);
        let new = self.new_entry(key, value, attributes, old.lapse.is_some());
        // An overwrite is a use. An exact policy counts it from the event.
        if !self.writer.maintainer.is_exact() {
            new.entry().visit();
        }
        let old_charge = Charge::from(locked.sealed(&old.sealed));
        publisher.book(Some(charge), Some(old_charge));
        let (resident, removed) =
            locked.replace(old.sealed, new, old.lapse.unwrap_or(RemovalCause::Replaced));
        // This follows the new entry's count, so that the keyspace never looks vacant.
        publisher.count_removal(removed.entry(), removed.cause());
        drop(pinning);
        drop(locked);
        let outcome = self.outcome(&removed);
        let arrival =
            Arrival { resident, hash: self.hash, charge, standing: None, is_crowded: false };
        let departure =
            Departure { removed, haste: self.request.haste, is_reported: origin.changes_value() };
        publisher.publish_replacement(departure, (arrival, old_charge), now, &mut || {
            origin.committed(self.local)
        });
        drop(cancelled);
        outcome
    }

    /// Ends a write whose entry does not fit. The key's old value goes all the same.
    #[cold]
    fn refuse(
        &self,
        (mut locked, Claim { occupants, now }): (Locked<'a>, Claim),
        old: Option<OldEntry>,
        origin: &mut dyn Origin<K, V>,
    ) {
        let (key, cancelled) = origin.commit(&mut locked, occupants.placeholder);
        let removed = old.map(|old| self.unlink(&mut locked, old));
        drop(locked);
        self.writer.space.counters().add(self.local.scratch(), [(Count::Rejections, 1)]);
        self.publish_removal(removed, now, || origin.committed(self.local));
        drop((cancelled, key));
    }

    /// Seals the key's entry, if it has one. It fails if the write's condition does not hold.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn seal(
        &self,
        locked: &Locked<'_>,
        claim: Claim,
        generation: Generation,
    ) -> Result<Option<OldEntry>, Unprepared> {
        let expect = self.request.expect;
        if let Some((index, entry)) =
            claim.occupants.entry.and_then(|index| Some((index, locked.entry(index)?)))
        {
            entry.prefetch_value();
            let lapse = entry.lapse(claim.now, generation);
            if !expect.holds(|| entry.value_address().filter(|_| lapse.is_none())) {
                return Err(Unprepared::Overtaken);
            }
            // That fails if it has just been evicted.
            if let Some(sealed) = locked.seal(index) {
                return Ok(Some(OldEntry { sealed, lapse }));
            }
        }
        if expect.holds(|| None) { Ok(None) } else { Err(Unprepared::Overtaken) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn unlink(&self, locked: &mut Locked<'_>, old: OldEntry) -> Removed {
        let removed = locked.unlink(old.sealed, old.lapse.unwrap_or(RemovalCause::Removed));
        self.publisher().book(None, Some(removed.entry().into()));
        self.publisher().count_removal(removed.entry(), removed.cause());
        removed
    }

    #[inline]
    fn outcome(&self, removed: &Removed) -> Outcome<V> {
        match removed.cause() {
            RemovalCause::Removed | RemovalCause::Replaced => Outcome::WasLive(
                self.request.wants_old.then(|| removed.to_arc(&self.writer.space.kind)).flatten(),
            ),
            _ => Outcome::WasVacant,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn publish_removal(
        &self,
        removed: Option<Removed>,
        now: Option<u64>,
        mut published: impl FnMut(),
    ) {
        let Some(removed) = removed else {
            published();
            return self.publisher().publish_nothing();
        };
        self.publisher().publish_removal(
            Departure { removed, haste: self.request.haste, is_reported: true },
            now,
            published,
        );
    }

    /// Removes a key's value, and ends its running load, if the condition holds. `occupants` finds those
    /// under the lock, or gives `None` if the removal has been overtaken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn take(&self, occupants: impl Fn(&Locked<'_>) -> Option<Occupants>) -> Outcome<V> {
        let Writer { maintainer, space } = self.writer;
        let mut now = if space.rules.use_time { maintainer.time().now_if_used() } else { None };
        let (mut locked, occupants) = loop {
            let locked = self.access().lock(self.hash.position);
            let Some(occupants) = occupants(&locked) else { return Outcome::Unexpected };
            if !needs_time(&locked, occupants.entry, now) {
                break (locked, occupants);
            }
            drop(locked);
            now = Some(maintainer.time().now());
        };
        let Ok(old) = self.seal(&locked, Claim { occupants, now }, space.kind.kind().generation())
        else {
            return Outcome::Unexpected;
        };
        space.journal.note(self.hash);
        let removed = old.map(
            #[inline(always)]
            |old| self.unlink(&mut locked, old),
        );
        let cancelled = occupants.placeholder.and_then(|index| locked.unlink_placeholder(index));
        drop(locked);
        maintainer.tap().remove(self.local.seat(), self.hash.bits());
        let outcome = removed.as_ref().map_or(Outcome::WasVacant, |removed| self.outcome(removed));
        self.publish_removal(removed, now, || ());
        drop(cancelled);
        outcome
    }

    /// One copy of [`take`](Self::take) for all but plain removals.
    #[inline(never)]
    pub fn take_any(&self, occupants: &dyn Fn(&Locked<'_>) -> Option<Occupants>) -> Outcome<V> {
        self.take(occupants)
    }
}
