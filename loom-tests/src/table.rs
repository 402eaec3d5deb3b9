//! The table, driven directly, so that each model holds one protocol.

use std::sync::Arc;

use chickadee::internals::*;
use chickadee::{Priority, RemovalCause};
use loom::sync::Mutex;
use loom::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use loom::thread::yield_now;

use crate::{Drops, Probe, explored, model, race, spawn, whole_model};

const ATTRIBUTES: Attributes =
    Attributes { size: 1, weight: 1, priority: Priority::Standard, lifespan: None };

/// A table with a collector that frees as soon as it can. Odd keys go to the upper half of the buckets.
struct Map {
    table: Table,
    kind: KindHandle<u32, Probe>,
    collector: Mutex<Collector>,
    drops: Drops,
}

fn hash(key: u32) -> KeyHash {
    KeyHash::new(u64::from(key % 2) << 63 | u64::from(key + 1) << 24)
}

impl Map {
    fn with(keys: &[u32]) -> Arc<Map> {
        Self::with_lanes(2, keys)
    }

    /// The calling thread takes the first lane. A thread that gets none pins the collector.
    fn with_lanes(lanes: usize, keys: &[u32]) -> Arc<Map> {
        let (table, collector) = Table::new(Default::default(), lanes, false);
        let kind = KindHandle::new(table.domain(), Role::Named, None);
        let map = Map { table, kind, collector: Mutex::new(collector), drops: Drops::default() };
        keys.iter().for_each(|&key| map.insert(key, key));
        Arc::new(map)
    }

    /// As the engine reads: a probe, and then a search if need be.
    fn get(&self, key: u32) -> Option<u32> {
        let pin = self.table.pin();
        let found = match pin.view().probe(&self.kind, hash(key), &key) {
            chickadee::internals::Probe::Found(entry) => Some(entry),
            chickadee::internals::Probe::Absent => None,
            chickadee::internals::Probe::Unsure => pin.view().find(&self.kind, hash(key), &key),
        };
        found.map(|entry| entry.value().get().get())
    }

    fn insert(&self, key: u32, number: u32) {
        // Pinning is a fence, which would publish whatever was made before it.
        let pin = self.table.pin();
        let new = NewEntry::new(
            &self.kind,
            hash(key),
            key,
            Arc::new(self.drops.value(number)),
            ATTRIBUTES,
        );
        let mut locked = pin.lock(hash(key));
        let (linked, old) = match locked.find(&self.kind, hash(key), &key) {
            Some(old) => {
                let (linked, old) = locked.replace(*old, new, RemovalCause::Replaced);
                (linked, Some(old))
            }
            None => (locked.link(new), None),
        };
        drop(locked);
        let mut collector = self.collector.lock().unwrap();
        collector.release_linked(linked);
        old.into_iter().for_each(|old| collector.release_unlinked(old));
    }

    /// Returns the old number, if it could overwrite that in place.
    fn displace(&self, key: u32, number: u32) -> Option<u32> {
        let pin = self.table.pin();
        let value = (Arc::new(self.drops.value(number)), &ATTRIBUTES);
        let done =
            pin.view().overwrite(&self.kind, hash(key), &key, value.0, value.1, |_| true).ok()?;
        let old = done.old.get().get();
        self.collector.lock().unwrap().retire_values(vec![done.displaced], 1);
        Some(old)
    }

    fn remove(&self, key: u32) -> Option<u32> {
        let pin = self.table.pin();
        let mut locked = pin.lock(hash(key));
        let entry = locked.find(&self.kind, hash(key), &key)?;
        let unlinked = locked.unlink(*entry, RemovalCause::Removed).unwrap();
        let old = entry.value().get().get();
        drop(locked);
        let mut collector = self.collector.lock().unwrap();
        collector.release_unlinked(unlinked);
        collector.prune(&pin);
        Some(old)
    }

    /// Takes one step towards the size for this many entries.
    fn resize(&self, entries: usize) {
        self.collector.lock().unwrap().resize(&self.table.pin(), entries, 1);
    }

    fn free(&self) {
        let mut collector = self.collector.lock().unwrap();
        collector.seal(true);
        collector.advance(&self.table, false);
        collector.take_reclaimable(u64::MAX);
    }

    /// Checks that, with nobody pinned, this many values are freed.
    fn assert_freed(&self, values: usize) {
        // Loom's `join` returns before the thread's locals are dropped, which takes a pin.
        for _ in 0..4 {
            yield_now();
            self.free();
        }
        assert_eq!(self.drops.count(), values);
    }

    fn keys(&self) -> Vec<u32> {
        let (mut cursor, mut keys) = (ScanPosition::default(), Vec::new());
        let pin = self.table.pin();
        while pin.scan_kind(&self.kind, &mut cursor, |entry| keys.push(entry.value().get().get())) {
        }
        keys.sort_unstable();
        keys
    }
}

