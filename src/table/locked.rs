//! Writing, under the lock of one chain.

use std::mem::ManuallyDrop;
use std::num::NonZeroU32;
use std::ptr::NonNull;
use std::sync::Arc;

use equivalent::Equivalent;

use super::bucket::{Bucket, ChainLock, Content, SLOTS};
use super::{Access, Table};
use crate::RemovalCause;
use crate::entry::{
    Displaced, EntryHandle, ErasedEntry, Header, KeyHash, KindHandle, Lifespan, NewEntry,
    Placeholder, PlaceholderHeader, PlaceholderLink, Removed, Resident, Selector, State,
};
use crate::reclaim::{Local, Reach};

/// A slot of the locked chain. It names the same thing until that is unlinked, something is linked, or the lock is released.
#[derive(Clone, Copy)]
pub struct Index(NonZeroU32);

impl Index {
    #[inline(always)]
    fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN | (index as u32) << 1)
    }

    #[inline(always)]
    fn get(self) -> usize {
        (self.0.get() >> 1) as usize
    }
}

/// What a key has in its chain.
#[derive(Clone, Copy, Default)]
pub struct Occupants {
    pub entry: Option<Index>,
    pub placeholder: Option<Index>,
}

/// An entry that this writer has sealed, and has to unlink or replace.
#[must_use]
pub struct Sealed {
    index: usize,
    header: NonNull<Header>,
}

/// The lock of the chain that answers for one position. Unwinding releases it.
pub struct Locked<'a> {
    access: Access<'a>,
    chain: ChainLock<'a>,
    position: u32,
}

impl<'a> Locked<'a> {
    /// # Safety
    ///
    /// The chain is the one that answers for the position in this table.
    #[inline(always)]
    pub(super) unsafe fn new(access: Access<'a>, chain: ChainLock<'a>, position: u32) -> Self {
        Self { access, chain, position }
    }

