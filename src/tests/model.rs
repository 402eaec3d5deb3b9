//! Any sequence of operations against a simple model. The property tests and the fuzzer drive it.
//!
//! The model does not choose victims. It sees which entries have gone, and checks that they could.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chickadee::RemovalCause::{self, Cleared, Evicted, Expired, Removed, Replaced};
use chickadee::{Cache, Compute, InsertOptions, Maintenance, ManualClock, Namespace, Priority};

use super::tools::{Census, Counted, POLICIES};

const PRIORITIES: [Priority; 4] =
    [Priority::Volatile, Priority::Standard, Priority::Critical, Priority::Pinned];
/// For each namespace.
const KEYS: u64 = 6;
const SIZES: [usize; 8] = [1, 10, 10, 10, 25, 90, usize::MAX / 2, usize::MAX];
const BUDGETS: [usize; 6] = [0, 30, 200, 1000, 6000, usize::MAX];
const ENTRY_LIMITS: [usize; 10] = [0, 1, 2, 3, 4, 6, 20, 300, usize::MAX, usize::MAX];
/// Each namespace's time to live and time to idle. All but the first have a listener.
const RULES: [(Option<u64>, Option<u64>); 4] =
    [(None, None), (None, None), (Some(40), None), (Some(90), Some(20))];

/// Each namespace's cap and minimum, in a run with tenants. Each is in bytes, and then in entries.
const SHARES: [Share; 4] = [
    ANY,
    Share { minimum: [0, 3], ..ANY },
    Share { cap: [300, 4], minimum: [45, 0] },
    Share { cap: [120, usize::MAX], minimum: [120, 1] },
];
/// Minimums in one unit alone, which a small cache can be full of.
const MINIMUMS: [Share; 4] = [
    ANY,
    Share { minimum: [0, 2], ..ANY },
    Share { minimum: [0, 1], ..ANY },
    Share { minimum: [20, 0], ..ANY },
];
const ANY: Share = Share { cap: [usize::MAX; 2], minimum: [0; 2] };

#[derive(Clone, Copy, PartialEq)]
struct Share {
    cap: [usize; 2],
    minimum: [usize; 2],
}

/// A namespace, and a key in it.
type Key = (usize, u64);

#[derive(Clone, Copy, Debug)]
struct Stored {
    id: u64,
    size: usize,
    priority: Priority,
    deadline: u64,
    used: u64,
}

struct Model {
    cache: Cache,
    spaces: Vec<Namespace<u64, Counted>>,
    clock: ManualClock,
    census: Census,
    reported: Arc<Mutex<Vec<(u64, RemovalCause)>>>,
    max_entries: usize,
    shares: [Share; 4],
    /// The namespace and the priority of what this step has stored.
    inserter: Option<(usize, Priority)>,
    /// Whether this step has taken room in a way that the model does not follow.
    took_room: bool,
    now: u64,
    last_id: u64,
    live: BTreeMap<Key, Stored>,
    /// Why each value that has left, and has a listener, did so.
    departed: BTreeMap<u64, RemovalCause>,
    /// The values with deadlines that each namespace's last invalidation took.
    invalidated: [Vec<u64>; 4],
    /// Those that were then invalidated again, and may have expired between the two.
    doubtful: Vec<u64>,
}

fn pick<T: Copy, const N: usize>(choices: [T; N], byte: u8) -> T {
    choices[usize::from(byte) % N]
}

fn exceeds(usage: [u128; 2], limit: [usize; 2]) -> bool {
    usage.into_iter().zip(limit).any(|(usage, limit)| usage > limit as u128)
}

