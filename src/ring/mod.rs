//! The rings that carry events to whoever holds the maintenance lock, and the spin_lock of
//! the bags that feed them.

mod read;
mod spin_lock;
mod write;

pub use read::{Offer, ReadRings};
pub use spin_lock::SpinLock;
pub use write::{WriteConsumer, WriteProducer, write_ring};
