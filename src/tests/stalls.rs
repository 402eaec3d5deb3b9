//! P1 and P4 beside a thread that the scheduler has stopped under a pin or a lock, where no user code runs.

use std::hash::{Hash, Hasher};
use std::pin::pin;
use std::sync::Arc;
use std::thread;

use super::tools::*;
use crate::maintenance::hold_locks;
use crate::sync::Wait;
use crate::table::Access;
use crate::{Cache, CacheBuilder, CacheKey, ManualClock, Priority, RejectReason};

/// It may carry a value, which shows how long it lives. Those from [`COLLIDING`] on have one hash.
#[derive(Clone)]
struct Key(u64, #[expect(dead_code, reason = "only its drop matters")] Option<Arc<Counted>>);

const COLLIDING: u64 = 1 << 40;

fn key(number: u64) -> Key {
    Key(number, None)
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.min(COLLIDING).hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Key {}

impl CacheKey for Key {
    type Value = Counted;
}

/// Runs `work` while another thread is stopped in `stall`, which calls its argument where it is to stop.
fn beside<R>(stall: impl FnOnce(&dyn Fn()) + Send, work: impl FnOnce() -> R) -> R {
    let turnstile = Turnstile::default();
    thread::scope(|scope| {
        let _closed = turnstile.close();
        scope.spawn(|| stall(&|| turnstile.pass()));
        turnstile.await_stopped(1);
        work()
    })
}

/// Runs `work` while look-ups of these keys are stopped under their pins.
fn beside_pins<R>(cache: &Cache, keys: &[u64], work: impl FnOnce() -> R) -> R {
    let stall = |stop: &dyn Fn()| {
        let (maintainer, reader) = (cache.engine.maintainer(), cache.engine.keyed_reader::<Key>());
        let entered = maintainer.domain().enter();
        let access = Access::new(maintainer.table(), entered.local());
        let _pins =
            Vec::from_iter(keys.iter().map(|&number| access.pin(reader.hash(&key(number)))));
        stop();
    };
    beside(stall, work)
}

/// What a workload has cost.
#[derive(Debug)]
struct Cost {
    /// The most values that were alive at once.
    peak: usize,
    /// A writer's work on garbage is its scans, and a look at each held item in some of them. It also scans while it waits.
    scans: u64,
    held_items: usize,
    held_bytes: u64,
}

type Workload = fn(&Cache, &Census);

/// Runs `setup`, and then `work` beside stalled look-ups of these keys. It checks that their pins have made the
/// writer do next to nothing more than it does without them, and that they keep nothing once they have ended.
fn cost_beside_pins(
    builder: fn() -> CacheBuilder,
    setup: Workload,
    keys: &[u64],
    work: Workload,
) -> Cost {
    let [unhindered, cost] = [&[], keys].map(|keys| {
        let (cache, census) = (builder().build(), Census::default());
        let collector = cache.engine.maintainer().domain().collector();
        setup(&cache, &census);
        cache.maintain();
        let cost = beside_pins(&cache, keys, || {
            let before = collector.scans();
            work(&cache, &census);
            let scans = collector.scans() - before;
            collector.gather();
            collector.sort(Wait::Allowed);
            let (held_items, held_bytes) = collector.held();
            Cost { peak: census.peak(), scans, held_items, held_bytes }
        });
        cache.maintain();
        assert_eq!((collector.held().0, census.alive()), (0, cache.len()));
        cache.validate();
        cost
    });
    assert!(cost.scans <= unhindered.scans * 21 / 20 + 16, "{cost:?} for {unhindered:?}");
    cost
}

fn fill(cache: &Cache, census: &Census, keys: std::ops::Range<u64>) {
    keys.for_each(|number| drop(cache.insert(key(number), census.value(number, 8))));
}

fn empty(cache: &Cache, keys: std::ops::Range<u64>) {
    keys.for_each(|number| drop(cache.remove(&key(number))));
}

fn one_entry(cache: &Cache, census: &Census) {
    fill(cache, census, 0..1);
}

#[test]
fn p4_a_pin_holds_the_entry_that_it_may_have_found_and_none_that_comes_later() {
    let cost = cost_beside_pins(
        || room_for(100),
        one_entry,
        &[0],
        |cache, census| {
            for n in 0..20_000 {
                // With another size, it cannot be stored in place.
                cache.insert(key(n % 3), census.value(n, 8 + n as usize / 3 % 2));
            }
        },
    );
    assert!((1..=16).contains(&cost.held_items) && cost.peak <= 64, "{cost:?}");
}

#[test]
fn p4_a_pin_holds_few_of_the_values_that_pass_through_its_entry() {
    let timed = || room_for(100).clock(ManualClock::new()).time_to_live(SECOND);
    for builder in [|| room_for(100), timed] {
        let cost = cost_beside_pins(builder, one_entry, &[0], |cache, census| {
            (0..20_000).for_each(|_| one_entry(cache, census));
        });
        assert!((1..=32).contains(&cost.held_items) && cost.peak <= 64, "{cost:?}");
    }
}

#[test]
fn p4_pins_from_a_table_of_one_bucket_hold_little_once_it_has_grown_and_turned_over() {
    // Between them they have nearly every tag.
    let keys = Vec::from_iter(0..600);
    let cost = cost_beside_pins(
        || room_for(4000),
        one_entry,
        &keys,
        |cache, census| {
            fill(cache, census, 0..20_000);
        },
    );
    assert!((1..=64).contains(&cost.held_items) && cost.peak <= 4600 + 64 + 32, "{cost:?}");
}

#[test]
fn p4_a_pin_holds_no_placeholder() {
    let cost = cost_beside_pins(
        || room_for(100),
        one_entry,
        &[1],
        |cache, census| {
            for n in 0..5000 {
                let key = Key(1, Some(Arc::new(census.value(n, 0))));
                assert!(cache.try_get_or_insert_with(&key, || Err(())).is_err());
                // One load is cancelled by a write, and then dropped.
                let load = pin!(cache.get_or_insert_async(&key, std::future::pending()));
                assert!(poll_once(load).is_pending() && cache.remove(&key).is_none());
            }
        },
    );
    assert_eq!((cost.held_items, cost.peak), (0, 2));
}

#[test]
fn p4_a_pin_holds_few_of_the_overflow_buckets_that_its_chain_comes_to_have() {
    const KEYS: std::ops::Range<u64> = COLLIDING..COLLIDING + 30;
    // So many others that those make no resize, which would retire the chain.
    let setup: Workload =
        |cache, census| [0..200, KEYS].into_iter().for_each(|keys| fill(cache, census, keys));
    let cost = cost_beside_pins(
        || room_for(1000),
        setup,
        &[COLLIDING],
        |cache, census| {
            for _ in 0..300 {
                empty(cache, KEYS);
                fill(cache, census, KEYS);
            }
        },
    );
    // It may have found any of the entries or their values, which took at least four more buckets.
    assert!((64..=70).contains(&cost.held_items), "{cost:?}");
}

#[test]
fn p4_a_pin_holds_little_of_any_array_through_any_number_of_resizes() {
    let cycles: Workload = |cache, census| {
        for _ in 0..4 {
            fill(cache, census, 0..5000);
            assert!(cache.engine.maintainer().table().buckets() >= 512);
            empty(cache, 0..5000);
            assert!(cache.engine.maintainer().table().buckets() <= 64);
        }
    };
    // In these tests a segment has four buckets. So the large table's directory takes 2 KiB, and its buckets 64.
    let large: Workload = |cache, census| fill(cache, census, 0..5000);
    for (setup, most_bytes) in [(one_entry as Workload, 1 << 10), (large, 5 << 10)] {
        let cost = cost_beside_pins(|| room_for(10_000), setup, &[0], cycles);
        assert!(cost.held_items >= 3 && cost.held_bytes <= most_bytes, "{cost:?}");
    }
}

#[test]
fn pins_that_follow_one_another_do_not_hold_a_value_for_good() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    one_entry(&cache, &census);
    beside_pins(&cache, &[0], || {
        cache.remove(&key(0));
        cache.maintain();
    });
    assert_eq!(census.alive(), 1);
    // The first of these is in the epoch in which the value was sorted.
    (0..2).for_each(|_| beside_pins(&cache, &[0], || cache.maintain()));
    assert_eq!(census.alive(), 0);
}

/// Runs `calls` on a new thread while another has every lock of maintenance. It fails if they wait for one.
fn beside_held_locks<R: Send>(cache: &Cache, calls: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| {
        let finish = || {
            let caller = scope.spawn(calls);
            eventually(|| caller.is_finished());
            caller.join().unwrap()
        };
        beside(|stop| hold_locks(cache.engine.maintainer(), stop), finish)
    })
}

