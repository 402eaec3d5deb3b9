//! Caps, minimums and `invalidate_all`.

use std::sync::Arc;

use chickadee::Compute;

use crate::cache::{World, room_for};
use crate::{model, race, spawn};

#[test]
fn a_writer_keeps_its_cap_beside_another_threads_round() {
    model(1, || {
        let world = World::with(room_for(8), |tenant| tenant.max_entries(1));
        world.insert(0, 0);
        race(&world, |world| world.insert(1, 1), |world| world.cache.maintain());
        assert_eq!(world.entries.len(), 1);
        world.cache.validate();
    });
}

#[test]
fn an_overwrite_in_place_against_its_entrys_eviction_under_a_cap() {
    model(1, || {
        let world = World::with(room_for(8), |tenant| tenant.max_entries(1));
        world.insert(0, 0);
        race(&world, |world| world.insert(0, 5), |world| world.insert(1, 1));
        let seen = (world.get(0), world.get(1));
        assert!(matches!(seen, (Some(5), None) | (None, Some(1))), "{seen:?}");
        world.cache.validate();
    });
}

#[test]
fn a_minimum_gives_nothing_while_an_outsiders_event_is_in_an_idle_threads_ring() {
    model(0, || {
        let world = World::with(room_for(2), |tenant| tenant.min_entries(2));
        let others = Arc::new(world.cache.namespace::<u32, u32>("others").build());
        world.insert(0, 0);
        let theirs = Arc::clone(&others);
        spawn(move || drop(theirs.insert(0, 0))).join().unwrap();
        world.insert(1, 1);
        assert_eq!((world.entries.len(), others.len()), (2, 0));
    });
}

#[test]
fn an_outsider_that_races_for_a_minimums_room_loses() {
    model(1, || {
        let world = World::with(room_for(1), |tenant| tenant.min_entries(1));
        let others = world.cache.namespace::<u32, u32>("others").build();
        race(&world, |world| world.insert(0, 7), |_| others.insert(0, 0));
        assert_eq!((world.get(0), others.len()), (Some(7), 0));
        world.cache.validate();
    });
}

#[test]
fn an_increment_comes_wholly_before_or_after_invalidate_all() {
    fn against(world: Arc<World>) {
        world.insert(0, 10);
        let increment = |world: &World| {
            let next = |old: Option<&crate::Probe>| old.map_or(0, |old| old.get()) + 1;
            // With a size of its own, it cannot be stored in place.
            let options = chickadee::InsertOptions::new().size(1);
            let stored = world
                .entries
                .compute(&0, |old| Compute::PutWith(world.drops.value(next(old)), options));
            stored.ok().flatten().map(|value| value.get())
        };
        let ((), stored) = race(&world, |world| world.entries.invalidate_all(), increment);
        assert!(matches!((stored, world.get(0)), (Some(11), None) | (Some(1), Some(1))));
        world.cache.validate();
        world.cache.maintain();
        assert_eq!(world.cache.len(), usize::from(stored == Some(1)));
    }
    model(2, || against(World::new(room_for(4))));
    model(2, || against(World::with(room_for(4), |tenant| tenant.max_entries(2))));
}
