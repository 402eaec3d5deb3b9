//! Epoch-based reclamation: threads, their pins, grace periods, and the reuse of allocations.

#![allow(unsafe_code)]

pub mod alloc;
mod counters;
mod domain;
mod grace;
#[cfg(feature = "metrics")]
mod hits;
mod pin;
mod pool;
mod reservation;

pub use counters::{Count, Counters};
pub use domain::Domain;
pub use grace::Grace;
pub use pin::PinGuard;
pub use reservation::{LANES, Reservation, ThreadSlot};
