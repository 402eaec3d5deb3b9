//! Pins and guards against frees, and the threads' records, rings and counters.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use chickadee::internals::{Count, Counters, Haste, Protected, ThreadRings, Wait};
use loom::thread::yield_now;

use crate::map::{Map, hash};
use crate::{Probe, explored, model, race, spawn};

/// A map with key 0, whose entry records its birth if it is `born`.
fn with_key_0(born: bool) -> Arc<Map> {
    let map = Map::with(&[]);
    map.enter(|access| {
        let pin = born.then(|| access.pin(hash(0)));
        map.outdate_pins();
        map.insert(0, 0);
        drop(pin);
    });
    map
}

/// A read of key 0 races `write`, which takes its value out and tries to free that.
fn a_read_against(expected: [Option<u32>; 2], write: fn(&Map)) {
    for born in [false, true] {
        model(2, move || {
            let map = with_key_0(born);
            let (read, ()) = race(&map, |map| map.get(0), write);
            assert!(expected.contains(&read), "{read:?}");
            map.assert_freed(1);
        });
    }
}

#[test]
fn a_read_against_a_replace_and_its_free() {
    a_read_against([Some(0), Some(9)], |map| (map.insert(0, 9), map.free()).1);
}

#[test]
fn a_read_against_an_overwrite_in_place_and_its_free() {
    a_read_against([Some(0), Some(9)], |map| (map.displace(0, 9), map.free()).1);
}

#[test]
fn a_read_against_a_remove_and_the_collectors_free() {
    a_read_against([Some(0), None], |map| (map.remove(0), map.collect()).1);
}

#[test]
fn a_read_against_a_free_that_cannot_wait() {
    a_read_against([Some(0), None], |map| _ = map.retire(map.take(0).unwrap(), Haste::Values));
}

#[test]
fn a_read_against_a_free_in_a_later_epoch() {
    a_read_against([Some(0), None], |map| (map.remove(0), map.outdate_pins(), map.free()).2);
}

#[test]
fn a_read_against_one_threads_remove_and_anothers_free() {
    model(2, || {
        let map = Map::with(&[0]);
        let [remover, collector] = [(); 2].map(|()| Arc::clone(&map));
        let read = explored(|| {
            let threads =
                [spawn(move || _ = remover.remove(0)), spawn(move || collector.collect())];
            let read = map.get(0);
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            read
        });
        assert!(matches!(read, Some(0) | None));
        map.assert_freed(1);
    });
}

#[test]
fn a_guard_keeps_its_value_and_nothing_else() {
    model(2, || {
        let map = Map::with(&[0]);
        let (_, guard) = race(&map, |map| (map.remove(0), map.collect()), |_| map.guard(0));
        map.assert_freed(usize::from(guard.is_none()));
        assert_eq!(map.keys.count(), 1);
        assert!(guard.is_none_or(|guard| map.values.read(guard.value().get()) == 0));
        map.assert_freed(1);
    });
}

#[test]
fn a_look_up_keeps_its_entry_and_the_value_that_it_found_and_no_later_one() {
    model(0, || {
        let map = Map::with(&[0]);
        map.enter(|access| {
            let found = map.find(access, 0).unwrap();
            map.displace(0, 1);
            map.remove(0);
            map.assert_freed(1);
            assert_eq!((map.keys.count(), map.read(Some(found))), (0, Some(0)));
        });
        map.assert_freed(2);
    });
}

#[test]
fn a_guards_last_read_comes_before_the_free() {
    model(2, || {
        let map = Map::with(&[0]);
        let guard = map.guard(0).unwrap();
        map.remove(0);
        race(&map, Map::collect, |_| map.values.read({ guard }.value().get()));
        map.assert_freed(1);
    });
}

#[test]
fn guards_beyond_a_threads_reservations_keep_their_values() {
    model(0, || {
        let map = Map::with(&[0, 1, 2, 3]);
        let guards = [0, 1, 2, 3].map(|key| map.guard(key).unwrap());
        (0..4).for_each(|key| _ = map.remove(key));
        map.assert_freed(0);
        drop(guards);
        map.assert_freed(4);
    });
}

#[test]
fn one_count_is_kept_for_a_guard_however_often_its_value_was_stored() {
    model(0, || {
        let map = Map::with(&[0]);
        let value = Arc::new(map.values.value(1));
        (0..4).for_each(|_| _ = map.overwrite(0, || Arc::clone(&value), None));
        let guard = map.guard(0);
        map.displace(0, 2);
        map.collect();
        assert_eq!(Arc::strong_count(&value), 2);
        drop((guard, value));
        map.assert_freed(2);
    });
}

/// Keys 0 and 7 have one tag, and a look-up reads the header of any entry with its tag.
#[test]
fn a_pin_holds_the_other_positions_in_its_chain() {
    model(0, || {
        let map = Map::with(&[7]);
        map.enter(|access| {
            let _pin = access.pin(hash(0));
            map.remove(7);
            map.assert_freed(0);
        });
        map.assert_freed(1);
    });
}

