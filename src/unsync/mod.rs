//! A cache for one thread, with the same policies. It needs only `alloc`, and uses no lock.
//!
//! ```
//! use chickadee::unsync::Cache;
//!
//! let mut lengths = Cache::<String, usize>::with_max_entries(1000);
//! lengths.insert("chickadee".to_owned(), 9);
//! assert_eq!(lengths.get("chickadee"), Some(&9));
//! assert_eq!(*lengths.get_or_insert_with("wren", || 4), 4);
//! ```
//!
//! On a target with no operating system, such as `thumbv7em-none-eabi`, the crate is `no_std`, and has only this
//! module and the types that it uses. That takes no Cargo feature.

mod builder;
mod cache;
mod deadlines;
mod hasher;
mod iter;
mod store;
#[cfg(test)]
mod tests;

pub use builder::CacheBuilder;
pub use cache::Cache;
pub use hasher::{DefaultHasher, RandomState};
pub use iter::{IntoIter, Iter};
