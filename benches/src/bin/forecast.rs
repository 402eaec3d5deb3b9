//! The forecast's errors against real caches of each size, and what it costs.
//!
//! Usage: `forecast [TRACE]...`. With no traces it generates workloads.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chickadee::{Cache, Curve, InsertOptions, ManualClock, Namespace};
use chickadee_benches::rounds::median;
use chickadee_benches::trace::{Request, Trace};
use chickadee_benches::workload::{self, Sizes};

const SCALES: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Case {
    Plain,
    /// Entries live for five times as many requests as the real cache has entries.
    Ttl,
    /// The same, from their last use.
    IdleLimit,
    /// One request in 20 is an overwrite instead, and one in 50 a removal.
    Writes,
    /// Half of the keys are in a namespace whose cap is half of the real cache.
    Cap,
    TwoThreads,
    /// The forecast starts halfway.
    WarmStart,
    /// The same, and it is reset after three quarters.
    WarmStartAndReset,
}

struct Replay<'a> {
    trace: &'a Trace,
    case: Case,
    clock: ManualClock,
    spaces: [Namespace<u64, ()>; 2],
}

impl Replay<'_> {
    /// Whether the request was a hit, if it was a read.
    fn request(&self, index: usize) -> Option<bool> {
        let Request { key, size } = self.trace.requests[index];
        let space = &self.spaces[key as usize % 2];
        let store = || drop(space.insert_with(key, (), InsertOptions::new().size(size)));
        if matches!(self.case, Case::Ttl | Case::IdleLimit) {
            self.clock.advance(Duration::from_secs(1));
        }
        match (index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) / (u64::MAX / 100) {
            0..5 if self.case == Case::Writes => store(),
            5..7 if self.case == Case::Writes => drop(space.remove(&key)),
            _ => return Some(space.get(&key).map(drop).ok_or_else(store).is_ok()),
        }
        None
    }

    /// The percent of reads that hit. Threads take 16 requests at a time, so that they keep the trace's order.
    fn run(&self, range: Range<usize>) -> f64 {
        let (next, counts) = (AtomicUsize::new(range.start), [0, 0].map(AtomicUsize::new));
        let work = || {
            let starts = std::iter::repeat_with(|| next.fetch_add(16, Relaxed));
            let indices =
                starts.flat_map(|start| start..start + 16).take_while(|&index| index < range.end);
            for hit in indices.filter_map(|index| self.request(index)) {
                counts[usize::from(hit)].fetch_add(1, Relaxed);
            }
        };
        std::thread::scope(|scope| {
            if self.case == Case::TwoThreads {
                scope.spawn(work);
            }
            work();
        });
        let [misses, hits] = counts.map(|count| count.into_inner() as f64);
        100.0 * hits / (hits + misses)
    }
}

/// The hit rate of a cache at this multiple of `capacity`. If that is 1, it also gives the forecast.
fn replay(trace: &Trace, case: Case, capacity: usize, scale: f64) -> (f64, Option<Curve>) {
    let (clock, limit) = (ManualClock::new(), (capacity as f64 * scale).round() as usize);
    let builder = Cache::builder(limit).seed(0).clock(clock.clone());
    let entries = capacity as f64 / workload::capacity(trace, 1.0) as f64 * trace.keys as f64;
    let life = Duration::from_secs(5 * entries as u64);
    let cache = match case {
        Case::Ttl => builder.time_to_live(life).build(),
        Case::IdleLimit => builder.time_to_idle(life).build(),
        _ => builder.build(),
    };
    let spaces = ["even", "odd"].map(|name| cache.namespace(name).build());
    if case == Case::Cap {
        spaces[0].set_max_size(capacity / 2);
    }
    let (replay, count) = (Replay { trace, case, clock, spaces }, trace.requests.len());
    let (start, reset) = match case {
        Case::WarmStart => (count / 2, count / 2),
        Case::WarmStartAndReset => (count / 2, count / 4 * 3),
        _ => (0, 0),
    };
    replay.run(0..start);
    let forecaster = (scale == 1.0).then(|| cache.forecast());
    replay.run(start..reset);
    forecaster.iter().for_each(|forecaster| forecaster.reset());
    (replay.run(reset..count), forecaster.and_then(|forecaster| forecaster.curve()))
}

