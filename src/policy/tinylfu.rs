//! The default policy: W-TinyLFU with an adaptive window, admission by reuse distance as well as
//! frequency, and reprieves by weight. `design/policy.md` explains each rule.
//!
//! A hit only sets its entry's visited bit. The policy clears the bit, and counts the hit, when it
//! next looks at the entry.

use super::evictor::Evictor;
use super::ghosts::Ghosts;
use super::queues::{Node, Queues, RUN};
use super::reprieve::Reprieves;
use super::segments::{Segment, Segments};
use super::sketch::Sketch;
use super::window::{Side, WindowSizer};
use super::{Item, MAX_MOVES, SEGMENTS, Scale, Settings};
use crate::arena::Slot;

const WINDOW: Segment = 0;
pub(super) const PROBATION: Segment = 1;
const PROTECTED: Segment = 2;

const PROTECTED_SHARE: f64 = 0.75;
/// The logical clock ticks this many times while one capacity's worth is inserted.
const TICKS_PER_CAPACITY: u16 = 32;
const UNKNOWN_GAP: u16 = 0xfff;
/// The sketch is halved once for this many inserts per entry.
const SKETCH_PERIOD: usize = 10;
/// By how many uses a candidate has to lead a victim, on frequency alone.
const LEAD: f64 = 2.0;
/// A victim this frequent steps back when it wins, so that it cannot hold up all admission.
const STEP_BACK: f64 = 4.0;
/// The most moves that can be saved up, for a batch of evictions.
const MOVES_SAVED: u32 = 64 * MAX_MOVES;
/// What a reprieve takes from the budget of moves.
const REPRIEVE_MOVES: u32 = 8;
/// The most of the cache that is kept free for large newcomers.
const MAX_RESERVE: f64 = 0.2;

pub(super) struct TinyLfu {
    segments: Segments,
    sketch: Sketch,
    ghosts: Ghosts,
    window: WindowSizer,
    reprieves: Reprieves,
    protected_share: f64,
    /// The number of entries that the sketch, the ghosts and the window are sized for.
    sized_for: usize,
    now: u16,
    /// What has been inserted since the last tick, times [`TICKS_PER_CAPACITY`].
    inserted: u64,
    /// The fraction of a count that cheap keys have earned in the sketch.
    uncounted: f64,
    /// The cost of the largest recent newcomer, fading.
    largest: f64,
    /// How many more entries may be moved instead of evicted. Each insert adds to it.
    moves: u32,
    /// The candidate that the last victim lost to, and the room that it has won so far.
    winner: Option<Slot>,
    won: u64,
    /// The victim that won the last contest and kept its place. It faces the rest of the batch.
    survivor: Option<Victim>,
    /// For each segment, the run of cells at its back when it last prefetched.
    prefetched: [usize; SEGMENTS],
    /// The batch's victims, whose ghosts are written once their lines have arrived.
    departed: Vec<Departure>,
}

struct Departure {
    hash: u64,
    idle: u16,
    side: Side,
}

/// What admission needs to know of a victim.
#[derive(Clone, Copy)]
struct Victim {
    slot: Slot,
    density: f64,
    frequency: f64,
    idle: f64,
}

/// The evictor's data in a node: when it was last seen in use, its last reuse distance, and the
/// sketch's estimate as of that use.
impl<T> Node<'_, T> {
    fn stamp(&self) -> u16 {
        *self.data as u16
    }

    fn gap(&self) -> u16 {
        (*self.data >> 16) as u16 & UNKNOWN_GAP
    }

    fn frequency(&self) -> u8 {
        (*self.data >> 28) as u8
    }
}

fn history(stamp: u16, gap: u16, frequency: u8) -> u32 {
    u32::from(frequency) << 28 | u32::from(gap) << 16 | u32::from(stamp)
}

/// Spreads the bits that the table keeps over a whole word.
#[inline(always)]
fn spread(hash: u64) -> u64 {
    let hash = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    hash ^ hash >> 32
}

/// For sums of costs, which are under 2^63. The signed conversion is one instruction.
#[inline(always)]
fn real(cost: u64) -> f64 {
    cost as i64 as f64
}

impl TinyLfu {
    pub fn new(segments: Segments, settings: &Settings) -> Self {
        let mut policy = Self {
            segments,
            sketch: Sketch::new(settings.sketch_bytes),
            ghosts: Ghosts::new(),
            window: WindowSizer::new(settings.window),
            reprieves: Reprieves::default(),
            protected_share: settings.protected.unwrap_or(PROTECTED_SHARE),
            sized_for: 0,
            now: 0,
            inserted: 0,
            uncounted: 0.0,
            largest: 0.0,
            moves: 0,
            winner: None,
            won: 0,
            survivor: None,
            prefetched: [0; SEGMENTS],
            departed: Vec::new(),
        };
        policy.resize(0);
        policy
    }

