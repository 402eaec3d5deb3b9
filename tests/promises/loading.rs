//! P12 and P13.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use chickadee::{Cache, Compute, ManualClock, Namespace};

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
    let writes: [(Write, Option<u64>); 6] = [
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
