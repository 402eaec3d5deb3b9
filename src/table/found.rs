//! What a look-up has found, and the reservation that keeps it alive.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::Table;
use crate::entry::{EntryRef, ErasedEntry, Header, Value};
use crate::reclaim::{PinGuard, ValueGuard};

/// An entry, and the value that it had when it was found. It protects nothing else, so user code may
/// run for any time while it lives.
pub struct Found<'a, K, V> {
    table: &'a Table,
    guard: PinGuard<'a>,
    entry: NonNull<Header>,
    value: NonNull<V>,
    key: PhantomData<fn() -> K>,
}

impl<'a, K, V> Found<'a, K, V> {
    /// # Safety
    ///
    /// The entry is the table's and has these types. The guard protects it and the value.
    #[inline]
    pub(super) unsafe fn new(
        table: &'a Table,
        guard: PinGuard<'a>,
        entry: NonNull<Header>,
        value: NonNull<V>,
    ) -> Self {
        Self { table, guard, entry, value, key: PhantomData }
    }

    #[inline]
    pub fn entry(&self) -> EntryRef<'_, K, V> {
        // SAFETY: the promise of `new`.
        unsafe { ErasedEntry::new(self.entry).assume() }
    }

    #[inline]
    pub fn value(&self) -> Value<'_, V> {
        // SAFETY: the promise of `new`.
        unsafe { Value::new(self.value) }
    }

    /// Lets go of the entry, and keeps the value for as long as its table is borrowed.
    #[inline(always)]
    pub fn into_protected(self, table: &Table) -> Protected<'_, V> {
        assert!(ptr::eq(self.table, table));
        let value = self.value;
        let guard = self.guard.keep_value(value).unwrap_or_else(|_still_protecting| {
            // SAFETY: the value is still protected. The new count is the guard's, and a kind's values
            // are `'static`, so they may be dropped at any later time.
            unsafe {
                Arc::increment_strong_count(value.as_ptr());
                ValueGuard::counted(value)
            }
        });
        Protected { guard, table: PhantomData }
    }
}

/// A value, and what keeps it alive. It is not `Send`.
pub struct Protected<'t, V> {
    guard: ValueGuard,
    table: PhantomData<(&'t Table, &'t V)>,
}

// SAFETY: a shared `Protected` never touches its reservation. It gives out `&V`, which needs `V: Sync`, and
// `Arc<V>`, which needs `V: Send` too; but kinds exist only for values that are.
unsafe impl<V: Sync> Sync for Protected<'_, V> {}

impl<V> Protected<'_, V> {
    #[inline]
    pub fn value(&self) -> Value<'_, V> {
        // SAFETY: the guard protects it, and the table is still borrowed.
        unsafe { Value::new(self.guard.value().cast()) }
    }
}
