//! P6, P7 and P8: when values are dropped, and by whom.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock, RwLock};
use std::thread;

use chickadee::{Cache, CacheValue, Maintenance, ManualClock, Namespace};

use crate::tools::*;

#[test]
fn p6_parked_threads_keep_nothing_alive() {
    let (cache, census, barrier) = (Cache::new(200 * MIB), Census::default(), Barrier::new(9));
    let entries = counted(&cache);
    on_threads(9, |thread| {
        if thread < 8 {
            entries
                .insert(thread, census.value(thread, if thread % 2 == 0 { 10 * MIB } else { 10 }));
            entries.remove(&thread);
        }
        barrier.wait();
        if thread == 8 {
            cache.maintain();
        }
        let alive = census.alive();
        barrier.wait();
        assert!(thread < 8 || alive == 0);
    });
}

#[test]
fn p6_the_backlog_of_overwrites_is_bounded_even_under_a_guard() {
    let (cache, census) = (Cache::new(8 * MIB), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(7, MIB));
    let guard = entries.get(&0).unwrap();
    on_threads(4, |_| {
        (0..20_000).for_each(|n| drop(entries.insert(0, census.value(n, MIB + n as usize / 7 % 2))))
    });
    // The budget, the guard's, and for each thread a new value and the old one that it is given.
    assert!(census.peak() <= 10 + 1 + 4 * 2, "{}", census.peak());
    assert_eq!(guard.id, 7);
    drop(guard);
    cache.maintain();
    assert_eq!(census.alive(), 1);
}

/// A large value whose destructor calls a function.
struct Slow<F: Fn()>(F);

impl<F: Fn()> Drop for Slow<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn p6_destructors_that_hang_stop_no_other_threads_freeing() {
    static DOOR: RwLock<()> = RwLock::new(());
    static HANGING: AtomicUsize = AtomicUsize::new(0);
    let (cache, census) = (Cache::new(8 * MIB), Census::default());
    let slow = cache.namespace("slow").build_with_sizer(|_, _| MIB);
    let hang = || drop((HANGING.fetch_add(1, Relaxed), DOOR.read()));
    thread::scope(|scope| {
        let _closed = DOOR.write().unwrap();
        for hanging in 1..=3 {
            scope.spawn(|| (slow.insert(0, Slow(hang)), slow.clear(), cache.maintain()));
            eventually(|| HANGING.load(Relaxed) == hanging);
        }
        let entries = counted(&cache);
        for n in 0..100 {
            entries.insert(0, census.value(n, MIB));
            assert_eq!(census.alive(), 1);
        }
    });
}

#[test]
fn p6_dropping_the_last_handle_drops_all_but_held_values() {
    for mode in [Maintenance::Inline, Maintenance::Writers, Maintenance::Background] {
        let (cache, census) = (room_for(500).maintenance(mode).build(), Census::default());
        let entries = counted(&cache);
        on_threads(2, |_| {
            (0..1000).for_each(|key| drop(entries.insert(key, census.value(key, 8))))
        });
        entries.insert(5000, census.value(5000, 8));
        let held = entries.get_arc(&5000).unwrap();
        drop((cache, entries));
        assert_eq!((census.alive(), held.id), (1, 5000));
    }
}

