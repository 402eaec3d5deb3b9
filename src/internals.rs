//! What the loom models drive directly. It exists in no other build.

pub use crate::budget::{Amount, Budget, Charge};
pub use crate::entry::*;
pub use crate::maintenance::{ErasedKeyspace, Leftovers, Listing, Tenants};
pub use crate::notify::*;
pub use crate::policy::Usage;
pub use crate::reclaim::*;
pub use crate::ring::*;
pub use crate::sync::Wait;
pub use crate::table::*;
