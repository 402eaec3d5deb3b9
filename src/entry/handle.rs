//! Holds on an entry, which count its owners as an `Arc` would. Releasing the last one retires it.
//!
//! # Orderings
//!
//! As in `Arc`, a release is `AcqRel`, so whoever releases the last hold has seen every other use of
//! the entry end. A caller who finds by an `Acquire` load that it has all the holds needs no more.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{ErasedEntry, Header, KindHandle, Selector, State, Value};
use crate::RemovalCause;
use crate::reclaim::{Reach, Retired};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};

/// The bit of [`Header::holds`] that marks a guarded entry.
pub(super) const GUARDED: u8 = 0x80;

/// One hold on an entry. Dropping it leaks the entry.
#[must_use]
pub struct EntryHandle(NonNull<Header>);

// SAFETY: kinds exist only for keys and values that are `Send + Sync`.
unsafe impl Send for EntryHandle {}

/// Whether these holds were the last.
#[inline]
fn release(entry: ErasedEntry<'_>, count: u8) -> bool {
    let holds = &entry.header().holds;
    has_all(entry, count) || holds.fetch_sub(count, AcqRel) & !GUARDED == count
}

#[inline]
fn has_all(entry: ErasedEntry<'_>, count: u8) -> bool {
    entry.header().holds.load(Acquire) & !GUARDED == count
}

/// # Safety
///
/// The caller has released the entry's last hold.
#[inline]
unsafe fn retire(entry: ErasedEntry<'_>) -> Retired {
    let (kind, value) = (entry.kind(), entry.value_cell().load().pointer());
    let guarded = entry.header().holds.load(Relaxed) & GUARDED != 0;
    let reach = if guarded { Reach::Guarded } else { Reach::Chain };
    // Without its value, an entry can still have a large key.
    let size = if value.is_some() || kind.key_is_bulky { entry.size() } else { 0 };
    // SAFETY: the table has no hold, so the entry is unlinked. It has a hold on its kind, which
    // frees both it and its value (rule 2).
    unsafe {
        Retired::new(entry.header().kind.cast(), reach, entry.hash().position, size)
            .with_object(entry.as_ptr(), kind.key_drops)
            .with_value(value, kind.value_drops)
    }
}

impl EntryHandle {
    /// # Safety
    ///
    /// The caller gives up a hold on the entry.
    #[inline]
    pub unsafe fn new(header: NonNull<Header>) -> Self {
        Self(header)
    }

    /// Another hold on an entry that the caller has one on.
    #[inline]
    fn another(entry: ErasedEntry<'_>) -> Self {
        let holds = entry.header().holds.fetch_add(1, Relaxed);
        assert!(holds & !GUARDED < GUARDED / 2, "an entry has only a few owners");
        Self(entry.as_ptr())
    }

    #[inline]
    pub fn share(&self) -> Self {
        Self::another(self.entry())
    }

    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        // SAFETY: rule 4.
        unsafe { ErasedEntry::new(self.0) }
    }

    #[inline]
    pub fn release(self) -> Option<Retired> {
        self.release_with([])
    }

    /// Releases this hold and those others, which are on the same entry, in one step.
    #[inline]
    pub fn release_with<const N: usize>(self, others: [Option<EntryHandle>; N]) -> Option<Retired> {
        assert!(others.iter().flatten().all(|other| other.0 == self.0));
        let count = 1 + others.iter().flatten().count() as u8;
        // SAFETY: the holds were the last, so the entry is this thread's.
        release(self.entry(), count).then(|| unsafe { retire(self.entry()) })
    }

    /// Removes the entry for every reader and writer, though it stays linked. It gives the hold back if
    /// somebody else has removed the entry.
    #[inline]
    pub fn kill(self, cause: RemovalCause) -> Result<Removed, Self> {
        match self.entry().value_cell().kill() {
            // SAFETY: this thread has killed the cell.
            Some(old) => Ok(unsafe { Removed::new(self, old.state(), cause) }),
            None => Err(self),
        }
    }
}

/// An entry that has been removed, in the hands of its remover, who owns its value (rule 5). Dropping
/// this leaks the entry.
#[must_use]
pub struct Removed {
    header: NonNull<Header>,
    holds: u8,
    value_was_guarded: bool,
    cause: RemovalCause,
}

// SAFETY: as for `EntryHandle`.
unsafe impl Send for Removed {}

impl Removed {
    /// # Safety
    ///
    /// The caller has killed the entry, or has sealed and unlinked it. Before that it was in this state.
    #[inline]
    pub unsafe fn new(handle: EntryHandle, state: State, cause: RemovalCause) -> Self {
        Self { header: handle.0, holds: 1, value_was_guarded: state == State::Guarded, cause }
    }

    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        // SAFETY: rule 4.
        unsafe { ErasedEntry::new(self.header) }
    }

    #[inline]
    pub fn cause(&self) -> RemovalCause {
        self.cause
    }

    pub fn share(&self) -> EntryHandle {
        EntryHandle::another(self.entry())
    }

    /// Takes over another hold on the same entry.
    #[inline]
    pub fn absorb(&mut self, other: EntryHandle) {
        assert!(other.0 == self.header);
        self.holds += 1;
    }

    /// The value, if the entry is of this kind and still has it.
    #[inline]
    pub fn to_arc<K, V>(&self, kind: &KindHandle<K, V>) -> Option<Arc<V>> {
        let value = kind.select(self.entry())?.word().pointer()?;
        // SAFETY: `self` owns the value.
        Some(unsafe { Value::new(value) }.to_arc())
    }

    /// Tells the kind's listener, if there is one, and contains its panic.
    pub fn report(&self) {
        if let Some(value) = self.entry().value_cell().load().pointer() {
            // SAFETY: `self` owns the value, which was this entry's.
            unsafe { self.entry().kind().notify(self.entry(), value, self.cause) };
        }
    }

    /// Retires the value alone, so that it need not wait for the entry's other owners.
    pub fn take_value(&mut self) -> Option<Retired> {
        let entry = self.entry();
        let value = entry.value_cell().take()?;
        let reach = if self.value_was_guarded { Reach::Guarded } else { Reach::Chain };
        entry.kind().hold();
        // SAFETY: `self` owned the value, and has just taken a hold for it. The entry is dead or
        // unlinked, so no new pin reaches the value.
        Some(unsafe {
            Retired::new(entry.header().kind.cast(), reach, entry.hash().position, entry.size())
                .with_value(Some(value), entry.kind().value_drops)
        })
    }

    /// The one hold that a writer's removal has.
    #[inline]
    pub fn into_handle(self) -> EntryHandle {
        debug_assert_eq!(self.holds, 1);
        EntryHandle(ManuallyDrop::new(self).header)
    }

    /// Gives `garbage` the whole entry, or if that has other owners, at least a value that is bulky.
    #[inline(always)]
    pub fn release(mut self, mut garbage: impl FnMut(Retired)) {
        if !has_all(self.entry(), self.holds) {
            if self.entry().kind().value_is_bulky {
                self.take_value().into_iter().for_each(&mut garbage);
            }
            if !release(self.entry(), self.holds) {
                return;
            }
        }
        // SAFETY: the holds were the last.
        garbage(unsafe { retire(self.entry()) });
    }
}
