//! The public types and traits that are plain data, and that any other module may use.

// These need only `alloc`.
pub mod priority;
pub mod rejected;
pub mod removal_cause;

cfg_if::cfg_if! {
    if #[cfg(not(target_os = "none"))] {
        pub mod compute;
        pub mod config_error;
        pub mod info;
        pub mod key;
        pub mod load_error;
        #[cfg(feature = "metrics")]
        pub mod metrics;
        pub mod mode;
        pub mod namespace_info;
        pub mod options;
        #[cfg(feature = "snapshot")]
        pub mod snapshot_error;
        pub mod task;
        pub mod value;
    }
}