#[test]
fn a_pin_holds_the_chain_that_its_own_is_merging_with_and_no_other() {
    // A position of 0 is in the first bucket, and key 7's is in the first of the upper half.
    for (entries, freed) in [(2, 0), (4, 1)] {
        model(0, move || {
            let map = Map::with(&[7]);
            map.resize(entries, 4);
            assert_eq!(map.buckets(), entries as usize);
            map.enter(|access| {
                let _pin = access.pin(hash(0));
                map.remove(7);
                map.assert_freed(freed);
            });
        });
    }
}

#[test]
fn a_pin_holds_the_entries_with_other_tags_only_until_it_is_stale() {
    model(0, || {
        let map = Map::with(&[1, 2]);
        map.enter(|access| {
            let _pin = access.pin(hash(0));
            map.remove(1);
            map.free();
            assert_eq!(map.values.count(), 0);
            map.assert_freed(1);
        });
        map.enter(|access| {
            let _pin = access.pin(hash(0));
            map.retire(map.take(2).unwrap(), Haste::Values);
            assert_eq!(map.values.count(), 2);
        });
    });
}

#[test]
fn a_stale_pin_holds_what_was_there_and_nothing_that_is_born_later() {
    model(0, || {
        let map = Map::with(&[0]);
        map.enter(|access| {
            let _pin = access.pin(hash(0));
            map.remove(0);
            map.assert_freed(0);
            map.insert(0, 1);
            map.displace(0, 2);
            map.remove(0);
            map.assert_freed(2);
        });
        map.assert_freed(3);
    });
}

#[test]
fn a_pin_holds_nothing_that_was_retired_in_an_earlier_epoch() {
    model(0, || {
        let map = Map::with(&[0]);
        map.enter(|access| {
            let earlier = access.pin(hash(0));
            map.remove(0);
            map.assert_freed(0);
            let _later = access.pin(hash(0));
            drop(earlier);
            map.assert_freed(1);
        });
    });
}

#[test]
fn a_stale_pin_uses_no_entry_that_is_born_later() {
    model(2, || {
        let map = Map::with(&[]);
        map.enter(|access| {
            let pin = access.pin(hash(0));
            map.outdate_pins();
            map.insert(0, 0);
            let read = |_: &Map| map.read(map.find_under(access, pin, 0));
            assert!(matches!(
                race(&map, |map| (map.remove(0), map.free()), read).1,
                Some(0) | None
            ));
        });
    });
}

#[test]
fn a_pin_that_goes_stale_while_it_looks_uses_no_entry_that_is_born_later() {
    model(2, || {
        let map = Map::with(&[]);
        let write = |map: &Map| (map.outdate_pins(), map.insert(0, 0), map.remove(0), map.free());
        map.enter(|access| {
            let pin = access.pin(hash(0));
            let read = |_: &Map| map.read(map.find_under(access, pin, 0));
            assert!(matches!(race(&map, write, read).1, Some(0) | None));
        });
    });
}

#[test]
fn a_read_that_ends_before_its_threads_next_pin_comes_before_the_free() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        map.resize(4, 4);
        map.enter(|access| {
            let (pin, remove) = (access.pin(hash(0)), |map: &Map| (map.remove(0), map.free()));
            race(&map, remove, |_| (map.read(map.find_under(access, pin, 0)), map.get(1)));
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
                let read = map.read(inner);
                access.local().ticker().hasten();
                access.local().take_tick();
                read
            })
        };
        let map = Map::with(&[0, 1]);
        let (read, _) = race(&map, nested_read, |map| (map.remove(0), map.free()));
        assert!(matches!(read, Some(0) | None));
    });
}

#[test]
fn a_read_by_a_thread_on_the_list_against_a_free() {
    model(2, || {
        let map = Map::with(&[0]);
        map.crowd();
        let (read, _) = race(&map, |map| map.get(0), |map| (map.remove(0), map.free()));
        assert!(matches!(read, Some(0) | None));
    });
}

fn trim(map: &Map) {
    map.domain.trim_threads(true, |_| ());
}

/// Tries until it has come to a vacant record.
fn trim_an_ended_thread(map: &Map) {
    let mut has_found_one = false;
    while !has_found_one {
        yield_now();
        map.domain.trim_threads(true, |_| has_found_one = true);
    }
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
            let trimmer = spawn(move || (trim(&trimmer), may_end.recv().unwrap()).1);
            (0..2).for_each(|_| yield_now());
            map.retire(map.take(0).unwrap(), Haste::Values);
            freed.send(()).unwrap();
            [reader, trimmer].into_iter().for_each(|thread| thread.join().unwrap());
        });
    });
}

