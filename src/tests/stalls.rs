//! P1 and P4 beside a reader that the scheduler has stopped before it could narrow its pin.

use super::tools::*;
use crate::table::Entered;
use crate::{Cache, Namespace};

/// Runs `work` while other threads hold a pin in each `pins`th of the table.
fn beside_stalled_pins(cache: &Cache, pins: u64, work: impl FnOnce()) {
    let turnstile = Turnstile::default();
    std::thread::scope(|scope| {
        let _closed = turnstile.close();
        for pin in 0..pins {
            let turnstile = &turnstile;
            scope.spawn(move || {
                let entered = Entered::new(cache.engine.maintainer().table());
                let _pinned = entered.access().pin(((pin << 32) / pins) as u32);
                turnstile.pass();
            });
        }
        turnstile.await_stopped(pins as usize);
        work();
    });
}

fn churn(entries: &Namespace<u64, Counted>, census: &Census, keys: u64) {
    for n in 0..30_000 {
        // Overwrites in place, replacements and removals.
        entries.insert(n % keys, census.value(n, 8 + n as usize / 7 % 2));
        if n % 11 == 0 {
            entries.remove(&(n % keys));
        }
    }
}

#[test]
fn a_pin_holds_what_was_in_its_chain_and_nothing_that_comes_later() {
    // The table has four buckets, so the pins cover all of it.
    let (cache, census) = (room_for(100).build(), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(0, 8));
    beside_stalled_pins(&cache, 4, || {
        entries.remove(&0);
        assert_eq!(census.alive(), 1, "the pin may have reached it");
        churn(&entries, &census, 5);
        assert!(census.peak() <= 64, "{}", census.peak());
    });
    cache.maintain();
    assert_eq!(census.alive(), cache.len());
    cache.validate();
}

#[test]
fn a_pin_stops_no_writer_from_turning_the_cache_over() {
    let (cache, census) = (room_for(1000).build(), Census::default());
    let entries = counted(&cache);
    churn(&entries, &census, 2000);
    beside_stalled_pins(&cache, 3, || churn(&entries, &census, 20_000));
    assert!(census.peak() <= 1150 + 64 + 32, "{}", census.peak());
    cache.validate();
}

#[test]
fn a_pin_that_begins_after_a_scan_does_not_hold_what_that_scan_saw() {
    let (cache, census) = (Cache::new(MIB), Census::default());
    let entries = counted(&cache);
    entries.insert(0, census.value(0, 8));
    beside_stalled_pins(&cache, 4, || {
        entries.remove(&0);
        cache.maintain();
    });
    assert_eq!(census.alive(), 1);
    beside_stalled_pins(&cache, 4, || cache.maintain());
    assert_eq!(census.alive(), 0);
}

#[test]
fn every_thread_finds_its_record_at_once_in_each_of_many_caches() {
    let caches = Vec::from_iter((0..48).map(|_| Cache::new(MIB)));
    // Other tests' caches share the shortcuts, but not with more than a few of these.
    let on_fast_path = || {
        caches.iter().for_each(|cache| drop(cache.get(&Id(0))));
        let has_shortcut =
            |cache: &&Cache| cache.engine.maintainer().table().domain().current().is_some();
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

#[test]
fn try_insert_never_waits_for_the_maintenance_lock_nor_for_room_in_the_ring() {
    for (room, most) in [(100, 100), (100_000, 512)] {
        let (cache, turnstile) = (room_for(room).build(), Turnstile::default());
        let entries = numbers(&cache);
        // This makes the ring grow.
        access(&entries, 0..100);
        cache.clear();
        std::thread::scope(|scope| {
            let _closed = turnstile.close();
            scope.spawn(|| {
                crate::maintenance::hold_lock(cache.engine.maintainer(), || turnstile.pass())
            });
            turnstile.await_stopped(1);
            let stored = (0..2000).filter(|&key| entries.try_insert(key, key).is_ok()).count();
            assert_eq!((stored, cache.len()), (most, most));
        });
        assert!(entries.try_insert(5000, 0).is_ok());
        cache.validate();
    }
}

#[test]
fn try_insert_never_waits_for_another_pinned_insert() {
    let cache = Cache::new(MIB);
    let entries = cache.namespace::<u64, u64>("pinned").priority(crate::Priority::Pinned).build();
    let held = cache.engine.maintainer().totals().lock_pinned(crate::sync::Wait::Allowed);
    assert_eq!(entries.try_insert(0, 0).unwrap_err().reason(), crate::RejectReason::Busy);
    drop(held);
    assert!(entries.try_insert(0, 0).is_ok());
}
