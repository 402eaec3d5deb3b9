//! The partitions of the entries that are no tenant's, and which of them a round should use.
//!
//! They share one history and one clock, so that they behave as one policy. For that they have to age alike. So a batch
//! goes to a partition that has not been fed more than the others, and room comes from one that is not emptier.

use crossbeam_utils::CachePadded;

use super::partition::{MAX_PLAIN, Partition, PartitionId};
use crate::budget::Survey;
use crate::entry::NEVER;
use crate::policy::Usage;
use crate::ring::Slots;
use crate::sync::{MODEL, Mutex, Ordering::Relaxed, hint};

/// With fewer entries than this, a partition would cost hits.
const MIN_ENTRIES: usize = if MODEL || cfg!(test) { 1 } else { 256 };

/// So would one with room for fewer than this many of the largest entries, as each of those would displace its best.
const MIN_LARGEST: u128 = if MODEL || cfg!(test) { 1 } else { 16 };

/// A small cache evicts so few entries at a time that more partitions would only slow it. So it waits for this many times
/// as many entries before it adds one of its own accord.
const WIDENING: usize = 8;

/// A partition's lock, and what its holders tell other threads.
pub struct Cell {
    pub partition: Mutex<Option<Box<Partition>>>,
    /// No entry expires before this.
    pub next_due: hint::AtomicU64,
    /// What its standard entries take.
    entries: hint::AtomicU64,
    bytes: hint::AtomicU64,
    /// How many entries have arrived.
    fed: hint::AtomicU64,
}

impl Cell {
    fn new() -> CachePadded<Self> {
        let (partition, next_due) = (Mutex::default(), NEVER.into());
        CachePadded::new(Self {
            partition,
            next_due,
            entries: 0.into(),
            bytes: 0.into(),
            fed: 0.into(),
        })
    }

    /// Says what its standard entries take.
    #[inline]
    pub fn set_usage(&self, usage: Usage) {
        self.entries.store(usage.entries as u64, Relaxed);
        self.bytes.store(usage.bytes.min(u64::MAX.into()) as u64, Relaxed);
    }

    fn cost(&self, by_entries: bool) -> u64 {
        if by_entries { &self.entries } else { &self.bytes }.load(Relaxed)
    }
}

pub struct Plain {
    cells: Slots<CachePadded<Cell>>,
    /// How many partitions a large cache should use, and how far that may rise when writers find them all busy.
    wanted: hint::AtomicUsize,
    most: usize,
    /// The size of the largest entry that has arrived.
    largest: hint::AtomicUsize,
}

impl Plain {
    /// With no fixed number, it starts with one partition, so that a single thread's evictions do not depend on `cores`.
    pub fn new(fixed: Option<usize>, cores: usize) -> Self {
        let (wanted, most) =
            (fixed.unwrap_or(1).min(MAX_PLAIN), fixed.unwrap_or(cores).min(MAX_PLAIN));
        Self { cells: Slots::default(), wanted: wanted.into(), most, largest: 1.into() }
    }

    #[inline]
    pub fn cell(&self, home: PartitionId) -> &Cell {
        self.cells.get_or_init(home.0 as usize, Cell::new)
    }

    /// Those that have ever been used.
    #[inline]
    pub fn all(&self) -> impl Iterator<Item = (PartitionId, &Cell)> {
        (0..self.cells.end())
            .filter_map(|index| Some((PartitionId(index as u32), &**self.cells.get(index)?)))
    }

    /// How many have ever been used.
    #[inline]
    pub fn used(&self) -> usize {
        self.cells.end()
    }

    #[inline]
    pub fn is_single(&self) -> bool {
        self.used() <= 1
    }

    /// Notes the size of an arrival.
    #[inline]
    pub fn note_size(&self, size: usize) {
        if size > self.largest.load(Relaxed) {
            self.largest.fetch_max(size, Relaxed);
        }
    }

    /// The most partitions that the sizes of the entries allow. A large entry never closes one, which would cost more hits.
    fn most_for_sizes(&self, cache: &Survey) -> usize {
        let room = if cache.is_by_entries() { cache.limit.bytes } else { cache.total.bytes };
        let count = room / MIN_LARGEST / self.largest.load(Relaxed) as u128;
        self.used().max(count.min(MAX_PLAIN as u128) as usize)
    }

    #[inline]
    pub fn wants_one(&self) -> bool {
        self.wanted.load(Relaxed) == 1
    }

    /// How many take new entries.
    #[inline]
    pub fn active(&self, cache: &Survey) -> usize {
        let count = self.wanted.load(Relaxed).min(cache.total.entries / MIN_ENTRIES).max(1);
        if count > self.used().max(1) {
            count.min(self.most_for_sizes(cache)).max(1)
        } else {
            count
        }
    }

    /// A writer has found all of the `active` partitions busy. Returns one more, if it may have that.
    pub fn widen(&self, active: usize, cache: &Survey) -> Option<PartitionId> {
        let most = self.most.min(cache.total.entries / MIN_ENTRIES / WIDENING);
        (active < most && active < self.most_for_sizes(cache)).then(|| {
            self.wanted.fetch_max(active + 1, Relaxed);
            PartitionId(active as u32)
        })
    }

    /// How many standard entries the others have.
    #[inline]
    pub fn siblings(&self, home: PartitionId) -> usize {
        if self.is_single() {
            return 0;
        }
        self.all()
            .filter(|&(other, _)| other != home)
            .map(|(_, cell)| cell.cost(true) as usize)
            .sum()
    }

    /// Where a batch should go. A thread stays with its `last` partition while it can, for the sake of its cache lines.
    #[inline]
    pub fn receiver(&self, last: PartitionId, active: usize) -> PartitionId {
        if active == 1 {
            return PartitionId::FIRST;
        }
        let fed = |home: &PartitionId| self.cell(*home).fed.load(Relaxed);
        let hungriest =
            (0..active as u32).map(PartitionId).min_by_key(fed).unwrap_or(PartitionId::FIRST);
        let slack = self.cell(hungriest).cost(true) / 64;
        if (last.0 as usize) < active && fed(&last) <= fed(&hungriest) + slack {
            last
        } else {
            hungriest
        }
    }

    /// Counts a batch, under the partition's lock. One that has been left behind is not owed the difference.
    #[inline]
    pub fn note_fed(&self, home: PartitionId, count: usize) {
        if !self.is_single() {
            let (cell, most) =
                (self.cell(home), self.all().map(|(_, cell)| cell.fed.load(Relaxed)).max());
            let least = most.unwrap_or(0).saturating_sub(256 + cell.cost(true) / 32);
            cell.fed.store(cell.fed.load(Relaxed).max(least) + count as u64, Relaxed);
        }
    }

    /// Which should give up standard entries: one that takes no more, or else the fullest, or `own` if that is nearly as full.
    #[inline]
    pub fn giver(&self, own: Option<PartitionId>, active: usize, by_entries: bool) -> PartitionId {
        if self.is_single() {
            return PartitionId::FIRST;
        }
        let claim = |(home, cell): (PartitionId, &Cell)| {
            let cost = cell.cost(by_entries);
            let slack = if Some(home) == own { cost / (cell.cost(true) / 32).max(64) } else { 0 };
            (home.0 as usize >= active && cost > 0, cost.saturating_add(slack))
        };
        self.all()
            .max_by_key(|&candidate| claim(candidate))
            .map_or(PartitionId::FIRST, |(home, _)| home)
    }

    pub fn next_due(&self) -> u64 {
        self.all().map(|(_, cell)| cell.next_due.load(Relaxed)).min().unwrap_or(NEVER)
    }
}
