//! What the default policy knows beyond its own entries: the sketch, the ghosts, the window's share and the time.
//!
//! The plain partitions share all of it, so that they behave as one cache. A tenant shares only the time. A partition
//! takes in the others' news when a batch begins.

use super::ghosts::Ghosts;
use super::peers::Peers;
use super::sketch::Sketch;
use super::window::{Recent, SharedSizing};
use super::{Scale, Worth, real};
use crate::arena::{Settable, Storage, prefetch};

/// The clock ticks this many times while one capacity's worth is inserted.
pub(super) const TICKS_PER_CAPACITY: u16 = 32;
/// The sketch is halved once for this many inserts per entry.
const SKETCH_PERIOD: usize = 10;
/// Added to an idle time when partitions are compared, in ticks. It keeps a recent use from outweighing any density.
const GRACE: f64 = 8.0;

#[derive(Default)]
pub(super) struct Tables<S: Storage> {
    pub sketch: Sketch<S>,
    pub ghosts: Ghosts<S>,
    pub recent: Recent<S>,
}

impl<S: Storage> Tables<S> {
    /// Prefetches what the inserts of these keys will need.
    #[inline(never)]
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        for hash in hashes {
            prefetch(self.sketch.0.get(hash));
            prefetch(self.ghosts.0.get(hash));
        }
    }

    /// Takes the right size for this many entries. The user may have fixed the sketch's.
    pub fn follow(&mut self, entries: usize, sketch_bytes: Option<usize>) {
        self.sketch.follow(entries, sketch_bytes);
        self.ghosts.follow(entries);
        self.recent.follow(entries);
    }
}

pub(super) struct History<P: Peers> {
    pub tables: Tables<P::Storage>,
    peers: P,
    /// The number of entries that its tables are sized for.
    sized_for: usize,
    /// Progress towards halving the next block.
    debt: usize,
    /// The last block that was halved, if the history is its own.
    hand: usize,
    pub clock: LocalClock,
    /// The common clock, as far as its own includes that.
    common_time: u64,
    /// Its own clock, as far as the common one includes that.
    shared_until: u64,
    is_capped: bool,
}

/// A partition's time, in ticks with 48 bits after the point.
#[derive(Clone, Copy)]
pub(super) struct LocalClock {
    time: u64,
    /// What each unit of cost adds.
    pace: f64,
}

impl LocalClock {
    /// How many more bits it has after the point than the common clock has.
    const FINER: u32 = 16;

    #[inline(always)]
    pub fn now(self) -> u16 {
        (self.time >> 48) as u16
    }

    /// How far an insert of this cost moves it.
    #[inline(always)]
    pub fn step(self, cost: f64) -> u64 {
        (cost * self.pace) as i64 as u64
    }

    #[inline(always)]
    pub fn advance(&mut self, step: u64) {
        self.time = self.time.wrapping_add(step);
    }
}

impl<P: Peers> History<P> {
    pub fn new(peers: P) -> Self {
        let time = peers.tier().clock.get();
        let mut history = Self {
            tables: Tables::default(),
            sized_for: peers.notes().map_or(0, |notes| notes.sized_for.get() as usize),
            peers,
            debt: 0,
            hand: 0,
            clock: LocalClock { time: time << LocalClock::FINER, pace: 0.0 },
            common_time: time,
            shared_until: time << LocalClock::FINER,
            is_capped: false,
        };
        history.resize(history.sized_for);
        history
    }

    #[inline(always)]
    pub fn now(&self) -> u16 {
        self.clock.now()
    }

    /// How many classes of density a partition with this many entries can afford.
    pub fn most_classes(&self, entries: usize) -> usize {
        if self.peers.is_tenant() { 3 + entries / 16 } else { usize::MAX }
    }

    #[inline]
    pub fn window(&self) -> Option<&SharedSizing<P::Storage>> {
        self.peers.notes().map(|notes| &notes.window)
    }

