//! The value of an entry, which is an `Arc` kept as its raw pointer, with a [`State`] in the low bits.
//!
//! An overwrite that changes nothing else about an entry exchanges the pointer in place, under no
//! lock. A writer who is about to unlink the entry first *seals* the pointer, and eviction or expiry
//! *kills* it. After either, no exchange succeeds. So an exchange is always on a live entry, exactly
//! one caller removes each entry, and the value that it gets is the last.
//!
//! # Orderings
//!
//! Exchanges, seals and kills are read-modify-writes of one word, which puts them in one order. Each
//! is `AcqRel`, and every load is `Acquire`, which covers the value. An exchange takes its old value
//! from the read-modify-write, as another may have come to the address that it first loaded. These
//! orderings also put what an overwriter has checked before what a later remover does, and what a
//! killer has done before what a writer does on finding the entry dead.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crate::reclaim::Retired;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, prefetch};

const STATE_BITS: usize = 0b11;

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// A pin protects the value.
    Plain = 0,
    /// Only its address in a reservation does.
    Guarded = 1,
    /// A writer is about to unlink the entry. Until then readers may use the value, as a guarded one.
    Sealed = 2,
    /// The entry has been evicted or has expired, though it may still be linked.
    Dead = 3,
}

/// A snapshot of a cell.
pub struct Word<V>(*mut V);

impl<V> Clone for Word<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Word<V> {}

impl<V> PartialEq for Word<V> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<V> Word<V> {
    #[inline]
    fn new(value: Arc<V>, guarded: bool) -> Self {
        // It follows the `Arc`'s counts.
        assert!(align_of::<V>() > STATE_BITS || Arc::as_ptr(&value).addr() & STATE_BITS == 0);
        Self(Arc::into_raw(value).cast_mut().map_addr(|address| address | usize::from(guarded)))
    }

    #[inline]
    pub fn state(self) -> State {
        match self.0.addr() & STATE_BITS {
            0 => State::Plain,
            1 => State::Guarded,
            2 => State::Sealed,
            _ => State::Dead,
        }
    }

    /// `None` once the entry's remover has taken the value away.
    #[inline]
    pub fn pointer(self) -> Option<NonNull<V>> {
        NonNull::new(self.0.map_addr(|address| address & !STATE_BITS))
    }

    /// The pointer, if the state is [`State::Plain`].
    #[inline]
    pub fn plain(self) -> Option<NonNull<V>> {
        // SAFETY: only a sealed or dead cell is ever null.
        (self.0.addr() & STATE_BITS == 0).then(|| unsafe { NonNull::new_unchecked(self.0) })
    }

    #[inline]
    fn with_state(self, state: State) -> Self {
        Self(self.0.map_addr(|address| address & !STATE_BITS | state as usize))
    }

    #[inline]
    fn is_open(self) -> bool {
        self.0.addr() & State::Sealed as usize == 0
    }
}

/// Owns an `Arc`, but dropping it leaks that. All of these have one layout.
#[repr(transparent)]
pub(super) struct ValueCell<V>(AtomicPtr<V>);

impl<V> ValueCell<V> {
    #[inline]
    pub fn new(value: Arc<V>, guarded: bool) -> Self {
        Self(AtomicPtr::new(Word::new(value, guarded).0))
    }

    #[inline]
    pub fn load(&self) -> Word<V> {
        Word(self.0.load(Acquire))
    }

    /// As `fetch_update`, which would not be inlined. Either way it returns the old word.
    #[inline(always)]
    fn update(&self, change: impl Fn(Word<V>) -> Option<Word<V>>) -> Result<Word<V>, Word<V>> {
        loop {
            let old = self.load();
            let new = change(old).ok_or(old)?;
            // Unseen by loom as `Release`: that fails only if the old value's address has been reused.
            if let Ok(seen) = self.0.compare_exchange_weak(old.0, new.0, AcqRel, Relaxed) {
                return Ok(Word(seen));
            }
        }
    }

    /// Seals the cell, unless it is dead or `allowed` refuses the value. Call it under the chain's lock.
    #[inline]
    pub fn seal_if(
        &self,
        allowed: impl Fn(Option<NonNull<V>>) -> bool,
    ) -> Result<Word<V>, Word<V>> {
        self.update(|old| {
            (old.state() != State::Dead && allowed(old.pointer()))
                .then(|| old.with_state(State::Sealed))
        })
    }

    /// Kills the cell, unless it is sealed or dead, and returns the old word.
    #[inline]
    pub fn kill(&self) -> Option<Word<V>> {
        self.update(|old| old.is_open().then(|| old.with_state(State::Dead))).ok()
    }

    /// Puts `value` in, unless the cell is sealed or dead, or `allowed` refuses the old value. The
    /// caller then owns the old value.
    #[inline(always)]
    pub fn exchange(
        &self,
        value: Arc<V>,
        guarded: bool,
        allowed: impl Fn(Option<NonNull<V>>) -> bool,
    ) -> Result<Word<V>, Arc<V>> {
        let new = Word::new(value, guarded);
        let result = self.update(
            #[inline(always)]
            |old| (old.is_open() && allowed(old.pointer())).then_some(new),
        );
        // SAFETY: on failure it has not been stored.
        result.map_err(|_| unsafe { Arc::from_raw(new.with_state(State::Plain).0) })
    }

    /// For whoever has sealed or killed the cell. A reader that checks the cell again sees this, if
    /// the scan that frees the value has not seen that reader. The store is `Release`, so a reader that
    /// finds a sealed cell empty also finds the entry unlinked.
    pub fn take(&self) -> Option<NonNull<V>> {
        let old = self.load();
        self.0.store(ptr::without_provenance_mut(old.state() as usize), Release);
        old.pointer()
    }
}

/// A value whose `Arc` lives for `'a`.
pub struct Value<'a, V>(NonNull<V>, PhantomData<&'a Arc<V>>);

impl<V> Clone for Value<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Value<'_, V> {}

impl<'a, V> Value<'a, V> {
    /// # Safety
    ///
    /// `raw` is from `Arc::into_raw`, and that `Arc` lives for `'a`.
    #[inline]
    pub unsafe fn new(raw: NonNull<V>) -> Self {
        Self(raw, PhantomData)
    }

    #[inline]
    pub fn as_ptr(self) -> NonNull<V> {
        self.0
    }

    #[inline]
    pub fn get(self) -> &'a V {
        // SAFETY: the `Arc` lives for `'a`.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn with_arc<R>(self, access: impl FnOnce(&Arc<V>) -> R) -> R {
        // SAFETY: the `Arc` is alive, and this copy of it is only lent, and never dropped.
        access(&ManuallyDrop::new(unsafe { Arc::from_raw(self.0.as_ptr()) }))
    }

    #[inline]
    pub fn to_arc(self) -> Arc<V> {
        self.with_arc(Arc::clone)
    }
}

/// What an overwrite in place has taken out of its entry.
pub struct Displaced<V> {
    /// A count of the caller's own.
    pub value: Arc<V>,
    /// The entry's count, which readers may still rely on.
    pub retired: Retired,
}

/// Prefetches the counts of the `Arc` with this raw pointer, which dropping it writes.
#[inline]
pub(super) fn prefetch_counts(value: NonNull<()>) {
    prefetch(value.as_ptr().wrapping_byte_sub(2 * size_of::<usize>()));
}
