//! Single-threaded storage for the policy and the timer wheel. It grows and shrinks in small steps,
//! so that no call pauses to copy it and its memory follows the number of entries.

mod chunked;
mod elastic;
mod lists;

pub use chunked::Chunked;
pub use elastic::Elastic;
pub use lists::{Lists, Slot};
