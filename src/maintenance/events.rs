//! What writers tell a round. Each thread has its own ring, which any thread can drain. No event is lost.
//!
//! # Orderings
//!
//! A writer pushes an entry, fences, and then lowers `pending_due`. Whoever drains every ring resets that, fences, and
//! then looks at the rings. So an entry that it misses has lowered it again.

use super::partition::PartitionId;
use super::reads::ReadEvent;
use crate::entry::{EntryHandle, NEVER, Resident};
use crate::policy::Standing;
use crate::reclaim::{Domain, Local, ThreadRings};
use crate::ring::{Inbox, WriteRing};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU64, MODEL, fence, hint};

/// The least and the most events that call for a drain.
const MIN_BATCH: usize = if MODEL { 2 } else { 8 };
pub const BATCH: usize = if MODEL { 2 } else { 128 };
/// An entry's arrival and its departure may be applied in either order.
pub enum WriteEvent {
    Arrive(Resident),
    /// An entry that has earned its standing elsewhere.
    Restore(Resident, Standing),
    Depart(EntryHandle),
    /// One key's old entry and its new one.
    Replace(EntryHandle, Resident),
}

/// What has left a ring and is not applied yet. It goes with the ring's lock, and is empty unless a round was blocked.
pub struct Backlog {
    pub reads: Vec<ReadEvent>,
    /// Each with the entry that takes its place.
    pub departures: Vec<(EntryHandle, Option<Resident>)>,
    /// New entries that are plain and standard, and all others.
    pub arrivals: Vec<Resident>,
    pub others: Vec<(Resident, Option<Standing>)>,
    /// The plain partition that it last fed.
    pub last: PartitionId,
    /// How many rounds its thread has run.
    pub rounds: usize,
    /// The ring's tail when another thread last looked for an idle ring.
    pub seen_tail: Option<usize>,
}

impl Default for Backlog {
    fn default() -> Self {
        let (reads, departures, arrivals, others) = Default::default();
        Self {
            reads,
            departures,
            arrivals,
            others,
            last: PartitionId::FIRST,
            rounds: 0,
            seen_tail: None,
        }
    }
}

impl Backlog {
    #[inline]
    pub fn len(&self) -> usize {
        self.departures.len() + self.arrivals.len() + self.others.len()
    }

    #[inline]
    pub fn add_arrival(&mut self, resident: Resident) {
        if !resident.entry().is_tenants()
            && resident.entry().priority() == crate::Priority::Standard
        {
            self.arrivals.push(resident);
        } else {
            self.others.push((resident, None));
        }
    }

    pub fn shrink_to(&mut self, events: usize) {
        self.reads.shrink_to(events);
        self.departures.shrink_to(events);
        self.arrivals.shrink_to(events);
        self.others.shrink_to(events);
    }
}

pub struct Events {
    pub rings: ThreadRings<WriteEvent, Backlog>,
    /// Those that found their ring full. Any drain takes them.
    pub overflow: Inbox<WriteEvent>,
    /// How many slots a ring should have.
    batch: hint::AtomicUsize,
    /// No entry that is still in a ring expires before this.
    pending_due: AtomicU64,
}

impl Events {
    pub fn new(domain: &Domain) -> Self {
        let (rings, pending_due) = (ThreadRings::new(domain), AtomicU64::new(NEVER));
        Self { rings, overflow: Inbox::default(), batch: MIN_BATCH.into(), pending_due }
    }

    /// Returns how many more events fit before the caller has to drain. It never waits.
    #[inline(always)]
    pub fn push(&self, local: Local<'_>, event: WriteEvent) -> usize {
        self.rings.own(local).push(event).unwrap_or_else(|event| self.push_to_full(local, event))
    }

    #[cold]
    fn push_to_full(&self, local: Local<'_>, event: WriteEvent) -> usize {
        self.grow(local);
        self.rings.own(local).push(event).unwrap_or_else(|event| {
            self.overflow.push(event);
            0
        })
    }

    /// Gives the thread's ring room for a batch.
    fn grow(&self, local: Local<'_>) {
        let ring = self.rings.own(local);
        if ring.capacity() < self.batch() {
            ring.grow(self.batch());
        }
    }

    /// The thread's ring. If that is in use, it has room for a batch.
    #[inline]
    pub fn ready<'a>(&'a self, local: Local<'a>) -> &'a WriteRing<WriteEvent, Backlog> {
        let ring = self.rings.own(local);
        if ring.capacity() < self.batch() && !ring.shared().is_empty() {
            ring.grow(self.batch());
        }
        ring.shared()
    }

    #[inline]
    pub fn batch(&self) -> usize {
        self.batch.load(Relaxed)
    }

    /// A small table must not fall far behind its entries.
    #[inline]
    pub fn follow(&self, entries: usize) {
        let batch = 1 << (entries / 2).clamp(MIN_BATCH, BATCH).ilog2();
        if batch != self.batch() {
            self.batch.store(batch, Relaxed);
        }
    }

    #[inline]
    pub fn pending_due(&self) -> u64 {
        self.pending_due.load(Relaxed)
    }

    /// For a thread that has pushed an entry which is due then, and has fenced.
    #[inline]
    pub fn note_due(&self, due: u64) {
        if due < self.pending_due() {
            self.pending_due.fetch_min(due, Relaxed);
        }
    }

    /// Call this before every ring is drained. If that fails, [note](Self::note_due) the result again.
    pub fn take_pending_due(&self) -> u64 {
        let due =
            if self.pending_due() == NEVER { NEVER } else { self.pending_due.swap(NEVER, Relaxed) };
        fence(SeqCst);
        due
    }
}
