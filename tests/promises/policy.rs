//! P9 and P10.

use chickadee::{Cache, CacheKey, InsertOptions, Maintenance, Policy, Priority};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::tools::*;
use crate::zipf::zipf;

#[test]
fn p9_a_scan_does_not_flush_the_hot_set() {
    for mode in [Maintenance::Inline, Maintenance::Writers] {
        let entries = numbers(&room_for(1000).maintenance(mode).build());
        (0..10).for_each(|_| _ = access(&entries, 0..700));
        access(&entries, 10_000..15_000);
        assert!(present(&entries, 0..700) > 660);
    }
}

#[test]
fn p9_a_new_hot_set_displaces_the_old_within_ten_passes() {
    for (seed, hot) in (0..8).zip([1000, 900, 500].into_iter().cycle()) {
        let entries = numbers(&room_for(1000).seed(seed).build());
        (0..20).for_each(|_| _ = access(&entries, 0..1000));
        assert!(
            (0..10).any(|_| access(&entries, 5000..5000 + hot) > hot as usize * 9 / 10),
            "{seed}"
        );
    }
}

#[test]
fn p9_keys_that_are_read_once_more_hit_as_under_lru() {
    for (seed, insert_on_miss) in (0..8).zip([true, false].into_iter().cycle()) {
        let entries = numbers(&room_for(1000).seed(seed).build());
        (0..5).for_each(|_| _ = access(&entries, 100_000..101_000));
        let hit = |&key: &u64| {
            entries.insert(key + 200, 0);
            if insert_on_miss { access(&entries, [key]) == 1 } else { entries.get(&key).is_some() }
        };
        let hits = (0..20_000).filter(hit).count();
        assert!(hits > 18_500, "{seed}: {hits}");
    }
}

#[test]
fn p9_a_loop_that_does_not_fit_keeps_a_part_even_with_mixed_sizes() {
    let entries = numbers(&Cache::builder(50_000).seed(1).build());
    let hit = |&key: &u64| {
        let size = [10, 30, 60, 300][(key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 62) as usize];
        entries.get(&key).is_some()
            || entries.insert_with(key, 0, sized(size).weight(size as u64)).is_err()
    };
    // A quarter fits, and LRU would get nothing.
    assert!((0..2000).cycle().take(60_000).filter(hit).count() > 12_000);
}

#[test]
fn p9_keys_that_collide_with_the_victim_cannot_freeze_admission() {
    /// Keys under 1000 share one hash, and so one set of counters, which their use keeps full.
    #[derive(Clone, PartialEq, Eq)]
    struct Key(u64);
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
            self.0.max(999).hash(state);
        }
    }
    let entries = room_for(200).build().namespace::<Key, ()>("colliding").build();
    let hit = |key: u64| entries.get(&Key(key)).is_some() || entries.insert(Key(key), ()).is_some();
    (0..20).chain(2000..2180).for_each(|key| _ = hit(key));
    let mut hits = 0;
    for step in 0..2000 {
        hit(20 + step % 900);
        hits += usize::from(hit(5000 + step % 100) && step >= 1900);
    }
    assert!(hits > 90);
}

#[test]
fn p9_history_follows_the_number_of_entries_up_and_down() {
    let cache = Cache::builder(200).seed(1).build();
    let hits = |cache: &Cache, keys: u64| {
        let entries = numbers(cache);
        let hit = |key: &u64| {
            entries.get(key).is_some() || entries.insert_with(*key, 0, sized(1)).is_err()
        };
        zipf(keys, 10 * keys as usize).filter(hit).count()
    };
    for room in [200, 10_000, 200] {
        cache.set_max_size(room);
        let fresh = hits(&Cache::builder(room).seed(1).build(), 10 * room as u64);
        assert!(hits(&cache, 10 * room as u64) > fresh * 98 / 100);
    }
}