/// Runs one operation for each of `steps`, on a cache that `setup` describes.
pub fn run(setup: [u8; 4], steps: impl IntoIterator<Item = [u8; 4]>) {
    let mut model = Model::new(setup);
    for step in steps {
        model.step(step);
        model.check();
        // Validating applies pending events, so some runs leave them to pile up.
        if setup[3] & 2 == 0 {
            model.cache.validate();
        }
    }
    model.maintain();
    model.cache.validate();
    model.depart_all(Cleared, |_, _| true);
    let Model { cache, spaces, census, reported, departed, doubtful, .. } = model;
    drop((cache, spaces));
    assert_eq!(census.alive(), 0);
    let mut reported = reported.lock().unwrap();
    reported
        .iter_mut()
        .filter(|(id, cause)| *cause == Expired && doubtful.contains(id))
        .for_each(|report| report.1 = Cleared);
    reported.sort_by_key(|&(id, _)| id);
    assert_eq!(*reported, Vec::from_iter(departed));
}

impl Model {
    fn new(setup: [u8; 4]) -> Self {
        let (clock, max_entries) = (ManualClock::new(), pick(ENTRY_LIMITS, setup[1]));
        let cache = Cache::builder(pick(BUDGETS, setup[0]))
            .max_entries(max_entries)
            .policy(if setup[2] < 128 { POLICIES[0] } else { pick(POLICIES, setup[2]) })
            .maintenance(pick([Maintenance::Inline, Maintenance::Writers], setup[3]))
            .shards(pick([1, 2, 16], setup[2]))
            .clock(clock.clone())
            .seed(setup[3].into())
            .build();
        let mut model = Self {
            cache,
            spaces: Vec::new(),
            clock,
            census: Census::default(),
            reported: Arc::default(),
            max_entries,
            shares: pick(
                [[ANY; 4], SHARES, MINIMUMS, SHARES.map(|share| Share { cap: share.cap, ..ANY })],
                setup[3] / 4,
            ),
            inserter: None,
            took_room: false,
            now: 0,
            last_id: 0,
            live: BTreeMap::new(),
            departed: BTreeMap::new(),
            invalidated: Default::default(),
            doubtful: Vec::new(),
        };
        model.spaces = (0..RULES.len()).map(|space| model.namespace(space)).collect();
        model
    }

    fn namespace(&self, space: usize) -> Namespace<u64, Counted> {
        let Share { cap, minimum } = self.shares[space];
        let builder =
            self.cache.namespace::<u64, Counted>("model").max_size(cap[0]).max_entries(cap[1]);
        let mut builder = builder.min_size(minimum[0]).min_entries(minimum[1]);
        if let Some(ttl) = RULES[space].0 {
            builder = builder.time_to_live(Duration::from_nanos(ttl));
        }
        if let Some(tti) = RULES[space].1 {
            builder = builder.time_to_idle(Duration::from_nanos(tti));
        }
        if space == 1 {
            builder = builder.drop_eagerly();
        }
        if space > 0 {
            let reported = Arc::clone(&self.reported);
            builder = builder.on_removal(move |_, value, cause| {
                reported.lock().unwrap().push((value.id, cause))
            });
        }
        builder.build()
    }

