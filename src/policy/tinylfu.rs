//! The default policy: W-TinyLFU with an adaptive window, admission by reuse distance as well as
//! frequency, and a queue for each class of density. `design/policy.md` explains each rule.
//!
//! A hit only sets its entry's visited bit. The policy clears the bit, and counts the hit, when it
//! next looks at the entry.

use alloc::vec::Vec;

use super::classes::{Back, Classifier};
use super::evictor::Evictor;
use super::history::{History, TICKS_PER_CAPACITY, Tables};
use super::median::Median;
use super::peers::Peers;
use super::queues::{DensityClass, PagedQueues, QueueId, QueueNode, RUN};
use super::segments::{SegmentId, Segments};
use super::window::{Side, WindowSizer};
use super::{
    Exit, HEADROOM, Item, MAX_MOVES, Quota, SEGMENTS, Scale, Settings, Standing, Worth, real,
};
use crate::arena::Slot;

const WINDOW: SegmentId = 0;
pub(super) const PROBATION: SegmentId = 1;
const PROTECTED: SegmentId = 2;

const PROTECTED_SHARE: f64 = 0.75;
const UNKNOWN_GAP: u16 = 0xfff;
/// By how many uses a candidate has to lead a victim, on frequency alone.
const LEAD: f64 = 2.0;
/// A victim this frequent steps back when it wins, so that it cannot hold up all admission.
const STEP_BACK: f64 = 4.0;
/// The most moves that can be saved up, for a batch of evictions.
const MOVES_SAVED: usize = 64 * MAX_MOVES;
/// What each segment adds to an idle time, in ticks, when it compares classes.
const GRACE: [f32; SEGMENTS] = [0.25, 8.0, 8.0];
/// The most marked entries that go round the window at a time. A longer run of them would overtake the
/// newcomers, which would then be the next to go.
const WINDOW_TURNS: usize = 10;
/// This many entries stay in the processor's cache with their history, so nothing is prefetched for them.
const CACHED_ENTRIES: usize = 4096;
/// How many times as stale a partition counts, while its candidate for admission has no ghost.
const STRANGER_STRETCH: f64 = 2.0;
/// The most of the cache that is kept free for large newcomers.
const MAX_RESERVE: f64 = 0.2;

pub(super) struct TinyLfu<P: Peers> {
    segments: Segments,
    history: History<P>,
    window: WindowSizer,
    classifier: Classifier,
    backs: [Back; SEGMENTS],
    /// The density of the main space's victims.
    usual: Median,
    protected_share: f64,
    /// The fraction of a count that cheap keys have earned in the sketch.
    uncounted: f64,
    /// The cost of the largest recent newcomer, fading.
    largest: f64,
    /// How many more entries may be moved instead of evicted. Each insert adds to it.
    moves: usize,
    /// The entry whose worth it has given in this batch.
    offered: Option<Offer>,
    /// For each segment, its back when it last prefetched.
    prefetched: [Slot; SEGMENTS],
}

/// What follows from a newcomer's size and weight. In a batch, most have those of the one before.
#[derive(Clone, Copy)]
struct Build {
    size: usize,
    weight: u64,
    /// Its density against the usual one.
    worth: f64,
    /// How far it moves the clock.
    step: u64,
    queue: QueueId,
}

/// An entry that may have to go.
#[derive(Clone, Copy)]
struct Nominee {
    slot: Slot,
    data: UseRecord,
    size: usize,
    weight: u64,
}

/// The entry by which the partition was last compared with others.
#[derive(Clone, Copy)]
struct Offer {
    idle: u16,
    density: f64,
    weight: u64,
}

/// The main space's nominee.
#[derive(Clone, Copy)]
struct MainVictim {
    slot: Slot,
    size: usize,
    weight: u64,
    density: f64,
    frequency: f64,
    idle: f64,
}

/// The evictor's data in a node: when it was last seen in use, its last reuse distance, and the
/// sketch's estimate as of that use.
#[derive(Clone, Copy)]
struct UseRecord(u32);

impl UseRecord {
    #[inline(always)]
    fn new(stamp: u16, gap: u16, frequency: u8) -> Self {
        Self(u32::from(frequency) << 28 | u32::from(gap) << 16 | u32::from(stamp))
    }

    #[inline(always)]
    fn idle(self, now: u16) -> u16 {
        now.wrapping_sub(self.0 as u16)
    }

