//! Finding entries without a lock. No user code runs under a pin: a look-up first narrows its pin to
//! one candidate, and only then compares keys.

use std::ptr::NonNull;

use super::array::Home;
use super::bucket::{Bucket, Content, Location};
use super::{Found, Table};
use crate::entry::{ErasedEntry, Header, KeyHash, Selector, State};
use crate::reclaim::{Local, PinGuard};

/// A pin on the chain that answers for one position.
pub struct Pinned<'a> {
    pub(super) table: &'a Table,
    guard: PinGuard<'a>,
    pub(super) position: u32,
}

/// What a look at the likeliest slot shows.
pub enum Probe<'a, K, V> {
    /// An entry of the right kind, position and tag, whose key has not been compared.
    Candidate(Found<'a, K, V>),
    Absent,
    /// It takes a search of the whole chain to tell.
    Unsure,
}

/// The entry and the value that a pin has been narrowed to.
type Narrowed<V> = (NonNull<Header>, NonNull<V>);

/// The slot changed while it was being read, so the caller has to look again.
pub(super) struct Changed;

impl<'a> Pinned<'a> {
    /// # Safety
    ///
    /// The guard pins this position in the table's domain, and has fenced.
    #[inline]
    pub(super) unsafe fn new(table: &'a Table, guard: PinGuard<'a>, position: u32) -> Self {
        Self { table, guard, position }
    }

    #[inline]
    fn front(&self) -> &Bucket {
        // SAFETY: the result borrows the pin.
        unsafe { self.table.front(self.position) }
    }

    pub(super) fn home(&self) -> Home<'_> {
        // SAFETY: the result borrows the pin.
        unsafe { self.table.home(self.position) }
    }

    /// Prefetches the entry that [`probe`](Self::probe) would look at.
    #[inline]
    pub fn prefetch_entry(&self, tag: u8) {
        if let Some(content) = self.front().first_match(self.front().control(), tag) {
            ErasedEntry::prefetch(content.address());
        }
    }

    /// Looks at the chain's first slot with this tag, which settles nearly every look-up.
    #[inline(always)]
    pub fn probe<K, V>(self, selector: impl Selector<K, V>, tag: u8) -> Probe<'a, K, V> {
        self.probe_or_keep(selector, tag, drop)
    }

    /// As [`probe`](Self::probe), and gives `keep` the pin if the key is absent.
    #[inline(always)]
    pub fn probe_or_keep<K, V>(
        self,
        selector: impl Selector<K, V>,
        tag: u8,
        keep: impl FnOnce(Self),
    ) -> Probe<'a, K, V> {
        let mut bucket = self.front();
        let content = loop {
            let control = bucket.control();
            if let Some(content) = bucket.first_match(control, tag) {
                break content;
            }
            if control.is_moved() {
                return Probe::Unsure;
            }
            let Some(overflow) = bucket.overflow() else {
                keep(self);
                return Probe::Absent;
            };
            bucket = overflow;
        };
        let Some(header) = content.plain_entry() else { return Probe::Unsure };
        // SAFETY: the pin protects its chain's entries that are not guarded.
        let entry = selector.select(unsafe { ErasedEntry::new(header) });
        // An overwriter takes no lock, so its scan may not know how wide the chain has become.
        let entry = entry.filter(|entry| entry.hash().position == self.position);
        let Some(value) = entry.and_then(|entry| entry.word().plain()) else {
            return Probe::Unsure;
        };
        self.guard.narrow(header, value);
        // SAFETY: the selector gave the types, and the pin protected both until the narrowing.
        Probe::Candidate(unsafe { Found::new(self.table, self.guard, header, value) })
    }

    /// The entry at a location in this pin's chain, which starts at `head`.
    ///
    /// # Safety
    ///
    /// The caller uses the result only until it calls this again, or narrows the pin.
    pub(super) unsafe fn entry_at(
        &self,
        head: &Bucket,
        location: Location<'_>,
    ) -> Result<Option<ErasedEntry<'_>>, Changed> {
        let Some(mut header) = location.content.entry() else { return Ok(None) };
        if location.content.plain_entry().is_none() {
            self.guard.protect_entry(header);
            PinGuard::fence();
            header = location.reload(head).and_then(Content::entry).ok_or(Changed)?;
        }
        // SAFETY: the pin protects a plain entry. A guarded one was still linked after its address
        // had been reserved.
        Ok(Some(unsafe { ErasedEntry::new(header) }))
    }

    /// Narrows the pin to the entry at a location and its value, if that is a live entry of the right
    /// kind and hash. Unless it returns `Ok(None)`, the pin may have ended.
    fn narrow_to<K, V>(
        &self,
        head: &Bucket,
        location: Location<'_>,
        selector: impl Selector<K, V>,
        hash: KeyHash,
    ) -> Result<Option<Narrowed<V>>, Changed> {
        // SAFETY: after the narrowing, the entry is protected by its address.
        let entry = unsafe { self.entry_at(head, location) }?;
        let Some(entry) =
            entry.filter(|entry| entry.hash() == hash).and_then(|entry| selector.select(entry))
        else {
            return Ok(None);
        };
        let word = entry.word();
        if word.state() == State::Dead {
            return Ok(None);
        }
        // A sealed entry loses its value only once it is unlinked, perhaps in favour of another.
        let mut value = word.pointer().ok_or(Changed)?;
        self.guard.narrow(entry.as_ptr(), value);
        if word.state() != State::Plain {
            PinGuard::fence();
            // An equal word may be a new value in the old one's memory.
            let again = Some(entry.word()).filter(|&again| again == word);
            value = again.and_then(|again| again.pointer()).ok_or(Changed)?;
        }
        Ok(Some((entry.as_ptr(), value)))
    }
}

/// The entries that have one whole hash, in turn. It holds no pin between them.
///
/// It finds every entry that is linked throughout, or what has replaced that. It may find one twice.
pub struct Candidates<'a> {
    table: &'a Table,
    local: Local<'a>,
    hash: KeyHash,
    /// The serial number of the array that `next` is an index in.
    array: u64,
    next: usize,
}

impl<'a> Candidates<'a> {
    /// `local` is in the table's domain.
    #[inline]
    pub(super) fn new(table: &'a Table, local: Local<'a>, hash: KeyHash) -> Self {
        Self { table, local, hash, array: 0, next: 0 }
    }

    pub fn next<K, V>(&mut self, selector: impl Selector<K, V>) -> Option<Found<'a, K, V>> {
        let (table, hash) = (self.table, self.hash);
        loop {
            // SAFETY: the guard is for this position and this table.
            let pinned = unsafe {
                Pinned::new(table, table.domain().pin(self.local, hash.position), hash.position)
            };
            let home = pinned.home();
            if std::mem::replace(&mut self.array, home.array) != home.array {
                self.next = 0;
            }
            let first = home.bucket.search(home.control, hash.tag(), |location| {
                let narrowed = (location.index >= self.next)
                    .then(|| pinned.narrow_to(home.bucket, location, selector, hash));
                Some(narrowed?.transpose()?.map(|found| (location.index, found)))
            });
            if let Ok((index, (entry, value))) = first? {
                self.next = index + 1;
                // SAFETY: `narrow_to` has checked the types, and protects both.
                return Some(unsafe { Found::new(table, pinned.guard, entry, value) });
            }
        }
    }
}
