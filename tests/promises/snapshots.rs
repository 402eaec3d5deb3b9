//! P16: what a snapshot keeps, and what a restore leaves alone.

use std::io::{self, Read};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use chickadee::{Cache, Compute, InsertOptions, ManualClock, Namespace, Policy, Priority};

use crate::parts;
use crate::tools::*;
use crate::zipf::zipf;

const HOUR: Duration = Duration::from_secs(3600);

pub fn saved<V: serde::Serialize + Send + Sync + 'static>(entries: &Namespace<u64, V>) -> Vec<u8> {
    let mut bytes = Vec::new();
    entries.save_to(&mut bytes, 0).unwrap();
    bytes
}

fn restored(entries: Namespace<u64, u64>, bytes: &[u8]) -> Namespace<u64, u64> {
    assert_eq!(entries.restore_from(bytes, 0).unwrap(), entries.len());
    entries
}

/// The same snapshot, as if the wall clock had shown this time.
fn dated(bytes: &[u8], time: SystemTime) -> Vec<u8> {
    let (mut parts, nanos) =
        (parts::split(bytes), time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_nanos());
    parts[1][8..].copy_from_slice(&(nanos as u64).to_le_bytes());
    parts::join(&parts)
}

/// A reader that calls a function before its first read.
struct After<'a, F>(Option<F>, &'a [u8]);

impl<F: FnOnce()> Read for After<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.take().into_iter().for_each(|meanwhile| meanwhile());
        self.1.read(buffer)
    }
}

#[test]
fn p16_entries_keep_their_priority_weight_and_explicit_size() {
    let before = numbers(&Cache::new(MIB));
    let options = [
        InsertOptions::new(),
        sized(70_000).priority(Priority::Pinned),
        InsertOptions::new().weight(u64::MAX).priority(Priority::Volatile),
    ];
    (0..).zip(options).for_each(|(key, options)| drop(before.insert_with(key, key + 10, options)));
    let after = restored(numbers(&Cache::new(MIB)), &saved(&before));
    for key in 0..3 {
        assert_eq!((after.get_clone(&key), after.info(&key)), (Some(key + 10), before.info(&key)));
    }
}

#[test]
fn p16_time_that_passed_while_the_process_was_down_counts() {
    let timed = |clock: &ManualClock, ttl: u32| {
        let cache = Cache::builder(MIB).clock(clock.clone()).build();
        cache
            .namespace::<u64, u64>("timed")
            .time_to_live(ttl * HOUR)
            .time_to_idle(10 * HOUR)
            .build()
    };
    let clock = ManualClock::new();
    let before = timed(&clock, 12);
    let live = |key, hours: u32| {
        drop(before.insert_with(key, 0, InsertOptions::new().time_to_live(hours * HOUR)))
    };
    drop((before.insert(0, 0), live(1, 100), live(2, 7), live(3, 1)));
    clock.advance(5 * HOUR);
    before.get(&0);
    let (bytes, now) = (saved(&before), SystemTime::now());
    let hours_left = |saved_at, ttl| {
        // Its clock starts from 0, so the entries are older than it.
        let after = restored(timed(&ManualClock::new(), ttl), &dated(&bytes, saved_at));
        [0, 1, 2, 3].map(|key| {
            after
                .info(&key)
                .map(|info| (info.time_left.unwrap().as_secs_f64() / 3600.0).round() as u32)
        })
    };
    assert_eq!(hours_left(now, 12), [Some(7), Some(5), Some(2), None]);
    assert_eq!(hours_left(now - 3 * HOUR, 12), [Some(4), Some(2), None, None]);
    assert_eq!(hours_left(now - 6 * HOUR, 12), [Some(1), None, None, None]);
    assert_eq!(hours_left(now + 50 * HOUR, 12), [Some(7), Some(5), Some(2), None]);
    assert_eq!(hours_left(now, 6), [Some(1), Some(5), Some(2), None]);
    let untimed = restored(numbers(&Cache::new(MIB)), &bytes);
    assert!(untimed.info(&0).unwrap().time_left.is_some_and(|left| left <= 7 * HOUR));
}