/// Both threads on seats, the reader as the collector's first user, and both in the collector.
fn for_each_way_to_pin(run: fn(Arc<Map>)) {
    for lanes in [2, 1, 0] {
        model(if lanes == 2 { 4 } else { 2 }, move || run(Map::with_lanes(lanes, &[0])));
    }
}

#[test]
fn a_read_against_a_replace_and_its_free() {
    for_each_way_to_pin(|map| {
        let (read, ()) = race(&map, |map| map.get(0), |map| (map.insert(0, 7), map.free()).1);
        assert!(matches!(read, Some(0 | 7)));
        map.assert_freed(1);
    });
}

#[test]
fn a_read_against_an_overwrite_in_place_and_its_free() {
    for_each_way_to_pin(|map| {
        let (read, ()) = race(&map, |map| map.get(0), |map| (map.displace(0, 7), map.free()).1);
        assert!(matches!(read, Some(0 | 7)));
        map.assert_freed(1);
    });
}

#[test]
fn a_read_against_a_remove_and_its_free() {
    for_each_way_to_pin(|map| {
        let (read, ()) = race(&map, |map| map.get(0), |map| (map.remove(0), map.free()).1);
        assert!(matches!(read, Some(0) | None));
        map.assert_freed(1);
    });
}

#[test]
fn two_overwrites_in_place_return_different_values() {
    model(3, || {
        let map = Map::with(&[0]);
        let (first, second) = race(&map, |map| map.displace(0, 1), |map| map.displace(0, 2));
        let seen = [first, second, map.get(0)].map(Option::unwrap);
        assert!(seen == [0, 1, 2] || seen == [2, 0, 1], "{seen:?}");
        map.assert_freed(2);
    });
}

#[test]
fn an_overwrite_in_place_against_a_remove_and_its_free() {
    model(3, || {
        let map = Map::with(&[0]);
        let olds = race(&map, |map| map.displace(0, 7), |map| (map.remove(0), map.free()).0);
        assert!(matches!(olds, (Some(0), Some(7)) | (None, Some(0))), "{olds:?}");
        map.assert_freed(2);
    });
}

#[test]
fn an_overwrite_in_place_against_growth() {
    model(2, || {
        let map = Map::with(&[0, 1, 3]);
        let (old, _) = race(&map, |map| map.displace(3, 7), |map| (map.resize(2), map.free()));
        assert!(matches!((old, map.get(3)), (Some(3), Some(7)) | (None, Some(3))));
    });
}

#[test]
fn pins_in_turn_and_nested_against_two_frees() {
    model(3, || {
        let map = Map::with(&[0]);
        let reads = |map: &Map| {
            let first = map.get(0);
            let pin = map.table.pin();
            let value = pin.view().find(&map.kind, hash(0), &0).unwrap().value();
            let inner = map.get(0);
            [first, Some(value.get().get()), inner]
        };
        let writes = |map: &Map| (1..3).for_each(|number| (map.displace(0, number), map.free()).1);
        assert!(race(&map, reads, writes).0.is_sorted());
        map.assert_freed(2);
    });
}

#[test]
fn a_seat_passes_from_reader_to_reader_against_a_free() {
    model(1, || {
        let map = Map::with(&[0]);
        explored(|| {
            let readers = [(); 2].map(|()| {
                let map = Arc::clone(&map);
                spawn(move || assert!(matches!(map.get(0), Some(0) | None)))
            });
            map.remove(0);
            map.free();
            readers.into_iter().for_each(|reader| reader.join().unwrap());
        });
        map.assert_freed(1);
    });
}

/// The threads take turns by a relaxed counter, so that only the mark orders the read and the free.
#[test]
fn a_free_after_another_thread_has_run_the_mark() {
    fn take_turn(turn: &AtomicUsize, number: usize, action: impl FnOnce()) {
        while turn.load(Relaxed) != number {
            yield_now();
        }
        action();
        turn.store(number + 1, Relaxed);
    }
    model(0, || {
        let shared = Arc::new((Map::with_lanes(1, &[0]), AtomicUsize::new(0)));
        let reader = |(map, turn): &(Arc<Map>, AtomicUsize)| {
            let pin = map.table.pin();
            let entry = pin.view().find(&map.kind, hash(0), &0).unwrap();
            take_turn(turn, 0, || ());
            take_turn(turn, 2, || _ = entry.value().get().get());
            drop(pin);
            // Every 128th pin collects. After a yield, loom's loads are not stale.
            take_turn(turn, 3, || {
                (0..4 * 128).for_each(|_| (drop(map.table.pin()), yield_now()).1)
            });
        };
        let theirs = Arc::clone(&shared);
        let (reading, (map, turn)) = (spawn(move || reader(&theirs)), &*shared);
        take_turn(turn, 1, || _ = (map.remove(0), map.free()));
        take_turn(turn, 4, || assert_eq!(map.drops.count(), 0));
        while map.collector.lock().unwrap().take_reclaimable(u64::MAX).is_empty() {
            yield_now();
        }
        reading.join().unwrap();
    });
}

