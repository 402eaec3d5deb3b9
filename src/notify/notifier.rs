//! The removals that their own calls have not reported, and the order in which they will be.
//!
//! Each parcel in the queue has a ticket, and they are delivered in that order. With a background thread the queue is
//! *ordered* as a whole: one thread at a time delivers it, and a call that comes after a ticket takes one too, until
//! the queue is empty. No lock is held while a listener runs.
//!
//! # Orderings
//!
//! `gate` counts the tickets, and the calls that are reporting for themselves. A turn is taken before its entries are
//! killed, and before the entry that replaces one is handed to a policy. So a later removal of the same key takes a later
//! turn. Each report ends with a `Release` store or subtraction, and starts only after an `Acquire` load has shown that those
//! of the other sort have ended. Deliverers take turns through `is_delivering`, as through a lock.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};

use super::scope;
use crate::entry::Removed;
use crate::reclaim::{Footprint, Garbage, Haste, Local};
use crate::ring::Inbox;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU32, AtomicU64, Mutex, per_thread};

/// The high half of `gate` counts tickets, and wraps.
const TICKET: u64 = 1 << 32;

/// Who should run a removal's listener.
#[derive(Clone, Copy, PartialEq)]
pub enum Reporter {
    /// The call that has removed it.
    Remover,
    /// Whichever call takes it from the queue.
    Anyone,
    /// The background thread, if there is one.
    Worker,
}

/// A place in the order of reports. It has to be [ended](Notifier::end_direct) or [used](Notifier::post).
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReportTurn {
    Direct,
    Queued(u32, Reporter),
}

/// No more removals than one thread should have in hand.
#[derive(Default)]
pub struct Parcel {
    removals: Vec<Removed>,
    pub footprint: Footprint,
    /// What its entries were charged.
    pub charge: u64,
    pub is_workers: bool,
}

per_thread! {
    /// What callbacks on this thread have removed, each with its cache's id.
    static NESTED: RefCell<VecDeque<(u64, Parcel)>> = RefCell::new(VecDeque::new());
}

#[derive(Default)]
pub struct Notifier {
    is_ordered: bool,
    gate: AtomicU64,
    /// The first ticket that has not been delivered.
    next: AtomicU32,
    inbox: Inbox<(u32, VecDeque<Parcel>)>,
    is_delivering: AtomicBool,
    /// Only the deliverer locks it.
    queue: Mutex<BTreeMap<u32, VecDeque<Parcel>>>,
}

/// Divides removals into parcels, and counts those in the backlog.
fn wrap(local: Local<'_>, removals: Vec<Removed>, is_workers: bool) -> VecDeque<Parcel> {
    let (limit, mut parcels) = (local.collector().batch_limit(), VecDeque::<Parcel>::new());
    for removed in removals {
        if parcels.back().is_none_or(|last| last.footprint.fills(limit)) {
            parcels.reserve_exact(parcels.len().max(1));
            parcels.push_back(Parcel { is_workers, ..Parcel::default() });
        }
        let parcel = parcels.back_mut().expect("there is one");
        parcel.footprint += removed.footprint();
        parcel.charge = parcel.charge.saturating_add(removed.entry().size() as u64);
        parcel.removals.push(removed);
    }
    parcels.iter().for_each(|parcel| local.collector().add_backlog(parcel.footprint));
    parcels
}

impl Parcel {
    /// Returns the garbage, to be freed.
    fn deliver(self, local: Local<'_>, haste: Haste) -> Garbage<'_> {
        // It is in this thread's hands now, and a listener that hangs should hold up no writer.
        local.collector().remove_backlog(self.footprint);
        let mut garbage = Garbage::new(local, haste);
        for removed in self.removals {
            removed.report();
            removed.release(&mut garbage);
        }
        garbage
    }
}

fn free(mut garbage: Garbage<'_>) {
    if garbage.is_urgent() {
        garbage.free();
    }
}

impl Notifier {
    pub fn new(is_ordered: bool) -> Self {
        Self { is_ordered, ..Self::default() }
    }

    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.is_ordered
    }

    /// A call's own turn if it asks for one and no ticket is outstanding, and otherwise a ticket.
    pub(super) fn take_turn(&self, reporter: Reporter) -> ReportTurn {
        let enter = |gate| ((gate / TICKET) as u32 == self.next.load(Acquire)).then(|| gate + 1);
        if reporter == Reporter::Remover && self.gate.fetch_update(Relaxed, Relaxed, enter).is_ok()
        {
            return ReportTurn::Direct;
        }
        ReportTurn::Queued((self.gate.fetch_add(TICKET, Relaxed) / TICKET) as u32, reporter)
    }

