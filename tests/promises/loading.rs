//! P12 and P13.

use std::collections::VecDeque;
use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use chickadee::{Cache, Compute, InsertOptions, ManualClock, Namespace, Priority};

use crate::tools::*;

async fn slowly<T>(value: T) -> T {
    pause().await;
    value
}

#[test]
fn p12_sync_and_async_callers_share_one_load() {
    let (cache, loads) = (Cache::new(MIB), Arc::new(AtomicUsize::new(0)));
    let load = |loads: &AtomicUsize, key| {
        loads.fetch_add(1, Relaxed);
        std::thread::yield_now();
        key
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let task = |_| {
        let (cache, loads) = (cache.clone(), Arc::clone(&loads));
        runtime.spawn(async move {
            for key in 0..2000 {
                let loading = async {
                    tokio::task::yield_now().await;
                    load(&loads, key)
                };
                assert_eq!(*cache.get_or_insert_async(&Id(key), loading).await, key);
            }
        })
    };
    let tasks: Vec<_> = (0..4).map(task).collect();
    on_threads(4, |_| {
        (0..2000).for_each(|key| {
            assert_eq!(*cache.get_or_insert_with(&Id(key), || load(&loads, key)), key)
        })
    });
    tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
    assert_eq!(loads.load(Relaxed), 2000);
}

#[test]
fn p12_a_waiter_takes_over_when_the_leader_fails_panics_or_is_cancelled() {
    for ending in 0..3 {
        let entries = numbers(&Cache::new(MIB));
        let mut leader = Box::pin(entries.try_get_or_insert_async(&1, async {
            pause().await;
            assert!(ending == 0, "the loader broke");
            Err("no luck")
        }));
        let mut waiter = pin!(entries.try_get_or_insert_async(&1, async { Ok::<_, ()>(2) }));
        assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
        match ending {
            0 => assert_eq!(poll_once(leader.as_mut()), Poll::Ready(Err("no luck"))),
            1 => assert_eq!(panic_of(|| poll_once(leader.as_mut())), "the loader broke"),
            _ => drop(leader),
        }
        assert!(entries.is_empty());
        assert_eq!(poll_once(waiter), Poll::Ready(Ok(Arc::new(2))));
    }
}

#[test]
fn p12_waiters_get_a_value_that_the_cache_refuses() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = cache.namespace::<String, Counted>("large").build();
    let mut leader = pin!(entries.get_or_insert_async("key", slowly(census.value(1, 2 * MIB))));
    let mut waiter = pin!(entries.get_or_insert_async("key", pending()));
    assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
    assert_eq!(
        [poll_once(leader), poll_once(waiter)].map(|value| value.map(|value| value.id)),
        [Poll::Ready(1); 2]
    );
    assert_eq!((cache.len(), census.alive()), (0, 0));
}

#[test]
fn p12_a_loader_may_load_other_keys_but_not_its_own() {
    fn depth(entries: &Namespace<u64, u64>, key: u64) -> u64 {
        *entries.get_or_insert_with(&key, || if key == 0 { 0 } else { depth(entries, key - 1) + 1 })
    }
    let entries = numbers(&Cache::new(MIB));
    assert_eq!(depth(&entries, 100), 100);
    assert!(
        panic_of(|| entries.get_or_insert_with(&500, || depth(&entries, 501)))
            .contains("its own key")
    );
    let own = async { *entries.get_or_insert_async(&600, pending()).await };
    assert!(
        panic_of(|| poll_once(pin!(entries.get_or_insert_async(&600, own))))
            .contains("its own key")
    );
    assert_eq!(*entries.get_or_insert_with(&500, || 5), 5);
}

#[test]
fn p13_a_write_beats_a_running_load() {
    type Write = fn(&Cache, &Namespace<u64, u64>);
    let writes: [(Write, Option<u64>); 9] = [
        (|_, entries| entries.retain(|_, _| true), None),
        (|_, entries| drop(entries.try_insert(1, 9)), Some(9)),
        (|_, entries| drop(entries.insert_arc(1, Arc::new(9))), Some(9)),
        (|_, entries| drop(entries.remove(&1)), None),
        (|_, entries| entries.clear(), None),
        (|cache, _| cache.clear(), None),
        (|_, entries| drop(entries.insert(1, 9)), Some(9)),
        (|_, entries| drop(entries.insert_with(1, 9, sized(usize::MAX))), None),
        (|_, entries| drop(entries.compute(&1, |_| Compute::Remove)), None),
    ];
    for ((write, after), later_load) in writes.map(|write| [(write, false), (write, true)]).concat()
    {
        let cache = Cache::new(MIB);
        let entries = numbers(&cache);
        let mut leader = pin!(entries.get_or_insert_async(&1, slowly(1)));
        let mut waiter = pin!(entries.get_or_insert_async(&1, pending()));
        assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
        write(&cache, &entries);
        let expected = if later_load { Some(*entries.get_or_insert_with(&1, || 2)) } else { after };
        assert_eq!(expected, after.or(later_load.then_some(2)));
        assert_eq!(
            [poll_once(leader), poll_once(waiter)],
            [1, 1].map(|value| Poll::Ready(Arc::new(value)))
        );
        assert_eq!(entries.get_clone(&1), expected);
    }
}

