//! P4, P8 and P12 under a counting allocator.

#[path = "common/counting.rs"]
mod counting;
#[path = "common/tools.rs"]
mod tools;

use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use chickadee::{Cache, CacheValue, InsertOptions, Maintenance, ManualClock, Namespace, Policy};
use tools::*;

/// The few KiB that P4 allows a tenant.
const TENANT_BYTES: usize = 6 << 10;

/// Keeps the tests apart, and measures from its making.
struct Meter(usize, #[allow(dead_code)] MutexGuard<'static, ()>);

impl Meter {
    fn start() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        // The harness allocates a little as the last test ends and the next thread starts.
        std::thread::sleep(SECOND / 50);
        Self(counting::live(), turn)
    }

    fn used(&self) -> usize {
        counting::live().saturating_sub(self.0)
    }

    #[track_caller]
    fn check(&self, budget: usize) {
        assert!(
            self.used() <= budget / 100 * 115 + MIB,
            "{} bytes for a budget of {budget}",
            self.used()
        );
    }

    /// Checks what a cache takes beyond its entries' charges, for each of this many tenants.
    #[track_caller]
    fn check_tenants(&self, cache: &Cache, tenants: usize) {
        let each = self.used().saturating_sub(cache.size() / 100 * 115) / tenants;
        assert!(each <= TENANT_BYTES, "{each} bytes for each tenant, with {} entries", cache.len());
    }
}

#[test]
fn p4_a_new_cache_with_five_entries_is_small() {
    drop(numbers(&Cache::new(MIB)).insert(0, 0));
    let meter = Meter::start();
    for (budget, shards) in [(MIB, 1), (MIB, 64), (usize::MAX, 4096)] {
        let cache = Cache::with_shards(budget, shards);
        let entries = numbers(&cache);
        access(&entries, (0..10).map(|key| key % 5));
        let before = meter.used();
        cache.maintain();
        assert!(before.max(meter.used()) < 12 << 10, "{before} {}", meter.used());
    }
}

