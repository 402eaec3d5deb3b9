//! Loads. Every kind uses one mechanism: a placeholder in the table says that a key is being loaded, its
//! leader runs the loader, and anybody else waits on its flight.
//!
//! | File | Job |
//! |---|---|
//! | `flight`, `waiter` | what a load's waiters share, and how each of them waits |
//! | `leader` | beginning and ending a load, however it ends |
//! | `inline` | loads whose leader is the caller |
//! | `detached` | what the callers of a `ReadThrough` do |
//! | `job`, `batch`, `worker` | one key's load in the hands of a task, one call of a loader, and the task |
//! | `dispatcher`, `queue`, `limit` | which loads run next, and how many at once |
//! | `refresh_watch`, `alarm` | how a refresh that hangs is made to give way |
//! | `ledger`, `footprint` | the cache-wide bound on what loads leave behind, and what each thing is charged |
//! | `turns` | the order of one key's `compute_async` calls |
//! | `attachment` | how the ledger and the turns hang on a cache |
//! | `contained` | dropping a user's things one at a time |
//!
//! # Locks
//!
//! A queue's lock may be held while its limit's is taken, and both while the ledger's is. No other lock
//! here is held with another. None is held while user code runs, except for a key's `Eq` in `turns`.

mod alarm;
mod attachment;
mod batch;
mod contained;
mod detached;
mod dispatcher;
mod flight;
mod footprint;
mod inline;
mod job;
mod leader;
mod ledger;
mod limit;
mod queue;
mod refresh_watch;
mod turns;
mod waiter;
mod worker;

pub use batch::{Answer, Loader};
pub use contained::Contained;
pub use dispatcher::{Dispatcher, DispatcherConfig};
pub use inline::{ErrorSharing, OwnErrors, SharedErrors, load_async, load_sync};
pub use job::KeyspaceRef;
pub use limit::Limit;
pub use turns::Turn;
