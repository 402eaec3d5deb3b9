//! What a look-up has found, and the reservation that keeps it alive.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crate::entry::{EntryRef, ErasedEntry, Header, Value};
use crate::reclaim::{Domain, PinGuard, ValueGuard};

/// An entry, and the value that it had when it was found. It protects nothing else, so user code may
/// run for any time while it lives.
pub struct Found<'a, K, V> {
    domain: &'a Domain,
    guard: PinGuard<'a>,
    entry: NonNull<Header>,
    value: NonNull<V>,
    is_marked: bool,
    key: PhantomData<fn() -> K>,
}

impl<'a, K, V> Found<'a, K, V> {
    /// # Safety
    ///
    /// The entry is the domain's and has these types. The guard protects it and the value.
    #[inline]
    pub(super) unsafe fn new(
        domain: &'a Domain,
        guard: PinGuard<'a>,
        entry: NonNull<Header>,
        value: NonNull<V>,
        is_marked: bool,
    ) -> Self {
        Self { domain, guard, entry, value, is_marked, key: PhantomData }
    }

    /// Whether the value's times were still to be stored when it was found. Then it is live.
    #[inline]
    pub fn is_marked(&self) -> bool {
        self.is_marked
    }

    /// Whether the entry still has the value, so that the times which have been read were that value's.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.entry().word().pointer() == Some(self.value)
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

    /// Lets go of the entry, and keeps the value for as long as its domain is borrowed.
    #[inline(always)]
    pub fn into_protected(self, domain: &Domain) -> Protected<'_, V> {
        assert!(ptr::eq(self.domain, domain));
        let value = self.value;
        let guard = self.guard.keep_value(value).unwrap_or_else(|_still_protecting| {
            // SAFETY: the value is still protected. The new count is the guard's, and a kind's values
            // are `'static`, so they may be dropped at any later time.
            unsafe {
                Arc::increment_strong_count(value.as_ptr());
                ValueGuard::counted(value)
            }
        });
        Protected { guard, domain: PhantomData }
    }
}

/// A value, and what keeps it alive. It is not `Send`.
pub struct Protected<'t, V> {
    guard: ValueGuard,
    domain: PhantomData<(&'t Domain, &'t V)>,
}

// SAFETY: a shared `Protected` never touches its reservation. It gives out `&V`, which needs `V: Sync`, and
// `Arc<V>`, which needs `V: Send` too; but kinds exist only for values that are.
unsafe impl<V: Sync> Sync for Protected<'_, V> {}

impl<V> Protected<'_, V> {
    #[inline]
    pub fn value(&self) -> Value<'_, V> {
        // SAFETY: the guard protects it, and the domain is still borrowed.
        unsafe { Value::new(self.guard.value().cast()) }
    }
}