#[test]
fn p12_one_caller_refreshes_while_the_others_get_the_old_value() {
    let clock = ManualClock::new();
    let cache = Cache::builder(MIB).clock(clock.clone()).time_to_live(10 * SECOND).build();
    let entries = cache.namespace::<u64, u64>("fresh").refresh_after(2 * SECOND).build();
    entries.insert(1, 1);
    clock.advance(2 * SECOND);
    assert_eq!(entries.try_get_or_insert_with(&1, || Err("down")), Err("down"));
    assert_eq!(entries.get_clone(&1), Some(1));

    let mut refresh = pin!(entries.get_or_insert_async(&1, slowly(2)));
    assert!(poll_once(refresh.as_mut()).is_pending());
    assert_eq!(*entries.get_or_insert_with(&1, || unreachable!()), 1);
    // Once the old value has expired, callers wait for the refresh and start no second load.
    clock.advance(8 * SECOND);
    let mut waiter = pin!(entries.get_or_insert_async(&1, async { unreachable!() }));
    assert!(poll_once(waiter.as_mut()).is_pending());
    assert_eq!(
        [poll_once(refresh), poll_once(waiter)],
        [2, 2].map(|value| Poll::Ready(Arc::new(value)))
    );
    assert_eq!(entries.info(&1).unwrap().time_left, Some(10 * SECOND));
}

#[test]
fn p12_waiters_are_woken_before_the_leader_runs_listeners() {
    let (sender, woken) = std::sync::mpsc::channel();
    let (woken, heard) = (std::sync::Mutex::new(woken), Arc::new(AtomicUsize::new(0)));
    let count = Arc::clone(&heard);
    let listener = move |_: &Id, _: &Arc<u64>, _| {
        count.fetch_add(
            usize::from(woken.lock().unwrap().recv_timeout(20 * SECOND).is_ok()),
            Relaxed,
        );
    };
    let cache = room_for(1).on_removal(listener).build();
    cache.insert(Id(0), 0);
    let mut leader = Box::pin(cache.get_or_insert_async(&Id(1), slowly(1)));
    let mut waiter = Box::pin(cache.get_or_insert_async(&Id(1), pending()));
    assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
    std::thread::scope(|scope| {
        scope.spawn(|| poll_once(leader.as_mut()));
        sender.send(tokio::runtime::Runtime::new().unwrap().block_on(waiter)).unwrap();
    });
    assert_eq!(heard.load(Relaxed), 1);
    drop(sender);
}

#[test]
fn p12_every_waiter_shares_one_failure() {
    let (entries, loads, turnstile) =
        (numbers(&Cache::new(MIB)), AtomicUsize::new(0), Turnstile::default());
    let failing = || {
        turnstile.pass();
        Err(loads.fetch_add(1, Relaxed))
    };
    std::thread::scope(|scope| {
        let closed = turnstile.close();
        let leader = scope.spawn(|| entries.try_get_or_insert_shared(&1, failing));
        turnstile.await_stopped(1);
        let waiter = |_| {
            Box::pin(
                entries
                    .try_get_or_insert_shared_async(&1, async { Err(loads.fetch_add(1, Relaxed)) }),
            )
        };
        let mut waiters = Vec::from_iter((0..100).map(waiter));
        assert!(waiters.iter_mut().all(|waiter| poll_once(waiter.as_mut()).is_pending()));
        drop(closed);
        let error = leader.join().unwrap().unwrap_err();
        for mut waiter in waiters {
            assert!(
                matches!(poll_once(waiter.as_mut()), Poll::Ready(Err(theirs)) if Arc::ptr_eq(&theirs, &error))
            );
        }
    });
    assert_eq!(loads.load(Relaxed), 1);
    assert_eq!(entries.try_get_or_insert_shared(&1, || Ok::<_, usize>(5)), Ok(Arc::new(5)));
}

