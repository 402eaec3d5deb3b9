//! The miniatures, and the keys that they hold. It is for one thread at a time.
//!
//! It takes a program to load whatever it misses. So a real hit loads the key into each miniature that lacks it, and the
//! write after a real miss is ignored by each that had it.

use std::mem;
use std::sync::Arc;

use hashbrown::HashTable;

use super::caps::Caps;
use super::curve::{Caveat, Counts, Curve};
use super::event::{Event, Facts, Hash};
use super::filters::Quiet;
use super::miniature::Miniature;
use super::sample::{Sample, mix};
use super::timetable::Timetable;
use super::{NEVER, REAL, SCALES, Start};
use crate::Policy;
use crate::policy::{Exit, Settings, Ticket, Usage};

/// The sample is thinned when it has more keys than this, or the miniatures have more entries in all than that.
const MAX_KEYS: usize = 16_000;
const MAX_ENTRIES: usize = 32_000;
/// How many of the reads have to have fallen to the sample before there is a curve.
const MIN_READS: f64 = 1000.0;
/// A bit for each miniature.
const EVERY: u8 = (1 << SCALES.len()) - 1;

#[derive(Clone, Copy, Default)]
struct TrackedKey {
    hash: Hash,
    keyspace: u64,
    size: usize,
    weight: u64,
    /// Its place under its namespace's cap.
    seat: Option<u32>,
    /// A bit for each miniature that holds it. Between events, a number with none is vacant.
    holders: u8,
    /// Whether it has missed in the real cache, so that the next write is a load.
    is_loading: bool,
}

/// The indices of the miniatures in a set.
fn each(set: u8) -> impl Iterator<Item = usize> {
    (0..SCALES.len()).filter(move |index| set >> index & 1 == 1)
}

fn spread(hash: Hash) -> u64 {
    u64::from(mix(hash).get()) * 0x1_0000_0001
}

pub struct Model {
    settings: Settings,
    limit: Usage,
    sample: Sample,
    miniatures: [Miniature; SCALES.len()],
    numbers: HashTable<u32>,
    /// By number.
    keys: Vec<TrackedKey>,
    vacant: Vec<u32>,
    timetable: Timetable,
    caps: Caps,
    now: u64,
    /// When it started, for as long as a key that it does not know has to be from before that.
    started: Option<u64>,
    quiet: Arc<Quiet>,
    /// The smallest miniature's inserts since `quiet` was cleared.
    inserts: usize,
    pub counts: Counts,
    /// As of the last change of the limits.
    restart: Counts,
}

impl Model {
    pub fn new(start: Start, quiet: Arc<Quiet>) -> Self {
        let Start { settings, limit, entries, now } = start;
        let rate = (MAX_KEYS as f64 / (8.0 * entries as f64)).min(1.0);
        let mut model = Self {
            miniatures: SCALES.map(|scale| Miniature::new(scale, settings.clone())),
            settings,
            limit,
            sample: Sample::new(rate, limit),
            numbers: HashTable::new(),
            keys: Vec::new(),
            vacant: Vec::new(),
            timetable: Timetable::default(),
            caps: Caps::default(),
            now,
            started: (entries > 0).then_some(now),
            quiet,
            inserts: 0,
            counts: Counts::default(),
            restart: Counts::default(),
        };
        model.resample(rate);
        model
    }

    pub fn sample(&self) -> Sample {
        self.sample
    }

    /// What has been counted was for other limits, so the curve starts again.
    pub fn set_limit(&mut self, limit: Usage) {
        let old = mem::replace(&mut self.limit, limit);
        if limit == old {
            return;
        }
        if limit.exceeds(old) {
            self.started = None;
            self.miniatures.iter_mut().for_each(|miniature| miniature.has_evicted = false);
        }
        self.restart = self.counts;
        self.resample(self.sample.rate);
    }

    pub fn curve(&self, since: Counts) -> Option<Curve> {
        let (start, reads) = (since.later(self.restart), self.counts.reads);
        let is_warm = self.miniatures.each_ref().map(|miniature| miniature.is_warm(reads));
        ((reads - start.reads) as f64 * self.sample.rate >= MIN_READS)
            .then(|| self.counts.curve_since(&start, is_warm))
    }

