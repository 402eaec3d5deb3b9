//! P15: caps and minimums.

use std::sync::{Arc, mpsc};

use chickadee::{
    Cache, InsertOptions, ManualClock, Namespace, NamespaceBuilder, Policy, Priority, RejectReason,
    RemovalCause,
};

use crate::tools::*;
use crate::zipf::zipf;

fn tenant(cache: &Cache) -> NamespaceBuilder<u64, u64> {
    cache.namespace("tenant")
}

/// Uses each of many keys a few times, so that every policy wants to keep them.
fn flood(entries: &Namespace<u64, u64>, keys: u64) {
    (0..2).for_each(|_| _ = access(entries, (0..keys).flat_map(|key| [key; 2])));
}

fn refusal(
    entries: &Namespace<u64, u64>,
    key: u64,
    options: InsertOptions,
) -> Option<RejectReason> {
    entries.insert_with(key, 0, options).err().map(|rejected| rejected.reason())
}

#[test]
fn p15_a_cap_holds_after_each_insert_and_costs_others_nothing() {
    for (policy, mode) in POLICIES.into_iter().zip(MODES.into_iter().cycle()) {
        let cache = Cache::builder(2000).policy(policy).maintenance(mode).seed(1).build();
        let (others, by_size, by_count) = (
            numbers(&cache),
            tenant(&cache).max_size(500).build(),
            tenant(&cache).max_entries(20).build(),
        );
        (0..100).for_each(|key| drop(others.insert_with(key, 0, sized(10))));
        for key in 0..2000 {
            for entries in [&by_size, &by_count] {
                assert_eq!(refusal(entries, key, sized(1 + key as usize % 20)), None);
                assert!(entries.contains(&key));
            }
            assert!(
                by_size.size() <= 500 && by_count.len() == 20.min(key as usize + 1),
                "{policy:?}"
            );
        }
        assert!(others.len() == 100 && by_size.size() > 470, "{policy:?}");
    }
}

#[test]
fn p15_under_a_cap_or_a_minimum_a_namespace_hits_as_a_cache_of_that_size_would() {
    for policy in POLICIES {
        let alone = access(&numbers(&room_for(300).policy(policy).build()), zipf(5000, 10_000));
        let capped = tenant(&room_for(100_000).policy(policy).build()).max_entries(300).build();
        let hits = access(&capped, zipf(5000, 10_000));
        assert!(
            hits == alone
                || matches!(policy, Policy::WTinyLfu | Policy::Gdsf) && hits > alone * 98 / 100,
            "{policy:?}: {hits} {alone}"
        );

        let cache = room_for(1000).policy(policy).build();
        let (quiet, busy) = (tenant(&cache).min_entries(300).build(), numbers(&cache));
        let beside_a_flood = |(step, key): (u64, u64)| {
            access(&busy, (0..8).map(|offset| (8 * step + offset) / 2 % 900));
            access(&quiet, [key])
        };
        let hits: usize = (0..).zip(zipf(5000, 10_000)).map(beside_a_flood).sum();
        assert!(hits > alone * 97 / 100, "{policy:?}: {hits} {alone}");
    }
}

#[test]
fn p15_a_cap_that_is_never_reached_changes_nothing() {
    for policy in POLICIES {
        let hits = |cap| {
            access(
                &tenant(&room_for(300).policy(policy).build()).max_entries(cap).build(),
                zipf(5000, 10_000),
            )
        };
        assert!(
            hits(usize::MAX).abs_diff(hits(400))
                < if matches!(policy, Policy::WTinyLfu | Policy::Gdsf) { 100 } else { 1 },
            "{policy:?}"
        );
    }
}

#[test]
fn p15_priorities_and_refusals_work_under_a_cap_as_in_a_cache() {
    let entries = tenant(&Cache::new(MIB)).max_size(100).build();
    assert_eq!(refusal(&entries, 0, sized(101)), Some(RejectReason::TooLarge));
    assert_eq!(refusal(&entries, 1, sized(40).priority(Priority::Pinned)), None);
    assert_eq!(refusal(&entries, 2, sized(40).priority(Priority::Critical)), None);
    assert_eq!(refusal(&entries, 3, sized(21)), Some(RejectReason::NoRoom));
    assert_eq!(refusal(&entries, 4, sized(20)), None);
    assert_eq!(refusal(&entries, 5, sized(20).priority(Priority::Critical)), None);
    assert_eq!([1, 2, 4, 5].map(|key| entries.contains(&key)), [true, true, false, true]);
}

