//! Clocks, and the timer wheel that finds expired entries.

mod clock;
mod manual;
mod wheel;

pub use clock::{Clock, SystemClock, nanos};
pub use manual::ManualClock;
pub use wheel::Wheel;
