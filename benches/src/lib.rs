//! What the benchmarks share. `design/performance.md` and `design/policy.md` give the methods.

pub mod chart;
pub mod contenders;
pub mod rounds;
#[path = "../../examples/replay/run.rs"]
pub mod run;
pub mod simulate;
#[path = "../../examples/replay/trace.rs"]
pub mod trace;
pub mod workload;
