//! The tests that need `Cache::validate`, which is not public. The others are in `/tests`.

mod faults;
mod linearizability;
mod model;
mod properties;
mod races;
#[path = "../../tests/common/tools.rs"]
mod tools;
