//! Reads, writes and scans against changes to a chain, and against resizing.

use chickadee::internals::{Haste, ScanPosition, Victim, evict_all};

use crate::map::{Home, Map, hash};
use crate::{model, race};

fn search(map: &Map, key: u32) -> Option<u32> {
    map.enter(|access| map.read(map.search(access, key)))
}

/// Under one lock, and so with no fence between them, links each key that is absent and unlinks each that is there.
/// Those that it links are even.
fn toggle(map: &Map, keys: &[u32]) {
    map.enter(|access| {
        let mut locked = access.lock(0);
        for (&key, number) in keys.iter().zip(20..) {
            if map.unlink(&mut locked, key).is_none() {
                _ = map.link(access, &mut locked, (key, number), None);
            }
        }
    });
}

#[test]
fn reads_against_an_insert_never_go_back() {
    model(2, || {
        let (reads, ()) =
            race(&Map::with(&[]), |map| [map.get(0), map.get(0)], |map| map.insert(0, 9));
        assert!(matches!(reads, [None, None | Some(9)] | [Some(9), Some(9)]));
    });
}

#[test]
fn a_read_against_its_entry_moving_to_an_overflow_bucket() {
    model(2, || {
        let reads = |map: &Map| (map.get(1), map.get(2));
        let (reads, ()) = race(&Map::with(&[0, 1]), reads, |map| map.insert(2, 2));
        assert!(matches!(reads, (Some(1), None | Some(2))));
    });
}

/// The reader may load the control word of the last insert, and must still see the first one's link.
#[test]
fn a_read_against_its_entry_moving_and_a_slot_being_filled_again() {
    model(2, || {
        let writes = |map: &Map| toggle(map, &[2, 0, 4]);
        assert_eq!(race(&Map::with(&[0, 1]), |map| map.get(1), writes).0, Some(1));
    });
}

#[test]
fn a_read_uses_no_entry_with_another_tag_that_passes_through_its_slot() {
    model(2, || {
        let writes = |map: &Map| toggle(map, &[0, 2, 2, 0]);
        let (read, ()) = race(&Map::with(&[0]), |map| map.get(0), writes);
        assert!(matches!(read, None | Some(0 | 23)));
    });
}

#[test]
fn a_search_finds_its_key_behind_another_with_the_same_hash() {
    model(2, || {
        let map = Map::with(&[0, 14]);
        let writes = |map: &Map| (map.insert(2, 2), map.remove(0), map.free());
        assert_eq!(race(&map, |map| search(map, 14), writes).0, Some(14));
    });
    // Growth moves the key up to where the search has already been.
    model(1, || {
        let writes = |map: &Map| (map.remove(0), map.resize(2, 1));
        assert_eq!(race(&Map::with(&[0, 14]), |map| search(map, 14), writes).0, Some(14));
    });
}

/// Keys 0 and 7 have one tag and one chain. A key whose `Eq` lies must not find a stranger that a writer would not.
#[test]
fn a_search_compares_no_key_at_another_position() {
    model(0, || {
        let map = Map::with(&[7]);
        map.enter(|access| {
            assert!(access.find(&map.kind, hash(0), &map.query(7)).is_none());
            assert!(access.lock(0).find(&map.kind, hash(0), &map.query(7)).entry.is_none());
        });
    });
}

#[test]
fn a_scan_against_an_entry_moving_to_an_overflow_bucket() {
    model(2, || {
        let (keys, ()) = race(&Map::with(&[0, 1]), Map::scan, |map| map.insert(2, 2));
        assert!(keys == [0, 1] || keys == [0, 1, 2], "{keys:?}");
    });
}

#[test]
fn a_scan_against_a_remove_and_its_free() {
    model(2, || {
        let remove = |map: &Map| map.retire(map.take(1).unwrap(), Haste::Values);
        let (keys, _) = race(&Map::with(&[0, 1]), Map::scan, remove);
        assert!(keys == [0] || keys == [0, 1], "{keys:?}");
    });
}

#[test]
fn a_scan_finds_no_key_again_after_its_bucket_has_merged() {
    model(0, || {
        let (map, mut scan, mut keys) = (Map::with(&[0, 1]), ScanPosition::default(), Vec::new());
        map.resize(2, 1);
        map.scan_bucket(&mut scan, &mut keys);
        map.resize(0, 1);
        while map.scan_bucket(&mut scan, &mut keys) {}
        assert_eq!((keys, map.buckets()), (vec![0, 1], 1));
    });
}

#[test]
fn a_read_against_the_pruning_of_a_bucket_on_its_way() {
    for (key, expected) in [(1, Some(1)), (4, None)] {
        model(2, move || {
            let map = Map::with(&[0, 1, 2, 3]);
            let writes = |map: &Map| (map.remove(3), map.remove(2), map.collect());
            assert_eq!(race(&map, writes, |map| map.get(key)).1, expected);
            assert_eq!(map.scan(), [0, 1]);
        });
    }
}

#[test]
fn a_stale_pin_uses_no_overflow_bucket_that_is_born_later() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        let writes = |map: &Map| {
            map.outdate_pins();
            toggle(map, &[2, 1, 2]);
            map.free();
        };
        map.enter(|access| {
            let pin = access.pin(hash(4));
            assert!(race(&map, writes, |_| map.find_under(access, pin, 4)).1.is_none());
        });
    });
}

