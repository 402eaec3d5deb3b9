//! Removals whose listeners have not been told, and the order in which they will be.
//!
//! A writer reports its own removal itself, which keeps each thread's removals in order. What a round
//! removes goes into a queue, from which any caller takes a batch at a time. What a callback removes
//! waits for the loop that is running it, on the same thread.
//!
//! With a background thread, the queue is *strict*: one thread at a time delivers it, and no writer
//! reports for itself while an earlier removal is unreported. The writer's removal joins the queue.
//!
//! # Orderings
//!
//! `gate` counts the queue's unreported removals, and the writers who are reporting for themselves. A
//! removal is counted before its entry is killed, so a writer who finds the entry dead or gone sees the
//! count. Each report ends with a `Release` subtraction, and starts only after an `Acquire` load has
//! shown that the other sort have all ended. So the listener's calls happen in order.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::scope;
use crate::RemovalCause;
use crate::entry::Removed;
use crate::reclaim::Footprint;
use crate::ring::Inbox;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, Mutex, Wait, hint, per_thread};
use crate::table::Access;

/// The low half of `gate` counts queued removals, and the high half writers.
const QUEUED: u64 = 1;
const DIRECT: u64 = 1 << 32;

#[derive(Default)]
pub struct Batch {
    removals: Vec<Removed>,
    pub footprint: Footprint,
    /// What its entries were charged.
    pub charge: u64,
    pub has_expired: bool,
}

per_thread! {
    /// What callbacks on this thread have removed, each with its cache's id.
    static NESTED: RefCell<VecDeque<(u64, Batch)>> = RefCell::new(VecDeque::new());
}

#[derive(Default)]
pub struct Notifier {
    strict: bool,
    gate: AtomicU64,
    inbox: Inbox<Batch>,
    /// If the notifier is strict, this is held while listeners run.
    queue: Mutex<VecDeque<Batch>>,
    /// How many batches have been queued, and how many have been taken.
    sent: hint::AtomicU64,
    taken: hint::AtomicU64,
    /// How many of those that a strict notifier queued have been delivered.
    delivered: hint::AtomicU64,
}

/// A writer's right to report its own removal, until this is dropped.
pub struct Turn<'a>(Option<&'a Notifier>);

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.into_iter().for_each(|notifier| notifier.finish(DIRECT));
    }
}

/// The footprint of a removal that is still to be reported.
pub fn footprint_of(removed: &Removed) -> Footprint {
    let entry = removed.entry();
    Footprint {
        bytes: entry.size().clamp(128, u32::MAX as usize) as u64,
        values: entry.kind().value_drops.into(),
        callbacks: 1,
    }
}

impl Notifier {
    pub fn new(strict: bool) -> Self {
        Self { strict, ..Self::default() }
    }

    #[inline]
    pub fn is_strict(&self) -> bool {
        self.strict
    }

    fn finish(&self, amount: u64) {
        self.gate.fetch_sub(amount, Release);
    }

