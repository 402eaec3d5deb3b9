//! P4, P6 and P8 for values with destructors: how many are alive, when they go, and which call drops them.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use chickadee::{Cache, CacheBuilder, Compute, Maintenance, ManualClock, Namespace, Priority};

use crate::tools::*;

fn fill(entries: &Namespace<u64, Counted>, census: &Census, keys: std::ops::Range<u64>) {
    keys.for_each(|key| drop(entries.insert(key, census.value(key, 8))));
}

/// A namespace whose listener counts as a callback, if it has one.
fn heard(cache: &Cache, listens: bool) -> Namespace<u64, Counted> {
    let builder = cache.namespace("heard");
    if listens { builder.on_removal(|_, _, _| count_callback()) } else { builder }.build()
}

fn each_mode(
    builder: impl Fn() -> CacheBuilder,
    test: impl Fn(&Cache, &Namespace<u64, Counted>, &Census),
) {
    for (mode, listens) in MODES.into_iter().flat_map(|mode| [(mode, false), (mode, true)]) {
        let cache = builder().maintenance(mode).build();
        test(&cache, &heard(&cache, listens), &Census::default());
    }
}

#[test]
fn p4_an_entry_limit_bounds_the_values_that_are_alive() {
    for (room, threads) in [(0, 1), (100, 1), (100, 4), (3000, 2)] {
        each_mode(
            || room_for(room),
            |_, entries, census| {
                on_threads(threads, |thread| {
                    for n in 0..10_000 {
                        let (key, value) = (n % 5000 * threads + thread, || census.value(n, 8));
                        match n % 4 {
                            0 => drop(entries.get_or_insert_with(&key, value)),
                            1 => drop(entries.insert(key, value())),
                            // Overwrites, in place and not.
                            _ => drop(entries.insert_with(
                                thread,
                                value(),
                                sized(1 + n as usize / 8 % 2),
                            )),
                        }
                    }
                });
                assert!(
                    census.peak() <= room * 115 / 100 + 64 + 32 * threads as usize,
                    "{} for {room}",
                    census.peak()
                );
            },
        );
    }
}

#[test]
fn p4_busy_readers_keep_at_most_the_value_that_each_is_reading() {
    let (entries, census, done) =
        (counted(&room_for(100).build()), Census::default(), AtomicBool::new(false));
    on_threads(33, |thread| {
        if thread == 0 {
            (0..100_000).for_each(|n| drop(entries.insert(n % 3 * (n % 200), census.value(n, 8))));
            done.store(true, Relaxed);
        }
        while !done.load(Relaxed) {
            (0..200).for_each(|key| drop(entries.get(&(key % 3 * key))));
            std::thread::yield_now();
        }
    });
    assert!(census.peak() <= 115 + 64 + 32 + 32, "{}", census.peak());
}

#[test]
fn p6_a_removal_lets_go_of_the_value_before_it_returns() {
    type Removal = fn(&Cache, &Namespace<u64, Counted>, &Census);
    let removals: [(Removal, usize); 7] = [
        (|_, entries, _| drop(entries.remove(&0)), 499),
        (|_, entries, _| entries.retain(|key, _| key % 2 == 0), 250),
        (|_, entries, _| entries.clear(), 0),
        (|cache, _, _| cache.clear(), 0),
        (|_, entries, _| drop(entries.compute(&0, |_| Compute::Remove)), 499),
        (|_, entries, census| drop(entries.compute(&0, |_| Compute::Put(census.value(0, 8)))), 500),
        (
            |_, entries, census| drop(entries.compute(&0, |_| Compute::Update(census.value(0, 9)))),
            500,
        ),
    ];
    for (remove, left) in removals {
        each_mode(
            || Cache::builder(MIB),
            |cache, entries, census| {
                fill(entries, census, 0..500);
                let _elsewhere = (cache.insert(Id(0), 0), cache.get(&Id(0)));
                remove(cache, entries, census);
                assert_eq!(census.alive(), left);
            },
        );
    }
}

