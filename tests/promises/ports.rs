//! The calls for those who come from one cache for each type.

use std::sync::{Arc, mpsc};

use chickadee::{Cache, Compute, InsertOptions, ManualClock, Namespace, Priority, RemovalCause};

use crate::tools::*;

#[test]
fn a_namespace_can_have_a_cache_of_its_own_for_any_value_type() {
    let files = Namespace::<u64, std::sync::Mutex<std::io::Sink>>::with_max_entries(10);
    (0..50).for_each(|key| drop(files.insert(key, Default::default())));
    assert_eq!((files.len(), files.cache().len(), files.cache().max_size()), (10, 10, usize::MAX));
}

#[test]
fn insert_arc_stores_the_callers_own_arc_and_drops_one_that_is_refused() {
    let (entries, census) = (counted(&Cache::new(MIB)), Census::default());
    let value = Arc::new(census.value(1, 8));
    assert!(entries.insert_arc(0, Arc::clone(&value)).is_none());
    assert!(Arc::ptr_eq(&entries.get_arc(&0).unwrap(), &value));
    assert!(entries.insert_arc(1, Arc::new(census.value(2, 2 * MIB))).is_none());
    assert_eq!((entries.len(), census.alive()), (1, 1));
}

#[test]
fn a_charge_is_the_whole_size_of_inserts_and_loads() {
    let cache = Cache::builder(100).time_to_live(SECOND).build();
    let entries = cache.namespace::<String, usize>("charged").build_with_charge(|_, &value| value);
    entries.insert("a".to_owned(), 30);
    entries.get_or_insert_with("b", || 20);
    entries.insert("c".to_owned(), 0);
    entries.insert_with("d".to_owned(), 1000, sized(4)).unwrap();
    assert_eq!(cache.size(), 55);
}

#[test]
fn a_listener_can_be_spared_what_is_left_at_the_end() {
    for mode in MODES {
        let (cache, census, (sender, reports)) =
            (Cache::builder(MIB).maintenance(mode).build(), Census::default(), mpsc::channel());
        let listener =
            move |&key: &u64, _: &Arc<Counted>, cause| sender.send((key, cause)).unwrap();
        let entries = cache.namespace("files").on_removal(listener).notify_on_drop(false).build();
        entries.insert(0, census.value(0, 8));
        entries.clear();
        entries.insert(1, census.value(1, 8));
        drop((cache, entries));
        assert_eq!(
            (Vec::from_iter(reports), census.alive()),
            (vec![(0, RemovalCause::Cleared)], 0)
        );
    }
}

#[test]
fn an_update_keeps_the_deadline_the_priority_and_an_explicit_weight() {
    let clock = ManualClock::new();
    let cache = Cache::builder(MIB).clock(clock.clone()).time_to_live(10 * SECOND).build();
    let entries = numbers(&cache);
    let increment = |key| {
        entries.compute(&key, |count| Compute::Update(count.map_or(1, |count| count + 1))).unwrap()
    };
    let options =
        InsertOptions::new().priority(Priority::Critical).weight(5).time_to_live(20 * SECOND);
    entries.insert_with(0, 1, options).unwrap();
    increment(1);
    for _ in 0..2 {
        clock.advance(4 * SECOND);
        drop((increment(0), increment(1)));
    }
    let seen = [0, 1]
        .map(|key| entries.info(&key).map(|info| (info.priority, info.weight, info.time_left)));
    assert_eq!(
        seen,
        [
            Some((Priority::Critical, 5, Some(12 * SECOND))),
            Some((Priority::Standard, 1, Some(2 * SECOND)))
        ]
    );
    clock.advance(2 * SECOND);
    assert_eq!([increment(0), increment(1)], [4, 1].map(|count| Some(Arc::new(count))));
}
