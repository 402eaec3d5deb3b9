//! Loads of each kind against one another, and against writes.

use std::mem::ManuallyDrop;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use chickadee::{Compute, LoadLimit, ReadThrough, ReadThroughBuilder, Task};
use loom::future::block_on;
use loom::sync::Mutex;

use crate::cache::{World, room_for};
use crate::{Probe, model, race};

#[test]
fn two_callers_share_one_load() {
    model(1, || {
        let (first, second) =
            race(&World::new(room_for(4)), |world| world.load(1), |world| world.load(2));
        assert_eq!(first, second);
    });
}

/// The load reads a source, which the other thread changes before it calls `write`.
fn load_against(write: fn(&World)) -> Option<u32> {
    let shared = Arc::new((World::new(room_for(4)), Mutex::new(1)));
    race(
        &shared,
        |(world, source)| {
            drop(
                world.entries.get_or_insert_with(&0, || world.drops.value(*source.lock().unwrap())),
            )
        },
        |(world, source)| {
            *source.lock().unwrap() = 2;
            write(world);
        },
    );
    shared.0.get(0)
}

#[test]
fn a_load_against_remove() {
    model(1, || assert_ne!(load_against(|world| drop(world.entries.remove(&0))), Some(1)));
}

#[test]
fn a_load_against_clear() {
    model(1, || assert_ne!(load_against(|world| world.cache.clear()), Some(1)));
    model(1, || assert_ne!(load_against(|world| world.entries.clear()), Some(1)));
}

#[test]
fn a_load_against_insert() {
    model(1, || assert_eq!(load_against(|world| world.insert(0, 3)), Some(3)));
}

#[test]
fn a_leaders_cancellation_against_a_waiter() {
    fn against(waiter: fn(&World) -> u32) {
        let cancel = |world: &World| {
            let load = pin!(world.entries.get_or_insert_async(&0, std::future::pending()));
            drop(load.poll(&mut Context::from_waker(Waker::noop())));
        };
        let world = World::new(room_for(4));
        assert_eq!((race(&world, waiter, cancel).0, world.get(0)), (2, Some(2)));
    }
    model(1, || against(|world| world.load(2)));
    model(1, || {
        against(|world| {
            block_on(world.entries.get_or_insert_async(&0, async { world.drops.value(2) })).get()
        });
    });
}

#[test]
fn a_load_against_retain() {
    model(1, || assert_ne!(load_against(|world| world.entries.retain(|_, _| false)), Some(1)));
}

#[test]
fn a_caller_gets_the_error_of_its_own_loader_or_of_the_one_that_it_waited_for() {
    fn fail(world: &World, error: u32) -> (bool, u32) {
        let mut has_run = false;
        let result = world.entries.try_get_or_insert_shared(&0, || (has_run = true, Err(error)).1);
        (has_run, *result.err().unwrap())
    }
    model(1, || {
        let seen = race(&World::new(room_for(4)), |world| fail(world, 1), |world| fail(world, 2));
        let expected = [((true, 1), (true, 2)), ((true, 1), (false, 1)), ((false, 2), (true, 2))];
        assert!(expected.contains(&seen), "{seen:?}");
    });
}

type Builder = ReadThroughBuilder<u32, Probe>;

/// A cache that reads through to a source. Each task runs to its end inside `spawn`.
struct Through {
    world: Arc<World>,
    source: Arc<Mutex<Result<u32, ()>>>,
    entries: ReadThrough<u32, Probe, ()>,
}

impl Through {
    fn new(answer: Result<u32, ()>) -> Arc<Self> {
        Self::limited(answer, |builder| builder.max_loads(1))
    }

    fn limited(answer: Result<u32, ()>, limit: impl Fn(Builder) -> Builder) -> Arc<Self> {
        let (world, source) = (World::new(room_for(4)), Arc::new(Mutex::new(answer)));
        let run = |mut task: Task| {
            while task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
        };
        let (drops, theirs) = (world.drops.clone(), Arc::clone(&source));
        let load = move |_| {
            std::future::ready(theirs.lock().unwrap().map(|number| Some(drops.value(number))))
        };
        let entries =
            limit(world.entries.read_through(run)).remember_errors(Duration::MAX).build(load);
        Arc::new(Self { world, source, entries })
    }

