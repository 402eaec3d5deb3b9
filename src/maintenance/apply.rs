//! The step of a round that applies events to the partitions.
//!
//! # Orderings
//!
//! An entry's arrival and its departure can be in different threads' rings. The arrival claims the entry for a partition,
//! fences, and then checks that no writer has sealed it. The departure comes after the sealing, fences, and then looks
//! for a claim. So the entry never arrives, or its departure finds it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{mem, ptr};

use super::events::{BATCH, Backlog, WriteEvent};
use super::guard::{Blocked, PartitionGuard};
use super::partition::{PartitionId, disclaim, slot_of, usage_of};
use super::reads::{Read, ReadEvent};
use super::round::{Round, recount};
use super::space::ErasedKeyspace;
use crate::Priority;
use crate::budget::Survey;
use crate::entry::{EntryHandle, ErasedEntry, Resident};
use crate::policy::{Exit, Standing, Usage};
use crate::reclaim::Garbage;
use crate::ring::Consumer;
use crate::sync::{MODEL, Ordering::SeqCst, Wait, fence};
use crate::table::Victim;

/// A cache of this many entries needs no read rings, unless it evicts.
const FEW_ENTRIES: usize = 32;
/// One round in this many looks at another thread's ring, and drains it if that thread is idle.
const ADOPTION_PERIOD: usize = 4;

/// Beyond this many threads, each frees its lists after a drain.
const MANY_THREADS: usize = 16;

type Ring<'a> = Consumer<'a, WriteEvent, Backlog>;
type PendingDeparture = (EntryHandle, Option<Resident>);

/// What the steps of one drain share. It keeps the last plain partition locked, in case the next step needs that too.
struct Drain<'a> {
    open: Option<PartitionGuard<'a>>,
    /// Where the plain arrivals should go, and what they take.
    receiver: PartitionId,
    arriving: Usage,
}

/// Files an event. If it removes an entry that has replaced another since the index `first`, the two events become one.
#[inline(always)]
fn file(backlog: &mut Backlog, event: WriteEvent, first: usize, garbage: &mut Garbage<'_>) {
    let (old, new) = match event {
        WriteEvent::Arrive(resident) => return backlog.add_arrival(resident),
        WriteEvent::Restore(resident, standing) => {
            return backlog.others.push((resident, Some(standing)));
        }
        WriteEvent::Depart(old) => (old, None),
        WriteEvent::Replace(old, new) => (old, Some(new)),
    };
    // Until such an entry arrives, its place is the index of its event.
    let earlier = Some(slot_of(old.entry()) as usize).filter(|&index| index >= first);
    let is_old = |(_, between): &PendingDeparture| {
        between.as_ref().is_some_and(|between| between.entry() == old.entry())
    };
    let earlier = earlier.filter(|&index| backlog.departures.get(index).is_some_and(is_old));
    if let Some(new) = &new {
        new.entry().set_place((earlier.unwrap_or(backlog.departures.len()) as u32) << 1);
    }
    match earlier {
        Some(index) => {
            let between = mem::replace(&mut backlog.departures[index].1, new);
            old.release_with([between.map(Resident::into_handle)], garbage);
        }
        None => backlog.departures.push((old, new)),
    }
}

/// Claims new entries for a partition, and lets go of those that have been removed already.
#[inline]
fn claim_all(home: PartitionId, residents: &mut Vec<Resident>, garbage: &mut Garbage<'_>) {
    residents.iter().for_each(|resident| home.claim(resident.entry()));
    fence(SeqCst);
    if let Some(first) = residents.iter().position(|resident| !resident.entry().state().is_open()) {
        for resident in residents.split_off(first) {
            if resident.entry().state().is_open() {
                residents.push(resident);
            } else {
                disclaim(resident.entry());
                resident.into_handle().release(garbage);
            }
        }
    }
}