    fn step(&mut self, [operation, key, a, b]: [u8; 4]) {
        let key @ (space, number) = (usize::from(key) % RULES.len(), u64::from(key) / 4 % KEYS);
        let entries = self.spaces[space].clone();
        let expected = self.live.get(&key).map(|stored| stored.id);
        match operation % 44 {
            0..=6 => self.insert(key, 10, Priority::Standard, None, 1),
            7..=12 => {
                let ttl = (b >= 192).then_some(u64::from(b % 16) * 5);
                self.insert(
                    key,
                    pick(SIZES, a),
                    pick(PRIORITIES, b),
                    ttl,
                    pick([0, 1, 1, 50, u64::MAX], a / 8),
                );
            }
            13..=18 => {
                assert_eq!(entries.get(&number).map(|value| value.id), expected);
                self.live.entry(key).and_modify(|stored| stored.used = self.now);
            }
            19 | 20 => {
                assert_eq!(entries.remove(&number).map(|value| value.id), expected);
                self.depart(key, Removed);
            }
            21 | 22 => self.load(key),
            23 => {
                let removing = |value: Option<&Counted>| {
                    assert_eq!(value.map(|value| value.id), expected);
                    Compute::Remove
                };
                assert!(entries.compute(&number, removing).unwrap().is_none());
                self.depart(key, Removed);
            }
            24 | 25 => {
                self.now += u64::from(a % 32);
                self.clock.advance(Duration::from_nanos((a % 32).into()));
            }
            26 => self.maintain(),
            27 => self.cache.set_max_size(pick(BUDGETS, a)),
            28 => {
                entries.retain(|_, value| value.id % 3 != 0);
                self.depart_all(Removed, |key, stored| key.0 == space && stored.id % 3 == 0);
            }
            29 if a < 32 => {
                self.cache.clear();
                self.depart_all(Cleared, |_, _| true);
            }
            29 => {
                if a < 170 {
                    entries.invalidate_all();
                    self.doubtful.append(&mut self.invalidated[space]);
                    let timed = self
                        .live
                        .iter()
                        .filter(|(key, stored)| key.0 == space && stored.deadline < u64::MAX);
                    self.invalidated[space].extend(timed.map(|(_, stored)| stored.id));
                } else if a < 210 {
                    entries.clear();
                } else {
                    self.spaces[space] = self.namespace(space);
                }
                self.depart_all(Cleared, |key, _| key.0 == space);
            }
            // Enough to resize the table, fill the write ring and evict in batches.
            30 => (0..2 * u64::from(a)).for_each(|_| {
                self.insert((0, 100 + self.last_id), 10, Priority::Standard, None, 1)
            }),
            32 => {
                assert_eq!(entries.invalidate(&number), expected.is_some());
                self.depart(key, Removed);
            }
            33 => self.set_time_to_live(key, u64::from(a % 16) * 5),
            34 => self.change_share(space, a, b),
            35 if a < 128 => {
                self.max_entries = pick(ENTRY_LIMITS, b);
                self.cache.set_max_entries(self.max_entries);
            }
            #[cfg(feature = "snapshot")]
            35 => self.restore_a_tenant(pick([1, 3, 30, 1000], b), pick([1, 4, 25], a)),
            36..=38 => self.insert(key, 10, pick(PRIORITIES, b), None, 1),
            39 => self.fill(space, a, [(10, Priority::Standard), (10, pick(PRIORITIES, b))]),
            40 => {
                let sizes = [1, self.eighths_of_budget(b % 2 + 1)];
                self.fill(space, a, sizes.map(|size| (size, Priority::Standard)));
            }
            41 | 42 => {
                self.insert(key, self.eighths_of_budget(a % 8 + 1), Priority::Standard, None, 1)
            }
            _ => {
                let mut hottest = entries.hottest(usize::MAX);
                let mut described: Vec<_> =
                    entries.entries().map(|(number, info)| (number, info.size)).collect();
                hottest.sort_unstable();
                described.sort_unstable();
                let live = self.live.iter().filter(|(key, _)| key.0 == space);
                assert_eq!(
                    described,
                    Vec::from_iter(live.map(|(key, stored)| (key.1, stored.size)))
                );
                assert!(hottest.into_iter().eq(described.into_iter().map(|(number, _)| number)));
                let mut seen: Vec<_> =
                    entries.iter().map(|(number, value)| (number, value.id)).collect();
                seen.sort_unstable();
                let live = self.live.iter().filter(|(key, _)| key.0 == space);
                assert_eq!(seen, live.map(|(key, stored)| (key.1, stored.id)).collect::<Vec<_>>());
            }
        }
    }

    fn eighths_of_budget(&self, eighths: u8) -> usize {
        (self.cache.max_size() / 8 * usize::from(eighths)).max(1)
    }

    /// Takes a namespace beyond a small minimum, with two sorts of entry. Each bit of `pattern` picks a key's sort.
    fn fill(&mut self, space: usize, pattern: u8, sorts: [(usize, Priority); 2]) {
        for number in 0..KEYS {
            let (size, priority) = pick(sorts, pattern >> number);
            self.insert((space, number), size, priority, None, 1);
            self.check();
        }
    }

