//! P3 and P5, under every policy.

use chickadee::{Cache, InsertOptions, Priority, RejectReason};

use crate::tools::*;

#[test]
fn p3_small_caches_hold_exactly_their_room() {
    for (policy, room) in
        POLICIES.into_iter().flat_map(|policy| [0, 1, 2, 3, 99].map(|room| (policy, room)))
    {
        let cache = Cache::builder(room * 10).policy(policy).build();
        let by_entries = room_for(room).policy(policy).build();
        for key in 0..300 {
            assert_eq!(cache.insert_with(Id(key), key, sized(10)).is_ok(), room > 0);
            by_entries.insert(Id(key), key);
            let expected = room.min(key as usize + 1);
            assert_eq!(
                (cache.len(), cache.size(), by_entries.len()),
                (expected, expected * 10, expected)
            );
            assert_eq!(
                (cache.contains(&Id(key)), by_entries.contains(&Id(key))),
                (room > 0, room > 0)
            );
        }
        cache.set_max_size(2000);
        (1000..1100).for_each(|key| drop(cache.insert_with(Id(key), key, sized(10))));
        assert_eq!((cache.len(), cache.max_size()), (room + 100, 2000));
    }
}

#[test]
fn p3_headroom_is_at_most_one_part_in_256() {
    for room in [255, 300, 1000, 5000] {
        let cache = Cache::new(room * 100);
        for key in 0..4 * room {
            cache.insert_with(Id(key as u64), 0, sized(100)).unwrap();
            let least = if key < room { key + 1 } else { room - room / 256 };
            assert!((least..=room).contains(&cache.len()));
        }
        let len = cache.len();
        cache.maintain();
        assert_eq!(cache.len(), len);
    }
}

#[test]
fn p3_extreme_sizes_and_weights_do_not_wrap() {
    for policy in POLICIES {
        let cache = Cache::builder(usize::MAX).policy(policy).build();
        let sizes = [usize::MAX, usize::MAX / 2, usize::MAX / 2, 0, usize::MAX / 2, 1, usize::MAX];
        for (key, size) in (0..200).zip(sizes.into_iter().cycle()) {
            let weight = [u64::MAX, 0, 1][key as usize % 3];
            cache.insert_with(Id(key), key, sized(size).weight(weight)).unwrap();
            assert_eq!(cache.get_clone(&Id(key)), Some(key));
            let sizes = (0..=key)
                .filter_map(|key| cache.of::<Id>().info(&Id(key)))
                .map(|info| info.size as u128);
            assert_eq!(sizes.sum::<u128>(), cache.size() as u128);
        }
    }
}

#[test]
fn p3_keys_with_one_hash_still_work() {
    #[derive(PartialEq, Eq)]
    struct Colliding(u64);
    impl std::hash::Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    let entries = room_for(300).build().namespace::<Colliding, u64>("colliding").build();
    for key in 0..1500 {
        entries.insert(Colliding(key), key);
        assert_eq!(entries.get_clone(&Colliding(key)), Some(key));
    }
    assert_eq!((0..1500).filter(|&key| entries.contains(&Colliding(key))).count(), entries.len());
}

#[test]
fn p3_lowering_the_budget_evicts_the_cold_entries_at_once() {
    let cache = Cache::builder(100_000).seed(1).build();
    let entries = numbers(&cache);
    (0..10_000).for_each(|key| drop(entries.insert_with(key, key, sized(10))));
    access(&entries, (0..10_000).step_by(20));
    cache.set_max_size(10_000);
    assert!((9950..=10_000).contains(&cache.size()));
    assert!(present(&entries, (0..10_000).step_by(20)) >= 490);
    cache.set_max_size(0);
    assert!(cache.is_empty());
}

#[test]
fn p5_a_large_entry_displaces_hot_ones_and_stays() {
    for policy in POLICIES {
        let cache = Cache::builder(100 * MIB).shards(64).policy(policy).build();
        let entries = numbers(&cache);
        (0..1000).for_each(|key| drop(entries.insert_with(key, key, sized(MIB / 10))));
        for size in [30 * MIB, 100 * MIB] {
            (0..5).for_each(|_| assert!(entries.get_many(&Vec::from_iter(0..1000)).len() == 1000));
            entries.insert_with(5000, 1, sized(size)).unwrap();
            cache.maintain();
            assert!(entries.contains(&5000) && cache.size() <= 100 * MIB);
        }
    }
}

#[test]
fn p5_a_refusal_gives_the_value_back_and_costs_only_the_old_one() {
    let cache = Cache::new(100);
    cache.insert_with(Id(0), 0, sized(60).priority(Priority::Critical)).unwrap();
    (1..=4).for_each(|key| drop(cache.insert_with(Id(key), key, sized(10))));
    for (size, reason) in [(101, RejectReason::TooLarge), (41, RejectReason::NoRoom)] {
        let rejected = cache.insert_with(Id(1), 7, sized(size)).unwrap_err();
        assert_eq!((rejected.reason(), rejected.into_value()), (reason, 7));
        assert_eq!((cache.contains(&Id(1)), cache.len()), (false, 4));
    }
    // The entry that is being replaced is not in its own way.
    assert!(cache.insert_with(Id(0), 1, InsertOptions::new().size(100)).is_ok());
}
