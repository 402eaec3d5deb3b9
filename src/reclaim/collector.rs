//! A cache's epoch, and the garbage that no one thread owns.
//!
//! That is what a thread's own scan found held, what it had no time to free, and what idle threads have left.
//! It comes to the inbox in bags. A *sorting* scans the reservations, and sorts the inbox into what can be freed
//! and what is held. Threads then take the bags that can be freed one at a time, so that a thread which stalls
//! in a destructor has little in hand. All that is here and is not held is the *backlog*.
//!
//! # Orderings
//!
//! An item is unlinked before it is retired, and the rings, the inbox and the mutex carry that order on to a
//! scan's fence. The epoch is advanced with `Release` and loaded for a pin with `Acquire`, so a pin of the new
//! epoch sees the array that a resize has just made the root. `reservation` argues the rest.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::hazards::{Hazards, Holder};
use super::local::Local;
use super::reach::Epoch;
use super::record::Record;
use super::retired::{self, Bag, Footprint, Retired};
use super::threads::Threads;
use crate::ring::Inbox;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, MODEL, Mutex, Wait, hint};

/// The least and the most bytes in a thread's batch, and what all threads share on top of the least.
const BATCH_BYTES: [u64; 3] = [1 << 10, 16 << 10, 128 << 10];
/// The same for its pool of spare blocks.
const POOL_BYTES: [u64; 3] = [2 << 10, 24 << 10, 192 << 10];
/// A writer has at most two batches of its own, and one that it is reporting or freeing for others.
const BATCH_VALUES: u64 = 9;
const BATCH_CALLBACKS: u32 = 64;
/// How many bytes of garbage are worth a look at one thread's reservations.
const BYTES_PER_THREAD: u64 = 256;

/// How large the backlog may grow before writers have to see to it.
#[derive(Clone, Copy, PartialEq)]
pub struct Allowance {
    pub bytes: u64,
    /// Of the values that have destructors.
    pub values: u64,
}

/// A count of bytes and of values that threads share. It only steers when work is done.
#[derive(Default)]
struct Gauge {
    bytes: hint::AtomicU64,
    values: hint::AtomicU64,
}

impl Gauge {
    #[inline]
    fn get(&self) -> Allowance {
        Allowance { bytes: self.bytes.load(Relaxed), values: self.values.load(Relaxed) }
    }

    fn set(&self, to: Allowance) {
        hint::update(&self.bytes, to.bytes);
        hint::update(&self.values, to.values);
    }

    fn add(&self, footprint: Footprint, sign: i64) {
        self.bytes.fetch_add(footprint.bytes.wrapping_mul(sign as u64), Relaxed);
        if footprint.values > 0 {
            self.values.fetch_add(u64::from(footprint.values).wrapping_mul(sign as u64), Relaxed);
        }
    }
}

/// What each write reads, and few write.
#[derive(Default)]
struct Hints {
    allowance: Gauge,
    batch_limit: Gauge,
    /// Whether the backlog is over its allowance.
    congested: hint::AtomicBool,
    /// The latest epoch of a stale pin, or 0 if the last scan saw none.
    stale_epoch: hint::AtomicU64,
    /// A bit for the tag of each of those pins.
    stale_tags: [hint::AtomicU64; 4],
}

#[derive(Default)]
struct Queues {
    inbox: Inbox<Bag>,
    /// What is in the inbox.
    unsorted: Gauge,
    backlog: Gauge,
    /// How many bags are ready to be freed.
    reclaimable: hint::AtomicUsize,
    sorted: Mutex<Sorted>,
}

#[derive(Default)]
struct Sorted {
    reclaimable: VecDeque<Bag>,
    held: Vec<Held>,
}

struct Held {
    item: Retired,
    /// The epoch of the first sorting after its retirement.
    retired: Epoch,
    holder: Holder,
}

pub struct Collector {
    epoch: AtomicU64,
    threads: Arc<Threads>,
    hints: Hints,
    queues: CachePadded<Queues>,
    #[cfg(test)]
    scans: hint::AtomicU64,
}

