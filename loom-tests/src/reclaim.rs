//! Pins, hazard pointers and guards against frees, and the threads' records and counters.

use std::sync::Arc;

use chickadee::internals::{Count, Counters};

use crate::map::Map;
use crate::{explored, model, race, spawn};

/// With key 0 plain, guarded, and guarded but with a plain value. Its number is 0 in each.
fn for_each_protection(run: fn(Arc<Map>)) {
    for (entry, value) in [(false, false), (true, true), (true, false)] {
        model(2, move || {
            let map = Map::with(&[]);
            map.put(0, 5, entry);
            map.displace(0, 0, value);
            map.assert_freed(1);
            run(map);
        });
    }
}

#[test]
fn a_read_against_a_replace_and_its_free() {
    for_each_protection(|map| {
        let (read, ()) = race(&map, |map| map.get(0), |map| (map.insert(0, 9), map.free()).1);
        assert!(matches!(read, Some(0 | 9)));
        map.assert_freed(2);
    });
}

#[test]
fn a_read_against_an_overwrite_in_place_and_its_free() {
    for_each_protection(|map| {
        let (read, ()) =
            race(&map, |map| map.get(0), |map| (map.displace(0, 9, false), map.free()).1);
        assert!(matches!(read, Some(0 | 9)));
        map.assert_freed(2);
    });
}

#[test]
fn a_read_against_a_remove_and_its_free() {
    for_each_protection(|map| {
        let (read, ()) = race(&map, |map| map.get(0), |map| (map.remove(0), map.free()).1);
        assert!(matches!(read, Some(0) | None));
        map.assert_freed(2);
    });
}

#[test]
fn a_guard_keeps_its_value_and_nothing_else() {
    for_each_protection(|map| {
        let (_, guard) = race(&map, |map| (map.remove(0), map.free()), |_| map.guard(0));
        map.assert_freed(if guard.is_some() { 1 } else { 2 });
        assert_eq!(map.keys.count(), 1);
        assert!(guard.is_none_or(|guard| map.values.read(guard.value().get()) == 0));
        map.assert_freed(2);
    });
}

#[test]
fn a_read_against_a_free_that_does_not_wait_for_the_collector() {
    for_each_protection(|map| {
        let remove = |map: &Map| {
            map.enter(|access| {
                let mut removed = map.unlink(access.lock(0), 0).unwrap();
                map.table.collector().reclaim_now(access.local(), [removed.take_value().unwrap()]);
                removed.release(|item| access.retire([item]));
            });
        };
        assert!(matches!(race(&map, |map| map.get(0), remove).0, Some(0) | None));
        map.assert_freed(2);
    });
}

#[test]
fn a_read_against_the_free_of_an_earmarked_entry() {
    for_each_protection(|map| {
        let remove = |map: &Map| {
            map.enter(|access| {
                let removed = map.unlink(access.lock(0), 0).unwrap();
                removed.release(|item| map.table.collector().earmark(item));
            });
            map.free();
        };
        assert!(matches!(race(&map, |map| map.get(0), remove).0, Some(0) | None));
        map.assert_freed(2);
    });
}

/// A look-up reads the header of any entry with its tag, and keys 0 and 7 have the same.
#[test]
fn a_pin_protects_the_other_positions_in_its_chain() {
    model(0, || {
        let map = Map::with(&[7]);
        map.enter(|access| {
            let _pin = access.pin(0);
            map.remove(7);
            map.assert_freed(0);
        });
        map.assert_freed(1);
    });
}

#[test]
fn a_scan_may_leave_out_reservations_that_are_no_longer_used() {
    model(2, || {
        let nested_read = |map: &Map| {
            map.enter(|access| {
                let (outer, inner) = (map.find(access, 1), map.find(access, 0));
                drop(outer);
                let read = inner.map(|found| map.values.read(found.value().get()));
                access.local().hasten_tick();
                access.local().take_tick();
                read
            })
        };
        let map = Map::with(&[0, 1]);
        assert!(matches!(
            race(&map, nested_read, |map| (map.remove(0), map.free())).0,
            Some(0) | None
        ));
    });
}

#[test]
fn a_read_by_a_thread_on_the_list_against_a_free() {
    model(2, || {
        let map = Map::with(&[0]);
        map.crowd();
        assert!(matches!(
            race(&map, |map| map.get(0), |map| (map.remove(0), map.free())).0,
            Some(0) | None
        ));
    });
}

#[test]
fn a_free_after_another_thread_has_removed_the_readers_record() {
    model(1, || {
        let map = Map::with(&[0]);
        map.crowd();
        let [reader, trimmer] = [(); 2].map(|()| Arc::clone(&map));
        let (freed, may_end) = loom::sync::mpsc::channel();
        explored(|| {
            let reader = spawn(move || assert!(matches!(reader.get(0), Some(0) | None)));
            // Its end is a fence, which must not come before the free.
            let trimmer = spawn(move || {
                (trimmer.table.collector().trim_threads(true), may_end.recv().unwrap()).1
            });
            (0..2).for_each(|_| loom::thread::yield_now());
            map.enter(|access| {
                let removed = map.unlink(access.lock(0), 0).unwrap();
                removed.release(|item| map.table.collector().reclaim_now(access.local(), [item]));
            });
            freed.send(()).unwrap();
            [reader, trimmer].into_iter().for_each(|thread| thread.join().unwrap());
        });
    });
}

fn count(map: &Map, counters: &Counters, count: Count) {
    map.enter(|access| counters.add(access.scratch(), [(count, 1)]));
}

#[test]
fn a_record_passes_from_thread_to_thread_with_its_counts() {
    model(2, || {
        let map = Map::with(&[]);
        let counters = map.table.domain().new_counters(0);
        explored(|| {
            let threads = [(); 2].map(|()| {
                let (map, counters) = (Arc::clone(&map), counters.clone());
                spawn(move || count(&map, &counters, Count::Added))
            });
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        assert_eq!(counters.sum(Count::Added), 2);
        // It keeps the list alive, as loom cannot see the order that an `Arc` gives to that one's drop.
        std::mem::forget(counters);
    });
}

/// A thread has one row here. Another set has had it, and either still has or is gone.
#[test]
fn whoever_sees_a_removal_counted_sees_the_addition_and_nothing_older() {
    for row_is_taken in [false, true] {
        model(2, move || {
            let map = Map::with(&[]);
            let [earlier, counters] = [0; 2].map(|row| map.table.domain().new_counters(row));
            (0..2).for_each(|_| count(&map, &earlier, Count::Removed));
            let _earlier = row_is_taken.then_some(earlier);
            let sums = |counters: &Counters| {
                [Count::Removed, Count::Added].map(|count| counters.sum(count))
            };
            let write = |counters: &Counters| {
                [Count::Added, Count::Removed].map(|what| count(&map, counters, what))
            };
            let ([removed, added], _) = race(&Arc::new(counters), sums, write);
            assert!(removed <= added && added <= 1, "{removed} of {added}");
        });
    }
}
