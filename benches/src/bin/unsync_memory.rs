//! Bytes per entry in `unsync::Cache` and in other single-threaded caches.

#[path = "../../../tests/common/counting.rs"]
mod counting;

use chickadee_benches::single_threaded::{NAMES, contender};
use chickadee_benches::workload::zipf;

/// The bytes that an entry takes beyond its key and value, in a full cache after churn.
fn overhead(name: &str, room: usize) -> f64 {
    let keys = zipf(20 * room, 20 * room, 0);
    let before = counting::live();
    let mut cache = contender(name, room);
    cache.run(&keys);
    (counting::live() - before - room * size_of::<(u64, u64)>()) as f64 / room as f64
}

fn main() {
    // The tables double, so one size says little.
    println!("Bytes per entry, over 12 sizes from 50,000 entries to twice that.\n");
    println!("| Cache | Least | Mean | Most |\n|---|--:|--:|--:|");
    for name in NAMES {
        let room = |step: u8| (50_000.0 * (f64::from(step) / 12.0).exp2()) as usize;
        let mut bytes: Vec<f64> = (0..12).map(|step| overhead(name, room(step))).collect();
        bytes.sort_by(f64::total_cmp);
        let mean = bytes.iter().sum::<f64>() / 12.0;
        println!("| {name} | {:.0} | {mean:.0} | {:.0} |", bytes[0], bytes[11]);
    }
}