/// The entry that a hit was on, if it is still in the same slot.
#[inline]
fn subject<'s>(guard: &'s PartitionGuard<'_>, read: Read) -> Option<&'s Resident> {
    let Read::Hit { slot, .. } = read else { return None };
    guard.tiers.get(slot).filter(|now| Read::hit(now.entry()) == Some(read))
}

/// The keyspace of the entry, if that is needed to lock `home`.
fn tenant_of(home: PartitionId, entry: ErasedEntry<'_>) -> Option<Arc<ErasedKeyspace>> {
    home.tenant_index().map(|_| entry.kind().share_context())
}

impl<'a> Round<'a> {
    /// Applies this thread's events. It returns the plain partition that it last used, still locked.
    pub(super) fn drain_own(&mut self) -> Result<Option<PartitionGuard<'a>>, Blocked> {
        let (maintainer, seat) = (self.maintainer, self.local.seat());
        let ring = maintainer.events.ready(self.local);
        let mut ring = ring.lock(self.wait).ok_or(Blocked)?;
        ring.rounds = ring.rounds.wrapping_add(1);
        let (rounds, stripes) = (ring.rounds, maintainer.reads.stripes());
        let mut take = |stripe| {
            maintainer.reads.drain(stripe, |word| ring.reads.push(ReadEvent::decode(word)))
        };
        take(seat);
        // It takes each other stripe in turn, for threads that only read.
        if maintainer.is_exact() {
            (0..stripes).for_each(take);
        } else {
            take(rounds);
        }
        if rounds % ADOPTION_PERIOD == 0 && maintainer.events.rings.end() > 1 && !MODEL {
            self.adopt(rounds / ADOPTION_PERIOD % maintainer.events.rings.end());
        }
        self.drain(&mut ring)
    }

    /// Applies the events of the thread with this seat, if it has added none since it was last looked at.
    fn adopt(&mut self, seat: usize) {
        let ring = self
            .maintainer
            .events
            .rings
            .get(seat)
            .filter(|ring| seat != self.local.seat() && !ring.is_empty());
        if let Some((tail, mut ring)) =
            ring.and_then(|ring| Some((ring.tail(), ring.lock(Wait::Never)?)))
        {
            if ring.seen_tail.replace(tail) == Some(tail) {
                let _ = self.drain(&mut ring);
            }
        }
    }

    /// Applies every event that has been pushed so far.
    pub(super) fn drain_all(&mut self) -> Result<(), Blocked> {
        let events = &self.maintainer.events;
        let due = events.take_pending_due();
        let mut result = self.drain_own().map(drop);
        let own = self.local.seat();
        for ring in (0..events.rings.end())
            .filter(|&seat| seat != own)
            .filter_map(|seat| events.rings.get(seat))
        {
            result = result.and(
                ring.lock(self.wait)
                    .ok_or(Blocked)
                    .and_then(|mut ring| self.drain(&mut ring).map(drop)),
            );
        }
        result.inspect_err(|_| events.note_due(due))
    }

    fn drain(&mut self, ring: &mut Ring<'_>) -> Result<Option<PartitionGuard<'a>>, Blocked> {
        let maintainer = self.maintainer;
        if Backlog::len(ring) < BATCH || self.wait == Wait::Allowed {
            self.take_events(ring);
        }
        let backlog: &mut Backlog = ring;
        if backlog.len() + backlog.reads.len() == 0 {
            return Ok(None);
        }
        if self.survey.is_some()
            || maintainer.events.batch() < BATCH
            || !backlog.arrivals.is_empty()
        {
            let &Survey { total, limit, .. } = self.survey();
            maintainer.events.follow(total.entries);
            if total.entries > FEW_ENTRIES || total.exceeds(limit) {
                maintainer.reads.open();
            }
        }
        let (mut arriving, mut largest) = (Usage::default(), 0);
        for size in backlog.arrivals.iter().map(|resident| resident.entry().size()) {
            (arriving, largest) = (arriving.plus(Usage::of(size)), largest.max(size));
        }
        maintainer.plain.note_size(largest);
        let active =
            if maintainer.plain.wants_one() { 1 } else { maintainer.plain.active(self.survey()) };
        let mut drain = Drain {
            open: None,
            receiver: maintainer.plain.receiver(backlog.last, active),
            arriving,
        };
        if !backlog.reads.is_empty() {
            self.apply_reads(&mut drain, &mut backlog.reads);
        }
        if !backlog.departures.is_empty() {
            self.apply_departures(&mut drain, backlog)?;
        }
        if !backlog.arrivals.is_empty() {
            self.apply_arrivals(&mut drain, backlog)?;
        }
        if !backlog.others.is_empty() {
            self.apply_others(&mut drain, backlog)?;
        }
        if let Some(open) = drain.open.as_ref().filter(|_| maintainer.time().is_used()) {
            open.publish_next_due();
        }
        if maintainer.events.rings.end() > MANY_THREADS {
            backlog.shrink_to(0);
        }
        Ok(drain.open)
    }

    /// Moves the ring's events to its backlog, and tells the tables.
    #[inline]
    fn take_events(&mut self, ring: &mut Ring<'_>) {
        let (local, overflow) = (self.local, &self.maintainer.events.overflow);
        let (departures, arrivals, others) =
            (ring.departures.len(), ring.arrivals.len(), ring.others.len());
        let garbage = self.garbage();
        ring.drain(|backlog, event| file(backlog, event, departures, garbage));
        if !overflow.is_empty() {
            overflow
                .take_all()
                .into_iter()
                .for_each(|event| file(ring, event, departures, garbage));
        }
        if ring.arrivals.len() > arrivals {
            recount(local, ring.arrivals[arrivals..].iter().map(Resident::entry), 1);
        }
        if ring.others.len() > others {
            recount(local, ring.others[others..].iter().map(|(resident, _)| resident.entry()), 1);
        }
        if ring.departures.len() > departures {
            let gone = ring.departures[departures..].iter().filter(|(_, new)| new.is_none());
            recount(local, gone.map(|(old, _)| old.entry()), -1);
        }
    }

    /// Gives `work` a partition. `tenant` is its keyspace, unless it is plain.
    fn with_partition(
        &mut self,
        drain: &mut Drain<'a>,
        (home, tenant): (PartitionId, Option<Arc<ErasedKeyspace>>),
        (wait, arriving): (Wait, Option<(Priority, Usage)>),
        work: &mut dyn FnMut(&mut PartitionGuard<'_>, &mut Garbage<'a>),
    ) -> Result<(), Blocked> {
        if let Some(tenant) = tenant.as_deref().and_then(ErasedKeyspace::tenant) {
            let mut guard = PartitionGuard::tenant(self.maintainer, tenant, wait)?;
            guard.begin(&mut self.survey, arriving);
            work(&mut guard, self.garbage());
            return Ok(());
        }
        let guard = match &mut drain.open {
            Some(open) if open.home == home => open,
            other => {
                *other = None;
                other.insert(PartitionGuard::plain(self.maintainer, home, wait)?)
            }
        };
        let expected = (home == drain.receiver && drain.arriving.entries > 0)
            .then_some((Priority::Standard, drain.arriving));
        guard.begin(&mut self.survey, arriving.or(expected));
        work(guard, self.garbage());
        Ok(())
    }

    /// A hit that is dropped here has still left its mark, unless the policy is exact.
    fn apply_reads(&mut self, drain: &mut Drain<'a>, reads: &mut Vec<ReadEvent>) {
        let maintainer = self.maintainer;
        if maintainer.is_exact() {
            return self.apply_reads_in_order(drain, reads);
        }
        let receiver = drain.receiver;
        if reads.iter().any(|event| event.home != reads[0].home) {
            reads.sort_by_key(|event| (event.home == receiver, event.home));
        }
        for run in reads.chunk_by(|a, b| a.home == b.home) {
            let Some(place) = self.find(drain, run[0].home, Wait::Never) else { continue };
            let _ = self.with_partition(drain, place, (Wait::Never, None), &mut |guard, _| {
                for event in run {
                    if let Read::Hit { slot, .. } = event.read {
                        guard.tiers.prefetch_slot(slot);
                    }
                }
                for event in run {
                    match event.read {
                        Read::Hit { slot, .. } if subject(guard, event.read).is_some() => {
                            guard.tiers.hit(slot)
                        }
                        Read::Hit { .. } => {}
                        Read::Miss { hash } => {
                            let count = guard.miss_sample();
                            guard.tiers.miss(hash, count);
                        }
                    }
                }
            });
        }
        reads.clear();
    }

    /// The partition with its tenant's keyspace, unless that has gone or the register is busy.
    fn find(
        &self,
        drain: &mut Drain<'a>,
        home: PartitionId,
        wait: Wait,
    ) -> Option<(PartitionId, Option<Arc<ErasedKeyspace>>)> {
        if home.tenant_index().is_none() {
            return Some((home, None));
        }
        drain.open = None;
        Some((home, Some(Arc::clone(self.maintainer.tenants.lock(wait)?.space(home)?))))
    }

    /// Every hit counts, and moves entries. So it finds them all before their slots change. An entry can have only a few
    /// holds, so all of its hits share one.
    fn apply_reads_in_order(&mut self, drain: &mut Drain<'a>, reads: &mut Vec<ReadEvent>) {
        let (mut order, wait) = (Vec::from_iter(0..reads.len()), self.wait);
        order.sort_by_key(|&index| reads[index].home);
        let (mut handles, mut subjects) = (Vec::new(), vec![None; reads.len()]);
        for run in order.chunk_by(|&a, &b| reads[a].home == reads[b].home) {
            let Some(place) = self.find(drain, reads[run[0]].home, wait) else { continue };
            let mut by_address = BTreeMap::new();
            let _ = self.with_partition(drain, place, (wait, None), &mut |guard, _| {
                for &index in run {
                    subjects[index] = subject(guard, reads[index].read).map(|resident| {
                        *by_address.entry(resident.entry().address()).or_insert_with(|| {
                            handles.push((guard.home, resident.share()));
                            handles.len() - 1
                        })
                    });
                }
            });
        }
        let hits = Vec::from_iter(subjects.into_iter().flatten().map(|index| &handles[index]));
        for run in hits.chunk_by(|a, b| a.0 == b.0) {
            let (home, first) = run[0];
            let _ = self.with_partition(
                drain,
                (*home, tenant_of(*home, first.entry())),
                (wait, None),
                &mut |guard, _| {
                    for (_, handle) in run.iter().filter(|(_, handle)| home.has(handle.entry())) {
                        guard.tiers.hit(slot_of(handle.entry()));
                    }
                },
            );
        }
        handles.into_iter().for_each(|(_, handle)| handle.release(self.garbage()));
        reads.clear();
    }

    /// A new entry takes its predecessor's place if it can, and is otherwise left with the arrivals.
    fn apply_departures(
        &mut self,
        drain: &mut Drain<'a>,
        backlog: &mut Backlog,
    ) -> Result<(), Blocked> {
        fence(SeqCst);
        let (receiver, mut departures) = (drain.receiver, mem::take(&mut backlog.departures));

        let home_of = |(old, _): &PendingDeparture| PartitionId::of(old.entry());
        let mut blocked = Vec::new();
        if !self.maintainer.plain.is_single() || self.maintainer.tenants.are_any() {
            // They are applied from the end, so the receiver's come last, and it stays locked.
            departures.sort_by_cached_key(|departure| {
                home_of(departure).map(|home| (home != receiver, home))
            });
        }
        while let Some(last) = departures.last() {
            let Some(home) = home_of(last) else {
                let (old, new) = departures.pop().expect("it is the last");
                old.release(self.garbage());
                if let Some(new) = new {
                    backlog.add_arrival(new);
                }
                continue;
            };
            let place = (home, tenant_of(home, last.0.entry()));
            // One that is in no partition can go with a plain one's. An arrival may yet claim it for a moment, and all tenants have one mark.
            let is_elsewhere =
                |departure| home_of(departure).map_or(place.1.is_some(), |other| other != home);
            let start = departures[..departures.len() - 1]
                .iter()
                .rposition(is_elsewhere)
                .map_or(0, |index| index + 1);
            let mut work = |guard: &mut PartitionGuard<'_>, garbage: &mut Garbage<'a>| {
                depart(guard, (&mut departures, start), backlog, garbage)
            };
            if self.with_partition(drain, place, (self.wait, None), &mut work).is_err() {
                blocked.extend(departures.drain(start..));
            }
        }
        departures.append(&mut blocked);
        backlog.departures = departures;
        if backlog.departures.is_empty() { Ok(()) } else { Err(Blocked) }
    }

    /// Gives the batch to the receiver, or to the next partition that is free.
    fn apply_arrivals(
        &mut self,
        drain: &mut Drain<'a>,
        backlog: &mut Backlog,
    ) -> Result<(), Blocked> {
        let maintainer = self.maintainer;
        let guard = match &mut drain.open {
            Some(open) if open.home == drain.receiver => open,
            other => {
                *other = None;
                let receiver = PartitionGuard::plain(maintainer, drain.receiver, Wait::Never);
                other.insert(receiver.or_else(|_| self.lock_another(drain.receiver))?)
            }
        };
        guard.begin(&mut self.survey, Some((Priority::Standard, drain.arriving.max(Usage::of(0)))));
        (backlog.last, drain.arriving) = (guard.home, Usage::default());
        guard.note_fed(backlog.arrivals.len());
        claim_all(guard.home, &mut backlog.arrivals, self.garbage());
        guard.insert_all(&mut backlog.arrivals, maintainer.time().is_used());
        Ok(())
    }

    /// Locks a plain partition that is free, or else waits for the `busy` one.
    #[cold]
    fn lock_another(&mut self, busy: PartitionId) -> Result<PartitionGuard<'a>, Blocked> {
        let (maintainer, wait, survey) = (self.maintainer, self.wait, self.survey());
        let active = maintainer.plain.active(survey);
        let try_lock = |home| PartitionGuard::plain(maintainer, home, Wait::Never).ok();
        let mut homes =
            (1..active as u32).map(|offset| PartitionId((busy.0 + offset) % active as u32));
        let free =
            homes.find_map(try_lock).or_else(|| try_lock(maintainer.plain.widen(active, survey)?));
        free.map_or_else(|| PartitionGuard::plain(maintainer, busy, wait), Ok)
    }

    /// Applies the arrivals of tenants, of other priorities, and from snapshots, a run of like ones at a time.
    fn apply_others(
        &mut self,
        drain: &mut Drain<'a>,
        backlog: &mut Backlog,
    ) -> Result<(), Blocked> {
        // The plain arrivals have gone, so their list is free.
        let Backlog { others, arrivals: run, .. } = backlog;
        let (mut rest, mut blocked, mut standings) = (others.drain(..), Vec::new(), Vec::new());
        while let Some((first, standing)) = rest.as_slice().first() {
            let (entry, is_restored) = (first.entry(), standing.is_some());
            let is_alike = |(other, standing): &&(Resident, Option<Standing>)| {
                let other = other.entry();
                (
                    ptr::from_ref(other.kind()),
                    other.priority(),
                    other.is_tenants(),
                    standing.is_some(),
                ) == (entry.kind(), entry.priority(), entry.is_tenants(), is_restored)
            };
            let count = 1 + rest.as_slice()[1..].iter().take_while(is_alike).count();
            let (priority, space) = (
                entry.priority(),
                entry.is_tenants().then(|| entry.kind().share_context::<ErasedKeyspace>()),
            );
            for (resident, standing) in rest.by_ref().take(count) {
                if let Some(standing) = standing {
                    standings.push((resident.entry().address(), standing));
                }
                run.push(resident);
            }
            if self.apply_run(drain, (space, priority), run, &standings).is_err() {
                let mut standings = standings.iter().map(|&(_, standing)| standing);
                blocked.extend(run.drain(..).map(|resident| (resident, standings.next())));
            }
            standings.clear();
        }
        drop(rest);
        others.append(&mut blocked);
        if others.is_empty() { Ok(()) } else { Err(Blocked) }
    }

    /// Applies arrivals that have one priority, and one tenant if any. Those from a snapshot have `standings`, by address.
    #[inline]
    fn apply_run(
        &mut self,
        drain: &mut Drain<'a>,
        (space, priority): (Option<Arc<ErasedKeyspace>>, Priority),
        run: &mut Vec<Resident>,
        standings: &[(usize, Standing)],
    ) -> Result<(), Blocked> {
        let (tenant, is_standard) =
            (space.as_deref().and_then(ErasedKeyspace::tenant), priority == Priority::Standard);
        if let Some(tenant) =
            tenant.filter(|_| is_standard && standings.is_empty() && !self.maintainer.is_exact())
        {
            let mut guard = PartitionGuard::tenant(self.maintainer, tenant, self.wait)?;
            claim_all(tenant.home, run, self.garbage());
            guard.receive(run, &mut self.survey);
            return Ok(());
        }
        let home = tenant
            .map_or(if is_standard { drain.receiver } else { PartitionId::FIRST }, |tenant| {
                tenant.home
            });
        let arriving = Some((priority, usage_of(run)));
        self.with_partition(drain, (home, space), (self.wait, arriving), &mut |guard, garbage| {
            claim_all(home, run, garbage);
            if standings.is_empty() {
                return guard.insert_all(run, true);
            }
            guard.note_fed(run.len());
            let mut standings = standings.iter().copied();
            for resident in run.drain(..) {
                let standing =
                    standings.find(|(address, _)| *address == resident.entry().address());
                guard.restore(resident, standing.unwrap_or_default().1);
            }
        })
    }
}

