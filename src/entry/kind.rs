//! Kinds: the one place where an entry's types are erased and recovered.
//!
//! A kind lives until its handle, its entries and their displaced values are gone. To keep a shared
//! counter off the write path, entries are counted per lane as they are linked, and in bulk as they
//! are freed. `holds` starts at a bias, which the handle's drop exchanges for the number linked.
//!
//! # Orderings
//!
//! As in `Arc`: each subtraction from `holds` is `AcqRel`, so whoever takes it to zero has seen
//! every other use of the kind end. The lanes' counts are final when the handle is dropped, as
//! linking borrows the handle.

use std::any::TypeId;
use std::marker::PhantomData;
use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::layout::{self, Body, Header};
use super::value::drop_values;
use super::{Displaced, ErasedEntry};
use crate::RemovalCause;
use crate::reclaim::{Count, Counters, Domain, alloc};
use crate::sync::{AtomicU64, Ordering, contain};

/// More than the entries that can ever be linked: 290 years' worth at one a nanosecond.
const BIAS: u64 = 1 << 63;

pub type Listener<K, V> = Box<dyn Fn(&K, &Arc<V>, RemovalCause) + Send + Sync>;
type ErasedListener = Box<dyn Fn(ErasedEntry<'_>, RemovalCause) + Send + Sync>;

/// What a kind's entries are, and how they are found.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Values, found through the kind's handle or by [`ByType`].
    Keyed,
    /// Values, found only through the kind's handle.
    Named,
    /// Markers for running loads. They are never counted, evicted or reported.
    Flight,
}

pub struct Kind {
    /// The id of `(K, V)` for [`Role::Keyed`], and otherwise of a type that is no pair.
    types: TypeId,
    pub counters: Counters,
    pub role: Role,
    pub table: u64,
    pub free: unsafe fn(u64, &[NonNull<Header>]),
    pub drop_values: unsafe fn(u64, &[Displaced]),
    /// From an entry's header.
    pub value_offset: usize,
    pub listener: Option<ErasedListener>,
    holds: CachePadded<AtomicU64>,
}

impl Kind {
    #[inline]
    pub fn has_listener(&self) -> bool {
        self.listener.is_some()
    }

    /// Gives up `holds` holds, and frees the kind if they were the last.
    ///
    /// # Safety
    ///
    /// The caller owns that many, and does not use the kind through them again.
    pub unsafe fn release(kind: NonNull<Kind>, holds: u64) {
        // SAFETY: the caller's holds keep the kind alive. Only the atomic is borrowed.
        let counter: &AtomicU64 = unsafe { &(*kind.as_ptr()).holds };
        if counter.fetch_sub(holds, Ordering::AcqRel) == holds {
            // SAFETY: the kind came from a box, and nobody else holds it.
            let kind = unsafe { Box::from_raw(kind.as_ptr()) };
            contain(|| drop(kind));
        }
    }
}

/// The owner of a kind, and the proof of its types.
pub struct KindHandle<K, V> {
    kind: NonNull<Kind>,
    /// Invariant, so that the types cannot change from those that the kind was made for.
    types: PhantomData<*mut (K, V)>,
}

// SAFETY: the handle gives only shared access to the kind, all of whose fields are `Send + Sync`.
unsafe impl<K, V> Send for KindHandle<K, V> {}
// SAFETY: as for `Send`.
unsafe impl<K, V> Sync for KindHandle<K, V> {}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> KindHandle<K, V> {
    pub fn new(domain: &Domain, role: Role, listener: Option<Listener<K, V>>) -> Self {
        let erase = |listener: Listener<K, V>| -> ErasedListener {
            Box::new(move |entry, cause| {
                // SAFETY: a kind's listener is called only with that kind's entries (rule 2).
                let entry = unsafe { entry.assume::<K, V>() };
                entry.value().with_arc(|value| listener(entry.key(), value, cause));
            })
        };
        let kind = Kind {
            types: if role == Role::Keyed { TypeId::of::<(K, V)>() } else { TypeId::of::<()>() },
            counters: Counters::new(if role == Role::Flight {
                0
            } else {
                domain.reservations().len()
            }),
            role,
            table: domain.id(),
            free: layout::free::<K, V>,
            drop_values: drop_values::<V>,
            value_offset: offset_of!(Body<K, V>, value),
            listener: listener.map(erase),
            holds: CachePadded::new(AtomicU64::new(BIAS)),
        };
        Self { kind: NonNull::from(Box::leak(Box::new(kind))), types: PhantomData }
    }
}

impl<K, V> KindHandle<K, V> {
    #[inline]
    pub fn kind(&self) -> &Kind {
        // SAFETY: the handle holds the bias.
        unsafe { self.kind.as_ref() }
    }

    /// As `Arc::new`, in a spare allocation if there is one.
    #[inline(always)]
    pub fn new_value(&self, value: V) -> Arc<V> {
        alloc::new_value(self.kind().table, value)
    }

    #[inline]
    pub fn as_ptr(&self) -> NonNull<Kind> {
        self.kind
    }
}

impl<K, V> Drop for KindHandle<K, V> {
    fn drop(&mut self) {
        let linked = self.kind().counters.sum(Count::Linked);
        // SAFETY: the handle owns the bias, less one hold for each entry that it linked.
        unsafe { Kind::release(self.kind, BIAS - linked) };
    }
}

/// Picks out entries of one kind.
///
/// # Safety
///
/// `selects` is true only of entries whose key is a `K` and whose value is a `V`.
pub unsafe trait Selector<K, V>: Copy {
    fn selects(self, entry: ErasedEntry<'_>) -> bool;
}

// SAFETY: both kinds are alive, so equal addresses mean this handle's kind, and rule 2 applies.
unsafe impl<K, V> Selector<K, V> for &KindHandle<K, V> {
    #[inline]
    fn selects(self, entry: ErasedEntry<'_>) -> bool {
        entry.header().kind == self.kind
    }
}

/// Selects the [`Role::Keyed`] kind for a pair of types, with no need to look up its handle.
#[derive(Clone, Copy)]
pub struct ByType;

// SAFETY: only `KindHandle::<K, V>::new` stores this id.
unsafe impl<K: 'static, V: 'static> Selector<K, V> for ByType {
    #[inline]
    fn selects(self, entry: ErasedEntry<'_>) -> bool {
        entry.kind().types == TypeId::of::<(K, V)>()
    }
}