#[test]
fn p16_a_smaller_cache_gets_the_best_entries_and_a_scan_leaves_them() {
    for (policy, cap) in
        POLICIES.into_iter().flat_map(|policy| [(policy, usize::MAX), (policy, 5000)])
    {
        let build = |room| {
            room_for(room)
                .policy(policy)
                .build()
                .namespace::<u64, u64>("ranked")
                .max_entries(cap)
                .build()
        };
        let before = build(3000);
        before.insert_with(9999, 0, InsertOptions::new().priority(Priority::Critical)).unwrap();
        access(&before, 0..2000);
        before.cache().maintain();
        (0..5).for_each(|_| _ = access(&before, (0..2000).step_by(10)));
        let after = restored(build(250), &saved(&before));
        assert_eq!(
            (after.len(), present(&after, (0..2000).step_by(10).chain([9999]))),
            (250, 201),
            "{policy:?}"
        );
        if !matches!(policy, Policy::Lru | Policy::Lfuda | Policy::Gdsf) {
            access(&after, 5000..6000);
            assert!(present(&after, (0..2000).step_by(10)) >= 190, "{policy:?}");
        }
    }
}

#[test]
fn p16_a_restored_cache_hits_as_one_that_never_stopped() {
    for policy in POLICIES {
        let (before, mut keys) =
            (numbers(&room_for(2000).policy(policy).build()), zipf(50_000, 64_000));
        access(&before, keys.by_ref().take(60_000));
        let after = restored(numbers(&room_for(2000).policy(policy).build()), &saved(&before));
        let rest = Vec::from_iter(keys);
        assert!(access(&after, rest.clone()) + 40 > access(&before, rest), "{policy:?}");
    }
}

#[test]
fn p16_a_restore_brings_back_no_key_that_has_been_touched() {
    let before = numbers(&Cache::new(MIB));
    access(&before, 0..100);
    let (clock, brief) = (ManualClock::new(), InsertOptions::new().time_to_live(SECOND));
    let after = numbers(&Cache::builder(MIB).clock(clock.clone()).build());
    drop((after.insert(0, 500), after.insert_with(1, 500, brief)));
    let mut load = pin!(after.get_or_insert_async(&2, async { (pause().await, 500).1 }));
    assert!(poll_once(load.as_mut()).is_pending());
    let meanwhile = || {
        drop((after.remove(&3), after.compute(&4, |_| Compute::Remove), after.insert(5, 500)));
        drop((after.insert_with(6, 500, brief), after.insert_with(7, 500, sized(2 * MIB))));
        clock.advance(SECOND);
    };
    assert_eq!(after.restore_from(After(Some(meanwhile), &saved(&before)), 0).unwrap(), 92);
    assert!(poll_once(load).is_ready());
    let left = [0, 1, 2, 3, 4, 5, 6, 7, 8].map(|key| after.get_clone(&key));
    assert_eq!(left, [Some(500), None, Some(500), None, None, Some(500), None, None, Some(8)]);
    assert_eq!(after.restore_from(&saved(&before)[..], 0).unwrap(), 5);
}

#[test]
fn p16_a_bulk_removal_ends_a_restore() {
    let before = numbers(&Cache::new(MIB));
    access(&before, 0..100);
    let removals: [fn(&Namespace<u64, u64>); 4] = [
        Namespace::clear,
        Namespace::invalidate_all,
        |entries| entries.retain(|_, _| false),
        |entries| entries.cache().clear(),
    ];
    for remove in removals {
        let after = numbers(&Cache::new(MIB));
        assert_eq!(
            after.restore_from(After(Some(|| remove(&after)), &saved(&before)), 0).unwrap(),
            0
        );
    }
}

#[test]
fn p16_a_restore_takes_room_only_from_lower_priorities() {
    let before = numbers(&Cache::new(MIB));
    access(&before, 0..100);
    let cache = room_for(100).build();
    let (live, spare) =
        (numbers(&cache), cache.namespace("spare").priority(Priority::Volatile).build());
    access(&live, 0..30);
    access(&spare, 0..70);
    assert_eq!((restored(numbers(&cache), &saved(&before)).len(), live.len()), (70, 30));

    // A batch of evictions here would like to free more than the lower priority has.
    for minimum in [0, 1] {
        let cache = room_for(5000).build();
        let live = cache.namespace("live").min_entries(minimum).build();
        let spare = cache.namespace("spare").priority(Priority::Volatile).build();
        access(&spare, 0..5);
        access(&live, 0..4995);
        assert_eq!((restored(numbers(&cache), &saved(&before)).len(), live.len()), (5, 4995));
    }
}

