//! P7: a fault at each call into user code, in turn.

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::tools::*;
use crate::{Cache, CacheKey, CacheValue, Clock, Compute, ManualClock, Namespace, Priority, Task};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Site {
    Hash,
    Eq,
    Clone,
    KeyDrop,
    KeyInfo,
    Size,
    Sizer,
    ExpireAfter,
    ValueDrop,
    Listener,
    Loader,
    Closure,
    Clock,
    Spawn,
}

const SITES: [Site; 14] = {
    use Site::*;
    [
        Hash,
        Eq,
        Clone,
        KeyDrop,
        KeyInfo,
        Size,
        Sizer,
        ExpireAfter,
        ValueDrop,
        Listener,
        Loader,
        Closure,
        Clock,
        Spawn,
    ]
};

type Fault = Box<dyn FnOnce()>;

thread_local! {
    /// The site, how many calls to it go by first, and the fault.
    static ARMED: RefCell<Option<(Site, usize, Fault)>> = const { RefCell::new(None) };
    static UNFINISHED: Cell<bool> = const { Cell::new(false) };
    static KEYS: Cell<usize> = const { Cell::new(0) };
}

fn reach(site: Site) {
    let due = ARMED.with_borrow_mut(|armed| {
        let (_, before, _) = armed.as_mut().filter(|armed| armed.0 == site)?;
        *before = before.wrapping_sub(1);
        armed.take_if(|armed| armed.1 == usize::MAX)
    });
    if let Some((_, _, fault)) = due {
        // The cache contains some sites' panics, and would hide one that a fault did not mean to raise.
        UNFINISHED.set(true);
        fault();
        UNFINISHED.set(false);
    }
}

struct Key(u64);