    #[inline(always)]
    fn entry_in(&self, content: Content) -> Option<ErasedEntry<'_>> {
        // SAFETY: a linked entry lives at least until it is unlinked (rule 4), which borrows `self` mutably.
        content.entry().map(|header| unsafe { ErasedEntry::new(header) })
    }

    #[inline]
    fn placeholder_in(&self, content: Content) -> Option<&PlaceholderHeader> {
        // SAFETY: as for an entry (rule 7).
        content.placeholder().map(|header| unsafe { header.as_ref() })
    }

    #[inline(always)]
    pub fn entry(&self, index: Index) -> Option<ErasedEntry<'_>> {
        self.entry_in(self.chain.content(index.get()))
    }

    #[inline]
    pub fn placeholder(&self, index: Index) -> Option<&PlaceholderHeader> {
        self.placeholder_in(self.chain.content(index.get()))
    }

    /// Every slot of the chain.
    pub fn indices(&self) -> impl Iterator<Item = Index> + use<> {
        (0..self.chain.buckets().count() * SLOTS).map(Index::new)
    }

    /// The key's entry unless that is dead, and its placeholder. It compares whole hashes, so that a
    /// key whose `Eq` lies replaces no stranger. That `Eq` is the only user code under the lock.
    #[inline(always)]
    pub fn find<K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Occupants {
        let mut found = Occupants::default();
        self.chain.search(hash.tag(), |index, content| {
            if let Some(entry) = self.entry_in(content) {
                let entry = kind
                    .select(entry)
                    .filter(|entry| entry.hash() == hash && entry.word().state() != State::Dead)?;
                if found.entry.is_none() && key.equivalent(entry.key()) {
                    found.entry = Some(Index::new(index));
                }
            } else if self.placeholder_in(content)?.hash() == hash && found.placeholder.is_none() {
                // SAFETY: rule 7.
                let theirs = unsafe { PlaceholderHeader::key(content.placeholder()?, kind) }?;
                found.placeholder = key.equivalent(theirs).then_some(Index::new(index));
            }
            None::<()>
        });
        found
    }

    /// Where an entry is, if it is linked in this chain.
    #[inline]
    pub fn locate(&self, entry: ErasedEntry<'_>) -> Option<Index> {
        self.chain.search(entry.hash().tag(), |index, content| {
            (content.entry() == Some(entry.as_ptr())).then_some(Index::new(index))
        })
    }

    /// Where a placeholder is, if it is still linked. With it comes whether anything else has its tag.
    #[inline]
    pub fn locate_placeholder<K>(&self, placeholder: &Placeholder<K>) -> (Option<Index>, bool) {
        let (mut found, mut has_neighbours) = (None, false);
        self.chain.search(placeholder.header().hash().tag(), |index, content| {
            match content.placeholder().filter(|&header| placeholder.is_at(header)) {
                Some(_) => found = Some(Index::new(index)),
                None => has_neighbours = true,
            }
            None::<()>
        });
        (found, has_neighbours)
    }

    /// Seals the entry at `index`, unless it is dead.
    #[inline]
    pub fn seal(&self, index: Index) -> Option<Sealed> {
        // SAFETY: this is the lock.
        let entry = self.entry(index).filter(|&entry| unsafe { EntryHandle::seal(entry) })?;
        Some(Sealed { index: index.get(), header: entry.as_ptr() })
    }

    #[inline]
    pub fn sealed(&self, sealed: &Sealed) -> ErasedEntry<'_> {
        self.entry_in(self.chain.content(sealed.index)).expect("it is still linked")
    }

    /// Overwrites the value of the entry at `index` in place, or gives the new one back if that entry is dead.
    #[inline(always)]
    pub fn overwrite<'k, K, V>(
        &mut self,
        index: Index,
        kind: &'k KindHandle<K, V>,
        value: Arc<V>,
        lifespan: Option<Lifespan>,
    ) -> Result<Displaced<'k, K, V>, Arc<V>> {
        let Some(entry) = self.entry(index).and_then(|entry| kind.select(entry)) else {
            return Err(value);
        };
        // SAFETY: the entry is of the kind, and this is the lock.
        unsafe { Displaced::exchange(self.access.local(), kind, entry, value, lifespan) }
    }

    /// The content for a new entry's slot, and the policy's hold on the entry.
    #[inline(always)]
    fn adopt(&self, new: NewEntry) -> (Content, Resident) {
        let (entry, table) = (new.entry(), self.access.table());
        let kind = entry.kind();
        assert!(
            entry.hash().position == self.position
                && kind.domain == table.domain
                && kind.table == table.id
        );
        // SAFETY: a new entry has two holds, and the table takes the other.
        (Content::of_entry(entry.as_ptr()), unsafe { Resident::new(entry.as_ptr()) })
    }

    /// With the result comes whether the chain is so long that the table may need to grow.
    #[inline(always)]
    pub fn link(&mut self, new: NewEntry) -> (Resident, bool) {
        let tag = new.entry().hash().tag();
        let (content, resident) = self.adopt(new);
        (resident, self.push(content, tag))
    }

    #[inline(always)]
    fn push(&mut self, content: Content, tag: u8) -> bool {
        self.chain.push(content, tag, self.access.local().collector()) > 1
    }

    /// # Safety
    ///
    /// The caller is about to take the entry out of its slot.
    #[inline]
    unsafe fn removed(&self, sealed: &Sealed, cause: RemovalCause) -> Removed {
        assert!(self.chain.content(sealed.index).entry() == Some(sealed.header));
        // SAFETY: the caller has sealed the entry, and takes over the table's hold.
        unsafe { Removed::new(EntryHandle::new(sealed.header), cause) }
    }

    /// Puts `new`, which has the same hash, in the place of a sealed entry.
    #[inline]
    pub fn replace(
        &mut self,
        sealed: Sealed,
        new: NewEntry,
        cause: RemovalCause,
    ) -> (Resident, Removed) {
        // SAFETY: the swap follows.
        let removed = unsafe { self.removed(&sealed, cause) };
        assert!(removed.entry().hash() == new.entry().hash());
        let (content, resident) = self.adopt(new);
        self.chain.swap(sealed.index, content);
        (resident, removed)
    }

    /// Kills and unlinks a victim, unless a writer has removed it or `cause` spares it.
    #[inline(always)]
    pub(super) fn evict(
        &mut self,
        victim: Resident,
        cause: impl FnOnce(ErasedEntry<'_>) -> Option<RemovalCause>,
    ) -> Result<Removed, Resident> {
        let index = self.locate(victim.entry()).filter(|_| victim.entry().state() == State::Plain);
        let Some((index, cause)) = index.and_then(|index| Some((index, cause(victim.entry())?)))
        else {
            return Err(victim);
        };
        // SAFETY: it is plain, this is its lock, and its slot is cleared next.
        let removed = unsafe { victim.kill_locked(cause) };
        self.clear(index.get());
        Ok(removed)
    }

    #[inline(always)]
    fn clear(&mut self, index: usize) {
        self.chain.clear(index);
        if index >= SLOTS {
            let (local, table) = (self.access.local(), self.access.table());
            prune(local, table, self.chain.reborrow(), self.position);
        }
    }

    #[inline]
    pub fn unlink(&mut self, sealed: Sealed, cause: RemovalCause) -> Removed {
        // SAFETY: the slot is cleared next.
        let removed = unsafe { self.removed(&sealed, cause) };
        self.clear(sealed.index);
        removed
    }

    /// Unlinks an entry that has been killed, and returns the table's hold on it.
    #[inline]
    pub fn unlink_dead(&mut self, entry: ErasedEntry<'_>) -> Option<EntryHandle> {
        self.clear(self.locate(entry).filter(|_| entry.state() == State::Dead)?.get());
        // SAFETY: the table had a hold.
        Some(unsafe { EntryHandle::new(entry.as_ptr()) })
    }

    /// Returns whether the chain is so long that the table may need to grow.
    #[inline]
    pub fn link_placeholder<K>(&mut self, placeholder: &mut Placeholder<K>) -> bool {
        let hash = placeholder.header().hash();
        assert!(hash.position == self.position);
        self.push(Content::of_placeholder(placeholder.share()), hash.tag())
    }

    /// Unlinks another caller's placeholder, so that its load is not stored.
    pub fn unlink_placeholder(&mut self, index: Index) -> Option<PlaceholderLink> {
        let header = self.chain.content(index.get()).placeholder()?;
        self.clear(index.get());
        // SAFETY: the table had a hold.
        Some(unsafe { PlaceholderLink::new(header) })
    }

    /// Unlinks and frees the caller's own placeholder, which is at `index`, and returns its key.
    #[inline(always)]
    pub fn take_placeholder<K>(&mut self, index: Index, placeholder: Placeholder<K>) -> K {
        assert!(
            self.chain
                .content(index.get())
                .placeholder()
                .is_some_and(|header| placeholder.is_at(header))
        );
        self.clear(index.get());
        // SAFETY: it has just been unlinked.
        unsafe { placeholder.into_key(self.access.scratch()) }
    }
}

/// Retires the empty overflow buckets at a chain's end.
#[cold]
fn prune(local: Local<'_>, table: &Table, mut chain: ManuallyDrop<ChainLock<'_>>, position: u32) {
    while let Some(bucket) = chain.prune() {
        // A pin in this chain overlaps all of the chain's positions.
        let reach = Reach::new(table.id, position, 0, 0);
        // SAFETY: it has just left the chain.
        unsafe { local.retire(Bucket::into_retired(bucket, reach)) };
    }
}