impl Collector {
    pub(super) fn new() -> Self {
        let collector = Self {
            epoch: AtomicU64::new(Epoch::FIRST.0),
            threads: Arc::new(Threads::new()),
            hints: Hints::default(),
            queues: CachePadded::default(),
            #[cfg(test)]
            scans: 0.into(),
        };
        collector.set_allowance(Allowance { bytes: u64::MAX, values: u64::MAX });
        collector
    }

    #[inline]
    pub(super) fn threads(&self) -> &Arc<Threads> {
        &self.threads
    }

    #[inline(always)]
    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Acquire))
    }

    /// Makes every pin stale.
    pub fn advance(&self) {
        self.epoch.fetch_add(Epoch::STEP, Release);
    }

    /// The epoch of a stale pin that may have this tag. While there is one, a new entry with that tag should
    /// record its birth, and an older one should be given no new value. Either answer is safe.
    #[inline(always)]
    pub fn stale_pin(&self, tag: u8) -> Option<Epoch> {
        let epoch = self.hints.stale_epoch.load(Relaxed);
        let tags = &self.hints.stale_tags[usize::from(tag / 64)];
        (epoch != 0 && tags.load(Relaxed) >> (tag % 64) & 1 == 1).then_some(Epoch(epoch))
    }

    /// Looks at every reservation, and tells writers of the stale pins.
    pub(super) fn scan(&self) -> Hazards {
        #[cfg(test)]
        self.scans.fetch_add(1, Relaxed);
        let (hazards, mut latest, mut tags) =
            (Hazards::scan(&self.threads, &self.epoch), 0, [0; 4]);
        for (tag, epoch) in hazards.stale_pins() {
            latest = latest.max(epoch.0);
            tags[usize::from(tag / 64)] |= 1 << (tag % 64);
        }
        if latest != 0 {
            self.hints
                .stale_tags
                .iter()
                .zip(tags)
                .for_each(|(word, tags)| hint::update(word, tags));
        }
        hint::update(&self.hints.stale_epoch, latest);
        hazards
    }

    /// For a table that is about to grow. A stale pin must not come to hold a share of all that is added.
    pub fn look_for_stale_pins(&self) {
        self.scan();
    }

    pub fn allowance(&self) -> Allowance {
        self.hints.allowance.get()
    }

    /// It also divides the threads' batches among as many threads as there now are.
    pub fn set_allowance(&self, allowance: Allowance) {
        self.hints.allowance.set(allowance);
        let values = BATCH_VALUES + allowance.values / 8 / self.rounded_threads();
        self.hints.batch_limit.set(Allowance {
            bytes: self.thread_share(BATCH_BYTES),
            values: values.min(BATCH_CALLBACKS.into()),
        });
    }

    fn rounded_threads(&self) -> u64 {
        self.threads.len().max(1).next_power_of_two() as u64
    }

    fn thread_share(&self, [least, most, shared]: [u64; 3]) -> u64 {
        (least + shared / self.rounded_threads()).min(most)
    }

    pub(super) fn pool_limit(&self) -> usize {
        self.thread_share(POOL_BYTES) as usize
    }

    /// How much garbage, or how many notifications, one thread should take in hand at a time.
    #[inline]
    pub fn batch_limit(&self) -> Footprint {
        let Allowance { bytes, values } = self.hints.batch_limit.get();
        Footprint { bytes, values: values as u32, callbacks: BATCH_CALLBACKS }
    }

    pub fn backlog(&self) -> Allowance {
        self.queues.backlog.get()
    }

    /// Counts something that keeps removed values alive, until [`remove_backlog`](Self::remove_backlog).
    pub fn add_backlog(&self, footprint: Footprint) {
        self.queues.backlog.add(footprint, 1);
        self.update_congestion();
    }

    pub fn remove_backlog(&self, footprint: Footprint) {
        self.queues.backlog.add(footprint, -1);
        self.update_congestion();
    }

    /// Whether the backlog was over its allowance when it last changed.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.hints.congested.load(Relaxed)
    }

    pub fn update_congestion(&self) {
        let (backlog, allowance) = (self.backlog(), self.allowance());
        let congested = backlog.bytes > allowance.bytes || backlog.values > allowance.values;
        if congested != self.is_congested() {
            self.hints.congested.store(congested, Relaxed);
        }
    }

    pub(super) fn send(&self, bag: Bag) {
        if !bag.items.is_empty() {
            self.queues.unsorted.add(bag.footprint, 1);
            self.add_backlog(bag.footprint);
            self.queues.inbox.push(bag);
        }
    }

    /// Takes over whichever of a thread's items are held.
    #[inline]
    pub(super) fn keep_held(&self, items: &mut Vec<Retired>, hazards: &Hazards, retired: Epoch) {
        let (mut held, mut index) =
            (Bag::default(), if hazards.is_empty() { items.len() } else { 0 });
        while let Some(item) = items.get(index) {
            match hazards.holder(item, retired) {
                Some(_) => held.push(items.swap_remove(index)),
                None => index += 1,
            }
        }
        self.send(held);
    }

    /// Takes over a thread's garbage, unless another thread is doing so.
    pub(super) fn gather_from(&self, record: &Record) {
        let ring = Some(&record.garbage).filter(|ring| !ring.is_empty());
        if let Some(mut ring) = ring.and_then(|ring| ring.lock(Wait::Never)) {
            let mut bag = Bag::default();
            ring.drain(|(), item| bag.push(item));
            self.send(bag);
        }
    }

    /// Takes over every thread's garbage.
    pub fn gather(&self) {
        self.threads.for_each(|record| self.gather_from(record));
    }

    pub fn is_worth_a_scan(&self, bytes: u64) -> bool {
        let threads = self.threads.len() as u64;
        threads <= 8 || bytes >= (threads * BYTES_PER_THREAD).min(self.allowance().bytes / 4)
    }

    /// Whether enough is in the inbox to be worth a look at every thread.
    #[inline]
    pub fn sorting_is_due(&self) -> bool {
        let unsorted = self.queues.unsorted.get();
        unsorted.bytes > 0
            && (MODEL
                || self.is_worth_a_scan(unsorted.bytes)
                || unsorted.values >= self.allowance().values / 4)
    }

    /// Finds out what can be freed. Returns the epoch in which it began, or `None` if it would have had to wait.
    pub fn sort(&self, wait: Wait) -> Option<Epoch> {
        let sorted = &mut *self.queues.sorted.lock_if(wait)?;
        let (bags, hazards) = (self.queues.inbox.take_all(), self.scan());
        let (epoch, mut held) = (hazards.epoch, mem::take(&mut sorted.held));
        for mut bag in bags {
            self.queues.unsorted.add(bag.footprint, -1);
            let mut index = if hazards.is_empty() { bag.items.len() } else { 0 };
            while let Some(item) = bag.items.get(index) {
                let Some(holder) = hazards.holder(item, epoch) else {
                    index += 1;
                    continue;
                };
                bag.footprint -= item.footprint();
                self.queues.backlog.add(item.footprint(), -1);
                held.push(Held { item: bag.items.swap_remove(index), retired: epoch, holder });
            }
            sorted.reclaimable.extend(Some(bag).filter(|bag| !bag.items.is_empty()));
        }
        self.review(sorted, held, &hazards);
        if sorted.held.iter().any(|held| held.holder == Holder::Pin) {
            self.advance();
            let held = mem::take(&mut sorted.held);
            self.review(sorted, held, &self.scan());
        }
        self.queues.reclaimable.store(sorted.reclaimable.len(), Relaxed);
        self.update_congestion();
        Some(epoch)
    }

    /// Moves to the backlog whichever of the items are no longer held.
    fn review(&self, sorted: &mut Sorted, items: Vec<Held>, hazards: &Hazards) {
        let limit = self.batch_limit();
        // One `Arc` may have been stored many times, and one count on it is enough for its guards.
        let mut kept_values = BTreeSet::new();
        for Held { mut item, retired, .. } in items {
            match hazards.holder(&item, retired) {
                None => {}
                Some(Holder::Address)
                    if item.object.is_none() && !kept_values.insert(item.value) => {}
                Some(holder @ (Holder::ValueOnly | Holder::EntryOnly)) => {
                    // SAFETY: it has been retired.
                    let mut kept = unsafe { item.split_off_value() };
                    if holder == Holder::EntryOnly {
                        mem::swap(&mut item, &mut kept);
                    }
                    sorted.held.push(Held { item: kept, retired, holder });
                }
                Some(holder) => {
                    sorted.held.push(Held { item, retired, holder });
                    continue;
                }
            }
            self.queues.backlog.add(item.footprint(), 1);
            match sorted.reclaimable.back_mut().filter(|bag| !bag.footprint.fills(limit)) {
                Some(bag) => bag.push(item),
                None => sorted.reclaimable.push_back(Bag::from_iter([item])),
            }
        }
    }

    #[inline]
    pub fn has_reclaimable(&self) -> bool {
        self.queues.reclaimable.load(Relaxed) > 0
    }

    /// Frees one bag if there is one that `accept` accepts, and returns its footprint. It runs users' destructors.
    pub fn free_bag(
        &self,
        local: Local<'_>,
        wait: Wait,
        accept: impl FnOnce(Footprint) -> bool,
    ) -> Option<Footprint> {
        let mut sorted = self.has_reclaimable().then(|| self.queues.sorted.lock_if(wait))??;
        sorted.reclaimable.front().filter(|bag| accept(bag.footprint))?;
        let bag = sorted.reclaimable.pop_front()?;
        if sorted.reclaimable.is_empty() {
            sorted.reclaimable.shrink_to(4);
        }
        self.queues.reclaimable.store(sorted.reclaimable.len(), Relaxed);
        drop(sorted);
        self.remove_backlog(bag.footprint);
        local.scratch().pool().set_limit(self.pool_limit());
        // SAFETY: a scan has shown that nobody can reach what is in these bags.
        unsafe { retired::free(&bag.items, Some(local.scratch())) };
        Some(bag.footprint)
    }

    /// Whether a pin still holds something that a sorting in this epoch looked at.
    pub fn is_pinned_since(&self, epoch: Epoch) -> bool {
        let is_pinned = |held: &Held| matches!(held.holder, Holder::Pin | Holder::StalePin);
        self.queues.sorted.lock().held.iter().any(|held| is_pinned(held) && held.retired <= epoch)
    }

    /// Whether anything has been retired and not freed, or it cannot tell without waiting.
    pub fn has_garbage(&self) -> bool {
        let mut has_gathered = false;
        self.threads.for_each(|record| has_gathered |= !record.garbage.is_empty());
        has_gathered
            || self.backlog().bytes > 0
            || self.queues.sorted.try_lock().is_none_or(|sorted| !sorted.held.is_empty())
            // A sorting may just have moved it from there.
            || self.backlog().bytes > 0
    }
}

