//! Writing, under the lock of one chain.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use equivalent::Equivalent;

use super::Table;
use super::bucket::{Bucket, ChainLock, Content, Location, SLOTS, Unlockable};
use crate::RemovalCause;
use crate::entry::{
    EntryHandle, ErasedEntry, Header, KeyHash, KindHandle, NewEntry, Placeholder,
    PlaceholderHeader, PlaceholderLink, Removed, Selector, State,
};
use crate::reclaim::Local;

/// A slot of the locked chain. It names the same thing until something is linked, or the lock is released.
#[derive(Clone, Copy)]
pub struct Index(usize);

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
    state: State,
}

/// The lock of the chain that answers for one position. Unwinding releases it.
pub struct Locked<'a> {
    table: &'a Table,
    local: Local<'a>,
    chain: ChainLock<'a>,
    position: u32,
    /// How many slots of overflow buckets have been emptied. A `bool` would leave padding, and each move of the
    /// lock would then be a wide load of narrow stores, which stalls.
    overflow_cleared: u32,
}

impl<'a> Locked<'a> {
    /// `None` if another thread has the lock.
    ///
    /// # Safety
    ///
    /// `local` is in the table's domain, and no bucket array is freed during the call.
    #[inline]
    pub(super) unsafe fn try_new(
        table: &'a Table,
        local: Local<'a>,
        position: u32,
    ) -> Option<Self> {
        // SAFETY: the caller's promise. After that the lock keeps the bucket from moving, and so its
        // array from being retired.
        let mut bucket = unsafe { table.front(position) };
        loop {
            match bucket.try_lock() {
                Ok(chain) => {
                    return Some(Self { table, local, chain, position, overflow_cleared: 0 });
                }
                Err(Unlockable::Busy) => return None,
                Err(Unlockable::Moved) => {
                    crate::sync::cold_path();
                    // SAFETY: as above.
                    bucket = unsafe { table.home(position) }.bucket;
                }
            }
        }
    }

    #[inline(always)]
    fn search<T>(&self, tag: u8, test: impl FnMut(Location<'a>) -> Option<T>) -> Option<T> {
        self.chain.head().search(self.chain.head().control(), tag, test)
    }

    #[inline]
    fn entry_in(&self, content: Content) -> Option<ErasedEntry<'_>> {
        // SAFETY: a linked entry lives at least until it is unlinked (rule 4), which borrows `self` mutably.
        content.entry().map(|header| unsafe { ErasedEntry::new(header) })
    }

    #[inline]
    fn placeholder_in(&self, content: Content) -> Option<&PlaceholderHeader> {
        // SAFETY: as for an entry (rule 7).
        content.placeholder().map(|header| unsafe { header.as_ref() })
    }