impl Key {
    fn new(number: u64) -> Self {
        KEYS.set(KEYS.get() + 1);
        Key(number)
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        reach(Site::Hash);
        (self.0 % 3).hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        reach(Site::Eq);
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Clone for Key {
    fn clone(&self) -> Self {
        reach(Site::Clone);
        Key::new(self.0)
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        KEYS.set(KEYS.get() - 1);
        reach(Site::KeyDrop);
    }
}

impl CacheKey for Key {
    type Value = Value;

    fn priority(&self) -> Priority {
        reach(Site::KeyInfo);
        if self.0 == 0 { Priority::Pinned } else { Priority::Standard }
    }
}

struct Value(Counted);

impl CacheValue for Value {
    fn deep_size(&self) -> usize {
        reach(Site::Size);
        self.0.deep_size()
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        reach(Site::ValueDrop);
    }
}

struct FaultyClock(ManualClock);

impl Clock for FaultyClock {
    fn now(&self) -> Duration {
        reach(Site::Clock);
        self.0.now()
    }
}

/// Runs every operation, with the fault at the `nth` call to `site`. Returns whether there was one.
fn run(site: Site, nth: usize, fault: fn(&Namespace<Key, Value>, &Cache, &Census)) -> bool {
    let (clock, census) = (ManualClock::new(), Census::default());
    let cache =
        Cache::builder(1 << 20).max_entries(6).seed(0).clock(FaultyClock(clock.clone())).build();
    let timed = cache
        .namespace::<Key, Value>("timed")
        .expire_after(|key, _| {
            reach(Site::ExpireAfter);
            Some(SECOND * (1 + key.0 as u32))
        })
        .refresh_after(SECOND)
        .on_removal(|_, _, _| reach(Site::Listener))
        .build_with_sizer(|_, value| {
            reach(Site::Sizer);
            value.0.deep_size()
        });
    let context = (timed.clone(), cache.clone(), census.clone());
    ARMED.set(Some((site, nth, Box::new(move || fault(&context.0, &context.1, &context.2)))));

    let value = |id| Value(census.value(id, 8));
    let too_large = |id| Value(census.value(id, usize::MAX));
    let load = |id| {
        reach(Site::Loader);
        value(id)
    };
    for entries in [cache.of::<Key>(), timed.clone()] {
        let census = census.clone();
        // Its tasks run at once, inside `spawn`.
        let spawn = |mut task: Task| {
            reach(Site::Spawn);
            while poll_once(task.as_mut()).is_pending() {}
        };
        let batch = move |keys: Vec<Key>| {
            reach(Site::Loader);
            let fails = keys.iter().any(|key| key.0 == 23);
            let pairs =
                Vec::from_iter(keys.iter().map(|key| (key.clone(), Value(census.value(key.0, 8)))));
            // If this panicked after the result was built, Rust would leak the result.
            drop(keys);
            async move { if fails { Err(()) } else { Ok(pairs) } }
        };
        let through = entries
            .read_through(spawn)
            .remember_errors(SECOND)
            .max_loads(1)
            .build_batched(2, batch);
        let operations: [&dyn Fn(u64); 15] = [
            &|n| drop(entries.try_insert(Key::new(n), value(n))),
            &|n| {
                let fallible = || if n % 2 == 0 { Ok(load(n + 6)) } else { Err(load(n)) };
                drop(entries.try_get_or_insert_shared(&Key::new(n + 6), fallible));
            },
            &|n| {
                let keys = [n + 20, n + 21, n].map(Key::new);
                let Poll::Ready(results) = poll_once(pin!(through.get_many(&keys))) else {
                    panic!("a waiter hangs")
                };
                assert!(results.iter().zip(&keys).all(
                    |(result, key)| !matches!(result, Ok(Some(value)) if value.0.id != key.0)
                ));
            },
            &|n| drop(entries.insert(Key::new(n), value(n))),
            &|n| drop(entries.insert(Key::new(n), value(n))),
            &|n| assert!(entries.get(&Key::new(n)).is_none_or(|value| value.0.id == n)),
            &|n| {
                assert_eq!(entries.get_or_insert_with(&Key::new(n + 4), || load(n + 4)).0.id, n + 4)
            },
            &|_| clock.advance(SECOND / 2),
            &|n| {
                assert!(
                    poll_once(pin!(
                        entries.get_or_insert_async(&Key::new(n + 3), async { load(n + 3) })
                    ))
                    .is_ready()
                )
            },
            &|n| drop(entries.insert(Key::new(n + 5), too_large(n))),
            &|n| {
                let decide = |_: Option<&Value>| {
                    reach(Site::Closure);
                    Compute::Put(value(n))
                };
                drop(entries.compute(&Key::new(n), decide));
            },
            &|n| drop((entries.remove(&Key::new(n + 2)), entries.iter().count())),
            &|n| {
                entries.retain(|key, _| {
                    reach(Site::Closure);
                    key.0 != n
                });
            },
            &|n| drop((entries.insert(Key::new(n), value(n)), cache.maintain())),
            &|n| if n == 0 { entries.clear() } else { cache.clear() },
        ];
        for (operation, n) in
            operations.iter().flat_map(|operation| (0..4).map(move |n| (operation, n)))
        {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| operation(n))) {
                assert!(payload.is::<Site>(), "{site:?} {nth}: a panic of the cache's own");
            }
            cache.validate();
        }
    }
    let reached = ARMED.take().is_none();
    assert!(!UNFINISHED.take(), "{site:?} {nth}: the fault itself failed");
    assert_eq!(timed.get_or_insert_with(&Key::new(99), || value(99)).0.id, 99);
    drop((cache, timed));
    assert_eq!((census.alive(), KEYS.get()), (0, 0), "{site:?} {nth}");
    reached
}

fn at_every_call(site: Site, fault: fn(&Namespace<Key, Value>, &Cache, &Census)) {
    let calls = (0..).take_while(|&nth| run(site, nth, fault)).count();
    assert!(calls > 0, "{site:?} is never reached");
}

#[test]
fn any_user_code_may_panic() {
    // This raises a panic without printing it.
    SITES.into_iter().for_each(|site| {
        at_every_call(site, |_, _, _| {
            UNFINISHED.set(false);
            resume_unwind(Box::new(Site::Hash))
        })
    });
}

#[test]
fn all_but_hash_and_eq_may_call_the_cache() {
    for site in SITES.into_iter().filter(|site| !matches!(site, Site::Hash | Site::Eq)) {
        at_every_call(site, |timed, cache, census| {
            for n in 0..9 {
                timed.insert(Key::new(n), Value(census.value(n, 8)));
                cache.remove(&Key::new(n));
            }
            cache.get_or_insert_with(&Key::new(50), || Value(census.value(50, 8)));
            cache.maintain();
            cache.set_max_size(1 << 20);
            cache.clear();
        });
    }
}

#[test]
fn a_key_and_its_value_and_their_panics_may_all_panic_when_dropped() {
    #[derive(Hash, PartialEq, Eq)]
    struct Bomb(u8);
    impl Drop for Bomb {
        fn drop(&mut self) {
            if self.0 > 0 {
                resume_unwind(Box::new(Bomb(self.0 - 1)));
            }
        }
    }
    let cache = Cache::new(MIB);
    let bombs = cache.namespace::<Bomb, Bomb>("bombs").build_with_sizer(|_, _| 1);
    bombs.insert(Bomb(1), Bomb(2));
    bombs.clear();
    cache.maintain();
    cache.validate();
    assert!(cache.is_empty());
}