    #[inline(always)]
    fn gap(self) -> u16 {
        (self.0 >> 16) as u16 & UNKNOWN_GAP
    }

    #[inline(always)]
    fn frequency(self) -> u8 {
        (self.0 >> 28) as u8
    }
}

impl<T: Item> From<&QueueNode<'_, T>> for Nominee {
    #[inline(always)]
    fn from(&QueueNode { slot, data, item, .. }: &QueueNode<'_, T>) -> Self {
        Self { slot, data: UseRecord(data), size: item.size(), weight: item.weight() }
    }
}

/// Spreads the bits that the table keeps over a whole word.
#[inline(always)]
fn spread(hash: u64) -> u64 {
    let hash = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    hash ^ hash >> 32
}

impl<P: Peers> TinyLfu<P> {
    pub fn new(segments: Segments, settings: &Settings, history: History<P>) -> Self {
        Self {
            backs: [WINDOW, PROBATION, PROTECTED]
                .map(|segment| Back::new(segments.queue(segment), GRACE[usize::from(segment)])),
            segments,
            history,
            window: WindowSizer::new(settings.window),
            classifier: Classifier::new(),
            usual: Median::default(),
            protected_share: settings.protected.unwrap_or(PROTECTED_SHARE),
            uncounted: 0.0,
            largest: 0.0,
            moves: 0,
            offered: None,
            prefetched: [0; SEGMENTS],
        }
    }

    /// How many entries the history is for.
    #[inline(always)]
    fn population(&self) -> usize {
        self.segments.len() + self.segments.scale.siblings
    }

    #[inline(always)]
    fn idle(&self, data: u32) -> u16 {
        UseRecord(data).idle(self.history.now())
    }

    #[inline(always)]
    fn cost(&self, size: usize) -> f64 {
        real(self.segments.scale.cost(size).min(i64::MAX as u64))
    }

    /// Weight for the room taken. A weight of 0 counts as a small one, so that ratios exist.
    #[inline(always)]
    fn density(&self, size: usize, weight: u64) -> f64 {
        let weight = if weight == 1 { 1.0 } else { (weight as f64).max(0.01) };
        weight / self.cost(size)
    }

    #[inline(always)]
    fn window_is_over(&self) -> bool {
        real(self.segments.cost(WINDOW)) > real(self.segments.total()) * self.window.share()
    }

    /// Whether an entry is marked, and a move can be afforded for it.
    #[inline(always)]
    fn is_hit<T: Item>(&self, queues: &PagedQueues<T>, node: &QueueNode<'_, T>) -> bool {
        queues.places.is_visited(node.item) && self.moves > 0
    }

    /// Returns the entry's new data.
    #[inline(always)]
    fn count_use<T: Item>(&mut self, node: &QueueNode<'_, T>) -> u32 {
        if node.queue.segment() != WINDOW {
            self.window.note_main_hit();
        }
        let frequency = self.history.tables.sketch.count(spread(node.item.hash()));
        UseRecord::new(self.history.now(), UseRecord(node.data).gap(), frequency).0
    }

    /// Counts a marked entry's hit. It goes round its queue again, or is promoted if it is in probation.
    #[inline(never)]
    fn renew<T: Item>(&mut self, queues: &mut PagedQueues<T>, slot: Slot) {
        self.moves -= 1;
        queues.take_visited(slot);
        queues.move_to_front(slot, |node| {
            let is_promoted = node.queue.segment() == PROBATION;
            let queue = if is_promoted { self.transfer(&node, PROTECTED) } else { node.queue };
            (queue, self.count_use(&node))
        });
    }

    /// The class of an entry that is about to join `segment`.
    #[inline(always)]
    fn classify(&mut self, segment: SegmentId, density: f64) -> DensityClass {
        let in_use = || self.backs.iter().fold(0, |classes, back| classes | back.classes);
        let most = || self.history.most_classes(self.segments.len());
        let class = self.classifier.class(density, || (in_use(), most()));
        self.backs[usize::from(segment)].note(class);
        class
    }

    /// Counts an entry as moved to `to`, and returns its queue there.
    #[inline(always)]
    fn transfer<T: Item>(&mut self, node: &QueueNode<'_, T>, to: SegmentId) -> QueueId {
        self.backs[usize::from(to)].note(node.queue.class());
        self.segments.transfer(node, to)
    }

