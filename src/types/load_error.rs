use std::sync::Arc;
use std::{error, fmt};

/// Why a [`ReadThrough`](crate::ReadThrough) has no answer for a key.
#[derive(Debug, PartialEq, Eq)]
pub enum LoadError<E> {
    /// The loader returned this error, which every caller who waited for it shares.
    Failed(Arc<E>),
    /// The loader panicked, or its task was dropped.
    Aborted,
}

impl<E> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Failed(error) => Self::Failed(Arc::clone(error)),
            Self::Aborted => Self::Aborted,
        }
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(error) => error.fmt(f),
            Self::Aborted => {
                f.write_str("the load was aborted: its loader panicked, or its task was dropped")
            }
        }
    }
}

/// A failed load shows as its loader's error does, and has the same source.
impl<E: error::Error> error::Error for LoadError<E> {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            Self::Failed(error) => error.source(),
            Self::Aborted => None,
        }
    }
}