#[test]
fn p16_a_restore_brings_back_no_key_that_a_load_has_found_absent() {
    let (before, after) = (numbers(&Cache::new(MIB)), numbers(&Cache::new(MIB)));
    access(&before, 0..2);
    let (sender, tasks) = mpsc::channel();
    let through = after
        .read_through(move |task| sender.send(task).unwrap())
        .build(|_| async { Ok::<_, ()>(None) });
    let meanwhile = || {
        let mut get = pin!(through.get(&0));
        assert!(poll_once(get.as_mut()).is_pending());
        tasks.try_iter().for_each(futures_executor::block_on);
        assert!(poll_once(get).is_ready());
    };
    after.restore_from(After(Some(meanwhile), &saved(&before)), 0).unwrap();
    assert_eq!([0, 1].map(|key| after.contains(&key)), [false, true]);
}

#[test]
fn p16_a_restore_leaves_the_cache_able_to_resist_a_scan() {
    for (policy, room, count) in [(Policy::WTinyLfu, 100_000, 15), (Policy::Lru, 2000, 1500)] {
        let (before, cache) =
            (numbers(&room_for(room).policy(policy).build()), room_for(2000).build());
        access(&before, 0..count);
        // The newest few are still in the window.
        before.retain(|&key, _| policy == Policy::Lru || key == count - 1);
        let (_restored, busy) = (restored(numbers(&cache), &saved(&before)), numbers(&cache));
        (0..5).for_each(|_| _ = access(&busy, 0..400));
        access(&busy, 10_000..20_000);
        assert!(present(&busy, 0..400) > 380, "{policy:?}");
    }
}

/// A writer that calls a function before its first write.
struct Before<F>(Option<F>, Vec<u8>);

impl<F: FnOnce()> io::Write for Before<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.take().into_iter().for_each(|meanwhile| meanwhile());
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn p16_an_entry_that_is_written_during_a_save_keeps_its_own_times() {
    let clock = ManualClock::new();
    let before = numbers(&Cache::builder(MIB).clock(clock.clone()).build());
    let write = || drop(before.insert_with(0, 0, InsertOptions::new().time_to_live(5 * HOUR)));
    write();
    let mut file = Before(Some(|| (clock.advance(30 * HOUR), write()).1), Vec::new());
    before.save_to(&mut file, 0).unwrap();
    let hours = |saved_at| {
        let info = restored(numbers(&Cache::new(MIB)), &dated(&file.1, saved_at)).info(&0)?;
        Some([info.age?, info.time_left?].map(|span| (span.as_secs_f64() / 3600.0).round() as u32))
    };
    let now = SystemTime::now();
    assert_eq!([0, 32, 36].map(|ago| hours(now - ago * HOUR)), [Some([0, 5]), Some([2, 3]), None]);
}

#[test]
fn p16_a_ttl_that_is_new_counts_from_the_save() {
    let before = numbers(&Cache::new(MIB));
    before.insert(0, 0);
    let hours_left = |ago: u32| {
        let after = Cache::new(MIB).namespace("timed").time_to_live(5 * HOUR).build();
        let after = restored(after, &dated(&saved(&before), SystemTime::now() - ago * HOUR));
        Some((after.info(&0)?.time_left?.as_secs_f64() / 3600.0).round() as u32)
    };
    assert_eq!([0, 3, 6].map(hours_left), [Some(5), Some(2), None]);
}

fn hours_left(entries: &Namespace<u64, u64>, key: u64) -> Option<u32> {
    Some((entries.info(&key)?.time_left?.as_secs_f64() / 3600.0).round() as u32)
}

#[test]
fn p16_a_new_or_lower_ttl_does_not_count_from_the_restore_beside_expire_after() {
    let before = numbers(&Cache::new(MIB));
    access(&before, 0..2);
    let limited = Cache::new(MIB).namespace("limited").time_to_live(20 * HOUR).build();
    access(&limited, 0..2);
    let left = |before, ago: u32| {
        let after = Cache::new(MIB)
            .namespace("timed")
            .time_to_live(5 * HOUR)
            .expire_after(|&key, _| (key == 1).then_some(4 * HOUR))
            .build();
        let after = restored(after, &dated(&saved(before), SystemTime::now() - ago * HOUR));
        [0, 1].map(|key| hours_left(&after, key))
    };
    assert_eq!([left(&before, 3), left(&before, 6)], [[Some(2), Some(1)], [None, None]]);
    // `expire_after` may be counting down to a fixed time, so beside a saved deadline its answer counts from now.
    assert_eq!([left(&limited, 3), left(&limited, 18)], [[Some(2), Some(4)], [None, Some(2)]]);
}

