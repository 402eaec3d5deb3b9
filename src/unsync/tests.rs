use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::Duration;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::{Cache, CacheBuilder};
use crate::{Clock, ManualClock, Policy, RejectReason, RemovalCause};

const POLICIES: [Policy; 6] =
    [Policy::WTinyLfu, Policy::Lru, Policy::Slru, Policy::Lfu, Policy::Lfuda, Policy::Gdsf];

fn seeded<K, V>(seed: u64) -> CacheBuilder<K, V, ahash::RandomState> {
    Cache::builder().hasher(ahash::RandomState::with_seeds(seed, 1, 2, 3))
}

/// Reads each key, inserts it on a miss, and returns the number of hits.
fn access<S: BuildHasher>(
    cache: &mut Cache<u64, u64, S>,
    keys: impl IntoIterator<Item = u64>,
) -> usize {
    let hit = |&key: &u64| cache.get(&key).is_some() || cache.insert(key, key).is_some();
    keys.into_iter().filter(hit).count()
}

/// Its size, and a token that counts the values that exist.
type Counted = (usize, Rc<()>);

/// A map that learns each eviction from the cache, and checks that it was needed.
#[derive(Default)]
struct Mirror {
    /// Sizes and deadlines.
    entries: BTreeMap<u32, (usize, u64)>,
    max_entries: usize,
    max_size: usize,
    now: u64,
}

impl Mirror {
    fn size(&self) -> usize {
        self.entries.values().map(|&(size, _)| size.max(1)).sum()
    }

    fn is_over(&self) -> bool {
        self.entries.len() > self.max_entries || self.size() > self.max_size
    }

    fn get(&self, key: u32) -> Option<usize> {
        self.entries.get(&key).filter(|entry| entry.1 > self.now).map(|entry| entry.0)
    }

    fn live(&self) -> Vec<(u32, usize)> {
        self.entries.keys().filter_map(|&key| Some((key, self.get(key)?))).collect()
    }

    fn expire(&mut self) {
        self.entries.retain(|_, entry| entry.1 > self.now);
    }

    fn insert<S: BuildHasher>(
        &mut self,
        cache: &mut Cache<u32, Counted, S>,
        key: u32,
        value: Counted,
        deadline: u64,
    ) {
        let (size, mut removed) = (value.0, VecDeque::new());
        let result = cache.insert_evicting(key, value, |key, value, cause| {
            removed.push_back((key, value.0, cause))
        });
        while let Some(&(key, size, RemovalCause::Expired)) = removed.front() {
            assert_eq!((self.get(key), self.entries.remove(&key).unwrap().0), (None, size));
            removed.pop_front();
        }
        assert!(self.entries.values().all(|entry| entry.1 > self.now));
        let old = self.entries.remove(&key).map(|entry| entry.0);
        if size.max(1) > self.max_size || self.max_entries == 0 {
            let rejected = result.unwrap_err();
            assert_eq!((rejected.reason(), rejected.value().0), (RejectReason::TooLarge, size));
            assert!(removed.into_iter().eq(old.map(|old| (key, old, RemovalCause::Removed))));
            return;
        }
        assert_eq!(result.unwrap().map(|old| old.0), old);
        self.entries.insert(key, (size, deadline));
        for (victim, size, cause) in removed {
            assert!(self.is_over() && victim != key && cause == RemovalCause::Evicted);
            assert_eq!(self.entries.remove(&victim).unwrap().0, size);
        }
    }
}

