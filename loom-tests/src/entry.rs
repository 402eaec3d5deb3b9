//! Who owns an entry, its value, its kind and a placeholder.

use std::sync::Arc;
use std::time::Duration;

use chickadee::internals::{EntryHandle, Lifespan, NEVER, Placeholder, Retired, Stamps, Times};
use chickadee::{Clock, ManualClock, RemovalCause};
use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::map::{Key, Map, hash};
use crate::{Drops, explored, model, race, spawn};

#[test]
fn two_overwrites_in_place_return_different_values() {
    model(2, || {
        let map = Map::with(&[0]);
        let (first, second) =
            race(&map, |map| map.displace(0, 1, false), |map| map.displace(0, 2, false));
        let seen = [first, second, map.get(0)].map(Option::unwrap);
        assert!(seen == [0, 1, 2] || seen == [2, 0, 1], "{seen:?}");
        map.assert_freed(2);
    });
}

#[test]
fn an_overwrite_in_place_against_a_remove_and_its_free() {
    model(2, || {
        let map = Map::with(&[0]);
        let olds = race(&map, |map| map.displace(0, 9, false), |map| (map.remove(0), map.free()).0);
        assert!(matches!(olds, (Some(0), Some(9)) | (None, Some(0))), "{olds:?}");
    });
}

/// A map with key 0, and the policy's hold on that.
fn resident() -> (Arc<Map>, EntryHandle) {
    let map = Map::with(&[]);
    let handle = map.enter(|access| map.link(access, access.lock(0), 0, 0, false).0);
    (map, handle)
}

#[test]
fn exactly_one_of_an_eviction_and_a_remove_gets_the_entry() {
    model(2, || {
        let (map, handle) = resident();
        let remove = |map: &Map| map.enter(|access| map.unlink(access.lock(0), 0).is_some());
        let (removed, killed) = race(&map, remove, |_| handle.kill(RemovalCause::Evicted).is_ok());
        assert_ne!(removed, killed);
    });
}

#[test]
fn the_last_hold_retires_the_entry_with_its_value_unless_that_has_gone_ahead() {
    model(3, || {
        let (map, handle) = resident();
        let (removed, mut items) =
            (map.enter(|access| map.unlink(access.lock(0), 0)).unwrap(), Vec::new());
        explored(|| {
            let policy = spawn(move || handle.release());
            removed.release(|item| items.push(item));
            items.extend(policy.join().unwrap());
        });
        let parts =
            [Retired::object, Retired::value].map(|part| items.iter().filter_map(part).count());
        assert_eq!(parts, [1, 1]);
    });
}

#[test]
fn a_kind_is_dropped_after_its_handle_and_its_last_entry() {
    model(3, || {
        let drops = Drops::default();
        let probe = Arc::new(drops.value(1));
        let theirs = Arc::clone(&probe);
        let map = Map::listening(&[0], Some(Box::new(move |_, _, _| _ = theirs.get())));
        let removed = map.enter(|access| map.unlink(access.lock(0), 0)).unwrap();
        let Map { kind, table, .. } = Arc::into_inner(map).unwrap();
        explored(|| {
            let dropping = spawn(move || _ = (probe.get(), drop(probe), drop(kind)));
            let entered = chickadee::internals::Entered::new(&table);
            let free = |item| table.collector().reclaim_now(entered.access().local(), [item]);
            removed.report();
            loom::thread::yield_now();
            removed.release(free);
            dropping.join().unwrap();
        });
        assert_eq!(drops.count(), 1);
    });
}

#[test]
fn a_placeholder_is_freed_after_its_owner_and_the_table_have_let_go() {
    model(3, || {
        let map = Map::with(&[]);
        let (placeholder, link) = map.enter(|access| {
            let key = Key(0, map.keys.value(0));
            let mut placeholder =
                Placeholder::new(access.scratch(), &map.kind, hash(0), key, false);
            let mut locked = access.lock(0);
            locked.link_placeholder(&mut placeholder);
            let index = locked.locate_placeholder(&placeholder).0.unwrap();
            (placeholder, locked.unlink_placeholder(index))
        });
        explored(|| {
            let writer = spawn(move || drop(link));
            map.keys.read(&placeholder.key().1);
            drop(placeholder);
            writer.join().unwrap();
        });
        assert_eq!(map.keys.count(), 1);
    });
}

#[test]
fn a_hit_and_idle_expiry_never_both_win() {
    model(3, || {
        let stamps = Arc::new(Stamps::new(Lifespan { written: 0, deadline: NEVER }, 0));
        let is_live = |stamps: &Stamps| Times::new(stamps, 5).is_live(5);
        let (hit, live) = race(&stamps, |stamps| Times::new(stamps, 5).touch(4), is_live);
        assert_eq!((live, is_live(&stamps)), (hit, hit));
    });
}

#[test]
fn whoever_sees_a_time_sees_the_writes_before_it() {
    model(2, || {
        let shared = Arc::new((ManualClock::new(), AtomicBool::new(false)));
        let start = shared.0.now();
        let ((now, written), ()) = race(
            &shared,
            |(clock, written)| (clock.now(), written.load(Relaxed)),
            |(clock, written)| {
                (written.store(true, Relaxed), clock.advance(Duration::from_secs(1))).1
            },
        );
        assert!(written || now == start);
    });
}