#[test]
fn keys_that_lie_cost_only_their_own_entries() {
    static LIES: AtomicU64 = AtomicU64::new(0);
    fn lie() -> u64 {
        SmallRng::seed_from_u64(LIES.fetch_add(1, Relaxed)).random()
    }
    #[derive(Clone, Eq)]
    struct Liar;
    impl Hash for Liar {
        fn hash<H: Hasher>(&self, state: &mut H) {
            (lie() % 40).hash(state);
        }
    }
    impl PartialEq for Liar {
        fn eq(&self, _: &Self) -> bool {
            lie() % 3 == 0
        }
    }

    let (cache, census) = (room_for(300).build(), Census::default());
    let liars = cache.namespace::<Liar, Counted>("liars").build();
    cache.insert_with(Id(1), 1, sized(1).priority(Priority::Pinned)).unwrap();
    on_threads(2, |_| {
        for step in 0..20_000 {
            match step % 8 {
                0 => drop(liars.remove(&Liar)),
                1 => drop(liars.get_or_insert_with(&Liar, || census.value(0, 8))),
                2 => drop(liars.compute(&Liar, |_| Compute::Keep)),
                _ => drop(liars.insert(Liar, census.value(0, 8 + step % 2))),
            }
        }
    });
    cache.validate();
    drop(liars);
    cache.maintain();
    assert_eq!((census.alive(), cache.len(), cache.get_clone(&Id(1))), (0, 1, Some(1)));
}

#[test]
fn compute_ends_for_keys_that_equal_everything() {
    #[derive(Clone, Eq)]
    struct Agreeable(u64);
    impl Hash for Agreeable {
        fn hash<H: Hasher>(&self, state: &mut H) {
            self.0.hash(state);
        }
    }
    impl PartialEq for Agreeable {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }
    let entries = Cache::new(MIB).namespace::<Agreeable, u64>("agreeable").build();
    (0..2000).for_each(|key| drop(entries.compute(&Agreeable(key), |_| Compute::Put(key))));
    assert_eq!(entries.len(), 2000);
}

#[test]
fn a_load_may_be_dropped_at_each_await() {
    for (leader_polls, waiter_polls, leader_first) in
        (0..4 * 4 * 2).map(|n| (n % 4, n / 4 % 4, n < 16))
    {
        let (cache, census) = (Cache::new(MIB), Census::default());
        let entries = cache.namespace::<u64, Counted>("loads").build();
        let start = |id, polls| {
            let value = census.value(id, 8);
            let mut load = Box::pin(entries.get_or_insert_async(&1, async {
                pause().await;
                pause().await;
                value
            }));
            let _ = (0..polls).any(|_| poll_once(load.as_mut()).is_ready());
            load
        };
        let mut loads = vec![start(1, leader_polls), start(2, waiter_polls)];
        drop(loads.remove(usize::from(!leader_first)));
        drop(loads);
        let expected = if leader_polls == 3 {
            1
        } else if leader_polls == 0 && waiter_polls == 3 {
            2
        } else {
            3
        };
        assert_eq!(entries.get_or_insert_with(&1, || census.value(3, 8)).id, expected);
        cache.maintain();
        cache.validate();
        assert_eq!(census.alive(), 1);
    }
}

#[test]
fn a_clock_may_jump_either_way() {
    struct Jumping(AtomicU64);
    impl Clock for Jumping {
        fn now(&self) -> Duration {
            let mut rng = SmallRng::seed_from_u64(self.0.fetch_add(1, Relaxed) / 7);
            if rng.random_ratio(1, 50) {
                Duration::MAX
            } else {
                Duration::from_nanos(rng.random::<u64>() >> rng.random_range(0..64))
            }
        }
    }
    let cache = room_for(200).clock(Jumping(AtomicU64::new(0))).time_to_idle(100 * SECOND).build();
    for key in 0..20_000 {
        cache
            .insert_with(Id(key % 500), key % 500, sized(1).time_to_live(SECOND * key as u32))
            .unwrap();
        assert!(cache.get_clone(&Id(key / 2 % 500)).is_none_or(|value| value == key / 2 % 500));
    }
    cache.validate();
}
