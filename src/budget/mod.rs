//! How much a cache and its tenants hold, and how much they may.
//!
//! | File | Job |
//! |---|---|
//! | `totals`, `account` | the cache's limits, and each thread's totals and credit |
//! | `tally` | the totals that threads share |
//! | `terms`, `minimums`, `reserve` | a tenant's cap and minimum, and the room that the minimum keeps |
//! | `fit` | whether a new entry fits beside those that it may not evict |

mod account;
mod fit;
mod minimums;
mod reserve;
mod tally;
mod terms;
mod totals;

pub use account::Account;
pub use fit::Fit;
pub use minimums::Minimums;
pub use reserve::Sizes;
pub use tally::{Amount, Charge};
pub use terms::{Share, Terms};
pub use totals::{Budget, MAX_ENTRIES, Survey, is_over};
