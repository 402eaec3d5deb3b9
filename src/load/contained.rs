//! Dropping a user's things one at a time.

use std::ops::Deref;

use crate::sync::contain;

/// A panic in its destructor goes no further. Without this, two that panic in one collection would abort
/// the process.
pub struct Contained<T>(Option<T>);

impl<T> Contained<T> {
    pub fn new(inner: T) -> Self {
        Self(Some(inner))
    }

    pub fn into_inner(mut self) -> T {
        self.0.take().expect("only this and the destructor take it")
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it has not been taken")
    }
}

impl<T> Drop for Contained<T> {
    fn drop(&mut self) {
        contain(|| drop(self.0.take()));
    }
}
