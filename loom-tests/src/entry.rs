//! Who owns an entry, its value, its kind and a placeholder, and which times go with a value.

use std::sync::Arc;

use chickadee::internals::{
    Garbage, Haste, KindSettings, Lifespan, NEVER, Placeholder, Selector, Stamps, Times,
};

use crate::map::{Key, Map, hash};
use crate::{Drops, explored, model, race, spawn};

#[test]
fn two_overwrites_in_place_return_different_values() {
    model(2, || {
        let map = Map::with(&[0]);
        let (first, second) = race(&map, |map| map.displace(0, 1), |map| map.displace(0, 2));
        let seen = [first, second, map.get(0)].map(Option::unwrap);
        assert!(seen == [0, 1, 2] || seen == [2, 0, 1], "{seen:?}");
        map.assert_freed(2);
    });
}

#[test]
fn an_overwrite_in_place_against_a_remove_and_its_free() {
    model(2, || {
        let map = Map::with(&[0]);
        let olds = race(&map, |map| map.displace(0, 9), |map| (map.remove(0), map.free()).0);
        assert!(matches!(olds, (Some(0), Some(9)) | (None, Some(0))), "{olds:?}");
    });
}

#[test]
fn exactly_one_of_an_eviction_and_a_remove_gets_the_entry() {
    model(2, || {
        let map = Map::with(&[]);
        let resident = map.admit(0, None);
        let olds = race(&map, |map| map.remove(0), |map| map.evict(resident, None));
        assert!(matches!(olds, (Some(0), None) | (None, Some(0))), "{olds:?}");
        map.assert_freed(1);
        assert_eq!((map.keys.count(), map.scan()), (1, vec![]));
    });
}

#[test]
fn an_eviction_and_an_overwrite_in_place_get_each_value_once() {
    model(2, || {
        let map = Map::with(&[]);
        let resident = map.admit(0, None);
        let olds = race(&map, |map| map.displace(0, 9), |map| map.evict(resident, None));
        let seen = (olds, map.get(0));
        let expected =
            [((None, Some(0)), None), ((Some(0), Some(9)), None), ((Some(0), None), Some(9))];
        assert!(expected.contains(&seen), "{seen:?}");
        map.assert_freed(if seen.1.is_some() { 1 } else { 2 });
    });
}

#[test]
fn a_read_against_an_eviction_and_its_free() {
    model(2, || {
        let map = Map::with(&[]);
        let resident = map.admit(0, None);
        let (read, _) = race(&map, |map| map.get(0), |map| map.evict(resident, None));
        assert!(matches!(read, Some(0) | None));
        map.assert_freed(1);
    });
}

/// The entry stays linked, and its value is freed without it.
#[test]
fn a_read_against_a_kill_and_its_free() {
    model(2, || {
        let map = Map::with(&[]);
        let resident = map.admit(0, None);
        let kill = |map: &Map| {
            // SAFETY: no other thread writes.
            let killed = unsafe { resident.kill(|_| Some(chickadee::RemovalCause::Evicted)) };
            let removed = killed.ok().unwrap();
            assert_eq!(map.get(0), None);
            map.retire(removed, Haste::Values)
        };
        assert!(matches!(race(&map, |map| map.get(0), kill).0, Some(0) | None));
        map.assert_freed(1);
        assert_eq!((map.get(0), map.keys.count()), (None, 0));
    });
}

/// The old entry still has the policy's hold, so it loses its value while a reader may be at it.
#[test]
fn a_search_that_finds_a_replaced_entry_empty_finds_the_new_one() {
    model(2, || {
        let map = Map::with(&[]);
        let _resident = map.admit(0, None);
        let search = |map: &Map| map.enter(|access| map.read(map.search(access, 0)));
        let (read, ()) = race(&map, search, |map| (map.insert(0, 9), map.free()).1);
        assert!(matches!(read, Some(0 | 9)));
    });
}

const OLD_LIFE: Lifespan = Lifespan { written: 1, deadline: 10 };
const NEW_LIFE: Lifespan = Lifespan { written: 2, deadline: 20 };

fn renew(map: &Map) -> Option<u32> {
    map.overwrite(0, || Arc::new(map.values.value(9)), Some(NEW_LIFE))
}

