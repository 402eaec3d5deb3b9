//! The default policy: W-TinyLFU with an adaptive window, admission by reuse distance as well as
//! frequency, and a queue for each class of density. `design/policy.md` explains each rule.
//!
//! A hit only sets its entry's visited bit. The policy clears the bit, and counts the hit, when it
//! next looks at the entry.

use alloc::vec::Vec;

use super::classes::{Back, Classifier};
use super::evictor::Evictor;
use super::history::{History, TICKS_PER_CAPACITY};
use super::median::Median;
use super::peers::Peers;
use super::queues::{Class, Node, Queue, Queues, RUN};
use super::segments::{Segment, Segments};
use super::window::{Side, WindowSizer};
use super::{Exit, HEADROOM, Item, MAX_MOVES, SEGMENTS, Scale, Settings, Standing, Worth};
use crate::arena::Slot;

const WINDOW: Segment = 0;
pub(super) const PROBATION: Segment = 1;
const PROTECTED: Segment = 2;

const PROTECTED_SHARE: f64 = 0.75;
const UNKNOWN_GAP: u16 = 0xfff;
/// By how many uses a candidate has to lead a victim, on frequency alone.
const LEAD: f64 = 2.0;
/// A victim this frequent steps back when it wins, so that it cannot hold up all admission.
const STEP_BACK: f64 = 4.0;
/// The most moves that can be saved up, for a batch of evictions.
const MOVES_SAVED: u32 = 64 * MAX_MOVES;
/// What each segment adds to an idle time, in ticks, when it compares classes.
const GRACE: [f32; SEGMENTS] = [0.25, 8.0, 8.0];
/// The most marked entries that go round the window at a time. A longer run of them would overtake the
/// newcomers, which would then be the next to go.
const WINDOW_TURNS: u32 = 10;
/// How many inserts ahead their history is prefetched, once that is for too many entries to stay in the processor's cache.
const LOOKAHEAD: usize = 8;
const CACHED_ENTRIES: usize = 4096;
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
    moves: u32,
    /// The candidate that the last victim lost to, and the room that it has won so far.
    winner: Option<Slot>,
    won: u64,
    /// The victim that won the last contest and kept its place. It faces the rest of the batch.
    survivor: Option<Victim>,
    /// The idle time and the density of the entry whose worth it has given in this batch.
    offered: Option<(u16, f64)>,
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

