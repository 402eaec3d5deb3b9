//! P11.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use chickadee::{Cache, CacheBuilder, Clock, InsertOptions, Maintenance, ManualClock, Priority};

use crate::tools::*;

const NANO: Duration = Duration::from_nanos(1);

fn with_clock(builder: CacheBuilder) -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build(), clock)
}

fn living(ttl: Duration) -> InsertOptions {
    InsertOptions::new().time_to_live(ttl)
}

#[derive(Clone, Default)]
struct CountingClock(Arc<AtomicUsize>);

impl Clock for CountingClock {
    fn now(&self) -> Duration {
        self.0.fetch_add(1, Relaxed);
        Duration::ZERO
    }
}

#[test]
fn p11_an_entry_lives_to_the_nanosecond() {
    for ttl in [NANO, SECOND / 1000, SECOND, SECOND * 86_400 * 400] {
        let (cache, clock) = with_clock(Cache::builder(MIB).time_to_live(ttl));
        let entries = cache.of::<Id>();
        cache.insert(Id(1), 1);
        clock.advance(ttl - NANO);
        cache.maintain();
        assert_eq!(entries.info(&Id(1)).unwrap().time_left, Some(NANO));
        let mut started = entries.iter();
        clock.advance(NANO);
        assert!(
            !cache.contains(&Id(1)) && entries.info(&Id(1)).is_none() && started.next().is_none()
        );
        cache.maintain();
        assert_eq!((cache.len(), cache.size()), (0, 0));
    }
}

#[test]
fn p11_no_call_returns_an_expired_value() {
    let (cache, clock) =
        with_clock(Cache::builder(MIB).time_to_live(SECOND).maintenance(Maintenance::Writers));
    let calls: [&dyn Fn() -> Option<Arc<u64>>; 4] =
        [&|| cache.get_arc(&Id(1)), &|| cache.insert(Id(1), 2), &|| cache.remove(&Id(1)), &|| {
            cache.try_get_or_insert_with(&Id(1), || Err(())).ok()
        }];
    for call in calls {
        cache.insert(Id(1), 1);
        clock.advance(SECOND);
        assert_eq!(call(), None);
    }
}

#[test]
fn p11_the_most_specific_time_to_live_applies() {
    let (cache, _clock) = with_clock(Cache::builder(MIB).time_to_live(SECOND));
    let builder = cache.namespace::<u64, u64>("timed").time_to_live(2 * SECOND);
    let entries = builder.expire_after(|_, &value| (value > 0).then_some(3 * SECOND)).build();
    cache.insert(Id(0), 0);
    entries.insert(0, 0);
    entries.insert(1, 1);
    entries.insert_with(2, 1, living(4 * SECOND)).unwrap();
    entries.insert_with(3, 1, living(Duration::MAX)).unwrap();
    assert_eq!(cache.of::<Id>().info(&Id(0)).unwrap().time_left, Some(SECOND));
    let left = [0, 1, 2, 3].map(|key| entries.info(&key).unwrap().time_left);
    assert_eq!(left, [Some(2 * SECOND), Some(3 * SECOND), Some(4 * SECOND), None]);
}

#[test]
fn p11_a_ttl_starts_when_the_load_ends() {
    let (cache, clock) = with_clock(Cache::builder(MIB).time_to_live(SECOND));
    cache.get_or_insert_with(&Id(1), || {
        clock.advance(5 * SECOND);
        1
    });
    clock.advance(SECOND - NANO);
    assert!(cache.contains(&Id(1)));
}

#[test]
fn p11_an_overwrite_at_the_deadline_survives_a_racing_drain() {
    let (cache, clock) = with_clock(Cache::builder(usize::MAX));
    let done = AtomicUsize::new(0);
    on_threads(2, |thread| {
        while thread == 0 && done.load(Relaxed) == 0 {
            cache.maintain();
        }
        for key in (0..20_000).filter(|_| thread == 1) {
            cache.insert_with(Id(key), 0, living(SECOND / 1000)).unwrap();
            clock.advance(SECOND / 1000);
            cache.insert(Id(key), 1);
        }
        done.store(1, Relaxed);
    });
    cache.maintain();
    assert!((0..20_000).all(|key| cache.get_clone(&Id(key)) == Some(1)));
}