#[test]
fn p16_a_slow_reader_lengthens_no_life() {
    let before = numbers(&Cache::new(MIB));
    before.insert(0, 0);
    before.insert_with(1, 1, InsertOptions::new().time_to_live(4 * HOUR)).unwrap();
    let bytes = saved(&before);
    // It stalls before the header, before the block, and inside it.
    for stall in [0, 36, 50] {
        let clock = ManualClock::new();
        let cache = Cache::builder(MIB).clock(clock.clone()).build();
        let after = cache.namespace("timed").time_to_live(5 * HOUR).build();
        let slow = After(Some(|| clock.advance(3 * HOUR)), &bytes[stall..]);
        after.restore_from(bytes[..stall].chain(slow), 0).unwrap();
        assert_eq!([0, 1].map(|key| hours_left(&after, key)), [Some(2), Some(1)], "{stall}");
    }
}

#[test]
fn p16_a_restore_with_no_times_reads_no_clock() {
    struct Denied;
    impl chickadee::Clock for Denied {
        fn now(&self) -> Duration {
            panic!("the clock is read")
        }
    }
    let before = numbers(&Cache::new(MIB));
    access(&before, 0..3);
    let after = numbers(&Cache::builder(MIB).clock(Denied).build());
    assert_eq!(restored(after, &saved(&before)).len(), 3);
}

#[test]
fn p16_a_restore_that_has_begun_undoes_nothing_from_before_it_reads() {
    let (before, after) = (numbers(&Cache::new(MIB)), numbers(&Cache::new(MIB)));
    access(&before, 0..3);
    let bytes = saved(&before);
    let restore = after.begin_restore();
    // Another that ends meanwhile takes nothing from it.
    drop((after.remove(&0), after.begin_restore(), after.insert(1, 500)));
    let reading = || restore.read_from(&bytes[..], 0).unwrap();
    assert_eq!(std::thread::scope(|scope| scope.spawn(reading).join().unwrap()), 1);
    assert_eq!([0, 1, 2].map(|key| after.get_clone(&key)), [None, Some(500), Some(2)]);

    let restore = after.begin_restore();
    after.clear();
    assert_eq!(restore.read_from(&bytes[..], 0).unwrap(), 0);

    // One that is dropped stops noting writes.
    drop(after.begin_restore());
    after.remove(&0);
    assert_eq!(after.restore_from(&bytes[..], 0).unwrap(), 3);
}

#[test]
fn p16_keys_that_are_due_after_a_downtime_are_served_and_reload_within_the_limit() {
    let build = || Cache::new(MIB).namespace::<u64, u64>("due").refresh_after(HOUR).build();
    let before = build();
    access(&before, 0..50);
    let after = restored(build(), &dated(&saved(&before), SystemTime::now() - 2 * HOUR));
    let ((spawner, tasks), (loader, loads)) = (mpsc::channel(), mpsc::channel());
    let through = after.read_through(move |task| spawner.send(task).unwrap()).max_loads(2).build(
        move |key| {
            loader.send(key).unwrap();
            std::future::pending::<Result<Option<u64>, ()>>()
        },
    );
    let mut running = Vec::new();
    for key in 0..50 {
        assert!(poll_once(pin!(through.get(&key))).is_ready());
        running.extend(tasks.try_iter());
        running.retain_mut(|task| poll_once(task.as_mut()).is_pending());
    }
    assert_eq!(loads.try_iter().count(), 2);
}

#[test]
fn p16_a_save_beside_writers_has_each_steady_entry_once() {
    let (entries, done) = (numbers(&Cache::new(usize::MAX)), AtomicBool::new(false));
    access(&entries, 0..3000);
    on_threads(3, |thread| {
        if thread > 0 {
            // The table grows and shrinks, and the steady entries move in the policy.
            for round in (0..).take_while(|_| !done.load(Relaxed)) {
                let keys = thread << 32..(thread << 32) + 8000;
                access(&entries, keys.clone());
                keys.for_each(|key| {
                    drop((
                        entries.remove(&key),
                        entries.insert_with(key % 3000, key % 3000, sized(round + 1)),
                    ))
                });
            }
            return;
        }
        let _finished = OnDrop(|| done.store(true, Relaxed));
        for _ in 0..10 {
            let mut bytes = Vec::new();
            let count = entries.save_to(&mut bytes, 0).unwrap();
            let after = restored(numbers(&Cache::new(usize::MAX)), &bytes);
            assert!(
                after.len() == count && (0..3000).all(|key| after.get_clone(&key) == Some(key))
            );
        }
    });
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