    #[inline(never)]
    fn put_on_probation<T: Item>(&mut self, queues: &mut PagedQueues<T>, slot: Slot) {
        queues.move_to_front(slot, |node| (self.transfer(&node, PROBATION), node.data));
    }

    /// The back of a segment. As that reaches each run of cells, this prefetches.
    #[inline(always)]
    fn last<'a, T: Item>(
        &mut self,
        queues: &'a PagedQueues<T>,
        segment: SegmentId,
    ) -> Option<QueueNode<'a, T>> {
        let (clock, index) = (&self.history.clock, usize::from(segment));
        let idle = |data| UseRecord(data).idle(clock.now());
        let node = self.backs[index].find(queues, &self.classifier, idle)?;
        if (node.slot ^ self.prefetched[index]) >= RUN as Slot {
            self.prefetch_ahead(queues, segment, node.slot);
        }
        Some(node)
    }

    /// Prefetches the entries two runs on, and with those that it fetched last time, the history one run on.
    #[cold]
    #[inline(never)]
    fn prefetch_ahead<T: Item>(&mut self, queues: &PagedQueues<T>, segment: SegmentId, slot: Slot) {
        self.prefetched[usize::from(segment)] = slot;
        if self.population() <= CACHED_ENTRIES {
            return;
        }
        let Tables { sketch, ghosts, .. } = &self.history.tables;
        queues.run_after(slot, 2).for_each(|item| queues.places.prefetch(item));
        let hashes = queues.run_after(slot, 1).map(|item| spread(item.hash()));
        if segment != WINDOW {
            sketch.0.prefetch(hashes);
        } else {
            // Most of them will become ghosts.
            ghosts.0.prefetch(hashes);
        }
    }

    /// The back of a segment, after sending marked entries round again.
    #[inline(always)]
    fn last_unmarked<T: Item>(
        &mut self,
        queues: &mut PagedQueues<T>,
        segment: SegmentId,
    ) -> Option<Nominee> {
        let mut node = self.last(queues, segment)?;
        if self.is_hit(queues, &node) {
            let slot = node.slot;
            let slot = self.pass_marked(queues, segment, slot)?;
            node = queues.node(slot);
        }
        Some(Nominee::from(&node))
    }

    /// Renews a segment's back, which is at `slot`, and the marked entries after it. Returns the new back.
    #[inline(never)]
    fn pass_marked<T: Item>(
        &mut self,
        queues: &mut PagedQueues<T>,
        segment: SegmentId,
        mut slot: Slot,
    ) -> Option<Slot> {
        for _ in 0..if segment == WINDOW { WINDOW_TURNS } else { usize::MAX } {
            self.renew(queues, slot);
            let node = self.last(queues, segment)?;
            slot = node.slot;
            if !self.is_hit(queues, &node) {
                return Some(slot);
            }
        }
        self.moves -= 1;
        queues.take_visited(slot);
        queues.set_data(slot, self.count_use(&queues.node(slot)));
        Some(slot)
    }

    /// For when the main space is empty.
    #[cold]
    fn last_of_window<T: Item>(&mut self, queues: &mut PagedQueues<T>) -> Option<Slot> {
        self.last_unmarked(queues, WINDOW).map(|last| last.slot)
    }

    /// Moves the last unmarked entry of protected to probation, if there is one.
    #[inline(never)]
    fn demote<T: Item>(&mut self, queues: &mut PagedQueues<T>) -> bool {
        let Some(last) = self.last_unmarked(queues, PROTECTED) else { return false };
        self.put_on_probation(queues, last.slot);
        true
    }

    /// Works protected down to its share. This waits for evictions, so that a cache which has no
    /// need of victims soon has nothing in probation, and its hits queue no events.
    #[inline(always)]
    fn trim<T: Item>(&mut self, queues: &mut PagedQueues<T>) {
        let limit =
            real(self.segments.total()) * (1.0 - self.window.share()) * self.protected_share;
        for _ in 0..MAX_MOVES {
            if real(self.segments.cost(PROTECTED)) <= limit || !self.demote(queues) {
                break;
            }
        }
    }

    /// Whether protected's oldest entry should go before probation's. It is then what is left of an old hot set, or
    /// is far less dense.
    #[inline(always)]
    fn is_stale<T>(&self, protected: &QueueNode<'_, T>, probation: &QueueNode<'_, T>) -> bool {
        let age = u32::from(self.idle(protected.data)) + u32::from(TICKS_PER_CAPACITY);
        let bar = 3 * u32::from(self.idle(probation.data)) + 48 + u32::from(TICKS_PER_CAPACITY);
        let (class, other) = (protected.queue.class(), probation.queue.class());
        if class == other {
            return age > bar;
        }
        // Against another class, how often it is used counts as well as its density.
        let uses = f32::from(UseRecord(protected.data).frequency().max(2)) / 2.0;
        age as f32 * self.classifier.bulk(class) > bar as f32 * self.classifier.bulk(other) * uses
    }

    /// The main space's least deserving entry, and its hash.
    #[inline(always)]
    fn weakest<T: Item>(&mut self, queues: &mut PagedQueues<T>) -> Option<(Nominee, u64)> {
        self.trim(queues);
        loop {
            let Some(mut node) = self.last(queues, PROBATION) else {
                if self.demote(queues) {
                    continue;
                }
                return None;
            };
            if !self.is_hit(queues, &node) {
                let oldest = self.last(queues, PROTECTED);
                node = oldest.filter(|oldest| self.is_stale(oldest, &node)).unwrap_or(node);
                if !self.is_hit(queues, &node) {
                    let hash = spread(node.item.hash());
                    return Some((Nominee::from(&node), hash));
                }
            }
            let slot = node.slot;
            self.renew(queues, slot);
        }
    }

    #[inline(always)]
    fn main_victim<T: Item>(&mut self, queues: &mut PagedQueues<T>) -> Option<MainVictim> {
        let (Nominee { slot, data, size, weight }, hash) = self.weakest(queues)?;
        let frequency = self.history.tables.sketch.frequency(hash).into();
        let density = self.density(size, weight);
        self.usual.see(density);
        Some(MainVictim { slot, size, weight, density, frequency, idle: self.idle(data.0).into() })
    }

    /// Whether the window's last entry wins admission.
    #[inline(always)]
    fn beats(&self, candidate: Nominee, victim: &MainVictim) -> bool {
        let is_alike = (candidate.size, candidate.weight) == (victim.size, victim.weight);
        let ratio = if is_alike {
            1.0
        } else {
            self.density(candidate.size, candidate.weight) / victim.density
        };
        let (frequency, gap) =
            (f64::from(candidate.data.frequency()) * ratio, candidate.data.gap());
        if frequency > victim.frequency + LEAD {
            return true;
        }
        // A candidate that is used less than the victim has to have come back twice as soon.
        let wait = if frequency >= victim.frequency { gap } else { 2 * (gap + 2) };
        gap != UNKNOWN_GAP && f64::from(wait) < ratio * victim.idle
    }

    /// The window's nominee, if the window has more than its share.
    #[inline(always)]
    fn candidate<T: Item>(&mut self, queues: &mut PagedQueues<T>) -> Option<Nominee> {
        if self.window_is_over() { self.last_unmarked(queues, WINDOW) } else { None }
    }

    /// Evicts the entry that has this slot and size.
    #[inline(always)]
    fn take_out<T: Item>(
        &mut self,
        queues: &mut PagedQueues<T>,
        (slot, size): (Slot, usize),
        from: SegmentId,
        victims: &mut Vec<T>,
    ) {
        let taken = queues.remove(slot);
        self.segments.subtract(from, size);
        self.remember_evicted(&taken.node(), from);
        victims.push(taken.item);
    }

    #[inline(always)]
    fn remember_evicted<T: Item>(&mut self, node: &QueueNode<'_, T>, from: SegmentId) {
        let (hash, tables) = (spread(node.item.hash()), &self.history.tables);
        let side = if from == WINDOW { Side::Window } else { Side::Main };
        tables.ghosts.remember(hash, self.history.now(), self.idle(node.data));
        tables.recent.remember(hash, side);
        self.window.note_eviction();
    }

    /// Its key will probably be loaded again, and should not then start as a stranger.
    #[inline(never)]
    fn remember_expired<T: Item>(&mut self, queues: &mut PagedQueues<T>, node: &QueueNode<'_, T>) {
        let is_visited = queues.places.take_visited(node.item);
        let data = if is_visited { self.count_use(node) } else { node.data };
        let hash = spread(node.item.hash());
        self.history.tables.ghosts.remember(hash, self.history.now(), self.idle(data));
    }

    /// Holds contests until the quota is met, or there is no entry that may go. After the first loser it stops at one
    /// that is over `max_weight`, as another partition may have a lighter one.
    #[inline(always)]
    fn hold_contests<T: Item>(
        &mut self,
        queues: &mut PagedQueues<T>,
        quota: &mut Quota,
        max_weight: u64,
        victims: &mut Vec<T>,
    ) {
        let before = victims.len();
        let is_spared = |weight, victims: &[T]| weight > max_weight && victims.len() > before;
        // The room that the present candidate has won.
        let mut won = 0.0;
        'victims: while quota.wants_more() {
            // So that shrinking the cache, with no insert, still spares the entries that are in use.
            self.moves += 2;
            let Some(victim) = self.main_victim(queues) else {
                let Some(slot) = self.last_of_window(queues) else { return };
                let size = queues.item(slot).size();
                if is_spared(queues.item(slot).weight(), victims) {
                    return;
                }
                if quota.take(size) {
                    self.take_out(queues, (slot, size), WINDOW, victims);
                }
                continue;
            };
            // The victim faces candidates until it loses, or there is none.
            let winner = loop {
                let candidate = match self.candidate(queues) {
                    Some(candidate) if !self.beats(candidate, &victim) => candidate,
                    winner => break winner,
                };
                if is_spared(candidate.weight, victims) || !quota.take(candidate.size) {
                    return;
                }
                self.take_out(queues, (candidate.slot, candidate.size), WINDOW, victims);
                won = 0.0;
                if victim.frequency >= STEP_BACK {
                    self.put_on_probation(queues, victim.slot);
                    continue 'victims;
                }
                if !quota.wants_more() {
                    return;
                }
                self.moves += 2;
            };
            if is_spared(victim.weight, victims) || !quota.take(victim.size) {
                return;
            }
            self.take_out(
                queues,
                (victim.slot, victim.size),
                queues.queue_of(victim.slot).segment(),
                victims,
            );
            // A winner faces victims in turn, until they have made room for it.
            won = winner.map_or(0.0, |_| won + self.cost(victim.size));
            if let Some(winner) = winner.filter(|winner| won >= self.cost(winner.size)) {
                won = 0.0;
                self.put_on_probation(queues, winner.slot);
            }
        }
    }

    #[inline(always)]
    fn build_of(&mut self, size: usize, weight: u64) -> Build {
        let (cost, density) = (self.cost(size), self.density(size, weight));
        self.largest = if cost > self.largest { cost } else { self.largest };
        let queue = self.segments.queue(WINDOW).in_class(self.classify(WINDOW, density));
        let (worth, step) = (self.usual.relative(density), self.history.clock.step(cost));
        Build { size, weight, worth, step, queue }
    }

    /// Keys that are much cheaper than the residents count only now and then, so that a flood of them does not wipe
    /// out the history of the keys that matter.
    #[inline(always)]
    fn is_counted(&mut self, worth: f64) -> bool {
        if worth >= 0.5 {
            return true;
        }
        self.uncounted += 2.0 * worth;
        let is_counted = self.uncounted >= 1.0;
        self.uncounted -= f64::from(u8::from(is_counted));
        is_counted
    }

    /// A key has come back after this long, and the window learns from that.
    #[cold]
    fn note_return(&mut self, hash: u64, gap: u16, worth: f64) {
        if let Some(side) = self.history.tables.recent.recall(hash) {
            self.window.note_return(side, self.population(), worth);
        }
        if f64::from(gap) > f64::from(TICKS_PER_CAPACITY) * worth {
            self.window.note_far_return(self.population(), worth);
        }
    }

    /// How much more the main space can take with no contest. Some room has to stay out of it, or each large newcomer
    /// would force out residents whose room small newcomers then got for nothing.
    #[inline(always)]
    fn free_room(&self) -> f64 {
        // So does a batch's headroom, or each batch would end with residents going, and no contest.
        let capacity = real(self.segments.scale.capacity - self.segments.scale.capacity / HEADROOM);
        let reserve =
            (2.0 * self.largest).min(MAX_RESERVE * capacity).max(self.window.share() * capacity);
        capacity - reserve - real(self.segments.cost(PROBATION) + self.segments.cost(PROTECTED))
    }

    /// Moves what the window has too much of to the main space, while that has room. Even if it has none, the marked
    /// entries at the window's back go round now, so that they do not overtake the next batch's newcomers.
    #[inline(always)]
    fn admit_freely<T: Item>(&mut self, queues: &mut PagedQueues<T>) {
        for _ in 0..16 * MAX_MOVES {
            let candidate = self.candidate(queues);
            match candidate.filter(|candidate| self.cost(candidate.size) <= self.free_room()) {
                Some(candidate) => self.put_on_probation(queues, candidate.slot),
                None => return,
            }
        }
    }
}

