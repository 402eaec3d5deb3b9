//! Namespaces, and the methods that only they have.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use chickadee::{Cache, Compute, ManualClock, Priority};

use crate::tools::*;

#[test]
fn namespaces_are_separate_and_share_the_budget() {
    let cache = room_for(100).build();
    let (first, second) = (numbers(&cache), numbers(&cache));
    first.insert(1, 1);
    second.insert(1, 2);
    cache.insert(Id(1), 3);
    assert_eq!(
        [first.get_clone(&1), second.get_clone(&1), cache.of::<Id>().get_clone(&Id(1))],
        [1, 2, 3].map(Some)
    );
    assert_eq!(first.size() + second.size() + cache.of::<Id>().size(), cache.size());
    access(&first, 0..500);
    assert_eq!(first.len() + second.len() + cache.of::<Id>().len(), 100);
    second.insert(2, 2);
    first.clear();
    assert!(first.is_empty() && second.contains(&2));
}

#[test]
fn entries_go_with_the_last_handle_of_a_named_namespace() {
    let cache = Cache::new(MIB);
    let entries = numbers(&cache);
    entries.clone().insert(1, 1);
    cache.of::<Id>().insert(Id(1), 1);
    assert_eq!(cache.len(), 2);
    drop(entries);
    assert_eq!((cache.len(), cache.get_clone(&Id(1))), (1, Some(1)));
}

#[test]
fn an_iterator_sees_each_lasting_entry_once_across_resizes() {
    let cache = Cache::new(usize::MAX);
    let (lasting, done) = (numbers(&cache), AtomicBool::new(false));
    access(&lasting, 0..300);
    let churn = |crowd: u64| {
        let others = numbers(&cache);
        access(&others, 0..crowd);
        lasting.insert_with(crowd % 300, 0, sized(crowd as usize)).unwrap();
        others
    };
    let check = |mut keys: Vec<u64>| {
        keys.sort_unstable();
        assert_eq!(keys, Vec::from_iter(0..300));
    };
    // Between items, the table grows or shrinks.
    let mut others = None;
    check(lasting.iter().map(|(key, _)| (others = Some(churn(key * key % 3000)), key).1).collect());
    on_threads(2, |thread| {
        while thread == 0 && !done.load(Relaxed) {
            churn(5000);
        }
        (0..300 * thread).for_each(|_| check(lasting.iter().map(|(key, _)| key).collect()));
        done.store(true, Relaxed);
    });
}

#[test]
fn an_iterator_holds_no_guard() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = cache.namespace::<u64, Counted>("counted").build();
    (0..100).for_each(|key| drop(entries.insert(key, census.value(key, 8))));
    let mut iter = entries.iter();
    iter.next().unwrap();
    entries.clear();
    cache.maintain();
    assert_eq!((census.alive(), iter.count()), (0, 0));
}

#[test]
fn compute_loses_no_update() {
    let entries = numbers(&Cache::new(MIB));
    let increment = |count: Option<&u64>| Compute::Put(count.unwrap_or(&0) + 1);
    on_threads(4, |_| (0..20_000).for_each(|n| drop(entries.compute(&(n % 2), increment))));
    assert_eq!([entries.get_clone(&0), entries.get_clone(&1)], [Some(40_000); 2]);
    assert_eq!(entries.compute(&0, |_| Compute::Keep).unwrap().as_deref(), Some(&40_000));
    assert_eq!(
        entries.compute(&0, |_| Compute::PutWith(7, sized(2 * MIB))).unwrap_err().into_value(),
        7
    );
}

#[test]
fn retain_spares_a_value_that_has_replaced_the_one_it_saw() {
    let entries = numbers(&Cache::new(MIB));
    access(&entries, 0..100);
    entries.retain(|&key, _| key >= 10 && entries.insert(key, 1000).is_none());
    assert_eq!(present(&entries, 10..100), entries.len());
    assert_eq!(entries.len(), 90);
}

#[test]
fn get_many_answers_in_order_for_any_number_of_keys() {
    let entries = Cache::new(MIB).namespace::<String, usize>("words").build();
    let words: Vec<String> = (0..100).map(|n| n.to_string()).collect();
    (0..100).step_by(3).for_each(|n| drop(entries.insert(words[n].clone(), n)));
    for count in [0, 1, 32, 33, 100] {
        let found = entries.get_many(words[..count].iter().map(String::as_str));
        assert!(
            found
                .iter()
                .map(|value| value.as_deref().copied())
                .eq((0..count).map(|n| (n % 3 == 0).then_some(n)))
        );
    }
}

#[test]
fn tracked_time_shows_age_and_idleness() {
    let clock = ManualClock::new();
    let cache = Cache::builder(MIB).clock(clock.clone()).build();
    let entries =
        cache.namespace::<u64, u64>("tracked").track_time().priority(Priority::Critical).build();
    (0..2).for_each(|key| drop(entries.insert_with(key, 0, sized(5).weight(3))));
    clock.advance(3 * SECOND);
    drop((entries.get(&0), entries.peek(&1)));
    clock.advance(SECOND);
    let info = entries.info(&0).unwrap();
    assert_eq!((info.size, info.weight, info.priority), (5, 3, Priority::Critical));
    assert_eq!((info.age, info.idle, info.time_left), (Some(4 * SECOND), Some(SECOND), None));
    assert_eq!(Vec::from_iter(entries.idle_entries(4 * SECOND).map(|(key, _)| key)), [1]);
}