#[test]
fn p9_a_tiny_cache_follows_a_drifting_set() {
    for (room, steps) in [(10, 9), (10, 45), (100, 90)] {
        let keys = (0..400 * steps).map(|at| at / steps + at % (room * 9 / 10));
        let loads = |policy| {
            keys.clone().count()
                - access(&numbers(&room_for(room as usize).policy(policy).build()), keys.clone())
        };
        assert!(loads(Policy::WTinyLfu) < loads(Policy::Lru) * 3 / 2, "{room} {steps}");
    }
}

#[test]
fn p9_a_window_that_has_grown_gives_its_room_back() {
    let (entries, mut rng) = (numbers(&room_for(1000).build()), SmallRng::seed_from_u64(0));
    access(&entries, (0..30_000).map(|at| at / 10 + rng.random_range(0..900)));
    access(&entries, (10_000..15_000).cycle().take(60_000));
    // A fifth of the loop fits.
    assert!(access(&entries, 10_000..15_000) > 500);
}

#[test]
fn p9_a_long_loop_keeps_its_residents_through_batches_of_evictions() {
    for room in [300, 500, 1000] {
        let entries = numbers(&room_for(room).build());
        let hits = access(&entries, (0..4 * room as u64).cycle().take(44 * room));
        assert!(hits > 10 * room * 8 / 10, "{room}: {hits}");
    }
}

#[test]
fn p9_a_key_that_has_expired_is_remembered() {
    let clock = chickadee::ManualClock::new();
    let cache = room_for(100).clock(clock.clone()).window_percent(1.0).build();
    let entries = numbers(&cache);
    access(&entries, (0..100).chain(1000..1300));
    entries.insert_with(500, 0, InsertOptions::new().time_to_live(SECOND)).unwrap();
    clock.advance(SECOND);
    cache.maintain();
    access(&entries, [500].into_iter().chain(2000..2020));
    assert!(entries.contains(&500));
}

#[test]
fn p10_under_a_byte_budget_hits_are_within_three_points_of_gdsf_however_sizes_vary() {
    let spread = |key: u64| key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54;
    let distributions: [fn(u64) -> u64; 3] = [
        |draw| if draw < 100 { 10_000 } else { 100 },
        |draw| 10 << (draw % 11),
        |draw| 100_000 / (draw + 1),
    ];
    for (size, budget) in
        distributions.into_iter().flat_map(|size| [(size, 200_000), (size, 1_000_000)])
    {
        let hits = |policy| {
            let cache = Cache::builder(budget).policy(policy).seed(1).build();
            let entries = cache
                .namespace("sized")
                .build_with_charge(move |&key, _| size(spread(key)) as usize);
            // The popular keys change twice.
            access(
                &entries,
                (0..).zip(zipf(20_000, 45_000)).map(|(at, key)| key + at / 15_000 * 100_000),
            )
        };
        let (ours, theirs) = (hits(Policy::WTinyLfu), hits(Policy::Gdsf));
        assert!(ours + 45_000 * 3 / 100 > theirs, "{budget}: {ours} {theirs}");
    }
}

#[test]
fn p10_at_equal_use_the_higher_weight_and_the_smaller_size_stay() {
    let pairs = [
        (sized(10).weight(100), sized(10)),
        (sized(10).weight(2), sized(10)),
        (sized(10), sized(40)),
    ];
    for (policy, (better, worse)) in
        pairs.map(|pair| [(Policy::WTinyLfu, pair), (Policy::Gdsf, pair)]).concat()
    {
        let entries = numbers(&Cache::builder(6000).policy(policy).seed(1).build());
        let mut rng = SmallRng::seed_from_u64(0);
        for key in (0..40_000).map(|_| rng.random_range(0..1000)) {
            if entries.get(&key).is_none() {
                entries.insert_with(key, 0, if key % 2 == 0 { better } else { worse }).unwrap();
            }
        }
        let [kept, others] = [0, 1].map(|first| present(&entries, (first..1000).step_by(2)));
        assert!(kept > 2 * others, "{policy:?} {better:?}: {kept} and {others}");
    }
}

