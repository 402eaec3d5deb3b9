//! What a feature keeps for a whole cache, outside its table, and needs maintenance to let go of.

use std::any::Any;

use crate::sync::Wait;

/// Its methods run destructors, so call them under no lock.
pub trait Attachment: Send + Sync {
    /// Nothing is due before this, which may be [`NEVER`](crate::entry::NEVER). It never waits.
    fn next_due(&self) -> u64;

    /// Drops up to `limit` of the things that are due at `now`. Each runs up to two destructors.
    fn drop_due(&self, now: u64, limit: usize, wait: Wait);

    /// Drops all that it has for the kind with this serial number, or for every kind.
    fn clear(&self, kind: Option<u64>);

    fn as_any(&self) -> &dyn Any;
}