    pub fn note(&mut self, caveat: Caveat, times: u64) {
        self.counts.caveats[caveat as usize] += times;
    }

    pub fn apply(&mut self, event: Event) {
        self.counts.events += 1;
        if let Event::Hit { now, .. } | Event::Miss { now, .. } | Event::Write { now, .. } = event {
            self.expire(now);
        }
        match event {
            // The sample may have been thinned since the event was queued.
            Event::Hit { entry, .. } | Event::Write { entry, .. }
                if !self.sample.has(entry.hash, entry.size) =>
            {
                self.remove(entry.hash);
            }
            Event::Miss { hash, size, .. } if !self.sample.has(hash, size) => {}
            Event::Hit { entry, .. } => self.hit(&entry),
            Event::Miss { hash, size: size @ 1.., .. } if self.sample.has(hash, 0) => {
                self.recount(hash, size)
            }
            Event::Miss { hash, size, .. } => self.miss(hash, size),
            Event::Write { entry, .. } => self.write(&entry),
            Event::Remove { hash } => self.remove(hash),
            Event::Clear { keyspace } => {
                self.remove_where(|key| keyspace.is_none_or(|keyspace| key.keyspace == keyspace));
            }
        }
        let entries = self.miniatures.iter().map(Miniature::len).sum::<usize>();
        if self.numbers.len() > MAX_KEYS || entries > MAX_ENTRIES {
            self.resample(0.8 * self.sample.rate);
        }
    }

    pub fn end_batch(&mut self) {
        for miniature in &mut self.miniatures {
            miniature.note_growth(self.sample, self.counts.reads);
        }
    }

    fn find(&self, hash: Hash) -> Option<u32> {
        self.numbers.find(spread(hash), |&number| self.keys[number as usize].hash == hash).copied()
    }

    /// The entry's number. The caller goes on to [store](Self::store) it.
    fn follow(&mut self, entry: &Facts) -> u32 {
        for caveat in entry.caveats.into_iter().flatten().chain(entry.cap.map(|_| Caveat::Caps)) {
            self.note(caveat, 1);
        }
        self.find(entry.hash).unwrap_or_else(|| {
            let number = self.vacant.pop().unwrap_or_else(|| {
                self.keys.push(TrackedKey::default());
                self.keys.len() as u32 - 1
            });
            self.keys[number as usize] =
                TrackedKey { hash: entry.hash, keyspace: entry.keyspace, ..TrackedKey::default() };
            let rehash = |&number: &u32| spread(self.keys[number as usize].hash);
            self.numbers.insert_unique(spread(entry.hash), number, rehash);
            number
        })
    }

    /// Counts a use in the miniatures that hold the key, and returns those.
    fn touch(&mut self, number: u32) -> u8 {
        let TrackedKey { holders, keyspace, seat, .. } = self.keys[number as usize];
        each(holders).for_each(|index| self.miniatures[index].roster.hit(number));
        if let Some((seat, cap)) = seat.zip(self.caps.get(keyspace)) {
            cap.hit(seat);
        }
        if let Some(deadlines) = self.timetable.get_mut(number) {
            deadlines.last_use = self.now;
        }
        holders
    }

    fn count_misses(&mut self, set: u8, hash: Hash, size: usize) {
        let keys = 1.0 / self.sample.odds(size);
        for index in each(set) {
            self.counts.modelled_misses[index] += keys;
            self.miniatures[index].roster.miss(mix(hash));
        }
    }

    fn miss(&mut self, hash: Hash, size: usize) {
        let holders = self.find(hash).map_or(0, |number| {
            self.keys[number as usize].is_loading = true;
            self.touch(number)
        });
        self.count_misses(!holders, hash, size);
    }

    /// A miss that was counted as a small entry's was a large one's, and so stands for fewer keys.
    fn recount(&mut self, hash: Hash, size: usize) {
        let holders = self.find(hash).map_or(0, |number| self.keys[number as usize].holders);
        for index in each(!holders) {
            self.counts.modelled_misses[index] -=
                1.0 / self.sample.rate - 1.0 / self.sample.odds(size);
        }
    }

