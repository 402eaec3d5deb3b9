//! P2 and P13: concurrent histories of one key, checked against a register that may lose its value.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::task::Poll;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::tools::*;
use crate::{Cache, Compute, Namespace};

const KEYS: u64 = 3;
const THREADS: u64 = 4;

/// An atomic step. Every value is written only once.
#[derive(Clone, Copy, Debug)]
enum Step {
    Read(Option<u64>),
    Swap {
        old: Option<u64>,
        new: Option<u64>,
    },
    Clear,
    /// A load finds no value, and begins.
    Begin(u64),
    /// It ends, and is stored unless the key has been written since.
    Land(u64),
}

#[derive(Clone, Copy, Debug)]
struct Call {
    from: u64,
    to: u64,
    step: Step,
}

/// The value, and the load that may still store one.
type Register = (Option<u64>, Option<u64>);

fn apply((value, load): Register, step: Step, evicts: bool) -> Option<Register> {
    let finds = |seen: Option<u64>| seen == value || (evicts && seen.is_none());
    match step {
        Step::Read(seen) => finds(seen).then_some((seen, load)),
        Step::Swap { old, new } => finds(old).then_some((new, None)),
        Step::Clear => Some((None, None)),
        Step::Begin(id) => (finds(None) && load.is_none()).then_some((None, Some(id))),
        Step::Land(id) => Some(if load == Some(id) { (Some(id), None) } else { (value, load) }),
    }
}

/// Searches for an order of the calls that respects real time and the register.
fn is_linearizable(calls: &[Call], evicts: bool) -> bool {
    assert!(calls.len() < 128);
    let (mut stack, mut seen) = (vec![(0u128, (None, None))], HashSet::new());
    while let Some((done, register)) = stack.pop() {
        let open = || calls.iter().enumerate().filter(|(index, _)| done >> index & 1 == 0);
        let Some(first_end) = open().map(|(_, call)| call.to).min() else { return true };
        for (index, call) in open().filter(|(_, call)| call.from < first_end) {
            let next =
                apply(register, call.step, evicts).map(|register| (done | 1 << index, register));
            stack.extend(next.filter(|&next| seen.insert(next)));
        }
    }
    false
}

/// Loads a key through a closure, a closure that shares errors, or a `ReadThrough`.
fn load_somehow(
    entries: &Namespace<u64, u64>,
    key: u64,
    way: u8,
    load: impl FnOnce() -> u64,
) -> Arc<u64> {
    match way {
        0 => entries.get_or_insert_with(&key, load),
        1 => entries.try_get_or_insert_shared(&key, || Ok::<_, ()>(load())).unwrap(),
        _ => {
            // This thread runs the task, and so can hand it the value that `load` makes.
            let ((task_sender, tasks), loaded) = (mpsc::channel(), Arc::new(AtomicU64::new(0)));
            let (spawn, answer) =
                (move |task| task_sender.send(task).unwrap(), Arc::clone(&loaded));
            let through = entries
                .read_through(spawn)
                .build(move |_| std::future::ready(Ok::<_, ()>(Some(answer.load(SeqCst)))));
            let (mut get, mut load) = (pin!(through.get(&key)), Some(load));
            loop {
                if let Poll::Ready(value) = poll_once(get.as_mut()) {
                    return value.unwrap().unwrap();
                }
                match tasks.try_recv() {
                    Ok(task) => {
                        loaded.store(load.take().unwrap()(), SeqCst);
                        futures_executor::block_on(task);
                    }
                    Err(_) => std::thread::yield_now(),
                }
            }
        }
    }
}