    /// Keeps the history's size in step with the number of entries.
    #[inline(always)]
    fn follow(&mut self) {
        let entries = self.segments.len();
        if entries > self.sized_for || entries + entries / 8 < self.sized_for {
            self.resize(entries);
        }
    }

    fn resize(&mut self, entries: usize) {
        self.sized_for = if entries > self.sized_for { entries } else { entries + entries / 8 };
        while self.sketch.follow(entries)
            | self.ghosts.follow(entries)
            | self.window.follow(entries)
        {}
    }

    #[inline(always)]
    fn tick(&mut self, cost: u64) {
        let capacity = self.segments.scale.capacity.max(1);
        self.inserted =
            self.inserted.saturating_add(cost.saturating_mul(TICKS_PER_CAPACITY.into()));
        if self.inserted >= capacity {
            self.now = self.now.wrapping_add((self.inserted / capacity) as u16);
            self.inserted %= capacity;
        }
    }

    #[inline(always)]
    fn idle<T>(&self, node: &Node<'_, T>) -> u16 {
        self.now.wrapping_sub(node.stamp())
    }

    #[inline(always)]
    fn cost(&self, item: &impl Item) -> u64 {
        self.segments.scale.cost(item.size()).min(i64::MAX as u64)
    }

    /// Weight for the room taken. A weight of 0 counts as a small one, so that ratios exist.
    #[inline(always)]
    fn density(&self, item: &impl Item) -> f64 {
        let weight = if item.weight() == 1 { 1.0 } else { (item.weight() as f64).max(0.01) };
        weight / real(self.cost(item))
    }

    #[inline(always)]
    fn window_is_over(&self) -> bool {
        real(self.segments.cost(WINDOW)) > real(self.segments.total()) * self.window.share()
    }

    #[inline(always)]
    fn count_hit<T: Item>(&mut self, node: &mut Node<'_, T>) -> bool {
        if self.moves == 0 || !node.item.take_visited() {
            return false;
        }
        self.moves -= 1;
        if self.segments.of(node) != WINDOW {
            self.window.note_main_hit();
        }
        let frequency = self.sketch.count(spread(node.item.hash()));
        *node.data = history(self.now, node.gap(), frequency);
        true
    }

    /// Whether an entry at the back of the main space has earned another round, by use or by worth.
    #[inline(always)]
    fn stays<T: Item>(&mut self, node: &mut Node<'_, T>) -> bool {
        if self.count_hit(node) {
            return true;
        }
        let (density, idle) = (self.density(node.item), self.idle(node));
        let frequency = || self.sketch.frequency(spread(node.item.hash()));
        let reprieved =
            self.moves >= REPRIEVE_MOVES && self.reprieves.grant(density, idle, frequency);
        self.moves -= if reprieved { REPRIEVE_MOVES } else { 0 };
        reprieved
    }

    /// Works protected down to its share. This waits for evictions, so that a cache which has no
    /// need of victims soon has nothing in probation, and its hits queue no events.
    #[inline(always)]
    fn trim<T: Item>(&mut self, queues: &mut Queues<T>) {
        let limit =
            real(self.segments.total()) * (1.0 - self.window.share()) * self.protected_share;
        for _ in 0..MAX_MOVES {
            if real(self.segments.cost(PROTECTED)) <= limit || !self.demote(queues) {
                break;
            }
        }
    }

    /// Moves the last unmarked entry of protected to probation, if there is one.
    #[inline]
    fn demote<T: Item>(&mut self, queues: &mut Queues<T>) -> bool {
        let Some(slot) = self.last_unmarked(queues, PROTECTED) else { return false };
        self.segments.transfer(queues, slot, PROBATION);
        true
    }

    /// The back of a segment. As that reaches each run of cells, this prefetches the entries two
    /// runs on, and with those that it fetched last time, the counters one run on.
    #[inline(always)]
    fn last<T: Item>(&mut self, queues: &Queues<T>, segment: Segment) -> Option<Slot> {
        let slot = self.segments.last(queues, segment)?;
        let run = slot as usize / RUN;
        if std::mem::replace(&mut self.prefetched[usize::from(segment)], run) != run {
            self.prefetch_ahead(queues, segment, slot);
        }
        Some(slot)
    }

