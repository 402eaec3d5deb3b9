//! Where a cache's calls meet its forecast. Nothing here makes a read wait.
//!
//! Each thread queues events in a stripe, under a lock that it only tries. The stripes also hold the only references that
//! calls have to the running forecast, so that stopping it frees its memory. The atomics only choose which calls are
//! reported, and the model checks that again.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::curve::{Caveat, Counts, Curve};
use super::event::{Event, Facts, Hash};
use super::filters::{Missed, Quiet};
use super::model::Model;
use super::sample::{Sample, position};
use crate::policy::{Settings, Usage};
use crate::sync::{Mutex, Wait};

const STRIPES: usize = 16;
/// A call that makes a stripe's queue this long applies all the events.
const BATCH: usize = 32;
/// While another thread is doing that, a write that may wait does so at this length, and a read's event is lost at that.
const BACKLOG: usize = 128;
const MAX_BACKLOG: usize = 256;

/// The cache when a forecast starts.
pub struct Start {
    pub settings: Settings,
    pub limit: Usage,
    pub entries: usize,
    pub now: u64,
}

/// What one thread has not told the forecast of yet.
#[derive(Clone, Copy)]
pub struct Unreported<'t> {
    /// A small number for the thread.
    pub seat: usize,
    /// How many reads it has ever made. It wraps.
    pub reads: u32,
    /// The forecast that it last reported to, its reads as of then, and its misses since.
    pub cells: &'t [Cell<u32>; 3],
}

struct Running {
    /// It tells this forecast from the cache's earlier ones, and is never 0.
    serial: u32,
    /// It is `None` once the forecast has stopped.
    model: Mutex<Option<Model>>,
    quiet: Arc<Quiet>,
    missed: Missed,
}

struct EventStripe {
    running: Arc<Running>,
    events: Vec<Event>,
    reads: u64,
    misses: u64,
}

/// It is `None` unless a forecast is running.
type StripeLock = CachePadded<Mutex<Option<EventStripe>>>;

#[derive(Default)]
pub struct Tap {
    /// No key is in the sample at this position or above. It is 0 unless a forecast is running.
    gate: AtomicU64,
    /// The bits of the [`Sample`]'s fields.
    rate: AtomicU64,
    per_byte: AtomicU64,
    /// The largest entry that has been seen.
    largest: AtomicU64,
    lost: AtomicU64,
    /// How many forecasts there have been.
    opened: AtomicU64,
    stripes: OnceLock<Box<[StripeLock]>>,
    /// With the number of its handles.
    current: Mutex<Option<(Arc<Running>, usize)>>,
}

impl Tap {
    /// Whether a read of a key at this position has to be reported, as a [`hit`](Self::hit) or a [`miss`](Self::miss).
    #[inline(always)]
    pub fn wants_read(&self, position: u32) -> bool {
        u64::from(position) < self.gate.load(Relaxed)
    }

    /// Counts a miss, if a forecast is running.
    #[inline(always)]
    pub fn count_miss(&self, [_, _, misses]: &[Cell<u32>; 3]) {
        if self.is_running() {
            misses.set(misses.get().wrapping_add(1));
        }
    }

    /// Call this now and then, for the reads that are not reported one by one.
    #[inline]
    pub fn count_reads(&self, unreported: Unreported<'_>) {
        if self.is_running() {
            self.with_stripe(unreported.seat, Wait::Never, |stripe| stripe.collect(unreported));
        }
    }

    #[inline(always)]
    fn is_running(&self) -> bool {
        self.gate.load(Relaxed) != 0
    }

    fn sample(&self) -> Sample {
        let [rate, per_byte] =
            [&self.rate, &self.per_byte].map(|bits| f64::from_bits(bits.load(Relaxed)));
        Sample { rate, per_byte }
    }

    /// Whether a write of this size has to be [reported](Self::write).
    #[inline(always)]
    pub fn wants_write(&self, hash: Hash, size: usize) -> bool {
        if !self.is_running() {
            return false;
        }
        if size as u64 > self.largest.load(Relaxed) {
            self.note_size(size);
        }
        position(hash) < self.gate.load(Relaxed)
    }

    /// Opens the gate for entries of this size.
    #[cold]
    fn note_size(&self, size: usize) {
        self.largest.fetch_max(size as u64, Relaxed);
        let end = self.sample().end(size);
        let _ = self
            .gate
            .fetch_update(Relaxed, Relaxed, |gate| (gate != 0 && gate < end).then_some(end));
    }

