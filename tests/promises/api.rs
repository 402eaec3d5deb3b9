//! The basic calls, the settings, and use from async code.

use std::sync::Arc;

use chickadee::{Cache, CacheBuilder, CacheKey, CacheValue, Guard, Namespace};

use crate::tools::*;

#[test]
fn a_value_is_stored_read_replaced_and_removed() {
    let cache = Cache::with_shards(MIB, 3);
    assert!(cache.is_empty() && cache.remove(&Id(1)).is_none() && !cache.contains(&Id(1)));
    assert_eq!(cache.insert(Id(1), 10), None);
    let guard = cache.get(&Id(1)).unwrap();
    assert_eq!(cache.clone().insert(Id(1), 11), Some(Arc::new(10)));
    assert_eq!((cache.get_clone(&Id(1)), cache.len()), (Some(11), 1));
    assert_eq!(cache.remove(&Id(1)), Some(Arc::new(11)));
    cache.maintain();
    assert_eq!((*guard, *Guard::to_arc(&guard), cache.size()), (10, 10, 0));
}

#[test]
fn p2_threads_never_miss_their_own_keys_when_there_is_room() {
    let cache = Cache::new(usize::MAX);
    for round in 0..2 {
        on_threads(8, |thread| {
            let keys = thread * 10_000..(thread + 1) * 10_000;
            keys.clone().for_each(|key| assert_eq!(cache.insert(Id(key), key + round), None));
            keys.for_each(|key| assert_eq!(cache.get_clone(&Id(key)), Some(key + round)));
        });
        assert_eq!(cache.len(), 80_000);
        cache.clear();
        assert_eq!((cache.len(), cache.size()), (0, 0));
    }
}

#[test]
fn keys_and_values_may_be_empty_or_highly_aligned() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    #[repr(align(256))]
    struct Aligned(u8);

    let cache = Cache::builder(MIB).time_to_live(1000 * SECOND).build();
    let empty = cache.namespace::<(), ()>("empty").build();
    let aligned = cache.namespace::<Aligned, Aligned>("aligned").build_with_sizer(|_, _| 256);
    empty.insert((), ());
    aligned.insert_with(Aligned(1), Aligned(2), sized(9).weight(5)).unwrap();
    aligned.retain(|key, value| {
        [key, value].iter().all(|part| std::ptr::from_ref(*part).is_aligned())
    });
    assert!(empty.contains(&()) && aligned.get(&Aligned(1)).unwrap().0 == 2);
}

#[test]
fn a_bad_setting_is_named_with_its_range() {
    type Setting = fn(CacheBuilder) -> CacheBuilder;
    let cases: [(Setting, &str); 7] = [
        (|b| b.window_percent(f32::NAN), "window_percent must be from 0 to 100, but is NaN"),
        (|b| b.window_percent(-1.0), "window_percent must be from 0 to 100, but is -1"),
        (|b| b.protected_percent(100.5), "protected_percent must be from 0 to 100, but is 100.5"),
        (|b| b.shards(0), "shards must be from 1 to 4096, but is 0"),
        (|b| b.shards(1 << 30), "shards must be from 1 to 4096, but is 1073741824"),
        (|b| b.sketch_size(0), "sketch_size must be from 1 to 1073741824, but is 0"),
        (|b| b.sketch_size(3 << 30), "sketch_size must be from 1 to 1073741824, but is 3221225472"),
    ];
    for (setting, message) in cases {
        let error = setting(Cache::builder(MIB)).try_build().unwrap_err();
        assert!(error.to_string() == message && message.starts_with(error.setting()));
        assert_eq!(panic_of(|| setting(Cache::builder(MIB)).build()), message);
    }
}

#[test]
fn settings_work_at_the_ends_of_their_ranges() {
    for (window, protected, sketch) in
        [(0.0, 0.0, 1), (0.0, 100.0, MIB), (100.0, 0.0, 1), (100.0, 100.0, 64)]
    {
        let builder = room_for(300).window_percent(window).protected_percent(protected);
        let entries = numbers(&builder.sketch_size(sketch).shards(4096).build());
        assert!(
            access(&entries, (0..30_000).map(|n| if n % 2 == 0 { n % 100 } else { n })) > 10_000
        );
        assert!((299..=300).contains(&entries.len()));
    }
}

