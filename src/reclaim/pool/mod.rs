//! Pools of spare allocations: one for each thread, and one that they share.

mod free_list;
mod local;
mod shared;

pub use free_list::Class;
pub use local::LocalPool;
pub use shared::SharedPool;
