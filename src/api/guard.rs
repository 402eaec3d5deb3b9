use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::table::Protected;

/// A borrowed value. Getting one writes no shared memory, which makes it the fastest way to read.
///
/// It holds no lock, so any call on the cache is legal while it lives, and its value stays valid
/// even if the entry is removed. It keeps that one value alive, and holds up nothing else.
///
/// It is `Sync`:
///
/// ```
/// fn check<T: Sync>() {}
/// check::<chickadee::Guard<'static, u8>>();
/// ```
///
/// It is never `Send`, so a spawned task cannot hold it across `.await`. Use `get_arc` there.
///
/// ```compile_fail,E0277
/// fn check<T: Send>() {}
/// check::<chickadee::Guard<'static, u8>>();
/// ```
///
/// It borrows the handle that it came from:
///
/// ```
/// let numbers = chickadee::Cache::new(1000).namespace::<u8, u8>("numbers").build();
/// let guard = numbers.get(&1);
/// drop(guard);
/// drop(numbers);
/// ```
///
/// ```compile_fail,E0505
/// let numbers = chickadee::Cache::new(1000).namespace::<u8, u8>("numbers").build();
/// let guard = numbers.get(&1);
/// drop(numbers);
/// drop(guard);
/// ```
pub struct Guard<'a, V> {
    held: Protected<'a, V>,
}

impl<'a, V> Guard<'a, V> {
    #[inline]
    pub(crate) fn new(held: Protected<'a, V>) -> Self {
        Self { held }
    }

    /// The value as an `Arc`, which can outlive the guard and move between threads.
    #[inline]
    pub fn to_arc(guard: &Self) -> Arc<V> {
        guard.held.value().to_arc()
    }
}

impl<V> Deref for Guard<'_, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        self.held.value().get()
    }
}

impl<V> AsRef<V> for Guard<'_, V> {
    fn as_ref(&self) -> &V {
        self
    }
}

impl<V: fmt::Debug> fmt::Debug for Guard<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, f)
    }
}

impl<V: fmt::Display> fmt::Display for Guard<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, f)
    }
}
