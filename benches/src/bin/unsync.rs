//! `unsync::Cache` beside other single-threaded caches. All use the same hasher.
//!
//! Usage: `unsync` prints the tables. `unsync CACHE ROW` does one round in `measured`, for callgrind.

#[path = "../../../tests/common/counting.rs"]
mod counting;

use std::hash::Hash;
use std::hint::black_box;
use std::time::Instant;

use ahash::RandomState;
use chickadee::Policy;
use chickadee_benches::rounds::median;
use chickadee_benches::workload::zipf;

const DRAWS: usize = 1 << 22;
/// The operations in one timed round.
const ROUND: usize = 1 << 18;
const ROUNDS: usize = 31;
/// The others are compared with the first.
const NAMES: [&str; 5] = ["lru", "chickadee", "chickadee-lru", "schnellru", "quick_cache"];

trait Key: Hash + Eq + Clone + 'static {}

impl<K: Hash + Eq + Clone + 'static> Key for K {}

trait Contender<K: Key> {
    fn read(&mut self, key: &K) -> Option<u64>;
    fn write(&mut self, key: K, value: u64);

    /// Reads each key, inserts it on a miss, and returns the number of hits.
    fn run(&mut self, keys: &[K]) -> u64 {
        let mut hits = 0;
        for key in keys {
            match self.read(key) {
                Some(one) => hits += one,
                None => self.write(key.clone(), 1),
            }
        }
        hits
    }
}

macro_rules! contender {
    ($type:ty, $insert:ident) => {
        impl<K: Key> Contender<K> for $type {
            #[inline]
            fn read(&mut self, key: &K) -> Option<u64> {
                self.get(key).map(|value| *value)
            }

            #[inline]
            fn write(&mut self, key: K, value: u64) {
                self.$insert(key, value);
            }
        }
    };
}

contender!(chickadee::unsync::Cache<K, u64, RandomState>, insert);
contender!(lru::LruCache<K, u64, RandomState>, put);
contender!(schnellru::LruMap<K, u64, schnellru::ByLength, RandomState>, insert);
contender!(quick_cache::unsync::Cache<K, u64, quick_cache::UnitWeighter, RandomState>, insert);

fn contender<K: Key>(name: &str, room: usize) -> Box<dyn Contender<K>> {
    let hasher = RandomState::with_seeds(1, 2, 3, 4);
    let ours = chickadee::unsync::Cache::builder().max_entries(room).hasher(hasher.clone());
    match name {
        "chickadee" => Box::new(ours.build()),
        "chickadee-lru" => Box::new(ours.policy(Policy::Lru).build()),
        "lru" => {
            Box::new(lru::LruCache::with_hasher(room.try_into().expect("it is not 0"), hasher))
        }
        "schnellru" => {
            Box::new(schnellru::LruMap::with_hasher(schnellru::ByLength::new(room as u32), hasher))
        }
        "quick_cache" => Box::new(quick_cache::unsync::Cache::with(
            room as u64,
            quick_cache::UnitWeighter,
            hasher,
            quick_cache::unsync::DefaultLifecycle::default(),
        )),
        _ => panic!("the caches are {NAMES:?}"),
    }
}

struct Row {
    title: &'static str,
    /// How many keys are drawn from by Zipf's law. With none, each key is new.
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
    row("new keys only, room for 100,000", None, 100_000, false),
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

/// The bytes that an entry takes beyond its key and value, in a full cache after churn.
fn overhead(name: &str, room: usize) -> f64 {
    let keys = zipf(20 * room, 20 * room, 0);
    let before = counting::live();
    let mut cache = contender(name, room);
    cache.run(&keys);
    (counting::live() - before - room * size_of::<(u64, u64)>()) as f64 / room as f64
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

    // The tables double, so one size says little.
    println!("\nBytes per entry, over 12 sizes from 50,000 entries to twice that.\n");
    println!("| Cache | Least | Mean | Most |\n|---|--:|--:|--:|");
    for name in NAMES {
        let room = |step: u8| (50_000.0 * (f64::from(step) / 12.0).exp2()) as usize;
        let mut bytes: Vec<f64> = (0..12).map(|step| overhead(name, room(step))).collect();
        bytes.sort_by(f64::total_cmp);
        let mean = bytes.iter().sum::<f64>() / 12.0;
        println!("| {name} | {:.0} | {mean:.0} | {:.0} |", bytes[0], bytes[11]);
    }
}