#[test]
fn p15_expired_entries_go_first_under_a_cap() {
    let (clock, (sender, causes)) = (ManualClock::new(), mpsc::channel());
    let cache = Cache::builder(MIB).clock(clock.clone()).build();
    let listener = move |_: &u64, _: &Arc<u64>, cause| sender.send(cause).unwrap();
    let (entries, others) = (
        tenant(&cache).max_entries(2).on_removal(listener).build(),
        tenant(&cache).time_to_live(SECOND).build(),
    );
    access(&others, 0..1000);
    entries.insert(0, 0);
    entries.insert_with(1, 0, InsertOptions::new().time_to_live(2 * SECOND)).unwrap();
    access(&entries, [1; 5]);
    clock.advance(2 * SECOND);
    entries.insert(2, 0);
    cache.maintain();
    assert_eq!(Vec::from_iter(causes.try_iter()), [RemovalCause::Expired]);
}

#[test]
fn p15_a_minimum_keeps_its_entries_and_lends_the_rest() {
    for policy in POLICIES {
        let cache = room_for(1000).policy(policy).build();
        let (quiet, busy) = (tenant(&cache).min_entries(400).build(), numbers(&cache));
        access(&quiet, 0..100);
        flood(&busy, 2000);
        assert!(quiet.len() == 100 && busy.len() > 895, "{policy:?}");
        access(&quiet, 100..400);
        flood(&busy, 2000);
        assert_eq!(present(&quiet, 0..400), 400, "{policy:?}");
    }
}

#[test]
fn p15_only_a_higher_priority_takes_a_minimums_room() {
    let cache = Cache::new(1000);
    let (quiet, others) = (tenant(&cache).min_size(600).build(), numbers(&cache));
    (0..6).for_each(|key| drop(quiet.insert_with(key, 0, sized(100))));
    assert_eq!(refusal(&others, 0, sized(401)), Some(RejectReason::NoRoom));
    (0..100).for_each(|key| {
        drop((others.insert_with(key % 5, 0, sized(100).weight(9)), others.get(&(key % 5))))
    });
    assert_eq!((refusal(&others, 0, sized(400)), quiet.len()), (None, 6));
    assert_eq!(refusal(&others, 1, sized(700).priority(Priority::Critical)), None);
    assert_eq!((quiet.len(), others.len()), (3, 1));
    assert_eq!((refusal(&quiet, 9, sized(300)), quiet.len()), (None, 1));
}

#[test]
fn p15_a_minimum_in_entries_keeps_its_bytes_after_removals() {
    let cache = Cache::new(1000);
    let (quiet, others) = (tenant(&cache).min_entries(2).build(), numbers(&cache));
    (0..)
        .zip([1, 1, 300, 300, 300])
        .for_each(|(key, size)| drop(quiet.insert_with(key, 0, sized(size))));
    drop((quiet.remove(&0), quiet.remove(&1)));
    assert_eq!((refusal(&others, 0, sized(401)), quiet.len()), (Some(RejectReason::NoRoom), 3));
    assert_eq!((refusal(&others, 0, sized(400)), others.len(), quiet.len()), (None, 1, 2));
}

#[test]
fn p8_an_insert_under_a_cap_does_not_inherit_the_expiry_of_others() {
    let clock = ManualClock::new();
    let cache = Cache::builder(usize::MAX).clock(clock.clone()).time_to_live(SECOND).build();
    let (capped, others) =
        (tenant(&cache).max_entries(1).time_to_live(9 * SECOND).build(), numbers(&cache));
    access(&others, 0..20_000);
    capped.insert(0, 0);
    clock.advance(SECOND);
    capped.insert(1, 0);
    assert!(others.len() > 10_000 && capped.len() == 1);
}

#[test]
fn p15_minimums_that_do_not_fit_are_scaled_down_together() {
    for policy in POLICIES {
        let cache = Cache::builder(1000).policy(policy).seed(1).build();
        let claim = |minimum| {
            let entries = tenant(&cache).min_size(minimum).build_with_charge(|_, _| 1);
            flood(&entries, 1500);
            entries
        };
        let (first, second) = (claim(3000), claim(1000));
        assert_eq!((first.size(), second.size()), (750, 250), "{policy:?}");
        cache.set_max_size(400);
        assert_eq!((first.size(), second.size()), (300, 100), "{policy:?}");
        drop(first);
        flood(&second, 1500);
        flood(&tenant(&cache).build_with_charge(|_, _| 1), 1500);
        assert_eq!(second.size(), 400, "{policy:?}");
    }
}