    /// `None` if an earlier removal has to be reported first.
    #[inline]
    pub fn try_turn(&self) -> Option<Turn<'_>> {
        if !self.strict {
            return Some(Turn(None));
        }
        let enter = |gate| (gate % DIRECT == 0).then_some(gate + DIRECT);
        self.gate.fetch_update(Acquire, Relaxed, enter).ok().map(|_| Turn(Some(self)))
    }

    /// Says that a removal is going to be [sent](Self::send).
    #[inline]
    pub fn expect(&self) {
        if self.strict {
            self.gate.fetch_add(QUEUED, Relaxed);
        }
    }

    /// Takes back one [`expect`](Self::expect).
    pub fn unexpect(&self) {
        if self.strict {
            self.finish(QUEUED);
        }
    }

    /// Queues removals, in order. It never waits.
    pub fn send(&self, access: Access<'_>, removals: impl ExactSizeIterator<Item = Removed>) {
        let (limit, mut left) = (access.table().collector().batch_limit(), removals.len());
        let mut batch = Batch::default();
        for removed in removals {
            if batch.removals.is_empty() {
                batch.removals.reserve_exact(left.min(limit.callbacks as usize));
            }
            left -= 1;
            batch.footprint += footprint_of(&removed);
            batch.charge = batch.charge.saturating_add(removed.entry().size() as u64);
            batch.has_expired |= removed.cause() == RemovalCause::Expired;
            batch.removals.push(removed);
            if left == 0 || batch.footprint.fills(limit) {
                self.send_batch(access, std::mem::take(&mut batch));
            }
        }
    }

    fn send_batch(&self, access: Access<'_>, batch: Batch) {
        access.table().collector().add_backlog(batch.footprint);
        let (cache, mut batch) = (access.table().domain().id(), Some(batch));
        if scope::leave_to_outer_loop(cache) && !self.strict {
            let _ = NESTED.try_with(|nested| {
                nested.borrow_mut().extend(batch.take().map(|batch| (cache, batch)))
            });
        }
        batch.into_iter().for_each(|batch| self.enqueue(batch));
    }

    fn enqueue(&self, batch: Batch) {
        self.sent.fetch_add(1, Relaxed);
        self.inbox.push(batch);
    }

    #[inline]
    pub fn has_queued(&self) -> bool {
        self.taken.load(Relaxed) != self.sent.load(Relaxed)
    }

    /// How many batches have been queued so far.
    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// How many batches a strict notifier has delivered so far.
    pub fn delivered(&self) -> u64 {
        self.delivered.load(Relaxed)
    }

    /// Tells the listeners of the queue's first batch, if `accept` accepts it. Returns its footprint.
    pub fn deliver_queued(
        &self,
        access: Access<'_>,
        wait: Wait,
        accept: impl FnOnce(&Batch) -> bool,
    ) -> Option<Footprint> {
        if !self.has_queued() {
            return None;
        }
        // A strict queue's lock is held by a listener, which nobody should have to wait for.
        let mut queue = self.queue.lock_if(if self.strict { Wait::Never } else { wait })?;
        self.inbox.move_to(&mut queue);
        queue
            .front()
            .filter(|batch| (!self.strict || self.gate.load(Acquire) < DIRECT) && accept(batch))?;
        let batch = queue.pop_front()?;
        if queue.is_empty() {
            queue.shrink_to(16);
        }
        self.taken.fetch_add(1, Relaxed);
        let _only_deliverer = self.strict.then_some(queue);
        Some(self.deliver(access, batch))
    }

    fn take_nested(access: Access<'_>) -> Option<Batch> {
        let take = |nested: &RefCell<VecDeque<(u64, Batch)>>| {
            let mut nested = nested.borrow_mut();
            let index =
                nested.iter().position(|(cache, _)| *cache == access.table().domain().id())?;
            nested.remove(index).map(|(_, batch)| batch)
        };
        NESTED.try_with(take).ok()?
    }

    /// As [`deliver_queued`](Self::deliver_queued), for what this thread's callbacks have removed. A
    /// batch that is not accepted goes to the queue, and so do those after it.
    pub fn deliver_nested(
        &self,
        access: Access<'_>,
        accept: impl FnOnce(&Batch) -> bool,
    ) -> Option<Footprint> {
        let batch = Self::take_nested(access)?;
        if accept(&batch) {
            return Some(self.deliver(access, batch));
        }
        self.enqueue(batch);
        std::iter::from_fn(|| Self::take_nested(access)).for_each(|batch| self.enqueue(batch));
        None
    }

    fn deliver(&self, access: Access<'_>, batch: Batch) -> Footprint {
        let (collector, count) = (access.table().collector(), batch.removals.len());
        // It is in this thread's hands now, and a listener that hangs should hold up no writer.
        collector.remove_backlog(batch.footprint);
        let mut garbage = Vec::with_capacity(count);
        for removed in batch.removals {
            removed.report();
            removed.release(|item| garbage.push(item));
        }
        if self.strict {
            self.finish(count as u64 * QUEUED);
            // So that what the background thread has expired is also dropped there.
            if batch.has_expired {
                collector.reclaim_or_earmark(access.local(), garbage);
            } else {
                collector.reclaim_now(access.local(), garbage);
            }
            self.delivered.fetch_add(1, Relaxed);
        } else {
            access.retire(garbage);
        }
        batch.footprint
    }
}