fn follow_the_model(seed: u64) {
    let (mut rng, clock, token) = (SmallRng::seed_from_u64(seed), ManualClock::new(), Rc::new(()));
    // The largest are enough for the default policy to choose its victims ahead.
    let room = [1, 7, 100, 700, 1100][seed as usize % 5];
    let policy = if seed % 2 == 0 { Policy::WTinyLfu } else { POLICIES[rng.random_range(1..6)] };
    let ttl = rng.random_bool(0.4).then(|| rng.random_range(0..8 * room as u64));
    let mut model =
        Mirror { max_entries: room, max_size: room * rng.random_range(3..12), ..Mirror::default() };
    let mut builder = seeded::<u32, Counted>(seed)
        .policy(policy)
        .clock(clock.clone())
        .max_entries(model.max_entries)
        .max_size(model.max_size, |_, value| value.0)
        .weigh_by(|&key, _| u64::from(key % 3));
    if let Some(ttl) = ttl {
        builder = builder.time_to_live(Duration::from_nanos(ttl));
    }
    let mut cache = builder.build();
    for step in 0..2000 + 8 * room {
        let key = rng.random_range(0..2 * room as u32 + 2);
        match rng.random_range(0..4000) {
            0 => {
                cache.clear();
                model.entries.clear();
            }
            1..4 => {
                model.max_entries = rng.random_range(0..=room).max(rng.random_range(0..=room));
                model.max_size = rng.random_range(0..12 * room);
                cache.set_max_entries(model.max_entries);
                cache.set_max_size(model.max_size);
                model.expire();
                model.entries.retain(|key, _| cache.contains(key));
            }
            4..8 => {
                cache.retain(|other, _| other % 7 != key % 7);
                model.expire();
                model.entries.retain(|other, _| other % 7 != key % 7);
            }
            8..20 => {
                cache.remove_expired();
                model.expire();
            }
            20..200 => {
                assert_eq!(cache.remove(&key).map(|value| value.0), model.get(key));
                model.entries.remove(&key);
            }
            200..400 => assert_eq!(cache.peek(&key).map(|value| value.0), model.get(key)),
            400..2000 => assert_eq!(cache.get(&key).map(|value| value.0), model.get(key)),
            _ => {
                let most = if rng.random_ratio(1, 500) { 12 * room } else { 12 };
                let value = (rng.random_range(0..most), Rc::clone(&token));
                model.insert(&mut cache, key, value, ttl.map_or(u64::MAX, |ttl| model.now + ttl));
            }
        }
        clock.advance(Duration::from_nanos(1));
        model.now += 1;
        assert_eq!([cache.len(), Rc::strong_count(&token) - 1], [model.entries.len(); 2]);
        if step % (1 + room / 8) == 0 {
            assert!(cache.size() == model.size() && !model.is_over());
            let entries: BTreeMap<_, _> =
                cache.iter().map(|(&key, value)| (key, value.0)).collect();
            assert!(entries.into_iter().eq(model.live()));
            cache.validate();
        }
    }
    let entries: BTreeMap<_, _> = cache.into_iter().map(|(key, value)| (key, value.0)).collect();
    assert!(entries.into_iter().eq(model.live()));
}

#[test]
fn it_follows_a_model_and_evicts_only_what_it_must() {
    (0..60).for_each(follow_the_model);
}

thread_local! {
    /// How many more calls of the user's code succeed before one panics.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
    static ALIVE: Cell<usize> = const { Cell::new(0) };
}

fn user_code() {
    if FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1))) == Some(0) {
        resume_unwind(Box::new(Planned));
    }
}

struct Planned;

/// A key, a value and a clock, all of whose code can panic.
struct Touchy(u32);

impl Touchy {
    fn new(number: u32) -> Self {
        ALIVE.set(ALIVE.get() + 1);
        Self(number)
    }
}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        user_code();
        Self::new(self.0)
    }
}

impl Hash for Touchy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        user_code();
        (self.0 / 2).hash(state);
    }
}

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        user_code();
        self.0 == other.0
    }
}

impl Eq for Touchy {}

impl Drop for Touchy {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
        user_code();
    }
}

struct TouchyClock(ManualClock);

impl Clock for TouchyClock {
    fn now(&self) -> Duration {
        user_code();
        self.0.advance(Duration::from_nanos(1));
        self.0.now()
    }
}

