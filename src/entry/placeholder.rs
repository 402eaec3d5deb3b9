//! A placeholder stands in the table for a running load, and holds its key.
//!
//! Readers never follow a pointer to one (rule 7), so it is freed without a grace period, and its
//! key can move into the loaded entry. It has up to two holds: its owner's, and the table's.
//!
//! # Orderings
//!
//! As in `Arc`, a release is `AcqRel`, so whoever frees it has seen the other holder finish. All else
//! is ordered by the chain's lock.

use std::alloc::Layout;
use std::any::Any;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock};

use super::{Generation, KeyHash, Kind, KindHandle, NEVER};
use crate::reclaim::{OwnScratch, alloc};
use crate::sync::Ordering::{AcqRel, Relaxed};
use crate::sync::{AtomicU8, contain, hint};

/// What a load's waiters wait on.
pub trait ErasedFlight: Send + Sync {
    /// The placeholder has left the table, or never will be in it. This may wake a task, and never waits.
    fn note_unlinked(&self);
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;
}

/// What other callers can know of a load. Its atomics are hints, or are written under the chain's lock.
pub struct LoadState {
    /// What the load's waiters wait on. The first of them makes it.
    pub flight: OnceLock<Arc<dyn ErasedFlight>>,
    /// The token of the thread that is inside the loader, or 0. A thread only compares it with its own.
    pub runner: hint::AtomicUsize,
    /// [`NEVER`] while the load runs. After that, until when its error is remembered.
    pub remembered_until: hint::AtomicU64,
    /// Whether it reloads an entry that was live when it began.
    pub is_refresh: hint::AtomicBool,
    /// Whether it was linked into a long chain. Only its leader uses this.
    pub is_crowding: hint::AtomicBool,
    /// Whether it runs as a task of its own, and not in a caller.
    pub is_detached: bool,
    /// Its kind's, from before it was linked.
    pub generation: Generation,
}

impl LoadState {
    /// Whether the load has failed, and stays only for its error to be remembered.
    #[inline]
    pub fn is_remembered(&self) -> bool {
        self.remembered_until.load(Relaxed) != NEVER
    }
}

#[repr(C, align(8))]
pub struct PlaceholderHeader {
    /// The serial number of its kind, which it may outlive.
    kind: u64,
    free: unsafe fn(NonNull<PlaceholderHeader>),
    hash: KeyHash,
    holds: AtomicU8,
    pub state: LoadState,
}

#[repr(C)]
struct PlaceholderBody<K> {
    header: PlaceholderHeader,
    key: K,
}

impl PlaceholderHeader {
    #[inline]
    pub fn hash(&self) -> KeyHash {
        self.hash
    }

    #[inline]
    pub fn is_of(&self, kind: &Kind) -> bool {
        self.kind == kind.serial
    }

    /// The key, if the placeholder is of this kind.
    ///
    /// # Safety
    ///
    /// The placeholder lives for `'a`.
    #[inline]
    pub unsafe fn key<'a, K, V>(header: NonNull<Self>, kind: &KindHandle<K, V>) -> Option<&'a K> {
        // SAFETY: the caller's promise. A serial number is never reused, so it gives the key's type.
        unsafe {
            header
                .as_ref()
                .is_of(kind.kind())
                .then(|| &header.cast::<PlaceholderBody<K>>().as_ref().key)
        }
    }
}

/// # Safety
///
/// The placeholder has a `K`, and nobody else can reach it.
#[inline]
unsafe fn dismantle<K>(header: NonNull<PlaceholderHeader>, own: Option<OwnScratch<'_>>) -> K {
    // SAFETY: the caller owns it, and `Placeholder::new` allocated it with this layout.
    unsafe {
        let key = (&raw const (*header.cast::<PlaceholderBody<K>>().as_ptr()).key).read();
        header.drop_in_place();
        alloc::release_entry(own, header.cast(), Layout::new::<PlaceholderBody<K>>());
        key
    }
}