#[test]
fn a_reader_never_judges_a_value_by_anothers_times() {
    type Field = fn(Times<'_>) -> u64;
    let fields: [(Field, [u64; 2]); 7] = [
        (|times| times.lifespan().written, [1, 2]),
        (|times| times.deadline(), [10, 20]),
        (|times| times.idle(5), [4, 3]),
        (|times| times.last_used(), [1, 2]),
        (|times| times.due(), [6, 7]),
        (|times| times.is_live(6).into(), [0, 1]),
        (|times| times.touch_within(6, 6, 9).into(), [0, 1]),
    ];
    for (field, [old, new]) in fields {
        model(2, move || {
            let map = Map::new(&[], KindSettings { idle_limit: 5, ..Default::default() }, None);
            let _resident = map.admit(0, Some(OLD_LIFE));
            let read = |map: &Map| {
                map.enter(|access| {
                    let found = map.find(access, 0).unwrap();
                    let time = field(found.entry().times().unwrap());
                    let is_judged = !found.is_marked() && found.is_current();
                    (map.read(Some(found)).unwrap(), is_judged.then_some(time))
                })
            };
            let seen = race(&map, renew, read).1;
            let expected = [(0, None), (0, Some(old)), (9, None), (9, Some(new))];
            assert!(expected.contains(&seen), "{seen:?}");
        });
    }
}

#[test]
fn expiry_never_takes_a_value_that_has_just_been_given_a_new_life() {
    model(2, || {
        let map = Map::with(&[]);
        let resident = map.admit(0, Some(OLD_LIFE));
        let seen = (race(&map, renew, |map| map.evict(resident, Some(10))), map.get(0));
        assert!(matches!(seen, ((Some(0), None), Some(9)) | ((None, Some(0)), None)), "{seen:?}");
    });
}

#[test]
fn the_last_hold_retires_the_entry_with_its_value_unless_that_has_gone_ahead() {
    model(2, || {
        let map = Map::with(&[]);
        let (handle, removed) = (map.admit(0, None).into_handle(), map.take(0).unwrap());
        let theirs = Arc::clone(&map);
        explored(|| {
            let policy = spawn(move || {
                theirs.keys.read(&theirs.kind.select(handle.entry()).unwrap().key().1);
                theirs.dispose(Haste::Everything, |garbage| handle.release(garbage));
            });
            map.keys.read(&map.kind.select(removed.entry()).unwrap().key().1);
            map.retire(removed, Haste::Everything);
            policy.join().unwrap();
        });
        assert_eq!((map.keys.count(), map.values.count()), (1, 1));
    });
}

#[test]
fn a_kind_is_dropped_after_its_handle_and_its_last_entry() {
    model(3, || {
        let drops = Drops::default();
        let probe = Arc::new(drops.value(1));
        let theirs = Arc::clone(&probe);
        let map = Map::listening(&[0], Box::new(move |_, _, _| _ = theirs.get()));
        let removed = map.take(0).unwrap();
        let Map { kind, domain, .. } = Arc::into_inner(map).unwrap();
        explored(|| {
            let dropping = spawn(move || _ = (probe.get(), drop(probe), drop(kind)));
            let entered = domain.enter();
            let mut garbage = Garbage::new(entered.local(), Haste::Everything);
            removed.report();
            loom::thread::yield_now();
            removed.release(&mut garbage);
            garbage.free();
            dropping.join().unwrap();
        });
        assert_eq!(drops.count(), 1);
    });
}

/// Each value that is retired without its entry has a hold of its own.
#[test]
fn a_kind_outlives_every_value_and_no_more() {
    model(0, || {
        let drops = Drops::default();
        let probe = drops.value(1);
        let map = Map::listening(&[0], Box::new(move |_, _, _| _ = probe.get()));
        let resident = map.admit(1, None);
        let guard = map.guard(0).unwrap();
        map.remove(0);
        map.displace(1, 2);
        map.remove(1);
        map.collect();
        drop(guard);
        let Map { kind, domain, values, .. } = Arc::into_inner(map).unwrap();
        drop(kind);
        assert_eq!((drops.count(), values.count()), (0, 2));
        resident.into_handle().release(&mut Garbage::new(domain.enter().local(), Haste::Later));
        drop(domain);
        assert_eq!((drops.count(), values.count()), (1, 3));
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
    type Timed = (Stamps, KindSettings);
    fn times((stamps, settings): &Timed) -> Times<'_> {
        Times::new(stamps, settings)
    }
    let hits: [fn(&Timed) -> bool; 2] =
        [|timed| times(timed).touch(4), |timed| times(timed).touch_within(4, 4, 1)];
    for hit in hits {
        model(3, move || {
            let stamps = Stamps::new(Lifespan { written: 0, deadline: NEVER }, 0);
            let timed = Arc::new((stamps, KindSettings { idle_limit: 5, ..Default::default() }));
            let is_live = |timed: &Timed| times(timed).is_live(5);
            let (hit, live) = race(&timed, hit, is_live);
            assert_eq!((live, is_live(&timed)), (hit, hit));
        });
    }
}
