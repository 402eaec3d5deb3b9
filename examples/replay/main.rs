//! Replays a trace, or a generated workload, and prints the hit ratio and the throughput. Use it to
//! size a cache from your own logs: `cargo run --release --example replay -- --help`.

mod args;
mod run;
mod trace;

use std::error::Error;
use std::io::{Write, stdout};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use chickadee::Cache;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use trace::{Request, Trace};

/// How many bad lines are shown.
const SHOWN: usize = 50;

/// Prints at most every two seconds, so that a short run prints nothing.
struct Progress(Mutex<Instant>);

impl Progress {
    fn show(&self, message: std::fmt::Arguments<'_>) {
        if let Ok(mut last) = self.0.try_lock()
            && last.elapsed() > Duration::from_secs(2)
        {
            *last = Instant::now();
            eprintln!("... {message}");
        }
    }
}

fn generate() -> Trace {
    let keys = 1_000_000;
    let zipf = rand_distr::Zipf::new(keys as f64, 0.99).expect("the parameters are valid");
    let draws = SmallRng::seed_from_u64(0).sample_iter(zipf).take(5_000_000);
    let requests = draws.map(|rank| Request { key: rank as u64, size: 1 }).collect();
    Trace { requests, keys, ..Trace::default() }
}

fn open(path: &Path, progress: &Progress) -> Result<Trace, String> {
    let name = path.display();
    let trace = Trace::open(path, |lines| progress.show(format_args!("read {lines} lines")))
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    for message in trace.notes.iter().chain(trace.problems.iter().take(SHOWN)) {
        eprintln!("{name}: {message}");
    }
    if trace.problems.len() > SHOWN {
        eprintln!("{name}: and {} more bad lines", trace.problems.len() - SHOWN);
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
        Some(path) => (open(path, &progress)?, args.capacities, 1),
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

    for capacity in capacities {
        for &policy in &args.policies {
            let cache = Cache::builder(capacity).policy(policy).seed(args.seed).build();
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
        }
    }
    match trace.problems.len() {
        0 => Ok(()),
        bad => Err(format!("{bad} bad line(s) were left out").into()),
    }
}

fn main() -> ExitCode {
    replay()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