#[cfg(feature = "snapshot")]
#[test]
fn p16_a_save_takes_a_few_words_an_entry_and_copies_no_value() {
    /// Notes the most memory that is in use at any write.
    struct Peak(usize);
    impl std::io::Write for Peak {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0 = self.0.max(counting::live());
            Ok(bytes.len())
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let _turn = Meter::start();
    let entries = Cache::new(usize::MAX).namespace::<u64, String>("texts").build();
    (0..100_000).for_each(|key| {
        drop(entries.insert(key, "x".repeat(if key == 0 { 8 * MIB } else { 100 })))
    });
    let (before, mut peak) = (counting::live(), Peak(0));
    assert_eq!(entries.save_to(&mut peak, 0).unwrap(), 100_000);
    assert!(peak.0 - before < 100_000 * 24 + (128 << 10), "{}", peak.0 - before);
}

#[test]
fn p4_tenants_stay_within_the_budget() {
    let meter = Meter::start();
    for count in [1, 500] {
        let cache = Cache::new(16 * MIB);
        let tenant = |_| cache.namespace::<u64, u64>("tenant").min_size(MIB).build();
        let tenants = Vec::from_iter((0..count).map(tenant));
        (0..300_000).for_each(|key| _ = access(&tenants[key as usize % count], [key, key / 2]));
        assert!(
            meter.used() < 16 * MIB / 100 * 115 + MIB + count * TENANT_BYTES,
            "{}",
            meter.used()
        );
    }
}

#[test]
fn p4_a_small_tenant_takes_a_few_kib_whatever_its_weights() {
    for entries in [1, 5, 20, 50] {
        let meter = Meter::start();
        let cache = Cache::builder(usize::MAX).clock(ManualClock::new()).seed(1).build();
        let tenant = |_| {
            cache.namespace::<u64, u64>("tenant").time_to_live(SECOND).max_entries(entries).build()
        };
        let tenants = Vec::from_iter((0..2000).map(tenant));
        for tenant in &tenants {
            for key in 0..2 * entries as u64 {
                tenant
                    .insert_with(key, 0, InsertOptions::new().weight(1 << (key * 7 % 60)))
                    .unwrap();
            }
        }
        meter.check_tenants(&cache, tenants.len());
    }
}

#[test]
fn p4_a_tenant_that_was_large_takes_a_few_kib() {
    const LARGE: u64 = 3000;
    type Shrink = fn(&Namespace<u64, u64>, &ManualClock);
    let ways: [Shrink; 3] = [
        |tenant, _| (5..LARGE).for_each(|key| drop(tenant.remove(&key))),
        |tenant, _| tenant.set_max_entries(5),
        |tenant, clock| {
            (5..LARGE).for_each(|key| assert!(tenant.set_time_to_live(&key, SECOND)));
            clock.advance(SECOND);
            tenant.cache().maintain();
        },
    ];
    for shrink in ways {
        let (meter, clock) = (Meter::start(), ManualClock::new());
        let cache = Cache::builder(usize::MAX).clock(clock.clone()).seed(1).build();
        let tenant = |_| {
            let tenant = cache.namespace("tenant").max_entries(LARGE as usize).build();
            access(&tenant, 0..LARGE);
            shrink(&tenant, &clock);
            assert_eq!(tenant.len(), 5);
            tenant
        };
        let tenants = Vec::from_iter((0..100).map(tenant));
        meter.check_tenants(&cache, tenants.len());
    }
}

#[test]
fn p4_five_million_string_keys_stay_within_the_budget() {
    let meter = Meter::start();
    let entries = Cache::new(16 * MIB).namespace::<String, u64>("strings").build();
    for key in 0..5_000_000u64 {
        let mut text = "k".repeat(64);
        text.replace_range(..8, &(10_000_000 + key).to_string());
        entries.insert(text, key);
        meter.check(16 * MIB);
    }
    assert!(meter.used() > 12 * MIB, "the budget is wasted");
}

#[test]
fn p4_the_budget_holds_as_the_mix_of_sizes_changes() {
    let meter = Meter::start();
    // This budget's small entries only just make the table double.
    let budget = 28 * MIB;
    for (policy, ttl) in
        [(Policy::WTinyLfu, None), (Policy::WTinyLfu, Some(1000 * SECOND)), (Policy::Gdsf, None)]
    {
        let builder = Cache::builder(budget).policy(policy);
        let cache = if let Some(ttl) = ttl { builder.time_to_live(ttl) } else { builder }.build();
        let (entries, mut key) = (cache.namespace::<u64, Vec<u8>>("blobs").build(), 0);
        for (phase, size) in (1..).zip([0, 100_000, 0, 2000, 500_000]) {
            for _ in 0..2 * budget / (size + 170) {
                key += 1;
                // Each phase outweighs the one before, and so displaces it.
                let options = InsertOptions::new().weight(if size == 0 && phase == 1 {
                    1
                } else {
                    (size as u64 + 170) << (6 * phase)
                });
                entries.insert_with(key, vec![0; size], options).unwrap();
                meter.check(budget);
            }
        }
        cache.clear();
        cache.maintain();
        assert!(meter.used() < MIB / 4, "{}", meter.used());
    }
}

#[test]
fn p4_the_budget_holds_under_more_writers_than_cores() {
    let meter = Meter::start();
    let entries = Cache::new(16 * MIB).namespace::<u64, Vec<u8>>("blobs").build();
    on_threads(8, |thread| {
        for n in 0..100_000 {
            entries.insert(n * (thread + 1) % 50_000, vec![0; n as usize % 7 * 300]);
            meter.check(16 * MIB);
        }
    });
}

#[test]
fn p8_threads_and_caches_that_come_and_go_leave_nothing() {
    let meter = Meter::start();
    let cache = Cache::new(MIB);
    cache.insert(Id(0), 0);
    for _ in 0..100_000 {
        on_threads(1, |_| assert!(cache.contains(&Id(0))));
    }
    for _ in 0..2000 {
        Cache::new(MIB).insert(Id(0), 0);
        numbers(&cache).insert(0, 0);
    }
    assert!(meter.used() < MIB / 4, "{}", meter.used());
}

#[test]
fn p12_cancelled_loads_leave_nothing() {
    let meter = Meter::start();
    let cache = Cache::new(MIB);
    let (entries, keys) = (numbers(&cache), Vec::from_iter(0..100_000));
    let before = meter.used();
    let start = |key| {
        let mut load = Box::pin(entries.get_or_insert_async(key, std::future::pending()));
        assert!(poll_once(load.as_mut()).is_pending());
        load
    };
    keys.iter().map(start).for_each(drop);
    assert!(meter.used() < before + MIB / 4, "one at a time: {}", meter.used() - before);
    drop(Vec::from_iter(keys.iter().map(start)));
    assert!(meter.used() < before + MIB / 4, "all at once: {}", meter.used() - before);
}

#[test]
fn reads_allocate_nothing_when_maintenance_is_left_to_writers() {
    let _meter = Meter::start();
    for policy in POLICIES {
        let cache = room_for(1000).policy(policy).maintenance(Maintenance::Writers).build();
        let entries = cache.namespace::<String, u64>("words").time_to_idle(1000 * SECOND).build();
        let words = Vec::from_iter((0..2000).map(|n| n.to_string()));
        words.iter().for_each(|word| drop(entries.insert(word.clone(), 0)));
        on_threads(1, |_| {
            cache.get(&Id(0));
            let (allocations, _) = counting::calls();
            let hits = words
                .iter()
                .cycle()
                .take(100_000)
                .filter(|word| entries.get_arc(word.as_str()).is_some());
            assert!(hits.count() > 40_000 && cache.get(&Id(1)).is_none());
            assert_eq!(counting::calls().0, allocations);
        });
    }
}

#[test]
fn steady_writes_seldom_allocate() {
    let _turn = Meter::start();
    let cache = room_for(100_000).build();
    let allocations = |key: fn(u64) -> u64| {
        (0..200_000).for_each(|n| drop(cache.insert(Id(key(n)), n)));
        let before = counting::calls().0;
        (200_000..300_000).for_each(|n| drop(cache.insert(Id(key(n)), n)));
        counting::calls().0 - before
    };
    // With no reuse, an insert would make two and an overwrite one.
    let (evicting, overwriting) = (allocations(|n| n), allocations(|n| n % 1000));
    assert!(evicting < 20_000 && overwriting < 10_000, "{evicting}, {overwriting}");
}

#[test]
fn p4_spare_allocations_go_when_the_entries_do() {
    let meter = Meter::start();
    let cache = room_for(200_000).shards(2).build();
    let churn = || (0..330_000).for_each(|n| drop(cache.insert(Id(n), n)));
    churn();
    // Removals leave spares, and take none.
    (200_000..330_000).for_each(|n| drop(cache.remove(&Id(n))));
    let with_spares = meter.used();
    cache.maintain();
    assert!(with_spares > meter.used() + (16 << 10), "{with_spares}, then {}", meter.used());
    churn();
    cache.clear();
    assert!(meter.used() < 64 << 10, "{}", meter.used());
}

#[test]
fn p4_idle_writers_keep_little_whatever_their_types() {
    fn churn<const N: usize>(entries: &Namespace<[u64; N], [u64; N]>) {
        (0..1000).for_each(|n| drop(entries.insert([n / 2; N], [n; N])));
    }
    let meter = Meter::start();
    let (cache, barrier) = (Cache::new(MIB), std::sync::Barrier::new(64));
    let spaces = (cache.namespace("1").build(), cache.namespace("5").build());
    let more = (cache.namespace("9").build(), cache.namespace("12").build());
    let turn = Mutex::new(());
    let used = on_threads(64, |_| {
        let turn = turn.lock().unwrap();
        churn::<1>(&spaces.0);
        churn::<5>(&spaces.1);
        churn::<9>(&more.0);
        churn::<12>(&more.1);
        drop(turn);
        barrier.wait();
        let used = meter.used();
        barrier.wait();
        used
    });
    assert!(used[0] < MIB / 100 * 115 + MIB + 64 * (16 << 10), "{}", used[0]);
}

#[test]
fn sizes_match_the_allocator() {
    /// `slack` is in percent. The thread's own allocations are all that happen meanwhile.
    #[track_caller]
    fn check<T: CacheValue>(slack: usize, make: impl FnOnce() -> T) {
        let before = counting::live();
        let value = Box::new(make());
        let (real, claimed) = (counting::live() - before, T::deep_size(&value));
        assert!(real.abs_diff(claimed) <= real * slack / 100, "{claimed} claimed, {real} real");
    }
    let _meter = Meter::start();
    let text = |n: usize| String::with_capacity(n % 50) + "x";
    let texts = |count| (0..count).map(text);
    check(0, || (7u8, text(30), [Some(text(9)), None], Ok::<_, ()>(Box::new(text(5)))));
    check(0, || Vec::<u64>::with_capacity(100));
    check(0, || {
        (
            Vec::from_iter(texts(100)),
            VecDeque::from_iter(texts(100)),
            BinaryHeap::from_iter(texts(9)),
        )
    });
    check(0, || {
        (
            LinkedList::from_iter(texts(100)),
            Box::<[String]>::from_iter(texts(10)),
            Box::<str>::from("abc"),
        )
    });
    check(0, || (Arc::new(text(20)), Arc::<str>::from("12345678"), Arc::<[u64]>::from([1, 2, 3])));
    for count in [0, 1, 5, 100, 5000] {
        check(5, || HashMap::<u64, String>::from_iter((0..).zip(texts(count))));
        check(15, || HashSet::<u32>::from_iter(0..count as u32));
        check(20, || {
            let mut map = BTreeMap::new();
            map.extend((0u64..).map(|n| n * 7919 % 10_007).zip(texts(count)));
            map
        });
    }
}

#[test]
fn p4_the_keys_of_failed_loads_are_freed_by_their_bytes() {
    let meter = Meter::start();
    let entries = Cache::new(MIB).namespace::<String, u64>("loads").build();
    (0..5000).for_each(|key| drop(entries.insert(key.to_string(), 0)));
    for key in 0..2000 {
        entries.try_get_or_insert_with(&format!("{key:16000}"), || Err(())).unwrap_err();
        meter.check(MIB);
    }
}

#[test]
fn p4_idle_readers_keep_little() {
    let meter = Meter::start();
    let (cache, barrier) = (Cache::new(MIB), std::sync::Barrier::new(25));
    let work = |thread| {
        for key in 0..400_000 {
            if thread == 0 {
                drop(cache.insert(Id(key), 0))
            } else {
                drop(cache.get(&Id(key)))
            }
            if key % 1000 == 0 {
                std::thread::yield_now();
            }
        }
        barrier.wait();
        cache.maintain();
        (meter.used(), barrier.wait()).0
    };
    let used = beside_a_crowd(&cache, || on_threads(25, work)).into_iter().max().unwrap();
    assert!(used < MIB + (64 + 25) * (16 << 10), "{used}");
}

#[test]
fn beside_a_writer_a_reader_runs_no_destructor_and_never_calls_the_allocator() {
    thread_local!(static DROPS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });
    struct Noted;
    impl Drop for Noted {
        fn drop(&mut self) {
            DROPS.set(DROPS.get() + 1);
        }
    }
    let _meter = Meter::start();
    let cache = room_for(10_000).maintenance(Maintenance::Writers).build();
    let entries = cache.namespace::<u64, Noted>("noted").build_with_sizer(|_, _| 0);
    let calls_of_a_reader = || {
        let done = AtomicBool::new(false);
        on_threads(2, |thread| {
            if thread == 0 {
                (0..1_000_000).for_each(|key| drop(entries.insert(key, Noted)));
                done.store(true, Relaxed);
                return (0, 0);
            }
            entries.get(&0);
            let before = counting::calls();
            let keys = (0..).take_while(|_| !done.load(Relaxed));
            keys.for_each(|key| drop(entries.get(&(key % 20_000))));
            assert_eq!(DROPS.get(), 0);
            (counting::calls().0 - before.0, counting::calls().1 - before.1)
        })[1]
    };
    assert_eq!(calls_of_a_reader(), (0, 0));
    assert_eq!(beside_a_crowd(&cache, calls_of_a_reader), (0, 0));
}

