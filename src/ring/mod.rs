//! The concurrent queues. None of them makes a producer wait.

mod box_slot;
mod inbox;
mod read;
mod write;

pub use box_slot::BoxSlot;
pub use inbox::Inbox;
pub use read::{Offer, ReadRings};
pub use write::{Ticket, WriteConsumer, WriteProducer, write_ring};