impl<T: Item, P: Peers> Evictor<T> for TinyLfu<P> {
    fn set_scale(&mut self, scale: Scale) {
        if scale.by_entries != self.segments.scale.by_entries {
            self.classifier.recentre();
            (self.usual, self.largest) = Default::default();
        }
        self.segments.scale = scale;
        self.history.set_scale(scale);
    }

    fn begin(&mut self) {
        self.offered = None;
        if let Some(shared) = self.history.window() {
            self.window.exchange(shared);
        }
        if self.classifier.has_several() {
            self.backs.iter_mut().for_each(Back::forget);
        }
        self.history.begin();
    }

    fn end(&mut self) {
        self.history.end(self.population());
    }

    fn insert_all(
        &mut self,
        queues: &mut PagedQueues<T>,
        _queue: QueueId,
        items: &mut Vec<T>,
    ) -> u128 {
        let (count, entries) = (items.len(), self.population() + items.len());
        if entries > CACHED_ENTRIES {
            self.history.tables.prefetch(items.iter().map(|item| spread(item.hash())));
        }
        self.moves = (self.moves + count * MAX_MOVES).min(MOVES_SAVED);
        self.largest *= 1.0 - real(count as u64) / real(4 * entries as u64);
        let (mut build, mut bytes) = (self.build_of(items[0].size(), items[0].weight()), 0);
        let mut population = self.population();
        queues.push_all(items, |item| {
            let (hash, size, weight) = (spread(item.hash()), item.size(), item.weight());
            if (size, weight) != (build.size, build.weight) {
                build = self.build_of(size, weight);
            }
            bytes += size as u128;
            self.segments.add(WINDOW, size);
            self.history.clock.advance(build.step);
            population += 1;
            self.history.reserve(population);
            let frequency = if self.is_counted(build.worth) {
                self.history.age(population);
                self.history.tables.sketch.count(hash)
            } else {
                self.history.tables.sketch.frequency(hash)
            };
            let now = self.history.now();
            let gap = self.history.tables.ghosts.recall(hash, now);
            if let Some(gap) = gap {
                self.note_return(hash, gap, build.worth);
            }
            (build.queue, UseRecord::new(now, gap.unwrap_or(UNKNOWN_GAP), frequency).0)
        });
        bytes
    }

