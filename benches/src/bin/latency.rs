//! Tail latency: of reads beside a writer that evicts flat out, and of inserts while growing.

use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chickadee_benches::contenders::*;
use chickadee_benches::for_each_peer;
use chickadee_benches::rounds::{Runner, Work, draw, median, prepare};
use hdrhistogram::Histogram;

const ROOM: usize = 1 << 16;
const ROUNDS: u64 = 15;
const QUANTILES: [f64; 4] = [0.5, 0.99, 0.999, 0.9999];

/// Times each read for a short while, as another thread inserts keys that are all new.
fn read_round(cache: &dyn Runner<u64>, keys: &[Typed<u64>], round: u64) -> Histogram<u64> {
    let (done, clock) = (AtomicBool::new(false), quanta::Clock::new());
    let mut times = Histogram::new_with_bounds(1, 10_000_000_000, 3).expect("the bounds are valid");
    // Bring the hot keys back, which the writer may have pushed out.
    cache.run(Work::InsertOnMiss, &keys[..ROOM]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for key in ((round + 1) << 32..).take_while(|_| !done.load(Relaxed)) {
                cache.run(Work::InsertOnMiss, &[Typed(key)]);
            }
        });
        let end = Instant::now() + Duration::from_millis(100);
        for stride in keys.chunks(1024).cycle().take_while(|_| Instant::now() < end) {
            for key in stride.chunks(1) {
                let start = clock.raw();
                black_box(cache.run(Work::Get, key));
                times.saturating_record(clock.delta_as_nanos(start, clock.raw()));
            }
        }
        done.store(true, Relaxed);
    });
    times
}

fn reads() {
    let keys = draw::<u64>(ROOM);
    let mut caches = Vec::<(&str, Box<dyn Runner<u64>>, Vec<Histogram<u64>>)>::new();
    macro_rules! enter {
        ($name:literal, $type:ident) => {
            caches.push((
                $name,
                Box::new(prepare::<u64, $type<u64>>(ROOM, Some(ROOM), &keys)),
                Vec::new(),
            ))
        };
    }
    enter!("chickadee, Writers", ChickadeeWriters);
    enter!("chickadee, Inline", Chickadee);
    for_each_peer!(enter);
    for round in 0..ROUNDS {
        caches
            .iter_mut()
            .for_each(|(_, cache, times)| times.push(read_round(&**cache, &keys, round)));
    }
    println!("Nanoseconds for a read, with two readings of the clock. Medians over the rounds.\n");
    println!("| Cache | 50% | 99% | 99.9% | 99.99% |\n|---|--:|--:|--:|--:|");
    for (name, _, times) in &caches {
        let at = |quantile| {
            median(times.iter().map(|times| times.value_at_quantile(quantile) as f64).collect())
        };
        println!("| {name} | {} |", QUANTILES.map(|quantile| at(quantile).to_string()).join(" | "));
    }
}

/// The slowest insert in microseconds, while an empty cache grows to this many entries.
fn slowest_insert<C: Contender<u64>>(entries: u64) -> f64 {
    let cache = C::new(2 * entries as usize);
    let timed = |key| {
        let start = Instant::now();
        cache.insert(Typed(key), key);
        start.elapsed()
    };
    (0..entries).map(timed).max().unwrap_or_default().as_secs_f64() * 1e6
}

fn growth() {
    println!("\nThe slowest insert in microseconds. Medians of 7 runs.\n");
    println!("| Growing to | chickadee | quick_cache | Ratio |\n|--:|--:|--:|--:|");
    for entries in [2_000_000, 5_000_000] {
        // Each run is a process of its own, so that it does not pay for the last one's frees.
        let run = |cache: &str| {
            let mut command = Command::new(std::env::current_exe().expect("it has a path"));
            let output = command.args([cache, &entries.to_string()]).output().expect("it runs");
            String::from_utf8_lossy(&output.stdout)
                .trim()
                .parse::<f64>()
                .expect("it prints a number")
        };
        let runs = [(); 7].map(|()| ["chickadee", "quick_cache"].map(run));
        let of = |value: fn([f64; 2]) -> f64| median(runs.map(value).into());
        println!(
            "| {entries} | {:.0} | {:.0} | {:.2} |",
            of(|run| run[0]),
            of(|run| run[1]),
            of(|run| run[0] / run[1])
        );
    }
}

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [cache, entries] = &args[..] else {
        reads();
        return growth();
    };
    let run = if cache == "chickadee" {
        slowest_insert::<Chickadee<u64>>
    } else {
        slowest_insert::<QuickCache<u64>>
    };
    println!("{}", run(entries.parse().expect("a number of entries")));
}
