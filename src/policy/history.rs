//! What the default policy knows beyond its own entries: the sketch, the ghosts, the window's share and the time.
//!
//! The plain partitions share all of it, so that they behave as one cache. A tenant shares only the time. A partition
//! takes in the others' news when a batch begins, and gives its own when that ends.

use super::ghosts::Ghosts;
use super::peers::Peers;
use super::sketch::Sketch;
use super::window::{Pooled, Recent};
use super::{Scale, Worth};
use crate::arena::{Storage, Word};

/// The clock ticks this many times while one capacity's worth is inserted.
pub(super) const TICKS_PER_CAPACITY: u16 = 32;
const TICK: f64 = (1u64 << 32) as f64;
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
    /// The time in this partition, and by the common clock, as of the start of the batch.
    time: u64,
    common_time: u64,
    /// What the batch has added to the time, and what each unit of cost adds.
    elapsed: f64,
    pace: f64,
    is_capped: bool,
    now: u16,
}

impl<P: Peers> History<P> {
    pub fn new(peers: P) -> Self {
        let time = peers.tier().clock.get();
        let mut history = Self {
            tables: Tables::default(),
            sized_for: peers.notes().sized_for.get() as usize,
            peers,
            debt: 0,
            time,
            common_time: time,
            elapsed: 0.0,
            pace: 0.0,
            is_capped: false,
            now: 0,
        };
        history.resize(history.sized_for);
        history
    }

    #[inline(always)]
    pub fn now(&self) -> u16 {
        self.now
    }

    /// How many classes of density a partition with this many entries can afford.
    pub fn most_classes(&self, entries: usize) -> usize {
        if self.peers.is_tenant() { 3 + entries / 16 } else { usize::MAX }
    }

    pub fn window(&self) -> &Pooled<P::Storage> {
        &self.peers.notes().window
    }

    pub fn begin(&mut self, scale: Scale) {
        let common_time = self.peers.tier().clock.get();
        let others =
            common_time.wrapping_sub(core::mem::replace(&mut self.common_time, common_time));
        self.time = self.time.wrapping_add(if scale.is_capped { 0 } else { others });
        self.pace = f64::from(TICKS_PER_CAPACITY) * TICK / scale.span.max(1) as f64;
        (self.is_capped, self.now) = (scale.is_capped, (self.time >> 32) as u16);
        let sized_for = self.peers.notes().sized_for.get() as usize;
        if sized_for != self.sized_for {
            self.resize(sized_for);
        }
    }

    /// Counts an insert of this cost, which makes this many entries.
    #[inline(always)]
    pub fn tick(&mut self, cost: f64, entries: usize) {
        self.elapsed += cost * self.pace;
        self.now = (self.time.wrapping_add(self.elapsed as i64 as u64) >> 32) as u16;
        if entries > self.sized_for {
            // A large table grows a batch at a time.
            self.resize(entries + (entries / 256).min(256));
        }
    }

    pub fn end(&mut self, entries: usize) {
        let elapsed = self.elapsed as i64 as u64;
        self.elapsed = (self.elapsed - elapsed as i64 as f64).min(1.0);
        if self.is_capped {
            self.time = self.time.wrapping_add(elapsed);
        } else if elapsed > 0 {
            self.peers.advance(elapsed);
        }
        if entries + entries / 4 < self.sized_for {
            self.resize(entries + entries / 8);
        }
    }

    /// Sizes the tables for this many entries. If another partition is doing that, it leaves the mirrors as they are.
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
        while self.debt >= period {
            // The cap bounds the work when a large fixed sketch meets a small cache.
            self.debt = (self.debt - period).min(period.saturating_mul(64));
            let hand = &self.peers.notes().hand;
            let next =
                Some(hand.get() as usize + 1).filter(|&next| next < self.tables.sketch.0.len());
            hand.set(next.unwrap_or(0) as u64);
            self.tables.sketch.halve(next.unwrap_or(0));
        }
    }

    /// The time at which an entry will be as stale for its density as the cache's victims have lately been.
    pub fn worth(&self, idle: u16, density: f64) -> Worth {
        let (age, level) = (f64::from(idle) + GRACE, self.peers.tier().level.get());
        let stays = if level == 0.0 { 0.0 } else { (level * density).min(1e9) };
        // Ticks are counted from far back, so that none is negative.
        let now = (self.common_time >> 32) as f64 + 1e6;
        Worth((now - age + stays).to_bits(), 0)
    }

    /// The partition has been chosen to give up an entry like this.
    pub fn note_loss(&self, idle: u16, density: f64) {
        let (level, staleness) = (&self.peers.tier().level, (f64::from(idle) + GRACE) / density);
        let old = level.get();
        level.set(if old == 0.0 { staleness } else { staleness.clamp(old * 0.9, old * 1.1) });
    }
}