    /// `facts` is called only if the key is in the sample.
    pub fn hit(
        &self,
        unreported: Unreported<'_>,
        (hash, size, now): (Hash, usize, u64),
        facts: impl FnOnce() -> Facts,
    ) {
        if self.wants_write(hash, size) && self.sample().has(hash, size) {
            self.with_stripe(unreported.seat, Wait::Never, |stripe| {
                stripe.collect(unreported);
                if !stripe.running.quiet.has(hash, now) {
                    self.push(stripe, Event::Hit { entry: facts(), now });
                }
            });
        }
    }

    /// `now` is called only if the key is in the sample, and under no lock.
    pub fn miss(&self, unreported: Unreported<'_>, hash: Hash, now: impl FnOnce() -> u64) {
        let now = self.sample().has(hash, 0).then(now);
        self.with_stripe(unreported.seat, Wait::Never, |stripe| {
            stripe.collect(unreported);
            stripe.running.missed.add(hash);
            if let Some(now) = now {
                self.push(stripe, Event::Miss { hash, size: 0, now });
            }
        });
    }

    pub fn write(&self, seat: usize, entry: Facts, now: u64, wait: Wait) {
        let Facts { hash, size, .. } = entry;
        let sample = self.sample();
        if sample.has(hash, size) {
            self.with_stripe(seat, wait, |stripe| {
                if stripe.running.missed.take(hash) && sample.odds(size) > sample.rate {
                    self.push(stripe, Event::Miss { hash, size, now });
                }
                self.push(stripe, Event::Write { entry, now });
            });
        }
    }

    #[inline]
    pub fn remove(&self, seat: usize, hash: Hash) {
        if position(hash) < self.gate.load(Relaxed) {
            self.with_stripe(seat, Wait::Allowed, |stripe| {
                self.push(stripe, Event::Remove { hash })
            });
        }
    }

    /// Every entry of one keyspace, or of all, has gone.
    pub fn clear(&self, keyspace: Option<u64>) {
        self.with_model(|model| model.apply(Event::Clear { keyspace }));
    }

    pub fn note(&self, caveat: Caveat) {
        self.with_model(|model| model.note(caveat, 1));
    }

    /// `limit` gives the cache's new limits.
    pub fn set_limit(&self, limit: impl FnOnce() -> Usage) {
        self.with_model(|model| model.set_limit(limit()));
    }

    pub fn counts(&self) -> Counts {
        self.with_model(|model| model.counts).unwrap_or_default()
    }

    pub fn curve(&self, since: Counts) -> Option<Curve> {
        self.with_model(|model| model.curve(since))?
    }

    /// Starts a forecast, or joins the one that is running.
    pub fn open(&self, start: Start) {
        let mut current = self.current.lock();
        if let Some((_, handles)) = &mut *current {
            return *handles += 1;
        }
        let quiet = Arc::new(Quiet::new());
        let model = Model::new(start, Arc::clone(&quiet));
        let sample = model.sample();
        let serial = (self.opened.fetch_add(1, Relaxed) as u32).wrapping_add(1).max(1);
        let running = Arc::new(Running {
            serial,
            model: Mutex::new(Some(model)),
            quiet,
            missed: Missed::new(),
        });
        for stripe in
            self.stripes.get_or_init(|| (0..STRIPES).map(|_| Default::default()).collect())
        {
            *stripe.lock() = Some(EventStripe {
                running: Arc::clone(&running),
                events: Vec::new(),
                reads: 0,
                misses: 0,
            });
        }
        self.largest.store(0, Relaxed);
        self.lost.store(0, Relaxed);
        self.publish(sample);
        *current = Some((running, 1));
    }

    /// Undoes one [`open`](Self::open).
    pub fn close(&self) {
        let mut current = self.current.lock();
        let last = current.take_if(|(_, handles)| {
            *handles -= 1;
            *handles == 0
        });
        if let Some((running, _)) = last {
            // After this, no call that was applying events can open the gate again.
            *running.model.lock() = None;
            self.gate.store(0, Relaxed);
            self.stripes().iter().for_each(|stripe| *stripe.lock() = None);
        }
    }

    fn stripes(&self) -> &[StripeLock] {
        self.stripes.get().map_or(&[], |stripes| stripes)
    }

    fn publish(&self, sample: Sample) {
        self.rate.store(sample.rate.to_bits(), Relaxed);
        self.per_byte.store(sample.per_byte.to_bits(), Relaxed);
        self.gate.store(sample.end(self.largest.load(Relaxed) as usize).max(1), Relaxed);
    }

