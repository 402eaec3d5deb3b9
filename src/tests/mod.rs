//! The tests that need what is not public, such as `Cache::validate`. The others are in `/tests`.

mod faults;
mod key_types;
mod linearizability;
mod model;
mod properties;
mod races;
mod stalls;
#[path = "../../tests/common/tools.rs"]
pub mod tools;
