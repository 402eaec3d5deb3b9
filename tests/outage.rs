//! A backend that is down, under a counting allocator: P4, P13, progress, and the work that it all takes.

#[path = "common/counting.rs"]
mod counting;
#[path = "common/tools.rs"]
mod tools;

use std::future::{pending, poll_fn, ready};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use chickadee::{Cache, LoadLimit, Maintenance, ManualClock, Namespace, ReadThrough};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tools::*;

const MILLI: Duration = Duration::from_millis(1);
/// What P4 allows a cache of 1 MiB that one thread uses.
const BOUND: usize = MIB / 100 * 115 + MIB + (16 << 10);

/// Keeps the tests apart, and measures from its making.
struct Meter(usize, #[allow(dead_code)] MutexGuard<'static, ()>);

impl Meter {
    fn start() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        Self(counting::live(), turn)
    }

    fn used(&self) -> usize {
        counting::live().saturating_sub(self.0)
    }
}

const TENANTS: usize = 10;
const HOT_KEYS: u64 = 20;
const MAX_CALLS: usize = 6;
const TIME_TO_LIVE: Duration = Duration::from_secs(3);
const STEP: Duration = Duration::from_millis(10);

struct Backend {
    is_up: AtomicBool,
    rng: Mutex<SmallRng>,
    /// Each tenant's version, which is the value of all of its keys.
    versions: [AtomicU64; TENANTS],
    calls: Census,
    /// The polls of callers and of tasks.
    polls: AtomicUsize,
}

impl Backend {
    /// While it is down, a call fails soon or at the loader's time limit. One that may hang can do that too.
    async fn fetch(&self, tenant: usize, may_hang: bool) -> Result<u64, String> {
        let (version, luck) =
            (self.versions[tenant].load(SeqCst), self.rng.lock().unwrap().random_range(0..20));
        let is_up = self.is_up.load(SeqCst);
        match luck {
            0..2 if !is_up && may_hang => pending().await,
            2 if !is_up => sleep(500 * MILLI).await,
            _ => sleep(MILLI * (1 + luck)).await,
        }
        if is_up { Ok(version) } else { Err("down ".repeat(100)) }
    }

    async fn counting_polls(self: Arc<Self>, work: impl Future<Output = ()>) {
        let mut work = pin!(work);
        poll_fn(|context| (self.polls.fetch_add(1, SeqCst), work.as_mut().poll(context)).1).await;
    }
}

type Tenant = ReadThrough<u64, u64, String>;

fn tenant(cache: &Cache, backend: &Arc<Backend>, limit: &LoadLimit, index: usize) -> Tenant {
    let entries =
        cache.namespace("tenant").time_to_live(TIME_TO_LIVE).refresh_after(SECOND / 2).build();
    let (runtime, counter) = (tokio::runtime::Handle::current(), Arc::clone(backend));
    let spawn = move |task| drop(runtime.spawn(Arc::clone(&counter).counting_polls(task)));
    let builder =
        entries.read_through(spawn).max_loads(2).shared_limit(limit).remember_errors(SECOND);
    let backend = Arc::clone(backend);
    builder.build_batched(1 + 4 * (index % 3), move |keys| {
        // Only refreshes hang for good, as nothing but a time limit ends a load that a caller began.
        let (backend, may_hang) =
            (Arc::clone(&backend), keys.iter().all(|key| entries.contains(key)));
        async move {
            let _running = backend.calls.value(0, 0);
            let version = backend.fetch(index, may_hang).await?;
            Ok(keys.into_iter().map(|key| (key, version)).collect())
        }
    })
}

struct Service {
    cache: Cache,
    clock: ManualClock,
    backend: Arc<Backend>,
    tenants: Vec<Tenant>,
    /// For each tenant, the version at its last bulk invalidation.
    floors: [u64; TENANTS],
    callers: JoinSet<()>,
    calls: usize,
    rng: SmallRng,
}