    fn set_time_to_live(&mut self, key: Key, ttl: u64) {
        // An entry whose size was not explicit would grow, and might not fit.
        let Some(stored) =
            self.live.get(&key).copied().filter(|stored| SIZES.contains(&stored.size))
        else {
            return assert!(
                self.live.contains_key(&key)
                    || !self.spaces[key.0].set_time_to_live(&key.1, Duration::MAX)
            );
        };
        let is_kept = self.spaces[key.0].set_time_to_live(&key.1, Duration::from_nanos(ttl));
        assert_eq!(self.fits(key, stored.size, stored.priority, !is_kept), is_kept);
        if is_kept {
            let used = if RULES[key.0].1.is_some() { stored.used } else { self.now };
            self.live.insert(key, Stored { deadline: self.now + ttl, used, ..stored });
        } else {
            self.depart(key, Removed);
        }
    }

    fn change_share(&mut self, space: usize, which: u8, amount: u8) {
        let (entries, Share { cap, minimum }) = (&self.spaces[space], &mut self.shares[space]);
        match which % 4 {
            0 => cap[0] = pick([0, 25, 120, 1000, usize::MAX], amount),
            1 => cap[1] = pick([0, 1, 4, 50, usize::MAX], amount),
            2 => minimum[0] = pick([0, 0, 20, 120], amount),
            _ => minimum[1] = pick([0, 0, 2, 30], amount),
        }
        entries.set_max_size(cap[0]);
        entries.set_max_entries(cap[1]);
        entries.set_min_size(minimum[0]);
        entries.set_min_entries(minimum[1]);
        let caps = [entries.max_size(), entries.max_entries()].map(|cap| cap.unwrap_or(usize::MAX));
        assert_eq!((caps, [entries.min_size(), entries.min_entries()]), (*cap, *minimum));
    }

    /// A tenant that comes and goes keeps all that its restore has counted, and the newer entries that it had.
    #[cfg(feature = "snapshot")]
    fn restore_a_tenant(&mut self, minimum: usize, newer: u64) {
        let build = |cache: &Cache| {
            cache
                .namespace::<u64, u64>("restored")
                .min_entries(minimum)
                .build_with_charge(|_, _| 10)
        };
        let (old, new, mut file) = (build(&Cache::new(usize::MAX)), build(&self.cache), Vec::new());
        (0..30).for_each(|key| drop(old.insert(key, 0)));
        old.save_to(&mut file, 1).unwrap();
        (100..100 + newer).for_each(|key| drop(new.insert(key, 0)));
        let newer = Vec::from_iter((100..100 + newer).filter(|key| new.contains(key)));
        let count = new.restore_from(&file[..], 1).unwrap();
        assert!(newer.iter().all(|key| new.contains(key)), "a newer entry was evicted");
        assert_eq!(count + newer.len(), new.len());
        self.took_room = true;
    }

    fn depart(&mut self, key: Key, cause: RemovalCause) {
        if let Some(stored) = self.live.remove(&key).filter(|_| key.0 > 0) {
            self.departed.insert(stored.id, cause);
        }
    }

    fn depart_all(&mut self, cause: RemovalCause, chosen: impl Fn(Key, Stored) -> bool) {
        let keys: Vec<_> = self
            .live
            .iter()
            .filter(|(key, stored)| chosen(**key, **stored))
            .map(|(key, _)| *key)
            .collect();
        keys.into_iter().for_each(|key| self.depart(key, cause));
    }

    fn limit(&self) -> [usize; 2] {
        [self.cache.max_size(), self.max_entries]
    }