#[cfg(any(test, chickadee_loom))]
impl Collector {
    #[cfg(test)]
    pub fn scans(&self) -> u64 {
        self.scans.load(Relaxed)
    }

    /// How many items the last sorting found held, and their bytes.
    pub fn held(&self) -> (usize, u64) {
        let held = &self.queues.sorted.lock().held;
        (held.len(), held.iter().map(|held| u64::from(held.item.size)).sum())
    }

    /// Runs `meanwhile` as a thread that stalls in a sorting would.
    #[cfg(test)]
    pub fn hold_lock(&self, meanwhile: impl FnOnce()) {
        let _sorted = self.queues.sorted.lock();
        meanwhile();
    }
}

impl Drop for Collector {
    /// Frees everything. Every pin and guard borrows the domain, so none can read again. A guard may
    /// still be dropped, which touches only its thread's record, or a count of its own.
    fn drop(&mut self) {
        self.gather();
        let Sorted { mut reclaimable, held } = mem::take(&mut *self.queues.sorted.lock());
        self.queues.inbox.move_to(&mut reclaimable);
        let held = held.into_iter().map(|held| held.item);
        for item in reclaimable.into_iter().flat_map(|bag| bag.items).chain(held) {
            // SAFETY: as above.
            unsafe { retired::free(&[item], None) };
        }
    }
}