#[test]
fn a_panic_anywhere_in_the_users_code_leaves_it_usable() {
    let size = |number: u32| 1 + number as usize % 9;
    for (seed, policy) in (0..).zip(POLICIES) {
        let (mut rng, mut panics) = (SmallRng::seed_from_u64(seed), 0);
        let mut cache = seeded::<Touchy, Touchy>(seed)
            .policy(policy)
            .max_size(600, move |_, value| (user_code(), size(value.0)).1)
            .weigh_by(|_, _| (user_code(), 1).1)
            .time_to_live(Duration::from_nanos(1000))
            .clock(TouchyClock(ManualClock::new()))
            .build();
        for _ in 0..5000 {
            let number = rng.random_range(0..300);
            let (key, value) = (Touchy::new(number), Touchy::new(number));
            FUSE.set(Some(rng.random_range(0..16)));
            let outcome = catch_unwind(AssertUnwindSafe(|| match rng.random_range(0..300) {
                0 => cache.clear(),
                1..4 => cache.retain(|key, _| (user_code(), key.0 % 5 != 0).1),
                4..8 => cache.set_max_size(rng.random_range(300..600)),
                8..30 => drop(cache.remove(&key)),
                30..90 => _ = cache.get(&key),
                90..150 => _ = cache.get_or_insert_with(&key, || value.clone()),
                150..200 => drop(cache.insert_evicting(key, value, |_, _, _| user_code())),
                _ => drop(cache.insert(key, value)),
            }));
            FUSE.set(None);
            if let Err(payload) = outcome {
                assert!(payload.is::<Planned>());
                panics += 1;
                cache.validate();
                cache.insert(Touchy::new(0), Touchy::new(0));
                assert!(cache.contains(&Touchy::new(0)) && Some(cache.size()) <= cache.max_size());
                assert!(cache.iter().all(|(key, value)| key.0 == value.0));
            }
        }
        assert!(panics > 1000);
        drop(cache);
        assert_eq!(ALIVE.get(), 0);
    }
}

#[test]
fn keys_and_values_may_borrow_and_need_not_be_send_or_clone() {
    #[derive(Hash, PartialEq, Eq)]
    struct Borrowed<'a>(Rc<(&'a str,)>);
    let (text, uses) = (String::from("wren"), Cell::new(0));
    let mut cache =
        Cache::<Borrowed<'_>, &Cell<u8>>::builder().max_size(10, |word, _| word.0.0.len()).build();
    cache.insert(Borrowed(Rc::new((&text,))), &uses);
    cache.get(&Borrowed(Rc::new(("wren",)))).unwrap().set(1);
    assert_eq!((cache.size(), uses.get()), (4, 1));
}

#[test]
fn it_can_move_to_another_thread() {
    let mut cache = Cache::with_max_entries(1);
    cache.insert(1, 2);
    assert_eq!(std::thread::spawn(move || cache.remove(&1)).join().unwrap(), Some(2));
}

#[test]
fn a_load_runs_only_on_a_miss_and_stores_only_what_fits() {
    let token = Rc::new(());
    let mut cache = Cache::<String, Counted>::builder().max_size(10, |_, value| value.0).build();
    assert_eq!(cache.try_get_or_insert_with("a", || Err("down")), Err("down"));
    assert_eq!(cache.get_or_insert_with("a", || (10, Rc::default())).0, 10);
    assert_eq!(cache.get_or_insert_with("a", || unreachable!()).0, 10);
    assert_eq!(cache.get_or_insert_with("b", || (11, Rc::clone(&token))).0, 11);
    assert!(cache.contains("a") && !cache.contains("b"));
    cache.insert("c".to_owned(), (1, Rc::default()));
    assert_eq!(Rc::strong_count(&token), 1);
}

#[test]
fn only_reads_and_overwrites_count_as_uses() {
    type Call = fn(&mut Cache<u64, u64>);
    let calls: [(Call, bool); 8] = [
        (|cache| _ = cache.get(&0), true),
        (|cache| _ = cache.get_mut(&0), true),
        (|cache| _ = cache.get_or_insert_with(&0, || 0), true),
        (|cache| _ = cache.insert(0, 0), true),
        (|cache| _ = cache.peek(&0), false),
        (|cache| _ = cache.contains(&0), false),
        (|cache| _ = cache.iter().next(), false),
        (|cache| cache.retain(|_, _| true), false),
    ];
    for (index, (call, is_a_use)) in calls.into_iter().enumerate() {
        let mut cache = Cache::builder().max_entries(2).policy(Policy::Lru).build();
        access(&mut cache, [0, 1]);
        call(&mut cache);
        cache.insert(2, 2);
        assert_eq!(cache.contains(&0), is_a_use, "call {index}");
    }
}

