//! Threads that race, after which the whole structure has to be consistent.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::tools::*;
use crate::{Cache, InsertOptions, ManualClock, Priority, RemovalCause};

#[test]
fn p2_table_and_policy_agree_after_a_million_inserts_and_removes() {
    for (policy, operations) in
        POLICIES.into_iter().zip([1_000_000, 80_000, 80_000, 80_000, 80_000, 80_000])
    {
        let cache = room_for(100).policy(policy).build();
        on_threads(8, |thread| {
            let mut rng = SmallRng::seed_from_u64(thread);
            for _ in 0..operations / 8 {
                let key = rng.random_range(0..200);
                let old = match rng.random_range(0..8) {
                    0 | 1 => cache.remove(&Id(key)),
                    2 => cache.get_arc(&Id(key)),
                    _ => cache.insert(Id(key), key),
                };
                assert!(old.is_none_or(|old| *old == key));
            }
        });
        assert!(cache.len() <= 100);
        cache.validate();
        (1000..2000).for_each(|key| drop(cache.insert(Id(key), key)));
        assert_eq!(cache.len(), 100);
    }
}

#[test]
fn p3_the_limits_hold_after_every_burst_of_writers() {
    let cache = Cache::builder(50_000).max_entries(1000).build();
    let entries = numbers(&cache);
    for burst in 0..200 {
        on_threads(4, |thread| {
            let mut rng = SmallRng::seed_from_u64(burst * 4 + thread);
            for _ in 0..100 {
                let priority = Priority::ALL[rng.random_range(0..4)];
                let options = sized(rng.random_range(1..=1 + burst as usize)).priority(priority);
                let _ = entries.insert_with(rng.random_range(0..3000), 0, options);
            }
        });
        assert!(cache.size() <= 50_000 && cache.len() <= 1000);
        assert_eq!((entries.len(), entries.size()), (cache.len(), cache.size()));
    }
    cache.validate();
}

#[test]
fn p14_each_value_is_reported_once_whichever_cause_wins() {
    let (clock, census, reports) =
        (ManualClock::new(), Census::default(), Arc::new(Mutex::new(Vec::new())));
    let cache = room_for(48).clock(clock.clone()).build();
    let log = Arc::clone(&reports);
    let entries = cache
        .namespace::<u64, Counted>("racing")
        .on_removal(move |_, value, cause| log.lock().unwrap().push((value.id, cause)))
        .build();
    let returned = on_threads(4, |thread| {
        let (mut rng, mut returned) = (SmallRng::seed_from_u64(thread), Vec::new());
        for id in (thread..100_000).step_by(4) {
            let options =
                InsertOptions::new().time_to_live(Duration::from_nanos(rng.random_range(1..400)));
            let old = entries
                .insert_with(rng.random_range(0..128), census.value(id, 8), options)
                .unwrap();
            returned.extend(old.map(|old| (old.id, RemovalCause::Replaced)));
            if id % 5 == 0 {
                returned.extend(
                    entries
                        .remove(&rng.random_range(0..128))
                        .map(|old| (old.id, RemovalCause::Removed)),
                );
            }
            clock.advance(Duration::from_nanos(1));
        }
        returned
    });
    cache.validate();
    assert_eq!(reports.lock().unwrap().len() + cache.len(), 100_000);
    drop(entries);
    assert_eq!(census.alive(), 0);

    let mut reports = reports.lock().unwrap();
    reports.sort_by_key(|&(id, _)| id);
    assert!(reports.iter().map(|&(id, _)| id).eq(0..100_000));
    use RemovalCause::{Cleared, Evicted, Expired, Removed, Replaced};
    assert!(
        [Removed, Replaced, Evicted, Expired, Cleared]
            .iter()
            .all(|cause| reports.iter().any(|report| report.1 == *cause))
    );
    let mut returned = returned.concat();
    returned.sort_by_key(|&(id, _)| id);
    reports.retain(|(_, cause)| matches!(cause, Removed | Replaced));
    assert_eq!(*reports, returned);
}

#[test]
fn the_policys_clock_wraps_harmlessly() {
    // It has 16 bits and ticks 32 times for each capacity's worth of inserts.
    let cache = room_for(32).build();
    let entries = numbers(&cache);
    for round in 0..3 << 16 {
        let hits = access(&entries, [0, 1, 2, 3, 1000 + round]);
        assert!(hits == 4 || round < 100);
    }
    cache.validate();
}

#[test]
fn p8_the_table_grows_even_if_readers_do_all_the_draining() {
    let cache = Cache::new(usize::MAX);
    let entries = numbers(&cache);
    for key in 0..100_000 {
        entries.insert(key, 0);
        // Each first hit is an event, so the read ring fills before the write ring has a batch.
        entries.get(&(key * 9 / 10));
    }
    assert!(entries.writer().table().buckets() >= 100_000 / 10);
}