    fn hit(&mut self, entry: &Facts) {
        let number = self.follow(entry);
        let lacking = EVERY & !self.touch(number);
        let (written, deadline) =
            entry.life.map_or((0, NEVER), |life| (life.written, life.deadline));
        if lacking == 0 {
            self.quieten(number);
        } else if lacking == EVERY && self.started.is_some_and(|started| written <= started) {
            // The real cache had it from the start, and so would any larger one have.
            let is_spent = |index: &usize| self.miniatures[*index].has_evicted;
            let missing = (0..REAL).filter(is_spent).fold(0, |set, index| set | 1 << index);
            self.count_misses(missing, entry.hash, entry.size);
            self.store(number, entry, EVERY, deadline);
        } else {
            self.count_misses(lacking, entry.hash, entry.size);
            self.store(
                number,
                entry,
                lacking,
                deadline.saturating_add(self.now.saturating_sub(written)),
            );
        }
    }

    /// Lets hits on the key go unreported, if every miniature has marked it.
    fn quieten(&mut self, number: u32) {
        let TrackedKey { hash, seat, .. } = self.keys[number as usize];
        if seat.is_none()
            && self.miniatures.iter_mut().all(|miniature| miniature.roster.is_visited(number))
        {
            let until = self.timetable.get_mut(number).map_or(NEVER, |deadlines| {
                deadlines.first().min(self.now.saturating_add(deadlines.idle_limit / 32))
            });
            self.quiet.add(hash, until);
        }
    }

    fn write(&mut self, entry: &Facts) {
        let number = self.follow(entry);
        let key = &mut self.keys[number as usize];
        let set = if mem::take(&mut key.is_loading) { EVERY & !key.holders } else { EVERY };
        self.quiet.remove(entry.hash);
        self.store(number, entry, set, entry.life.map_or(NEVER, |life| life.deadline));
    }

    fn ticket(&self, number: u32) -> Ticket {
        let TrackedKey { hash, size, weight, .. } = self.keys[number as usize];
        self.sample.ticket(number, hash, size, weight, self.settings.policy != Policy::Lfuda)
    }

    /// Puts the entry in a set of miniatures.
    fn store(&mut self, number: u32, entry: &Facts, set: u8, deadline: u64) {
        let key = &mut self.keys[number as usize];
        (key.size, key.weight) = (entry.size, entry.weight);
        let ticket = self.ticket(number);
        if !self.fit_under_cap(entry, ticket, set == EVERY) {
            return self.drop_from(number, EVERY, Exit::Other);
        }
        if let Some(life) = entry.life {
            self.timetable.open(number);
            if let Some(deadlines) = self.timetable.get_mut(number) {
                (deadlines.idle_limit, deadlines.last_use) = (life.idle_limit, self.now);
            }
        }
        let too_small =
            each(set).filter(|&index| !self.miniatures[index].can_hold(entry.size, ticket));
        let too_small = too_small.fold(0, |set, index| set | 1 << index);
        for index in each(set & !too_small) {
            self.put(index, ticket);
            if let Some(deadlines) = self.timetable.get_mut(number) {
                deadlines.own[index] = deadline;
            }
        }
        self.timetable.file(number);
        if too_small != 0 {
            self.drop_from(number, too_small, Exit::Other);
        }
    }

    /// Makes room for an entry under its namespace's cap, if there is one. Returns whether it fits.
    fn fit_under_cap(&mut self, entry: &Facts, ticket: Ticket, is_new_value: bool) -> bool {
        let has_changed = self.caps.update(entry.keyspace, entry.cap, &self.settings, self.sample);
        let key = &mut self.keys[ticket.number as usize];
        let Some(cap) = self.caps.get(key.keyspace) else { return true };
        if !cap.can_hold(entry.size, ticket) {
            return false;
        }
        if is_new_value || key.seat.is_none() || has_changed {
            key.seat = Some(cap.store(key.seat, ticket));
        }
        self.enforce_cap(entry.keyspace);
        true
    }

