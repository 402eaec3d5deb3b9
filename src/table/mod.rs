//! The concurrent hash table of type-erased entries, behind a safe interface.
//!
//! A [`Table`] is shared. A thread uses it through an [`Access`], which finds entries without a lock
//! and locks a chain in order to change it. Each namespace has a table, and the key types share one.
//!
//! Safety comments cite the access rules that `entry` numbers. The orderings are argued in `bucket`.

#![allow(unsafe_code)]

mod access;
mod array;
mod bucket;
mod evict;
mod found;
mod locked;
mod lookup;
mod resize;
mod root;
mod tags;

pub use access::{Access, ScanPosition};
pub use evict::{Eviction, Victim, evict_all};
pub use found::{Found, Protected};
pub use locked::{Index, Locked, Occupants, Sealed};
pub use lookup::{Candidates, Pinned, Probe};
pub use resize::Progress;
pub use root::Table;
