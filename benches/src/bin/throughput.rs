//! Throughput beside other caches, as multiples of quick_cache's.
//!
//! Usage: `throughput [CHART_FOLDER]`. For a quick look, set `ROWS` to a part of a row's title, and
//! `QUICK=1` to run only `u64` keys and the closest contenders.

use std::env;
use std::path::PathBuf;

use chickadee_benches::chart::{self, Outcome, Panel};
use chickadee_benches::contenders::*;
use chickadee_benches::for_each_peer;
use chickadee_benches::rounds::{Runner, Work, compare, cores, crowding, draw, median, prepare};

const SMALL: usize = 1 << 16;
const LARGE: usize = 1 << 20;
const ROUNDS: usize = 15;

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

/// Prints a table, and returns a panel for each row on 1 and on 2 threads.
fn table<K: Key>(key_type: &str, quick: bool) -> Vec<Panel<f64>> {
    let mut thread_counts = vec![1, 2, cores(), 8 * cores()];
    thread_counts.sort_unstable();
    thread_counts.dedup();
    let (mut panels, mut crowded, mut headed) = (Vec::new(), Vec::new(), false);
    for (keys, room, rows) in
        GROUPS.into_iter().filter(|group| group.2.iter().any(|row| wanted(row.0)))
    {
        let drawn = draw::<K>(keys);
        let (mut names, mut runners) = (Vec::new(), Vec::<Box<dyn Runner<K>>>::new());
        macro_rules! enter {
            ($name:literal, $type:ident) => {
                if !quick || ["quick_cache", "Cache", "Namespace", "papaya"].contains(&$name) {
                    names.push($name);
                    runners.push(Box::new(prepare::<K, $type<K>>(keys, room, &drawn)));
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
        if !std::mem::replace(&mut headed, true) {
            println!(
                "\n{key_type} keys. quick_cache is in million operations a second, and the rest are multiples of it.\n"
            );
            println!(
                "| Work | Threads | {} |\n|---|{}",
                names.join(" | "),
                "--:|".repeat(names.len() + 1)
            );
        }
        let runners: Vec<&dyn Runner<K>> = runners.iter().map(Box::as_ref).collect();
        for &(title, work) in rows.iter().filter(|row| wanted(row.0)) {
            for &threads in &thread_counts {
                let rounds = if threads > cores() { 5 } else { ROUNDS };
                let results = compare(&runners, work, &drawn, threads, rounds);
                let ratios: Vec<String> =
                    results[1..].iter().map(|result| format!("{:.2}", result.1)).collect();
                println!(
                    "| {title} | {threads} | {:.1} | {} |",
                    results[0].0 / 1e6,
                    ratios.join(" | ")
                );
                if threads <= 2 && !quick {
                    let series = [5, 0, 1, 2, 3, 4].map(|index| results[index].1).into();
                    panels.push(Panel { title: format!("{title}, {threads} thread(s)"), series });
                }
            }
            let [ours, theirs] = ["Cache", "quick_cache"].map(|name| {
                let index =
                    names.iter().position(|entered| *entered == name).expect("it is entered");
                crowding(runners[index], work, &drawn, 8 * cores())
            });
            crowded.push(format!("| {title} | {ours:.2} | {theirs:.2} |"));
        }
    }
    if headed {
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
        pair::<MokaTtl<u64>, ChickadeeTtl<u64>>("A read with a TTL, against moka's");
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
