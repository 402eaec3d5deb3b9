//! Throughput beside other caches, as multiples of quick_cache's. Each figure is the median of five runs,
//! each of which builds its caches anew.
//!
//! Usage: `throughput [CHART_FOLDER]`. For a quick look, set `ROWS` to a part of a row's title, and
//! `QUICK=1` to run only `u64` keys and the closest contenders.

use std::env;
use std::path::PathBuf;

use chickadee_benches::chart::{self, Outcome, Panel};
use chickadee_benches::contenders::*;
use chickadee_benches::for_each_peer;
use chickadee_benches::rounds::{
    Runner, Work, compare, cores, crowding, draw, median, prepare, thread_counts,
};

const SMALL: usize = 1 << 16;
const LARGE: usize = 1 << 20;
const RUNS: usize = 5;
const ROUNDS: usize = 3;

/// Rows that share their caches: the number of keys, the room if it is less, and each row's work.
type Group = (usize, Option<usize>, &'static [(&'static str, Work)]);

const GROUPS: [Group; 3] = [
    (
        SMALL,
        None,
        &[
            ("get, 64K", Work::Get),
            ("get_arc, 64K", Work::GetOwned),
            ("25% overwrites, 64K", Work::Overwrite),
        ],
    ),
    (
        LARGE,
        None,
        &[("get, 1M", Work::Get), ("get_arc, 1M", Work::GetOwned), ("get_many, 1M", Work::GetMany)],
    ),
    (LARGE, Some(SMALL), &[("insert on miss", Work::InsertOnMiss)]),
];

fn wanted(title: &str) -> bool {
    env::var("ROWS").map_or(true, |part| title.contains(&part))
}

/// What one run has measured of one row.
struct Measured {
    /// For each number of threads: quick_cache's speed, and then each other contender's ratio to it.
    by_threads: Vec<Vec<f64>>,
    /// The total on many threads over that on two, for `Cache` and for quick_cache.
    crowded: [f64; 2],
}

/// Builds the contenders, and measures each of the group's rows that is wanted. Returns their names too.
fn run<K: Key>(
    group: Group,
    drawn: &[Typed<K>],
    thread_counts: &[usize],
    quick: bool,
) -> (Vec<&'static str>, Vec<Measured>) {
    let (keys, room, rows) = group;
    let (mut names, mut runners) = (Vec::new(), Vec::<Box<dyn Runner<K>>>::new());
    macro_rules! enter {
        ($name:literal, $type:ident) => {
            if !quick || ["quick_cache", "Cache", "Namespace", "papaya"].contains(&$name) {
                names.push($name);
                runners.push(Box::new(prepare::<K, $type<K>>(keys, room, drawn)));
            }
        };
    }
    for_each_peer!(enter);
    enter!("Cache", Chickadee);
    enter!("Namespace", Namespace);
    enter!("quick_cache inline", QuickCacheInline);
    if room.is_none() {
        enter!("papaya", Papaya);
    }
    let runners: Vec<&dyn Runner<K>> = runners.iter().map(Box::as_ref).collect();
    let measure = |&(_, work): &(&str, Work)| {
        let figures = |&threads: &usize| {
            let results = compare(&runners, work, drawn, threads, ROUNDS);
            [results[0].0 / 1e6]
                .into_iter()
                .chain(results[1..].iter().map(|result| result.1))
                .collect()
        };
        let crowded = ["Cache", "quick_cache"].map(|name| {
            let index = names.iter().position(|entered| *entered == name).expect("it is entered");
            crowding(runners[index], work, drawn, 8 * cores())
        });
        Measured { by_threads: thread_counts.iter().map(figures).collect(), crowded }
    };
    let measured = rows.iter().filter(|row| wanted(row.0)).map(measure).collect();
    (names, measured)
}

