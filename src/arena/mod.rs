//! Storage for the policy. It grows and shrinks in small steps, so that no call pauses
//! to copy it and its memory follows the number of entries.

mod chunked;
mod linear_hash;
mod vacancies;

pub use chunked::ChunkedVec;
pub use linear_hash::{Cell, LinearHashed};
pub use vacancies::Vacancies;

/// A cell of the policy's queues.
pub type Slot = u32;
