//! The one route to a listener.
//!
//! The thread that takes an entry out puts it in its call's [`Outbox`], and reports it once it holds no lock. If it is
//! inside a listener or a destructor already, the loop that is running those reports it next. Whatever a thread
//! cannot report itself goes to the [`Notifier`]'s queue.

mod notifier;
mod outbox;
mod scope;

pub use notifier::{Notifier, Parcel, Reporter};
pub use outbox::Outbox;
pub use scope::Scope;
