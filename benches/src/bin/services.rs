//! Throughput with the settings that services use, as multiples of quick_cache's. Each figure is the median
//! of several runs, each of which builds its caches anew.
//!
//! Usage: `services [RUNS]`. For a quick look, set `ROWS` to a part of a row's title, and `QUICK=1` to leave
//! moka out.

use std::env;

use chickadee_benches::rounds::{Runner, Work, compare, draw, median, prepare, thread_counts};
use chickadee_benches::services::{Chickadee, Moka, QuickCache, ROWS, ReadThrough};

const ROUNDS: usize = 5;

/// For each runner but the first, its ratios to that for each number of threads.
type Ratios = Vec<Vec<f64>>;

fn ratios(
    runners: &[&dyn Runner<u64>],
    work: Work,
    drawn: &[chickadee_benches::contenders::Typed<u64>],
) -> Ratios {
    let sweep = Vec::from_iter(
        thread_counts().into_iter().map(|threads| compare(runners, work, drawn, threads, ROUNDS)),
    );
    (1..runners.len())
        .map(|runner| sweep.iter().map(|results| results[runner].1).collect())
        .collect()
}

fn print_row(title: &str, runs: &[Ratios]) {
    let cell = |runner: usize| {
        let ratio =
            |at: usize| format!("{:.2}", median(runs.iter().map(|run| run[runner][at]).collect()));
        Vec::from_iter((0..thread_counts().len()).map(ratio)).join(" / ")
    };
    println!("| {title} | {} |", Vec::from_iter((0..runs[0].len()).map(cell)).join(" | "));
}

fn main() -> Result<(), std::num::ParseIntError> {
    let runs: usize = env::args().nth(1).map_or(Ok(5), |runs| runs.parse())?;
    let wanted = |title: &str| env::var("ROWS").map_or(true, |part| title.contains(&part));
    let draws = [1 << 16, 1 << 20].map(|keys| (keys, draw::<u64>(keys)));
    let threads = Vec::from_iter(thread_counts().iter().map(usize::to_string)).join(" / ");
    println!("| Work, on {threads} threads | chickadee | moka |\n|---|--:|--:|");
    for row in ROWS.iter().filter(|row| wanted(row.title)) {
        let (_, drawn) = draws.iter().find(|draw| draw.0 == row.keys).expect("its keys are drawn");
        let run = |_| {
            let mut runners =
                vec![row.prepare::<QuickCache>(drawn), row.prepare::<Chickadee>(drawn)];
            runners.extend(env::var_os("QUICK").is_none().then(|| row.prepare::<Moka>(drawn)));
            let runners = Vec::from_iter(runners.iter().map(Box::as_ref));
            row.beside_its_crowd(&runners, drawn, || ratios(&runners, row.work, drawn))
        };
        print_row(row.title, &Vec::from_iter((0..runs.max(1)).map(run)));
    }
    let (title, (keys, drawn)) = ("a hit through ReadThrough, as a multiple of get_arc", &draws[0]);
    if wanted(title) {
        let run = |_| {
            let plain = prepare::<u64, Chickadee>(*keys, None, drawn);
            ratios(&[&plain, &prepare::<u64, ReadThrough>(*keys, None, drawn)], Work::Get, drawn)
        };
        print_row(title, &Vec::from_iter((0..3 * runs.max(1)).map(run)));
    }
    Ok(())
}