/// What follows from a newcomer's size and weight. In a batch, most have those of the one before.
#[derive(Clone, Copy)]
struct Build {
    size: usize,
    weight: u64,
    cost: f64,
    /// Its density against the usual one.
    worth: f64,
    class: Class,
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

fn record(stamp: u16, gap: u16, frequency: u8) -> u32 {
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
            winner: None,
            won: 0,
            survivor: None,
            offered: None,
            prefetched: [0; SEGMENTS],
            departed: Vec::new(),
        }
    }

    /// How many entries the history is for.
    #[inline(always)]
    fn population(&self) -> usize {
        self.segments.len() + self.segments.scale.siblings
    }

    #[inline(always)]
    fn idle<T>(&self, node: &Node<'_, T>) -> u16 {
        self.history.now().wrapping_sub(node.stamp())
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
    fn count_hit<T: Item>(&mut self, queues: &mut Queues<T>, slot: Slot) -> bool {
        if self.moves == 0 || !queues.take_visited(slot) {
            return false;
        }
        self.moves -= 1;
        self.count_use(&mut queues.node(slot));
        true
    }

    #[inline(always)]
    fn count_use<T: Item>(&mut self, node: &mut Node<'_, T>) {
        if node.queue.segment() != WINDOW {
            self.window.note_main_hit();
        }
        let frequency = self.history.tables.sketch.count(spread(node.item.hash()));
        *node.data = record(self.history.now(), node.gap(), frequency);
    }

    /// Its key will probably be loaded again, and should not then start as a stranger.
    #[inline(never)]
    fn remember_expired<T: Item>(&mut self, queues: &mut Queues<T>, node: &mut Node<'_, T>) {
        if queues.places.take_visited(node.item) {
            self.count_use(node);
        }
        self.history.tables.ghosts.remember(
            spread(node.item.hash()),
            self.history.now(),
            self.idle(node),
        );
    }

    /// The class of an entry that is about to join `segment`.
    #[inline(always)]
    fn classify(&mut self, segment: Segment, density: f64) -> Class {
        let in_use = || self.backs.iter().fold(0, |classes, back| classes | back.classes);
        let most = || self.history.most_classes(self.segments.len());
        let class = self.classifier.class(density, || (in_use(), most()));
        self.backs[usize::from(segment)].note(class);
        class
    }

    #[inline(always)]
    fn transfer<T: Item>(&mut self, queues: &mut Queues<T>, slot: Slot, to: Segment) {
        self.backs[usize::from(to)].note(queues.queue_of(slot).class());
        self.segments.transfer(queues, slot, to);
    }

    #[inline(always)]
    fn back<T: Item>(&mut self, queues: &Queues<T>, segment: Segment) -> Option<Slot> {
        let now = self.history.now();
        self.backs[usize::from(segment)]
            .find(queues, &self.classifier, move |data| now.wrapping_sub(data as u16))
    }

    /// An entry's idle time for its class, after `stretch` has been applied to it.
    #[inline(always)]
    fn staleness<T>(&self, node: &Node<'_, T>, stretch: impl Fn(f32) -> f32) -> f32 {
        (stretch(self.idle(node).into()) + f32::from(TICKS_PER_CAPACITY))
            * self.classifier.bulk(node.queue.class())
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
        self.transfer(queues, slot, PROBATION);
        true
    }

    /// The back of a segment. As that reaches each run of cells, this prefetches the entries two
    /// runs on, and with those that it fetched last time, the counters one run on.
    #[inline(always)]
    fn last<T: Item>(&mut self, queues: &Queues<T>, segment: Segment) -> Option<Slot> {
        let slot = self.back(queues, segment)?;
        let run = slot as usize / RUN;
        if core::mem::replace(&mut self.prefetched[usize::from(segment)], run) != run {
            self.prefetch_ahead(queues, segment, slot);
        }
        Some(slot)
    }

    #[inline(never)]
    fn prefetch_ahead<T: Item>(&self, queues: &Queues<T>, segment: Segment, slot: Slot) {
        queues.run_after(slot, 2).for_each(|item| queues.places.prefetch(item));
        if segment != WINDOW {
            queues
                .run_after(slot, 1)
                .for_each(|item| self.history.tables.sketch.prefetch(spread(item.hash())));
        }
    }

    /// The back of a segment, after sending marked entries round again.
    #[inline(always)]
    fn last_unmarked<T: Item>(&mut self, queues: &mut Queues<T>, segment: Segment) -> Option<Slot> {
        let mut turns = 0;
        loop {
            let slot = self.last(queues, segment)?;
            if !self.count_hit(queues, slot) || segment == WINDOW && turns == WINDOW_TURNS {
                return Some(slot);
            }
            turns += 1;
            queues.move_to_front(queues.queue_of(slot), slot);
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
            if self.count_hit(queues, slot) {
                self.transfer(queues, slot, PROTECTED);
                continue;
            }
            // What is left of an old hot set, or is far less dense, goes before the newcomers in probation.
            let bar = self.staleness(&queues.node(slot), |idle| 3.0 * idle + 48.0);
            let oldest = self.back(queues, PROTECTED);
            let class = queues.queue_of(slot).class();
            let is_stale = |&oldest: &Slot| {
                let node = queues.node(oldest);
                // Against another class, how often it is used counts as well as its density.
                let uses = if node.queue.class() == class {
                    1.0
                } else {
                    f32::from(node.frequency().max(2)) / 2.0
                };
                self.staleness(&node, |idle| idle) > bar * uses
            };
            match oldest.filter(is_stale) {
                None => return Some(slot),
                Some(oldest) if !self.count_hit(queues, oldest) => return Some(oldest),
                Some(oldest) => _ = queues.move_to_front(queues.queue_of(oldest), oldest),
            }
        }
    }

    #[inline(always)]
    fn main_victim<T: Item>(&mut self, queues: &mut Queues<T>) -> Option<Victim> {
        let slot = self.weakest(queues)?;
        let node = queues.node(slot);
        let frequency = self.history.tables.sketch.frequency(spread(node.item.hash())).into();
        let density = self.density(node.item);
        self.usual.see(density);
        Some(Victim { slot, density, frequency, idle: self.idle(&node).into() })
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
        // A candidate that is used less than the victim has to have come back twice as soon.
        let wait =
            if frequency >= victim.frequency { f64::from(gap) } else { 2.0 * f64::from(gap + 2) };
        if (frequency > victim.frequency + LEAD)
            | ((gap != UNKNOWN_GAP) & (wait < ratio * victim.idle))
        {
            self.winner = Some(candidate);
            return victim.slot;
        }
        if victim.frequency >= STEP_BACK {
            self.transfer(queues, victim.slot, PROBATION);
        } else {
            self.survivor = Some(victim);
        }
        candidate
    }

    #[inline(always)]
    fn prefetch(&self, item: &impl Item) {
        self.history.tables.sketch.prefetch(spread(item.hash()));
        self.history.tables.ghosts.prefetch(spread(item.hash()));
    }

    #[inline(never)]
    fn build_of(&mut self, item: &impl Item) -> Build {
        let (cost, density) = (real(self.cost(item)), self.density(item));
        let (worth, class) = (self.usual.relative(density), self.classify(WINDOW, density));
        Build { size: item.size(), weight: item.weight(), cost, worth, class }
    }

    /// Counts a newcomer, which makes this many entries. Returns its node's data.
    #[inline(always)]
    fn count_insert(
        &mut self,
        hash: u64,
        Build { size, cost, worth, .. }: Build,
        entries: usize,
    ) -> u32 {
        self.segments.add(WINDOW, size);
        self.history.tick(cost, entries);
        // Keys that are much cheaper than the residents count only now and then, so that a flood
        // of them does not wipe out the history of the keys that matter.
        self.uncounted += (2.0 * worth).min(1.0);
        let frequency = if self.uncounted >= 1.0 {
            self.uncounted -= 1.0;
            self.history.age(entries);
            self.history.tables.sketch.count(hash)
        } else {
            self.history.tables.sketch.frequency(hash)
        };
        if let Some(side) = self.history.tables.recent.recall(hash) {
            self.window.note_return(side, entries, worth);
        }
        let gap = self.history.tables.ghosts.recall(hash, self.history.now());
        if gap.is_some_and(|gap| f64::from(gap) > f64::from(TICKS_PER_CAPACITY) * worth) {
            self.window.note_far_return(entries, worth);
        }
        record(self.history.now(), gap.unwrap_or(UNKNOWN_GAP), frequency)
    }

    /// Whether the main space can take this entry with no contest. Some room has to stay out of it, or
    /// each large newcomer would force out residents whose room small newcomers then got for nothing.
    fn has_room_for(&self, item: &impl Item) -> bool {
        // So does a batch's headroom, or each batch would end with residents going, and no contest.
        let capacity =
            (self.segments.scale.capacity - self.segments.scale.capacity / HEADROOM) as f64;
        let reserve =
            (2.0 * self.largest).min(MAX_RESERVE * capacity).max(self.window.share() * capacity);
        let main = self.segments.cost(PROBATION) + self.segments.cost(PROTECTED);
        real(main) + real(self.cost(item)) + reserve <= capacity
    }
}

