//! The rings that carry events to whoever holds the maintenance lock.

mod read;
mod write;

pub use read::{Offer, ReadRings};
pub use write::{WriteConsumer, WriteProducer, write_ring};