impl Service {
    fn new(mode: Maintenance, seed: u64) -> Self {
        let (clock, limit) = (ManualClock::new(), LoadLimit::new(MAX_CALLS));
        let cache = Cache::builder(MIB).maintenance(mode).clock(clock.clone()).seed(seed).build();
        let backend = Arc::new(Backend {
            is_up: true.into(),
            rng: Mutex::new(SmallRng::seed_from_u64(!seed)),
            versions: Default::default(),
            calls: Census::default(),
            polls: 0.into(),
        });
        let tenants = (0..TENANTS).map(|index| tenant(&cache, &backend, &limit, index)).collect();
        let (callers, rng) = (JoinSet::new(), SmallRng::seed_from_u64(seed));
        Self { cache, clock, backend, tenants, floors: [0; TENANTS], callers, calls: 0, rng }
    }

    /// Starts a caller, who must get no value from before the last invalidation. A few never give up.
    fn call(&mut self, hot_share: f64) {
        let (index, rng) = (self.rng.random_range(0..TENANTS), &mut self.rng);
        let key = if rng.random_bool(hot_share) {
            rng.random_range(0..HOT_KEYS)
        } else {
            rng.random_range(1000..u64::MAX)
        };
        let patience =
            if rng.random_bool(0.002) { 1000 * SECOND } else { MILLI * rng.random_range(1..40) };
        let (tenant, backend) = (self.tenants[index].clone(), Arc::clone(&self.backend));
        let (floor, runs_own_loader) = (self.floors[index], rng.random_bool(0.1));
        self.calls += 1;
        self.callers.spawn(Arc::clone(&backend).counting_polls(async move {
            let ask = async {
                if runs_own_loader {
                    let load = backend.fetch(index, false);
                    tenant.namespace().try_get_or_insert_async(&HOT_KEYS, load).await.ok()
                } else {
                    tenant.get(&key).await.ok().flatten()
                }
            };
            if let Ok(Some(version)) = timeout(patience, ask).await {
                assert!(*version >= floor, "an invalidated value was served");
            }
        }));
    }

    fn invalidate(&mut self) {
        let (index, key) = (self.rng.random_range(0..TENANTS), self.rng.random_range(0..HOT_KEYS));
        let (tenant, version) =
            (&self.tenants[index], self.backend.versions[index].fetch_add(1, SeqCst) + 1);
        match self.rng.random_range(0..50) {
            0 => tenant.namespace().clear(),
            1 => tenant.namespace().invalidate_all(),
            2..25 => return tenant.refresh(&key),
            _ => return drop(tenant.namespace().remove(&key)),
        }
        self.floors[index] = version;
    }

    async fn advance(&mut self) {
        sleep(STEP).await;
        self.clock.advance(STEP);
        while let Some(ended) = self.callers.try_join_next() {
            ended.unwrap();
        }
    }

    /// Lets the loads that are under way end, with no new callers.
    async fn settle(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / STEP.as_millis() {
            self.advance().await;
            self.cache.maintain();
        }
    }
}

/// Returns the polls for each call.
async fn simulate(meter: &Meter, mode: Maintenance, seed: u64, calls_per_step: usize) -> f64 {
    let mut service = Service::new(mode, seed);
    // The cache is full throughout.
    let ballast = numbers(&service.cache);
    access(&ballast, 0..10_000);
    for step in 0..400 {
        service.backend.is_up.store(step < 100, SeqCst);
        (0..calls_per_step).for_each(|_| service.call(if step < 100 { 1.0 } else { 0.3 }));
        service.invalidate();
        service.advance().await;
        let bound = BOUND + (TENANTS + service.callers.len()) * (2 << 10);
        assert!(meter.used() <= bound, "{} bytes at step {step}, {mode:?} {seed}", meter.used());
    }
    service.backend.is_up.store(true, SeqCst);
    service.settle(TIME_TO_LIVE + 2 * SECOND).await;
    assert!(service.callers.is_empty(), "a caller was never answered, {mode:?} {seed}");
    for tenant in &service.tenants {
        let answers = timeout(SECOND, tenant.get_many(&Vec::from_iter(0..HOT_KEYS))).await;
        assert!(answers.unwrap().iter().all(Result::is_ok));
    }
    service.cache.clear();
    service.settle(10 * STEP).await;
    assert_eq!((service.backend.calls.alive(), service.backend.calls.peak()), (0, MAX_CALLS));
    assert!(meter.used() < 200 << 10, "{} bytes are left, {mode:?} {seed}", meter.used());
    service.backend.polls.load(SeqCst) as f64 / service.calls as f64
}