#[test]
fn p1_while_an_eviction_holds_the_maintenance_lock() {
    for policy in POLICIES {
        let (clock, census) = (ManualClock::new(), Census::default());
        let cache = room_for(1000).policy(policy).clock(clock.clone()).build();
        let expiring = cache.namespace::<u64, u64>("expiring").time_to_live(SECOND).build();
        let capped = cache.namespace::<u64, u64>("capped").max_entries(300).build();
        // A reader finds hits to report, entries to expire, and events and garbage that have been left over.
        [&expiring, &capped].into_iter().for_each(|entries| _ = access(entries, 0..300));
        (0..2).for_each(|_| fill(&cache, &census, 0..101));
        clock.advance(SECOND);
        let reads = || {
            for n in 0..5000 {
                assert!(expiring.get(&(n % 300)).is_none() && capped.get(&(n % 300)).is_some());
                assert!(cache.contains(&key(n % 101)) && cache.get_arc(&key(n % 101)).is_some());
            }
            (capped.iter().count(), capped.get_many(&[0, 1]).len(), cache.len())
        };
        assert_eq!(beside_held_locks(&cache, reads), (300, 2, 701));
        cache.validate();
    }
}

#[test]
fn try_insert_never_waits_for_a_partition_nor_for_room_in_its_ring() {
    for room in [100, 100_000] {
        let cache = room_for(room).shards(1).build();
        let entries = numbers(&cache);
        access(&entries, 0..100);
        let store = || (100..5000).filter(|&key| entries.try_insert(key, key).is_ok()).count();
        let stored = beside_held_locks(&cache, || (store(), cache.len()));
        assert!(stored.0 > 0 && stored.1 <= (room + 2).min(1000), "{stored:?}");
        // The thread that had the locks has made the room.
        assert!(cache.len() <= room && entries.try_insert(5000, 0).is_ok());
        cache.validate();
    }
}

