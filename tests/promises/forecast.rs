//! The forecast, against real caches of each size.

use std::time::Duration;

use chickadee::{
    Cache, CacheBuilder, Caveat, Curve, Forecaster, ManualClock, Namespace, Policy, Priority,
};

use crate::tools::*;
use crate::zipf::zipf;

fn rates(forecaster: &Forecaster) -> Vec<f64> {
    forecaster.curve().unwrap().points.iter().map(|point| point.hit_rate).collect()
}

/// Runs `work` on a cache with a forecast, and on one of each other size, and compares them. `work` returns the hit rate.
#[track_caller]
fn check(
    tolerance: f64,
    builder: impl Fn(f64) -> CacheBuilder,
    work: impl Fn(&Cache, &ManualClock) -> f64,
) -> Curve {
    let build = |scale| {
        let clock = ManualClock::new();
        (builder(scale).seed(1).clock(clock.clone()).build(), clock)
    };
    let (cache, clock) = build(1.0);
    let forecaster = cache.forecast();
    work(&cache, &clock);
    let curve = forecaster.curve().unwrap();
    assert!(curve.points.iter().map(|point| point.scale).eq([0.25, 0.5, 1.0, 2.0, 4.0, 8.0]));
    for point in &curve.points {
        let (cache, clock) = build(point.scale);
        let real = work(&cache, &clock);
        assert!((point.hit_rate - real).abs() <= tolerance, "{real} at {}x\n{curve}", point.scale);
    }
    curve
}

fn room(entries: f64) -> impl Fn(f64) -> CacheBuilder {
    move |scale| room_for((entries * scale) as usize)
}

/// The hit rate of Zipf reads, each of which comes after `before` with its index and its key.
fn reads(entries: &Namespace<u64, u64>, keys: u64, before: impl Fn(usize, u64)) -> f64 {
    let count = 10 * keys as usize;
    let keys = zipf(keys, count).enumerate().map(|(index, key)| (before(index, key), key).1);
    access(entries, keys) as f64 / count as f64
}

#[test]
fn it_matches_each_policy_on_every_key() {
    for policy in POLICIES {
        let tolerance = if policy == Policy::WTinyLfu { 0.01 } else { 0.001 };
        let builder = |scale| room(100.0)(scale).policy(policy);
        let curve = check(tolerance, builder, |cache, _| reads(&numbers(cache), 2000, |_, _| ()));
        assert_eq!((curve.reads, &curve.caveats[..]), (20_000, &[][..]));
    }
}

#[test]
fn it_matches_on_a_sample() {
    let curve = check(0.01, room(6000.0), |cache, _| reads(&numbers(cache), 60_000, |_, _| ()));
    assert!((599_000..=600_000).contains(&curve.reads));
}

#[test]
fn it_follows_the_few_large_entries_that_take_most_of_the_room() {
    // Each of 60 large keys is read in turn, among many small ones.
    check(
        0.015,
        |scale| Cache::builder((4e6 * scale) as usize),
        |cache, _| {
            let entries = numbers(cache);
            let request = |(index, key): (u64, u64)| {
                let (key, size) =
                    if index % 4 == 0 { (u64::MAX - index / 4 % 60, 200_000) } else { (key, 10) };
                entries.get(&key).is_some()
                    || entries.insert_with(key, 0, sized(size)).unwrap().is_some()
            };
            (0..).zip(zipf(2_000_000, 300_000)).map(request).filter(|&hit| hit).count() as f64 / 3e5
        },
    );
}

#[test]
fn it_promises_no_hit_that_expiry_would_prevent() {
    const LIFE: Duration = Duration::from_secs(400);
    for expiry in [CacheBuilder::time_to_live, CacheBuilder::time_to_idle] {
        check(
            0.01,
            |scale| expiry(room(100.0)(scale), LIFE),
            |cache, clock| reads(&numbers(cache), 3000, |_, _| clock.advance(SECOND)),
        );
    }
}

#[test]
fn it_promises_no_hit_that_a_cap_would_prevent() {
    check(0.015, room(200.0), |cache, _| {
        let capped = cache.namespace("capped").max_entries(1000).build();
        let lower = |index, _| {
            if index == 10_000 {
                capped.set_max_entries(150);
            }
        };
        reads(&capped, 3000, lower)
    });
}

#[test]
fn it_follows_every_kind_of_write_and_removal() {
    type Change = fn(&Namespace<u64, u64>, u64);
    let changes: [(usize, Change); 5] = [
        (2, |entries, key| drop(entries.insert(key, 0))),
        (4, |entries, key| drop(entries.remove(&key))),
        (1000, |entries, _| entries.clear()),
        (1000, |entries, _| entries.invalidate_all()),
        (1000, |entries, _| entries.cache().clear()),
    ];
    for (period, change) in changes {
        // After a clear, a cache of 100 and its miniature can size their windows differently.
        check(if period == 1000 { 0.025 } else { 0.012 }, room(100.0), |cache, _| {
            let entries = numbers(cache);
            reads(&entries, 2000, |index, key| {
                if index % period == 0 {
                    change(&entries, key);
                }
            })
        });
    }
}