/// Prints the errors at the five other scales. Those of points that are not warm are counted apart.
fn errors(traces: &[Trace]) {
    use Case::*;
    let mut errors = BTreeMap::<_, (Vec<f64>, Vec<f64>, usize)>::new();
    for trace in traces {
        for capacity in [0.01, 0.05, 0.2].map(|share| workload::capacity(trace, share)) {
            let group = match capacity {
                _ if trace.sized => "with sizes",
                ..9000 => "under 9,000 entries",
                _ => "from 9,000 entries",
            };
            for case in
                [Plain, Ttl, IdleLimit, Writes, Cap, TwoThreads, WarmStart, WarmStartAndReset]
            {
                let (_, Some(curve)) = replay(trace, case, capacity, 1.0) else { continue };
                let (all, warm, caveats) = errors.entry((group, case)).or_default();
                *caveats += usize::from(!curve.caveats.is_empty());
                for (point, scale) in
                    curve.points.iter().zip(SCALES).filter(|&(_, scale)| scale != 1.0)
                {
                    all.push(100.0 * point.hit_rate - replay(trace, case, capacity, scale).0);
                    warm.extend(all.last().filter(|_| point.is_warm));
                }
            }
        }
    }
    println!(
        "Errors in points of hit ratio: the mean of their sizes, the lowest and the highest.\n"
    );
    println!(
        "| Cache | Case | Curves | With a caveat | All points | Warm points |\n|---|---|--:|--:|--:|--:|"
    );
    let summary = |errors: &[f64]| {
        let mean = errors.iter().map(|error| error.abs()).sum::<f64>() / errors.len() as f64;
        let [low, high] = [f64::min, f64::max].map(|pick| errors.iter().copied().fold(0.0, pick));
        format!("{mean:.2} ({low:+.1}, {high:+.1})")
    };
    for ((group, case), (all, warm, caveats)) in errors {
        let curves = all.len() / 5;
        println!(
            "| {group} | {case:?} | {curves} | {caveats} | {} | {} |",
            summary(&all),
            summary(&warm)
        );
    }
}

/// Two full caches take turns at the same Zipf requests, and one has a forecast. Then they change places.
fn cost(entries: usize) {
    let keys = workload::zipf(10 * entries, 30_000_000, 0);
    let spaces = [(); 2].map(|()| Namespace::<u64, u64>::with_max_entries(entries));
    let time = |space: &Namespace<u64, u64>, keys: &[u64]| {
        let start = Instant::now();
        for &key in keys {
            black_box(space.get(&key).is_some() || space.put(key, key));
        }
        start.elapsed().as_secs_f64()
    };
    let slowdown = |(watched, keys): (usize, &[u64])| {
        let _forecaster = spaces[watched].cache().forecast();
        let ratio = |keys| time(&spaces[watched], keys) / time(&spaces[1 - watched], keys);
        median(keys.chunks(100_000).map(ratio).skip(50).collect())
    };
    let (first, rest) = keys.split_at(6_000_000);
    spaces.iter().for_each(|space| _ = time(space, first));
    let product: f64 = rest.chunks(12_000_000).enumerate().map(slowdown).product();
    println!("| {entries} | {:.3} |", product.sqrt());
}

fn main() -> std::io::Result<()> {
    let paths = std::env::args_os().skip(1);
    let mut traces =
        paths.map(|path| Trace::open(path.as_ref(), |_| ())).collect::<Result<Vec<_>, _>>()?;
    if traces.is_empty() {
        traces.extend(workload::generated().into_iter().map(|(_, trace)| trace));
    }
    // Traces with sizes are few and short, so those of middling length get sizes too.
    let middling = traces
        .iter()
        .filter(|trace| !trace.sized && (100_000..1_000_000).contains(&trace.requests.len()));
    traces.extend(Vec::from_iter(middling.map(|trace| workload::with_sizes(trace, Sizes::Pareto))));
    errors(&traces);
    println!("\n| Entries | Time with a forecast, as a multiple |\n|--:|--:|");
    [1000, 100_000, 1_000_000].into_iter().for_each(cost);
    Ok(())
}
