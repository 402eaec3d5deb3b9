//! The concurrent hash table of type-erased entries, behind a safe interface.
//!
//! A [`Table`] is shared. A thread uses it through an [`Access`], which finds entries without a lock
//! and locks a chain in order to change it. The table's one [`Resizer`] belongs to whoever holds the
//! maintenance lock.
//!
//! Safety comments cite the access rules that `entry` numbers. The orderings are argued in `bucket`.

#![allow(unsafe_code)]

mod access;
mod array;
mod bucket;
mod found;
mod locked;
mod lookup;
mod resize;
mod root;
mod tags;

pub use access::{Access, Entered, ScanPosition};
pub use found::{Found, Protected};
pub use locked::{Index, Locked, Occupants, Sealed};
pub use lookup::{Candidates, Pinned, Probe};
pub use resize::Resizer;
pub use root::Table;