    fn enforce_cap(&mut self, keyspace: u64) {
        while let Some(cap) = self.caps.get(keyspace) {
            let Some(victim) = cap.evict() else { return };
            (self.keys[victim as usize].seat, self.started) = (None, None);
            self.drop_from(victim, EVERY, Exit::Other);
        }
    }

    fn put(&mut self, index: usize, ticket: Ticket) {
        let (holders, miniature) =
            (&mut self.keys[ticket.number as usize].holders, &mut self.miniatures[index]);
        if mem::replace(holders, *holders | 1 << index) >> index & 1 == 1 {
            miniature.roster.replace(ticket);
        } else {
            miniature.roster.insert(ticket);
        }
        // A policy clears marks as it evicts, and the smallest does so soonest.
        self.inserts += usize::from(index == 0);
        if self.inserts > self.miniatures[0].len() / 16 {
            self.inserts = 0;
            self.quiet.clear();
        }
        self.evict(index);
    }

    fn evict(&mut self, index: usize) {
        while let Some(victim) = self.miniatures[index].roster.evict() {
            self.miniatures[index].has_evicted = true;
            self.started.take_if(|_| index == SCALES.len() - 1);
            self.note_exit(victim.number, 1 << index, Exit::Other);
        }
    }

    fn drop_from(&mut self, number: u32, set: u8, exit: Exit) {
        for index in each(set & self.keys[number as usize].holders) {
            self.miniatures[index].roster.remove(number, exit);
        }
        self.note_exit(number, set, exit);
    }

    /// The key has left a set of miniatures. It is forgotten if those were the last.
    fn note_exit(&mut self, number: u32, set: u8, exit: Exit) {
        let key = &mut self.keys[number as usize];
        key.holders &= !set;
        self.quiet.remove(key.hash);
        if let Some(deadlines) = self.timetable.get_mut(number) {
            each(set).for_each(|index| deadlines.own[index] = NEVER);
        }
        if key.holders == 0 {
            self.caps.release(key.keyspace, key.seat.take(), exit);
            self.timetable.forget(number);
            if let Ok(found) = self.numbers.find_entry(spread(key.hash), |&other| other == number) {
                found.remove();
            }
            self.vacant.push(number);
        }
    }

    fn expire(&mut self, now: u64) {
        self.now = self.now.max(now);
        while let Some((number, deadlines)) = self.timetable.next_due(self.now) {
            let expired = each(EVERY).filter(|&index| deadlines.due(index) <= self.now);
            self.drop_from(number, expired.fold(0, |set, index| set | 1 << index), Exit::Expired);
            self.timetable.file(number);
        }
    }

    fn remove(&mut self, hash: Hash) {
        if let Some(number) = self.find(hash) {
            self.drop_from(number, EVERY, Exit::Other);
        }
    }

    fn remove_where(&mut self, is_chosen: impl Fn(&TrackedKey) -> bool) {
        for number in 0..self.keys.len() {
            if self.keys[number].holders != 0 && is_chosen(&self.keys[number]) {
                self.drop_from(number as u32, EVERY, Exit::Other);
            }
        }
    }

    /// Follows this share of the keys from now on, which is no more than before.
    fn resample(&mut self, rate: f64) {
        let sample = Sample::new(rate, self.limit);
        self.sample = sample;
        self.remove_where(|key| !sample.has(key.hash, key.size));
        // The sizes of large entries depend on the rate.
        for number in 0..self.keys.len() as u32 {
            let TrackedKey { holders, size, keyspace, seat, .. } = self.keys[number as usize];
            if holders != 0 && sample.odds(size) > rate {
                let ticket = self.ticket(number);
                each(holders).for_each(|index| self.miniatures[index].roster.resize(ticket));
                if let Some((seat, cap)) = seat.zip(self.caps.get(keyspace)) {
                    cap.resize(seat, ticket);
                }
            }
        }
        for index in 0..SCALES.len() {
            self.miniatures[index].set_limit(self.limit, sample);
            self.evict(index);
        }
        for keyspace in self.caps.resample(sample) {
            self.enforce_cap(keyspace);
        }
    }
}
