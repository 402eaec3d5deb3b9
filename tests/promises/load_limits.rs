//! Who gets the places under `max_loads` and a `LoadLimit`, and what happens to keys that queue.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use chickadee::{Cache, LoadError, LoadLimit, ManualClock, Namespace, ReadThroughBuilder};
use tokio::time::{Instant, sleep, timeout};

use crate::read_through::*;
use crate::tools::*;

type Builder = ReadThroughBuilder<u64, u64>;

/// The two ways to allow one load at a time.
const LIMITS: [fn(Builder) -> Builder; 2] =
    [|builder| builder.max_loads(1), |builder| builder.shared_limit(&LoadLimit::new(1))];

#[tokio::test(start_paused = true)]
async fn a_caller_goes_before_refreshes_and_keys_that_nobody_waits_for() {
    for limit in LIMITS {
        let (entries, backend) =
            (namespace().refresh_after(SECOND).build(), Backend::new(Health::Up(2)));
        let users = backend.single(limit(on_tokio(&entries)));
        access(&entries, 0..100);
        sleep(SECOND).await;
        assert!(timeout(MILLI, users.get_many(&Vec::from_iter(0..200))).await.is_err());
        // One of these is queued already.
        assert_eq!(users.get_many(&[500, 150]).await, [found(2), found(2)]);
        assert_eq!(backend.calls()[..3], [[100], [150], [500]]);
        sleep(20 * SECOND).await;
        assert!((0..200).all(|key| entries.get_clone(&key) == Some(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_latest_abandoned_keys_are_loaded_and_none_that_has_been_cleared() {
    for clears in [false, true] {
        let backend = Backend::new(Health::Up(1));
        let users = backend.batched(on_tokio(&namespace().build()).max_loads(1), 100);
        assert!(timeout(MILLI, users.get_many(&Vec::from_iter(1000..6000))).await.is_err());
        if clears {
            users.namespace().invalidate_all();
        }
        sleep(10 * SECOND).await;
        let queued = backend.calls()[1..].concat();
        assert!(queued.iter().copied().eq(6000 - queued.len() as u64..6000));
        assert!(if clears { queued.is_empty() } else { (1024..=2048).contains(&queued.len()) });
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_refresh_gives_up_its_place_once_one_of_its_entries_has_gone() {
    type Removal = fn(&Namespace<u64, u64>, &ManualClock);
    let removals: [(&str, Removal); 7] = [
        ("remove", |entries, _| drop(entries.remove(&1))),
        ("insert", |entries, _| drop(entries.insert(1, 5))),
        ("clear", |entries, _| entries.clear()),
        ("retain", |entries, _| entries.retain(|&key, _| key != 1)),
        ("invalidate_all", |entries, _| entries.invalidate_all()),
        ("expiry", |_, clock| clock.advance(10 * SECOND)),
        ("eviction", |entries, _| {
            [0, MIB].into_iter().for_each(|size| entries.cache().set_max_size(size))
        }),
    ];
    for ((how, remove), way) in
        removals.into_iter().flat_map(|how| (0..4).map(move |way| (how, way)))
    {
        let (is_shared, caller_is_first) = (way & 1 == 1, way & 2 == 2);
        let (clock, limit, backend) =
            (ManualClock::new(), LoadLimit::new(1), Backend::new(Health::Hung));
        let cache = Cache::builder(MIB).clock(clock.clone()).time_to_live(5 * SECOND).build();
        let entries = cache.namespace("hung").refresh_after(SECOND).build();
        let shared = |entries| backend.batched(on_tokio(entries).shared_limit(&limit), 10);
        let other = numbers(&cache);
        let (users, callers) = if is_shared {
            (shared(&entries), shared(&other))
        } else {
            let users = backend.batched(on_tokio(&entries).max_loads(1), 10);
            (users.clone(), users)
        };
        access(&entries, 1..3);
        clock.advance(SECOND);
        users.get_many(&[1, 2]).await;
        sleep(SECOND).await;
        backend.set(Health::Up(2));
        let mut caller = pin!(callers.get(&9));
        if caller_is_first {
            assert!(timeout(SECOND, caller.as_mut()).await.is_err(), "it gave way too soon");
        }
        remove(&entries, &clock);
        if caller_is_first && matches!(how, "invalidate_all" | "expiry" | "eviction") {
            clock.advance(SECOND);
            cache.maintain();
        }
        assert_eq!(timeout(SECOND, caller).await, Ok(found(2)), "{how} {way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_load_that_hangs_gives_way_to_the_next() {
    let backend = Backend::new(Health::Hung);
    let users = backend.single(on_tokio(&namespace().build()).max_loads(1));
    users.refresh(&1);
    sleep(SECOND).await;
    backend.set(Health::Up(2));
    users.refresh(&1);
    sleep(SECOND).await;
    assert_eq!(users.namespace().get_clone(&1), Some(2));
}

#[tokio::test(start_paused = true)]
async fn a_shared_limit_and_each_max_loads_both_hold() {
    let (limit, all) = (LoadLimit::new(5), Census::default());
    let tenant = |_| {
        let (own, all) = (Census::default(), all.clone());
        let builder = on_tokio(&namespace().build()).max_loads(2).shared_limit(&limit);
        let theirs = own.clone();
        let users: Users = builder.build(move |key| {
            let running = (theirs.value(key, 0), all.value(key, 0));
            async move { Ok((sleep(MILLI * (1 + key as u32 % 7)).await, running, Some(1)).2) }
        });
        (tokio::spawn(async move { ask_all(&users, 0..50).await }), own)
    };
    for (answers, own) in Vec::from_iter((0..20).map(tenant)) {
        assert_eq!(answers.await.unwrap(), vec![found(1); 50]);
        assert!(own.peak() <= 2);
    }
    assert_eq!(all.peak(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_busy_read_through_starves_neither_anothers_callers_nor_its_refreshes() {
    let (limit, backend) = (LoadLimit::new(1), Backend::new(Health::Up(2)));
    let [busy, quiet] =
        [0, 1].map(|_| backend.single(on_tokio(&namespace().build()).shared_limit(&limit)));
    tokio::spawn(async move { ask_all(&busy, 1000..2000).await });
    sleep(50 * MILLI).await;
    let start = Instant::now();
    assert_eq!(quiet.get(&1).await, found(2));
    assert!(start.elapsed() <= 250 * MILLI, "{:?}", start.elapsed());
    quiet.refresh(&2);
    sleep(550 * MILLI).await;
    assert!(quiet.namespace().contains(&2));
}

#[tokio::test(start_paused = true)]
async fn under_a_shared_limit_a_caller_goes_before_other_tenants_refreshes() {
    let (limit, backend) = (LoadLimit::new(1), Backend::new(Health::Up(2)));
    let tenants =
        [0; 50].map(|_| backend.single(on_tokio(&namespace().build()).shared_limit(&limit)));
    tenants.iter().for_each(|tenant| tenant.refresh(&1));
    assert_eq!(timeout(250 * MILLI, tenants[49].get(&2)).await, Ok(found(2)));
}

#[test]
fn a_shared_limit_outlives_tasks_and_read_throughs_that_are_dropped() {
    let (limit, tasks, cache) = (LoadLimit::new(1), Tasks::default(), Cache::new(MIB));
    let on = |builder: Builder| -> Users {
        builder.shared_limit(&limit).build(|_| async { Ok(Some(1)) })
    };
    let [first, gone] = [0, 1].map(|_| on(numbers(&cache).read_through(tasks.spawner())));
    let last = on(numbers(&cache).read_through(at_once));
    first.refresh(&0);
    gone.refresh(&0);
    // Each of these loads ends inside its `spawn`, which must not deepen the stack.
    let keys = Vec::from_iter(0..5000);
    let mut caller = pin!(last.get_many(&keys));
    assert!(poll_once(caller.as_mut()).is_pending());
    drop((gone, tasks.take()));
    assert_eq!(poll_once(caller), Poll::Ready(vec![found(1); 5000]));
}

#[test]
fn get_many_on_a_runtime_that_has_shut_down_spawns_only_a_few_tasks() {
    for limit in LIMITS {
        let spawns = Arc::new(AtomicUsize::new(0));
        let theirs = Arc::clone(&spawns);
        let builder =
            numbers(&Cache::new(MIB)).read_through(move |_| _ = theirs.fetch_add(1, SeqCst));
        let users = Backend::default().single(limit(builder));
        let answers = poll_once(pin!(users.get_many(&Vec::from_iter(0..500))));
        assert_eq!(answers, Poll::Ready(vec![Err(LoadError::Aborted); 500]));
        assert_eq!(spawns.load(SeqCst), 2);
    }
}
