//! Clocks, and the timer wheel that finds expired entries.

mod clock;
mod manual;
mod source;
mod system;
mod wheel;

pub use clock::{Clock, nanos};
pub use manual::ManualClock;
pub use source::TimeSource;
pub use wheel::{Timer, Wheel};
