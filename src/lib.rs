//! A concurrent in-memory cache with lock-free reads, one budget in real bytes for all key and
//! value types, and adaptive W-TinyLFU eviction.
//!
//! ```
//! use chickadee::Cache;
//! use std::time::Duration;
//!
//! let cache = Cache::new(64 << 20);
//! let pages = cache.namespace::<String, Vec<u8>>("pages").build();
//! let names = cache.namespace::<u64, String>("names").time_to_live(Duration::from_secs(60)).build();
//!
//! pages.insert("/".to_owned(), b"<html>".to_vec());
//! assert_eq!(pages.get("/").unwrap().len(), 6);
//! assert_eq!(*names.get_or_insert_with(&7, || "Ada".to_owned()), "Ada");
//! assert_eq!(cache.len(), 2);
//! ```
//!
//! # Where to start
//!
//! | To | Use |
//! |---|---|
//! | cache `String`, `u64` or any other keys | [`Cache::namespace`] |
//! | let the key's type pick the value's | [`CacheKey`], and the methods of [`Cache`] |
//! | cache your own value type | [`CacheValue`], or [`NamespaceBuilder::build_with_sizer`] |
//! | limit the number of entries | [`Namespace::with_max_entries`], or [`CacheBuilder::max_entries`] |
//! | keep a value across `.await` | [`Namespace::get_arc`] |
//! | load a missing value once | [`Namespace::try_get_or_insert_async`] and its siblings |
//! | shield a backend that may be slow or down | [`ReadThrough`] |
//! | write without ever waiting | [`Namespace::try_insert`] |
//! | say what is worth keeping | [`Priority`], [`CacheValue::weight`], [`InsertOptions`] |
//! | keep one namespace from crowding out another | [`NamespaceBuilder::max_size`], [`NamespaceBuilder::min_size`] |
//! | learn what more memory would buy | [`Cache::forecast`] |
//! | keep maintenance off readers' threads | [`Maintenance`] |
//! | test expiry without sleeping | [`ManualClock`] |
//! | cache on one thread, or without `std` | [`unsync::Cache`] |
//!
//! # What holds
//!
//! - **Reads never wait,** whatever other threads are doing. Writes lock one bucket, and can wait.
//! - **Each key is linearizable,** except that an entry may vanish by eviction or expiry.
//! - **The limits hold and the counts are exact** whenever no call is in flight. While calls are,
//!   the excess is at most 1/64 of a limit, and an entry for each writing thread.
//! - **The budget is real memory.** An entry is charged for its key, its value and the cache's own
//!   overhead, which is 120 bytes, 36 more if it expires, and 40 more under a cap or a minimum. A [`Guard`] keeps its own value
//!   alive, and nothing else.
//! - **A new entry is readable** when `insert` returns. Only a later insert or a lower limit can
//!   evict it.
//! - **User code cannot break the cache.** Any of it may panic, and all but `Hash` and `Eq` may
//!   call the cache. A panic in a listener, or in the destructor of something that the cache
//!   frees, goes to the panic hook and no further. Any other reaches the caller.
//!
//! # Features
//!
//! All are off by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `metrics` | `Cache::metrics` and `Namespace::metrics` |
//! | `deepsize` | `impl_cache_value!`, for types that derive `deepsize::DeepSizeOf` |
//! | `bytes` | [`CacheValue`] for `bytes::Bytes` and `bytes::BytesMut` |
//! | `snapshot` | `Namespace::save` and `Namespace::restore`, for a warm restart |

#![deny(unsafe_code)]
// The unsync cache uses only a part of the modules that it shares.
#![cfg_attr(target_os = "none", no_std, allow(dead_code, unused_imports))]
#![cfg_attr(chickadee_loom, allow(missing_docs))]

extern crate alloc;

// These need only `alloc`.
mod arena;
mod expiry;
mod policy;
mod types;
pub mod unsync;

#[doc(no_inline)]
pub use equivalent::Equivalent;
pub use expiry::Clock;
pub use policy::Policy;
pub use types::priority::Priority;
pub use types::rejected::{RejectReason, Rejected};
pub use types::removal_cause::RemovalCause;

// rustfmt finds the modules inside this macro, and no other.
cfg_if::cfg_if! {
    if #[cfg(not(target_os = "none"))] {
        mod api;
mod budget;
        mod engine;
        mod entry;
        mod forecast;
        mod load;
        mod maintenance;
        mod notify;
        mod reclaim;
        mod ring;
#[cfg(feature = "snapshot")]
mod snapshot;
        #[allow(unsafe_code)]
        mod sync;
        mod table;

        pub use api::{Cache, CacheBuilder, Forecaster, Guard, Iter, LoadLimit, Namespace, NamespaceBuilder, ReadThrough, ReadThroughBuilder};
        pub use expiry::ManualClock;
        pub use forecast::{Caveat, Curve, CurvePoint};
        #[cfg(feature = "snapshot")]
        pub use snapshot::Restore;
        pub use types::compute::Compute;
        pub use types::config_error::ConfigError;
        pub use types::info::EntryInfo;
        pub use types::key::CacheKey;
        pub use types::load_error::LoadError;
        #[cfg(feature = "metrics")]
        pub use types::metrics::CacheMetrics;
        pub use types::mode::Maintenance;
        pub use types::namespace_info::NamespaceInfo;
        pub use types::options::InsertOptions;
        #[cfg(feature = "snapshot")]
        pub use types::snapshot_error::SnapshotError;
        pub use types::task::Task;
        pub use types::value::CacheValue;
    }
}

#[cfg(test)]
extern crate self as chickadee;
#[cfg(test)]
mod tests;

/// What the loom models drive directly. It exists in no other build.
#[cfg(chickadee_loom)]
#[doc(hidden)]
pub mod internals;

/// For `impl_cache_value!` alone.
#[cfg(feature = "deepsize")]
#[doc(hidden)]
pub use deepsize::DeepSizeOf as __DeepSizeOf;

/// Runs the examples in the manual as doctests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../design/migrating.md")]
#[doc = include_str!("../design/loading.md")]
#[doc = include_str!("../design/guarantees.md")]
#[doc = include_str!("../design/tenants.md")]
#[doc = include_str!("../design/unsync.md")]
#[cfg_attr(feature = "snapshot", doc = include_str!("../design/snapshots.md"))]
struct Manual;