    fn get(&self, key: u32) -> Option<u32> {
        // Loom cannot see the order that an `Arc` gives to its value's drop.
        block_on(self.entries.get(&key)).ok().map(|value| ManuallyDrop::new(value.unwrap()).get())
    }
}

#[test]
fn a_task_and_a_caller_share_one_load() {
    model(1, || {
        let (first, second) =
            race(&Through::new(Ok(1)), |through| through.get(0), |through| through.world.load(2));
        assert_eq!(first, Some(second));
    });
}

#[test]
fn a_key_that_queues_behind_the_last_task_is_not_stranded() {
    model(1, || {
        assert_eq!(
            race(&Through::new(Ok(1)), |through| through.get(0), |through| through.get(1)),
            (Some(1), Some(1))
        );
    });
}

#[test]
fn a_remove_beats_a_tasks_value_and_its_remembered_error() {
    for old in [Ok(1), Err(())] {
        model(1, move || {
            let through = Through::new(old);
            race(
                &through,
                |through| through.get(0),
                |through| {
                    *through.source.lock().unwrap() = Ok(2);
                    through.world.entries.remove(&0);
                },
            );
            assert_eq!(through.get(0), Some(2));
        });
    }
}

#[test]
fn a_load_against_invalidate_all() {
    model(1, || assert_ne!(load_against(|world| world.entries.invalidate_all()), Some(1)));
}

#[test]
fn a_key_that_queues_behind_anothers_permit_is_not_stranded() {
    model(1, || {
        let limit = LoadLimit::new(1);
        let both = [1, 2].map(|n| Through::limited(Ok(n), |builder| builder.shared_limit(&limit)));
        let seen = race(&Arc::new(both), |both| both[0].get(0), |both| both[1].get(0));
        assert_eq!(seen, (Some(1), Some(2)));
    });
}

#[test]
fn a_remove_wakes_a_refresh_that_hangs() {
    model(2, || {
        let (world, task) = (World::new(room_for(4)), Arc::new(std::sync::Mutex::new(None)));
        let spawned = Arc::clone(&task);
        let builder = world.entries.read_through(move |task| *spawned.lock().unwrap() = Some(task));
        let through = builder.build(|_| std::future::pending::<Result<_, ()>>());
        through.refresh(&0);
        let task: Task = task.lock().unwrap().take().unwrap();
        race(&world, |world| drop(world.entries.remove(&0)), |_| block_on(task));
        assert_eq!(world.load(2), 2);
    });
}

/// Adds 1 to the key's value, and returns how often it had to decide.
fn increment(world: &World) -> u32 {
    let mut runs = 0;
    let decide = |old: Option<Arc<Probe>>| {
        runs += 1;
        // Loom cannot see the order that an `Arc` gives to its value's drop.
        let old = old.map_or(0, |old| ManuallyDrop::new(old).get());
        std::future::ready(Compute::Put(world.drops.value(old + 1)))
    };
    std::mem::forget(block_on(world.entries.compute_async(&0, decide)));
    runs
}

#[test]
fn two_async_computes_take_turns() {
    model(1, || {
        let world = World::new(room_for(4));
        assert_eq!((race(&world, increment, increment), world.get(0)), ((1, 1), Some(2)));
    });
}

#[test]
fn an_async_compute_against_insert() {
    model(1, || {
        let world = World::new(room_for(4));
        let (runs, ()) = race(&world, increment, |world| world.insert(0, 10));
        let seen = (runs, world.get(0).unwrap());
        assert!([(1, 10), (1, 11), (2, 11)].contains(&seen), "{seen:?}");
    });
}

#[test]
fn an_async_compute_that_is_dropped_gives_up_its_turn() {
    model(1, || {
        let cancel = |world: &World| {
            let compute = pin!(world.entries.compute_async(&0, |_| std::future::pending()));
            drop(compute.poll(&mut Context::from_waker(Waker::noop())));
        };
        let world = World::new(room_for(4));
        assert_eq!((race(&world, increment, cancel).0, world.get(0)), (1, Some(1)));
    });
}