#[test]
fn try_insert_never_waits_for_another_pinned_insert() {
    let cache = Cache::new(MIB);
    let entries = cache.namespace::<u64, u64>("pinned").priority(Priority::Pinned).build();
    let held = cache.engine.maintainer().budget().lock_pinned(Wait::Allowed);
    assert_eq!(entries.try_insert(0, 0).unwrap_err().reason(), RejectReason::Busy);
    drop(held);
    assert!(entries.try_insert(0, 0).is_ok());
}

#[test]
fn every_thread_finds_its_record_at_once_in_each_of_many_caches() {
    let caches = Vec::from_iter((0..48).map(|_| Cache::new(MIB)));
    // Other tests' caches share the shortcuts, but not with more than a few of these.
    let on_fast_path = || {
        caches.iter().for_each(|cache| drop(cache.get(&Id(0))));
        let has_shortcut = |cache: &&Cache| cache.engine.maintainer().domain().current().is_some();
        caches.iter().filter(has_shortcut).count()
    };
    assert!(
        beside_a_crowd(&caches[0], || on_threads(100, |_| on_fast_path()))
            .iter()
            .all(|&count| count >= 44)
    );
}

#[test]
fn keys_copied_between_namespaces_in_order_are_spread_out() {
    let cache = Cache::new(usize::MAX);
    let (from, to) = (numbers(&cache), numbers(&cache));
    access(&from, 0..20_000);
    let mut regions = [0; 16];
    for (key, _) in from.iter().take(1600) {
        regions[to.writer().reader().hash(&key).position as usize >> 28] += 1;
    }
    assert!(regions.iter().all(|count| (40..200).contains(count)), "{regions:?}");
}