#[test]
fn reads_against_an_insert_never_go_back() {
    model(2, || {
        let (reads, ()) =
            race(&Map::with(&[]), |map| [map.get(0), map.get(0)], |map| map.insert(0, 7));
        assert!(matches!(reads, [None, None | Some(7)] | [Some(7), Some(7)]));
    });
}

#[test]
fn a_read_against_its_entry_moving_to_an_overflow_bucket() {
    model(3, || {
        let reads = |map: &Map| (map.get(1), map.get(2));
        let (reads, ()) = race(&Map::with(&[0, 1]), reads, |map| map.insert(2, 2));
        assert!(matches!(reads, (Some(1), None | Some(2))));
    });
}

#[test]
fn a_scan_against_an_entry_moving_to_an_overflow_bucket() {
    model(3, || {
        let (keys, ()) = race(&Map::with(&[0, 1]), Map::keys, |map| map.insert(2, 2));
        assert!(keys == [0, 1] || keys == [0, 1, 2]);
    });
}

#[test]
fn a_read_against_the_pruning_of_a_bucket_on_its_way() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        let writes = |map: &Map| {
            let _pin = map.table.pin();
            (2..4).for_each(|key| map.insert(key, key));
            map.remove(1);
        };
        let (read, ()) = race(&map, |map| map.get(3), writes);
        assert!(matches!(read, None | Some(3)));
        assert_eq!(map.keys(), [0, 2, 3]);
    });
    model(2, || {
        let map = Map::with(&[0, 1, 2, 3]);
        assert_eq!(race(&map, |map| map.get(3), |map| (map.remove(1), map.free())).0, Some(3));
    });
}

#[test]
fn two_writers_in_one_chain() {
    model(3, || {
        let map = Map::with(&[0]);
        race(&map, |map| map.insert(1, 1), |map| map.insert(2, 2));
        assert_eq!(map.keys(), [0, 1, 2]);
    });
    model(3, || {
        let (first, second) = race(&Map::with(&[0]), |map| map.remove(0), |map| map.remove(0));
        assert_ne!(first, second);
    });
}

#[test]
fn a_read_against_growth_and_the_old_arrays_free() {
    model(2, || {
        let grow = |map: &Map| (map.resize(2), map.free());
        assert_eq!(race(&Map::with(&[0, 1, 3]), |map| map.get(3), grow).0, Some(3));
    });
    model(2, || {
        let search = |map: &Map| map.table.pin().view().find(&map.kind, hash(1), &1).is_some();
        assert!(race(&Map::with(&[0, 1]), search, |map| (map.resize(2), map.free())).0);
    });
}

#[test]
fn a_write_against_growth() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        race(&map, |map| (map.insert(1, 7), map.insert(2, 2)), |map| map.resize(2));
        assert_eq!(map.keys(), [0, 2, 7]);
    });
}

#[test]
fn a_write_and_a_scan_against_shrinking() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        map.resize(2);
        let (keys, ()) = race(&map, |map| (map.insert(1, 7), map.keys()).1, |map| map.resize(0));
        assert_eq!((keys, map.get(1)), (vec![0, 7], Some(7)));
    });
}

#[test]
fn a_lane_passes_from_thread_to_thread_with_its_counts() {
    whole_model(2, || {
        let shared = Arc::new((Table::new(Default::default(), 1, false).0, Counters::new(1)));
        let counters = [(); 2].map(|()| {
            let shared = Arc::clone(&shared);
            spawn(move || shared.1.add(shared.0.pin().lane(), Count::Entries, 1))
        });
        counters.into_iter().for_each(|counter| counter.join().unwrap());
        assert_eq!(shared.1.sum(Count::Entries), 2);
    });
}

#[test]
fn a_kind_is_dropped_after_its_handle_and_its_last_entry() {
    whole_model(3, || {
        let (drops, (mut table, mut collector)) =
            (Drops::default(), Table::new(Default::default(), 1, false));
        let probe = drops.value(1);
        let kind = KindHandle::<u32, ()>::new(
            table.domain(),
            Role::Named,
            Some(Box::new(move |_, _, _| _ = probe.get())),
        );
        let pin = table.pin();
        let linked =
            pin.lock(hash(0)).link(NewEntry::new(&kind, hash(0), 0, Arc::new(()), ATTRIBUTES));
        collector.release_unlinked(
            pin.lock(hash(0)).unlink(linked.entry(), RemovalCause::Removed).unwrap(),
        );
        collector.release_linked(linked);
        drop(pin);
        let batches = collector.take_all(&mut table);
        drop(collector);
        let freeing = spawn(move || batches.into_iter().for_each(|batch| batch.report()));
        drop(kind);
        freeing.join().unwrap();
        assert_eq!(drops.count(), 1);
    });
}

#[test]
fn a_hit_and_idle_expiry_never_both_win() {
    model(3, || {
        let times = Arc::new(Times::new(Lifespan { written: 0, deadline: NEVER, idle_limit: 5 }));
        let (hit, live) = race(&times, |times| times.touch(4), |times| times.is_live(5));
        assert_eq!((live, times.is_live(5)), (hit, hit));
    });
}