/// Prints a table, and returns a panel for each row on 1 and on 2 threads.
fn table<K: Key>(key_type: &str, quick: bool) -> Vec<Panel<f64>> {
    let thread_counts = thread_counts();
    let (mut panels, mut crowded) = (Vec::new(), Vec::new());
    for group in GROUPS.into_iter().filter(|group| group.2.iter().any(|row| wanted(row.0))) {
        let drawn = draw::<K>(group.0);
        let runs = [(); RUNS].map(|()| run(group, &drawn, &thread_counts, quick));
        let names = &runs[0].0;
        if crowded.is_empty() {
            println!(
                "\n{key_type} keys. quick_cache is in million operations a second, and the rest are multiples of it.\n"
            );
            println!(
                "| Work | Threads | {} |\n|---|{}",
                names.join(" | "),
                "--:|".repeat(names.len() + 1)
            );
        }
        for (row, (title, _)) in group.2.iter().filter(|row| wanted(row.0)).enumerate() {
            let middle = |figure: &dyn Fn(&Measured) -> f64| {
                median(runs.iter().map(|run| figure(&run.1[row])).collect())
            };
            for (at, threads) in thread_counts.iter().enumerate() {
                let mut figures = Vec::from_iter(
                    (0..names.len()).map(|index| middle(&|run| run.by_threads[at][index])),
                );
                let cells = Vec::from_iter(figures.iter().map(|figure| format!("{figure:.2}")));
                println!("| {title} | {threads} | {} |", cells.join(" | "));
                if *threads <= 2 && !quick {
                    figures[0] = 1.0;
                    let series = [5, 0, 1, 2, 3, 4].map(|index| figures[index]).into();
                    panels.push(Panel { title: format!("{title}, {threads} thread(s)"), series });
                }
            }
            let [ours, theirs] = [0, 1].map(|index| middle(&|run| run.crowded[index]));
            crowded.push(format!("| {title} | {ours:.2} | {theirs:.2} |"));
        }
    }
    if !crowded.is_empty() {
        println!("\nThe total on 8 threads a core, as a multiple of that on 2 threads.\n");
        println!("| Work | Cache | quick_cache |\n|---|--:|--:|\n{}", crowded.join("\n"));
    }
    panels
}

/// Prints how fast `B` reads, as a multiple of how fast `A` does.
fn pair<A: Contender<u64>, B: Contender<u64>>(title: &str) {
    let drawn = draw::<u64>(SMALL);
    // Where a cache's hot keys land moves its speed, so take several pairs.
    let ratio = |threads| {
        let (a, b) =
            (prepare::<u64, A>(SMALL, None, &drawn), prepare::<u64, B>(SMALL, None, &drawn));
        compare(&[&a, &b], Work::GetOwned, &drawn, threads, 5)[1].1
    };
    let [one, two] = [1, 2].map(|threads| median([threads; 11].map(ratio).into()));
    println!("{title}: {one:.2} on 1 thread, {two:.2} on 2");
}

fn main() -> Outcome {
    let quick = env::var_os("QUICK").is_some();
    let mut panels = table::<u64>("u64", quick);
    if !quick {
        table::<String>("String", quick);
    }
    if wanted("pairs") {
        println!();
        pair::<Namespace<u64>, Loading<u64>>("A hit through get_or_insert_with, against get_arc");
    }
    let Some(folder) = env::args_os().nth(1).map(PathBuf::from).filter(|_| !panels.is_empty())
    else {
        return Ok(());
    };
    std::fs::create_dir_all(&folder)?;
    panels.retain(|panel| !panel.title.starts_with("get_arc, 1M"));
    panels.sort_by_key(|panel| panel.title.ends_with("2 thread(s)"));
    let legend = ["chickadee", "quick_cache", "moka", "TinyUFO", "foyer", "priority-lfu"];
    chart::bars(
        &folder.join("throughput.svg"),
        "Throughput as a multiple of quick_cache's (u64 keys, Zipf 0.99)",
        &legend,
        &panels,
    )
}
