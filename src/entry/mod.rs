//! Entries: their layout, the erasure of their types, their values, and who owns them.
//!
//! # Access rules
//!
//! Safety comments here and in `table` cite these by number.
//!
//! 1. An entry is written only while it is a [`NewEntry`]. After that only its atomics change.
//! 2. An entry's [`Kind`] was made for exactly the entry's key and value types, and outlives it.
//! 3. A bucket chain is written only under the lock bit of its first bucket, and never again once
//!    that is marked as moved.
//! 4. An entry is retired when its last *hold* is released. The table has one for as long as the
//!    entry is linked, so a chain's lock keeps the chain's entries alive. Each [`EntryHandle`] and
//!    [`Removed`] has one too. A hold does not keep the entry's value alive.
//! 5. Whoever takes a value out of its cell, or seals or kills the cell, owns that value. Others may
//!    use it only under a reservation. Nothing is retired while a new pin can still reach it.
//! 6. A bucket of an array that is still being filled is uninitialised, and unreachable, until the
//!    old buckets that feed it are marked as moved.
//! 7. A placeholder is used only by its owner, or under the lock of the chain that it is linked in.
//!    Readers pass over it.

#![allow(unsafe_code)]

mod displaced;
mod handle;
mod hash;
mod kind;
mod layout;
mod new_entry;
mod placeholder;
mod times;
mod value;
mod weight_unit;

pub use displaced::Displaced;
pub use handle::{EntryHandle, Removed, Resident};
pub use hash::KeyHash;
pub use kind::{ByType, Generation, Kind, KindHandle, KindSettings, Listener, Selector};
pub use layout::{EntryRef, ErasedEntry, Header};
pub use new_entry::{Attributes, Explicit, NewEntry};
pub use placeholder::{ErasedFlight, LoadState, Placeholder, PlaceholderHeader, PlaceholderLink};
pub use times::{Lifespan, NEVER, Stamps, Times};
pub use value::{State, Value, Word};