    /// The bytes and the number of the chosen live entries.
    fn usage(&self, chosen: impl Fn(Key, Stored) -> bool) -> [u128; 2] {
        let chosen = self.live.iter().filter(|(key, stored)| chosen(**key, **stored));
        chosen.fold([0; 2], |[bytes, count], (_, stored)| [bytes + stored.size as u128, count + 1])
    }

    /// Whether the entry fits beside those that block it, and if `beside_minimums`, beside the most that other
    /// namespaces' minimums may keep.
    fn fits(&self, key: Key, size: usize, priority: Priority, beside_minimums: bool) -> bool {
        let blocks = |other: Key, stored: Stored| {
            other != key && (stored.priority > priority || stored.priority == Priority::Pinned)
        };
        let plus = |a: [u128; 2], b: [u128; 2]| [a[0] + b[0], a[1] + b[1]];
        let others = (0..RULES.len())
            .filter(|&space| space != key.0 && beside_minimums && priority != Priority::Pinned);
        let taken =
            others.map(|space| self.most_kept(space, priority)).fold(self.usage(blocks), plus);
        let own = self.usage(|other, stored| other.0 == key.0 && blocks(other, stored));
        !exceeds(plus(taken, [size as u128, 1]), self.limit())
            && !exceeds(plus(own, [size as u128, 1]), self.shares[key.0].cap)
    }

    /// The most of this priority that a namespace's minimum may keep. It knows sizes to within a factor of two.
    fn most_kept(&self, space: usize, priority: Priority) -> [u128; 2] {
        let (higher, minimum) = (
            self.usage(|key, stored| key.0 == space && stored.priority > priority),
            self.minimum(space),
        );
        let [bytes, count] = [0, 1].map(|unit| minimum[unit].saturating_sub(higher[unit]));
        let sizes =
            self.live.iter().filter(|(key, stored)| key.0 == space && stored.priority == priority);
        let sizes = sizes.map(|(_, stored)| stored.size as u128);
        let (smallest, largest) =
            (sizes.clone().min().unwrap_or(1), sizes.clone().max().unwrap_or(0));
        [
            bytes.max(2 * count * largest).min(sizes.clone().sum()),
            count.max(2 * bytes / smallest).min(sizes.count() as u128),
        ]
    }

    /// A namespace's minimum, after scaling.
    fn minimum(&self, space: usize) -> [u128; 2] {
        [0, 1].map(|unit| {
            let usable = |share: &Share| share.minimum[unit].min(share.cap[unit]);
            let sum: usize = self.shares.iter().map(usable).sum();
            (usable(&self.shares[space]) * self.limit()[unit].min(sum) / sum.max(1)) as u128
        })
    }

    /// Whether a minimum covers all of the namespace's entries.
    fn is_covered(&self, space: usize) -> bool {
        let (usage, minimum) = (self.usage(|key, _| key.0 == space), self.minimum(space));
        usage[0] <= minimum[0] || usage[1] <= minimum[1]
    }

    /// Checks the cache's answer on whether the latest value `fits`, and if so stores it in the model.
    fn store(&mut self, key: Key, size: usize, priority: Priority, ttl: Option<u64>, fits: bool) {
        assert_eq!(self.fits(key, size, priority, !fits), fits);
        self.inserter = Some((key.0, priority));
        self.depart(key, if fits { Replaced } else { Removed });
        if fits {
            let deadline = ttl.or(RULES[key.0].0).map_or(u64::MAX, |ttl| self.now + ttl);
            self.live
                .insert(key, Stored { id: self.last_id, size, priority, deadline, used: self.now });
            let readable =
                self.spaces[key.0].peek(&key.1).is_some_and(|value| value.id == self.last_id);
            assert_eq!(readable, deadline > self.now);
        }
    }