#[test]
fn p15_thousands_of_tenants_each_keep_their_minimum_and_their_cap() {
    let cache = room_for(12_000).build();
    let tenants =
        Vec::from_iter((0..3000).map(|_| tenant(&cache).min_entries(3).max_entries(5).build()));
    tenants.iter().for_each(|entries| _ = access(entries, 0..8));
    assert!(tenants.iter().all(|entries| entries.len() <= 5));
    access(&numbers(&cache), (0..10_000).flat_map(|key| [key; 3]));
    assert!(tenants.iter().all(|entries| (3..=5).contains(&entries.len())));
}

#[test]
fn p15_caps_and_minimums_hold_between_threads() {
    for mode in MODES {
        let cache = room_for(1000).maintenance(mode).build();
        let (quiet, capped, busy) = (
            tenant(&cache).min_entries(200).build(),
            tenant(&cache).max_entries(128).build(),
            numbers(&cache),
        );
        access(&quiet, 0..200);
        on_threads(6, |thread| {
            for key in (0..5000).map(|step| thread * 1000 + step) {
                access(&busy, [key, key]);
                drop((capped.try_insert(key, 0), capped.insert(key + 1, 0)));
                if key % 1500 == 0 {
                    capped.invalidate_all();
                }
            }
        });
        assert!(quiet.len() == 200 && capped.len() <= 128 && cache.len() <= 1000);
    }
}

#[test]
fn a_cache_lists_its_live_namespaces() {
    let cache = Cache::new(MIB);
    let [first, second, third] =
        ["a", "b", "a"].map(|name| cache.namespace::<u64, u64>(name).build());
    access(&third, [0, 1, 1]);
    cache.insert(Id(0), 0);
    drop((second, cache.of::<Id>()));
    let all = cache.namespaces();
    let seen = Vec::from_iter(all.iter().map(|info| (&*info.name, info.len)));
    assert_eq!(seen, [(first.name(), 0), ("a", 2), (std::any::type_name::<Id>(), 1)]);
    assert_eq!(all.iter().map(|info| info.size).sum::<usize>(), cache.size());
    #[cfg(feature = "metrics")]
    assert_eq!(all[1].metrics, third.metrics());
}

#[test]
fn p15_a_namespace_gains_changes_and_loses_a_cap_and_a_minimum_in_use() {
    for policy in POLICIES {
        let cache = room_for(100).policy(policy).build();
        let (own, other) = (numbers(&cache), cache.namespace::<u64, u64>("other").build());
        access(&own, 0..80);
        for cap in [60, 20] {
            own.set_max_entries(cap);
            assert_eq!((own.max_entries(), own.len()), (Some(cap), cap), "{policy:?}");
        }
        own.set_max_entries(usize::MAX);
        access(&own, 100..150);
        assert_eq!((own.max_entries(), own.len()), (None, 70), "{policy:?}");
        own.set_min_entries(50);
        access(&other, (0..3000).map(|index| index / 4));
        assert!(own.min_entries() == 50 && own.len() >= 50, "{policy:?}");
        own.set_min_entries(0);
        cache.set_max_entries(10);
        assert_eq!((cache.max_entries(), cache.len()), (Some(10), 10), "{policy:?}");
    }
}

#[test]
fn p15_a_minimum_that_has_room_for_none_of_its_entries_keeps_none() {
    let cache = Cache::builder(1000).seed(1).build();
    let (tenant, other) =
        (cache.namespace::<u64, u64>("tenant").min_size(400).build(), numbers(&cache));
    (0..500).for_each(|key| drop(tenant.insert_with(key, 0, sized(1))));
    tenant.insert_with(500, 0, sized(450)).unwrap();
    (0..500).for_each(|key| drop(tenant.remove(&key)));
    cache.maintain();
    assert!(other.insert_with(0, 0, sized(700)).is_ok() && other.contains(&0));
}

#[test]
fn p10_a_tenants_heavy_entries_do_not_shelter_its_light_ones() {
    let weight = |weight| chickadee::InsertOptions::new().weight(weight);
    for light in [8, 20, 250, 2000] {
        let cache = room_for(400).build();
        let [mixed, other] =
            [(); 2].map(|()| cache.namespace::<u64, u64>("tenant").max_entries(1000).build());
        (0..100).for_each(|key| drop(mixed.insert_with(key, 0, weight(1 << 20))));
        (0..1000).for_each(|key| drop(other.insert_with(key, 0, weight(100))));
        (100..100 + light).for_each(|key| drop(mixed.insert_with(key, 0, weight(1))));
        (1000..3000).for_each(|key| drop(other.insert_with(key, 0, weight(100))));
        let heavy = (0..100).filter(|key| mixed.contains(key)).count();
        // The window keeps its share, which is one entry.
        assert!(heavy == 100 && mixed.len() <= 101, "{light}: {heavy} of {}", mixed.len());
    }
}
