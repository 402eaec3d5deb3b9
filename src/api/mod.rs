//! The handles that users call, and their builders. `Cache` and `Namespace` are thin faces on one engine.

mod cache;
mod cache_builder;
mod compute_async;
mod forecaster;
mod guard;
mod iter;
mod load_limit;
mod namespace;
mod namespace_builder;
mod read_through;
mod read_through_builder;

pub use cache::Cache;
pub use cache_builder::CacheBuilder;
pub use forecaster::Forecaster;
pub use guard::Guard;
pub use iter::Iter;
pub use load_limit::LoadLimit;
pub use namespace::Namespace;
pub use namespace_builder::NamespaceBuilder;
pub use read_through::ReadThrough;
pub use read_through_builder::ReadThroughBuilder;
