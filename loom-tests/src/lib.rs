//! Loom models of the shipped code. Run `cargo test` in this folder, whose
//! `.cargo/config.toml` sets the flags. `weaken.py` shows that the models bite.
//!
//! In this build a bucket has two slots, a segment has two buckets, and a read ring holds two
//! events. A thread has three reservations, and two threads have permanent records.

#![cfg(test)]

mod budget;
mod cache;
mod entry;
mod heap;
mod loads;
mod maintenance;
mod map;
mod notify;
mod reclaim;
mod rings;
mod snapshots;
mod table;
mod tenants;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};

/// Explores every schedule of the part of `run` that is inside [`explored`] or [`race`], with up to
/// this many preemptions, or `LOOM_MAX_PREEMPTIONS`.
///
/// Loom remembers only the last access to an atomic, so it misses a race between one thread's load and
/// another's later load and store. Which races those are depends on who starts. So a model is run
/// again, with its races started by the other thread.
fn model(preemptions: usize, run: impl Fn() + Copy + Send + Sync + 'static) {
    part_of_model(preemptions, usize::MAX, run);
}

/// As [`model`], for one that has too many schedules. Each thread starts this many at most, or `LOOM_MAX_PERMUTATIONS`.
fn part_of_model(
    preemptions: usize,
    executions: usize,
    run: impl Fn() + Copy + Send + Sync + 'static,
) {
    HAS_RACED.set(false);
    OTHER_STARTS.set(false);
    check(preemptions, executions, run);
    if HAS_RACED.get() {
        OTHER_STARTS.set(true);
        check(preemptions, executions, run);
    }
}

// Loom runs all of a model's threads on the test's own.
std::thread_local! {
    static HAS_RACED: Cell<bool> = const { Cell::new(false) };
    static OTHER_STARTS: Cell<bool> = const { Cell::new(false) };
}

fn check(preemptions: usize, executions: usize, run: impl Fn() + Copy + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    if builder.max_permutations.is_none() {
        (builder.max_permutations, builder.checkpoint_interval) = (Some(executions), executions);
    }
    builder.expect_explicit_explore = true;
    builder.max_branches = 100_000;
    // The model's own thread has too small a stack, and its locals outlive the model.
    let executions = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&executions);
    builder.check(move || {
        counter.fetch_add(1, Relaxed);
        spawn(run).join().unwrap();
    });
    println!("{} executions", executions.load(Relaxed));
}

/// As [`model`], exploring all of `run`.
fn whole_model(preemptions: usize, run: fn()) {
    model(preemptions, move || explored(run));
}

fn spawn<T: Send + 'static>(run: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 17).spawn(run).unwrap()
}

/// Setting up and checking afterwards stay outside this, or they would multiply the schedules.
fn explored<R>(run: impl FnOnce() -> R) -> R {
    loom::explore();
    let result = run();
    loom::stop_exploring();
    result
}

/// Runs both at once on a shared `state`, and returns their results.
fn race<S: Send + Sync + 'static, A: Send + 'static, B>(
    state: &Arc<S>,
    first: impl FnOnce(&S) -> A + Send + 'static,
    second: impl FnOnce(&S) -> B,
) -> (A, B) {
    let theirs = Arc::clone(state);
    HAS_RACED.set(true);
    explored(|| {
        // A yield would also keep this thread from reading any stale value that it has seen before.
        let waiter = OTHER_STARTS.get().then(thread::current);
        let other = spawn(move || {
            waiter.iter().for_each(thread::Thread::unpark);
            first(&theirs)
        });
        if OTHER_STARTS.get() {
            thread::park();
        }
        let result = second(state);
        (other.join().unwrap(), result)
    })
}

/// Counts drops, and keeps a bit for each number that has been dropped. Loom sees neither, so they order nothing.
#[derive(Clone, Default)]
struct Drops(Arc<(AtomicUsize, AtomicU64)>);

impl Drops {
    fn value(&self, number: u32) -> Probe {
        Probe { cell: UnsafeCell::new(0), drops: self.clone() }.holding(number)
    }

    fn count(&self) -> usize {
        self.0.0.load(Relaxed)
    }

    /// The probe's number, which no other has had. It does not trust freed memory to look freed.
    fn read(&self, probe: &Probe) -> u32 {
        let number = probe.get();
        assert_eq!(self.0.1.load(Relaxed) >> number & 1, 0, "read after its drop");
        number
    }
}

/// A value for which loom reports a read that is not ordered after its making and before its drop.
struct Probe {
    cell: UnsafeCell<u32>,
    drops: Drops,
}

// SAFETY: it is written only through `&mut`, and loom checks every access.
unsafe impl Sync for Probe {}

impl Probe {
    fn set(&mut self, number: u32) {
        // SAFETY: the borrow is exclusive.
        self.cell.with_mut(|cell| unsafe { *cell = number });
    }

    fn holding(mut self, number: u32) -> Self {
        self.set(number);
        self
    }

    fn get(&self) -> u32 {
        // SAFETY: it is written only through `&mut`.
        let number = self.cell.with(|cell| unsafe { *cell });
        assert_ne!(number, u32::MAX, "read after its drop");
        number
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.drops.0.1.fetch_or(1 << self.get(), Relaxed);
        self.set(u32::MAX);
        self.drops.0.0.fetch_add(1, Relaxed);
    }
}

impl chickadee::CacheValue for Probe {
    fn deep_size(&self) -> usize {
        1
    }
}