    pub(super) fn end_direct(&self) {
        self.gate.fetch_sub(1, Release);
    }

    /// Queues a ticket's removals, of which there may be none. It never waits.
    pub(super) fn post(
        &self,
        local: Local<'_>,
        ticket: u32,
        reporter: Reporter,
        removals: Vec<Removed>,
    ) {
        self.inbox.push((ticket, wrap(local, removals, reporter == Reporter::Worker)));
    }

    /// Leaves removals to the loop that is running callbacks on this thread, or if there is none, to the queue.
    pub(super) fn leave(&self, local: Local<'_>, removals: Vec<Removed>) {
        let (cache, mut parcels) = (local.domain().id(), wrap(local, removals, false));
        if scope::leave_to_outer_loop(cache) && !self.is_ordered {
            let _ = NESTED.try_with(|nested| {
                nested.borrow_mut().extend(parcels.drain(..).map(|parcel| (cache, parcel)));
            });
        }
        self.enqueue(parcels);
    }

    fn enqueue(&self, parcels: VecDeque<Parcel>) {
        if !parcels.is_empty() {
            self.inbox.push(((self.gate.fetch_add(TICKET, Relaxed) / TICKET) as u32, parcels));
        }
    }

    /// How many tickets there have been. It wraps.
    #[inline]
    pub fn tickets(&self) -> u32 {
        (self.gate.load(Relaxed) / TICKET) as u32
    }

    /// How many of them have been delivered.
    #[inline]
    pub fn delivered(&self) -> u32 {
        self.next.load(Acquire)
    }

    #[inline]
    pub fn has_queued(&self) -> bool {
        self.tickets() != self.delivered()
    }

    /// Tells the listeners of the queue's first parcel, if `accept` accepts it. Returns its footprint. It never waits.
    pub fn deliver_queued(
        &self,
        local: Local<'_>,
        accept: impl FnOnce(&Parcel) -> bool,
    ) -> Option<Footprint> {
        if !self.has_queued()
            || self.is_delivering.compare_exchange(false, true, Acquire, Relaxed).is_err()
        {
            return None;
        }
        let Some((parcel, next)) = self.take_first(accept) else {
            // Unseen by loom: the queue's lock does as much.
            self.is_delivering.store(false, Release);
            return None;
        };
        let end_turn = || {
            self.next.store(next, Release);
            self.is_delivering.store(false, Release);
        };
        let footprint = parcel.footprint;
        if self.is_ordered {
            // So that what the background thread has expired is also dropped there.
            free(parcel.deliver(local, Haste::Everything));
            end_turn();
        } else {
            end_turn();
            free(parcel.deliver(local, Haste::Later));
        }
        Some(footprint)
    }

    /// With the parcel comes the ticket that is next after it.
    fn take_first(&self, accept: impl FnOnce(&Parcel) -> bool) -> Option<(Parcel, u32)> {
        let (mut queue, ticket) = (self.queue.lock(), self.next.load(Relaxed));
        queue.extend(self.inbox.take_all());
        let parcels = queue.get_mut(&ticket).filter(|_| self.gate.load(Acquire) % TICKET == 0)?;
        parcels.front().is_none_or(accept).then_some(())?;
        let parcel = parcels.pop_front().unwrap_or_default();
        if !parcels.is_empty() {
            return Some((parcel, ticket));
        }
        queue.remove(&ticket);
        Some((parcel, ticket.wrapping_add(1)))
    }

    fn take_nested(local: Local<'_>) -> Option<Parcel> {
        let take = |nested: &RefCell<VecDeque<(u64, Parcel)>>| {
            let mut nested = nested.borrow_mut();
            let index = nested.iter().position(|(cache, _)| *cache == local.domain().id())?;
            nested.remove(index).map(|(_, parcel)| parcel)
        };
        NESTED.try_with(take).ok()?
    }

    /// As [`deliver_queued`](Self::deliver_queued), for what this thread's callbacks have removed. A
    /// parcel that is not accepted goes to the queue, and so do those after it.
    pub fn deliver_nested(
        &self,
        local: Local<'_>,
        accept: impl FnOnce(&Parcel) -> bool,
    ) -> Option<Footprint> {
        let parcel = Self::take_nested(local)?;
        let footprint = parcel.footprint;
        if accept(&parcel) {
            free(parcel.deliver(local, Haste::Later));
            return Some(footprint);
        }
        self.enqueue(
            [parcel].into_iter().chain(std::iter::from_fn(|| Self::take_nested(local))).collect(),
        );
        None
    }
}