#[test]
fn p10_a_heavy_entry_outlasts_light_ones_that_are_used_as_little() {
    for room in [10, 100, 1000] {
        let entries = numbers(&room_for(room).build());
        let heavy = (0..3 * room as u64).step_by(10);
        for key in 0..3 * room as u64 {
            entries
                .insert_with(
                    key,
                    0,
                    InsertOptions::new().weight(if key % 10 == 0 { 100 } else { 1 }),
                )
                .unwrap();
        }
        assert!(present(&entries, heavy) >= room * 3 / 10 * 95 / 100, "{room}");
    }
}

#[test]
fn p10_weights_cut_the_cost_of_misses() {
    let cost = |told: bool| {
        let entries = numbers(&room_for(1000).build());
        let miss = |key: u64| {
            let cost = if key % 10 == 7 { 100 } else { 1 };
            entries
                .insert_with(key, 0, InsertOptions::new().weight(if told { cost } else { 1 }))
                .unwrap();
            cost
        };
        zipf(20_000, 300_000).filter(|key| entries.get(key).is_none()).map(miss).sum::<u64>()
    };
    assert!(cost(true) < cost(false) * 6 / 10);
}

#[test]
fn p10_lower_priorities_go_first_however_hot() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Ranked(Priority, u64);
    impl CacheKey for Ranked {
        type Value = ();
        fn priority(&self) -> Priority {
            self.0
        }
    }
    let order = [Priority::Volatile, Priority::Standard, Priority::Critical, Priority::Pinned];
    for policy in POLICIES {
        let cache = room_for(600).policy(policy).build();
        let count =
            |priority| (0..1000).filter(|&n| cache.get(&Ranked(priority, n)).is_some()).count();
        for (index, priority) in order.into_iter().enumerate() {
            (0..300).for_each(|n| drop(cache.insert(Ranked(priority, n), ())));
            assert_eq!(count(priority), 300);
            assert!(index == 0 || count(order[index - 1]) >= 298);
            assert!(index < 2 || count(order[index - 2]) == 0);
        }
        (0..1000).for_each(|n| drop(cache.insert(Ranked(Priority::Pinned, n), ())));
        assert_eq!((count(Priority::Pinned), cache.len()), (600, 600));
        assert!(
            order
                .iter()
                .all(|&p| cache.insert_with(Ranked(p, 999), (), InsertOptions::new()).is_err())
        );
        cache.set_max_size(0);
        assert_eq!(cache.len(), 600);
    }
}

#[test]
fn p10_racing_pinned_inserts_fill_the_budget_exactly() {
    let cache = Cache::new(5000);
    let pinned = sized(10).priority(Priority::Pinned);
    let stored = on_threads(8, |thread| {
        (0..200).filter(|n| cache.insert_with(Id(thread * 200 + n), 0, pinned).is_ok()).count()
    });
    assert_eq!((stored.iter().sum::<usize>(), cache.size()), (500, 5000));
}

#[test]
fn p9_partitions_cost_few_hits_beside_entries_of_a_fifth_of_the_budget() {
    let hits = |shards| {
        let cache = Cache::builder(MIB).shards(shards).seed(1).build();
        let size = |key: &u64| if key % 97 == 0 { MIB / 5 } else { 300 };
        let entries = cache.namespace("sized").build_with_charge(move |key, _: &u64| size(key));
        // The squares of a spread of fractions favour the low keys.
        let fraction = |index: u64| index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56;
        access(&entries, (0..30_000).map(|index| fraction(index) * fraction(index * index) / 8))
    };
    let (one, many) = (hits(1), hits(16));
    assert!(many + 100 >= one, "{many} hits against {one}");
}

#[test]
fn p9_partitions_keep_most_of_a_loop_that_is_too_long_for_the_cache() {
    let hits = |shards| {
        let entries = numbers(&room_for(20_000).shards(shards).build());
        access(&entries, (0..256_000).map(|index| index % 32_000))
    };
    let (one, many) = (hits(1), hits(16));
    assert!(one > 90_000 && many + 5000 >= one, "{many} hits against {one}");
}