#[test]
fn sizes_and_lifetimes_at_their_extremes_do_not_wrap() {
    for policy in POLICIES {
        let clock = ManualClock::new();
        let mut cache = seeded::<u64, u64>(0)
            .policy(policy)
            .max_size(usize::MAX, |key, _| usize::MAX >> (key % 3))
            .weigh_by(|key, _| u64::MAX * (key % 2))
            .time_to_live(Duration::MAX)
            .clock(clock.clone())
            .build();
        clock.advance(Duration::from_secs(1));
        access(&mut cache, (0..1000).map(|key| key * key % 41).chain([3]));
        clock.advance(Duration::MAX);
        assert_eq!((cache.len(), cache.size(), cache.get(&3)), (1, usize::MAX, Some(&3)));
    }
}

#[test]
fn entries_expire_by_the_systems_clock_unless_another_is_given() {
    let mut cache = Cache::builder().time_to_live(Duration::from_millis(1)).build();
    cache.insert(1, 1);
    std::thread::sleep(Duration::from_millis(2));
    assert_eq!((cache.len(), cache.get(&1)), (1, None));
}

#[test]
fn the_default_policy_keeps_a_hot_set_through_scans_with_any_hasher() {
    /// It leaves the low bits constant, and the high ones too.
    #[derive(Default)]
    struct Shifted(u64);
    impl Hasher for Shifted {
        fn finish(&self) -> u64 {
            self.0 << 32
        }

        fn write(&mut self, bytes: &[u8]) {
            self.0 = u64::from_ne_bytes(bytes.try_into().unwrap());
        }
    }
    let hasher = BuildHasherDefault::<Shifted>::default();
    let mut cache = Cache::builder().max_entries(1000).hasher(hasher).build();
    let hits = Vec::from_iter((1..10).map(|turn| {
        access(&mut cache, turn * 2000..turn * 2000 + 1500);
        access(&mut cache, 0..500)
    }));
    assert!(hits[8] > 480, "{hits:?}");
}

#[test]
fn the_default_policy_keeps_what_is_costly_or_small() {
    let costly = seeded::<u64, u64>(0).max_entries(500).weigh_by(|key, _| 1 + key % 2 * 99);
    let small = seeded::<u64, u64>(0).max_size(2000, |key, _| 100 - *key as usize % 2 * 99);
    for mut cache in [costly.build(), small.build()] {
        access(
            &mut cache,
            SmallRng::seed_from_u64(0).random_iter().map(|key: u64| key % 800).take(20_000),
        );
        assert!(cache.iter().filter(|(key, _)| *key % 2 == 1).count() > 390);
    }
}

#[test]
fn misses_teach_the_default_policy_to_favour_recency() {
    // Each key is read once more, a little later, and is not inserted if that misses.
    // The larger cache hears of a sample of the misses.
    for room in [1000, 8000] {
        let mut cache = seeded::<u64, u64>(0).max_entries(room as usize).build();
        let hit = |&key: &u64| (cache.insert(key + room / 5, 0), cache.get(&key).is_some()).1;
        assert!((0..30 * room).filter(hit).count() > 25 * room as usize);
    }
}

#[test]
fn the_default_policy_goes_by_whichever_limit_has_become_the_closer() {
    let size = |key: &u64, _: &u64| if *key < 800 { 100 - *key as usize % 2 * 99 } else { 1 };
    let mut cache = seeded::<u64, u64>(0).max_entries(1000).max_size(2000, size).build();
    access(&mut cache, 1000..3000);
    let keys = SmallRng::seed_from_u64(0).random_iter().map(|key: u64| key % 800);
    access(&mut cache, keys.take(40_000));
    assert!(cache.iter().filter(|(key, _)| **key < 800 && *key % 2 == 1).count() > 390);
}

#[test]
fn a_victim_that_is_used_before_its_room_is_needed_stays() {
    let filled = || {
        let mut cache = seeded::<u64, u64>(0).max_entries(10_000).build();
        access(&mut cache, 0..=10_000);
        cache
    };
    let next_victim = |cache: &mut Cache<u64, u64, _>| {
        let mut victim = None;
        cache.insert_evicting(u64::MAX, 0, |key, _, _| victim = Some(key)).unwrap();
        victim.unwrap()
    };
    let (victim, mut twin) = (next_victim(&mut filled()), filled());
    assert!(twin.get(&victim).is_some());
    assert_ne!(next_victim(&mut twin), victim);
}
