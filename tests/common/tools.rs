//! Small things that many tests use.

#![allow(dead_code)]

use std::cell::Cell;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, RwLock};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use chickadee::{
    Cache, CacheBuilder, CacheKey, CacheValue, InsertOptions, Maintenance, Namespace, Policy, Task,
};

pub const MIB: usize = 1 << 20;
pub const SECOND: Duration = Duration::from_secs(1);
pub const MODES: [Maintenance; 3] =
    [Maintenance::Inline, Maintenance::Writers, Maintenance::Background];
pub const POLICIES: [Policy; 6] =
    [Policy::WTinyLfu, Policy::Lru, Policy::Slru, Policy::Lfu, Policy::Lfuda, Policy::Gdsf];

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub struct Id(pub u64);

impl CacheKey for Id {
    type Value = u64;
}

/// Counts the values that it has made and that are not yet dropped.
#[derive(Clone, Default)]
pub struct Census(Arc<AtomicUsize>, Arc<AtomicUsize>);

thread_local!(static CALLBACKS: Cell<usize> = const { Cell::new(0) });

/// Counts a listener or a destructor on this thread. A [`Counted`] value counts its own.
pub fn count_callback() {
    CALLBACKS.set(CALLBACKS.get() + 1);
}

/// How many listeners and destructors a call runs.
pub fn callbacks_of<R>(call: impl FnOnce() -> R) -> usize {
    let before = CALLBACKS.get();
    call();
    CALLBACKS.get() - before
}

/// A value that claims `size` bytes.
pub struct Counted {
    pub id: u64,
    size: usize,
    census: Census,
}

impl Census {
    pub fn value(&self, id: u64, size: usize) -> Counted {
        self.1.fetch_max(self.0.fetch_add(1, SeqCst) + 1, SeqCst);
        Counted { id, size, census: self.clone() }
    }

    pub fn alive(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// The most that have been alive at once.
    pub fn peak(&self) -> usize {
        self.1.load(SeqCst)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        assert_ne!(self.census.0.fetch_sub(1, SeqCst), 0, "a value was dropped twice");
        count_callback();
    }
}

impl CacheValue for Counted {
    fn deep_size(&self) -> usize {
        self.size
    }
}

/// A builder for a repeatable cache with room for this many entries.
pub fn room_for(entries: usize) -> CacheBuilder {
    Cache::builder(usize::MAX).max_entries(entries).seed(1)
}

pub fn numbers(cache: &Cache) -> Namespace<u64, u64> {
    cache.namespace("numbers").build()
}

pub fn counted(cache: &Cache) -> Namespace<u64, Counted> {
    cache.namespace("counted").build()
}

pub fn sized(size: usize) -> InsertOptions {
    InsertOptions::new().size(size)
}

/// Reads each key, inserts it on a miss, and returns the number of hits.
pub fn access(entries: &Namespace<u64, u64>, keys: impl IntoIterator<Item = u64>) -> usize {
    let hit = |&key: &u64| {
        let hit = entries.get(&key).is_some();
        if !hit {
            entries.insert(key, key);
        }
        hit
    };
    keys.into_iter().filter(hit).count()
}

pub fn present(entries: &Namespace<u64, u64>, keys: impl IntoIterator<Item = u64>) -> usize {
    keys.into_iter().filter(|key| entries.contains(key)).count()
}

/// Runs `work` on this many threads, and gives each its number.
pub fn on_threads<R: Send>(threads: u64, work: impl Fn(u64) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Runs `work` while parked threads have all of the cache's permanent records, and more. Any thread that
/// is new to the cache then gets a record that is removed after it ends.
pub fn beside_a_crowd<R>(cache: &Cache, work: impl FnOnce() -> R) -> R {
    let (arrived, door) = (Barrier::new(65), RwLock::new(()));
    thread::scope(|scope| {
        let _closed = door.write().unwrap();
        for _ in 0..64 {
            scope.spawn(|| (cache.contains(&Id(0)), arrived.wait(), drop(door.read())));
        }
        arrived.wait();
        work()
    })
}

pub fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// A runtime that a test steps by hand.
#[derive(Clone, Default)]
pub struct Tasks(Arc<Mutex<Vec<Task>>>);

impl Tasks {
    pub fn spawner(&self) -> impl Fn(Task) + Send + Sync + use<> {
        let queue = Arc::clone(&self.0);
        move |task| queue.lock().unwrap().push(task)
    }

    /// Polls each task once.
    pub fn step(&self) {
        for mut task in self.take() {
            if poll_once(task.as_mut()).is_pending() {
                self.0.lock().unwrap().push(task);
            }
        }
    }

    pub fn take(&self) -> Vec<Task> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// A `spawn` that runs the task to its end.
pub fn at_once(mut task: Task) {
    while poll_once(task.as_mut()).is_pending() {}
}

/// A future that is pending the first time that it is polled.
pub async fn pause() {
    let mut polled = false;
    let ready = move |_: &mut Context<'_>| {
        if std::mem::replace(&mut polled, true) { Poll::Ready(()) } else { Poll::Pending }
    };
    std::future::poll_fn(ready).await;
}

/// Waits for another thread to make something true. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < 60 * SECOND, "it never happened");
        thread::yield_now();
    }
}

/// The message of the panic that `action` raises.
pub fn panic_of<R>(action: impl FnOnce() -> R) -> String {
    let payload =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(action)).err().expect("no panic");
    let text = payload.downcast_ref::<&str>().map(|text| (*text).to_owned());
    text.or(payload.downcast_ref::<String>().cloned()).unwrap_or_default()
}

/// Stops one thread wherever it calls [`pass`](Self::pass), until the test lets it go on.
#[derive(Clone, Default)]
pub struct Turnstile(Arc<[AtomicUsize; 2]>);

/// Lets every thread through for good when it is dropped, so that a failing test does not hang.
pub struct Closed(Turnstile);

impl Turnstile {
    pub fn close(&self) -> Closed {
        self.0[0].store(1, SeqCst);
        Closed(self.clone())
    }

    pub fn pass(&self) {
        if self.0[0].load(SeqCst) == 1 {
            self.0[1].fetch_add(1, SeqCst);
            while self.0[0].load(SeqCst) == 1 {
                thread::sleep(SECOND / 2000);
            }
        }
    }

    /// Waits until this many threads have stopped at it.
    #[track_caller]
    pub fn await_stopped(&self, threads: usize) {
        eventually(|| self.0[1].load(SeqCst) >= threads);
    }
}

impl Drop for Closed {
    fn drop(&mut self) {
        self.0.0[0].store(0, SeqCst);
    }
}
