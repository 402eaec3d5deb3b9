//! The garbage of one table, from its retirement until it is freed.
//!
//! A thread gathers garbage in a bag of its own, and sends each full bag to the inbox. A scan sorts
//! what is in the inbox into what can be freed and what a reservation still holds. Threads then take
//! the bags that can be freed one at a time, so that a thread which stalls in a destructor has
//! little in hand. All that is in the collector, but for what guards and look-ups hold by address,
//! is the *backlog*.
//!
//! An *earmarked* item is sorted as any other, but then waits in a queue of its own, which routine upkeep
//! leaves alone. That keeps the destructors of what a background thread has expired on that thread.
//!
//! # Orderings
//!
//! An item is unlinked before it is retired, and the bag's slot, the inbox and the mutex carry that
//! order on to the scan's fence. `chain_shift` is raised before any entry is put in a coarser array.
//! It is lowered with `Release` after that array has been freed, and a scan loads it with `Acquire`
//! before it looks at any reservation. So a scan that uses the lower shift sees that every pin
//! which could be in that array has ended. Whoever unlinks an entry has locked its chain, and so has seen
//! the shift for that array. An overwrite in place takes no lock, and may see an older shift. That is enough,
//! as a value is used only under a pin of its own entry's position.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::garbage::{self, Bag, Footprint, Retired};
use super::hazards::{Hazards, Holder, PinId};
use super::local::Local;
use super::threads::Threads;
use crate::ring::Inbox;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, MODEL, Mutex, Wait, hint};

/// The least and the most that a thread's bag may hold. The fewer threads, the more.
const BAG_BYTES: [u64; 2] = [2 << 10, 16 << 10];
/// What all threads' bags together may hold on top of that minimum.
const SHARED_BAG_BYTES: u64 = 128 << 10;
/// A writer has at most its own bag, a bag that it is freeing, and a batch that it is reporting.
const BAG_VALUES: u64 = 9;
const BAG_CALLBACKS: u32 = 64;
/// An entry of this size is always guarded, as a stalled pin could otherwise hold several.
const ALWAYS_GUARDED: usize = 16 << 10;
/// How many scans a chain stays marked for guarding, after its stalled pin has ended.
const GUARDING_SCANS: u64 = 256;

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
        if self.get() != to {
            self.bytes.store(to.bytes, Relaxed);
            self.values.store(to.values, Relaxed);
        }
    }

    fn add(&self, footprint: Footprint, sign: i64) {
        self.bytes.fetch_add(footprint.bytes.wrapping_mul(sign as u64), Relaxed);
        if footprint.values > 0 {
            self.values.fetch_add(u64::from(footprint.values).wrapping_mul(sign as u64), Relaxed);
        }
    }
}

/// What each write reads, and few write.
struct Hints {
    allowance: Gauge,
    bag_limit: Gauge,
    /// Whether the backlog is over its allowance.
    congested: hint::AtomicBool,
    /// A bit for each 64th of the positions in which new entries and values should be guarded.
    guarding: hint::AtomicU64,
}

struct Queues {
    inbox: Inbox<Box<Bag>>,
    /// What is in the inbox.
    unscanned: Gauge,
    backlog: Gauge,
    /// How many bags are ready to be freed.
    reclaimable: hint::AtomicUsize,
    sorted: Mutex<Sorted>,
}

#[derive(Default)]
struct Sorted {
    reclaimable: VecDeque<Box<Bag>>,
    /// The earmarked items that can be freed.
    earmarked: VecDeque<Box<Bag>>,
    /// What each pin holds, with the number of the first scan after each item's retirement.
    pinned: BTreeMap<PinId, Vec<(Retired, u64)>>,
    pinned_footprint: Footprint,
    /// What is held by its address.
    addressed: Vec<(Retired, u64)>,
    last_scan: Hazards,
    scans: u64,
}

pub struct Collector {
    threads: Arc<Threads>,
    /// How many low bits of a position do not matter in the coarsest bucket array that is not freed.
    chain_shift: AtomicU32,
    hints: Hints,
    queues: CachePadded<Queues>,
}

impl Collector {
    pub(super) fn new() -> Self {
        let collector = Self {
            threads: Arc::new(Threads::new()),
            chain_shift: AtomicU32::new(32),
            hints: Hints {
                allowance: Gauge::default(),
                bag_limit: Gauge::default(),
                congested: false.into(),
                guarding: 0.into(),
            },
            queues: CachePadded::new(Queues {
                inbox: Inbox::default(),
                unscanned: Gauge::default(),
                backlog: Gauge::default(),
                reclaimable: 0.into(),
                sorted: Mutex::default(),
            }),
        };
        collector.set_allowance(Allowance { bytes: u64::MAX, values: u64::MAX });
        collector
    }

