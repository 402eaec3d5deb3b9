//! The rings that carry events to whoever holds the maintenance lock, and the latch of
//! the bins that feed them.

mod latch;
mod read;
mod write;

pub use latch::Latch;
pub use read::{Offer, ReadRings};
pub use write::{WriteConsumer, WriteProducer, write_ring};
