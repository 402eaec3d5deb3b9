//! The value of an entry, which is an `Arc` kept as its raw pointer, with a [`State`] in the low bits.
//!
//! An overwrite that changes nothing else about an entry exchanges the pointer in place. A writer who is about
//! to unlink the entry first *seals* the pointer. Both hold the chain's lock. Eviction or expiry *kills* it, and
//! does so without the lock if that is busy. So exactly one caller removes each entry, and the value that it gets
//! is the last.
//!
//! An overwrite of an entry with time fields stores the new value with a *mark*, then the new times, and then
//! clears the mark. A marked value is live, as it is still being stored. A reader of any other judges it by the times,
//! and then loads the word again.
//!
//! # Orderings
//!
//! Exchanges, seals and kills without the lock are read-modify-writes of one word, which puts them in one order. An
//! exchange is `Release` and every load is `Acquire`, which covers the value. A seal or a kill carries that order on,
//! and needs none of its own. The times are stored after the mark and before its clearing, all with `Release`. So a
//! reader who finds a value unmarked sees its times or later ones, and one who sees later ones then finds another value.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, prefetch};

const STATE_BITS: usize = 0b11;

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Plain = 0,
    /// Its writer has yet to store its times.
    Marked = 1,
    /// A writer is about to unlink the entry, or has. Until then readers may use the value.
    Sealed = 2,
    /// The entry has been evicted or has expired, though it may still be linked.
    Dead = 3,
}

impl State {
    /// Whether nobody has begun to remove the entry.
    #[inline]
    pub fn is_open(self) -> bool {
        matches!(self, State::Plain | State::Marked)
    }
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
    fn new(value: Arc<V>) -> Self {
        // It follows the `Arc`'s counts.
        assert!(align_of::<V>() > STATE_BITS || Arc::as_ptr(&value).addr() & STATE_BITS == 0);
        Self(Arc::into_raw(value).cast_mut())
    }

    #[inline]
    pub fn state(self) -> State {
        match self.0.addr() & STATE_BITS {
            0 => State::Plain,
            1 => State::Marked,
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
}

/// Owns an `Arc`, but dropping it leaks that. All of these have one layout.
#[repr(transparent)]
pub(super) struct ValueCell<V>(AtomicPtr<V>);

impl<V> ValueCell<V> {
    #[inline]
    pub fn new(value: Arc<V>) -> Self {
        Self(AtomicPtr::new(Word::new(value).0))
    }

    #[inline]
    pub fn load(&self) -> Word<V> {
        Word(self.0.load(Acquire))
    }

    /// Gives a plain word another state, unless the cell no longer has that word.
    #[inline(always)]
    pub fn change_state(&self, old: Word<V>, state: State) -> bool {
        let exchange = || self.0.compare_exchange(old.0, old.with_state(state).0, Relaxed, Relaxed);
        old.state() == State::Plain && exchange().is_ok()
    }

    /// Stores a word that only the caller can change just now.
    #[inline(always)]
    pub fn set_state(&self, word: Word<V>, state: State) {
        self.0.store(word.with_state(state).0, Release);
    }

    /// Puts `value` in with this state, unless the entry has been killed. Call it under the chain's lock. It returns
    /// the old value, which the caller then owns.
    #[inline(always)]
    pub fn exchange(&self, value: Arc<V>, state: State) -> Result<NonNull<V>, Arc<V>> {
        let (old, new) = (self.load(), Word::new(value));
        let exchange = || self.0.compare_exchange(old.0, new.with_state(state).0, Release, Relaxed);
        // SAFETY: on failure it has not been stored.
        old.plain().filter(|_| exchange().is_ok()).ok_or_else(|| unsafe { Arc::from_raw(new.0) })
    }

    /// For whoever has sealed or killed the cell. The store is `Release`, so a reader that finds a sealed cell
    /// empty also finds the entry unlinked.
    pub fn take(&self) -> Option<NonNull<V>> {
        let old = self.load();
        // Unseen by loom: with less, that reader would only have to look again.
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

/// Prefetches the counts of the `Arc` with this raw pointer, which dropping it writes.
#[inline]
pub(super) fn prefetch_counts(value: NonNull<()>) {
    prefetch(value.as_ptr().wrapping_byte_sub(2 * size_of::<usize>()));
}
