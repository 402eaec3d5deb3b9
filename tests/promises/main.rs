//! The promises of `design/guarantees.md`, through the public API. Each test's name starts with the
//! number of its promise. Those about memory are in `memory.rs`, which needs its own allocator.

mod api;
mod bounds;
mod classic_policies;
mod compute_async;
mod expiry;
mod forecast;
#[cfg(all(target_os = "linux", not(chickadee_asan)))]
mod fork;
mod freeing;
mod frozen;
mod guards;
mod invalidation;
mod limits;
mod listeners;
mod load_callbacks;
mod load_limits;
mod loading;
#[cfg(feature = "metrics")]
mod metrics;
mod namespaces;
#[cfg(feature = "snapshot")]
#[path = "../common/parts.rs"]
mod parts;
mod policy;
mod ports;
mod progress;
mod read_through;
mod reuse;
#[path = "../common/seeded.rs"]
mod seeded;
#[cfg(feature = "snapshot")]
mod snapshot_files;
#[cfg(feature = "snapshot")]
mod snapshot_types;
#[cfg(feature = "snapshot")]
mod snapshots;
mod tenants;
#[path = "../common/tools.rs"]
mod tools;
#[path = "../common/zipf.rs"]
mod zipf;
