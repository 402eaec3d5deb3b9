//! Races through the public API, from end to end.

use std::sync::Arc;
use std::time::Duration;

use chickadee::{
    Cache, CacheBuilder, Clock, Compute, InsertOptions, Maintenance, ManualClock, Namespace,
    NamespaceBuilder,
};
use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
use loom::sync::mpsc;

use crate::{Drops, Probe, model, race, whole_model};

pub const SECOND: Duration = Duration::from_secs(1);

pub struct World {
    pub cache: Cache,
    pub entries: Namespace<u32, Probe>,
    pub clock: ManualClock,
    pub drops: Drops,
}

pub fn room_for(entries: usize) -> CacheBuilder {
    Cache::builder(usize::MAX).max_entries(entries).seed(0)
}

impl World {
    pub fn new(builder: CacheBuilder) -> Arc<World> {
        Self::with(builder, |namespace| namespace)
    }

    pub fn with(
        builder: CacheBuilder,
        settings: fn(NamespaceBuilder<u32, Probe>) -> NamespaceBuilder<u32, Probe>,
    ) -> Arc<World> {
        let clock = ManualClock::new();
        let cache = builder.clock(clock.clone()).build();
        Arc::new(World {
            entries: settings(cache.namespace("model")).build(),
            cache,
            clock,
            drops: Drops::default(),
        })
    }

    /// As [`new`](Self::new), once this thread has made what a first write does. A race over that has many schedules.
    pub fn warm(builder: CacheBuilder) -> Arc<World> {
        let world = Self::new(builder);
        world.entries.insert(63, Drops::default().value(0));
        world.entries.remove(&63);
        world
    }

    pub fn get(&self, key: u32) -> Option<u32> {
        self.entries.get(&key).map(|value| value.get())
    }

    pub fn insert(&self, key: u32, number: u32) {
        self.entries.insert(key, self.drops.value(number));
    }

    /// Overwrites key 0 with an entry of another size, which cannot be done in place.
    pub fn resize(&self, number: u32) {
        let options = InsertOptions::new().size(1 + number as usize);
        assert!(self.entries.insert_with(0, self.drops.value(number), options).is_ok());
    }

    pub fn load(&self, number: u32) -> u32 {
        self.entries.get_or_insert_with(&0, || self.drops.value(number)).get()
    }
}

#[test]
fn a_read_against_an_eviction_and_its_free() {
    model(1, || {
        let world = World::new(room_for(1));
        world.insert(0, 0);
        let (read, ()) = race(
            &world,
            |world| world.get(0),
            |world| (world.insert(1, 1), world.cache.maintain()).1,
        );
        assert!(matches!(read, Some(0) | None));
        world.cache.maintain();
        assert_eq!((world.get(0), world.get(1), world.drops.count()), (None, Some(1), 1));
    });
}

#[test]
fn two_writers_leave_the_cache_within_its_limit() {
    model(1, || {
        let world = World::warm(room_for(1));
        race(&world, |world| world.insert(0, 0), |world| world.insert(1, 1));
        assert_eq!(world.cache.len(), 1);
        world.cache.validate();
    });
}

#[test]
fn a_writer_that_cannot_wait_leaves_the_cache_within_its_limit() {
    model(1, || {
        let world = World::warm(room_for(1));
        let try_insert = |world: &World| world.entries.try_insert(0, world.drops.value(0)).is_ok();
        race(&world, try_insert, |world| world.insert(1, 1));
        assert_eq!(world.cache.len(), 1);
        world.cache.validate();
    });
}

#[test]
fn an_entrys_two_events_may_come_in_either_order() {
    model(1, || {
        let world = World::warm(room_for(1));
        let (removed, ()) =
            race(&world, |world| world.entries.remove(&0).is_some(), |world| world.insert(0, 0));
        assert_eq!(world.cache.is_empty(), removed);
        world.cache.validate();
    });
}

#[test]
fn a_writer_that_finds_the_ring_full_loses_nothing() {
    model(1, || {
        let world = World::new(room_for(8));
        (0..3).for_each(|number| world.resize(number));
        race(&world, |world| world.resize(3), |world| world.resize(4));
        world.cache.maintain();
        assert_eq!(world.drops.count(), 4);
    });
}

#[test]
fn an_overwrite_in_place_against_gathering_the_bags() {
    model(1, || {
        let world = World::new(room_for(8));
        (0..2).for_each(|number| world.insert(0, number));
        race(&world, |world| world.insert(0, 2), |world| world.cache.maintain());
        world.cache.maintain();
        assert_eq!((world.get(0), world.drops.count()), (Some(2), 2));
    });
}

#[test]
fn an_overwrite_in_place_against_its_entrys_eviction() {
    model(1, || {
        let world = World::new(room_for(1));
        world.insert(0, 0);
        race(&world, |world| world.insert(0, 5), |world| world.insert(1, 1));
        let seen = (world.get(0), world.get(1));
        assert!(matches!(seen, (Some(5), None) | (None, Some(1))), "{seen:?}");
        world.cache.maintain();
        assert_eq!(world.drops.count(), 2);
        world.cache.validate();
    });
}

#[test]
fn an_overwrite_in_place_against_clear() {
    model(1, || {
        let world = World::new(room_for(4));
        world.insert(0, 1);
        let overwrite = |world: &World| world.entries.insert(0, world.drops.value(5)).is_some();
        let (replaced, ()) = race(&world, overwrite, |world| world.cache.clear());
        assert!(if replaced { world.get(0).is_none() } else { world.get(0) == Some(5) });
        world.cache.maintain();
        assert_eq!(world.drops.count(), 1 + usize::from(replaced));
    });
}

