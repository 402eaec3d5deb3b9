//! Everything that keeps a cache within its limits, and who does that when.
//!
//! A write changes a table and the budget, and then its [`Publisher`] pushes an event to the thread's own ring. Now and
//! then a caller runs a *round*. That applies the events to the policy's *partitions*, each under its own lock, and takes
//! out what has lapsed or has to make room. Between those steps it holds no lock, and runs *callbacks*, which are listeners
//! and destructors.
//!
//! | File | Job |
//! |---|---|
//! | `maintainer`, `space` | what a cache has, and what each keyspace has |
//! | `events`, `reads` | what writers and readers tell a round |
//! | `partition`, `timers`, `guard` | one partition's entries, and the lock on them |
//! | `plain`, `tenants` | the partitions of plain entries, and those of tenants |
//! | `round`, `apply`, `room`, `arbiter`, `lapse`, `purge` | a round and its steps |
//! | `upkeep`, `publisher`, `sweeper` | callbacks, what follows a write, and the calls that finish all outstanding work |
//! | `leftovers`, `background` | work that no call is about to do, and the dedicated thread |
//! | `appraisal`, `tenancy`, `attachment` | ranking entries, changing a cap or a minimum, and what loads keep |
//!
//! Locks are taken in this order: a chain, a thread's ring, the register of tenants, a plain partition, a tenant's.
//! Out of that order they are only tried.

mod apply;
mod appraisal;
mod arbiter;
mod attachment;
mod background;
mod events;
mod guard;
mod lapse;
mod leftovers;
mod maintainer;
mod partition;
mod plain;
mod publisher;
mod purge;
mod reads;
mod room;
mod round;
mod space;
mod sweeper;
mod tenancy;
mod tenants;
mod timers;
mod upkeep;
#[cfg(any(test, chickadee_loom, fuzzing))]
mod validate;

pub use appraisal::{Appraisal, rank};
pub use attachment::Attachment;
pub use background::BackgroundThread;
pub use maintainer::{Maintainer, MaintainerConfig};
pub use publisher::{Arrival, Departure, Publisher, upkeep_as_reader};
pub use space::ErasedKeyspace;
pub use sweeper::{Selection, Sweeper};
#[cfg(test)]
pub use validate::hold_locks;
#[cfg(any(test, chickadee_loom, fuzzing))]
pub use validate::validate;
#[cfg(chickadee_loom)]
pub use {leftovers::Leftovers, partition::Listing, tenants::Tenants};
