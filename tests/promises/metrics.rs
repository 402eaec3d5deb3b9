//! The `metrics` feature.

use chickadee::{Cache, ManualClock};

use crate::tools::*;

#[test]
fn each_counter_counts_its_event() {
    let clock = ManualClock::new();
    let cache = Cache::builder(30).clock(clock.clone()).build();
    assert_eq!((cache.metrics().hit_rate(), Cache::new(0).metrics().utilization()), (0.0, 0.0));
    cache.get(&Id(0));
    (0..4).for_each(|key| drop(cache.insert_with(Id(key), 0, sized(10))));
    cache.insert_with(Id(3), 1, sized(10)).unwrap();
    cache.insert_with(Id(3), 2, sized(10).time_to_live(SECOND)).unwrap();
    drop((cache.get(&Id(3)), cache.contains(&Id(3))));
    cache.get_or_insert_with(&Id(8), || 0);
    cache.try_get_or_insert_with(&Id(9), || Err(())).unwrap_err();
    assert!(cache.metrics().unreclaimed_bytes > 0);
    clock.advance(SECOND);
    cache.maintain();

    let metrics = cache.metrics();
    assert_eq!((metrics.hits, metrics.misses, metrics.inserts, metrics.updates), (1, 3, 4, 2));
    assert_eq!((metrics.evictions, metrics.expirations, metrics.rejections), (1, 1, 1));
    assert_eq!((metrics.loads, metrics.load_failures, metrics.unreclaimed_bytes), (2, 1, 0));
    assert_eq!(
        (metrics.entry_count, metrics.current_size_bytes, metrics.capacity_bytes),
        (2, 20, 30)
    );
    assert_eq!(
        (metrics.hit_rate(), metrics.total_accesses(), metrics.total_writes()),
        (0.25, 4, 6)
    );
    assert_eq!(cache.of::<Id>().metrics(), metrics);
    cache.clear();
    assert_eq!(cache.metrics().removals, 2);
}

#[test]
fn counts_are_exact_with_more_threads_than_lanes_and_outlive_their_namespaces() {
    let cache = room_for(500).build();
    let (entries, barrier) = (numbers(&cache), std::sync::Barrier::new(100));
    let hits = on_threads(100, |thread| {
        numbers(&cache).get(&0);
        barrier.wait();
        access(&entries, (0..2000).map(|n| n * (thread + 1) % 1000)) as u64
    });
    let (own, all) = (entries.metrics(), cache.metrics());
    assert_eq!(
        (own.hits, own.total_accesses(), own.total_writes()),
        (hits.iter().sum(), 200_000, own.misses)
    );
    assert_eq!(own.inserts - own.evictions, own.entry_count as u64);
    assert_eq!((all.hits, all.misses), (own.hits, own.misses + 100));
}

#[test]
fn hits_go_to_the_right_cache_and_namespace_as_those_come_and_go() {
    let caches = [room_for(1000).build(), room_for(1000).build()];
    for round in 1..=3 {
        let spaces: Vec<_> = (0..100).map(|index| numbers(&caches[index % 2])).collect();
        spaces.iter().for_each(|space| drop(space.insert(0, 0)));
        caches.iter().for_each(|cache| drop(cache.insert(Id(0), 0)));
        let read = || {
            for (reads, space) in spaces.iter().enumerate() {
                (0..reads).for_each(|_| drop(space.get(&0)));
                drop(caches[usize::from(reads % 4 == 0)].get(&Id(0)));
            }
        };
        read();
        on_threads(2, |_| read());
        assert!((0..).zip(&spaces).all(|(reads, space)| space.metrics().hits == 3 * reads));
        let by_type = caches.each_ref().map(|cache| cache.of::<Id>().metrics().hits);
        assert_eq!(by_type, [round * 3 * 75, round * 3 * 25]);
    }
}

#[test]
fn cap_evictions_leave_out_those_for_the_budget() {
    let cache = room_for(20).build();
    let capped = cache.namespace::<u64, u64>("capped").max_entries(10).build();
    access(&capped, 0..15);
    access(&numbers(&cache), 0..17);
    assert_eq!((cache.metrics().evictions, cache.metrics().cap_evictions), (12, 5));
}
