//! P6 and P7: a guard keeps its value, wherever and whenever it is dropped.

use std::cell::RefCell;
use std::sync::LazyLock;

use chickadee::{Cache, Guard, Namespace};

use crate::tools::*;

/// Runs `work` with a new cache on a thread with a lane, and then with another on a thread without.
fn with_and_without_a_lane(work: impl Fn(&Cache) + Sync) {
    work(&Cache::new(MIB));
    let cache = Cache::new(MIB);
    without_lanes(&cache, || work(&cache));
}

#[test]
fn p6_guards_may_be_dropped_in_any_order() {
    with_and_without_a_lane(|cache| {
        let (entries, census) = (counted(cache), Census::default());
        for first in 0..3 {
            (0..3).for_each(|key| drop(entries.insert(key, census.value(key, 8))));
            let mut guards = Vec::from_iter((0..3).map(|key| entries.get(&key).unwrap()));
            guards.rotate_left(first);
            while !guards.is_empty() {
                on_threads(1, |_| (entries.clear(), cache.maintain()));
                assert_eq!(census.alive(), 3);
                assert_eq!(guards.remove(0).id, (first + 2 - guards.len()) as u64 % 3);
            }
            cache.maintain();
            assert_eq!(census.alive(), 0);
        }
    });
}

#[test]
fn p6_a_guard_with_a_lane_holds_back_a_writer_without() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(7, 8));
    let guard = entries.get(&0).unwrap();
    without_lanes(&cache, || on_threads(1, |_| (entries.clear(), cache.maintain())));
    assert_eq!((census.alive(), guard.id), (1, 7));
    drop(guard);
    cache.maintain();
    assert_eq!(census.alive(), 0);
}

#[test]
fn p6_a_guard_without_a_lane_holds_back_a_writer_with_one() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let (entries, barrier) = (counted(&cache), std::sync::Barrier::new(2));
    entries.insert(0, census.value(7, 8));
    let seen = without_lanes(&cache, || {
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                let guard = entries.get(&0);
                (barrier.wait(), barrier.wait(), guard.map(|guard| guard.id)).2
            });
            barrier.wait();
            entries.clear();
            cache.maintain();
            (census.alive(), barrier.wait(), reader.join().unwrap())
        })
    });
    assert_eq!((seen.0, seen.2), (1, Some(7)));
    cache.maintain();
    assert_eq!(census.alive(), 0);
}

/// The borrow checker allows this, as dropping a guard does not use its value.
#[test]
fn p6_a_guard_may_go_out_of_scope_after_its_cache() {
    let census = Census::default();
    {
        let guard;
        let entries = counted(&Cache::new(MIB));
        entries.insert(0, census.value(7, 8));
        guard = entries.get(&0).unwrap();
        assert_eq!(guard.id, 7);
        drop(entries);
        // Joining another cache makes the thread forget those that are gone.
        assert!(!Cache::new(MIB).contains(&Id(0)));
    }
    assert_eq!(census.alive(), 0);
}

#[test]
fn p7_a_guard_in_a_thread_local_lasts_until_that_is_destroyed() {
    static WORLD: LazyLock<(Cache, Namespace<u64, Counted>, Census)> = LazyLock::new(|| {
        let cache = Cache::new(MIB);
        (cache.clone(), counted(&cache), Census::default())
    });
    struct OnExit(Guard<'static, Counted>);
    impl Drop for OnExit {
        fn drop(&mut self) {
            let (cache, entries, census) = &*WORLD;
            // This thread would be given the same lane, if that were free.
            let other = std::thread::spawn(|| (entries.clear(), cache.maintain()));
            other.join().unwrap();
            assert_eq!((census.alive(), self.0.id), (1, 7));
        }
    }
    thread_local!(static EARLY: RefCell<Option<OnExit>> = const { RefCell::new(None) });

    let (cache, entries, census) = &*WORLD;
    for _ in 0..3 {
        on_threads(1, |_| {
            EARLY.set(None);
            entries.insert(0, census.value(7, 8));
            EARLY.set(entries.get(&0).map(OnExit));
        });
        cache.maintain();
        assert_eq!(census.alive(), 0);
    }
}
