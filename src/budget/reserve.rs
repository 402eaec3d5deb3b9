//! The room that a tenant's minimum keeps from other namespaces' entries.
//!
//! An entry evicts lower priorities whatever their minimums, and never higher ones. So a minimum only keeps entries of
//! the same priority from it: as many as it still covers beside the tenant's higher ones.

use super::tally::{Charge, from_priority};
use super::terms::Terms;
use crate::Priority;
use crate::policy::Usage;

/// For each priority that can be evicted.
pub type ByPriority = [Usage; Priority::Pinned as usize];

/// Entries whose sizes are within a factor of two.
struct Band {
    usage: Usage,
    /// As of any time since the band was empty.
    smallest: usize,
    largest: usize,
}

/// The sizes of a tenant's entries. The policy chooses which of them a minimum keeps, so in the unit that the
/// minimum is not in, it has to be taken to keep the most that it could.
#[derive(Default)]
pub struct Sizes(Vec<((Priority, u32), Band)>);

fn band_of(charge: Charge) -> (Priority, u32) {
    (charge.priority, charge.size.max(1).ilog2())
}

impl Sizes {
    /// The bands are in order.
    #[inline]
    fn find(&self, charge: Charge) -> Result<usize, usize> {
        self.0.binary_search_by_key(&band_of(charge), |(key, _)| *key)
    }

    pub fn add(&mut self, charge: Charge) {
        let index = self.find(charge).unwrap_or_else(|index| {
            self.0.reserve_exact(1);
            self.0.insert(
                index,
                (
                    band_of(charge),
                    Band { usage: Usage::default(), smallest: usize::MAX, largest: 0 },
                ),
            );
            index
        });
        let (_, band) = &mut self.0[index];
        band.usage = band.usage.plus(Usage::of(charge.size));
        (band.smallest, band.largest) =
            (band.smallest.min(charge.size), band.largest.max(charge.size));
    }

    pub fn remove(&mut self, charge: Charge) {
        let index = self.find(charge).expect("it was added");
        let (_, band) = &mut self.0[index];
        band.usage = band.usage.minus(Usage::of(charge.size));
        if band.usage.entries == 0 {
            self.0.remove(index);
            self.0.shrink_to(2 * self.0.len());
        }
    }

    /// The smallest first.
    fn bands(&self, priority: Priority) -> impl DoubleEndedIterator<Item = &Band> {
        self.0.iter().filter(move |(key, _)| key.0 == priority).map(|(_, band)| band)
    }

    /// The most bytes that this many entries can take.
    fn most_bytes(&self, priority: Priority, mut entries: usize) -> u128 {
        let take = |band: &Band| {
            let count = band.usage.entries.min(entries);
            entries -= count;
            let left_out = (band.usage.entries - count) as u128 * band.smallest as u128;
            (band.usage.bytes - left_out).min(count as u128 * band.largest as u128)
        };
        self.bands(priority).rev().map(take).sum()
    }

    /// The most entries that fit in this many bytes.
    fn most_entries(&self, priority: Priority, mut bytes: u128) -> usize {
        let take = |band: &Band| {
            let count = (bytes / band.smallest.max(1) as u128).min(band.usage.entries as u128);
            bytes = bytes.saturating_sub(band.usage.bytes);
            count as usize
        };
        self.bands(priority).map(take).sum()
    }

    /// Whether a minimum has room for the smallest standard entry.
    #[inline]
    pub fn has_one_within(&self, minimum: Usage) -> bool {
        self.bands(Priority::Standard)
            .next()
            .is_some_and(|band| Usage::of(band.smallest).is_covered_by(minimum))
    }

    /// What the tenant's minimum keeps.
    pub fn reserved(&self, terms: &Terms) -> ByPriority {
        let usage = terms.usage();
        let mut reserved = ByPriority::default();
        for (tier, reserved) in
            reserved.iter_mut().enumerate().filter(|&(tier, _)| usage[tier].entries > 0)
        {
            let priority = Priority::ALL[tier];
            let left = terms.minimum().minus(from_priority(&usage, priority.lowest_that_blocks()));
            let converted = Usage {
                entries: self.most_entries(priority, left.bytes),
                bytes: self.most_bytes(priority, left.entries),
            };
            // A part of an entry's room keeps no entry.
            let bytes = if converted.entries == 0 { 0 } else { left.bytes };
            *reserved = Usage { bytes, ..left }.max(converted).min(usage[tier]);
        }
        reserved
    }

    /// How many entries of this priority the tenant can lose, with each taken while it is over its minimum.
    pub fn surplus(&self, terms: &Terms, priority: Priority) -> usize {
        let over = terms.total().minus(terms.minimum());
        let largest = self.bands(priority).next_back().map_or(1, |band| band.largest.max(1));
        over.bytes.div_ceil(largest as u128).min(over.entries as u128) as usize
    }
}