impl<T: Item, P: Peers> Evictor<T> for TinyLfu<P> {
    fn begin(&mut self, scale: Scale) {
        if scale.by_entries != self.segments.scale.by_entries {
            self.classifier.recentre();
            (self.usual, self.largest) = Default::default();
        }
        self.history.begin(scale);
        self.window.begin(self.history.window());
        (self.segments.scale, self.offered) = (scale, None);
        self.backs.iter_mut().for_each(Back::forget);
    }

    fn end(&mut self) {
        self.window.end(self.history.window());
        self.history.end(self.population());
    }

    fn insert_all(&mut self, queues: &mut Queues<T>, queue: Queue, items: &mut Vec<T>) {
        let (is_large, count) = (self.population() > CACHED_ENTRIES, items.len());
        items
            .iter()
            .take(if is_large { LOOKAHEAD } else { 0 })
            .for_each(|item| self.prefetch(item));
        self.moves =
            (self.moves as usize + count * MAX_MOVES as usize).min(MOVES_SAVED as usize) as u32;
        let (mut entries, mut last) = (self.population(), None::<Build>);
        let fading = 1.0 - 1.0 / real(4 * (entries + count).max(1) as u64);
        let mut items = items.drain(..);
        while let Some(item) = items.next() {
            if let Some(ahead) = items.as_slice().get(LOOKAHEAD - 1).filter(|_| is_large) {
                self.prefetch(ahead);
            }
            let build = match last {
                Some(last) if (last.size, last.weight) == (item.size(), item.weight()) => last,
                _ => *last.insert(self.build_of(&item)),
            };
            entries += 1;
            self.largest = (self.largest * fading).max(build.cost);
            let data = self.count_insert(spread(item.hash()), build, entries);
            queues.newest = queues.push(queue.in_class(build.class), item, data);
        }
    }

    fn appraise(&self, queues: &Queues<T>, slot: Slot) -> (f64, Standing) {
        let (item, stage) = (queues.item(slot), queues.queue_of(slot).segment());
        let uses =
            self.history.tables.sketch.frequency(spread(item.hash())) + u8::from(item.is_visited());
        let idle = if item.is_visited() {
            0
        } else {
            self.history.now().wrapping_sub(queues.data(slot) as u16)
        };
        let stage = if stage == PROBATION && item.is_visited() { PROTECTED } else { stage };
        // The sketch can overrate an entry, and a hit cannot.
        let proof = if stage == PROTECTED || item.is_visited() { 2.0 } else { 1.0 };
        let worth = self.density(item) * proof * f64::from(uses + 1)
            / f64::from(idle.saturating_add(TICKS_PER_CAPACITY));
        (worth, Standing { stage, uses, idle: idle.try_into().unwrap_or(u8::MAX) })
    }