    #[inline(never)]
    fn prefetch_ahead<T: Item>(&self, queues: &Queues<T>, segment: Segment, slot: Slot) {
        queues.run_after(slot, 2).for_each(Item::prefetch);
        if segment != WINDOW {
            queues.run_after(slot, 1).for_each(|item| self.sketch.prefetch(spread(item.hash())));
        }
    }

    /// The back of a segment, after sending marked entries round again.
    #[inline(always)]
    fn last_unmarked<T: Item>(&mut self, queues: &mut Queues<T>, segment: Segment) -> Option<Slot> {
        loop {
            let slot = self.last(queues, segment)?;
            if !self.count_hit(&mut queues.node(slot)) {
                return Some(slot);
            }
            queues.move_to_front(self.segments.queue(segment), slot);
        }
    }

    /// The main space's least deserving entry.
    #[inline(always)]
    fn weakest<T: Item>(&mut self, queues: &mut Queues<T>) -> Option<Slot> {
        self.trim(queues);
        loop {
            let Some(slot) = self.last(queues, PROBATION) else {
                if self.demote(queues) {
                    continue;
                }
                return None;
            };
            if self.stays(&mut queues.node(slot)) {
                self.segments.transfer(queues, slot, PROTECTED);
                continue;
            }
            // What is left of an old hot set goes before the newcomers in probation.
            let stale =
                4 * u32::from(self.idle(&queues.node(slot))) + 2 * u32::from(TICKS_PER_CAPACITY);
            let oldest = self.segments.last(queues, PROTECTED);
            match oldest.filter(|&oldest| u32::from(self.idle(&queues.node(oldest))) > stale) {
                None => return Some(slot),
                Some(oldest) if !self.stays(&mut queues.node(oldest)) => return Some(oldest),
                Some(oldest) => _ = queues.move_to_front(self.segments.queue(PROTECTED), oldest),
            }
        }
    }

    #[inline(always)]
    fn main_victim<T: Item>(&mut self, queues: &mut Queues<T>) -> Option<Victim> {
        let slot = self.weakest(queues)?;
        let node = queues.node(slot);
        let frequency = self.sketch.frequency(spread(node.item.hash())).into();
        Some(Victim {
            slot,
            density: self.density(node.item),
            frequency,
            idle: self.idle(&node).into(),
        })
    }

    /// The loser of admission.
    #[inline(always)]
    fn admit_or_reject<T: Item>(
        &mut self,
        queues: &mut Queues<T>,
        candidate: Slot,
        victim: Victim,
    ) -> Slot {
        let challenger = queues.node(candidate);
        let ratio = self.density(challenger.item) / victim.density;
        let frequency = f64::from(challenger.frequency()) * ratio;
        let gap = challenger.gap();
        let sooner = (gap != UNKNOWN_GAP) & (f64::from(gap) < ratio * victim.idle);
        if (frequency > victim.frequency + LEAD) | (sooner & (frequency >= victim.frequency)) {
            self.winner = Some(candidate);
            return victim.slot;
        }
        if victim.frequency >= STEP_BACK || ratio != 1.0 {
            self.segments.transfer(queues, victim.slot, PROBATION);
        } else {
            self.survivor = Some(victim);
        }
        candidate
    }

    /// Whether the main space can take this entry with no contest. Some room has to stay out of it, or
    /// each large newcomer would force out residents whose room small newcomers then got for nothing.
    fn has_room_for(&self, item: &impl Item) -> bool {
        let capacity = self.segments.scale.capacity as f64;
        let reserve =
            (2.0 * self.largest).min(MAX_RESERVE * capacity).max(self.window.share() * capacity);
        let main = self.segments.cost(PROBATION) + self.segments.cost(PROTECTED);
        real(main) + real(self.cost(item)) + reserve <= capacity
    }
}

impl<T: Item> Evictor<T> for TinyLfu {
    fn set_scale(&mut self, scale: Scale) {
        if scale.by_entries != self.segments.scale.by_entries {
            (self.reprieves, self.largest, self.inserted) = (Reprieves::default(), 0.0, 0);
        }
        self.segments.scale = scale;
    }

    #[inline(always)]
    fn prefetch(&self, hash: u64) {
        self.sketch.prefetch(spread(hash));
        self.ghosts.prefetch(spread(hash));
    }

