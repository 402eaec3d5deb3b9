//! Sizes the window from the keys that are wanted again after they have left.
//!
//! A key that the window has just rejected would have been a hit with a larger window, and one that
//! the main space has just evicted would have been a hit with a smaller one. That finds the best size
//! nearby. A second signal finds one that is far off: while the main space gets few hits, a
//! long run of misses that plain LRU would have hit makes the window grow. And each key that returns
//! from further off than any window could reach shrinks a large window a little, so that it keeps only what it earns.

use super::peers::Real;
use crate::arena::{Cell, LinearHashed, Storage, Word};

const FIRST_SHARE: f64 = 0.02;
const MIN_SHARE: f64 = 0.01;
const MAX_SHARE: f64 = 0.99;
/// How many entries' room a signal moves.
const STEP: f64 = 6.0;
/// Added to the number of entries, so that one step is not a large share of a small cache.
const DAMPING: f64 = 100.0;
/// The most that a dense key's signal counts for.
const MAX_WORTH: f64 = 16.0;
/// How many evictions, or misses, one hit in the main space makes up for.
const HIT_CREDIT: usize = 4;
/// How many it takes at least to call the main space starved, or to act on the misses.
const MIN_EVIDENCE: usize = 64;

/// Where an entry was when it was evicted.
#[derive(Clone, Copy)]
pub(super) enum Side {
    Window,
    Main,
}

/// For each side, the fingerprint of a key that has just left.
#[derive(Default)]
pub(super) struct Leavers<S: Storage>([S::U16; 2]);

impl<S: Storage> Cell for Leavers<S> {
    fn copy_from(&self, other: &Self) {
        self.0.iter().zip(&other.0).for_each(|(own, other)| own.set(other.get()));
    }
}

#[derive(Default)]
pub(super) struct Recent<S: Storage>(pub LinearHashed<Leavers<S>, S, 256>);

impl<S: Storage> Recent<S> {
    #[inline]
    pub fn remember(&self, hash: u64, side: Side) {
        self.0.get(hash).0[side as usize].set(fingerprint(hash));
    }

    /// Where the key was, if it has just left. It is then forgotten.
    #[inline(always)]
    pub fn recall(&self, hash: u64) -> Option<Side> {
        let Leavers(cell) = self.0.get(hash);
        let is_at = |side: &Side| cell[*side as usize].get() == fingerprint(hash);
        let side = [Side::Window, Side::Main].into_iter().find(is_at)?;
        cell[side as usize].set(0);
        Some(side)
    }

    pub fn follow(&mut self, entries: usize) {
        self.0.resize(entries / 32 + 1);
    }
}

/// What the sizer has learnt.
#[derive(Clone, Copy)]
struct Findings {
    /// The window's share of the cache.
    share: f64,
    /// Evictions that no hit in the main space has made up for.
    unearned_evictions: usize,
    /// Likewise, misses that plain LRU would have hit.
    near_misses: usize,
}

/// The findings of all the partitions with one history. They pool them, as one partition hears of all the misses, and
/// each has only its own hits to set against those.
pub(super) struct Pooled<S: Storage> {
    share: Real<S>,
    unearned_evictions: S::U64,
    near_misses: S::U64,
}

impl<S: Storage> Default for Pooled<S> {
    fn default() -> Self {
        let share = Real::default();
        share.set(FIRST_SHARE);
        Self { share, unearned_evictions: Default::default(), near_misses: Default::default() }
    }
}

pub(super) struct WindowSizer {
    adapts: bool,
    found: Findings,
    /// As of when it last pooled them.
    before: Findings,
}

#[inline]
fn fingerprint(hash: u64) -> u16 {
    ((hash >> 48) as u16).max(1)
}

impl WindowSizer {
    pub fn new(fixed: Option<f64>) -> Self {
        let (share, adapts) = (fixed.unwrap_or(FIRST_SHARE), fixed.is_none());
        let found = Findings { share, unearned_evictions: 0, near_misses: 0 };
        Self { adapts, found, before: found }
    }

    /// Starts a batch from what all the partitions have found.
    pub fn begin<S: Storage>(&mut self, pooled: &Pooled<S>) {
        // Hits can come between batches.
        self.end(pooled);
        self.adopt(pooled.share.get());
        self.found.unearned_evictions = pooled.unearned_evictions.get() as usize;
        self.found.near_misses = pooled.near_misses.get() as usize;
        self.before = self.found;
    }

    /// Adds what the batch has found. A race can lose that, which costs little.
    pub fn end<S: Storage>(&mut self, pooled: &Pooled<S>) {
        let (found, before) = (self.found, core::mem::replace(&mut self.before, self.found));
        if found.share != before.share {
            let share = pooled.share.get() + (found.share - before.share);
            pooled.share.set(share.clamp(MIN_SHARE, MAX_SHARE));
        }
        let add = |count: &S::U64, found: usize, before: usize| {
            if found != before {
                count.set((count.get() + found as u64).saturating_sub(before as u64));
            }
        };
        add(&pooled.unearned_evictions, found.unearned_evictions, before.unearned_evictions);
        add(&pooled.near_misses, found.near_misses, before.near_misses);
    }

    #[inline]
    pub fn share(&self) -> f64 {
        self.found.share
    }

    fn grow(&mut self, steps: f64, entries: usize) {
        self.found.share =
            (self.found.share + steps / (entries as f64 + DAMPING)).clamp(MIN_SHARE, MAX_SHARE);
    }

    #[inline]
    pub fn note_eviction(&mut self) {
        self.found.unearned_evictions = (self.found.unearned_evictions + 1).min(2 * MIN_EVIDENCE);
    }

    /// A key that has just left is wanted again. `worth` is its density against the usual one.
    #[inline]
    pub fn note_return(&mut self, side: Side, entries: usize, worth: f64) {
        if self.adapts {
            let steps = if matches!(side, Side::Window) { STEP } else { -STEP };
            self.grow(steps * worth.min(MAX_WORTH), entries);
        }
    }

    /// A key has returned after more than a capacity's worth of inserts.
    #[inline]
    pub fn note_far_return(&mut self, entries: usize, worth: f64) {
        if self.adapts {
            self.grow(-worth.min(1.0) * self.found.share * self.found.share, entries);
        }
    }

    /// Takes up the share that a restored window has.
    pub fn adopt(&mut self, share: f64) {
        if self.adapts {
            self.found.share = share.clamp(MIN_SHARE, MAX_SHARE);
        }
    }

    #[inline]
    pub fn note_main_hit(&mut self) {
        self.found.unearned_evictions = self.found.unearned_evictions.saturating_sub(HIT_CREDIT);
        self.found.near_misses = self.found.near_misses.saturating_sub(HIT_CREDIT);
    }

    /// Whether the main space is doing so badly that misses are worth hearing about.
    pub fn is_starved(&self) -> bool {
        self.found.unearned_evictions > MIN_EVIDENCE && self.adapts && self.found.share < MAX_SHARE
    }

    /// Counts this many misses that plain LRU would have hit.
    pub fn note_near_misses(&mut self, count: usize, entries: usize) {
        let enough = MIN_EVIDENCE + entries / 4;
        self.found.near_misses = (self.found.near_misses + count).min(enough + enough / 4);
        if self.found.near_misses > enough {
            self.grow(STEP * count as f64, entries);
        }
    }
}