#[test]
fn p12_a_waiter_who_cannot_use_a_shared_error_runs_its_own_loader() {
    let entries = numbers(&Cache::new(MIB));
    let mut leader = pin!(entries.try_get_or_insert_shared_async(&1, slowly(Err("down"))));
    let mut other_type = pin!(entries.try_get_or_insert_shared_async(&1, async { Err(404) }));
    let mut unshared = pin!(entries.try_get_or_insert_async(&1, async { Err("mine") }));
    assert!(poll_once(leader.as_mut()).is_pending());
    assert!(
        poll_once(other_type.as_mut()).is_pending() && poll_once(unshared.as_mut()).is_pending()
    );
    assert_eq!(poll_once(leader), Poll::Ready(Err(Arc::new("down"))));
    assert_eq!(poll_once(other_type), Poll::Ready(Err(Arc::new(404))));
    assert_eq!(poll_once(unshared), Poll::Ready(Err("mine")));
}

#[test]
fn p12_a_cancelled_loaders_destructor_that_asks_for_its_own_key_panics() {
    struct Asks<'a>(&'a Namespace<u64, u64>);
    impl Drop for Asks<'_> {
        fn drop(&mut self) {
            self.0.get_or_insert_with(&1, || 2);
        }
    }
    let entries = numbers(&Cache::new(MIB));
    let mut load = Box::pin(entries.get_or_insert_async(&1, async {
        let _asks = Asks(&entries);
        pending().await
    }));
    assert!(poll_once(load.as_mut()).is_pending());
    assert!(panic_of(|| drop(load)).contains("its own key"));
    assert_eq!(*entries.get_or_insert_with(&1, || 3), 3);
}

#[test]
fn a_failed_refresh_serves_the_old_value_and_backs_off() {
    let (clock, calls) = (ManualClock::new(), AtomicUsize::new(0));
    let cache = Cache::builder(MIB).clock(clock.clone()).time_to_live(20 * SECOND).build();
    let entries = cache
        .namespace::<u64, u64>("fresh")
        .refresh_after(SECOND)
        .retry_refresh_after(5 * SECOND)
        .build();
    let down = || entries.try_get_or_insert_with(&1, || Err(calls.fetch_add(1, Relaxed)));
    entries.insert(1, 1);
    for second in 1..20 {
        clock.advance(SECOND);
        assert!((0..100).all(|_| down() == Ok(Arc::new(1))));
        assert_eq!(calls.load(Relaxed), 1 + (second - 1) / 5);
    }
    clock.advance(SECOND);
    assert_eq!(down(), Err(4));
}

#[test]
fn a_refresh_keeps_what_the_insert_asked_for_and_measures_the_rest() {
    let clock = ManualClock::new();
    let cache = Cache::builder(MIB).clock(clock.clone()).build();
    let builder = cache.namespace::<u64, u64>("fresh").refresh_after(SECOND);
    let entries = builder.expire_after(|_, &value| Some(SECOND * 100 * value as u32)).build();
    let options =
        InsertOptions::new().priority(Priority::Pinned).weight(9).time_to_live(10 * SECOND);
    entries.insert_with(0, 1, options).unwrap();
    entries.insert_with(1, 1, InsertOptions::new().time_to_live(std::time::Duration::MAX)).unwrap();
    entries.insert(2, 1);
    for value in [2, 3] {
        clock.advance(2 * SECOND);
        assert!((0..3).all(|key| *entries.get_or_insert_with(&key, || value) == value));
        let seen = [0, 1, 2].map(|key| {
            entries.info(&key).map(|info| (info.priority, info.weight, info.time_left)).unwrap()
        });
        let by_value = Some(SECOND * 100 * value as u32);
        assert_eq!(
            seen,
            [
                (Priority::Pinned, 9, Some(10 * SECOND)),
                (Priority::Standard, 1, None),
                (Priority::Standard, 1, by_value)
            ]
        );
    }
}

#[test]
fn p13_a_refresh_that_retain_has_cancelled_is_tried_again() {
    let clock = ManualClock::new();
    let entries = Cache::builder(MIB)
        .clock(clock.clone())
        .build()
        .namespace::<u64, u64>("fresh")
        .refresh_after(SECOND)
        .build();
    entries.insert(1, 1);
    clock.advance(SECOND);
    let cancelled = || {
        entries.retain(|_, _| true);
        2
    };
    assert_eq!((*entries.get_or_insert_with(&1, cancelled), entries.get_clone(&1)), (2, Some(1)));
    assert_eq!(*entries.get_or_insert_with(&1, || 3), 3);
}

