//! The cache on `wasm32-unknown-unknown`, where a thread, a sleep or the system's clock is a trap.
//! `run.mjs` calls each function whose name starts with `check_`.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use chickadee::{Cache, Clock, Compute, Equivalent, Maintenance, Policy, RemovalCause, Task};

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);
const MODES: [Maintenance; 2] = [Maintenance::Inline, Maintenance::Writers];
const POLICIES: [Policy; 6] =
    [Policy::WTinyLfu, Policy::Lru, Policy::Slru, Policy::Lfu, Policy::Lfuda, Policy::Gdsf];

#[link(wasm_import_module = "host")]
unsafe extern "C" {
    fn report_panic(text: *const u8, length: usize);
}

/// Exports each function, with a hook that shows its panics to the host.
macro_rules! checks {
    ($($(#[$doc:meta])* fn $name:ident() $body:block)*) => {$(
        $(#[$doc])*
        #[unsafe(no_mangle)]
        pub extern "C" fn $name() {
            std::panic::set_hook(Box::new(|panic| {
                let text = panic.to_string();
                // SAFETY: the host only reads these bytes, and only during the call.
                unsafe { report_panic(text.as_ptr(), text.len()) }
            }));
            $body
        }
    )*};
}

/// A user's clock, in seconds.
#[derive(Clone, Default)]
struct Seconds(Arc<AtomicU64>);

impl Clock for Seconds {
    fn now(&self) -> Duration {
        Duration::from_secs(self.0.load(Relaxed))
    }
}

/// What a listener has been told.
#[derive(Clone, Default)]
struct Removals(Arc<Mutex<Vec<(u64, RemovalCause)>>>);

impl Removals {
    fn listener<V>(&self) -> impl Fn(&u64, &Arc<V>, RemovalCause) + use<V> {
        let log = Arc::clone(&self.0);
        move |key, _, cause| log.lock().unwrap().push((*key, cause))
    }

    fn take(&self) -> Vec<(u64, RemovalCause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// A borrowed key that makes a call when it is first compared.
struct Meddler<'a>(u64, Cell<Option<&'a dyn Fn()>>);

impl Hash for Meddler<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl Equivalent<u64> for Meddler<'_> {
    fn equivalent(&self, key: &u64) -> bool {
        self.1.take().inspect(|call| call());
        self.0 == *key
    }
}

fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

fn insert_past_the_limit(mode: Maintenance, policy: Policy) {
    let cache = Cache::builder(MIB).maintenance(mode).policy(policy).build();
    let removals = Removals::default();
    let pages = cache.namespace::<u64, Vec<u8>>("pages").on_removal(removals.listener()).build();
    for key in 0..10_000 {
        pages.insert(key, vec![key as u8; 200]);
        assert!(pages.get(&(key / 2)).is_none_or(|page| *page == [(key / 2) as u8; 200]));
    }
    cache.maintain();
    assert!((MIB * 9 / 10..=MIB).contains(&cache.size()), "{policy:?}: {}", cache.size());
    assert_eq!((0..10_000).filter(|key| pages.contains(key)).count(), pages.len());
    assert_eq!(pages.iter().count(), pages.len());
    let evicted = removals.take();
    assert_eq!(evicted.len() + pages.len(), 10_000);
    for (key, cause) in evicted {
        assert!(cause == RemovalCause::Evicted && !pages.contains(&key));
    }
    cache.set_max_size(MIB / 8);
    assert!((1..=MIB / 8).contains(&cache.size()));
    cache.clear();
    assert_eq!((cache.len(), cache.size()), (0, 0));
}

checks! {
    fn check_inserts_past_the_limit_are_evicted() {
        for mode in MODES {
            POLICIES.into_iter().for_each(|policy| insert_past_the_limit(mode, policy));
        }
    }

    fn check_a_listener_hears_each_cause() {
        let removals = Removals::default();
        let numbers =
            Cache::new(MIB).namespace::<u64, u64>("numbers").on_removal(removals.listener()).build();
        numbers.insert(1, 10);
        numbers.compute(&1, |old| Compute::Put(old.unwrap() + 1)).unwrap();
        assert_eq!(numbers.remove(&1).as_deref(), Some(&11));
        numbers.try_insert(2, 20).unwrap();
        drop(numbers);
        use RemovalCause::{Cleared, Removed, Replaced};
        assert_eq!(removals.take(), [(1, Replaced), (1, Removed), (2, Cleared)]);
    }

    fn check_loads_run_once() {
        let names = Cache::new(MIB).namespace::<u64, String>("names").build();
        assert_eq!(*names.get_or_insert_with(&1, || "Ada".to_owned()), "Ada");
        assert_eq!(*names.get_or_insert_with(&1, || unreachable!()), "Ada");
        assert_eq!(names.try_get_or_insert_with(&2, || Err("down")), Err("down"));

        let mut answers = [Poll::Pending, Poll::Ready("Grace".to_owned())].into_iter();
        let slow = std::future::poll_fn(|_| answers.next().unwrap());
        let mut leader = pin!(names.get_or_insert_async(&2, slow));
        let mut waiter = pin!(names.get_or_insert_async(&2, async { unreachable!() }));
        assert!(poll(leader.as_mut()).is_pending() && poll(waiter.as_mut()).is_pending());
        let loaded = Poll::Ready(Arc::new("Grace".to_owned()));
        assert_eq!([poll(leader), poll(waiter)], [loaded.clone(), loaded]);
    }

    fn check_a_read_through_needs_no_clock() {
        let (spawner, tasks) = std::sync::mpsc::channel::<Task>();
        let squares = Cache::new(MIB)
            .namespace::<u64, u64>("squares")
            .build()
            .read_through(move |task| spawner.send(task).unwrap())
            .build_batched(10, |keys| async move {
                let squares = keys.iter().map(|&key| (key, key * key)).collect();
                if keys == [0] { Err("down") } else { Ok(squares) }
            });
        for (key, expected) in [(3, Some(9)), (0, None)] {
            let mut read = pin!(squares.get(&key));
            assert!(poll(read.as_mut()).is_pending());
            tasks.try_iter().for_each(|mut task| assert!(poll(task.as_mut()).is_ready()));
            let answer = poll(read).map(|answer| answer.ok().map(|square| *square.unwrap()));
            assert_eq!(answer, Poll::Ready(expected));
        }
    }

    fn check_entries_expire_by_a_users_clock() {
        let (clock, removals) = (Seconds::default(), Removals::default());
        let builder = Cache::builder(MIB).time_to_live(60 * SECOND).time_to_idle(40 * SECOND);
        let cache = builder.clock(clock.clone()).build();
        let tokens = cache.namespace::<u64, u64>("tokens").on_removal(removals.listener()).build();
        tokens.insert(1, 10);
        tokens.insert(2, 20);
        for (now, key, expected) in [(39, 1, Some(10)), (40, 2, None), (59, 1, Some(10)), (60, 1, None)] {
            clock.0.store(now, Relaxed);
            assert_eq!(tokens.get_clone(&key), expected, "at {now} s");
        }
        cache.maintain();
        let mut expired = removals.take();
        expired.sort_by_key(|removal| removal.0);
        assert_eq!(expired, [(1, RemovalCause::Expired), (2, RemovalCause::Expired)]);
        assert!(cache.is_empty());
    }

    /// Guards hold up the freeing of values, which elsewhere makes a caller wait for their thread.
    fn check_nothing_sleeps_while_guards_are_held() {
        for mode in MODES {
            let cache = Cache::builder(MIB).maintenance(mode).build();
            let pages = cache.namespace::<u64, Vec<u8>>("pages").build();
            let mut guards = Vec::new();
            for round in 0..100 {
                pages.insert(0, vec![round; MIB / 8]);
                guards.push(pages.get(&0).unwrap());
            }
            cache.maintain();
            cache.clear();
            assert!(guards.iter().zip(0..).all(|(page, round)| page[MIB / 16] == round));
        }
    }

    /// A callback holds up the freeing of values in the same way.
    fn check_nothing_sleeps_when_callbacks_call_the_cache() {
        for mode in MODES {
            let cache = Cache::builder(MIB).maintenance(mode).build();
            let pages = cache.namespace::<u64, Vec<u8>>("pages").build();
            let churn = {
                let pages = pages.clone();
                move || {
                    (0..200).for_each(|key| drop(pages.insert(key % 50, vec![0; MIB / 16])));
                    pages.cache().maintain();
                    pages.clear();
                    pages.insert(0, vec![7]);
                }
            };
            let in_listener = churn.clone();
            let numbers =
                cache.namespace::<u64, u64>("numbers").on_removal(move |_, _, _| in_listener()).build();
            let has_churned = || pages.remove(&0).is_some_and(|page| *page == [7]);
            numbers.get_or_insert_with(&1, || {
                churn();
                1
            });
            assert!(has_churned());
            numbers.insert(1, 1);
            numbers.remove(&1);
            assert!(has_churned());
            let others = cache.namespace::<u64, u64>("others").build();
            others.insert(1, 1);
            others.retain(|_, _| {
                churn();
                true
            });
            assert!(has_churned());
        }
    }

    /// A look-up holds up the freeing of values too, and it runs the comparison of keys.
    fn check_nothing_sleeps_when_a_comparison_calls_the_cache() {
        let pages = Cache::new(MIB).namespace::<u64, Vec<u8>>("pages").build();
        pages.insert(0, vec![7]);
        let churn = || {
            (0..40).for_each(|_| drop(pages.insert(0, vec![0; MIB / 16])));
            pages.cache().maintain();
        };
        assert_eq!(pages.get_clone(&Meddler(0, Cell::new(Some(&churn)))), Some(vec![7]));
        assert_eq!(pages.get(&0).unwrap().len(), MIB / 16);
    }

    fn check_a_background_thread_is_a_config_error() {
        let error = Cache::builder(MIB).maintenance(Maintenance::Background).try_build().unwrap_err();
        assert_eq!(error.setting(), "maintenance");
        assert!(error.to_string().contains("needs a thread"), "{error}");
    }

    fn check_expiry_with_no_clock_is_a_config_error() {
        for (setting, builder) in [
            ("time_to_live", Cache::builder(MIB).time_to_live(SECOND)),
            ("time_to_idle", Cache::builder(MIB).time_to_idle(SECOND)),
        ] {
            let error = builder.try_build().unwrap_err();
            assert_eq!(error.setting(), setting);
            assert!(error.to_string().contains("`CacheBuilder::clock`"), "{error}");
        }
    }

    fn check_a_load_that_would_block_says_so() {
        let numbers = Cache::new(MIB).namespace::<u64, u64>("numbers").build();
        let mut leader = pin!(numbers.get_or_insert_async(&1, std::future::pending()));
        assert!(poll(leader.as_mut()).is_pending());
        numbers.get_or_insert_with(&1, || 1);
    }

    fn check_a_namespace_that_needs_a_clock_says_so() {
        Cache::new(MIB).namespace::<u64, u64>("tokens").time_to_live(SECOND).build().insert(1, 1);
    }
}
