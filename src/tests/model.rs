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
const SIZES: [usize; 8] = [1, 10, 10, 10, 25, 90, usize::MAX / 2, usize::MAX];
const BUDGETS: [usize; 6] = [0, 30, 200, 1000, 6000, usize::MAX];
const ENTRY_LIMITS: [usize; 8] = [0, 1, 2, 3, 20, 300, usize::MAX, usize::MAX];
/// Each namespace's time to live and time to idle. All but the first have a listener.
const RULES: [(Option<u64>, Option<u64>); 4] =
    [(None, None), (None, None), (Some(40), None), (Some(90), Some(20))];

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
    now: u64,
    last_id: u64,
    live: BTreeMap<Key, Stored>,
    /// Why each value that has left, and has a listener, did so.
    departed: BTreeMap<u64, RemovalCause>,
}

fn pick<T: Copy, const N: usize>(choices: [T; N], byte: u8) -> T {
    choices[usize::from(byte) % N]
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
    let Model { cache, spaces, census, reported, departed, .. } = model;
    drop((cache, spaces));
    assert_eq!(census.alive(), 0);
    let mut reported = reported.lock().unwrap();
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
            now: 0,
            last_id: 0,
            live: BTreeMap::new(),
            departed: BTreeMap::new(),
        };
        model.spaces = (0..RULES.len()).map(|space| model.namespace(space)).collect();
        model
    }

    fn namespace(&self, space: usize) -> Namespace<u64, Counted> {
        let mut builder = self.cache.namespace::<u64, Counted>("model");
        if let Some(ttl) = RULES[space].0 {
            builder = builder.time_to_live(Duration::from_nanos(ttl));
        }
        if let Some(tti) = RULES[space].1 {
            builder = builder.time_to_idle(Duration::from_nanos(tti));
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
        let key @ (space, number) = (usize::from(key) % RULES.len(), u64::from(key) / 4 % 6);
        let entries = self.spaces[space].clone();
        let expected = self.live.get(&key).map(|stored| stored.id);
        match operation % 32 {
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
            29 if a < 64 => {
                self.cache.clear();
                self.depart_all(Cleared, |_, _| true);
            }
            29 => {
                if a < 160 {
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
            _ => {
                let mut seen: Vec<_> =
                    entries.iter().map(|(number, value)| (number, value.id)).collect();
                seen.sort_unstable();
                let live = self.live.iter().filter(|(key, _)| key.0 == space);
                assert_eq!(seen, live.map(|(key, stored)| (key.1, stored.id)).collect::<Vec<_>>());
            }
        }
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

    fn exceeds(&self, sizes: impl Iterator<Item = usize> + Clone) -> bool {
        sizes.clone().count() > self.max_entries
            || sizes.map(|size| size as u128).sum::<u128>() > self.cache.max_size() as u128
    }

    /// Stores the latest value in the model, if it fits. Returns whether it did.
    fn store(&mut self, key: Key, size: usize, priority: Priority, ttl: Option<u64>) -> bool {
        let blocks = |other: Priority| other > priority || other == Priority::Pinned;
        let blocking =
            self.live.iter().filter(|(other, stored)| **other != key && blocks(stored.priority));
        let fits = !self.exceeds(blocking.map(|(_, stored)| stored.size).chain([size]));
        self.depart(key, if fits { Replaced } else { Removed });
        if fits {
            let deadline = ttl.or(RULES[key.0].0).map_or(u64::MAX, |ttl| self.now + ttl);
            self.live
                .insert(key, Stored { id: self.last_id, size, priority, deadline, used: self.now });
            let readable =
                self.spaces[key.0].peek(&key.1).is_some_and(|value| value.id == self.last_id);
            assert_eq!(readable, deadline > self.now);
        }
        fits
    }

    fn insert(&mut self, key: Key, size: usize, priority: Priority, ttl: Option<u64>, weight: u64) {
        self.last_id += 1;
        let options = InsertOptions::new().size(size).priority(priority).weight(weight);
        let options = ttl.map_or(options, |ttl| options.time_to_live(Duration::from_nanos(ttl)));
        let result =
            self.spaces[key.0].insert_with(key.1, self.census.value(self.last_id, 0), options);
        let old = self.live.get(&key).map(|stored| stored.id);
        let expected =
            if self.store(key, size, priority, ttl) { Ok(old) } else { Err(self.last_id) };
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
                assert!(self.store(key, info.size, Priority::Standard, None));
            } else {
                let blocking =
                    self.live.values().filter(|stored| stored.priority > Priority::Standard);
                assert!(self.exceeds(blocking.map(|stored| stored.size).chain([300])));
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

        let needed_room = self.exceeds(self.live.values().map(|stored| stored.size));
        let mut highest_evicted = None;
        for (key, stored) in self.live.clone() {
            if let Some(value) = self.spaces[key.0].peek(&key.1) {
                assert_eq!(value.id, stored.id);
                continue;
            }
            assert!(needed_room && stored.priority != Priority::Pinned, "{stored:?} has vanished");
            highest_evicted = highest_evicted.max(Some(stored.priority));
            self.depart(key, Evicted);
        }
        assert!(self.live.values().all(|stored| Some(stored.priority) >= highest_evicted));
        let all_pinned = self.live.values().all(|stored| stored.priority == Priority::Pinned);
        assert!(all_pinned || self.cache.size() <= self.cache.max_size());
        assert!((self.live.len()..=self.max_entries).contains(&self.cache.len()));
    }
}
