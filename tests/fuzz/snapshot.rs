//! Any bytes as a snapshot, and as a block that passes its checksum. From the repository's root:
//!
//! `RUSTC_BOOTSTRAP=1 cargo fuzz run --fuzz-dir tests/fuzz snapshot -- -max_total_time=600 -malloc_limit_mb=2`

#![no_main]

#[path = "../common/parts.rs"]
mod parts;

use std::time::Duration;

use chickadee::{Cache, Policy};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [setup, bytes @ ..] = bytes else { return };
    let policy =
        [Policy::WTinyLfu, Policy::Slru, Policy::Gdsf, Policy::Lru][usize::from(setup % 4)];
    let cache = Cache::builder(5000).policy(policy).seed(0).build();
    let builder = cache.namespace::<u8, Vec<String>>("any");
    let entries = match setup / 4 % 3 {
        0 => builder.build(),
        1 => builder.max_entries(4).min_size(500).build(),
        _ => builder.time_to_idle(Duration::MAX / 2).time_to_live(Duration::from_secs(60)).build(),
    };
    for input in [bytes, &parts::around(bytes)] {
        let before = entries.len();
        if let Ok(count) = entries.restore_from(input, 0) {
            assert!(entries.len() <= before + count);
        }
        cache.validate();
    }
    let mut again = Vec::new();
    let count = entries.save_to(&mut again, 0).unwrap();
    assert!(
        cache.namespace::<u8, Vec<String>>("again").build().restore_from(&again[..], 0).unwrap()
            <= count
    );
});
