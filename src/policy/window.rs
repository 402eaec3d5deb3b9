//! Sizes the window from the keys that are wanted again after they have left.
//!
//! A key that the window has just rejected would have been a hit with a larger window, and one that
//! the main space has just evicted would have been a hit with a smaller one. That finds the best size
//! nearby. A second signal finds one that is far off: while the main space gets few hits, a
//! long run of misses that plain LRU would have hit makes the window grow. And each key that returns
//! from further off than any window could reach shrinks a large window a little, so that it keeps only what it earns.

use super::peers::Real;
use crate::arena::{HashCell, LinearHashed, Settable, Storage};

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

impl<S: Storage> HashCell for Leavers<S> {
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

/// The window's size, and the evidence for a larger one.
#[derive(Clone, Copy)]
struct Sizing {
    /// The window's share of the cache.
    share: f64,
    /// Evictions that no hit in the main space has made up for.
    unearned_evictions: usize,
    /// Likewise, misses that plain LRU would have hit.
    near_misses: usize,
}

/// The sizing of all the partitions with one history. They share it, as one partition hears of all the misses, and
/// each has only its own hits to set against those.
pub(super) struct SharedSizing<S: Storage> {
    share: Real<S>,
    unearned_evictions: S::U64,
    near_misses: S::U64,
}

impl<S: Storage> Default for SharedSizing<S> {
    fn default() -> Self {
        let share = Real::default();
        share.set(FIRST_SHARE);
        Self { share, unearned_evictions: Default::default(), near_misses: Default::default() }
    }
}

pub(super) struct WindowSizer {
    adapts: bool,
    sizing: Sizing,
    /// As of when it was last shared.
    before: Sizing,
}

#[inline]
fn fingerprint(hash: u64) -> u16 {
    (hash >> 48) as u16 | 1
}

impl WindowSizer {
    pub fn new(fixed: Option<f64>) -> Self {
        let (share, adapts) = (fixed.unwrap_or(FIRST_SHARE), fixed.is_none());
        let sizing = Sizing { share, unearned_evictions: 0, near_misses: 0 };
        Self { adapts, sizing, before: sizing }
    }

    /// Adds what it has learnt since the last time, and takes in what the others have. A race can lose an update,
    /// which costs little.
    #[inline]
    pub fn exchange<S: Storage>(&mut self, shared: &SharedSizing<S>) {
        if !self.adapts {
            return;
        }
        let (own, before) = (self.sizing, self.before);
        let mut share = shared.share.get();
        if own.share != before.share {
            share = (share + (own.share - before.share)).clamp(MIN_SHARE, MAX_SHARE);
            shared.share.set(share);
        }
        let add = |count: &S::U64, own: usize, before: usize| {
            if own != before {
                count.set((count.get() + own as u64).saturating_sub(before as u64));
            }
            count.get() as usize
        };
        self.sizing = Sizing {
            share,
            unearned_evictions: add(
                &shared.unearned_evictions,
                own.unearned_evictions,
                before.unearned_evictions,
            ),
            near_misses: add(&shared.near_misses, own.near_misses, before.near_misses),
        };
        self.before = self.sizing;
    }

    #[inline]
    pub fn share(&self) -> f64 {
        self.sizing.share
    }

    fn grow(&mut self, steps: f64, entries: usize) {
        self.sizing.share =
            (self.sizing.share + steps / (entries as f64 + DAMPING)).clamp(MIN_SHARE, MAX_SHARE);
    }

    #[inline]
    pub fn note_eviction(&mut self) {
        if self.sizing.unearned_evictions < 2 * MIN_EVIDENCE {
            self.sizing.unearned_evictions += 1;
        }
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
            self.grow(-worth.min(1.0) * self.sizing.share * self.sizing.share, entries);
        }
    }

    /// Takes up the share that a restored window has.
    pub fn adopt<S: Storage>(&mut self, share: f64, shared: Option<&SharedSizing<S>>) {
        if self.adapts {
            let share = share.clamp(MIN_SHARE, MAX_SHARE);
            (self.sizing.share, self.before.share) = (share, share);
            if let Some(shared) = shared {
                shared.share.set(share);
            }
        }
    }

    #[inline]
    pub fn note_main_hit(&mut self) {
        self.sizing.unearned_evictions = self.sizing.unearned_evictions.saturating_sub(HIT_CREDIT);
        self.sizing.near_misses = self.sizing.near_misses.saturating_sub(HIT_CREDIT);
    }

    /// Whether the main space is doing so badly that misses are worth hearing about.
    #[inline]
    pub fn is_starved(&self) -> bool {
        self.sizing.unearned_evictions > MIN_EVIDENCE
            && self.adapts
            && self.sizing.share < MAX_SHARE
    }

    /// Counts this many misses that plain LRU would have hit.
    pub fn note_near_misses(&mut self, count: usize, entries: usize) {
        let enough = MIN_EVIDENCE + entries / 4;
        self.sizing.near_misses = (self.sizing.near_misses + count).min(enough + enough / 4);
        if self.sizing.near_misses > enough {
            self.grow(STEP * count as f64, entries);
        }
    }
}
