//! Throughput in short, interleaved rounds, so that a noisy machine treats all contenders alike.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::contenders::{Contender, Key, Typed};
use crate::workload;

/// How many keys are drawn beforehand.
const DRAWS: usize = 1 << 22;
/// How many operations go by between looks at the clock.
const STRIDE: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Get,
    GetOwned,
    /// In batches of 32.
    GetMany,
    /// One operation in four is an overwrite.
    Overwrite,
    InsertOnMiss,
    /// A read that loads its key if it misses.
    Load,
}

pub fn draw<K: Key>(keys: usize) -> Vec<Typed<K>> {
    workload::zipf(keys, DRAWS, 0).into_iter().map(|key| Typed(K::new(key))).collect()
}

/// A contender with its type erased, but not inside the loop that is timed.
pub trait Runner<K>: Sync {
    fn run(&self, work: Work, keys: &[Typed<K>]) -> u64;
}

impl<K: Key, C: Contender<K>> Runner<K> for C {
    fn run(&self, work: Work, keys: &[Typed<K>]) -> u64 {
        let insert = |key: &Typed<K>| {
            self.insert(key.clone(), 1);
            0
        };
        match work {
            Work::Get => keys.iter().filter_map(|key| self.get(key)).sum(),
            Work::GetOwned => keys.iter().filter_map(|key| self.get_owned(key)).sum(),
            Work::GetMany => keys.chunks(32).map(|batch| self.get_many(batch)).sum(),
            Work::Overwrite => {
                let four = |keys: &[Typed<K>]| {
                    insert(&keys[0]) + keys[1..].iter().filter_map(|key| self.get(key)).sum::<u64>()
                };
                keys.chunks(4).map(four).sum()
            }
            Work::InsertOnMiss => {
                keys.iter().map(|key| self.get(key).unwrap_or_else(|| insert(key))).sum()
            }
            Work::Load => keys.iter().map(|key| self.load(key)).sum(),
        }
    }
}

/// A warm contender. With no `room`, it holds all the keys, with a quarter to spare for those that
/// split their capacity among shards.
pub fn prepare<K: Key, C: Contender<K>>(keys: usize, room: Option<usize>, drawn: &[Typed<K>]) -> C {
    let cache = C::new(room.unwrap_or(keys + keys / 4));
    if room.is_none() {
        (0..keys as u64).for_each(|key| cache.insert(Typed(K::new(key)), 1));
    }
    let warm = &drawn[..DRAWS / 4];
    let hits = cache.run(if room.is_some() { Work::InsertOnMiss } else { Work::Get }, warm);
    assert!(
        room.is_some() || hits == warm.len() as u64,
        "{} lost keys",
        std::any::type_name::<C>()
    );
    cache
}

/// Operations per second over all threads. `start` says where in `keys` to begin, and is moved on.
fn round<K: Sync>(
    runner: &dyn Runner<K>,
    work: Work,
    keys: &[Typed<K>],
    threads: usize,
    start: &mut usize,
) -> f64 {
    // With more threads than cores, a round has to span many time slices.
    let length = Duration::from_millis(if threads > cores() { 250 } else { 40 });
    let (barrier, first) = (Barrier::new(threads), *start);
    let worker = |index: usize| {
        let strides = keys.chunks(STRIDE).cycle().skip(first + index * (DRAWS / STRIDE / threads));
        barrier.wait();
        let began = Instant::now();
        let strides = strides.take_while(|_| began.elapsed() < length);
        let done =
            strides.map(|keys| black_box(runner.run(work, keys))).fold(0, |done, _| done + 1);
        (began, Instant::now(), done)
    };
    let results: Vec<(Instant, Instant, usize)> = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads).map(|index| scope.spawn(move || worker(index))).collect();
        workers.into_iter().map(|worker| worker.join().expect("a worker panicked")).collect()
    });
    let began = results.iter().map(|result| result.0).min().expect("there is a thread");
    let ended = results.iter().map(|result| result.1).max().expect("there is a thread");
    *start = (first + results[0].2) % (DRAWS / STRIDE);
    (results.iter().map(|result| result.2).sum::<usize>() * STRIDE) as f64
        / (ended - began).as_secs_f64()
}

/// For each runner: its median speed, and the median of its ratios to the first in the same round.
pub fn compare<K: Sync>(
    runners: &[&dyn Runner<K>],
    work: Work,
    keys: &[Typed<K>],
    threads: usize,
    rounds: usize,
) -> Vec<(f64, f64)> {
    let mut speeds = vec![Vec::new(); runners.len()];
    let mut starts = vec![DRAWS / STRIDE / 4; runners.len()];
    for turn in 0..rounds {
        for index in (0..runners.len()).map(|index| (index + turn) % runners.len()) {
            speeds[index].push(round(runners[index], work, keys, threads, &mut starts[index]));
        }
    }
    let ratios = |own: &[f64]| own.iter().zip(&speeds[0]).map(|(own, first)| own / first).collect();
    speeds.iter().map(|own| (median(own.clone()), median(ratios(own)))).collect()
}

/// A runner's total speed on `many` threads, over that on 2 just before.
pub fn crowding<K: Sync>(
    runner: &dyn Runner<K>,
    work: Work,
    keys: &[Typed<K>],
    many: usize,
) -> f64 {
    let mut start = 0;
    let two = (0..3).map(|_| round(runner, work, keys, 2, &mut start)).sum::<f64>() / 3.0;
    round(runner, work, keys, many, &mut start) / two
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// The powers of two up to the number of cores, and that number. It always has 1 and 2.
pub fn thread_counts() -> Vec<usize> {
    let most = cores().max(2);
    (0..).map(|power| 1 << power).take_while(|&threads| threads < most).chain([most]).collect()
}
