//! P6 and P7 for loads: the listeners, wakers and destructors that a load runs, and when.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use chickadee::{Cache, Maintenance, ManualClock, Namespace, Policy, ReadThrough};

use crate::tools::*;

/// Its destructor panics.
struct Bomb(#[allow(dead_code)] Counted);

impl Drop for Bomb {
    fn drop(&mut self) {
        std::panic::resume_unwind(Box::new(()));
    }
}

#[test]
fn p7_errors_and_unstored_values_whose_destructors_panic_are_each_dropped() {
    for ending in ["lapse", "clear", "drop"] {
        let (tasks, clock, census) = (Tasks::default(), ManualClock::new(), Census::default());
        let cache = Cache::builder(MIB).clock(clock.clone()).build();
        let entries = cache.namespace::<u64, Bomb>("refused").build_with_sizer(|_, _| 2 * MIB);
        let theirs = census.clone();
        let builder = entries.read_through(tasks.spawner()).remember_errors(SECOND);
        let through = builder.build_batched_per_key(10, move |_| {
            // Some of these keys are repeated, and some were not asked for.
            let reply = |n: u64| {
                let bomb = Bomb(theirs.value(n, 0));
                (n % 12, if n % 2 == 0 { Ok(bomb) } else { Err(bomb) })
            };
            std::future::ready(Ok((0..20).map(reply).collect()))
        });
        assert!(poll_once(pin!(through.get_many(&[0, 1, 2, 3, 4, 5]))).is_pending());
        tasks.step();
        assert_eq!(census.alive(), 3);
        // This caller is the last to hold two of the errors.
        let mut caller = Box::pin(through.get_many(&[1, 3, 50]));
        assert!(poll_once(caller.as_mut()).is_pending());
        match ending {
            "lapse" => (clock.advance(SECOND), cache.maintain(), drop(caller)).0,
            "clear" => (entries.clear(), drop(caller)).0,
            _ => (drop(caller), drop(tasks.take()), drop(through)).0,
        }
        assert_eq!(census.alive(), 0, "{ending}");
        // A task holds the spawner, and so its own queue.
        drop(tasks.take());
    }
}

#[test]
fn p6_a_remembered_error_is_dropped_when_its_time_is_up_in_every_mode() {
    for mode in MODES {
        let (clock, census) = (ManualClock::new(), Census::default());
        let cache = Cache::builder(MIB).clock(clock.clone()).maintenance(mode).build();
        let (entries, other, theirs) = (numbers(&cache), numbers(&cache), census.clone());
        let builder = entries.read_through(at_once).remember_errors(SECOND);
        let through = builder.build(move |key| std::future::ready(Err(theirs.value(key, 0))));
        (0..50).for_each(|key| assert!(poll_once(pin!(through.get(&key))).is_ready()));
        other.insert(0, 0);
        other.clear();
        cache.maintain();
        assert_eq!(census.alive(), 50);
        clock.advance(SECOND);
        match mode {
            Maintenance::Inline => (0..4096).for_each(|key| drop(other.get(&key))),
            Maintenance::Writers => (0..4096).for_each(|key| drop(other.insert(key, 0))),
            _ => eventually(|| census.alive() == 0),
        }
        assert_eq!(census.alive(), 0, "{mode:?}");
    }
}

/// Loads key 2 whenever it is woken, and logs what it gets.
struct Asker(Namespace<u64, u64>, Mutex<Vec<u64>>);

impl Wake for Asker {
    fn wake(self: Arc<Self>) {
        let value = *self.0.get_or_insert_with(&2, || 99);
        self.1.lock().unwrap().push(value);
    }
}

#[test]
fn p7_a_listener_or_a_waker_may_ask_for_another_key_of_the_batch_that_runs_it() {
    for (is_up, expected) in [(true, &[20, 20, 20][..]), (false, &[99, 99])] {
        let (tasks, cache) = (Tasks::default(), room_for(2).policy(Policy::Lru).build());
        let asker = Arc::new(Asker(numbers(&cache), Mutex::default()));
        let waker = Waker::from(Arc::clone(&asker));
        // A listener that held a handle would keep its own cache alive.
        let listening = Arc::downgrade(&asker);
        let evicted = cache
            .namespace("evicted")
            .on_removal(move |_, _, _| listening.upgrade().into_iter().for_each(Wake::wake))
            .build();
        access(&evicted, 0..2);
        let users =
            asker.0.read_through(tasks.spawner()).build_batched(10, move |keys| async move {
                if is_up {
                    Ok(keys.into_iter().map(|key| (key, 10 * key)).collect())
                } else {
                    Err(())
                }
            });
        let mut caller = pin!(users.get_many(&[1, 2]));
        assert!(caller.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        tasks.step();
        assert_eq!(*asker.1.lock().unwrap(), expected);
    }
}

#[test]
fn a_lapsed_value_is_reported_before_its_key_is_loaded_again() {
    type Files = ReadThrough<u64, u64, ()>;
    type Lapse = fn(&Namespace<u64, u64>, &ManualClock);
    type Load = fn(&Files, &dyn Fn() -> u64);
    let lapses: [Lapse; 3] = [
        |_, clock| clock.advance(SECOND),
        |entries, _| entries.invalidate_all(),
        // The second call takes the entry out, and leaves its listener queued.
        |entries, _| (0..2).for_each(|_| entries.invalidate_all()),
    ];
    let loads: [Load; 4] = [
        |files, download| drop(files.namespace().get_or_insert_with(&1, download)),
        |files, download| {
            drop(poll_once(pin!(files.namespace().get_or_insert_async(&1, async { download() }))))
        },
        |files, _| drop(poll_once(pin!(files.get(&1)))),
        |files, _| files.refresh(&1),
    ];
    for mode in [Maintenance::Inline, Maintenance::Writers] {
        for (lapse, load) in lapses.into_iter().flat_map(|lapse| loads.map(|load| (lapse, load))) {
            let (clock, exists) = (ManualClock::new(), Arc::new(AtomicBool::new(false)));
            let cache =
                room_for(8).clock(clock.clone()).time_to_live(SECOND).maintenance(mode).build();
            let (deleted, written) = (Arc::clone(&exists), Arc::clone(&exists));
            let entries = cache
                .namespace("files")
                .on_removal(move |_, _, _| deleted.store(false, SeqCst))
                .build();
            let download = move || u64::from(written.swap(true, SeqCst));
            let theirs = download.clone();
            let files = entries
                .read_through(at_once)
                .build(move |_| std::future::ready(Ok(Some(theirs()))));
            load(&files, &download);
            lapse(&entries, &clock);
            load(&files, &download);
            cache.maintain();
            assert_eq!((entries.get_clone(&1), exists.load(SeqCst)), (Some(0), true), "{mode:?}");
        }
    }
}
