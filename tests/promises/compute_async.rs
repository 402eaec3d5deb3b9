//! `compute_async`.

use std::cell::RefCell;
use std::future::{pending, ready};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use chickadee::{Cache, Compute, InsertOptions, ManualClock, Namespace, RejectReason};
use futures_executor::block_on;

use crate::tools::*;

async fn increment(count: Option<Arc<u64>>) -> Compute<u64> {
    pause().await;
    Compute::Put(count.map_or(1, |count| *count + 1))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn p2_callers_of_one_key_lose_no_update_and_each_decides_once() {
    let (entries, runs) = (numbers(&Cache::new(MIB)), Arc::new(AtomicUsize::new(0)));
    let spawn = |task: u64| {
        let (entries, runs) = (entries.clone(), Arc::clone(&runs));
        tokio::spawn(async move {
            let decide = |count: Option<Arc<u64>>| {
                runs.fetch_add(1, Relaxed);
                async {
                    tokio::task::yield_now().await;
                    Compute::Put(count.map_or(1, |count| *count + 1))
                }
            };
            entries.compute_async(&(task % 2), decide).await.unwrap();
        })
    };
    for task in Vec::from_iter((0..2000).map(spawn)) {
        task.await.unwrap();
    }
    assert_eq!([0, 1].map(|key| entries.get_clone(&key)), [Some(1000); 2]);
    assert_eq!(runs.load(Relaxed), 2000);
}

#[test]
fn turns_go_in_order_and_pass_over_callers_that_are_dropped_or_panic() {
    let entries = numbers(&Cache::new(MIB));
    entries.insert(1, 10);
    let mut hung = Box::pin(entries.compute_async(&1, |_| pending()));
    let mut dropped = Box::pin(entries.compute_async(&1, increment));
    let mut broken = Box::pin(entries.compute_async(&1, |_| async { panic!("it broke") }));
    let mut last = pin!(entries.compute_async(&1, |_| ready(Compute::Remove)));
    assert!(poll_once(hung.as_mut()).is_pending() && poll_once(dropped.as_mut()).is_pending());
    assert!(poll_once(broken.as_mut()).is_pending() && poll_once(last.as_mut()).is_pending());
    drop((dropped, hung));
    assert!(poll_once(last.as_mut()).is_pending() && entries.get_clone(&1) == Some(10));
    assert_eq!(panic_of(|| poll_once(broken.as_mut())), "it broke");
    assert!(matches!(poll_once(last), Poll::Ready(Ok(None))) && entries.is_empty());
}

#[test]
fn p2_it_decides_again_if_the_key_has_changed_meanwhile() {
    type Change = fn(&Namespace<u64, u64>, &ManualClock);
    let changes: [(Change, &[Option<u64>]); 5] = [
        (|entries, _| drop(entries.insert(2, 5)), &[Some(10)]),
        (|entries, _| drop(entries.insert(1, 5)), &[Some(10), Some(5)]),
        (|entries, _| drop(entries.remove(&1)), &[Some(10), None]),
        (|entries, _| entries.invalidate_all(), &[Some(10), None]),
        (|_, clock| clock.advance(SECOND), &[Some(10), None]),
    ];
    for (change, expected) in changes {
        let (clock, seen) = (ManualClock::new(), RefCell::new(Vec::new()));
        let entries = numbers(&room_for(8).clock(clock.clone()).time_to_live(SECOND).build());
        entries.insert(1, 10);
        let mut call = pin!(entries.compute_async(&1, |count| {
            seen.borrow_mut().push(count.as_deref().copied());
            increment(count)
        }));
        assert!(poll_once(call.as_mut()).is_pending());
        change(&entries, &clock);
        let result = (0..2).map(|_| poll_once(call.as_mut())).find(Poll::is_ready);
        let last = expected[expected.len() - 1].unwrap_or(0) + 1;
        assert!(matches!(result, Some(Poll::Ready(Ok(Some(value)))) if *value == last));
        assert_eq!((&seen.borrow()[..], entries.get_clone(&1)), (expected, Some(last)));
    }
}

#[test]
fn each_decision_does_what_it_does_in_compute() {
    let clock = ManualClock::new();
    let entries = numbers(&Cache::builder(MIB).clock(clock.clone()).build());
    let apply =
        |decision: Compute<u64>| block_on(entries.compute_async(&1, |_| ready(decision.clone())));
    assert_eq!(apply(Compute::Keep).unwrap(), None);
    apply(Compute::PutWith(1, InsertOptions::new().time_to_live(3 * SECOND))).unwrap();
    clock.advance(SECOND);
    assert_eq!(apply(Compute::Update(2)).unwrap(), Some(Arc::new(2)));
    assert_eq!(apply(Compute::Keep).unwrap(), Some(Arc::new(2)));
    assert_eq!(entries.info(&1).unwrap().time_left, Some(2 * SECOND));
    let rejected = apply(Compute::PutWith(3, sized(2 * MIB))).unwrap_err();
    assert_eq!((rejected.reason(), rejected.into_value()), (RejectReason::TooLarge, 3));
    assert!(entries.is_empty());
}

#[test]
fn it_may_compute_any_key_but_its_own() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u8);
    impl std::hash::Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    let cache = Cache::new(MIB);
    let [ours, other] = [0, 1].map(|_| cache.namespace("n").build_with_sizer(|_, _| 8));
    let nest = |inner: &Namespace<Colliding, u64>, key| {
        let decide = |_| async move {
            inner.compute_async(&Colliding(key), |_| ready(Compute::Put(1))).await.unwrap();
            Compute::Put(2)
        };
        poll_once(pin!(ours.compute_async(&Colliding(0), decide))).is_ready()
    };
    assert!(panic_of(|| nest(&ours, 0)).contains("its own key"));
    assert!(nest(&ours, 1) && nest(&other, 0));
    assert_eq!(cache.len(), 3);
}

#[tokio::test]
async fn it_runs_in_a_task_with_a_borrowed_key_beside_each_kind_of_load() {
    let words = Cache::new(MIB).namespace::<String, u64>("words").build();
    let through = words.read_through(|task| drop(tokio::spawn(task)));
    let through = through.build(|word| async move { Ok::<_, ()>(Some(word.len() as u64)) });
    let task = tokio::spawn(async move {
        let word = String::from("word");
        through.get_many([word.as_str()]).await;
        let add =
            |count: Option<Arc<u64>>| async { Compute::Put(*count.unwrap() + word.len() as u64) };
        words.compute_async(word.as_str(), add).await.unwrap();
        (
            through.get(word.as_str()).await,
            words.get_or_insert_async(word.as_str(), pending()).await,
        )
    });
    assert_eq!(task.await.unwrap(), (Ok(Some(Arc::new(8))), Arc::new(8)));
}