/// Makes one random call, and notes its steps under their keys.
fn call(
    entries: &Namespace<u64, u64>,
    rng: &mut SmallRng,
    time: &AtomicU64,
    log: &mut Vec<(u64, Call)>,
) {
    let tick = || time.fetch_add(1, SeqCst);
    let (key, mut from) = (rng.random_range(0..KEYS), tick());
    let id = from;
    let step = match rng.random_range(0..20) {
        0..6 => Step::Read(entries.get_clone(&key)),
        6..11 => {
            // Equal sizes overwrite in place, and others do not.
            let old = entries.insert_with(key, id, sized(rng.random_range(1..3))).unwrap();
            Step::Swap { old: old.map(|old| *old), new: Some(id) }
        }
        11 => match entries.try_insert(key, id) {
            Ok(old) => Step::Swap { old: old.map(|old| *old), new: Some(id) },
            Err(_busy) => return,
        },
        12..14 => Step::Swap { old: entries.remove(&key).map(|old| *old), new: None },
        14..16 => {
            let mut old = None;
            let mut decide = |value: Option<&u64>| {
                old = value.copied();
                std::thread::yield_now();
                Compute::Put(id)
            };
            if rng.random() {
                entries.compute(&key, decide).unwrap();
            } else {
                let decide = |value: Option<Arc<u64>>| std::future::ready(decide(value.as_deref()));
                futures_executor::block_on(entries.compute_async(&key, decide)).unwrap();
            }
            Step::Swap { old, new: Some(id) }
        }
        16..19 => {
            let value = load_somehow(entries, key, rng.random_range(0..3), || {
                log.push((key, Call { from, to: tick(), step: Step::Begin(id) }));
                std::thread::yield_now();
                from = tick();
                id
            });
            if *value == id {
                Step::Land(id)
            } else {
                return log
                    .push((KEYS + key, Call { from, to: tick(), step: Step::Read(Some(*value)) }));
            }
        }
        _ => {
            entries.clear();
            let to = tick();
            return log.extend((0..KEYS).map(|key| (key, Call { from, to, step: Step::Clear })));
        }
    };
    log.push((key, Call { from, to: tick(), step }));
}

/// Each key's history from one short race. Other entries come and go, so that the table resizes.
fn histories(cache: &Cache, seed: u64) -> Vec<Vec<Call>> {
    let (entries, time, barrier) =
        (numbers(cache), AtomicU64::new(0), Barrier::new(THREADS as usize));
    let logs = on_threads(THREADS, |thread| {
        let (mut rng, mut log) = (SmallRng::seed_from_u64(seed * THREADS + thread), Vec::new());
        barrier.wait();
        for step in 0..24 {
            call(&entries, &mut rng, &time, &mut log);
            for other in (0..6).map(|n| Id(thread * 1000 + step % 6 * 6 + n)) {
                if step / 6 % 2 == 0 {
                    cache.insert(other, 0)
                } else {
                    cache.remove(&other)
                };
            }
        }
        log
    });
    cache.validate();
    let log = logs.concat();
    let of = |key| log.iter().filter(move |entry| entry.0 == key).map(|entry| entry.1);
    let history = |key| {
        let mut calls: Vec<Call> = of(key).collect();
        // A load that ran no loader either hit, or joined a load that was running during the call.
        let joined = |waiter: &Call| {
            let runs = |call: Call| matches!((call.step, waiter.step), (Step::Land(a), Step::Read(Some(b))) if a == b && call.to > waiter.from);
            of(key).any(runs)
        };
        calls.extend(of(KEYS + key).filter(|call| !joined(call)));
        calls
    };
    (0..KEYS).map(history).collect()
}

#[test]
fn histories_are_linearizable() {
    let mut overlaps = 0;
    for seed in 0..1500 {
        let evicts = seed % 2 == 0;
        for calls in histories(
            &room_for(if evicts { 30 } else { 1000 }).shards([1, 2, 16][seed as usize % 3]).build(),
            seed,
        ) {
            assert!(is_linearizable(&calls, evicts), "seed {seed}: {calls:#?}");
            overlaps += calls
                .iter()
                .filter(|a| calls.iter().any(|b| a.from < b.from && b.from < a.to))
                .count();
        }
    }
    assert!(overlaps > 100, "the threads hardly raced");
}

#[test]
fn the_checker_rejects_planted_faults() {
    let mut planted = 0;
    for mut calls in (0..30).flat_map(|seed| histories(&room_for(1000).build(), seed)) {
        let replaced = calls.iter().find_map(|call| match call.step {
            Step::Swap { old, .. } => old,
            _ => None,
        });
        if replaced.is_some() {
            calls.push(Call { from: u64::MAX - 1, to: u64::MAX, step: Step::Read(replaced) });
            assert!(!is_linearizable(&calls, true), "a stale read passed");
            planted += 1;
        }
    }
    assert!(planted > 30);

    let in_order = |steps: &[Step]| -> Vec<Call> {
        (0..).step_by(2).zip(steps).map(|(from, &step)| Call { from, to: from + 1, step }).collect()
    };
    let overtaken = [Step::Begin(1), Step::Clear, Step::Land(1), Step::Read(Some(1))];
    assert!(!is_linearizable(&in_order(&overtaken), true));
    let lost = in_order(&[Step::Swap { old: None, new: Some(1) }, Step::Read(None)]);
    assert!(is_linearizable(&lost, true) && !is_linearizable(&lost, false));
}