    #[inline]
    pub(super) fn threads(&self) -> &Arc<Threads> {
        &self.threads
    }

    /// # Safety
    ///
    /// No pin can be in a bucket array that has fewer than `32 - shift` bits, until this is called again.
    pub unsafe fn set_chain_shift(&self, shift: u32) {
        // Unseen by loom: it orders reads of entries' headers, which loom does not track.
        self.chain_shift.store(shift, Release);
    }

    fn scan_threads(&self, number: u64, previous: &Hazards) -> Hazards {
        // Unseen by loom: as for the store.
        Hazards::scan(&self.threads, self.chain_shift.load(Acquire), number, previous)
    }

    pub fn allowance(&self) -> Allowance {
        self.hints.allowance.get()
    }

    pub fn set_allowance(&self, allowance: Allowance) {
        self.hints.allowance.set(allowance);
        self.size_bags();
    }

    fn size_bags(&self) {
        let threads = self.threads.len().max(1).next_power_of_two() as u64;
        self.hints.bag_limit.set(Allowance {
            bytes: (BAG_BYTES[0] + SHARED_BAG_BYTES / threads).min(BAG_BYTES[1]),
            values: (BAG_VALUES + self.allowance().values / 8 / threads).min(BAG_CALLBACKS.into()),
        });
    }