#[test]
fn p4_the_budget_holds_while_writers_hold_guards_across_their_inserts() {
    let meter = Meter::start();
    let entries = Cache::new(8 * MIB).namespace::<u64, Vec<u8>>("blobs").build();
    on_threads(4, |thread| {
        let mut guards = VecDeque::new();
        for key in (0..20_000).map(|n| n * 4 + thread) {
            entries.insert(key, vec![0; 8000]);
            guards.extend(entries.get(&key));
            // They overlap, so that there is no moment without one.
            guards.drain(..guards.len().saturating_sub(3));
            meter.check(8 * MIB);
        }
    });
}

#[test]
fn p4_the_budget_holds_under_500_busy_threads_and_they_leave_nothing() {
    let meter = Meter::start();
    let (cache, barrier) = (Cache::new(8 * MIB), std::sync::Barrier::new(500));
    let entries = cache.namespace::<u64, Vec<u8>>("blobs").build();
    on_threads(500, |thread| {
        barrier.wait();
        for n in 0..2000 {
            let key = ((n * 7919 + thread) % 20_000) >> (n % 12);
            if n % 3 == 0 || entries.get(&key).is_none() {
                entries.insert(key, vec![0; 2000]);
            }
            assert!(
                meter.used() <= 8 * MIB / 100 * 115 + MIB + 500 * (18 << 10),
                "{}",
                meter.used()
            );
        }
    });
    entries.clear();
    // A scoped thread's thread-locals go just after the scope has ended.
    eventually(|| {
        cache.maintain();
        meter.used() < MIB / 4
    });
}

