//! The promises of `design/guarantees.md`, through the public API. Each test's name starts with the
//! number of its promise. Those about memory are in `memory.rs`, which needs its own allocator.

mod api;
mod classic_policies;
mod expiry;
mod freeing;
mod guards;
mod limits;
mod listeners;
mod loading;
#[cfg(feature = "metrics")]
mod metrics;
mod namespaces;
mod policy;
mod progress;
mod reuse;
#[path = "../common/seeded.rs"]
mod seeded;
#[path = "../common/tools.rs"]
mod tools;