    fn insert(&mut self, key: Key, size: usize, priority: Priority, ttl: Option<u64>, weight: u64) {
        self.last_id += 1;
        let options = InsertOptions::new().size(size).priority(priority).weight(weight);
        let options = ttl.map_or(options, |ttl| options.time_to_live(Duration::from_nanos(ttl)));
        let result =
            self.spaces[key.0].insert_with(key.1, self.census.value(self.last_id, 0), options);
        let old = self.live.get(&key).map(|stored| stored.id);
        self.store(key, size, priority, ttl, result.is_ok());
        let expected = if result.is_ok() { Ok(old) } else { Err(self.last_id) };
        assert_eq!(
            result.map(|old| old.map(|old| old.id)).map_err(|rejected| rejected.value().id),
            expected
        );
    }

    fn load(&mut self, key: Key) {
        self.last_id += 1;
        let loaded =
            self.spaces[key.0].get_or_insert_with(&key.1, || self.census.value(self.last_id, 0));
        if let Some(stored) = self.live.get_mut(&key) {
            stored.used = self.now;
            assert_eq!(loaded.id, stored.id);
        } else {
            assert_eq!(loaded.id, self.last_id);
            // The charge is the cache's own business. If it was refused, it was more than the room.
            if let Some(info) = self.spaces[key.0].info(&key.1) {
                self.store(key, info.size, Priority::Standard, None, true);
            } else {
                assert!(!self.fits(key, 400, Priority::Standard, true));
            }
        }
    }

    fn maintain(&mut self) {
        self.cache.maintain();
        assert_eq!(self.census.alive(), self.live.len());
        assert_eq!(self.cache.len(), self.live.len());
        assert_eq!(self.reported.lock().unwrap().len(), self.departed.len());
        for (space, entries) in self.spaces.iter().enumerate() {
            let sizes =
                self.live.iter().filter(|(key, _)| key.0 == space).map(|(_, stored)| stored.size);
            assert_eq!((entries.len(), entries.size()), (sizes.clone().count(), sizes.sum()));
        }
    }

    fn check(&mut self) {
        let now = self.now;
        let idle_limit = |key: Key| RULES[key.0].1.unwrap_or(u64::MAX);
        self.depart_all(Expired, |key, stored| {
            now >= stored.deadline || now - stored.used >= idle_limit(key)
        });

        let needed_room =
            std::mem::take(&mut self.took_room) || exceeds(self.usage(|_, _| true), self.limit());
        let spaces = [0, 1, 2, 3];
        let was_over = spaces
            .map(|space| exceeds(self.usage(|key, _| key.0 == space), self.shares[space].cap));
        let (was_covered, inserter) =
            (spaces.map(|space| self.is_covered(space)), self.inserter.take());
        let mut evicted = Vec::new();
        for (key, stored) in self.live.clone() {
            if let Some(value) = self.spaces[key.0].peek(&key.1) {
                assert_eq!(value.id, stored.id);
                continue;
            }
            assert!(
                (needed_room || was_over[key.0]) && stored.priority != Priority::Pinned,
                "{stored:?} has vanished"
            );
            let is_taken = inserter
                .is_some_and(|(space, priority)| space != key.0 && priority <= stored.priority);
            assert!(!(is_taken && was_covered[key.0]), "{stored:?} was within a minimum");
            evicted.push((key.0, stored.priority));
            self.depart(key, Evicted);
        }
        for (space, priority) in evicted {
            let is_rival = |key: Key| key.0 == space || !was_over[space];
            assert_eq!(
                self.usage(|key, stored| is_rival(key) && stored.priority < priority),
                [0; 2]
            );
        }
        for (space, (entries, share)) in self.spaces.iter().zip(self.shares).enumerate() {
            let all_pinned = self
                .usage(|key, stored| key.0 == space && stored.priority != Priority::Pinned)
                == [0; 2];
            assert!(all_pinned || entries.size() <= share.cap[0] && entries.len() <= share.cap[1]);
        }
        let all_pinned = self.live.values().all(|stored| stored.priority == Priority::Pinned);
        assert!(all_pinned || self.cache.size() <= self.cache.max_size());
        assert!(all_pinned || self.cache.len() <= self.max_entries);
        assert!(self.cache.len() >= self.live.len());
    }
}