#[test]
fn p6_a_guard_on_one_cache_delays_no_other() {
    let (caches, census) = (Vec::from_iter((0..20).map(|_| Cache::new(MIB))), Census::default());
    caches[0].insert(Id(0), 0);
    let _guard = caches[0].get(&Id(0)).unwrap();
    for cache in &caches[1..] {
        counted(cache).insert(0, census.value(0, 8));
        cache.maintain();
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn p6_a_leaked_guard_keeps_its_one_value_until_the_cache_goes() {
    let (cache, census) = (room_for(10).build(), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(0, 8));
    std::mem::forget(entries.get(&0));
    on_threads(1, |_| (0..10_000).for_each(|key| drop(entries.insert(key, census.value(key, 8)))));
    entries.remove(&0);
    cache.maintain();
    assert_eq!(census.alive(), cache.len() + 1);
    drop((cache, entries));
    assert_eq!(census.alive(), 0);
}

#[test]
fn p6_the_background_thread_frees_while_the_cache_is_idle() {
    let (cache, census) =
        (Cache::builder(MIB).maintenance(Maintenance::Background).build(), Census::default());
    let entries = counted(&cache);
    for key in 0..20 {
        entries.insert(key, census.value(key, 8));
        let guard = (key % 5 == 0).then(|| entries.get(&key));
        entries.remove(&key);
        drop(guard);
        eventually(|| census.alive() == 0);
    }
}

#[test]
fn p6_readers_run_no_destructor_unless_maintenance_is_inline() {
    for (mode, frees) in [(Maintenance::Inline, true), (Maintenance::Writers, false)] {
        let (clock, census) = (ManualClock::new(), Census::default());
        let entries = counted(
            &Cache::builder(usize::MAX)
                .maintenance(mode)
                .clock(clock.clone())
                .time_to_live(SECOND)
                .build(),
        );
        (0..1000).for_each(|key| drop(entries.insert(key, census.value(key, 1000))));
        for key in 1000..1004 {
            entries
                .insert_with(
                    key,
                    census.value(key, 0),
                    sized(1).time_to_live(SECOND * (key as u32 - 999)),
                )
                .unwrap();
        }
        for key in 1000..1004 {
            clock.advance(SECOND);
            assert!(entries.get(&key).is_none());
        }
        assert_eq!((census.alive() < 1000, entries.len() < 1000), (frees, frees));
    }
}

#[test]
fn p7_a_chain_of_destructors_that_call_the_cache_does_not_recurse() {
    static LINKS: OnceLock<Namespace<u64, Link>> = OnceLock::new();
    static DROPPED: AtomicUsize = AtomicUsize::new(0);
    struct Link(u64);
    impl CacheValue for Link {
        fn deep_size(&self) -> usize {
            if self.0 < 10_000 { 8 } else { MIB }
        }
    }
    impl Drop for Link {
        fn drop(&mut self) {
            DROPPED.fetch_add(1, Relaxed);
            LINKS.get().unwrap().remove(&(self.0 + 1));
        }
    }
    let cache = Cache::new(usize::MAX);
    let links = LINKS.get_or_init(|| cache.namespace("links").build());
    let chains = move || {
        for first in [0, 10_000] {
            (first..first + 1000).for_each(|key| drop(links.insert(key, Link(key))));
            links.remove(&first);
            cache.maintain();
            assert!(cache.is_empty());
        }
    };
    thread::Builder::new().stack_size(256 << 10).spawn(chains).unwrap().join().unwrap();
    assert_eq!(DROPPED.load(Relaxed), 2000);
}

#[test]
fn p7_it_works_from_a_thread_locals_destructor() {
    struct OnExit(Cache, Arc<AtomicUsize>);
    impl Drop for OnExit {
        fn drop(&mut self) {
            let entries = numbers(&self.0);
            access(&entries, 0..1000);
            let value = *entries.get_or_insert_with(&5000, || 1);
            let guard = entries.get(&5000).unwrap();
            self.0.clear();
            self.0.maintain();
            self.1.fetch_add((value * *guard) as usize, Relaxed);
        }
    }
    thread_local!(static EARLY: RefCell<Option<OnExit>> = const { RefCell::new(None) });
    thread_local!(static LATE: RefCell<Option<OnExit>> = const { RefCell::new(None) });

    let (cache, done) = (room_for(100).build(), Arc::new(AtomicUsize::new(0)));
    on_threads(1, |_| {
        // One of these is destroyed after the cache's own thread-local, whatever the order.
        EARLY.set(Some(OnExit(cache.clone(), Arc::clone(&done))));
        cache.insert(Id(0), 0);
        LATE.set(Some(OnExit(cache.clone(), Arc::clone(&done))));
    });
    assert_eq!((done.load(Relaxed), cache.len()), (2, 0));
}

#[test]
fn p7_a_thread_locals_destructor_may_be_the_first_to_use_a_key_type() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Other;
    impl chickadee::CacheKey for Other {
        type Value = ();
    }
    struct OnExit(Cache);
    impl Drop for OnExit {
        fn drop(&mut self) {
            self.0.insert(Other, ());
        }
    }
    thread_local!(static EARLY: RefCell<Option<OnExit>> = const { RefCell::new(None) });

    let cache = Cache::new(MIB);
    on_threads(1, |_| {
        EARLY.set(Some(OnExit(cache.clone())));
        cache.insert(Id(0), 0);
    });
    assert_eq!(cache.len(), 2);
}

#[test]
fn p6_a_crowd_of_threads_that_has_left_delays_nothing() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(0, 8));
    let guard = entries.get(&0);
    beside_a_crowd(&cache, || {
        (0..3000).for_each(|_| drop(on_threads(1, |_| entries.contains(&0))))
    });
    drop(guard);
    entries.remove(&0);
    cache.maintain();
    assert_eq!(census.alive(), 0);
}

#[test]
fn p6_drop_eagerly_drops_a_value_in_the_call_that_takes_it_out() {
    for mode in MODES {
        let (cache, census) = (room_for(16).maintenance(mode).build(), Census::default());
        let files = cache.namespace::<u64, Counted>("files").drop_eagerly().build();
        for key in 0..400 {
            files.put(key / 2, census.value(key, 8));
            assert_eq!(census.alive(), files.len(), "{mode:?}");
        }
        assert!(files.invalidate(&199));
        assert_eq!((census.alive(), census.peak()), (15, 17), "{mode:?}");
    }
}
