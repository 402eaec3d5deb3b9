//! What callers and a round of maintenance both touch. None of it is under the maintenance lock.

use crossbeam_utils::CachePadded;

use super::bags::Bags;
use super::callbacks;
use super::events::WriteEvent;
use super::totals::{Common, Limits, Totals};
use crate::ring::{ReadRings, WriteProducer};
use crate::sync::hint::{AtomicBool, AtomicU64, AtomicUsize};
use crate::table::Table;

pub struct Shared {
    pub table: Table,
    pub reads: ReadRings,
    pub writes: WriteProducer<WriteEvent, Common>,
    pub bags: Bags,
    pub limits: Limits,
    /// Whether the policy needs every hit and every write.
    pub exact: bool,
    /// Whether the policy wants to hear of misses, which is rare.
    pub wants_misses: AtomicBool,
    /// How many queued events call for a drain. It is 0 if the last round left work for a writer.
    pub drain_at: AtomicUsize,
    pub hints: CachePadded<Hints>,
}

/// Values that only steer when maintenance runs, so that a stale one is harmless.
pub struct Hints {
    /// No entry expires before this.
    pub next_due: AtomicU64,
    /// The count of grace periods at which a writer last gave up waiting for the next.
    pub stalled_at: AtomicU64,
    /// How many loads are running. Each has a marker in the table.
    pub flights: AtomicUsize,
    pub in_hand: callbacks::InHand,
}

impl Shared {
    #[inline(always)]
    pub fn totals(&self) -> Totals<'_> {
        Totals::new(self.writes.beside(), &self.limits)
    }
}
