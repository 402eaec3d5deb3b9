//! What an evictor has in common with the evictors of other partitions, if there are any.

use super::history::Tables;
use super::window::SharedSizing;
use crate::arena::{Owned, Settable, Storage};

/// An evictor's link to its peers.
pub(super) trait Peers: Send + 'static {
    type Storage: Storage;

    fn tier(&self) -> &Tier<Self::Storage>;

    /// It is `None` if the evictor's history is its own.
    fn notes(&self) -> Option<&Notes<Self::Storage>>;

    /// Whether it is one of many that each keep a history, and so has to be small.
    fn is_tenant(&self) -> bool;

    /// Moves the clock on.
    fn advance(&self, elapsed: u64);

    /// Sizes the tables for this many entries, unless a peer is doing so. Returns whether it did.
    fn resize(&self, tables: &mut Tables<Self::Storage>, entries: usize) -> bool;
}

#[derive(Default)]
pub(super) struct Real<S: Storage>(S::U64);

impl<S: Storage> Real<S> {
    #[inline]
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.get())
    }

    #[inline]
    pub fn set(&self, value: f64) {
        self.0.set(value.to_bits());
    }
}

/// What all the evictors of one priority share.
#[derive(Default)]
pub(super) struct Tier<S: Storage> {
    /// The default policy's clock, in ticks with 32 bits after the point.
    pub clock: S::U64,
    /// How stale the default policy's victims have lately been for their density, or the rank of a classic policy's last.
    pub level: Real<S>,
    /// How many uses a classic policy has counted.
    uses: S::U64,
}

/// What the evictors with one history share, besides its tables.
#[derive(Default)]
pub(super) struct Notes<S: Storage> {
    /// The number of entries that the tables are sized for.
    pub sized_for: S::U64,
    /// The last block of the sketch that was halved.
    pub hand: S::U64,
    pub window: SharedSizing<S>,
}

/// For an evictor that has no peers. It uses no atomic and no lock.
#[derive(Default)]
pub(super) struct Alone(Tier<Owned>);

impl Peers for Alone {
    type Storage = Owned;

    #[inline]
    fn tier(&self) -> &Tier<Owned> {
        &self.0
    }

    #[inline]
    fn notes(&self) -> Option<&Notes<Owned>> {
        None
    }

    fn is_tenant(&self) -> bool {
        false
    }

    #[inline]
    fn advance(&self, elapsed: u64) {
        self.0.clock.set(self.0.clock.get().wrapping_add(elapsed));
    }

    fn resize(&self, tables: &mut Tables<Owned>, entries: usize) -> bool {
        tables.follow(entries, None);
        true
    }
}

/// A classic policy's count of uses, and its age. They are the same in every partition, so that victims can be compared.
pub(super) struct Uses<P>(pub P);

impl<P: Peers> Uses<P> {
    fn count(&self) -> i64 {
        self.0.tier().uses.get() as i64
    }

    pub fn next(&self) -> i64 {
        let count = self.count() + 1;
        self.0.tier().uses.set(count as u64);
        count
    }

    /// The low bits of a count from before any recent use.
    pub fn long_ago(&self) -> u32 {
        (self.count() - (1 << 30)) as u32
    }

    /// The last count that had these low bits, or one that a race has just lost.
    pub fn widen(&self, low: u32) -> i64 {
        let count = self.count() + (1 << 20);
        count - i64::from((count as u32).wrapping_sub(low))
    }

    pub fn age(&self) -> f64 {
        self.0.tier().level.get()
    }

    pub fn set_age(&self, age: f64) {
        self.0.tier().level.set(age);
    }
}