#[test]
fn p4_a_namespace_takes_under_a_kibibyte_however_many_threads_use_it() {
    let meter = Meter::start();
    let cache = Cache::new(MIB);
    let spaces = Vec::from_iter((0..4000).map(|_| numbers(&cache)));
    on_threads(8, |key| {
        spaces.iter().for_each(|space| drop((space.insert(key, 0), space.remove(&key))))
    });
    cache.maintain();
    assert!(meter.used() < 4000 << 10, "{}", meter.used());
}

#[test]
fn p4_one_arc_stored_many_times_leaves_nothing_behind_its_guard() {
    let meter = Meter::start();
    let (entries, shared) =
        (Cache::new(MIB).namespace::<u64, String>("shared").build(), Arc::new(String::new()));
    entries.insert_arc(0, Arc::clone(&shared));
    let _guard = entries.get(&0).unwrap();
    for key in 0..200_000 {
        entries.insert_arc(key, Arc::clone(&shared));
        meter.check(MIB);
    }
}

/// A signal stops the reader at whichever instruction it has reached, as the scheduler would.
#[cfg(target_os = "linux")]
#[test]
fn p1_p4_a_reader_stopped_at_any_instruction_holds_up_nothing() {
    use std::os::unix::thread::JoinHandleExt;
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
    const RUNNING: u8 = 0;
    const STOPPED: u8 = 1;
    const DONE: u8 = 2;
    static READER: AtomicU8 = AtomicU8::new(RUNNING);
    extern "C" fn stop(_: i32) {
        READER.store(STOPPED, SeqCst);
        while READER.load(SeqCst) == STOPPED {
            std::thread::sleep(SECOND / 10_000);
        }
        RESUMED.store(true, SeqCst);
    }
    static RESUMED: AtomicBool = AtomicBool::new(false);

    let meter = Meter::start();
    let cache = Cache::builder(MIB).maintenance(Maintenance::Writers).build();
    let entries = cache.namespace::<u64, Vec<u64>>("blobs").build();
    let (theirs, has_begun) = (entries.clone(), Arc::new(std::sync::Barrier::new(2)));
    let begun = Arc::clone(&has_begun);
    let reader = std::thread::spawn(move || {
        drop((theirs.get(&0), begun.wait()));
        while READER.load(Relaxed) != DONE {
            assert!(theirs.get(&0).is_none_or(|blob| blob[0] == 0));
        }
    });
    has_begun.wait();
    // SAFETY: the handler only uses atomics and sleeps.
    unsafe { libc::signal(libc::SIGUSR1, stop as *const () as libc::sighandler_t) };
    for round in 0..100 {
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_kill(reader.as_pthread_t(), libc::SIGUSR1) };
        eventually(|| READER.load(SeqCst) == STOPPED);
        // Every other write is to the reader's own key, and there are four budgets' worth.
        for key in (0..2000).map(|n| n % 2 * (round * 2000 + n)) {
            entries.insert(key, vec![key; 250]);
            meter.check(MIB);
        }
        READER.store(RUNNING, SeqCst);
        eventually(|| RESUMED.swap(false, SeqCst));
    }
    READER.store(DONE, SeqCst);
    reader.join().unwrap();
}