#[test]
fn p11_reads_renew_the_idle_limit_with_no_drain_and_peeks_do_not() {
    let (cache, clock) =
        with_clock(Cache::builder(MIB).time_to_idle(5 * SECOND).maintenance(Maintenance::Writers));
    let entries = numbers(&cache);
    access(&entries, 0..2000);
    for _ in 0..2 {
        clock.advance(4 * SECOND);
        assert_eq!(access(&entries, 0..2000), 2000);
    }
    clock.advance(4 * SECOND);
    cache.maintain();
    assert_eq!(present(&entries, 0..2000), 2000);
    clock.advance(SECOND);
    cache.maintain();
    assert!(cache.is_empty());
}

#[test]
fn p11_expired_entries_go_before_live_ones() {
    for (policy, priority) in
        POLICIES.into_iter().zip([Priority::Standard, Priority::Pinned].into_iter().cycle())
    {
        let (cache, clock) = with_clock(room_for(20_000).policy(policy));
        let entries = numbers(&cache);
        access(&entries, 0..10_000);
        (10_000..20_000)
            .for_each(|key| drop(entries.insert_with(key, 0, living(SECOND).priority(priority))));
        access(&entries, 10_000..20_000);
        clock.advance(SECOND);
        access(&entries, 20_000..30_000);
        assert_eq!(present(&entries, 0..30_000), 20_000);
    }
}

#[test]
fn p11_a_large_insert_takes_the_room_of_any_number_of_expired_entries() {
    let (cache, clock) = with_clock(Cache::builder(30_000));
    let entries = numbers(&cache);
    (0..10_000).for_each(|key| drop(entries.insert_with(key, 0, sized(1))));
    (10_000..30_000).for_each(|key| {
        drop(entries.insert_with(key, 0, living(SECOND).size(1).priority(Priority::Critical)))
    });
    clock.advance(SECOND);
    entries.insert_with(50_000, 0, sized(20_000)).unwrap();
    assert_eq!(present(&entries, 0..10_000), 10_000);
}

#[test]
fn p11_a_cache_that_uses_no_time_never_reads_its_clock() {
    let clock = CountingClock::default();
    let cache = room_for(100).clock(clock.clone()).maintenance(Maintenance::Background).build();
    let entries = numbers(&cache);
    access(&entries, (0..5000).map(|n| n % 300));
    entries.get_or_insert_with(&1000, || entries.iter().count() as u64);
    entries.remove(&1000);
    cache.maintain();
    cache.clear();
    drop((cache, entries));
    assert_eq!(clock.0.load(Relaxed), 0);
}

#[test]
fn p11_the_background_thread_expires_on_time() {
    let (manual, clock) = with_clock(Cache::builder(MIB).maintenance(Maintenance::Background));
    manual.insert_with(Id(1), 1, living(3600 * SECOND)).unwrap();
    clock.advance(3600 * SECOND);
    eventually(|| manual.is_empty());

    let real = Cache::builder(MIB).maintenance(Maintenance::Background).build();
    real.insert_with(Id(0), 1, living(3600 * SECOND)).unwrap();
    real.insert_with(Id(1), 1, living(SECOND / 50)).unwrap();
    eventually(|| real.len() == 1);
}

#[test]
fn the_background_thread_does_not_poll() {
    let clock = CountingClock::default();
    let cache =
        Cache::builder(MIB).clock(clock.clone()).maintenance(Maintenance::Background).build();
    cache.insert_with(Id(1), 1, living(3600 * SECOND)).unwrap();
    // A thread that polled at any useful rate would read the clock in every one of these spells.
    eventually(|| {
        let readings = clock.0.load(Relaxed);
        std::thread::sleep(SECOND);
        clock.0.load(Relaxed) == readings
    });
}

