//! Everything that keeps a table within its limits, and who does that when.
//!
//! A write changes the table and the totals, and then a [`Publisher`] pushes its event. Now and then a
//! caller *drains*: it takes the maintenance lock, and runs a *round* that applies the events to the
//! policy, expires, evicts and resizes. After it has let go of the lock it runs *callbacks*, which are
//! listeners and destructors, up to a quota.
//!
//! | File | Job |
//! |---|---|
//! | `maintainer`, `shared`, `totals`, `fit` | what a cache has outside the lock, and whether more fits |
//! | `events`, `resident` | what callers tell a round |
//! | `lock`, `state`, `residents`, `timers` | the lock, and what it guards |
//! | `round`, `room` | the work under the lock: applying events, and taking entries out |
//! | `tenants`, `purge` | namespaces' caps and minimums, and finding invalidated entries |
//! | `notifier`, `scope` | the order of listeners, and calls from inside a callback |
//! | `upkeep` | one caller's drain and callbacks |
//! | `publisher` | what follows a write |
//! | `sweeper` | the calls that finish all outstanding work |
//! | `appraisal` | what the policy thinks of each entry, for a snapshot |
//! | `attachment` | what loads keep outside the table |
//! | `leftovers`, `background` | work that no call is about to do, and the dedicated thread |

#[cfg(feature = "snapshot")]
mod appraisal;
mod attachment;
mod background;
mod events;
mod fit;
mod leftovers;
mod lock;
mod maintainer;
mod notifier;
mod publisher;
mod purge;
mod resident;
mod residents;
mod room;
mod round;
mod scope;
mod shared;
mod state;
mod sweeper;
mod tenants;
mod timers;
mod totals;
mod upkeep;
#[cfg(any(test, chickadee_loom, fuzzing))]
mod validate;

#[cfg(feature = "snapshot")]
pub use appraisal::{Appraisal, appraise, prepare_appraisal};
pub use attachment::Attachment;
pub use background::Worker;
pub use fit::Fit;
pub use maintainer::{Maintainer, MaintainerConfig};
pub use publisher::{Disposal, EventTicket, Publisher};
pub use sweeper::{Selection, Sweeper};
pub use tenants::{Share, Terms};
pub use totals::{Change, Charge, Totals};
pub use upkeep::upkeep_as_reader;
#[cfg(test)]
pub use validate::hold_lock;
#[cfg(any(test, chickadee_loom, fuzzing))]
pub use validate::validate;
#[cfg(chickadee_loom)]
pub use {leftovers::Leftovers, lock::Locking, lock::MaintenanceLock, notifier::Notifier};
