//! `ReadThrough`: P12 and P13 for loads that run as tasks, and what a backend in trouble sees.

use std::future::pending;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use chickadee::{
    Cache, Clock, LoadError, LoadLimit, Namespace, NamespaceBuilder, ReadThrough,
    ReadThroughBuilder, Task,
};
use tokio::time::{Instant, sleep, timeout};

use crate::tools::*;

pub const MILLI: Duration = Duration::from_millis(1);

/// Follows tokio's time, which these tests have paused.
struct TokioClock(Instant);

impl Clock for TokioClock {
    fn now(&self) -> Duration {
        self.0.elapsed()
    }
}

pub fn namespace<V>() -> NamespaceBuilder<u64, V> {
    Cache::builder(MIB).clock(TokioClock(Instant::now())).build().namespace("users")
}

pub fn on_tokio<V: Send + Sync + 'static>(
    entries: &Namespace<u64, V>,
) -> ReadThroughBuilder<u64, V> {
    entries.read_through(|task| drop(tokio::spawn(task)))
}

#[derive(Clone, Copy, Default)]
pub enum Health {
    /// It answers with this, but for key 404.
    Up(u64),
    #[default]
    Down,
    Hung,
    Panicking,
}

/// A backend that takes 100 ms, and records its calls.
#[derive(Clone, Default)]
pub struct Backend {
    health: Arc<Mutex<Health>>,
    calls: Arc<Mutex<Vec<Vec<u64>>>>,
}

impl Backend {
    pub fn new(health: Health) -> Self {
        Self { health: Arc::new(Mutex::new(health)), ..Self::default() }
    }

    pub fn set(&self, health: Health) {
        *self.health.lock().unwrap() = health;
    }

    pub fn calls(&self) -> Vec<Vec<u64>> {
        self.calls.lock().unwrap().clone()
    }

    async fn fetch(self, keys: Vec<u64>) -> Result<Vec<(u64, u64)>, &'static str> {
        self.calls.lock().unwrap().push(keys.clone());
        let health = *self.health.lock().unwrap();
        sleep(100 * MILLI).await;
        match health {
            Health::Up(value) => {
                Ok(keys.into_iter().filter(|&key| key != 404).map(|key| (key, value)).collect())
            }
            Health::Down => Err("down"),
            Health::Hung => pending().await,
            Health::Panicking => std::panic::resume_unwind(Box::new(())),
        }
    }

    pub fn single(&self, builder: ReadThroughBuilder<u64, u64>) -> Users {
        let backend = self.clone();
        builder.build(move |key| {
            let fetching = backend.clone().fetch(vec![key]);
            async { Ok(fetching.await?.pop().map(|(_, value)| value)) }
        })
    }

    pub fn batched(&self, builder: ReadThroughBuilder<u64, u64>, max_keys: usize) -> Users {
        let backend = self.clone();
        builder.build_batched(max_keys, move |keys| backend.clone().fetch(keys))
    }
}

pub type Users = ReadThrough<u64, u64, &'static str>;
pub type Answer = Result<Option<Arc<u64>>, LoadError<&'static str>>;

pub fn found(value: u64) -> Answer {
    Ok(Some(Arc::new(value)))
}

pub fn down() -> Answer {
    Err(LoadError::Failed(Arc::new("down")))
}

/// Asks for each key from a task of its own.
pub async fn ask_all(users: &Users, keys: impl IntoIterator<Item = u64>) -> Vec<Answer> {
    let ask = |key| (users.clone(), key);
    let tasks = Vec::from_iter(
        keys.into_iter()
            .map(ask)
            .map(|(users, key)| tokio::spawn(async move { users.get(&key).await })),
    );
    let mut answers = Vec::new();
    for task in tasks {
        answers.push(task.await.unwrap());
    }
    answers
}

