//! Single-threaded storage for the policy and the timer wheel. It grows and shrinks in small steps,
//! so that no call pauses to copy it and its memory follows the number of entries.

mod chunked;
mod linear_hash;
mod lists;
mod vacancies;

pub use chunked::ChunkedVec;
pub use linear_hash::LinearHashed;
pub use lists::{Lists, Slot};
pub use vacancies::Vacancies;