    fn evict(&mut self, queues: &mut PagedQueues<T>, quota: &mut Quota, victims: &mut Vec<T>) {
        let before = victims.len();
        let offered = self.offered.take();
        self.hold_contests(queues, quota, offered.map_or(u64::MAX, |offer| offer.weight), victims);
        self.moves = self.moves.min(MOVES_SAVED);
        if let Some(offer) = offered.filter(|_| victims.len() > before) {
            self.history.note_loss(offer.idle, offer.density);
        }
        self.admit_freely(queues);
    }

    fn relax(&mut self, queues: &mut PagedQueues<T>) {
        self.offered = None;
        self.admit_freely(queues);
    }

    fn appraise(&self, queues: &PagedQueues<T>, slot: Slot) -> (f64, Standing) {
        let QueueNode { item, data, queue, .. } = queues.node(slot);
        let (stage, is_visited) = (queue.segment(), item.is_visited());
        let uses = self.history.tables.sketch.frequency(spread(item.hash())) + u8::from(is_visited);
        let idle = if is_visited { 0 } else { self.idle(data) };
        let stage = if stage == PROBATION && is_visited { PROTECTED } else { stage };
        // The sketch can overrate an entry, and a hit cannot.
        let proof = if stage == PROTECTED || is_visited { 2.0 } else { 1.0 };
        let worth = self.density(item.size(), item.weight()) * proof * f64::from(uses + 1)
            / f64::from(idle.saturating_add(TICKS_PER_CAPACITY));
        (worth, Standing { stage, uses, idle: idle.try_into().unwrap_or(u8::MAX) })
    }

