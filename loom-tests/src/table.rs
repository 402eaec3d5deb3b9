//! Reads, writes and scans against changes to a chain, and against resizing.

use crate::map::Map;
use crate::{model, race};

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
        let writes = |map: &Map| {
            map.enter(|access| {
                let insert =
                    |key| _ = map.link(access, map.lock_unfenced(access, key), key, key, false);
                insert(2);
                _ = map.unlink(map.lock_unfenced(access, 0), 0);
                insert(3);
            });
        };
        assert_eq!(race(&Map::with(&[0, 1]), |map| map.get(1), writes).0, Some(1));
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
fn a_read_against_the_pruning_of_a_bucket_on_its_way() {
    model(2, || {
        let map = Map::with(&[0, 1, 2, 3]);
        let writes = |map: &Map| (map.remove(3), map.remove(2), map.free());
        assert_eq!(race(&map, |map| map.get(1), writes).0, Some(1));
        assert_eq!(map.scan(), [0, 1]);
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
        let olds = race(&Map::with(&[0]), |map| map.put(0, 1, false), |map| map.put(0, 2, false));
        assert!(matches!(olds, (Some(0), Some(1)) | (Some(2), Some(0))), "{olds:?}");
    });
}

#[test]
fn a_read_against_growth_and_the_old_arrays_free() {
    model(2, || {
        let grow = |map: &Map| (map.resize(2), map.free());
        assert_eq!(race(&Map::with(&[0, 1, 3]), |map| map.get(3), grow).0, Some(3));
    });
    model(2, || {
        let search = |map: &Map| {
            map.enter(|access| access.find(&map.kind, crate::map::hash(1), &map.query(1)).is_some())
        };
        assert!(race(&Map::with(&[0, 1]), search, |map| (map.resize(2), map.free())).0);
    });
}

#[test]
fn a_read_of_a_guarded_entry_against_growth_and_the_entrys_free() {
    model(2, || {
        let map = Map::with(&[]);
        map.put(1, 1, true);
        let (read, _) =
            race(&map, |map| map.get(1), |map| (map.resize(2), map.remove(1), map.free()));
        assert!(matches!(read, None | Some(1)));
    });
}

#[test]
fn an_overwrite_in_place_against_growth() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        let (old, _) =
            race(&map, |map| map.displace(1, 9, false), |map| (map.resize(2), map.free()));
        assert_eq!((old, map.get(1)), (Some(1), Some(9)));
    });
}

#[test]
fn a_write_against_growth() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        race(&map, |map| (map.insert(1, 9), map.insert(2, 2)), |map| map.resize(2));
        assert_eq!((map.scan(), map.get(1)), (vec![0, 1, 2], Some(9)));
    });
}

#[test]
fn a_write_and_a_scan_against_shrinking() {
    model(2, || {
        let map = Map::with(&[0, 1]);
        map.resize(2);
        let (keys, ()) = race(&map, |map| (map.insert(1, 9), map.scan()).1, |map| map.resize(0));
        assert_eq!((keys, map.get(1)), (vec![0, 1], Some(9)));
    });
}
