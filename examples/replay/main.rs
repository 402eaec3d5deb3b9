//! Replays a trace, or a generated workload, and prints the hit ratio and the throughput. Use it to
//! size a cache from your own logs: `cargo run --release --example replay -- --help`.

mod args;
mod chart;
mod format;
mod run;
mod sweep;
mod trace;

use std::error::Error;
use std::fs::File;
use std::io::{Write, stdin, stdout};
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use args::Source;
use chickadee::Cache;
use format::columns::Selection;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use sweep::Sweep;
use trace::Trace;
use trace::lines::Lines;
use trace::packed::PackedRequests;

/// Prints at most every two seconds, so that a short run prints nothing.
struct Progress(Mutex<Instant>);

impl Progress {
    fn show(&self, message: std::fmt::Arguments<'_>) {
        let Ok(mut last) = self.0.try_lock() else { return };
        if last.elapsed() > Duration::from_secs(2) {
            *last = Instant::now();
            eprintln!("... {message}");
        }
    }
}

fn generate() -> Trace<PackedRequests> {
    let keys = 1_000_000;
    let zipf = rand_distr::Zipf::new(keys as f64, 0.99).expect("the parameters are valid");
    let draws = SmallRng::seed_from_u64(0).sample_iter(zipf).take(5_000_000);
    let mut requests = PackedRequests::default();
    draws.for_each(|rank| requests.push(rank as u32, 1));
    Trace { requests, keys, ..Trace::default() }
}

fn open(
    source: &Source,
    columns: &Selection,
    progress: &Progress,
) -> Result<Trace<PackedRequests>, String> {
    let progress = |lines| progress.show(format_args!("read {lines} lines"));
    let (name, lines) = match source {
        Source::StandardInput => ("standard input".into(), Lines::new(stdin().lock(), progress)),
        Source::File(path) => {
            (path.to_string_lossy(), File::open(path).and_then(|file| Lines::new(file, progress)))
        }
    };
    let trace = lines
        .map_err(|error| error.to_string())
        .and_then(|lines| format::read(lines, columns))
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    for message in trace.notes.iter().chain(&trace.problems) {
        eprintln!("{name}: {message}");
    }
    if trace.bad_lines > trace.problems.len() {
        eprintln!("{name}: and {} more bad lines", trace.bad_lines - trace.problems.len());
    }
    if trace.requests.is_empty() { Err(format!("{name} has no requests")) } else { Ok(trace) }
}

fn replay() -> Result<(), Box<dyn Error>> {
    let args =
        args::parse(lexopt::Parser::from_env()).map_err(|error| format!("{error}; see --help"))?;
    let mut out = stdout();
    if args.help {
        return Ok(writeln!(out, "{}", args::USAGE)?);
    }
    let progress = Progress(Mutex::new(Instant::now()));
    let (trace, capacities, threads) = match &args.trace {
        Some(source) => (open(source, &args.columns, &progress)?, args.capacities, 1),
        None => {
            writeln!(out, "Generated workload: Zipf 0.99")?;
            (generate(), vec![10_000, 100_000], std::thread::available_parallelism()?.get().max(2))
        }
    };
    let (threads, count) = (args.threads.unwrap_or(threads), trace.requests.len());
    let bytes: u128 = trace.requests.iter().map(|request| request.size as u128).sum();
    let (unit, extra) = if trace.sized { ("bytes", "  byte hit ratio") } else { ("entries", "") };
    writeln!(
        out,
        "{count} requests, {} keys, {threads} thread(s), capacity in {unit}",
        trace.keys
    )?;
    writeln!(out, "policy        capacity  hit ratio{extra}  million requests/s")?;

    let sweep = capacities.is_empty().then(|| Sweep::of(&trace));
    // The chart shows what the cache is told to aim for.
    let charts_bytes = args.byte_hits && trace.sized;
    let charted = |hits: u64, served: u128| {
        100.0 * if charts_bytes { served as f64 / bytes as f64 } else { hits as f64 / count as f64 }
    };
    let mut curves: Vec<_> = args.policies.iter().map(|&policy| (policy, Vec::new())).collect();
    for &capacity in sweep.as_ref().map_or(&capacities, |sweep| &sweep.capacities) {
        for (policy, points) in &mut curves {
            let cache = Cache::builder(capacity).policy(*policy).seed(args.seed).build();
            let entries = cache.namespace("trace").build();
            let (name, start) = (format!("{policy:?}"), Instant::now());
            let (hits, served) = run::replay(
                &entries,
                &trace.requests,
                threads,
                |request| if args.byte_hits { request.size as u64 } else { 1 },
                |done| {
                    progress.show(format_args!("{name} at {capacity}: {done} of {count} requests"))
                },
            );
            let speed = count as f64 / start.elapsed().as_secs_f64() / 1e6;
            write!(out, "{name:<9}{capacity:>13}{:>10.2}%", 100.0 * hits as f64 / count as f64)?;
            if trace.sized {
                write!(out, "{:>15.2}%", 100.0 * served as f64 / bytes as f64)?;
            }
            writeln!(out, "{speed:>20.1}")?;
            points.push(chart::Point { capacity, percent: charted(hits, served) });
        }
    }
    if let Some(sweep) = sweep {
        let ratio = if charts_bytes { "byte hit ratio" } else { "hit ratio" };
        for (policy, points) in curves {
            let title = format!("{policy:?}: {ratio} by {unit}");
            chart::draw(&mut out, &title, &points, charted(sweep.best_hits, sweep.best_bytes))?;
        }
    }
    match trace.bad_lines {
        0 => Ok(()),
        bad => Err(format!("{bad} bad line(s) were left out").into()),
    }
}

fn main() -> ExitCode {
    replay()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