    #[inline]
    pub fn entry(&self, index: Index) -> Option<ErasedEntry<'_>> {
        self.entry_in(self.chain.content(index.0))
    }

    #[inline]
    pub fn placeholder(&self, index: Index) -> Option<&PlaceholderHeader> {
        self.placeholder_in(self.chain.content(index.0))
    }

    /// Every slot of the chain.
    pub fn indices(&self) -> impl Iterator<Item = Index> + use<> {
        let buckets = std::iter::successors(Some(self.chain.head()), |bucket| bucket.overflow());
        (0..buckets.count() * SLOTS).map(Index)
    }

    /// The key's entry unless that is dead, and its placeholder. It compares whole hashes, so that a
    /// key whose `Eq` lies replaces no stranger. That `Eq` is the only user code under the lock.
    #[inline]
    pub fn find<K, V, Q: Equivalent<K> + ?Sized>(
        &self,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Occupants {
        let mut found = Occupants::default();
        self.search(hash.tag(), |Location { index, content, .. }| {
            if let Some(entry) = self.entry_in(content) {
                let entry = kind
                    .select(entry)
                    .filter(|entry| entry.hash() == hash && entry.word().state() != State::Dead)?;
                if found.entry.is_none() && key.equivalent(entry.key()) {
                    found.entry = Some(Index(index));
                }
            } else if self.placeholder_in(content)?.hash() == hash && found.placeholder.is_none() {
                // SAFETY: rule 7.
                let theirs = unsafe { PlaceholderHeader::key(content.placeholder()?, kind) }?;
                found.placeholder = key.equivalent(theirs).then_some(Index(index));
            }
            None::<()>
        });
        found
    }

    /// Where an entry is, if it is linked in this chain.
    #[inline]
    pub fn locate(&self, entry: ErasedEntry<'_>) -> Option<Index> {
        self.search(entry.hash().tag(), |at| {
            (at.content.entry() == Some(entry.as_ptr())).then_some(Index(at.index))
        })
    }

    /// Where a placeholder is, if it is still linked. With it comes whether anything else has its tag.
    #[inline]
    pub fn locate_placeholder<K>(&self, placeholder: &Placeholder<K>) -> (Option<Index>, bool) {
        let (mut found, mut has_neighbours) = (None, false);
        self.search(placeholder.header().hash().tag(), |at| {
            match at.content.placeholder().filter(|&header| placeholder.is_at(header)) {
                Some(_) => found = Some(Index(at.index)),
                None => has_neighbours = true,
            }
            None::<()>
        });
        (found, has_neighbours)
    }

    /// Seals the entry at `index`. It gives `Ok(None)` if the entry is dead, and `Err` if `allowed`
    /// refuses the address of its value.
    #[inline]
    pub fn seal(
        &self,
        index: Index,
        allowed: impl Fn(Option<NonNull<()>>) -> bool,
    ) -> Result<Option<Sealed>, ()> {
        let Some(entry) = self.entry(index) else { return Ok(None) };
        match entry.seal_if(allowed) {
            Ok(state) => Ok(Some(Sealed { index: index.0, header: entry.as_ptr(), state })),
            Err(State::Dead) => Ok(None),
            Err(_) => Err(()),
        }
    }

    /// The content for a new entry's slot, and the policy's hold on the entry.
    #[inline(always)]
    fn adopt(&self, new: NewEntry) -> (Content, EntryHandle) {
        let entry = new.entry();
        assert!(
            entry.hash().position == self.position
                && entry.kind().domain == self.table.domain().id()
        );
        // SAFETY: a new entry has two holds, and the table takes the other.
        (Content::of_entry(entry.as_ptr(), new.is_guarded()), unsafe {
            EntryHandle::new(entry.as_ptr())
        })
    }

    #[inline]
    pub fn link(&mut self, new: NewEntry) -> EntryHandle {
        let tag = new.entry().hash().tag();
        let (content, handle) = self.adopt(new);
        self.chain.push(content, tag);
        handle
    }

    /// # Safety
    ///
    /// The caller is about to take the entry out of its slot.
    #[inline]
    unsafe fn removed(&self, sealed: &Sealed, cause: RemovalCause) -> Removed {
        assert!(self.chain.content(sealed.index).entry() == Some(sealed.header));
        // SAFETY: the caller has sealed the entry, and takes over the table's hold.
        unsafe { Removed::new(EntryHandle::new(sealed.header), sealed.state, cause) }
    }

    /// Puts `new`, which has the same hash, in the place of a sealed entry.
    #[inline]
    pub fn replace(
        &mut self,
        sealed: Sealed,
        new: NewEntry,
        cause: RemovalCause,
    ) -> (EntryHandle, Removed) {
        // SAFETY: the swap follows.
        let removed = unsafe { self.removed(&sealed, cause) };
        assert!(removed.entry().hash() == new.entry().hash());
        let (content, handle) = self.adopt(new);
        self.chain.swap(sealed.index, content);
        (handle, removed)
    }

    #[inline]
    fn clear(&mut self, index: usize) {
        self.chain.clear(index);
        self.overflow_cleared += u32::from(index >= SLOTS);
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
        self.clear(self.locate(entry)?.0);
        // SAFETY: the table had a hold.
        Some(unsafe { EntryHandle::new(entry.as_ptr()) })
    }

    /// Returns whether the chain is so long that the table may need to grow.
    #[inline]
    pub fn link_placeholder<K>(&mut self, placeholder: &mut Placeholder<K>) -> bool {
        let hash = placeholder.header().hash();
        assert!(hash.position == self.position);
        self.chain.push(Content::of_placeholder(placeholder.share()), hash.tag()) > 1
    }

    /// Unlinks another caller's placeholder, so that its load is not stored.
    pub fn unlink_placeholder(&mut self, index: Index) -> Option<PlaceholderLink> {
        let header = self.chain.content(index.0).placeholder()?;
        self.clear(index.0);
        // SAFETY: the table had a hold.
        Some(unsafe { PlaceholderLink::new(header) })
    }

    /// Unlinks and frees the caller's own placeholder, which is at `index`, and returns its key.
    #[inline(always)]
    pub fn take_placeholder<K>(&mut self, index: Index, placeholder: Placeholder<K>) -> K {
        assert!(
            self.chain
                .content(index.0)
                .placeholder()
                .is_some_and(|header| placeholder.is_at(header))
        );
        self.clear(index.0);
        // SAFETY: it has just been unlinked.
        unsafe { placeholder.into_key(self.local.scratch()) }
    }
}

#[cold]
fn prune(table: &Table, local: Local<'_>, mut chain: ManuallyDrop<ChainLock<'_>>, position: u32) {
    while let Some(bucket) = chain.prune() {
        // SAFETY: it has just left this chain.
        table.collector().retire(local, [unsafe { Bucket::retire(bucket, position) }]);
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.overflow_cleared > 0 {
            prune(self.table, self.local, self.chain.reborrow(), self.position);
        }
    }
}