#[test]
fn p6_replaced_and_evicted_values_go_within_4096_calls_of_any_kind() {
    type Call = fn(&Namespace<u64, Counted>, &Namespace<u64, u64>);
    let calls: [Call; 7] = [
        |entries, _| drop(entries.get(&50)),
        |entries, _| drop(entries.get_arc(&9999)),
        |entries, _| _ = entries.contains(&50),
        |entries, _| drop(entries.get_many(&[50])),
        |entries, _| drop(entries.remove(&9999)),
        |entries, _| drop(entries.compute(&50, |_| Compute::Keep)),
        |_, others| drop(others.insert(0, 0)),
    ];
    for (call, threads) in calls.into_iter().flat_map(|call| [(call, 1), (call, 8)]) {
        let (cache, census) = (room_for(100).build(), Census::default());
        let (entries, others) = (counted(&cache), numbers(&cache));
        others
            .insert_with(0, 0, chickadee::InsertOptions::new().priority(Priority::Standard))
            .unwrap();
        // Threads that have gone idle leave some, and so does a guard that has been dropped.
        on_threads(2, |_| fill(&entries, &census, 0..103));
        entries.insert(7, census.value(7, 8));
        let guard = entries.get(&7);
        fill(&entries, &census, 5..8);
        drop(guard);
        assert!(census.alive() > entries.len());
        (0..threads).for_each(|_| {
            drop(on_threads(1, |_| (0..4096 / threads).for_each(|_| call(&entries, &others))))
        });
        assert_eq!(census.alive(), entries.len());
    }
}

#[test]
fn p8_no_call_inherits_a_mass_expiry() {
    for listens in [false, true] {
        let (clock, census) = (ManualClock::new(), Census::default());
        let cache = Cache::builder(256 * MIB).clock(clock.clone()).time_to_live(SECOND).build();
        let (entries, keys) = (heard(&cache, listens), Vec::from_iter(0..500));
        fill(&entries, &census, 0..60_000);
        clock.advance(SECOND);
        for n in 0..40 {
            assert!(callbacks_of(|| entries.get(&(50_000 - n))) <= 256);
            assert!(callbacks_of(|| entries.get_many(&keys)) <= 256);
            assert!(callbacks_of(|| entries.insert(100_000 + n, census.value(0, 8))) <= 1024);
            assert!(
                callbacks_of(|| entries.get_or_insert_with(&(40_000 - n), || census.value(0, 8)))
                    <= 1024
            );
            let len = cache.len();
            assert!(
                callbacks_of(|| entries.insert_with(200_000, census.value(0, 0), sized(512 * MIB)))
                    <= 1024
            );
            assert!(len - cache.len() <= 1024, "a refused insert removed {}", len - cache.len());
        }
        assert!((10_000..55_000).contains(&cache.len()), "each call does a part: {}", cache.len());
    }
}

#[test]
fn p8_an_insert_that_expiry_cannot_make_room_for_removes_little() {
    let clock = ManualClock::new();
    let cache = Cache::builder(30_000).clock(clock.clone()).build();
    let entries = numbers(&cache);
    let pinned = |size| sized(size).priority(Priority::Pinned);
    entries.insert_with(0, 0, pinned(10_000)).unwrap();
    (1..=20_000).for_each(|key| drop(entries.insert_with(key, 0, pinned(1).time_to_live(SECOND))));
    clock.advance(SECOND);
    assert!(entries.insert_with(50_000, 0, sized(20_001)).is_err() && cache.len() > 19_000);
    assert!(entries.insert_with(50_000, 0, sized(20_000)).is_ok() && cache.len() == 2);
}

#[test]
fn p8_no_call_inherits_another_threads_mass_eviction() {
    for listens in [false, true] {
        let (cache, census, done) =
            (Cache::new(256 * MIB), Census::default(), AtomicBool::new(false));
        let entries = heard(&cache, listens);
        fill(&entries, &census, 0..100_000);
        on_threads(2, |thread| {
            if thread == 0 {
                entries.insert_with(0, census.value(0, 0), sized(250 * MIB)).unwrap();
                cache.set_max_size(MIB);
                return done.store(true, Relaxed);
            }
            for key in (1..).take_while(|_| !done.load(Relaxed)) {
                assert!(
                    (0..50).all(|n| callbacks_of(|| entries.get(&(key * 50 % 100_000 + n))) <= 256)
                );
                // The room that it needs is that of at most one entry.
                assert!(callbacks_of(|| entries.insert(key, census.value(0, 8))) <= 1024 + 2);
            }
        });
        cache.maintain();
        assert_eq!(census.alive(), cache.len());
    }
}

#[test]
fn p8_expiry_and_its_callbacks_stay_on_the_background_thread() {
    for listens in [false, true] {
        let (clock, census) = (ManualClock::new(), Census::default());
        let cache = in_background(&clock);
        let builder = cache.namespace::<u64, Counted>("logins").time_to_live(SECOND);
        let logins =
            if listens { builder.on_removal(|_, _, _| count_callback()) } else { builder }.build();
        let others = cache.namespace::<u64, String>("others").time_to_live(9 * SECOND).build();
        fill(&logins, &census, 0..20_000);
        clock.advance(SECOND);
        let run = callbacks_of(|| {
            for key in (0..).take_while(|_| census.alive() > 0) {
                others.insert(key % 5000, String::new());
                drop((logins.get(&(key % 20_000)), others.remove(&(key / 2 % 5000))));
            }
        });
        assert_eq!(run, 0);
    }
}

