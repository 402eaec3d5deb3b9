//! Holds on an entry, which count its owners as an `Arc` would. Releasing the last one retires it.
//!
//! # Orderings
//!
//! As in `Arc`, a release is `AcqRel`, so whoever releases the last hold has seen every other use of
//! the entry end. A caller who finds by an `Acquire` load that it has all the holds needs no more.

use std::ptr::NonNull;
use std::sync::Arc;

use super::layout::flags::COUNT;
use super::{ErasedEntry, Header, KindHandle, Selector, State, Value};
use crate::RemovalCause;
use crate::reclaim::{Footprint, Garbage, Haste, Retired};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};

/// One hold on an entry. Dropping it leaks the entry.
#[must_use]
pub struct EntryHandle(NonNull<Header>);

// SAFETY: kinds exist only for keys and values that are `Send + Sync`.
unsafe impl Send for EntryHandle {}

#[inline]
fn has_all(entry: ErasedEntry<'_>, count: u8) -> bool {
    entry.header().holds.load(Acquire) & COUNT == count
}

/// Retires an entry with its value, or the value alone.
///
/// # Safety
///
/// The caller owns what it retires, which is out of the reach of new pins, and gives up a hold on the kind.
#[inline(always)]
unsafe fn retire(
    entry: ErasedEntry<'_>,
    is_whole: bool,
    value: Option<NonNull<()>>,
    garbage: &mut Garbage<'_>,
) {
    let kind = entry.kind();
    assert!(kind.domain == garbage.local().domain().id());
    let item = Retired {
        // SAFETY: a kind's address is not null.
        owner: unsafe { NonNull::new_unchecked(entry.header().kind().cast()) },
        object: is_whole.then_some(entry.as_ptr().cast()),
        value,
        reach: entry.reach(),
        // Without its value, an entry can still have a large key.
        size: if value.is_some() || kind.key_is_bulky { Retired::capped(entry.size()) } else { 0 },
        object_drops: (is_whole & kind.key_drops).into(),
        value_drops: (value.is_some() & kind.value_drops).into(),
        birth: entry.birth(),
    };
    let haste = if kind.settings.drops_eagerly { Haste::Values } else { Haste::Later };
    // SAFETY: the caller's promise. The kind frees both (rule 2).
    unsafe { garbage.add(item, haste) };
}

/// # Safety
///
/// The caller gives up this many holds.
#[inline(always)]
unsafe fn release(entry: ErasedEntry<'_>, count: u8, garbage: &mut Garbage<'_>) {
    if has_all(entry, count) || entry.header().holds.fetch_sub(count, AcqRel) & COUNT == count {
        // SAFETY: the holds were the last. So the table has none, and the entry is unlinked.
        unsafe { retire(entry, true, entry.value_cell().load().pointer(), garbage) };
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

    /// Another hold on an entry.
    ///
    /// # Safety
    ///
    /// The entry has a hold that lasts for the call.
    #[inline]
    pub unsafe fn another(entry: ErasedEntry<'_>) -> Self {
        let holds = entry.header().holds.fetch_add(1, Relaxed);
        assert!(holds & COUNT < COUNT / 2, "an entry has only a few owners");
        Self(entry.as_ptr())
    }

    #[inline]
    pub fn share(&self) -> Self {
        // SAFETY: this is a hold.
        unsafe { Self::another(self.entry()) }
    }

    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        // SAFETY: rule 4.
        unsafe { ErasedEntry::new(self.0) }
    }

    #[inline]
    pub fn release(self, garbage: &mut Garbage<'_>) {
        self.release_with([], garbage);
    }

    /// Releases this hold and those others, which are on the same entry, in one step.
    #[inline(always)]
    pub fn release_with<const N: usize>(
        self,
        others: [Option<EntryHandle>; N],
        garbage: &mut Garbage<'_>,
    ) {
        assert!(others.iter().flatten().all(|other| other.0 == self.0));
        // SAFETY: those are the holds.
        unsafe { release(self.entry(), 1 + others.iter().flatten().count() as u8, garbage) };
    }

    /// Seals a plain entry, and returns whether it was.
    ///
    /// # Safety
    ///
    /// The caller has the lock of the chain that the entry is linked in.
    #[inline(always)]
    pub unsafe fn seal(entry: ErasedEntry<'_>) -> bool {
        entry.value_cell().change_state(entry.value_cell().load(), State::Sealed)
    }
}