    fn restore(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        item: T,
        standing: Standing,
    ) {
        let (segment, hash) = (standing.stage.min(PROTECTED), spread(item.hash()));
        self.segments.add(segment, item.size());
        self.history.reserve(self.population());
        // A few entries say little of how the whole cache was divided.
        if self.segments.total() >= self.segments.scale.capacity / 2 {
            let share = real(self.segments.cost(WINDOW)) / real(self.segments.total());
            self.window.adopt(share, self.history.window());
        }
        let class = self.classify(segment, self.density(item.size(), item.weight()));
        let frequency = self.history.tables.sketch.raise(hash, standing.uses);
        let stamp = self.history.now().wrapping_sub(standing.idle.into());
        let UseRecord(data) = UseRecord::new(stamp, UNKNOWN_GAP, frequency);
        queues.push_back(queue.in_segment(segment).in_class(class), item, data);
    }

    fn hit(&mut self, queues: &mut PagedQueues<T>, slot: Slot) {
        let node = queues.node(slot);
        if node.queue.segment() == PROBATION {
            self.moves = self.moves.max(MAX_MOVES);
            if self.is_hit(queues, &node) {
                self.renew(queues, slot);
            }
        }
    }

    fn wants_misses(&self) -> bool {
        self.window.is_starved()
    }