    fn push(&self, stripe: &mut EventStripe, event: Event) {
        if stripe.events.len() < MAX_BACKLOG {
            stripe.events.push(event);
        } else {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    /// Runs `add` on the first free stripe from the thread's own, and then applies the events if that has a batch.
    fn with_stripe(&self, seat: usize, wait: Wait, add: impl FnOnce(&mut EventStripe)) {
        let mut stripes = self.stripes().iter().cycle().skip(seat % STRIPES).take(STRIPES);
        let Some(mut guard) = stripes.find_map(|stripe| stripe.try_lock()) else {
            self.lost.fetch_add(1, Relaxed);
            return;
        };
        let Some(stripe) = &mut *guard else { return };
        add(stripe);
        if stripe.events.len() >= BATCH {
            let wait = if stripe.events.len() >= BACKLOG { wait } else { Wait::Never };
            let running = Arc::clone(&stripe.running);
            drop(guard);
            if let Some(Some(model)) = running.model.lock_if(wait).as_deref_mut() {
                self.catch_up(model, Wait::Never);
            }
        }
    }

    /// Runs `work` after all the events so far, if a forecast is running.
    fn with_model<R>(&self, work: impl FnOnce(&mut Model) -> R) -> Option<R> {
        let running =
            self.is_running().then(|| Some(Arc::clone(&self.current.lock().as_ref()?.0)))??;
        let mut model = running.model.lock();
        let model = model.as_mut()?;
        self.catch_up(model, Wait::Allowed);
        let result = work(model);
        self.publish(model.sample());
        Some(result)
    }

    fn catch_up(&self, model: &mut Model, wait: Wait) {
        let mut events = Vec::new();
        for stripe in self.stripes() {
            if let Some(Some(stripe)) = stripe.lock_if(wait).as_deref_mut() {
                model.counts.reads += mem::take(&mut stripe.reads);
                model.counts.misses += mem::take(&mut stripe.misses);
                events.append(&mut stripe.events);
            }
        }
        events.into_iter().for_each(|event| model.apply(event));
        model.note(Caveat::LostEvents, self.lost.swap(0, Relaxed));
        model.end_batch();
        if model.sample().rate != self.sample().rate {
            self.publish(model.sample());
        }
    }
}

impl EventStripe {
    fn collect(
        &mut self,
        Unreported { reads, cells: [serial, reported, misses], .. }: Unreported<'_>,
    ) {
        let (new, misses) = (reads.wrapping_sub(reported.replace(reads)), misses.take());
        // A thread's counts start with its first report, as its earlier reads may be from before the forecast.
        let (new, misses) = if serial.replace(self.running.serial) == self.running.serial {
            (new, misses)
        } else {
            (1, misses.min(1))
        };
        self.reads += u64::from(new);
        self.misses += u64::from(misses);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn opened() -> (Tap, Arc<Running>) {
        let (tap, limit) = (Tap::default(), Usage { entries: 100, bytes: u64::MAX.into() });
        tap.open(Start { settings: Settings::default(), limit, entries: 0, now: 0 });
        let running = Arc::clone(&tap.current.lock().as_ref().unwrap().0);
        (tap, running)
    }

    fn facts(hash: Hash) -> Facts {
        Facts { hash, keyspace: 0, size: 1, weight: 1, life: None, cap: None, caveats: [None; 2] }
    }

    fn hit(tap: &Tap, hash: Hash) {
        thread_local!(static COUNTS: (Cell<u32>, [Cell<u32>; 3]) = Default::default());
        assert!(tap.wants_read(0));
        COUNTS.with(|(reads, cells)| {
            reads.set(reads.get() + 1);
            tap.hit(Unreported { seat: 0, reads: reads.get(), cells }, (hash, 1, 0), || {
                facts(hash)
            });
        });
    }

    #[test]
    fn p1_reads_go_on_beside_a_stalled_call_and_the_curve_says_what_was_lost() {
        let (tap, running) = opened();
        let stalled = (running.model.lock(), tap.stripes()[0].lock());
        for hash in 0..1000 {
            hit(&tap, hash);
            tap.write(0, facts(hash), 0, Wait::Never);
        }
        drop(stalled);
        let curve = tap.curve(Counts::default()).unwrap();
        assert_eq!((curve.reads, curve.caveats), (1000, vec![Caveat::LostEvents]));
    }

    #[test]
    fn a_hot_key_soon_sends_no_events() {
        let (tap, _) = opened();
        (0..10_000).for_each(|_| hit(&tap, 7));
        let Counts { reads, events, .. } = tap.counts();
        assert_eq!((reads, events), (10_000, BATCH as u64));
    }
}