/// Applies the departures from `start` on, whose entries were found in the guard's partition or in none.
fn depart(
    guard: &mut PartitionGuard<'_>,
    (run, start): (&mut Vec<PendingDeparture>, usize),
    backlog: &mut Backlog,
    garbage: &mut Garbage<'_>,
) {
    let (home, mut has_heirs) = (guard.home, false);
    for (old, new) in &mut run[start..] {
        let old = old.entry();
        guard.tiers.prefetch_slot(slot_of(old));
        let is_heir = |new: &Resident| {
            home.has(old)
                && (new.entry().priority(), new.entry().is_tenants())
                    == (old.priority(), old.is_tenants())
        };
        if let Some(new) = new.take_if(|new| !is_heir(new)) {
            backlog.add_arrival(new);
        }
        has_heirs |= new.is_some();
    }
    if has_heirs {
        guard.has_arrivals = true;
        run[start..]
            .iter()
            .filter_map(|(_, heir)| heir.as_ref())
            .for_each(|heir| home.claim(heir.entry()));
        fence(SeqCst);
        for gone in run[start..]
            .iter_mut()
            .filter_map(|(_, heir)| heir.take_if(|heir| !heir.entry().state().is_open()))
        {
            disclaim(gone.entry());
            gone.into_handle().release(garbage);
        }
    }
    for (old, heir) in run.drain(start..) {
        if !home.has(old.entry()) {
            old.release(garbage);
            continue;
        }
        let Victim { resident, timer } = match heir {
            Some(heir) => guard.replace(slot_of(old.entry()), heir),
            None => guard.remove(slot_of(old.entry()), Exit::Other),
        };
        old.release_with([Some(resident.into_handle()), timer], garbage);
    }
}
