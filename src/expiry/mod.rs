//! Clocks, and the timer wheel that finds expired entries.

mod clock;
#[cfg(not(target_os = "none"))]
mod manual;
#[cfg(not(target_os = "none"))]
mod source;
#[cfg(not(target_os = "none"))]
mod system;
#[cfg(not(target_os = "none"))]
mod wheel;

pub use clock::{Clock, nanos};
#[cfg(not(target_os = "none"))]
pub use {
    manual::ManualClock,
    source::TimeSource,
    system::clock as system_clock,
    wheel::{Timer, Wheel},
};

#[cfg(target_os = "none")]
pub fn system_clock() -> Option<alloc::boxed::Box<dyn Clock>> {
    None
}
