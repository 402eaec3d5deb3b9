//! P14.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};

use chickadee::RemovalCause::{Cleared, Evicted, Expired, Removed, Replaced};
use chickadee::{Cache, Maintenance, ManualClock, Policy};

use crate::tools::*;

#[test]
fn p14_causes_come_in_order_before_each_call_returns_even_under_a_guard() {
    let (clock, (sender, reports)) = (ManualClock::new(), mpsc::channel());
    let builder = room_for(2).policy(Policy::Lru).clock(clock.clone());
    let cache = builder
        .on_removal(move |_: &Id, value, cause| sender.send((**value, cause)).unwrap())
        .build();
    let next = || reports.try_iter().collect::<Vec<_>>();
    cache.insert(Id(1), 10);
    let guard = cache.get(&Id(1));
    cache.insert(Id(1), 11);
    assert_eq!(next(), [(10, Replaced)]);
    (2..=3).for_each(|key| drop(cache.insert(Id(key), key)));
    cache.remove(&Id(2));
    cache.insert_with(Id(4), 4, sized(1).time_to_live(SECOND)).unwrap();
    clock.advance(SECOND);
    cache.remove(&Id(4));
    cache.clear();
    assert_eq!(next(), [(11, Evicted), (2, Removed), (4, Expired), (3, Cleared)]);
    cache.insert(Id(5), 5);
    drop(guard);
    drop(cache);
    assert_eq!(next(), [(5, Cleared)]);
}

#[test]
fn p14_the_background_thread_survives_a_listener_that_panics_or_drops_the_cache() {
    let (clock, (sender, reports)) = (ManualClock::new(), mpsc::channel());
    let last_handle: Arc<Mutex<Option<Cache>>> = Arc::default();
    let handle = Arc::clone(&last_handle);
    let cache = Cache::builder(MIB)
        .maintenance(Maintenance::Background)
        .clock(clock.clone())
        .on_removal(move |key: &Id, _, cause| {
            drop(handle.lock().unwrap().take());
            sender.send((key.0, cause)).unwrap();
            std::panic::resume_unwind(Box::new(()));
        })
        .build();
    (1..=3).for_each(|key| {
        drop(cache.insert_with(Id(key), 0, sized(1).time_to_live(SECOND * key as u32)))
    });
    clock.advance(SECOND);
    assert_eq!(reports.recv(), Ok((1, Expired)));
    *last_handle.lock().unwrap() = Some(cache);
    clock.advance(SECOND);
    // This ends when the listener has been dropped.
    assert_eq!(reports.iter().collect::<Vec<_>>(), [(2, Expired), (3, Cleared)]);
}

#[test]
fn p14_a_listener_keeps_a_folder_within_both_limits() {
    let folder = tempfile::tempdir().unwrap();
    let cache = Cache::builder(40_000).max_entries(50).build();
    let files = cache
        .namespace::<u64, PathBuf>("files")
        .on_removal(|_, path, _| std::fs::remove_file(&**path).unwrap())
        .build();
    let on_disk = || {
        let sizes = folder
            .path()
            .read_dir()
            .unwrap()
            .map(|file| file.unwrap().metadata().unwrap().len() as usize);
        sizes.fold((0, 0), |(count, bytes), size| (count + 1, bytes + size))
    };
    // The limit on entries binds in the first round, and the one on bytes in the second.
    for size in [100, 3000] {
        on_threads(4, |thread| {
            for n in 0..200 {
                let path = folder.path().join(format!("{size}-{thread}-{n}"));
                std::fs::write(&path, vec![0; size]).unwrap();
                files.insert_with(n % 120, path, sized(size)).unwrap();
            }
        });
        assert_eq!(on_disk(), (cache.len(), cache.size()));
        assert!(if size == 100 { cache.len() == 50 } else { cache.size() > 37_000 });
    }
    files.clear();
    assert_eq!(on_disk(), (0, 0));
}

#[test]
fn p14_what_a_listener_removes_is_reported_after_it_and_before_the_call_returns() {
    static LINKS: std::sync::OnceLock<chickadee::Namespace<u64, u64>> = std::sync::OnceLock::new();
    static HEARD: Mutex<Vec<u64>> = Mutex::new(Vec::new());
    let listener = |&key: &u64, _: &Arc<u64>, _| {
        LINKS.get().unwrap().remove(&(key + 1));
        HEARD.lock().unwrap().push(key);
    };
    let links =
        LINKS.get_or_init(|| Cache::new(MIB).namespace("links").on_removal(listener).build());
    access(links, 0..3000);
    links.insert(0, 1);
    assert!(HEARD.lock().unwrap().iter().copied().eq(0..3000));
}

/// The listener waits for a load, and the loader's own evictions queue up behind that listener.
#[test]
fn a_writer_gives_up_waiting_for_a_listener_that_is_waiting_for_it() {
    let (census, turnstile) = (Census::default(), Turnstile::default());
    let cache = room_for(16).maintenance(chickadee::Maintenance::Background).build();
    let gate = turnstile.clone();
    let entries =
        cache.namespace::<u64, Counted>("files").on_removal(move |_, _, _| gate.pass()).build();
    let (done, closed) = (std::sync::atomic::AtomicBool::new(false), turnstile.close());
    std::thread::scope(|scope| {
        let _closed = closed;
        scope.spawn(|| (0..17).for_each(|key| drop(entries.insert(key, census.value(key, 8)))));
        turnstile.await_stopped(1);
        scope.spawn(|| {
            (100..140).for_each(|key| drop(entries.insert(key, census.value(key, 8))));
            done.store(true, std::sync::atomic::Ordering::SeqCst);
        });
        eventually(|| done.load(std::sync::atomic::Ordering::SeqCst));
    });
}

#[test]
fn p14_a_writer_does_not_overtake_a_report_that_the_background_thread_has_begun() {
    let (clock, turnstile, heard) =
        (ManualClock::new(), Turnstile::default(), Arc::new(Mutex::new(Vec::new())));
    let cache =
        room_for(8).maintenance(chickadee::Maintenance::Background).clock(clock.clone()).build();
    let (gate, log) = (turnstile.clone(), Arc::clone(&heard));
    let listener = move |_: &u64, value: &Arc<u64>, _| {
        if **value == 1 {
            gate.pass();
        }
        log.lock().unwrap().push(**value);
    };
    let entries = cache.namespace("write-back").time_to_live(SECOND).on_removal(listener).build();
    let closed = turnstile.close();
    entries.insert(0, 1);
    clock.advance(SECOND);
    turnstile.await_stopped(1);
    (2..4).for_each(|value| drop(entries.insert(0, value)));
    entries.remove(&0);
    drop((closed, entries, cache));
    assert_eq!(*heard.lock().unwrap(), [1, 2, 3]);
}

#[test]
fn p6_a_listener_that_has_a_handle_to_its_cache_goes_with_its_namespace() {
    for is_emptied in [false, true] {
        let (cache, census) = (Cache::new(MIB), Census::default());
        let held = (cache.clone(), census.value(0, 0));
        let entries =
            cache.namespace::<u64, u64>("entries").on_removal(move |_, _, _| _ = &held).build();
        (0..3).for_each(|value| drop(entries.insert(0, value)));
        if is_emptied {
            entries.remove(&0);
        }
        drop((entries, cache));
        assert_eq!(census.alive(), 0);
    }
}