#[test]
fn an_outage_is_bounded_in_memory_and_in_work_and_ends_for_every_caller() {
    let meter = Meter::start();
    for (seed, mode) in (0..6).zip(MODES.into_iter().cycle()) {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        let polls =
            runtime.unwrap().block_on(simulate(&meter, mode, seed, if seed < 3 { 10 } else { 80 }));
        println!("{mode:?} {seed}: {polls:.2} polls a call");
        assert!(polls < 5.0, "{polls} polls a call, {mode:?} {seed}");
    }
}

/// Fails many keys in each of many tenants, beside a full cache.
fn fail_everywhere<E: Send + Sync + 'static>(key_bytes: usize, error: fn() -> E) {
    for mode in MODES {
        let (meter, cache) = (Meter::start(), Cache::builder(MIB).maintenance(mode).build());
        let ballast = numbers(&cache);
        access(&ballast, 0..10_000);
        let tenant = |_| {
            let entries: Namespace<String, u64> = cache.namespace("tenant").build();
            entries
                .read_through(at_once)
                .remember_errors(Duration::MAX)
                .build(move |_| ready(Err(error())))
        };
        let tenants = [0; 20].map(tenant);
        for (key, tenant) in (0..5000).zip(tenants.iter().cycle()) {
            assert!(poll_once(pin!(tenant.get(&format!("{key:key_bytes$}")))).is_ready());
            assert!(meter.used() <= BOUND + 20 * (2 << 10), "{} bytes, {mode:?}", meter.used());
        }
        cache.clear();
        assert!(meter.used() < 100 << 10, "{} bytes are left, {mode:?}", meter.used());
    }
}

#[test]
fn p4_remembered_errors_are_bounded_for_the_whole_cache_whatever_they_and_their_keys_own() {
    fail_everywhere(8, || 1u8);
    fail_everywhere(10_000, || 1u8);
    fail_everywhere(8, || "x".repeat(100_000));
    fail_everywhere(8, || std::io::Error::other("x".repeat(4000)));
}

#[test]
fn p4_keys_that_nobody_waits_for_are_bounded_for_the_whole_cache() {
    for (mode, is_stale) in MODES.into_iter().flat_map(|mode| [(mode, false), (mode, true)]) {
        let (meter, tasks, clock) = (Meter::start(), Tasks::default(), ManualClock::new());
        let cache = Cache::builder(MIB).clock(clock.clone()).maintenance(mode).build();
        let tenants = [0; 20].map(|_| {
            let entries = cache.namespace::<u64, u64>("tenant").refresh_after(SECOND).build();
            access(&entries, 0..300);
            entries.read_through(tasks.spawner()).max_loads(1).build(|_| pending::<Result<_, ()>>())
        });
        clock.advance(SECOND);
        // Refreshes queue on a runtime that has stalled, and other keys on one that has not.
        for (key, tenant) in (0..if is_stale { 6000 } else { 60_000 }).zip(tenants.iter().cycle()) {
            if is_stale {
                drop(poll_once(pin!(tenant.get(&(key / 20)))));
            } else {
                assert!(poll_once(pin!(tenant.get(&(1000 + key)))).is_pending());
                (key % 100 == 0).then(|| tasks.step());
            }
            assert!(meter.used() <= BOUND + 20 * (4 << 10), "{} bytes, {mode:?}", meter.used());
        }
        cache.clear();
        assert!(meter.used() < 200 << 10, "{} bytes are left, {mode:?}", meter.used());
        drop(tasks.take());
    }
}