/// Runs `call` on a thread, and waits until that has given up its record.
fn on_a_thread_that_ends<T: Send + 'static>(map: &Arc<Map>, call: fn(&Map) -> T) -> T {
    let theirs = Arc::clone(map);
    let result = spawn(move || call(&theirs)).join().unwrap();
    // Loom's `join` can return before the thread-locals are dropped.
    yield_now();
    result
}

/// It stands for a guard in a thread-local that is dropped after the cache's own.
struct LateGuard(Protected<'static, Probe>);

// SAFETY: its thread has ended by the time that another uses it.
unsafe impl Send for LateGuard {}

#[test]
fn a_guard_that_outlives_its_thread_keeps_its_value() {
    model(0, || {
        let map = Map::with(&[0]);
        map.crowd();
        let guard = on_a_thread_that_ends(&map, |map| {
            // SAFETY: the map outlives the guard.
            LateGuard(unsafe { &*std::ptr::from_ref(map) }.guard(0).unwrap())
        });
        trim_an_ended_thread(&map);
        map.remove(0);
        map.assert_freed(0);
        assert_eq!(map.values.read({ guard }.0.value().get()), 0);
        map.assert_freed(1);
    });
}

#[test]
fn a_guard_may_be_dropped_after_its_thread_and_its_cache() {
    model(0, || {
        let map = Map::with(&[0]);
        let guard = on_a_thread_that_ends(&map, |map| {
            // SAFETY: the guard is only dropped once the map has gone.
            LateGuard(unsafe { &*std::ptr::from_ref(map) }.guard(0).unwrap())
        });
        map.remove(0);
        let values = map.values.clone();
        drop(map);
        drop(guard);
        assert_eq!(values.count(), 1);
    });
}

#[test]
fn the_garbage_of_a_thread_that_ends_is_not_lost_with_its_record() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        map.crowd();
        let (theirs, [first, second]) =
            (Arc::clone(&map), [0, 1].map(|key| map.take(key).unwrap()));
        let ending = spawn(move || {
            theirs.retire(first, Haste::Later);
            let gatherers = Arc::clone(&theirs);
            loom::explore();
            let gatherer = spawn(move || gatherers.domain.collector().gather());
            theirs.retire(second, Haste::Later);
            gatherer
        });
        let gatherer = ending.join().unwrap();
        trim(&map);
        gatherer.join().unwrap();
        loom::stop_exploring();
        map.assert_freed(2);
    });
}

#[test]
fn a_threads_ring_passes_with_its_seat_to_a_later_thread() {
    fn push((map, rings): &(Arc<Map>, ThreadRings<Probe, ()>), number: u32) {
        map.enter(|access| {
            let ring = rings.own(access.local());
            if ring.capacity() == 0 {
                ring.grow(2);
            }
            assert!(ring.push(map.values.value(number)).is_ok());
        });
    }
    model(0, || {
        let map = Map::with(&[]);
        map.crowd();
        let shared = Arc::new((Arc::clone(&map), ThreadRings::new(&map.domain)));
        let [first, second] = [(); 2].map(|()| Arc::clone(&shared));
        // Loom does not see it, so it orders nothing.
        let is_free = Arc::new(std::sync::atomic::AtomicBool::new(false));
        let may_start = Arc::clone(&is_free);
        let second = spawn(move || {
            while !may_start.load(Relaxed) {
                yield_now();
            }
            push(&second, 2);
        });
        let first = spawn(move || push(&first, 1));
        trim_an_ended_thread(&map);
        is_free.store(true, Relaxed);
        [first, second].into_iter().for_each(|thread| thread.join().unwrap());
        let mut events = Vec::new();
        let mut ring = shared.1.get(2).unwrap().lock(Wait::Allowed).unwrap();
        ring.drain(|(), event| events.push(event.get()));
        assert_eq!(events, [1, 2]);
    });
}

fn count(map: &Map, counters: &Counters, count: Count) {
    map.enter(|access| counters.add(access.scratch(), [(count, 1)]));
}

#[test]
fn a_record_passes_from_thread_to_thread_with_its_counts() {
    model(2, || {
        let map = Map::with(&[]);
        let counters = map.domain.new_counters(0);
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

#[test]
fn a_steady_sum_misses_no_count_of_a_record_that_is_removed() {
    model(2, || {
        let map = Map::with(&[]);
        map.crowd();
        on_a_thread_that_ends(&map, |map| map.insert(0, 0));
        assert_eq!(race(&map, trim, |map| map.kind.kind().counters.holds()).1, 1);
    });
}

/// A thread has one row here. Another set has had it, and either still has or is gone.
#[test]
fn whoever_sees_a_removal_counted_sees_the_addition_and_nothing_older() {
    for row_is_taken in [false, true] {
        model(2, move || {
            let map = Map::with(&[]);
            let [earlier, counters] = [0; 2].map(|row| map.domain.new_counters(row));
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
