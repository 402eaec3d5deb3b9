//! P6 and P7: a guard keeps its value, wherever and whenever it is dropped.

use std::cell::RefCell;
use std::sync::LazyLock;

use chickadee::{Cache, Guard, Namespace};

use crate::tools::*;

/// Runs `work` with a new cache, and then with another that many threads are using.
fn alone_and_beside_a_crowd(work: impl Fn(&Cache) + Sync) {
    work(&Cache::new(MIB));
    let cache = Cache::new(MIB);
    beside_a_crowd(&cache, || work(&cache));
}

#[test]
fn p6_guards_may_be_dropped_in_any_order() {
    alone_and_beside_a_crowd(|cache| {
        let (entries, census) = (counted(cache), Census::default());
        for first in 0..3 {
            (0..3).for_each(|key| drop(entries.insert(key, census.value(key, 8))));
            let mut guards = Vec::from_iter((0..3).map(|key| entries.get(&key).unwrap()));
            guards.rotate_left(first);
            while !guards.is_empty() {
                on_threads(1, |_| (entries.clear(), cache.maintain()));
                assert_eq!(census.alive(), guards.len());
                assert_eq!(guards.remove(0).id, (first + 2 - guards.len()) as u64 % 3);
            }
            cache.maintain();
            assert_eq!(census.alive(), 0);
        }
    });
}

#[test]
fn p6_an_early_threads_guard_keeps_its_value_from_a_late_thread() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(7, 8));
    let guard = entries.get(&0).unwrap();
    beside_a_crowd(&cache, || on_threads(1, |_| (entries.clear(), cache.maintain())));
    assert_eq!((census.alive(), guard.id), (1, 7));
    drop(guard);
    cache.maintain();
    assert_eq!(census.alive(), 0);
}

#[test]
fn p6_a_late_threads_guard_keeps_its_value_from_an_early_thread() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let (entries, barrier) = (counted(&cache), std::sync::Barrier::new(2));
    entries.insert(0, census.value(7, 8));
    let seen = beside_a_crowd(&cache, || {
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
#[cfg_attr(
    windows,
    ignore = "Windows starts no thread while another runs a thread-local's destructor"
)]
fn p7_a_guard_in_a_thread_local_lasts_until_that_is_destroyed() {
    static WORLD: LazyLock<(Cache, Namespace<u64, Counted>, Census)> = LazyLock::new(|| {
        let cache = Cache::new(MIB);
        (cache.clone(), counted(&cache), Census::default())
    });
    struct OnExit(Guard<'static, Counted>);
    impl Drop for OnExit {
        fn drop(&mut self) {
            let (cache, entries, census) = &*WORLD;
            // This thread would be given the same record, if that were free.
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

#[test]
fn p4_any_number_of_guards_keep_their_own_values_and_no_others() {
    let (cache, census) = (room_for(400).build(), Census::default());
    let (entries, keys) = (counted(&cache), Vec::from_iter(0..300));
    // Guards beyond a thread's reservations count on their `Arc`s, so try both sides of that.
    for count in [1, 47, 48, 49, 81, 300] {
        keys.iter().for_each(|&key| drop(entries.insert(key, census.value(key, 8))));
        let mut guards = Vec::from_iter(entries.get_many(&keys[..count / 2]).into_iter().flatten());
        guards.extend(keys[count / 2..count].iter().filter_map(|key| entries.get(key)));
        (1000..5000).for_each(|key| drop(entries.insert(key, census.value(key, 8))));
        entries.clear();
        cache.maintain();
        assert!(guards.iter().map(|guard| guard.id).eq(0..count as u64));
        assert_eq!(census.alive(), count);
        drop(guards);
        cache.maintain();
        assert_eq!(census.alive(), 0);
    }
    assert!(census.peak() <= 400 * 115 / 100 + 64 + 32 + 300, "{}", census.peak());
}

#[test]
fn p4_a_guard_keeps_its_value_but_not_its_key() {
    struct Key(Counted);
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
            self.0.id.hash(state);
        }
    }
    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            self.0.id == other.0.id
        }
    }
    impl Eq for Key {}

    let (cache, keys, values) = (Cache::new(MIB), Census::default(), Census::default());
    let entries = cache.namespace::<Key, Counted>("keys").build();
    entries.insert(Key(keys.value(1, 0)), values.value(7, 8));
    let guard = entries.get(&Key(keys.value(1, 0))).unwrap();
    cache.set_max_size(0);
    assert_eq!((keys.alive(), values.alive(), guard.id), (0, 1, 7));
}

#[test]
fn p6_a_guard_outlives_the_namespace_that_another_handle_drops() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct File;
    impl chickadee::CacheKey for File {
        type Value = Counted;
    }
    cache.of::<File>().insert(File, census.value(7, 8));
    counted(&cache).insert(0, census.value(0, 8));
    let guard = cache.get(&File).unwrap();
    cache.of::<File>().clear();
    assert_eq!((census.alive(), guard.id), (1, 7));
}

#[test]
fn p7_calls_may_nest_deeper_than_a_thread_has_reservations() {
    fn nest(entries: &Namespace<u64, Counted>, depth: u64) -> u64 {
        let mut reached = depth;
        // `retain` protects the entry that it is looking at.
        entries.retain(|_, value| {
            reached = if depth < 200 {
                nest(entries, depth + 1)
            } else {
                entries.remove(&0).map_or(0, |_| depth)
            };
            value.id == 7
        });
        reached
    }
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(7, 8));
    assert_eq!(nest(&entries, 0), 200);
    cache.maintain();
    assert_eq!(census.alive(), 0);
}