    #[inline]
    pub fn set_scale(&mut self, scale: Scale) {
        self.clock.pace = real(u64::from(TICKS_PER_CAPACITY) << 48) / real(scale.span.max(1));
        self.is_capped = scale.is_capped;
    }

    #[inline]
    pub fn begin(&mut self) {
        let common_time = self.peers.tier().clock.get();
        let others =
            common_time.wrapping_sub(core::mem::replace(&mut self.common_time, common_time));
        if !self.is_capped {
            self.clock.advance(others << LocalClock::FINER);
            self.shared_until = self.shared_until.wrapping_add(others << LocalClock::FINER);
        }
        let sized_for = self.peers.notes().map(|notes| notes.sized_for.get() as usize);
        if let Some(sized_for) = sized_for.filter(|&shared| shared != self.sized_for) {
            self.resize(sized_for);
        }
    }

    /// Grows the tables if they are too small for this many entries.
    #[inline]
    pub fn reserve(&mut self, entries: usize) {
        if entries > self.sized_for {
            // A large table grows a batch at a time.
            self.resize(entries + (entries / 256).min(256));
        }
    }

    #[inline]
    pub fn end(&mut self, entries: usize) {
        let elapsed = self.clock.time.wrapping_sub(self.shared_until) >> LocalClock::FINER;
        self.shared_until = self.shared_until.wrapping_add(elapsed << LocalClock::FINER);
        if elapsed > 0 && !self.is_capped {
            self.peers.advance(elapsed);
            self.common_time = self.common_time.wrapping_add(elapsed);
        }
        if entries + entries / 4 < self.sized_for {
            self.resize(entries + entries / 8);
        }
    }

    /// Sizes the tables for this many entries. If another partition is doing that, it leaves the mirrors as they are.
    #[cold]
    #[inline(never)]
    fn resize(&mut self, entries: usize) {
        if self.peers.resize(&mut self.tables, entries) {
            self.sized_for = entries;
        }
    }

    /// Ages the sketch by one insert among this many entries.
    #[inline(always)]
    pub fn age(&mut self, entries: usize) {
        self.debt += self.tables.sketch.0.len();
        if self.debt >= entries * SKETCH_PERIOD {
            self.halve(entries * SKETCH_PERIOD);
        }
    }

    #[cold]
    fn halve(&mut self, period: usize) {
        let (shared, sketch) = (self.peers.notes().map(|notes| &notes.hand), &self.tables.sketch);
        // The cap bounds the work when a large fixed sketch meets a small cache.
        for _ in 0..(self.debt / period).min(64) {
            let next = shared.map_or(self.hand, |hand| hand.get() as usize) + 1;
            self.hand = if next < sketch.0.len() { next } else { 0 };
            if let Some(hand) = shared {
                hand.set(self.hand as u64);
            }
            sketch.halve(self.hand);
        }
        self.debt %= period;
    }

    /// The time at which an entry will be as stale for its density as the cache's victims have lately been. Its age
    /// is multiplied by `stretch`.
    pub fn worth(&self, idle: u16, density: f64, stretch: f64) -> Worth {
        let (age, level) = ((f64::from(idle) + GRACE) * stretch, &self.peers.tier().level);
        if level.get() == 0.0 {
            // Density has to count before the first loss too. The sign marks a guess, which that loss replaces.
            level.set(-age / density);
        }
        let stays = (level.get().abs() * density).min(1e9);
        // Ticks are counted from far back, so that none is negative.
        let now = (self.common_time >> 32) as f64 + 1e6;
        Worth((now - age + stays).to_bits(), 0)
    }

    /// The partition has been chosen to give up an entry like this.
    pub fn note_loss(&self, idle: u16, density: f64) {
        let (level, staleness) = (&self.peers.tier().level, (f64::from(idle) + GRACE) / density);
        let old = level.get();
        level.set(if old <= 0.0 { staleness } else { staleness.clamp(old * 0.9, old * 1.1) });
    }
}