/// A value whose destructor stops at a turnstile.
struct Stops(Turnstile);

impl Drop for Stops {
    fn drop(&mut self) {
        self.0.pass();
    }
}

/// Stores an entry that stops the background thread at `turnstile`, when it expires in two seconds.
fn stop_in_two_seconds(cache: &Cache, turnstile: &Turnstile) -> Namespace<u64, Stops> {
    // It is so large that no stalled writer's pin holds it.
    let stops = cache.namespace("stops").time_to_live(2 * SECOND).build_with_charge(|_, _| 1 << 16);
    stops.insert(0, Stops(turnstile.clone()));
    stops
}

/// Writes enough to free all garbage many times over.
fn churn(entries: &Namespace<u64, u64>) {
    (0..5000).for_each(|key| drop((entries.insert(key, 0), entries.remove(&key))));
}

fn in_background(clock: &ManualClock) -> Cache {
    Cache::builder(256 * MIB).clock(clock.clone()).maintenance(Maintenance::Background).build()
}

#[test]
fn p8_a_value_that_expires_under_a_guard_is_left_to_the_background_thread() {
    for (listens, maintains) in [(false, false), (true, false), (false, true)] {
        let (clock, census) = (ManualClock::new(), Census::default());
        let cache = in_background(&clock);
        let builder = cache.namespace::<u64, Counted>("logins").time_to_live(SECOND);
        let logins = if listens { builder.on_removal(|_, _, _| ()) } else { builder }.build();
        let (others, stop) = (numbers(&cache), Turnstile::default());
        let _stops = stop_in_two_seconds(&cache, &stop);
        fill(&logins, &census, 0..2);
        let (guard, stopped) = (logins.get(&0), stop.close());
        clock.advance(SECOND);
        eventually(|| logins.is_empty() && census.alive() == 1);
        clock.advance(SECOND);
        stop.await_stopped(1);
        drop(guard);
        assert_eq!(callbacks_of(|| churn(&others)), 0);
        if maintains {
            assert_eq!(callbacks_of(|| cache.maintain()), 1);
        }
        drop(stopped);
        eventually(|| census.alive() == 0);
    }
}

#[test]
fn p8_a_key_that_expires_in_a_locked_bucket_is_left_to_the_background_thread() {
    /// All of these share a bucket, and comparing one stops at its turnstile.
    struct Key(Counted, Turnstile);
    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            self.1.pass();
            self.0.id == other.0.id
        }
    }
    impl Eq for Key {}

    let (clock, census, turnstile) = (ManualClock::new(), Census::default(), Turnstile::default());
    let cache = in_background(&clock);
    let builder = cache.namespace::<Key, u64>("keys").time_to_live(SECOND);
    let keys = builder.build_with_charge(|_, _| 1);
    let key = |id| Key(census.value(id, 0), turnstile.clone());
    let (others, stop) = (numbers(&cache), Turnstile::default());
    let _stops = stop_in_two_seconds(&cache, &stop);
    keys.insert(key(0), 0);
    std::thread::scope(|scope| {
        let (closed, _stopped) = (turnstile.close(), stop.close());
        let remover = scope.spawn(|| keys.remove(&key(1)));
        turnstile.await_stopped(1);
        clock.advance(SECOND);
        eventually(|| keys.is_empty());
        clock.advance(SECOND);
        stop.await_stopped(1);
        drop(closed);
        remover.join().unwrap();
        assert_eq!(callbacks_of(|| churn(&others)), 0);
    });
    eventually(|| census.alive() == 0);
}

#[test]
fn p4_writers_wait_for_a_slow_background_listener_as_the_last_defence() {
    let (clock, census, turnstile) = (ManualClock::new(), Census::default(), Turnstile::default());
    let cache = room_for(100).clock(clock.clone()).maintenance(Maintenance::Background).build();
    let theirs = turnstile.clone();
    let listener = move |_: &u64, _: &Arc<Counted>, _| theirs.pass();
    let entries = cache.namespace("slow").time_to_live(SECOND).on_removal(listener).build();
    let closed = turnstile.close();
    entries.insert(0, census.value(0, 8));
    clock.advance(SECOND);
    turnstile.await_stopped(1);
    let stored =
        (0..1000).take_while(|&key| entries.try_insert(key, census.value(key, 8)).is_ok()).count();
    assert!((100..200).contains(&stored), "{stored}");
    std::thread::scope(|scope| {
        scope.spawn(|| fill(&entries, &census, 1000..2000));
        std::thread::sleep(SECOND / 20);
        drop(closed);
    });
    assert!(census.peak() <= 115 + 64 + 2 * 32, "{}", census.peak());
}
