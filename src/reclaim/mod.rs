//! Memory reclamation that no reader can hold up.
//!
//! A look-up starts with a *pin*, which names the cache's epoch and the one bucket chain that it will
//! search. Before it runs any user code it *narrows* the pin to the entry and the value that it has found.
//! What has been unlinked is *retired*, and is freed once a scan of all threads' reservations shows that
//! none can reach it. One rule covers entries, values, buckets and arrays: a pin holds what was in its
//! [`Reach`] during its epoch.
//!
//! | File | Job |
//! |---|---|
//! | `reservation`, `reach` | pins, what they hold, and the argument for their orderings |
//! | `record`, `threads`, `domain` | each thread's state, the list of those, and finding this thread's |
//! | `local`, `tick` | what a thread can do with its own record, and the count of its calls |
//! | `retired`, `garbage` | what waits to be freed, and a thread's own share of that |
//! | `hazards`, `collector` | what a scan saw, and the garbage that no one thread owns |
//! | `counters`, `rows`, `rings` | counters with a copy for each thread, and a ring for each thread |
//! | `pool`, `alloc`, `scratch` | the reuse of small allocations |
//! | `map_guard` | reclamation for the registry's `papaya` map |

#![allow(unsafe_code)]

pub mod alloc;
mod collector;
mod counters;
mod domain;
mod garbage;
mod hazards;
mod local;
mod map_guard;
mod pool;
mod reach;
mod record;
mod reservation;
mod retired;
mod rings;
mod rows;
mod scratch;
mod threads;
mod tick;

pub use collector::{Allowance, Collector};
pub use counters::Counters;
pub use domain::{Domain, Entered};
pub use garbage::{Garbage, Haste};
pub use local::Local;
pub use map_guard::MapGuard;
pub use reach::{Epoch, Reach, TableId};
pub use reservation::{PinGuard, ValueGuard};
pub use retired::{Footprint, Owner, Retired};
pub use rings::ThreadRings;
pub use rows::Count;
pub use scratch::OwnScratch;
pub use tick::Tick;