    #[inline(always)]
    fn on_insert(&mut self, item: &T) -> u32 {
        let (hash, size) = (spread(item.hash()), item.size());
        let (cost, density) = (self.cost(item), self.density(item));
        self.segments.add(WINDOW, size);
        self.follow();
        self.tick(cost);
        self.moves = (self.moves + MAX_MOVES).min(MOVES_SAVED);
        let entries = self.segments.len();
        self.largest = real(cost).max(self.largest - self.largest / real(4 * entries as u64));

        // Keys that are much cheaper than the residents count only now and then, so that a flood
        // of them does not wipe out the history of the keys that matter.
        let worth = self.reprieves.relative(density);
        self.uncounted += (2.0 * worth).min(1.0);
        let frequency = if self.uncounted >= 1.0 {
            self.uncounted -= 1.0;
            self.sketch.age(entries.saturating_mul(SKETCH_PERIOD));
            self.sketch.count(hash)
        } else {
            self.sketch.frequency(hash)
        };
        self.window.recall(hash, entries, worth);
        let gap = self.ghosts.recall(hash, self.now);
        history(self.now, gap.unwrap_or(UNKNOWN_GAP), frequency)
    }

    fn hit(&mut self, queues: &mut Queues<T>, slot: Slot) {
        if self.segments.of(&queues.node(slot)) == PROBATION {
            self.moves = self.moves.max(MAX_MOVES);
            if self.count_hit(&mut queues.node(slot)) {
                self.segments.transfer(queues, slot, PROTECTED);
            }
        }
    }

    fn wants_misses(&self) -> bool {
        self.window.is_starved()
    }

    fn miss(&mut self, hash: u64) {
        let near = |gap| gap <= TICKS_PER_CAPACITY;
        if self.window.is_starved() && self.ghosts.peek(spread(hash), self.now).is_some_and(near) {
            self.window.note_near_miss(self.segments.len());
        }
    }

    fn replace(&mut self, queues: &mut Queues<T>, slot: Slot, old: &T) {
        self.segments.replace(queues, slot, old);
        self.hit(queues, slot);
    }

    #[inline(always)]
    fn victim(&mut self, queues: &mut Queues<T>) -> Option<Slot> {
        self.winner = None;
        // So that shrinking the cache, with no insert, still spares the entries that are in use.
        self.moves = (self.moves + 2).min(MOVES_SAVED);
        let candidate =
            if self.window_is_over() { self.last_unmarked(queues, WINDOW) } else { None };
        let victim =
            if self.survivor.is_some() { self.survivor.take() } else { self.main_victim(queues) };
        match (candidate, victim) {
            (Some(candidate), Some(victim)) => {
                Some(self.admit_or_reject(queues, candidate, victim))
            }
            (None, Some(victim)) => Some(victim.slot),
            (candidate, None) => candidate.or_else(|| self.last_unmarked(queues, WINDOW)),
        }
    }

    fn overruled(&mut self) {
        (self.winner, self.survivor) = (None, None);
    }

    #[inline(always)]
    fn removed(&mut self, queues: &mut Queues<T>, node: Node<'_, T>, evicted: bool) {
        let (segment, hash) = (self.segments.of(&node), spread(node.item.hash()));
        let (cost, density) = (self.cost(node.item), self.density(node.item));
        self.segments.subtract(segment, node.item.size());
        self.follow();
        let winner = self.winner.take();
        if !evicted {
            return;
        }
        self.reprieves.note_eviction(density);
        self.ghosts.prefetch(hash);
        let side = if segment == WINDOW { Side::Window } else { Side::Main };
        self.departed.push(Departure { hash, idle: self.idle(&node), side });
        self.window.note_eviction();
        // A winner faces victims in turn, until they have made room for it.
        self.won = winner.map_or(0, |_| self.won.saturating_add(cost));
        if let Some(winner) = winner.filter(|&winner| self.won >= self.cost(queues.item(winner))) {
            self.won = 0;
            self.segments.transfer(queues, winner, PROBATION);
        }
    }

    fn settle(&mut self, queues: &mut Queues<T>, _newest: Option<Slot>) {
        (self.winner, self.won, self.survivor) = (None, 0, None);
        for Departure { hash, idle, side } in self.departed.drain(..) {
            self.ghosts.remember(hash, self.now, idle);
            self.window.remember(hash, side);
        }
        self.departed.shrink_to(1024);
        for _ in 0..16 * MAX_MOVES {
            let candidate = self.window_is_over().then(|| self.last_unmarked(queues, WINDOW));
            match candidate.flatten().filter(|&slot| self.has_room_for(queues.item(slot))) {
                Some(slot) => self.segments.transfer(queues, slot, PROBATION),
                None => break,
            }
        }
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, queues: &Queues<T>) {
        self.segments.validate(queues);
    }
}