    fn restore(&mut self, queues: &mut Queues<T>, queue: Queue, item: T, standing: Standing) {
        let (segment, hash) = (standing.stage.min(PROTECTED), spread(item.hash()));
        self.segments.add(segment, item.size());
        self.history.tick(0.0, self.population());
        // A few entries say little of how the whole cache was divided.
        if self.segments.total() >= self.segments.scale.capacity / 2 {
            self.window.adopt(real(self.segments.cost(WINDOW)) / real(self.segments.total()));
        }
        let (class, frequency) = (
            self.classify(segment, self.density(&item)),
            self.history.tables.sketch.raise(hash, standing.uses),
        );
        let data =
            record(self.history.now().wrapping_sub(standing.idle.into()), UNKNOWN_GAP, frequency);
        queues.push_back(queue.in_segment(segment).in_class(class), item, data);
    }

    fn hit(&mut self, queues: &mut Queues<T>, slot: Slot) {
        if queues.queue_of(slot).segment() == PROBATION {
            self.moves = self.moves.max(MAX_MOVES);
            if self.count_hit(queues, slot) {
                self.transfer(queues, slot, PROTECTED);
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

    fn replace(&mut self, queues: &mut Queues<T>, mut slot: Slot, old: &T) {
        let new = queues.item(slot);
        if (new.size(), new.weight()) != (old.size(), old.weight()) {
            let queue = queues.queue_of(slot);
            let class = self.classify(queue.segment(), self.density(new));
            self.segments.replace(queues, slot, old);
            if class != queue.class() {
                slot = queues.move_to_front(queue.in_class(class), slot);
            }
        }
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

    /// It goes by the main space's victim even while newcomers lose to that. So a partition that scans pays for its own.
    fn least_worth(&mut self, queues: &mut Queues<T>) -> Option<Worth> {
        self.moves = self.moves.max(MAX_MOVES);
        let slot = self.weakest(queues).or_else(|| self.last_unmarked(queues, WINDOW))?;
        let node = queues.node(slot);
        let (idle, density) = (self.idle(&node), self.density(node.item));
        self.offered = Some((idle, density));
        Some(self.history.worth(idle, density))
    }

    #[inline(always)]
    fn removed(&mut self, queues: &mut Queues<T>, mut node: Node<'_, T>, exit: Exit) {
        let (segment, hash) = (node.queue.segment(), spread(node.item.hash()));
        let cost = self.cost(node.item);
        self.segments.subtract(segment, node.item.size());
        let winner = self.winner.take();
        if exit != Exit::Evicted {
            if exit == Exit::Expired {
                self.remember_expired(queues, &mut node);
            }
            return;
        }
        self.history.tables.ghosts.prefetch(hash);
        let side = if segment == WINDOW { Side::Window } else { Side::Main };
        self.departed.push(Departure { hash, idle: self.idle(&node), side });
        self.window.note_eviction();
        // A winner faces victims in turn, until they have made room for it.
        self.won = winner.map_or(0, |_| self.won.saturating_add(cost));
        if let Some(winner) = winner.filter(|&winner| self.won >= self.cost(queues.item(winner))) {
            self.won = 0;
            self.transfer(queues, winner, PROBATION);
        }
    }

    fn settle(&mut self, queues: &mut Queues<T>, _newest: Option<Slot>) {
        (self.winner, self.won, self.survivor) = (None, 0, None);
        if let Some((idle, density)) = self.offered.take().filter(|_| !self.departed.is_empty()) {
            self.history.note_loss(idle, density);
        }
        for Departure { hash, idle, side } in self.departed.drain(..) {
            self.history.tables.ghosts.remember(hash, self.history.now(), idle);
            self.history.tables.recent.remember(hash, side);
        }
        self.departed.shrink_to(self.segments.len() / 64);
        for _ in 0..16 * MAX_MOVES {
            let candidate = self.window_is_over().then(|| self.last_unmarked(queues, WINDOW));
            match candidate.flatten().filter(|&slot| self.has_room_for(queues.item(slot))) {
                Some(slot) => self.transfer(queues, slot, PROBATION),
                None => break,
            }
        }
    }

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, queues: &Queues<T>) {
        self.segments.validate(queues);
        self.backs.iter().for_each(|back| back.validate(queues));
    }
}
