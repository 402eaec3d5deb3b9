//! Bytes per entry beyond the key and the `Arc<u64>`, in a full cache after churn.

#[path = "../../../tests/common/counting.rs"]
mod counting;

use chickadee_benches::contenders::*;
use chickadee_benches::for_each_peer;

/// The key, the `Arc`'s pointer, and its allocation.
const PAYLOAD: f64 = 8.0 + 8.0 + 24.0;

fn overhead<C: Contender<u64>>(room: usize) -> f64 {
    let before = counting::live();
    let cache = C::new(room);
    let keys = 3 * room as u64;
    for key in 0..keys {
        cache.insert(Typed(key), key);
        // A second use of a third of the keys, so that some are admitted and promoted.
        cache.get(&Typed(key - key % 3));
    }
    let bytes = counting::live().saturating_sub(before);
    let held = (0..keys).filter(|&key| cache.get(&Typed(key)).is_some()).count();
    bytes as f64 / held as f64 - PAYLOAD
}

fn over_a_doubling<C: Contender<u64>>(name: &str) {
    let room = |step: u8| (500_000.0 * (f64::from(step) / 12.0).exp2()) as usize;
    let mut bytes: Vec<f64> = (0..12).map(|step| overhead::<C>(room(step))).collect();
    bytes.sort_by(f64::total_cmp);
    let mean = bytes.iter().sum::<f64>() / 12.0;
    println!("| {name} | {:.0} | {mean:.0} | {:.0} |", bytes[0], bytes[11]);
}

fn main() {
    const ROOMS: [usize; 4] = [65_536, 100_000, 1_000_000, 10_000_000];
    println!("Bytes per entry beyond the key and the Arc, by the number of entries.\n");
    println!(
        "| Cache | {} |\n|---|--:|--:|--:|--:|",
        ROOMS.map(|room| room.to_string()).join(" | ")
    );
    macro_rules! row {
        ($name:literal, $type:ident) => {
            // Some peers take minutes to churn the largest.
            let measured = |room| room < ROOMS[3] || ["chickadee", "quick_cache"].contains(&$name);
            let cell = |room| {
                if measured(room) {
                    format!("{:.1}", overhead::<$type<u64>>(room))
                } else {
                    String::new()
                }
            };
            println!("| {} | {} |", $name, ROOMS.map(cell).join(" | "));
        };
    }
    row!("chickadee", Chickadee);
    for_each_peer!(row);

    // Both tables double, so one size says little.
    println!("\nOver 12 sizes from 500,000 entries to twice that.\n");
    println!("| Cache | Least | Mean | Most |\n|---|--:|--:|--:|");
    over_a_doubling::<Chickadee<u64>>("chickadee");
    over_a_doubling::<QuickCache<u64>>("quick_cache");
}