#[test]
fn two_writers_in_one_chain() {
    model(2, || {
        let map = Map::with(&[0]);
        race(&map, |map| map.insert(1, 1), |map| map.insert(2, 2));
        assert_eq!(map.scan(), [0, 1, 2]);
    });
    model(2, || {
        let (first, second) = race(&Map::with(&[0]), |map| map.remove(0), |map| map.remove(0));
        assert_ne!(first, second);
    });
    model(2, || {
        let olds = race(&Map::with(&[0]), |map| map.put(0, 1), |map| map.put(0, 2));
        assert!(matches!(olds, (Some(0), Some(1)) | (Some(2), Some(0))), "{olds:?}");
    });
}

#[test]
fn a_read_against_growth_and_the_old_arrays_free() {
    let grow = |map: &Map| (map.resize(2, 1), map.free());
    model(2, move || assert_eq!(race(&Map::with(&[0, 1, 3]), grow, |map| map.get(3)).1, Some(3)));
    model(2, move || assert_eq!(race(&Map::with(&[0, 1]), grow, |map| search(map, 1)).1, Some(1)));
}

/// The root stays, and its first segment goes.
#[test]
fn a_read_against_the_free_of_a_segment() {
    model(2, || {
        let map = Map::with(&[0, 2, 4]);
        map.resize(4, 4);
        let grow = |map: &Map| (map.resize(8, 2), map.free());
        assert_eq!(race(&map, grow, |map| map.get(4)).1, Some(4));
        assert_eq!((map.buckets(), map.scan()), (4, vec![0, 2, 4]));
    });
}

/// The key's new bucket is written after its segment has been published.
#[test]
fn a_reader_who_finds_its_segment_gone_finds_its_bucket_in_the_next_array() {
    model(2, || {
        let map = Map::with(&[1]);
        map.resize(4, 4);
        assert_eq!(race(&map, |map| search(map, 1), |map| map.resize(1, 2)).0, Some(1));
        assert_eq!(map.buckets(), 2);
    });
}

#[test]
fn a_stale_pin_uses_no_array_that_is_born_later() {
    model(1, || {
        let map = Map::with(&[1]);
        let resize_twice = |map: &Map| (map.resize(4, 3), map.resize(0, 3), map.free());
        assert_eq!(race(&map, resize_twice, |map| search(map, 1)).1, Some(1));
    });
}

#[test]
fn a_batch_of_evictions_that_stalls_holds_only_its_own_segments() {
    model(0, || {
        let (map, mut held) = (Map::with(&[]), None);
        let (resident, collector) = (map.admit(0, None), map.domain.collector());
        // Eight segments.
        map.resize(16, 15);
        map.free();
        let mut victims = vec![Victim { resident, timer: None }];
        let stall = |_| {
            map.resize(32, 16);
            map.collect();
            held = Some(collector.held().0);
        };
        map.enter(|access| evict_all::<Home>(access.local(), &mut victims, |_| None, stall));
        // The directory, and one segment.
        assert_eq!(held, Some(2));
    });
}

#[test]
fn an_eviction_against_growth_and_the_old_arrays_free() {
    model(2, || {
        let map = Map::with(&[0]);
        let resident = map.admit(1, None);
        let grow = |map: &Map| (map.resize(2, 1), map.free());
        assert_eq!(race(&map, grow, |map| map.evict(resident, None)).1, Some(1));
        assert_eq!(map.scan(), [0]);
    });
}

#[test]
fn a_read_against_growth_and_its_entrys_free() {
    model(2, || {
        let writes = |map: &Map| (map.resize(2, 1), map.remove(3), map.free());
        let (read, _) = race(&Map::with(&[0, 1, 3]), |map| map.get(3), writes);
        assert!(matches!(read, None | Some(3)));
    });
}

#[test]
fn an_overwrite_in_place_against_growth() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        let (old, _) = race(&map, |map| map.displace(1, 9), |map| (map.resize(2, 1), map.free()));
        assert_eq!((old, map.get(1)), (Some(1), Some(9)));
    });
}

#[test]
fn a_write_against_growth() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        race(&map, |map| (map.insert(1, 9), map.insert(2, 2)), |map| map.resize(2, 1));
        assert_eq!((map.scan(), map.get(1)), (vec![0, 1, 2], Some(9)));
    });
}

#[test]
fn a_write_against_shrinking() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        map.resize(2, 1);
        race(&map, |map| map.insert(1, 9), |map| map.resize(0, 1));
        assert_eq!((map.scan(), map.get(1)), (vec![0, 1], Some(9)));
    });
}

#[test]
fn a_scan_against_growth_and_against_shrinking() {
    for (before, after) in [(0, 2), (2, 0)] {
        model(1, move || {
            let map = Map::with(&[1]);
            map.resize(before, 1);
            assert_eq!(race(&map, Map::scan, |map| map.resize(after, 1)).0, [1]);
        });
    }
}

/// The lock is taken for the lower half, and reaches the entries of both.
#[test]
fn what_is_unlinked_from_a_merged_chain_is_gone_from_both_of_its_halves() {
    model(2, || {
        let map = Map::with(&[1]);
        map.resize(2, 1);
        let remove = |map: &Map| {
            let removed = map.enter(|access| map.unlink(&mut access.lock(0), 1));
            (removed.map(|removed| map.retire(removed, Haste::Values)), map.get(1))
        };
        let (_, seen) = race(&map, |map| map.resize(0, 1), remove);
        assert!(matches!(seen, (Some(1), None) | (None, Some(1))), "{seen:?}");
    });
}
