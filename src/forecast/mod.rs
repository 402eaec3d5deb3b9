//! Forecasts the hit rate at other limits, by running miniatures of the cache's policy on a sample of its keys.
//!
//! The engine tells its [`Tap`] of each call. That queues an event if the key is in the sample, and whichever call
//! fills a queue applies the events to the model. `design/sizing.md` has the errors.
//!
//! The ideas are from Waldspurger et al., "SHARDS" (FAST 2015) and "Miniature Simulations" (ATC 2017).

mod caps;
mod curve;
mod event;
mod filters;
mod miniature;
mod model;
mod sample;
mod tap;
mod timetable;

pub use curve::{Caveat, Counts, Curve, CurvePoint};
pub use event::{Facts, Life};
pub use tap::{Start, Tap, Unreported};

/// The multiples of the limits that the miniatures stand for.
const SCALES: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];
/// The index of the one that stands for the real cache.
const REAL: usize = 2;
/// A deadline that never comes.
const NEVER: u64 = u64::MAX;
