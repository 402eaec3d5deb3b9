//! Storage for the policy. It grows and shrinks in small steps, so that no call pauses
//! to copy it and its memory follows the number of entries.

#[cfg(not(target_os = "none"))]
mod atomic;
mod chunked;
mod linear_hash;
mod storage;

#[cfg(not(target_os = "none"))]
pub use crate::sync::prefetch;
#[cfg(not(target_os = "none"))]
pub use atomic::Atomic;
pub use chunked::ChunkedVec;
pub use linear_hash::{HashCell, LinearHashed};
pub use storage::{Owned, Settable, Storage};

/// A cell of the policy's queues.
pub type Slot = u32;

#[cfg(target_os = "none")]
pub fn prefetch<T>(_address: *const T) {}
