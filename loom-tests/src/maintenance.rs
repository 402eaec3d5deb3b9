//! Events, partitions, debts and deadlines, and the flag for leftovers.

use std::sync::Arc;

use chickadee::internals::{Domain, ErasedKeyspace, Leftovers, Listing, Table, Tenants, Wait};
use chickadee::{InsertOptions, Namespace, Policy, Priority};
use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::cache::{SECOND, World, room_for};
use crate::{model, part_of_model, race};

#[test]
fn either_a_sweep_finds_the_work_or_the_flag_is_set_again() {
    model(3, || {
        let shared = Arc::new((Leftovers::default(), AtomicBool::new(false)));
        shared.0.watch();
        shared.0.note();
        let ((), found) = race(
            &shared,
            |(leftovers, work)| (work.store(true, Relaxed), leftovers.note()).1,
            |(leftovers, work)| (leftovers.clear(), work.load(Relaxed)).1,
        );
        assert!(found || shared.0.are_any());
    });
}

#[test]
fn a_tenants_deadline_is_not_lost_while_another_thread_has_the_register() {
    model(3, || {
        let (domain, tenants) = (Domain::new(), Arc::new(Tenants::new()));
        let space =
            Box::leak(Box::new(ErasedKeyspace::new("tenant", Arc::new(Table::new(&domain)))));
        let mut register = tenants.lock(Wait::Allowed).unwrap();
        let (tenant, due) = (register.enrol(space), |due| Listing { due, ..Listing::EMPTY });
        for listing in [due(5), Listing::EMPTY] {
            tenants.relist(tenant, listing, Some(&mut register));
        }
        race(
            &tenants,
            move |tenants| tenants.relist(tenant, due(7), None),
            |tenants| tenants.review_next_due(&mut register),
        );
        assert_eq!(tenants.next_due(), 7);
    });
}

/// Under a classic policy each write applies its own event at once. Values with no destructor spare it some fences.
fn eager_numbers(room: usize) -> Arc<Namespace<u32, u32>> {
    let entries = room_for(room).policy(Policy::Lru).build().namespace("numbers").build();
    entries.insert(9, 9);
    Arc::new(entries)
}

#[test]
fn an_entry_never_arrives_or_its_departure_finds_it() {
    let run = || {
        let entries = eager_numbers(8);
        let (removed, _) =
            race(&entries, |entries| entries.remove(&0).is_some(), |entries| entries.insert(0, 0));
        assert_eq!(entries.contains(&0), !removed);
        entries.cache().validate();
    };
    model(1, run);
    // It takes two preemptions to show that the departure needs its fence.
    part_of_model(2, 2000, run);
}

#[test]
fn an_heir_never_takes_its_place_or_its_departure_finds_it() {
    model(1, || {
        let entries = eager_numbers(8);
        race(&entries, |entries| entries.remove(&9), |entries| entries.insert(9, 1));
        entries.cache().validate();
    });
}

/// The lock's holder only replaces an entry, and so does not look at the totals.
#[test]
fn a_round_that_has_blocked_a_writer_sees_its_debt() {
    model(1, || {
        let entries = eager_numbers(1);
        race(&entries, |entries| entries.try_insert(0, 0).is_ok(), |entries| entries.insert(9, 1));
        assert_eq!(entries.len(), 1);
        entries.cache().validate();
    });
}

#[test]
fn a_ring_loses_no_event_while_another_thread_drains_it() {
    model(1, || {
        let world = World::new(room_for(8));
        world.insert(0, 0);
        let writes = |world: &World| {
            (1..4).for_each(|key| {
                assert!(world.entries.insert(key, world.drops.value(key)).is_none())
            })
        };
        race(&world, |world| world.cache.maintain(), writes);
        assert_eq!(world.cache.len(), 4);
        world.cache.validate();
    });
}

#[test]
fn a_writer_evicts_an_entry_whose_event_is_in_another_threads_ring() {
    model(1, || {
        let world = World::new(room_for(1));
        world.insert(0, 0);
        race(&world, |world| world.insert(1, 1), |world| world.get(0));
        assert_eq!((world.get(0), world.get(1)), (None, Some(1)));
        world.cache.validate();
    });
}

#[test]
fn two_partitions_make_room_once_for_each_writer() {
    model(1, || {
        let world = World::new(room_for(2).shards(2));
        (0..4).for_each(|key| world.insert(key, key));
        race(&world, |world| world.insert(4, 4), |world| world.insert(5, 5));
        assert!(
            matches!(world.cache.len(), 1 | 2)
                && (world.get(4).is_some() || world.get(5).is_some())
        );
        world.cache.validate();
    });
}

#[test]
fn a_victim_that_a_writer_removes_is_booked_out_once() {
    model(1, || {
        let world = World::new(room_for(1));
        world.insert(0, 0);
        race(&world, |world| drop(world.entries.remove(&0)), |world| world.insert(1, 1));
        assert_eq!((world.cache.len(), world.get(1)), (1, Some(1)));
        world.cache.validate();
    });
}

#[test]
fn a_victim_that_a_writer_replaces_leaves_the_cache_within_its_limit() {
    model(1, || {
        let world = World::new(room_for(1));
        world.insert(0, 0);
        race(&world, |world| world.resize(2), |world| world.insert(1, 1));
        assert_eq!(world.cache.len(), 1);
        world.cache.validate();
    });
}

#[test]
fn a_debt_that_is_left_to_the_holder_of_a_lock_is_paid() {
    fn try_insert(world: &World, key: u32) {
        drop(world.entries.try_insert(key, world.drops.value(key)));
    }
    let others: [fn(&World); 2] = [|world| world.cache.maintain(), |world| try_insert(world, 2)];
    for other in others {
        model(1, move || {
            let world = World::new(room_for(1));
            world.insert(0, 0);
            race(&world, |world| try_insert(world, 1), other);
            assert_eq!(world.cache.len(), 1);
            world.cache.validate();
        });
    }
}

#[test]
fn a_higher_priority_that_races_for_the_last_room_keeps_it() {
    for priority in [Priority::Critical, Priority::Pinned] {
        model(1, move || {
            let (world, options) =
                (World::warm(room_for(1)), InsertOptions::new().priority(priority));
            let high =
                |world: &World| world.entries.insert_with(0, world.drops.value(0), options).is_ok();
            assert!(race(&world, |world| world.insert(1, 1), high).1);
            assert_eq!((world.get(0), world.cache.len()), (Some(0), 1));
            world.cache.validate();
        });
    }
}

/// Key 9 is the oldest, and would be the victim if key 0 were not known to have expired.
#[test]
fn a_deadline_in_a_ring_is_not_forgotten_by_a_drain() {
    model(1, || {
        let world = World::new(room_for(2));
        world.insert(9, 9);
        world.cache.maintain();
        let expiring = |world: &World| {
            let options = InsertOptions::new().time_to_live(SECOND);
            world.entries.insert_with(0, world.drops.value(0), options).unwrap();
        };
        race(&world, expiring, |world| world.cache.maintain());
        world.clock.advance(SECOND);
        world.insert(1, 1);
        assert_eq!((world.get(9), world.get(1)), (Some(9), Some(1)));
    });
}