    fn miss(&mut self, hash: u64, count: usize) {
        let near = |gap| gap <= TICKS_PER_CAPACITY;
        if self.window.is_starved()
            && self.history.tables.ghosts.peek(spread(hash), self.history.now()).is_some_and(near)
        {
            self.window.note_near_misses(count, self.population());
        }
    }

    fn replace(&mut self, queues: &mut PagedQueues<T>, mut slot: Slot, old: &T) {
        let node = queues.node(slot);
        let (size, weight, queue) = (node.item.size(), node.item.weight(), node.queue);
        if (size, weight) != (old.size(), old.weight()) {
            let class = self.classify(queue.segment(), self.density(size, weight));
            self.segments.replace(&node, old);
            if class != queue.class() {
                slot = queues.move_to_front(slot, |node| (queue.in_class(class), node.data));
            }
        }
        self.hit(queues, slot);
    }

    /// It goes by the main space's victim even while newcomers like it lose to that. So a partition that scans pays for
    /// its own. A loser of lower weight counts too, or one heavy victim would shelter any number of them.
    fn least_worth(&mut self, queues: &mut PagedQueues<T>) -> Option<Worth> {
        self.moves = self.moves.max(MAX_MOVES);
        let candidate = self.candidate(queues);
        // A key with no ghost would seldom win admission, so its own partition should give the room for it.
        let has_stranger = candidate.is_some_and(|candidate| candidate.data.gap() == UNKNOWN_GAP);
        let stretch =
            if has_stranger && !self.segments.scale.is_capped { STRANGER_STRETCH } else { 1.0 };
        let weakest = match self.weakest(queues) {
            Some((weakest, _)) => weakest,
            None => self.last_of_window(queues).map(|slot| Nominee::from(&queues.node(slot)))?,
        };
        let offer = |policy: &Self, Nominee { data, size, weight, .. }| {
            let (idle, density) = (policy.idle(data.0), policy.density(size, weight));
            (policy.history.worth(idle, density, stretch), Offer { idle, density, weight })
        };
        let mut least = offer(self, weakest);
        if let Some(candidate) = candidate.filter(|candidate| candidate.weight < weakest.weight) {
            let own = offer(self, candidate);
            if own.0 < least.0
                && self.main_victim(queues).is_some_and(|victim| !self.beats(candidate, &victim))
            {
                least = own;
            }
        }
        self.offered = Some(least.1);
        Some(least.0)
    }

    fn removed(&mut self, queues: &mut PagedQueues<T>, node: QueueNode<'_, T>, exit: Exit) {
        self.segments.subtract(node.queue.segment(), node.item.size());
        match exit {
            Exit::Evicted => self.remember_evicted(&node, node.queue.segment()),
            Exit::Expired => self.remember_expired(queues, &node),
            Exit::Other => {}
        }
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, queues: &PagedQueues<T>) {
        self.segments.validate(queues);
        self.backs.iter().for_each(|back| back.validate(queues));
    }
}
