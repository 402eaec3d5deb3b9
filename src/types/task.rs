use std::pin::Pin;

/// A load, for the `spawn` function of [`Namespace::read_through`](crate::Namespace::read_through) to start.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;