#[test]
fn it_starts_on_a_warm_cache_and_says_which_sizes_are_filling() {
    let cache = room_for(1000).build();
    let entries = numbers(&cache);
    access(&entries, 0..1000);
    let forecaster = cache.forecast();
    access(&entries, 0..999);
    assert_eq!(forecaster.curve(), None);
    access(&entries, 999..3000);
    let curve = forecaster.curve().unwrap();
    assert!(
        curve.points.iter().map(|point| point.is_warm).eq([true, true, true, true, false, false])
    );
    assert!(rates(&forecaster)[2..].iter().all(|rate| (rate - 1.0 / 3.0).abs() < 1e-9), "{curve}");

    // With four times the room, only the 2,000 new keys would have missed.
    access(&entries, 0..3000);
    assert!((rates(&forecaster)[4] - 4.0 / 6.0).abs() < 0.01);

    forecaster.reset();
    assert_eq!(forecaster.curve(), None);
    access(&entries, (0..3000).cycle().take(6000));
    assert!(forecaster.curve().unwrap().points.iter().all(|point| point.is_warm));
    assert_eq!(rates(&forecaster)[4..], [1.0, 1.0]);
}

#[test]
fn it_starts_again_when_the_limits_change() {
    let cache = room_for(100).policy(Policy::Lru).build();
    let (entries, forecaster) = (numbers(&cache), cache.forecast());
    let mut keys = (0..300).cycle();
    access(&entries, keys.by_ref().take(3000));
    cache.set_max_entries(200);
    assert_eq!(forecaster.curve(), None);
    access(&entries, keys.take(3000));
    assert!(
        rates(&forecaster)
            .iter()
            .map(|&rate| rate > 0.9)
            .eq([false, false, false, true, true, true])
    );
}

#[test]
fn each_handle_counts_for_itself_and_the_last_one_stops_it() {
    let cache = room_for(100).build();
    let entries = numbers(&cache);
    let count = |forecaster: &Forecaster| forecaster.curve().unwrap().reads;
    for _ in 0..2 {
        let first = cache.forecast();
        access(&entries, 0..1000);
        let second = cache.forecast();
        access(&entries, 0..1000);
        assert_eq!([count(&first), count(&second)], [2000, 1000]);
        drop(first);
        access(&entries, 0..1000);
        assert_eq!(count(&second), 2000);
    }
}

#[test]
fn the_curve_says_what_it_could_not_model() {
    let caveats = |work: fn(&Cache)| {
        let cache = room_for(100).build();
        let plain = numbers(&cache);
        let forecaster = cache.forecast();
        work(&cache);
        access(&plain, 0..1000);
        let caveats = forecaster.curve().unwrap().caveats;
        forecaster.reset();
        access(&plain, 0..1000);
        assert_eq!(forecaster.curve().unwrap().caveats, []);
        caveats
    };
    let critical =
        |cache: &Cache| _ = access(&cache.namespace("").priority(Priority::Critical).build(), [0]);
    assert_eq!(caveats(critical), [Caveat::Priorities]);
    let minimum = |cache: &Cache| _ = access(&cache.namespace("").min_entries(1).build(), [0]);
    assert_eq!(caveats(minimum), [Caveat::Minimums]);
    assert_eq!(caveats(|cache| numbers(cache).retain(|_, _| true)), [Caveat::Retain]);
    let capped = |cache: &Cache| _ = access(&cache.namespace("").max_entries(50).build(), 0..1000);
    assert_eq!(caveats(capped), [Caveat::Caps]);
}

#[test]
fn threads_may_use_the_cache_while_forecasts_start_and_stop() {
    let cache = room_for(300).time_to_live(SECOND / 100).build();
    let (entries, lasting) = (cache.namespace("capped").max_entries(200).build(), cache.forecast());
    let work = |thread| {
        for turn in 0..40 {
            let forecaster = cache.forecast();
            access(&entries, zipf(2000, 500).map(|key| key + turn % 3));
            match (thread + turn) % 8 {
                0 => entries.invalidate_all(),
                1 => cache.set_max_size(MIB << (turn % 2)),
                _ => forecaster.reset(),
            }
        }
    };
    on_threads(4, work);
    drop(lasting);
    on_threads(4, work);
    let forecaster = cache.forecast();
    on_threads(4, |_| access(&entries, zipf(2000, 5000)));
    // A read that raced with the end of one forecast counts in the next.
    assert!((20_000..20_100).contains(&forecaster.curve().unwrap().reads));
}

#[test]
fn it_draws_a_chart() {
    let cache = room_for(400).policy(Policy::Lru).build();
    let (entries, forecaster) = (numbers(&cache), cache.forecast());
    access(&entries, (0..300).chain(0..300).chain(300..700));
    entries.retain(|_, _| true);
    let chart = "\
Hit rate by multiple of the limits, over 1000 reads
 0.25x |                                                  |   0.00%
  0.5x |                                                  |   0.00%
    1x |###############                                   |  30.00% <- now
    2x |###############                                   |  30.00% still filling
    4x |###############                                   |  30.00% still filling
    8x |###############                                   |  30.00% still filling
`retain` has run, and might have removed more from a larger cache.";
    assert_eq!(forecaster.curve().unwrap().to_string(), chart);
}

#[test]
fn it_counts_only_its_own_reads_and_no_other_calls() {
    let cache = room_for(100_000).build();
    let entries = numbers(&cache);
    // These are many enough for most keys to be outside the sample.
    access(&entries, 0..50_000);
    for _ in 0..2 {
        access(&entries, 0..1000);
        let forecaster = cache.forecast();
        for key in 0..40_000 {
            entries.insert(key, key);
            assert!(entries.contains(&key) && entries.get(&key).is_some());
        }
        assert_eq!(entries.get_many(&Vec::from_iter(0..10_000)).len(), 10_000);
        let reads = forecaster.curve().unwrap().reads;
        assert!((49_600..=50_000).contains(&reads), "{reads}");
    }
}