#[test]
fn p11_a_ttl_does_not_run_while_its_writer_waits_for_a_bucket() {
    /// Comparing one that has a clock gives the other writer time to queue, and then moves the clock.
    struct Key(Option<(ManualClock, Arc<std::sync::Barrier>)>);
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            if let Some((clock, barrier)) = &self.0 {
                barrier.wait();
                std::thread::sleep(SECOND / 10);
                clock.advance(SECOND);
            }
            true
        }
    }
    impl Eq for Key {}

    let (cache, clock) = with_clock(Cache::builder(MIB).time_to_live(SECOND));
    let (entries, barrier) =
        (cache.namespace::<Key, u8>("slow").build(), Arc::new(std::sync::Barrier::new(2)));
    entries.insert(Key(None), 1);
    std::thread::scope(|scope| {
        scope.spawn(|| entries.remove(&Key(Some((clock, Arc::clone(&barrier))))));
        barrier.wait();
        entries.insert(Key(None), 2);
    });
    assert_eq!(entries.get_clone(&Key(None)), Some(2));
}

/// The cheap clock serves only entries whose deadline is far off, so try deadlines on both sides of that.
#[test]
fn p11_the_system_clock_is_exact_too() {
    let entries = numbers(&Cache::new(MIB));
    for ttl in [SECOND / 2000, SECOND / 50, SECOND * 11 / 10] {
        let before = std::time::Instant::now();
        entries.insert_with(0, 0, living(ttl)).unwrap();
        let after = std::time::Instant::now();
        loop {
            let was_due = after.elapsed() >= ttl;
            if entries.get(&0).is_none() {
                assert!(before.elapsed() >= ttl, "it expired early");
                break;
            }
            assert!(!was_due, "it was served late");
        }
    }
}

#[test]
fn time_fields_add_36_bytes() {
    let size = |builder: CacheBuilder| {
        let entries = numbers(&builder.build());
        entries.insert(0, 0);
        entries.size()
    };
    let timed = size(Cache::builder(MIB).time_to_live(SECOND).time_to_idle(SECOND));
    assert!((28..=36).contains(&(timed - size(Cache::builder(MIB)))));
}

#[test]
fn p11_a_new_time_to_live_counts_from_now_and_revives_nothing() {
    for (first, second) in [(None, 5), (Some(2), 5), (Some(9), 5)] {
        let (cache, clock) = with_clock(Cache::builder(MIB));
        let entries = numbers(&cache);
        let options = first.map_or(InsertOptions::new(), |seconds| living(SECOND * seconds));
        entries.insert_with(1, 7, options).unwrap();
        clock.advance(SECOND);
        assert!(entries.set_time_to_live(&1, SECOND * second));
        assert!(!entries.set_time_to_live(&2, SECOND));
        clock.advance(SECOND * second - NANO);
        cache.maintain();
        assert_eq!(entries.get_clone(&1), Some(7));
        clock.advance(NANO);
        assert!(!entries.contains(&1) && !entries.set_time_to_live(&1, SECOND));
        cache.maintain();
        assert_eq!((cache.len(), cache.size()), (0, 0));
    }
}

#[test]
fn p11_a_tolerance_is_the_most_that_an_entry_expires_early_and_none_is_late() {
    let (cache, clock) = with_clock(Cache::builder(MIB));
    let builder = cache.namespace::<u64, u64>("idle").time_to_idle(SECOND * 10);
    let entries = builder.expiry_tolerance(SECOND).build();
    for tenths in 0..30 {
        entries.insert(1, 1);
        clock.advance(SECOND / 10 * tenths);
        assert!(entries.get(&1).is_some());
        clock.advance(SECOND * 9 - NANO);
        assert!(entries.contains(&1), "after a read at {tenths} tenths");
        clock.advance(SECOND + NANO);
        assert!(!entries.contains(&1), "after a read at {tenths} tenths");
    }
}
