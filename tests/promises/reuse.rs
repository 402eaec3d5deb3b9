//! P2, P6 and P7 while the cache reuses allocations and gathers overwritten values.

use std::fmt::Debug;
use std::sync::{Arc, Barrier};

use chickadee::{Cache, Maintenance};

use crate::tools::*;

#[test]
fn p2_a_held_value_is_not_reused_and_a_weak_one_does_not_come_back() {
    let entries = numbers(&room_for(100).build());
    let (mut held, mut weak) = (Vec::new(), Vec::new());
    for number in 0..20_000 {
        // Overwrites and evictions take turns.
        entries.insert(number / 2, number);
        let value = entries.get_arc(&(number / 2)).unwrap();
        match number % 7 {
            0 => held.push((number, value)),
            1 => weak.push((number, Arc::downgrade(&value))),
            _ => {}
        }
    }
    assert!(held.iter().all(|(number, value)| **value == *number));
    let alive: Vec<_> = weak.iter().filter_map(|(n, weak)| Some((*n, *weak.upgrade()?))).collect();
    assert!(alive.len() < 100 && alive.iter().all(|(number, value)| number == value));
}

#[test]
fn p2_types_of_one_size_and_of_many_take_turns_in_the_same_memory() {
    #[derive(Debug, PartialEq)]
    #[repr(align(32))]
    struct Aligned(u64);

    fn churn<K, V>(cache: &Cache, key: fn(u64) -> K, value: fn(u64) -> V)
    where
        K: std::hash::Hash + Eq + Send + Sync + 'static,
        V: Debug + PartialEq + Send + Sync + 'static,
    {
        let entries = cache.namespace("churn").build_with_sizer(|_, _| 8);
        for number in 0..2000 {
            entries
                .insert_with(key(number / 2), value(number), sized(1).weight(1 + number / 1000))
                .unwrap();
            let read = entries.get(&key(number / 2)).unwrap();
            assert!(*read == value(number) && std::ptr::from_ref(&*read).is_aligned());
        }
    }

    let cache = room_for(1000).build();
    // Another namespace keeps the cache large enough to keep spares.
    let ballast = numbers(&cache);
    ballast.insert_with(0, 0, sized(MIB).priority(chickadee::Priority::Pinned)).unwrap();
    for _ in 0..2 {
        churn(&cache, |n| n, |n| n.to_string());
        churn(&cache, |n| n, |n| [n; 3]);
        churn(&cache, |n| n.to_string(), |n| vec![n]);
        churn(&cache, |n| n as u16, |n| [n as u8; 24]);
        churn(&cache, u128::from, Aligned);
        churn(&cache, |n| [n; 12], |n| [n; 16]);
        churn(&cache, |n| [n; 13], |n| [n; 17]);
        churn(&cache, |n| n, |_| ());
    }
}

/// Eight threads overwrite a small value once and park, while a ninth runs `free`.
fn overwrite_and_park(maintenance: Maintenance, free: fn(&Cache, &Census)) {
    let (cache, census) = (room_for(1000).maintenance(maintenance).build(), Census::default());
    let (entries, barrier) = (cache.namespace("counted").build(), Barrier::new(9));
    on_threads(9, |thread| {
        if thread < 8 {
            (0..2).for_each(|_| drop(entries.insert(thread, census.value(thread, 8))));
        }
        barrier.wait();
        let outcome = (thread == 8).then(|| {
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| free(&cache, &census)))
        });
        barrier.wait();
        assert!(outcome.is_none_or(|outcome| outcome.is_ok()));
    });
}

#[test]
fn p6_maintain_frees_what_parked_threads_overwrote() {
    overwrite_and_park(Maintenance::Inline, |cache, census| {
        cache.maintain();
        assert_eq!(census.alive(), 8);
    });
}

#[test]
fn p6_another_threads_writes_free_what_parked_threads_overwrote() {
    overwrite_and_park(Maintenance::Writers, |cache, census| {
        (0..20_000).for_each(|number| drop(cache.insert(Id(0), number)));
        assert_eq!(census.alive(), 8);
    });
    overwrite_and_park(Maintenance::Writers, |cache, census| {
        (0..300).for_each(|key| drop((cache.insert(Id(key), 0), cache.remove(&Id(key)))));
        assert_eq!(census.alive(), 8);
    });
}

#[test]
fn p6_the_background_thread_frees_what_parked_threads_overwrote() {
    overwrite_and_park(Maintenance::Background, |_, census| eventually(|| census.alive() == 8));
}