#[tokio::test(start_paused = true)]
async fn p12_callers_share_a_value_an_absence_an_error_and_a_panic() {
    let cases = [
        (Health::Up(1), 1, found(1)),
        (Health::Up(1), 404, Ok(None)),
        (Health::Down, 1, down()),
        (Health::Panicking, 1, Err(LoadError::Aborted)),
    ];
    for (health, key, expected) in cases {
        let backend = Backend::new(health);
        let users = backend.single(on_tokio(&namespace().build()));
        assert_eq!(ask_all(&users, [key; 100]).await, vec![expected.clone(); 100]);
        assert_eq!(
            (backend.calls().len(), users.namespace().len()),
            (1, usize::from(expected == found(1)))
        );
        backend.set(Health::Up(1));
        assert_eq!(users.get(&1).await, found(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_outlives_callers_who_time_out() {
    let backend = Backend::new(Health::Up(1));
    let users = backend.single(on_tokio(&namespace().build()));
    assert!(timeout(60 * MILLI, users.get(&1)).await.is_err());
    assert_eq!(timeout(60 * MILLI, users.get(&1)).await, Ok(found(1)));
    assert_eq!(backend.calls().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_stale_value_is_served_at_once_and_an_outage_sees_few_refreshes() {
    for (retry, refreshes) in [(None, 9), (Some(3 * SECOND), 3)] {
        let builder = namespace().refresh_after(SECOND).time_to_live(12 * SECOND);
        let entries =
            if let Some(retry) = retry { builder.retry_refresh_after(retry) } else { builder }
                .build();
        let backend = Backend::new(Health::Down);
        let users = backend.single(on_tokio(&entries));
        entries.insert(1, 1);
        for _ in 0..1000 {
            assert_eq!(poll_once(pin!(users.get(&1))), Poll::Ready(found(1)));
            sleep(10 * MILLI).await;
        }
        assert_eq!(backend.calls().len(), refreshes);
        backend.set(Health::Up(2));
        sleep(SECOND).await;
        assert_eq!(users.get(&1).await, found(1));
        sleep(200 * MILLI).await;
        assert_eq!(entries.get_clone(&1), Some(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_finds_no_such_key_removes_it() {
    let entries = namespace().refresh_after(SECOND).build();
    let users = Backend::new(Health::Up(2)).single(on_tokio(&entries));
    entries.insert(404, 1);
    sleep(SECOND).await;
    assert_eq!(users.get(&404).await, found(1));
    sleep(SECOND).await;
    assert!(entries.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_hangs_blocks_neither_its_key_nor_its_permit_once_the_entry_has_expired() {
    let entries = namespace().refresh_after(SECOND).time_to_live(5 * SECOND).build();
    let backend = Backend::new(Health::Hung);
    let users = backend.single(on_tokio(&entries).max_loads(1));
    drop((entries.insert(1, 1), entries.insert(2, 1)));
    sleep(SECOND).await;
    assert_eq!(users.get_many(&[1, 2]).await, [found(1), found(1)]);
    sleep(4 * SECOND).await;
    backend.set(Health::Up(2));
    assert_eq!(*entries.get_or_insert_with(&2, || 3), 3);
    assert_eq!(timeout(SECOND, users.get(&1)).await, Ok(found(2)));
    assert_eq!(backend.calls(), [[1], [1]]);
}

#[tokio::test(start_paused = true)]
async fn an_error_is_remembered_until_its_time_is_up_or_its_key_is_written() {
    let backend = Backend::new(Health::Down);
    let users = backend.single(on_tokio(&namespace().build()).remember_errors(5 * SECOND));
    assert_eq!(users.get_many(&[1, 2, 3]).await, [down(), down(), down()]);
    backend.set(Health::Up(1));
    sleep(4 * SECOND).await;
    assert_eq!((users.get(&1).await, backend.calls().len()), (down(), 3));
    users.namespace().remove(&2);
    assert_eq!(users.get(&2).await, found(1));
    // Other loaders are not bound by it.
    assert_eq!(
        users.namespace().try_get_or_insert_shared(&3, || Ok::<_, &str>(7)),
        Ok(Arc::new(7))
    );
    let other = on_tokio(users.namespace()).build(|_| async { Err::<Option<u64>, _>(500) });
    assert_eq!(other.get(&1).await, Err(LoadError::Failed(Arc::new(500))));
    backend.set(Health::Down);
    assert_eq!(users.get(&4).await, down());
    backend.set(Health::Up(1));
    sleep(5 * SECOND).await;
    assert_eq!(users.get(&4).await, found(1));
}

#[tokio::test(start_paused = true)]
async fn get_many_joins_running_loads_and_batches_the_rest() {
    let backend = Backend::new(Health::Up(1));
    let users = backend.batched(on_tokio(&namespace().build()), 3);
    users.namespace().insert(0, 9);
    assert!(timeout(MILLI, users.get(&1)).await.is_err());
    let answers = users.get_many(&[0, 1, 2, 404, 2, 3, 4]).await;
    assert_eq!(answers, [found(9), found(1), found(1), Ok(None), found(1), found(1), found(1)]);
    assert_eq!(backend.calls(), [vec![1], vec![2, 404, 3], vec![4]]);
}

#[tokio::test(start_paused = true)]
async fn keys_that_queue_behind_max_loads_are_batched() {
    let backend = Backend::new(Health::Up(1));
    let users = backend.batched(on_tokio(&namespace().build()).max_loads(2), 50);
    let start = Instant::now();
    assert_eq!(ask_all(&users, 0..202).await, vec![found(1); 202]);
    assert_eq!(Vec::from_iter(backend.calls().iter().map(Vec::len)), [50, 50, 50, 50, 2]);
    assert_eq!(start.elapsed(), 300 * MILLI);
}

#[tokio::test(start_paused = true)]
async fn a_batch_takes_every_key_that_is_waiting_when_its_task_first_runs() {
    let backend = Backend::new(Health::Up(1));
    let users = backend.batched(on_tokio(&namespace().build()), 60);
    let start = Instant::now();
    assert_eq!(ask_all(&users, 0..100).await, vec![found(1); 100]);
    assert_eq!(Vec::from_iter(backend.calls().iter().map(Vec::len)), [60, 40]);
    assert_eq!(start.elapsed(), 100 * MILLI);
}

#[tokio::test(start_paused = true)]
async fn each_key_of_a_batch_can_fail_alone() {
    let (entries, calls) =
        (namespace().refresh_after(SECOND).build(), Arc::new(AtomicUsize::new(0)));
    let theirs = Arc::clone(&calls);
    let users = on_tokio(&entries).remember_errors(SECOND).build_batched_per_key(10, move |keys| {
        theirs.fetch_add(1, SeqCst);
        let pairs = vec![(1, Ok(10)), (2, Err("down")), (2, Ok(20)), (4, Err("down")), (9, Ok(90))];
        async move { if keys.contains(&5) { Err("down") } else { Ok(pairs) } }
    });
    entries.insert(4, 40);
    sleep(SECOND).await;
    assert_eq!(users.get_many(&[1, 2, 3, 4]).await, [found(10), down(), Ok(None), found(40)]);
    assert_eq!(users.get_many(&[1, 2, 4]).await, [found(10), down(), found(40)]);
    assert_eq!((calls.load(SeqCst), entries.len()), (1, 2));
    assert_eq!(users.get_many(&[5, 6]).await, [down(), down()]);
}

#[tokio::test(start_paused = true)]
async fn refresh_serves_the_old_value_and_beats_an_earlier_load_and_a_remembered_error() {
    for builder in [namespace(), namespace().refresh_after(100 * SECOND)] {
        let (entries, backend) = (builder.build(), Backend::new(Health::Down));
        let users = backend.single(on_tokio(&entries).remember_errors(100 * SECOND));
        entries.insert(1, 1);
        users.refresh(&1);
        assert_eq!((users.get(&2).await, users.get(&1).await), (down(), found(1)));

        backend.set(Health::Up(2));
        users.refresh(&1);
        let mut early = pin!(users.get(&3));
        assert!(timeout(50 * MILLI, early.as_mut()).await.is_err());
        backend.set(Health::Up(3));
        (1..4).for_each(|key| users.refresh(&key));
        assert_eq!(early.await, found(2));
        assert_eq!([1, 2, 3].map(|key| entries.get_clone(&key)), [Some(1), None, None]);
        sleep(SECOND).await;
        assert_eq!([1, 2, 3].map(|key| entries.get_clone(&key)), [Some(3); 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn p13_a_write_beats_refresh_even_if_it_is_made_in_place() {
    for key in [1, 404] {
        let entries = namespace().build();
        let users = Backend::new(Health::Up(2)).single(on_tokio(&entries));
        entries.insert(key, 1);
        users.refresh(&key);
        sleep(50 * MILLI).await;
        entries.insert(key, 9);
        sleep(SECOND).await;
        assert_eq!(entries.get_clone(&key), Some(9));
    }
}

#[cfg(feature = "metrics")]
#[tokio::test(start_paused = true)]
async fn the_counters_show_an_outage_that_stale_values_hide() {
    let entries = namespace().refresh_after(SECOND).build();
    let users = Backend::new(Health::Down).batched(on_tokio(&entries), 10);
    (0..2).for_each(|key| drop(entries.insert(key, 1)));
    users.get(&0).await.unwrap();
    sleep(SECOND).await;
    // The first finds no refresh running, the second finds one, and the third follows its failure.
    for keys in [&[0, 1][..], &[0, 1, 2], &[0]] {
        users.get_many(keys).await;
    }
    let seen = entries.metrics();
    assert_eq!((seen.hits, seen.stale_hits), (6, 5));
    assert_eq!((seen.loads, seen.load_failures, seen.refresh_failures), (3, 3, 2));
}

#[cfg(feature = "snapshot")]
#[tokio::test(start_paused = true)]
async fn p16_a_remembered_error_keeps_no_key_out_of_a_restore() {
    let (old, mut saved) = (namespace::<u64>().build(), Vec::new());
    access(&old, 0..3);
    old.save_to(&mut saved, 1).unwrap();
    let users =
        Backend::new(Health::Down).single(on_tokio(&namespace().build()).remember_errors(SECOND));
    assert_eq!(users.get(&0).await, down());
    sleep(SECOND * 95 / 100).await;
    assert_eq!(users.get(&1).await, down());
    assert_eq!(users.namespace().restore_from(&saved[..], 1).unwrap(), 3);
    assert_eq!(users.get_many(&[0, 1]).await, [found(0), found(1)]);
}

#[tokio::test(start_paused = true)]
async fn no_number_of_waiting_callers_is_turned_away() {
    let users =
        Backend::new(Health::Up(1)).batched(on_tokio(&namespace().build()).max_loads(1), 1000);
    assert_eq!(ask_all(&users, 1000..7000).await, vec![found(1); 6000]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_may_answer_with_missing_repeated_and_foreign_keys() {
    let answer = |_| async { Ok::<_, &str>(vec![(1, 10), (9, 90), (1, 11), (3, 30)]) };
    let users = on_tokio(&namespace::<u64>().build()).build_batched(10, answer);
    assert_eq!(users.get_many(&[1, 2, 3]).await, [found(10), Ok(None), found(30)]);
    let mut stored = Vec::from_iter(users.namespace().iter().map(|(key, value)| (key, *value)));
    stored.sort_unstable();
    assert_eq!(stored, [(1, 10), (3, 30)]);
}

#[tokio::test(start_paused = true)]
async fn p13_a_write_beats_a_running_task() {
    type Write = fn(&Namespace<u64, u64>);
    let writes: [(Write, u64); 4] = [
        (|entries| drop(entries.remove(&1)), 2),
        (|entries| entries.clear(), 2),
        (|entries| entries.retain(|_, _| true), 2),
        (|entries| drop(entries.insert(1, 9)), 9),
    ];
    for (write, expected) in writes {
        let backend = Backend::new(Health::Up(1));
        let users = backend.single(on_tokio(&namespace().build()));
        let mut early = pin!(users.get(&1));
        assert!(timeout(50 * MILLI, early.as_mut()).await.is_err());
        backend.set(Health::Up(2));
        write(users.namespace());
        let mut late = pin!(users.get(&1));
        let first_poll = poll_once(late.as_mut());
        assert_eq!(early.await, found(1));
        assert_ne!(users.namespace().get_clone(&1), Some(1));
        assert_eq!(
            if let Poll::Ready(answer) = first_poll { answer } else { late.await },
            found(expected)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn p12_closure_loads_and_tasks_join_each_other() {
    let backend = Backend::new(Health::Down);
    let users = backend.single(on_tokio(&namespace().build()));
    let entries = users.namespace();
    let (theirs, ours) = tokio::join!(biased; users.get(&1), entries.try_get_or_insert_shared_async::<_, &str>(&1, pending()));
    assert_eq!((theirs, ours), (down(), Err(Arc::new("down"))));
    let closure = entries.get_or_insert_async(&2, async { (sleep(SECOND).await, 5).1 });
    assert_eq!(tokio::join!(biased; closure, users.get(&2)), (Arc::new(5), found(5)));
    assert_eq!(backend.calls(), [[1]]);
}

#[test]
fn a_task_that_is_dropped_or_never_spawned_leaves_nobody_waiting() {
    let entries = numbers(&Cache::new(MIB));
    let aborted = Poll::Ready(vec![Err(LoadError::Aborted); 3]);
    for spawn in [drop, |_| std::panic::resume_unwind(Box::new(()))] as [fn(Task); 2] {
        let users: Users =
            entries.read_through(spawn).max_loads(1).build(|_| async { Ok(Some(1)) });
        assert_eq!(poll_once(pin!(users.get_many(&[1, 2, 3]))), aborted);
    }

    let tasks = Arc::new(Mutex::new(Vec::new()));
    let theirs = Arc::clone(&tasks);
    let users: Users = entries
        .read_through(move |task| theirs.lock().unwrap().push(task))
        .max_loads(1)
        .build(|_| pending());
    let (mut running, mut queued) = (pin!(users.get(&1)), pin!(users.get(&2)));
    assert!(poll_once(running.as_mut()).is_pending() && poll_once(queued.as_mut()).is_pending());
    let mut task: Task = tasks.lock().unwrap().pop().unwrap();
    assert!(poll_once(task.as_mut()).is_pending());
    drop(task);
    assert_eq!(poll_once(running), Poll::Ready(Err(LoadError::Aborted)));
    // The queued key starts a task of its own.
    assert!(
        poll_once(queued).is_pending() && tasks.lock().unwrap().len() == 1 && entries.is_empty()
    );
    tasks.lock().unwrap().clear();
}

#[tokio::test(start_paused = true)]
async fn a_running_task_keeps_no_entry_of_a_dropped_cache_alive() {
    let (entries, census) = (namespace::<Counted>().build(), Census::default());
    let theirs = census.clone();
    let users = on_tokio(&entries).build(move |key| {
        let census = theirs.clone();
        async move { Ok::<_, ()>((sleep(SECOND).await, Some(census.value(key, 8))).1) }
    });
    entries.insert(0, census.value(0, 8));
    assert!(timeout(MILLI, users.get(&1)).await.is_err());
    drop((entries, users));
    assert_eq!(census.alive(), 0);
    sleep(2 * SECOND).await;
    assert_eq!((census.alive(), census.peak()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_asks_for_its_own_key_is_aborted() {
    let entries = namespace::<u64>().build();
    let theirs = entries.clone();
    let users: Users = on_tokio(&entries).build(move |key| {
        let entries = theirs.clone();
        async move { Ok(Some(*entries.get_or_insert_async(&key, pending()).await)) }
    });
    assert_eq!(users.get(&1).await, Err(LoadError::Aborted));
}

#[tokio::test(start_paused = true)]
async fn a_task_is_weighed_by_its_load_time() {
    let entries = namespace().weigh_by_load_time().build();
    Backend::new(Health::Up(1)).single(on_tokio(&entries)).get(&1).await.unwrap();
    assert_eq!(entries.info(&1).unwrap().weight, 100_000_000);
}

#[test]
fn limits_of_zero_are_named() {
    let builder = || numbers(&Cache::new(MIB)).read_through(drop);
    assert_eq!(panic_of(|| LoadLimit::new(0)), "a LoadLimit must be at least 1, but is 0");
    assert_eq!(panic_of(|| builder().max_loads(0)), "max_loads must be at least 1, but is 0");
    assert_eq!(
        panic_of(|| Backend::default().batched(builder(), 0)),
        "max_keys must be at least 1, but is 0"
    );
}

#[test]
fn p12_each_key_is_loaded_once_on_another_executor() {
    let pool = futures_executor::ThreadPool::builder().pool_size(3).create().unwrap();
    let counts = Arc::new([0; 3].map(AtomicUsize::new));
    let theirs = Arc::clone(&counts);
    let builder = numbers(&Cache::new(16 * MIB)).read_through(move |task| pool.spawn_ok(task));
    let users = builder.max_loads(2).build_batched(8, move |keys| {
        let counts = Arc::clone(&theirs);
        async move {
            let [loaded, running, most] = &*counts;
            most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
            loaded.fetch_add(keys.len(), SeqCst);
            std::thread::yield_now();
            running.fetch_sub(1, SeqCst);
            Ok::<_, ()>(keys.into_iter().map(|key| (key, key)).collect())
        }
    });
    on_threads(4, |thread| {
        for keys in Vec::from_iter(0..3000).chunks(1 + 3 * thread as usize) {
            let answers = futures_executor::block_on(users.get_many(keys));
            assert!(
                answers
                    .into_iter()
                    .map(|answer| *answer.unwrap().unwrap())
                    .eq(keys.iter().copied())
            );
        }
    });
    assert!(counts[0].load(SeqCst) == 3000 && counts[2].load(SeqCst) <= 2);
}
