//! What the benchmarks share. `design/performance.md` and `design/policy.md` give the methods.

pub mod chart;
pub mod contenders;
pub mod rounds;
// The example keeps to the library's minimum Rust version, which lacks that method.
#[allow(clippy::manual_is_multiple_of)]
#[path = "../../examples/replay/run.rs"]
pub mod run;
pub mod services;
pub mod simulate;
pub mod single_threaded;
#[path = "../../examples/replay/trace.rs"]
pub mod trace;
pub mod workload;