/// The policy's hold on an entry. An entry has only one, and only that can kill it.
#[must_use]
pub struct Resident(EntryHandle);

impl Resident {
    /// # Safety
    ///
    /// The caller gives up a hold on a new entry.
    #[inline]
    pub unsafe fn new(header: NonNull<Header>) -> Self {
        Self(EntryHandle(header))
    }

    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        self.0.entry()
    }

    #[inline]
    pub fn share(&self) -> EntryHandle {
        self.0.share()
    }

    #[inline]
    pub fn into_handle(self) -> EntryHandle {
        self.0
    }

    /// Removes the entry for every reader and writer, though it stays linked. `cause` is asked after the value has
    /// been loaded, and may spare the entry. If that happens, or the entry is no longer plain, it gives the hold back.
    ///
    /// # Safety
    ///
    /// No value that the entry has during the call is freed before the call ends.
    pub unsafe fn kill(
        self,
        cause: impl FnOnce(ErasedEntry<'_>) -> Option<RemovalCause>,
    ) -> Result<Removed, Self> {
        let cell = self.entry().value_cell();
        let word = cell.load();
        match cause(self.entry()).filter(|_| cell.change_state(word, State::Dead)) {
            Some(cause) => Ok(Removed { header: self.0.0, holds: 1, cause }),
            None => Err(self),
        }
    }

    /// As [`kill`](Self::kill), with no atomic operation. The result also has the table's hold.
    ///
    /// # Safety
    ///
    /// The entry is plain, and the caller has its chain's lock and unlinks it.
    #[inline(always)]
    pub unsafe fn kill_locked(self, cause: RemovalCause) -> Removed {
        let cell = self.entry().value_cell();
        cell.set_state(cell.load(), State::Dead);
        Removed { header: self.0.0, holds: 2, cause }
    }
}

/// An entry that has been removed, in the hands of its remover, who owns its value (rule 5). Dropping
/// this leaks the entry.
#[must_use]
pub struct Removed {
    header: NonNull<Header>,
    holds: u8,
    cause: RemovalCause,
}

// SAFETY: as for `EntryHandle`.
unsafe impl Send for Removed {}

impl Removed {
    /// # Safety
    ///
    /// The caller has sealed and unlinked the entry.
    #[inline]
    pub unsafe fn new(handle: EntryHandle, cause: RemovalCause) -> Self {
        Self { header: handle.0, holds: 1, cause }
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

    /// What it keeps alive until it is reported.
    #[inline]
    pub fn footprint(&self) -> Footprint {
        Footprint {
            bytes: self.entry().size().clamp(128, u32::MAX as usize) as u64,
            values: self.entry().kind().value_drops.into(),
            callbacks: 1,
        }
    }

    pub fn share(&self) -> EntryHandle {
        // SAFETY: this has a hold.
        unsafe { EntryHandle::another(self.entry()) }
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

    /// Retires a value that is bulky, so that it need not wait for the entry's other owners.
    #[inline(always)]
    fn retire_bulky_value(&mut self, garbage: &mut Garbage<'_>) {
        let entry = self.entry();
        if let Some(value) =
            entry.kind().value_is_bulky.then(|| entry.value_cell().take()).flatten()
        {
            entry.kind().hold();
            // SAFETY: `self` owned the value, and has just taken a hold for it. It has left its cell.
            unsafe { retire(entry, false, Some(value), garbage) };
        }
    }

    /// Keeps the one hold that a writer's removal has. A value that is bulky goes to `garbage`, if that is given.
    #[inline(always)]
    pub fn into_handle(mut self, garbage: Option<&mut Garbage<'_>>) -> EntryHandle {
        debug_assert_eq!(self.holds, 1);
        if let Some(garbage) = garbage {
            self.retire_bulky_value(garbage);
        }
        EntryHandle(self.header)
    }

    /// Retires the whole entry, or if that has other owners, at least a value that is bulky.
    #[inline(always)]
    pub fn release(self, garbage: &mut Garbage<'_>) {
        if has_all(self.entry(), self.holds) {
            // SAFETY: the holds are the last. So the table has none, and the entry is unlinked.
            unsafe { retire(self.entry(), true, self.entry().value_address(), garbage) };
        } else {
            self.release_shared(garbage);
        }
    }

    #[inline(never)]
    fn release_shared(mut self, garbage: &mut Garbage<'_>) {
        self.retire_bulky_value(garbage);
        // SAFETY: those are its holds.
        unsafe { release(self.entry(), self.holds, garbage) };
    }
}