/// A namespace's `clear` and `iter` do nothing if its counts say that it is empty.
#[test]
fn a_namespace_never_looks_empty_while_its_only_entry_is_replaced() {
    fn against(check: fn(&World)) {
        let world = World::new(room_for(4));
        world.insert(0, 1);
        race(&world, |world| world.resize(5), check);
    }
    model(1, || against(|world| assert_eq!(world.entries.iter().count(), 1)));
    model(1, || {
        against(|world| {
            world.entries.clear();
            assert_ne!(world.get(0), Some(1));
        })
    });
}

#[test]
fn compute_loses_no_overwrite_in_place() {
    fn against(decide: fn(u32, &World) -> Compute<Probe>) -> (Option<u32>, Option<u32>) {
        let world = World::new(room_for(4));
        world.insert(0, 1);
        let overwrite = |world: &World| Some(world.entries.insert(0, world.drops.value(5))?.get());
        let compute = |world: &World| {
            drop(world.entries.compute(&0, |old| decide(old.unwrap().get(), world)))
        };
        (race(&world, overwrite, compute).0, world.get(0))
    }
    model(1, || {
        let seen = against(|old, world| Compute::Put(world.drops.value(10 * old)));
        assert!(matches!(seen, (Some(1), Some(50)) | (Some(10), Some(5))), "{seen:?}");
    });
    model(1, || {
        let seen = against(|old, _| if old == 1 { Compute::Remove } else { Compute::Keep });
        assert!(matches!(seen, (Some(1) | None, Some(5))), "{seen:?}");
    });
}

#[test]
fn an_insert_against_lowering_the_budget() {
    model(1, || {
        let world = World::warm(room_for(1));
        race(&world, |world| world.insert(0, 0), |world| world.cache.set_max_size(0));
        assert!(world.cache.is_empty());
    });
}

#[test]
fn expiry_against_an_overwrite() {
    model(1, || {
        let world = World::warm(room_for(4));
        world
            .entries
            .insert_with(0, world.drops.value(1), InsertOptions::new().time_to_live(SECOND))
            .unwrap();
        world.clock.advance(SECOND);
        race(&world, |world| world.cache.maintain(), |world| world.insert(0, 2));
        assert_eq!(world.get(0), Some(2));
        world.cache.validate();
    });
}

#[test]
fn a_slow_read_does_not_miss_a_key_that_was_overwritten_in_time() {
    model(2, || {
        let world = World::new(room_for(4));
        world
            .entries
            .insert_with(0, world.drops.value(1), InsertOptions::new().time_to_live(SECOND))
            .unwrap();
        let (read, ()) = race(
            &world,
            |world| world.get(0),
            |world| (world.insert(0, 2), world.clock.advance(SECOND)).1,
        );
        assert!(read.is_some());
    });
}

#[test]
fn a_read_does_not_miss_a_key_that_is_given_a_new_life_in_place() {
    model(1, || {
        let world = World::with(room_for(4), |entries| entries.time_to_live(2 * SECOND));
        world.insert(0, 1);
        world.clock.advance(SECOND);
        let renew = |world: &World| (world.insert(0, 2), world.clock.advance(SECOND));
        assert!(race(&world, |world| world.get(0), renew).0.is_some());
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
            |(clock, written)| (written.store(true, Relaxed), clock.advance(SECOND)).1,
        );
        assert!(written || now == start);
    });
}

/// Loom's sleeps never time out, so if a wake-up were lost, this would deadlock.
#[test]
fn the_background_thread_wakes_for_a_jump_of_the_clock() {
    whole_model(1, || {
        let (world, (sender, expired)) =
            (World::new(room_for(4).maintenance(Maintenance::Background)), mpsc::channel());
        let builder = world.cache.namespace::<u32, ()>("expiring");
        let entries = builder.on_removal(move |_, _, _| sender.send(()).unwrap());
        let entries = entries.time_to_live(SECOND).build();
        entries.insert(0, ());
        world.clock.advance(SECOND);
        expired.recv().unwrap();
    });
}

/// Says when it is dropped.
struct Farewell(Option<mpsc::Sender<()>>);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.iter().for_each(|sender| sender.send(()).unwrap());
    }
}

/// `write` takes key 0's value out in a way that calls for no drain, so only the thread can free it.
fn the_background_thread_frees_after(write: fn(&Namespace<u32, Farewell>)) {
    let (cache, (sender, dropped)) =
        (room_for(4).maintenance(Maintenance::Background).build(), mpsc::channel());
    let entries = cache.namespace::<u32, Farewell>("leaving").build_with_sizer(|_, _| 1);
    entries.insert(0, Farewell(Some(sender)));
    write(&entries);
    dropped.recv().unwrap();
}

#[test]
fn the_background_thread_wakes_for_a_replaced_entry() {
    fn replace(entries: &Namespace<u32, Farewell>) {
        assert!(entries.insert_with(0, Farewell(None), InsertOptions::new().size(9)).is_ok());
    }
    whole_model(1, || the_background_thread_frees_after(replace));
}

#[test]
fn the_background_thread_wakes_for_an_overwrite_in_place() {
    whole_model(1, || {
        the_background_thread_frees_after(|entries| drop(entries.insert(0, Farewell(None))));
    });
}