#[test]
fn weighing_by_load_time_cuts_the_time_spent_loading() {
    use chickadee::Clock;
    use rand::{Rng, SeedableRng, rngs::SmallRng};
    let time_loading = |weighs: bool| {
        let clock = ManualClock::new();
        let builder = room_for(2500).clock(clock.clone()).build().namespace::<u64, u64>("slow");
        let entries = if weighs { builder.weigh_by_load_time() } else { builder }.build();
        let ranks = rand_distr::Zipf::new(50_000.0, 0.99).unwrap();
        for key in
            SmallRng::seed_from_u64(1).sample_iter(ranks).take(400_000).map(|rank| rank as u64)
        {
            entries.get_or_insert_with(&key, || {
                (clock.advance(SECOND / if key % 10 == 3 { 10 } else { 1000 }), key).1
            });
        }
        assert_eq!(entries.info(&3).unwrap().weight, if weighs { 100_000_000 } else { 1 });
        clock.now()
    };
    let (plain, weighed) = (time_loading(false), time_loading(true));
    assert!(weighed < plain * 65 / 100, "{weighed:?} against {plain:?}");
}

#[test]
fn p9_a_scan_that_is_weighed_by_load_time_spares_another_namespaces_hot_set() {
    let clock = ManualClock::new();
    let cache = room_for(1000).clock(clock.clone()).build();
    let scanned = cache.namespace::<u64, u64>("scanned").weigh_by_load_time().build();
    let (hot, mut hits) = (numbers(&cache), 0);
    for step in 0..20_000 {
        hits += access(&hot, [step * 7 % 200]);
        // The first load is unlike the rest, which take from 0.8 to 1.2 ms.
        let micros = if step == 0 { 1 } else { 800 + step as u32 % 5 * 100 };
        scanned.get_or_insert_with(&step, || (clock.advance(SECOND / 1_000_000 * micros), 0).1);
    }
    assert!(hits > 19_000, "{hits}");
}

/// Notes that it has been woken.
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// A future that is polled only when it has been woken.
struct Driven<F>(std::pin::Pin<Box<F>>, Arc<Flag>);

impl<F: Future> Driven<F> {
    fn new(future: F) -> Self {
        Self(Box::pin(future), Arc::new(Flag(true.into())))
    }

    fn poll_if_woken(&mut self) -> Option<Poll<F::Output>> {
        let waker = Waker::from(Arc::clone(&self.1));
        let is_woken = self.1.0.swap(false, Relaxed);
        is_woken.then(|| self.0.as_mut().poll(&mut Context::from_waker(&waker)))
    }
}

#[test]
fn callers_who_give_up_in_turn_wake_few_others_and_always_leave_a_leader() {
    for per_round in [1, 3] {
        let (entries, loading) = (numbers(&Cache::new(MIB)), Census::default());
        let load = || async { (loading.value(0, 0), pending::<u64>().await).1 };
        let call = |_| Driven::new(entries.get_or_insert_async(&1, load()));
        let (mut callers, mut polls) = (VecDeque::from_iter((0..600).map(call)), 0);
        while !callers.is_empty() {
            polls += callers.iter_mut().filter_map(Driven::poll_if_woken).count();
            assert_eq!(loading.alive(), 1);
            callers.drain(..per_round);
        }
        assert!(polls <= 4 * 600, "{polls}");
        assert_eq!(*entries.get_or_insert_with(&1, || 2), 2);
    }
}

#[test]
fn p12_a_waiter_that_is_not_being_polled_does_not_keep_the_others_from_taking_over() {
    let entries = numbers(&Cache::new(MIB));
    let call = |value| Driven::new(entries.get_or_insert_async(&1, slowly(value)));
    let [mut leader, mut stalled, mut waiter] = [1, 2, 3].map(call);
    for caller in [&mut leader, &mut stalled, &mut waiter] {
        assert_eq!(caller.poll_if_woken(), Some(Poll::Pending));
    }
    drop(leader);
    assert_eq!(waiter.poll_if_woken(), Some(Poll::Pending));
    assert_eq!(poll_once(waiter.0.as_mut()), Poll::Ready(Arc::new(3)));
    assert_eq!(stalled.poll_if_woken(), Some(Poll::Ready(Arc::new(3))));
}

#[test]
fn p13_a_waiter_who_takes_over_after_a_write_starts_a_load_that_is_stored() {
    let writes: [fn(&Namespace<u64, u64>); 2] =
        [|entries| drop(entries.remove(&1)), Namespace::invalidate_all];
    for write in writes {
        let entries = numbers(&Cache::new(MIB));
        let mut leader = Box::pin(entries.get_or_insert_async(&1, pending()));
        let mut waiter = pin!(entries.get_or_insert_async(&1, async { 2 }));
        assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
        drop(leader);
        write(&entries);
        assert_eq!((poll_once(waiter), entries.get_clone(&1)), (Poll::Ready(Arc::new(2)), Some(2)));
    }
}
