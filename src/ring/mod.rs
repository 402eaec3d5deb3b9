//! The concurrent queues and lists. None of them makes a producer wait.

mod inbox;
mod read;
mod slots;
mod write;

pub use inbox::Inbox;
pub use read::{Offer, ReadRings};
pub use slots::Slots;
pub use write::{Consumer, WriteRing};
