//! `invalidate_all`, under P2, P11, P13 and P14.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::Poll;

use chickadee::RemovalCause::Cleared;
use chickadee::{Cache, Compute, Maintenance, Priority};

use crate::tools::*;

#[test]
fn p2_no_call_sees_an_invalidated_entry() {
    let cache = Cache::new(MIB);
    let entries = cache.of::<Id>();
    (0..1000).for_each(|key| drop(cache.insert(Id(key), key)));
    let guard = cache.get(&Id(0));
    entries.invalidate_all();
    assert_eq!((cache.len(), guard.as_deref()), (1000, Some(&0)));
    assert!(
        cache.get(&Id(0)).is_none() && !cache.contains(&Id(1)) && entries.info(&Id(2)).is_none()
    );
    assert!(entries.get_many(&[Id(3)])[0].is_none() && entries.iter().next().is_none());
    assert_eq!((cache.insert(Id(999), 1), cache.remove(&Id(998))), (None, None));
    assert_eq!(*cache.get_or_insert_with(&Id(997), || 2), 2);
    entries.compute(&Id(996), |old| Compute::Put(*old.unwrap_or(&3))).unwrap();
    cache.maintain();
    assert_eq!((cache.len(), entries.iter().map(|(_, value)| *value).sum::<u64>()), (3, 6));
}

#[test]
fn p2_no_number_of_invalidations_brings_an_entry_back() {
    let cache = Cache::builder(usize::MAX).maintenance(Maintenance::Writers).build();
    let entries = numbers(&cache);
    access(&entries, 0..200_000);
    (0..1 << 16).for_each(|_| entries.invalidate_all());
    assert!(entries.len() > 10_000 && present(&entries, 0..200_000) == 0);
    assert_eq!(access(&entries, [5, 5]), 1);
    assert_eq!((entries.insert(5, 6), entries.get_clone(&5)), (Some(Arc::new(5)), Some(6)));
    entries.invalidate_all();
    assert!(!entries.contains(&5));
}

#[test]
fn p11_invalidated_entries_go_before_live_ones_whatever_their_priority() {
    for (policy, cap) in
        POLICIES.into_iter().flat_map(|policy| [(policy, usize::MAX), (policy, 5000)])
    {
        let (cache, (sender, causes)) = (room_for(20_000).policy(policy).build(), mpsc::channel());
        let listener = move |_: &u64, _: &Arc<u64>, cause| sender.send(cause).unwrap();
        let stale = cache
            .namespace("stale")
            .max_entries(cap)
            .priority(Priority::Pinned)
            .on_removal(listener)
            .build();
        let live = numbers(&cache);
        (0..5000).for_each(|key| _ = access(&stale, [key]) + access(&live, 3 * key..3 * key + 3));
        stale.invalidate_all();
        assert_eq!(causes.try_iter().count(), 0);
        access(&stale, 10_000..12_000);
        access(&live, 15_000..18_000);
        assert_eq!(
            (present(&live, 0..18_000), present(&stale, 10_000..12_000)),
            (18_000, 2000),
            "{policy:?}"
        );
        cache.maintain();
        assert_eq!(Vec::from_iter(causes.try_iter()), [Cleared; 5000]);
    }
}

#[test]
fn p13_invalidate_all_beats_a_running_load_whose_waiters_still_get_its_value() {
    let entries = numbers(&Cache::new(MIB));
    for is_reloaded in [false, true] {
        let mut leader = pin!(entries.get_or_insert_async(&0, async { (pause().await, 1).1 }));
        let mut waiter = pin!(entries.get_or_insert_async(&0, async { 2 }));
        assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
        entries.invalidate_all();
        if is_reloaded {
            assert_eq!(
                poll_once(pin!(entries.get_or_insert_async(&0, async { 3 }))),
                Poll::Ready(Arc::new(3))
            );
        }
        assert_eq!(
            [poll_once(leader), poll_once(waiter)],
            [1, 1].map(|value| Poll::Ready(Arc::new(value)))
        );
        assert_eq!(entries.get_clone(&0), is_reloaded.then_some(3));
    }
}

#[test]
fn p13_no_load_outlives_the_invalidation_after_its_source_changed() {
    let (entries, source, done) =
        (numbers(&room_for(50).build()), AtomicU64::new(0), AtomicU64::new(0));
    on_threads(4, |thread| {
        for step in 0..20_000 {
            if thread == 0 {
                let version = source.fetch_add(1, SeqCst) + 1;
                entries.invalidate_all();
                done.store(version, SeqCst);
            } else {
                let least = done.load(SeqCst);
                assert!(*entries.get_or_insert_with(&(step % 4), || source.load(SeqCst)) >= least);
            }
        }
    });
}

#[test]
fn p6_invalidated_values_go_with_no_call_to_maintain() {
    for mode in [Maintenance::Inline, Maintenance::Background] {
        let (entries, census) =
            (counted(&Cache::builder(MIB).maintenance(mode).build()), Census::default());
        (0..1000).for_each(|key| drop(entries.insert(key, census.value(key, 8))));
        assert_eq!(callbacks_of(|| entries.invalidate_all()), 0);
        eventually(|| {
            (mode == Maintenance::Background || !entries.contains(&5000)) && census.alive() == 0
        });
    }
}

#[test]
fn p14_the_background_thread_reports_every_invalidated_entry() {
    let (reports, cache) = (
        Arc::new(AtomicU64::new(0)),
        Cache::builder(MIB).maintenance(Maintenance::Background).build(),
    );
    let counter = Arc::clone(&reports);
    let entries = cache
        .namespace("heard")
        .on_removal(move |_, _, _| _ = counter.fetch_add(1, SeqCst))
        .build();
    for round in 1..=20 {
        access(&entries, 0..300);
        // The second call leaves reports for the thread, which then removes nothing in its next step.
        (0..2).for_each(|_| entries.invalidate_all());
        eventually(|| reports.load(SeqCst) == 300 * round);
    }
}

#[test]
fn p14_invalidated_entries_are_reported_even_if_the_rest_are_not() {
    let (sender, reports) = mpsc::channel();
    let listener = move |&key: &u64, _: &Arc<u64>, cause| sender.send((key, cause)).unwrap();
    let entries =
        Cache::new(MIB).namespace("files").on_removal(listener).notify_on_drop(false).build();
    entries.insert(0, 0);
    entries.invalidate_all();
    entries.insert(1, 0);
    drop(entries);
    assert_eq!(Vec::from_iter(reports), [(0, Cleared)]);
}
