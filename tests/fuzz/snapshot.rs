//! Any bytes as a snapshot, as a block of each version that passes its checksum, and as a value. From
//! the repository's root:
//!
//! `RUSTC_BOOTSTRAP=1 cargo fuzz run --fuzz-dir tests/fuzz snapshot -- -max_total_time=600 -malloc_limit_mb=2`

#![no_main]

#[path = "../common/parts.rs"]
mod parts;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use chickadee::{Cache, Namespace, Policy};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

/// Each of serde's ways to ask for a value. The names are short, so that the fuzzer finds them.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Typed {
    A,
    B(Option<Option<Box<Typed>>>),
    C(u128, i128, char),
    D { a: Option<()>, b: Option<Box<Typed>> },
    E(Vec<Typed>),
    F(BTreeMap<Typed, Typed>),
    G(IpAddr),
    H(std::ffi::CString),
    I(Buffered),
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
enum Buffered {
    Number(i64),
    Address(IpAddr),
    Struct { a: Option<Option<bool>>, b: u8 },
    List(Vec<Buffered>),
}

fn restored<V: DeserializeOwned + Send + Sync + 'static>(file: &[u8]) -> Option<Namespace<u8, V>> {
    let entries = Namespace::with_max_entries(256);
    entries.restore_from(file, 0).ok().map(|_| entries)
}

/// Whatever can be read can be saved, and comes back as it was.
fn as_a_value(bytes: &[u8]) {
    let file = parts::around(2, &[&parts::PREAMBLE[..], &[0], bytes].concat());
    restored::<IgnoredAny>(&file);
    restored::<Vec<f32>>(&file);
    let Some(first) = restored::<Typed>(&file) else { return };
    let mut again = Vec::new();
    match first.save_to(&mut again, 0) {
        Ok(_) => assert_eq!(
            restored::<Typed>(&again).unwrap().get(&0).as_deref(),
            first.get(&0).as_deref()
        ),
        // An address takes a level more in both of its forms than in one.
        Err(error) => assert!(error.to_string().contains("nested")),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [setup, bytes @ ..] = bytes else { return };
    if setup & 0x80 != 0 {
        return as_a_value(bytes);
    }
    let policy =
        [Policy::WTinyLfu, Policy::Slru, Policy::Gdsf, Policy::Lru][usize::from(setup % 4)];
    let cache = Cache::builder(5000).policy(policy).seed(0).build();
    let builder = cache.namespace::<u8, Vec<String>>("any");
    let entries = match setup / 4 % 3 {
        0 => builder.build(),
        1 => builder.max_entries(4).min_size(500).build(),
        _ => builder.time_to_idle(Duration::MAX / 2).time_to_live(Duration::from_secs(60)).build(),
    };
    for input in [bytes, &parts::around(1, bytes), &parts::around(2, bytes)] {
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
