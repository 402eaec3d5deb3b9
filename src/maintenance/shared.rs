//! What callers and a round both touch. None of it is under the maintenance lock.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::events::WriteEvent;
use super::leftovers::Leftovers;
use super::notifier::Notifier;
use super::totals::{Common, Limits, Totals};
use crate::reclaim::Allowance;
use crate::ring::{ReadRings, WriteProducer};
use crate::sync::hint::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use crate::table::Table;

/// The least backlog of garbage that writers have to see to.
const MIN_ALLOWANCE: Allowance = Allowance { bytes: 384 << 10, values: 32 };

pub struct Shared {
    pub table: Table,
    pub reads: ReadRings,
    pub writes: WriteProducer<WriteEvent, Common>,
    pub limits: Limits,
    /// Whether the user has limited the number of entries.
    pub limits_entries: bool,
    /// Whether the policy needs every hit and every write.
    pub exact: bool,
    /// The highest tag whose misses the policy wants to hear of. It is usually 0, which no key has.
    pub wanted_misses: AtomicU8,
    /// Whether the policy may have entries that have been invalidated.
    pub has_invalidated: AtomicBool,
    /// How many queued events call for a drain.
    pub drain_at: AtomicUsize,
    /// No entry expires before this.
    pub next_due: AtomicU64,
    /// How many placeholders were linked into long chains, and so should make the table grow.
    pub crowding_placeholders: AtomicUsize,
    pub leftovers: Arc<Leftovers>,
    pub notifier: CachePadded<Notifier>,
}

impl Shared {
    #[inline]
    pub fn totals(&self) -> Totals<'_> {
        Totals::new(self.writes.beside(), &self.limits)
    }

    /// How much garbage may wait to be freed, beside a full cache.
    pub fn allowance(&self) -> Allowance {
        let totals = self.totals();
        Allowance {
            bytes: match totals.max_size() {
                // Rounded, so that it seldom changes.
                usize::MAX => (totals.size() as u64 / 2 + (8 << 20)) >> 20 << 20,
                max_size => max_size as u64 / 32 + MIN_ALLOWANCE.bytes,
            },
            values: if self.limits_entries {
                totals.limit().entries as u64 / 16 + MIN_ALLOWANCE.values
            } else {
                u64::MAX
            },
        }
    }

    /// Whether the entries and the garbage together are over a limit and its allowance.
    pub fn is_bound_at_stake(&self) -> bool {
        let collector = self.table.collector();
        let (backlog, allowance) = (collector.backlog(), collector.allowance());
        let room = self.totals().limit().minus(self.totals().usage());
        u128::from(backlog.bytes.saturating_sub(allowance.bytes)) > room.bytes
            || backlog.values.saturating_sub(allowance.values) > room.entries as u64
    }
}