#[test]
fn a_seed_makes_runs_repeat() {
    let survivors = |seed| {
        let entries = numbers(&room_for(500).seed(seed).build());
        access(&entries, (0..50_000).map(|n| n * n % 4999));
        entries.iter().map(|(key, _)| key).collect::<Vec<_>>()
    };
    assert_eq!(survivors(1), survivors(1));
    assert_ne!(survivors(1), survivors(2));
}

#[test]
fn p4_a_key_is_charged_for_its_text() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Url(String, Vec<u32>, u64);
    impl CacheKey for Url {
        type Value = ();
    }
    assert_eq!((Url("x".repeat(100), vec![0; 10], 0).heap_size(), Id(1).heap_size()), (140, 0));
}

#[test]
fn weight_passes_through_wrappers() {
    struct Dear;
    impl CacheValue for Dear {
        fn deep_size(&self) -> usize {
            usize::MAX
        }
        fn weight(&self) -> u64 {
            7
        }
    }
    assert_eq!(Some(Ok::<_, ()>(Arc::new(Box::new(Dear)))).weight(), 7);
    assert_eq!((vec![Dear, Dear], Dear).deep_size(), usize::MAX);
    // It would not end in a debug build if it visited each element.
    assert_eq!([(); usize::MAX].deep_size(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn an_arc_is_held_across_await() {
    fn is_handle<T: Send + Sync + Clone + std::fmt::Debug + std::panic::UnwindSafe>(
        handle: T,
    ) -> T {
        handle
    }
    let cache = is_handle(Cache::new(MIB));
    let entries: Namespace<Id, u64> = is_handle(cache.of());
    let task = |key| {
        let (cache, entries) = (cache.clone(), entries.clone());
        tokio::spawn(async move {
            cache.insert(Id(key), key);
            let value = cache.get_arc(&Id(key)).unwrap();
            entries.remove(&Id(key));
            tokio::task::yield_now().await;
            cache.maintain();
            assert_eq!(*value, key);
        })
    };
    for task in (0..100).map(task).collect::<Vec<_>>() {
        task.await.unwrap();
    }
}

#[test]
fn put_and_invalidate_say_what_they_did() {
    let pages = Cache::new(1000).namespace::<u8, Vec<u8>>("pages").build();
    assert!(pages.put(1, vec![1]) && pages.put(1, vec![2]));
    assert_eq!(pages.get_clone(&1), Some(vec![2]));
    assert!(pages.invalidate(&1) && !pages.invalidate(&1));
    assert!(pages.put(1, vec![3]) && !pages.put(1, vec![0; 1000]));
    assert!(pages.is_empty());
}

#[test]
fn hottest_ranks_one_namespace_and_neither_it_nor_entries_is_a_use() {
    let cache = room_for(100).policy(chickadee::Policy::Lru).build();
    let (own, other) = (numbers(&cache), cache.namespace::<u64, u64>("other").build());
    access(&own, [1, 2, 3, 4, 2]);
    access(&other, [9, 9]);
    for _ in 0..2 {
        assert_eq!((own.hottest(3), own.hottest(9).len()), (vec![2, 4, 3], 4));
        assert_eq!(own.entries().map(|(_, info)| info.size).sum::<usize>(), own.size());
    }
}

#[test]
fn hottest_tells_hot_keys_from_those_that_were_read_once_in_a_cache_that_has_never_evicted() {
    let entries = numbers(&room_for(10_000).seed(1).build());
    (0..2).for_each(|_| _ = access(&entries, 0..1000));
    // A loop whose length is a power of two must not hide any of its keys.
    access(&entries, [500, 500, 500, 500, 500, 70, 70, 900].into_iter().cycle().take(80_000));
    assert_eq!(entries.hottest(3), [500, 70, 900]);
}
