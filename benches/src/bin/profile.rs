//! One kind of work on one cache, for a profiler.
//!
//! Usage: `profile chickadee|quick_cache WORK ENTRIES STRIDES [THREADS]`. The work is `get`, `overwrite`,
//! `miss`, `evict`, or `row:` and the title of one of the `services` rows, which has its own number of entries.
//! A stride is 65,536 operations. Everything but the set-up runs inside the function `measured`. With
//! `START_CALLGRIND` set, it turns on callgrind's instrumentation after the set-up.

use std::hint::black_box;
use std::time::Instant;

use chickadee_benches::contenders::{Chickadee, QuickCache, Typed};
use chickadee_benches::rounds::{Runner, Work, draw, prepare};
use chickadee_benches::services;

const STRIDE: usize = 1 << 16;

#[inline(never)]
fn measured<'a>(
    runner: &dyn Runner<u64>,
    work: Work,
    strides: impl Iterator<Item = &'a [Typed<u64>]>,
) {
    black_box(strides.map(|keys| runner.run(work, keys)).sum::<u64>());
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [cache, work, entries, strides, rest @ ..] = &args[..] else {
        return Err("usage: profile chickadee|quick_cache WORK ENTRIES STRIDES [THREADS]".into());
    };
    let (entries, strides): (usize, usize) = (entries.parse()?, strides.parse()?);
    let threads = rest.first().map_or(Ok(1), |threads| threads.parse())?;
    let evicts = work == "evict";
    let row = services::ROWS.iter().find(|row| work.strip_prefix("row:") == Some(row.title));
    let (work, keys, room) = match work.as_str() {
        _ if row.is_some() => {
            row.map(|row| (row.work, row.keys, row.room)).expect("there is a row")
        }
        "get" => (Work::Get, entries, None),
        "overwrite" => (Work::Overwrite, entries, None),
        "miss" => (Work::InsertOnMiss, 16 * entries, Some(entries)),
        "evict" => (Work::InsertOnMiss, entries, None),
        other => return Err(format!("unknown work {other:?}").into()),
    };
    let mut drawn = draw::<u64>(keys);
    let runner: Box<dyn Runner<u64>> = match (cache.as_str(), row) {
        ("chickadee", Some(row)) => row.prepare::<services::Chickadee>(&drawn),
        ("quick_cache", Some(row)) => row.prepare::<services::QuickCache>(&drawn),
        ("chickadee", None) => Box::new(prepare::<u64, Chickadee<u64>>(keys, room, &drawn)),
        ("quick_cache", None) => Box::new(prepare::<u64, QuickCache<u64>>(keys, room, &drawn)),
        (other, _) => return Err(format!("unknown cache {other:?}").into()),
    };
    if room.is_none() {
        // Past each key's first hits, which promote it, and of which a larger cache has more.
        let all = Vec::from_iter((0..keys as u64).map(Typed));
        (0..3).for_each(|_| _ = runner.run(Work::Get, &all));
    }
    if evicts {
        // Fill the spare room, and then ask only for keys that are new.
        let mut new = (keys as u64..).map(Typed);
        runner.run(work, &Vec::from_iter(new.by_ref().take(entries / 2)));
        drawn.fill_with(|| new.next().expect("it is endless"));
    }
    if std::env::var_os("START_CALLGRIND").is_some() {
        let this = std::process::id().to_string();
        std::process::Command::new("callgrind_control").args(["--instr=on", &this]).status()?;
    }
    let start = Instant::now();
    std::thread::scope(|scope| {
        for thread in 1..=threads {
            let strides = drawn.chunks(STRIDE).cycle().skip(17 * thread).take(strides);
            scope.spawn(|| measured(&*runner, work, strides));
        }
    });
    println!(
        "{:.1} ns per operation",
        start.elapsed().as_secs_f64() * 1e9 / (strides * STRIDE * threads) as f64
    );
    // Freeing it would only add to the profile.
    std::mem::forget(runner);
    Ok(())
}