#[test]
fn a_hit_through_a_read_through_allocates_nothing() {
    let _meter = Meter::start();
    let entries =
        Cache::new(MIB).namespace::<String, u64>("words").refresh_after(1000 * SECOND).build();
    let through = entries.read_through(drop).build(|_| async { Err(()) });
    entries.insert("word".to_owned(), 1);
    let hit = || assert!(poll_once(std::pin::pin!(through.get("word"))).is_ready());
    (0..5000).for_each(|_| hit());
    let before = counting::calls();
    (0..5000).for_each(|_| hit());
    assert_eq!(counting::calls(), before);
}

#[test]
fn remembered_errors_and_keys_that_nobody_waits_for_are_bounded() {
    let meter = Meter::start();
    let entries = numbers(&Cache::new(MIB));
    let failing =
        entries.read_through(at_once).remember_errors(1000 * SECOND).build(|_| async { Err(()) });
    let tasks = Mutex::new(Vec::new());
    let hanging = entries.read_through(move |task| tasks.lock().unwrap().push(task)).max_loads(1);
    let hanging = hanging.build(|_| std::future::pending::<Result<_, ()>>());
    for key in 0..50_000 {
        assert!(poll_once(std::pin::pin!(failing.get(&key))).is_ready());
        assert!(poll_once(std::pin::pin!(hanging.get(&(key + 50_000)))).is_pending());
        assert!(meter.used() < 2 * MIB, "{}", meter.used());
    }
}

#[test]
fn a_forecast_takes_under_4_mb_and_gives_them_back() {
    // The first cache evicts at every scale, and the second at none.
    for room in [5000, 1_000_000] {
        let (meter, cache) = (Meter::start(), room_for(room).build());
        let (entries, twin) = (numbers(&cache), numbers(&room_for(room).build()));
        let mut forecaster = Some(cache.forecast());
        let (mut excess, mut most) = (meter.used() as isize, 0);
        let mut grow = |work: &mut dyn FnMut(&Namespace<u64, u64>)| {
            for (entries, sign) in [(&entries, 1), (&twin, -1)] {
                let before = counting::live() as isize;
                work(entries);
                excess += sign * (counting::live() as isize - before);
            }
            excess
        };
        for turn in 0..100 {
            let keys = turn * 1000..turn * 1000 + 2000;
            most = most.max(grow(&mut |entries| {
                _ = access(entries, keys.clone().map(|key| key * key % 99_991))
            }));
        }
        let left = grow(&mut |_| drop(forecaster.take()));
        assert!((1_000_000..4_000_000).contains(&most) && left < 50_000, "{most}, and then {left}");
    }
}
