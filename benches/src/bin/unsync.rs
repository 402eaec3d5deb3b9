//! `unsync::Cache` beside other single-threaded caches.
//!
//! Usage: `unsync` prints the tables. `unsync CACHE ROW` does one round in `measured`, for callgrind.

use std::hint::black_box;
use std::time::Instant;

use chickadee_benches::rounds::median;
use chickadee_benches::single_threaded::{Contender, Key, NAMES, contender};
use chickadee_benches::workload::zipf;

const DRAWS: usize = 1 << 22;
/// The operations in one timed round.
const ROUND: usize = 1 << 18;
const ROUNDS: usize = 31;

struct Row {
    title: &'static str,
    /// How many keys are drawn from by Zipf's law. With none, the keys come in a loop that is 40 times the room.
    keys: Option<usize>,
    room: usize,
    has_strings: bool,
}

const fn row(title: &'static str, keys: Option<usize>, room: usize, has_strings: bool) -> Row {
    Row { title, keys, room, has_strings }
}

const ROWS: [Row; 10] = [
    row("hits, 1,000 keys", Some(1000), 1250, false),
    row("hits, 100,000 keys", Some(100_000), 125_000, false),
    row("hits, 1M keys", Some(1_000_000), 1_250_000, false),
    row("hits, 100,000 `String` keys", Some(100_000), 125_000, true),
    row("insert on miss, room for 100", Some(1000), 100, false),
    row("insert on miss, room for 1,000", Some(10_000), 1000, false),
    row("insert on miss, room for 10,000", Some(100_000), 10_000, false),
    row("insert on miss, room for 100,000", Some(1_000_000), 100_000, false),
    row("insert on miss, room for 10,000 `String` keys", Some(100_000), 10_000, true),
    row("nearly all misses, room for 100,000", None, 100_000, false),
];

#[inline(never)]
fn measured<K: Key>(cache: &mut dyn Contender<K>, keys: &[K]) -> u64 {
    black_box(cache.run(keys))
}

/// Prints each cache's speed as a multiple of the first's in the same round, and its hit ratio.
fn compare<K: Key>(row: &Row, names: &[&str], rounds: usize, key: fn(u64) -> K) {
    let numbers = row.keys.map_or_else(|| (0..DRAWS as u64).collect(), |keys| zipf(keys, DRAWS, 0));
    let keys: Vec<K> = numbers.into_iter().map(key).collect();
    let mut caches: Vec<_> = names.iter().map(|name| contender(name, row.room)).collect();
    for cache in &mut caches {
        let all = row.keys.filter(|&keys| keys <= row.room).unwrap_or(0);
        (0..all as u64).for_each(|number| cache.write(key(number), 1));
        cache.run(&keys);
    }
    let (mut times, mut hits) = (vec![Vec::new(); names.len()], vec![0; names.len()]);
    for (turn, keys) in keys.chunks(ROUND).cycle().take(rounds).enumerate() {
        for index in (0..names.len()).map(|index| (index + turn) % names.len()) {
            let start = Instant::now();
            hits[index] += measured(&mut *caches[index], keys);
            times[index].push(start.elapsed().as_secs_f64());
        }
    }
    print!("| {} | {:.0} ns |", row.title, median(times[0].clone()) * 1e9 / ROUND as f64);
    for (own, hits) in times.iter().zip(hits) {
        let speed = median(times[0].iter().zip(own).map(|(first, own)| first / own).collect());
        print!(" {speed:.2} ({:.0}%) |", 100.0 * hits as f64 / (rounds * ROUND) as f64);
    }
    println!();
}

fn run(row: &Row, names: &[&str], rounds: usize) {
    if row.has_strings {
        compare(row, names, rounds, |number| format!("/users/{number:012}"));
    } else {
        compare(row, names, rounds, |number| number);
    }
}

fn main() {
    if let [name, row] = &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        let row = row.parse().ok().and_then(|row: usize| ROWS.get(row));
        return run(row.expect("the rows are numbered from 0"), &[name], 1);
    }
    let (names, rule) = (NAMES.join(" | "), "--:|".repeat(NAMES.len()));
    println!("Speed as a multiple of lru's, and hit ratio.\n");
    println!("| Work | lru's time | {names} |\n|---|--:|{rule}");
    ROWS.iter().for_each(|row| run(row, &NAMES, ROUNDS));
}
