//! What the default policy knows beyond its own entries: the sketch, the ghosts, the window's share and the time.
//!
//! The plain partitions share all of it, so that they behave as one cache. A tenant shares only the time. A partition
//! takes in the others' news when a batch begins, and gives its own when that ends.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use super::commons::{Commons, Lineage, Real, Tier};
use super::ghosts::Ghosts;
use super::sketch::Sketch;
use super::window::{FIRST_SHARE, Recent};
use super::{Scale, Worth};

/// The clock ticks this many times while one capacity's worth is inserted.
pub(super) const TICKS_PER_CAPACITY: u16 = 32;
const TICK: f64 = (1u64 << 32) as f64;
/// The sketch is halved once for this many inserts per entry.
const SKETCH_PERIOD: usize = 10;
/// Added to an idle time when partitions are compared, in ticks. It keeps a recent use from outweighing any density.
const GRACE: f64 = 8.0;

/// The tables that are resized. Each partition uses mirrors of them.
#[derive(Default)]
pub(super) struct Original {
    tables: Mutex<(Sketch, Ghosts, Recent)>,
    /// The number of entries that the tables are sized for.
    sized_for: AtomicUsize,
    /// The next block of the sketch to halve.
    hand: AtomicUsize,
    window_share: Real,
}

pub(super) struct History {
    pub sketch: Sketch,
    pub ghosts: Ghosts,
    pub recent: Recent,
    original: Arc<Original>,
    commons: Arc<Commons>,
    tier: usize,
    lineage: Lineage,
    /// As in the original, when it was last mirrored.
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
    /// The window's share as of the start of the batch.
    window_share: f64,
}

impl History {
    pub fn new(commons: Arc<Commons>, tier: usize, lineage: Lineage) -> Self {
        let new = || {
            let original = Arc::<Original>::default();
            original.window_share.set(FIRST_SHARE);
            original
        };
        let Tier { clock, history, .. } = &commons.tiers[tier];
        let original =
            if lineage == Lineage::Shared { Arc::clone(history.get_or_init(new)) } else { new() };
        let time = clock.load(Relaxed);
        let mut history = Self {
            sketch: Sketch::default(),
            ghosts: Ghosts::default(),
            recent: Recent::default(),
            sized_for: original.sized_for.load(Relaxed),
            original,
            commons,
            tier,
            lineage,
            debt: 0,
            time,
            common_time: time,
            elapsed: 0.0,
            pace: 0.0,
            is_capped: false,
            now: 0,
            window_share: FIRST_SHARE,
        };
        history.resize(history.sized_for);
        history
    }

    fn common(&self) -> &Tier {
        &self.commons.tiers[self.tier]
    }

    #[inline(always)]
    pub fn now(&self) -> u16 {
        self.now
    }

    /// How many classes of density a partition with this many entries can afford.
    pub fn most_classes(&self, entries: usize) -> usize {
        if self.lineage == Lineage::Shared { usize::MAX } else { 3 + entries / 16 }
    }

    /// Returns the window's share.
    pub fn begin(&mut self, scale: Scale) -> f64 {
        let common_time = self.common().clock.load(Relaxed);
        let others =
            common_time.wrapping_sub(std::mem::replace(&mut self.common_time, common_time));
        self.time = self.time.wrapping_add(if scale.is_capped { 0 } else { others });
        self.pace = f64::from(TICKS_PER_CAPACITY) * TICK / scale.span.max(1) as f64;
        (self.is_capped, self.now) = (scale.is_capped, (self.time >> 32) as u16);
        if self.original.sized_for.load(Relaxed) != self.sized_for {
            self.resize(self.original.sized_for.load(Relaxed));
        }
        self.window_share = self.original.window_share.get();
        self.window_share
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

    pub fn end(&mut self, entries: usize, window_share: f64) {
        let elapsed = self.elapsed as i64 as u64;
        self.elapsed = self.elapsed.fract();
        if self.is_capped {
            self.time = self.time.wrapping_add(elapsed);
        } else if elapsed > 0 {
            self.common().clock.fetch_add(elapsed, Relaxed);
        }
        if window_share != self.window_share {
            let shared = &self.original.window_share;
            shared.set(shared.get() + (window_share - self.window_share));
        }
        if entries + entries / 4 < self.sized_for {
            self.resize(entries + entries / 8);
        }
    }

    /// Sizes the tables for this many entries. If another partition is doing that, it leaves the mirrors as they are.
    #[inline(never)]
    fn resize(&mut self, entries: usize) {
        let tables = match self.original.tables.try_lock() {
            Err(_) if self.sketch.0.len() > 0 => return,
            Err(_) => self.original.tables.lock().unwrap_or_else(PoisonError::into_inner),
            Ok(tables) => tables,
        };
        let (sketch, ghosts, recent) = &mut *{ tables };
        let fixed = self.commons.settings.sketch_bytes.filter(|_| self.lineage == Lineage::Shared);
        sketch.follow(entries, fixed);
        ghosts.follow(entries);
        recent.follow(entries);
        self.sketch.0.mirror(&sketch.0);
        self.ghosts.0.mirror(&ghosts.0);
        self.recent.0.mirror(&recent.0);
        self.sized_for = entries;
        self.original.sized_for.store(entries, Relaxed);
    }

    /// Ages the sketch by one insert among this many entries.
    #[inline(always)]
    pub fn age(&mut self, entries: usize) {
        self.debt += self.sketch.0.len();
        if self.debt >= entries * SKETCH_PERIOD {
            self.halve(entries * SKETCH_PERIOD);
        }
    }

    #[cold]
    fn halve(&mut self, period: usize) {
        while self.debt >= period {
            // The cap bounds the work when a large fixed sketch meets a small cache.
            self.debt = (self.debt - period).min(period.saturating_mul(64));
            let hand = Some(self.original.hand.load(Relaxed) + 1)
                .filter(|&hand| hand < self.sketch.0.len());
            self.original.hand.store(hand.unwrap_or(0), Relaxed);
            self.sketch.halve(hand.unwrap_or(0));
        }
    }

    /// The time at which an entry will be as stale for its density as the cache's victims have lately been.
    pub fn worth(&self, idle: u16, density: f64) -> Worth {
        let (age, level) = (f64::from(idle) + GRACE, self.common().level.get());
        let stays = if level == 0.0 { 0.0 } else { (level * density).min(1e9) };
        // Ticks are counted from far back, so that none is negative.
        let now = (self.common_time >> 32) as f64 + 1e6;
        Worth((now - age + stays).to_bits(), 0)
    }

    /// The partition has been chosen to give up an entry like this.
    pub fn note_loss(&self, idle: u16, density: f64) {
        let (level, staleness) = (&self.common().level, (f64::from(idle) + GRACE) / density);
        let old = level.get();
        level.set(if old == 0.0 { staleness } else { staleness.clamp(old * 0.9, old * 1.1) });
    }
}