    /// How much garbage, or how many notifications, one thread should take in hand at a time.
    #[inline]
    pub fn batch_limit(&self) -> Footprint {
        let Allowance { bytes, values } = self.hints.bag_limit.get();
        Footprint { bytes, values: values as u32, callbacks: BAG_CALLBACKS }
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

    /// Whether a new entry or value should be guarded. Either answer is safe.
    #[inline]
    pub fn should_guard(&self, position: u32, size: usize) -> bool {
        size >= ALWAYS_GUARDED || self.hints.guarding.load(Relaxed) >> (position >> 26) & 1 == 1
    }

    /// Puts items in this thread's bag. If that fills it, the thread's next tick is hastened. It
    /// never waits, and runs no user code. Returns whether the bag has held a destructor, which a sweep
    /// may have missed while the bag was in hand.
    #[inline]
    pub fn retire(&self, local: Local<'_>, items: impl IntoIterator<Item = Retired>) -> bool {
        let (slot, limit) = (&local.record().bag, self.batch_limit());
        let (mut bag, mut has_callbacks) = (slot.take().unwrap_or_default(), false);
        for item in items {
            bag.push(item);
            if bag.footprint.fills(limit) {
                has_callbacks |= bag.footprint.callbacks > 0;
                bag = self.exchange_bag(local, bag);
            }
        }
        has_callbacks |= bag.footprint.callbacks > 0;
        slot.put(bag);
        has_callbacks
    }

    #[cold]
    fn exchange_bag(&self, local: Local<'_>, full: Box<Bag>) -> Box<Bag> {
        let new =
            Bag { items: Vec::with_capacity(full.items.len()), footprint: Footprint::default() };
        self.send(full);
        local.hasten_tick();
        Box::new(new)
    }

    fn send(&self, bag: Box<Bag>) {
        if !bag.items.is_empty() {
            self.queues.unscanned.add(bag.footprint, 1);
            self.add_backlog(bag.footprint);
            self.queues.inbox.push(bag);
        }
    }

    /// Retires an item that [`free_bag`](Self::free_bag) frees only when asked to. It never waits.
    #[cold]
    pub fn earmark(&self, item: Retired) {
        self.send(Bag::of(item.earmarked()));
    }

    /// Frees at once whichever of the items no reservation holds, and retires the others. It never
    /// waits, and runs users' destructors.
    pub fn reclaim_now(
        &self,
        local: Local<'_>,
        items: impl IntoIterator<Item = Retired> + AsRef<[Retired]>,
    ) {
        self.reclaim_or(local, items, |held| _ = self.retire(local, [held]));
    }

    /// As [`reclaim_now`](Self::reclaim_now), but it earmarks the items that it cannot free.
    pub fn reclaim_or_earmark(&self, local: Local<'_>, items: Vec<Retired>) {
        self.reclaim_or(local, items, |held| self.earmark(held));
    }

    /// Frees the items that no reservation holds, and gives the others to `put_off`.
    #[inline]
    fn reclaim_or(
        &self,
        local: Local<'_>,
        items: impl IntoIterator<Item = Retired> + AsRef<[Retired]>,
        put_off: impl Fn(Retired),
    ) {
        let hazards = self.scan_threads(0, &Hazards::default());
        if items.as_ref().iter().all(|item| hazards.holder(item, 0).is_none()) {
            // SAFETY: the items were retired before the scan, which shows that nobody can reach them.
            return unsafe { garbage::free(items.as_ref(), Some(local.scratch())) };
        }
        for item in items {
            match hazards.holder(&item, 0) {
                // SAFETY: as above.
                None => unsafe { garbage::free(&[item], Some(local.scratch())) },
                Some(_) => put_off(item),
            }
        }
    }

    /// Whether enough is in the inbox to be worth a look at every thread.
    pub fn scan_is_due(&self) -> bool {
        let (unscanned, allowance) = (self.queues.unscanned.get(), self.allowance());
        let enough = (self.threads.len() as u64 * 256).min(allowance.bytes / 4);
        unscanned.bytes > 0
            && (MODEL || unscanned.bytes >= enough || unscanned.values >= allowance.values / 4)
    }

    /// Sends every thread's bag to the inbox, full or not, but for any that is being filled.
    pub fn gather_bags(&self) {
        self.threads
            .for_each(|record| record.bag.take().into_iter().for_each(|bag| self.send(bag)));
    }

    /// Finds out what can be freed. Returns the scan's number, or `None` if it would have had to wait.
    pub fn scan(&self, wait: Wait) -> Option<u64> {
        let sorted = &mut *self.queues.sorted.lock_if(wait)?;
        let first_new = sorted.reclaimable.len();
        self.queues.inbox.move_to(&mut sorted.reclaimable);
        sorted.scans += 1;
        let (number, hazards) = (sorted.scans, self.scan_threads(sorted.scans, &sorted.last_scan));

        // The new bags are in `reclaimable` already. This takes out whatever in them is still protected,
        // or is earmarked. An earmarked item arrives alone in its bag.
        let mut suspects = mem::take(&mut sorted.addressed);
        for bag in sorted.reclaimable.range_mut(first_new..) {
            self.queues.unscanned.add(bag.footprint, -1);
            let is_earmarked = bag.items.first().is_some_and(Retired::is_earmarked);
            let mut index = if hazards.is_empty() && !is_earmarked { bag.items.len() } else { 0 };
            while let Some(item) = bag.items.get(index) {
                if !is_earmarked && hazards.holder(item, number).is_none() {
                    index += 1;
                    continue;
                }
                bag.footprint -= item.footprint();
                self.queues.backlog.add(item.footprint(), -1);
                suspects.push((bag.items.swap_remove(index), number));
            }
        }
        sorted.pinned.retain(|&pin, items| {
            let has_ended = hazards.first_scan_of(pin).is_none();
            for (item, retired_at) in items.drain(..if has_ended { items.len() } else { 0 }) {
                sorted.pinned_footprint -= item.footprint();
                self.queues.backlog.add(item.footprint(), -1);
                suspects.push((item, retired_at));
            }
            !has_ended
        });
        self.sort(sorted, suspects, &hazards);
        self.update_guarding(sorted, &hazards);
        sorted.last_scan = hazards;
        self.queues.reclaimable.store(sorted.reclaimable.len(), Relaxed);
        self.update_congestion();
        self.size_bags();
        Some(number)
    }

    /// Files each item under what holds it. None of them is in the backlog.
    fn sort(&self, sorted: &mut Sorted, suspects: Vec<(Retired, u64)>, hazards: &Hazards) {
        let limit = self.batch_limit();
        // One `Arc` may have been stored many times, and one count on it is enough for its guards.
        let mut kept_values = BTreeSet::new();
        for (mut item, retired_at) in suspects {
            match hazards.holder(&item, retired_at) {
                Some(Holder::Address)
                    if item.object().is_none() && !kept_values.insert(item.value()) => {}
                Some(Holder::Address) => {
                    sorted.addressed.push((item, retired_at));
                    continue;
                }
                Some(Holder::Pin(pin)) => {
                    self.queues.backlog.add(item.footprint(), 1);
                    sorted.pinned_footprint += item.footprint();
                    sorted.pinned.entry(pin).or_default().push((item, retired_at));
                    continue;
                }
                Some(Holder::ValueOnly) => {
                    sorted.addressed.push((item.split_off_value(), retired_at))
                }
                None => {}
            }
            self.queues.backlog.add(item.footprint(), 1);
            let queue =
                if item.is_earmarked() { &mut sorted.earmarked } else { &mut sorted.reclaimable };
            match queue.back_mut().filter(|bag| !bag.footprint.fills(limit)) {
                Some(bag) => bag.push(item),
                None => queue.push_back(Bag::of(item)),
            }
        }
    }

    /// Once pins hold a good part of the allowance, has writers guard what they put in those chains.
    fn update_guarding(&self, sorted: &Sorted, hazards: &Hazards) {
        let (held, allowance) = (sorted.pinned_footprint, self.allowance());
        let old = self.hints.guarding.load(Relaxed);
        let mut new = if sorted.scans % GUARDING_SCANS == 0 { 0 } else { old };
        if held.bytes > allowance.bytes / 8 || u64::from(held.values) > allowance.values / 8 {
            for (first, last) in sorted.pinned.keys().map(|pin| hazards.chain(pin.position)) {
                new |= u64::MAX << (first >> 26) & u64::MAX >> (63 - (last >> 26));
            }
        }
        if new != old {
            self.hints.guarding.store(new, Relaxed);
        }
    }

    pub fn has_reclaimable(&self) -> bool {
        self.queues.reclaimable.load(Relaxed) > 0
    }

    /// Frees one bag if there is one that `accept` accepts, and returns its footprint. It runs users' destructors.
    /// It frees earmarked items only if `takes_earmarked` is set, and then after all others.
    pub fn free_bag(
        &self,
        local: Local<'_>,
        wait: Wait,
        takes_earmarked: bool,
        accept: impl FnOnce(Footprint) -> bool,
    ) -> Option<Footprint> {
        if !takes_earmarked && !self.has_reclaimable() {
            return None;
        }
        let mut sorted = self.queues.sorted.lock_if(wait)?;
        let Sorted { reclaimable, earmarked, .. } = &mut *sorted;
        let queue = if takes_earmarked && reclaimable.is_empty() { earmarked } else { reclaimable };
        queue.front().filter(|bag| accept(bag.footprint))?;
        let bag = queue.pop_front()?;
        if queue.is_empty() {
            queue.shrink_to(16);
        }
        self.queues.reclaimable.store(sorted.reclaimable.len(), Relaxed);
        drop(sorted);
        self.remove_backlog(bag.footprint);
        // SAFETY: a scan has shown that nobody can reach what is in either queue of bags.
        unsafe { garbage::free(&bag.items, Some(local.scratch())) };
        Some(bag.footprint)
    }

    /// Whether a pin still holds something that the scan with this number looked at.
    pub fn is_pinned_since(&self, scan: u64) -> bool {
        let sorted = self.queues.sorted.lock();
        sorted
            .pinned
            .keys()
            .any(|&pin| sorted.last_scan.first_scan_of(pin).is_some_and(|since| since <= scan))
    }

    /// Whether anything has been sent to the collector and not freed, or it cannot tell without waiting.
    pub fn has_garbage(&self) -> bool {
        // The backlog leaves out an item that a scan is moving, so look where the scan may have put it too.
        let has_filed = |sorted: &Sorted| {
            !(sorted.addressed.is_empty()
                && sorted.pinned.is_empty()
                && sorted.earmarked.is_empty())
        };
        self.backlog().bytes > 0
            || self.queues.sorted.try_lock().is_none_or(|sorted| has_filed(&sorted))
    }

    /// Drops the records of threads that have ended, if there are many or `always` is set.
    pub fn trim_threads(&self, always: bool) {
        if always || self.threads.is_mostly_vacant() {
            self.threads.trim(|bag| self.send(bag));
        }
    }

    /// Limits the allocations that are kept for reuse, beyond a few for each thread. It starts at 0.
    pub fn limit_spares(&self, bytes: usize) {
        self.threads.pool.set_max_bytes(bytes);
    }

    /// Gives back the allocations that are kept for reuse, but for those that other threads have.
    pub fn free_spares(&self, local: Local<'_>) {
        self.threads.pool.clear();
        local.scratch().pool().clear();
    }
}

impl Drop for Collector {
    /// Frees everything. Every pin and guard borrows the table, so none can read again. A guard may
    /// still be dropped, which touches only its thread's record, or a count of its own.
    fn drop(&mut self) {
        self.gather_bags();
        let Sorted { mut reclaimable, earmarked, pinned, addressed, .. } =
            mem::take(&mut *self.queues.sorted.lock());
        self.queues.inbox.move_to(&mut reclaimable);
        let held = pinned.into_values().flatten().chain(addressed).map(|(item, _)| item);
        for item in reclaimable.into_iter().chain(earmarked).flat_map(|bag| bag.items).chain(held) {
            // SAFETY: as above.
            unsafe { garbage::free(&[item], None) };
        }
        self.threads.pool.clear();
    }
}
