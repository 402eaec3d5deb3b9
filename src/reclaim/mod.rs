//! Memory reclamation that no reader can hold up: epochs for a look-up, and hazard pointers for
//! what it finds.
//!
//! A look-up starts with a *pin*, which names its thread's epoch and the one bucket chain that it
//! will search. Before it runs any user code it *narrows* the pin to the entry and the value that
//! it has found. What has been unlinked is *retired* into a bag. The [`Collector`] frees a bag's
//! contents once a scan of all threads' reservations shows that none can reach them.
//!
//! | File | Job |
//! |---|---|
//! | `reservation` | pins and hazard pointers, and the argument for their orderings |
//! | `record`, `threads`, `domain` | each thread's state, the list of those, and finding this thread's |
//! | `local` | what a thread can do with its own record |
//! | `garbage`, `hazards`, `collector` | what is retired, what a scan saw, and what waits to be freed |
//! | `counters`, `rows` | counters with a copy for each thread |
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
mod record;
mod reservation;
mod rows;
mod scratch;
mod threads;

pub use collector::{Allowance, Collector};
pub use counters::Counters;
pub use domain::{Domain, Entered};
pub use garbage::{Footprint, Owner, Reach, Retired};
pub use local::{Local, Tick};
pub use map_guard::MapGuard;
pub use reservation::{PinGuard, ValueGuard};
pub use rows::Count;
pub use scratch::OwnScratch;
