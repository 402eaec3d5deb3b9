//! Entries: their layout, the erasure of their types, and their values.
//!
//! # Access rules
//!
//! Safety comments here and in `table` cite these by number.
//!
//! 1. An entry is written only while it is [`NewEntry`]. After that only its atomics change.
//!    One of those is its value, which changes only while the entry is linked.
//! 2. An entry's [`Kind`] was made for exactly the entry's key and value types, and outlives it.
//! 3. A bucket chain is written only under the lock bit of its first bucket, and never again once
//!    that is marked as moved. Anyone who is pinned may read it.
//! 4. Linking an entry makes its one [`Linked`], and unlinking it makes its one [`Unlinked`]. It is
//!    retired when the collector has been given both, so either keeps it alive.
//! 5. Entries, displaced values, overflow buckets and bucket arrays are retired only by the collector,
//!    only when a new pin can no longer reach them, and are freed only after a grace period. So
//!    whatever a pin reaches lives as long as the pin.
//! 6. A bucket of an array that is still being filled is uninitialised, and unreachable, until the
//!    old buckets that feed it are marked as moved.

#![allow(unsafe_code)]

mod kind;
mod layout;
mod new_entry;
mod times;
mod value;

pub use kind::{ByType, Kind, KindHandle, Listener, Role, Selector};
pub use layout::{EntryRef, ErasedEntry, Header, KeyHash, Linked, Unlinked};
pub use new_entry::{Attributes, NewEntry};
pub use times::{Lifespan, NEVER, Times};
pub use value::{Displaced, Value};

/// What the cache spends on an entry outside the entry's own allocations: its share of the buckets,
/// its node in the policy, its share of the sketch and the ghosts, and the allocator's overhead.
pub const SHARED_BYTES: usize = 72;