/// # Safety
///
/// As for [`dismantle`].
unsafe fn free<K>(header: NonNull<PlaceholderHeader>) {
    // SAFETY: the caller's promise.
    contain(|| drop(unsafe { dismantle::<K>(header, None) }));
}

/// A hold on a placeholder of any type. Dropping it may run a user's destructor, so do that under no lock.
pub struct PlaceholderLink(NonNull<PlaceholderHeader>);

// SAFETY: placeholders exist only for kinds, whose keys are `Send + Sync`.
unsafe impl Send for PlaceholderLink {}
// SAFETY: as for `Send`.
unsafe impl Sync for PlaceholderLink {}

impl PlaceholderLink {
    /// # Safety
    ///
    /// The caller gives up a hold on the placeholder.
    pub unsafe fn new(header: NonNull<PlaceholderHeader>) -> Self {
        Self(header)
    }

    #[inline]
    pub fn header(&self) -> &PlaceholderHeader {
        // SAFETY: the hold keeps it alive.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for PlaceholderLink {
    fn drop(&mut self) {
        if let Some(flight) = self.header().state.flight.get() {
            flight.note_unlinked();
        }
        // SAFETY: the hold keeps it alive, and only the atomic is borrowed. If the hold was the last,
        // nobody else can reach the placeholder, and `free` is for its type.
        unsafe {
            if (*self.0.as_ptr()).holds.fetch_sub(1, AcqRel) == 1 {
                (self.0.as_ref().free)(self.0);
            }
        }
    }
}

/// The owner's hold on a placeholder.
pub struct Placeholder<K> {
    link: PlaceholderLink,
    key: PhantomData<fn(K) -> K>,
}

impl<K> Placeholder<K> {
    #[inline]
    pub fn new<V>(
        own: OwnScratch<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        key: K,
        is_detached: bool,
    ) -> Self {
        // SAFETY: the type is not empty.
        let body =
            unsafe { alloc::allocate_entry(own, Layout::new::<PlaceholderBody<K>>()) }.cast();
        let state = LoadState {
            flight: OnceLock::new(),
            runner: 0.into(),
            remembered_until: NEVER.into(),
            is_refresh: false.into(),
            is_crowding: false.into(),
            is_detached,
            generation: kind.kind().generation(),
        };
        let header = PlaceholderHeader {
            kind: kind.kind().serial,
            free: free::<K>,
            hash,
            holds: AtomicU8::new(1),
            state,
        };
        // SAFETY: the allocation is for this type.
        unsafe { body.write(PlaceholderBody { header, key }) };
        Self { link: PlaceholderLink(body.cast()), key: PhantomData }
    }

    #[inline]
    pub fn header(&self) -> &PlaceholderHeader {
        self.link.header()
    }

    #[inline]
    pub fn key(&self) -> &K {
        // SAFETY: it was made with a `K`, and the hold keeps it alive.
        unsafe { &self.link.0.cast::<PlaceholderBody<K>>().as_ref().key }
    }

    #[inline]
    pub fn is_at(&self, header: NonNull<PlaceholderHeader>) -> bool {
        ptr::eq(self.link.0.as_ptr(), header.as_ptr())
    }

    /// A hold for the table. A placeholder is linked only once.
    #[inline]
    pub fn share(&mut self) -> NonNull<PlaceholderHeader> {
        let holds = &self.header().holds;
        assert!(holds.load(Relaxed) == 1);
        holds.store(2, Relaxed);
        self.link.0
    }

    /// Frees the placeholder, and returns its key.
    ///
    /// # Safety
    ///
    /// The caller has just unlinked it, and gives up the table's hold too.
    #[inline]
    pub unsafe fn into_key(self, own: OwnScratch<'_>) -> K {
        // SAFETY: the caller has both holds.
        unsafe { dismantle(ManuallyDrop::new(self).link.0, Some(own)) }
    }
}
