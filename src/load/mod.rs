//! Loads. Every kind uses one mechanism: a placeholder in the table says that a key is being loaded, its
//! leader runs the loader, and anybody else waits on its flight.
//!
//! | File | Job |
//! |---|---|
//! | `flight` | how waiters wait, and what they are told |
//! | `leader` | ending a load, however it ends |
//! | `inline` | loads whose leader is the caller |
//! | `job`, `dispatcher` | loads that run as tasks of their own, for a `ReadThrough` |

mod dispatcher;
mod flight;
mod inline;
mod job;
mod leader;

pub use dispatcher::{Answer, Dispatcher, DispatcherConfig, Loader};
pub use inline::{ErrorSharing, OwnErrors, SharedErrors, load_async, load_sync};
pub use job::Home;
