//! Sequences of operations against the property tests' model. From the repository's root:
//!
//! `RUSTC_BOOTSTRAP=1 cargo fuzz run --fuzz-dir tests/fuzz operations -- -max_total_time=600 -max_len=600 -len_control=0`

#![no_main]

#[path = "../../src/tests/model.rs"]
mod model;
#[path = "../common/tools.rs"]
mod tools;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let [setup, steps @ ..] = bytes.as_chunks().0 {
        model::run(*setup, steps.iter().copied());
    }
});
