//! Finding entries without a lock. No user code runs under a pin: a look-up first narrows its pin to
//! one candidate, and only then compares keys.

use std::ptr::NonNull;

use super::array::Array;
use super::bucket::{Bucket, ChainLock, Content, Control, SLOTS, Unlockable};
use super::{Access, Found};
use crate::entry::{ErasedEntry, KeyHash, Selector, State};
use crate::reclaim::{Epoch, PinGuard, Reach};
use crate::sync::prefetch;

/// A pin on the chain that answers for one position. It reaches the entries with one tag, or with 0, none.
pub struct Pinned<'a> {
    access: Access<'a>,
    guard: PinGuard<'a>,
    epoch: Epoch,
    /// The root, as of just before the pin.
    array: Array,
    position: u32,
    tag: u8,
}

/// What a look at the likeliest slot shows.
pub enum Probe<'a, K, V> {
    /// An entry of the right kind and tag, whose key has not been compared.
    Candidate(Found<'a, K, V>),
    Absent,
    /// It takes a search of the whole chain to tell.
    Unsure,
}

/// The epoch or a slot has changed, so the caller has to look again under a new pin.
pub(super) struct Changed;

/// A bucket that has not moved.
pub(super) struct CurrentBucket<'p> {
    bucket: &'p Bucket,
    control: Control,
    /// The most bits of any array on the way here, which bounds the positions that it answers for.
    pub bits: u32,
    /// The serial number of its array.
    pub array: u64,
}

impl<'a> Pinned<'a> {
    /// # Safety
    ///
    /// `pin` pins a reservation of the access's thread, and the caller fences before it uses the result.
    #[inline(always)]
    pub(super) unsafe fn new(
        access: Access<'a>,
        position: u32,
        tag: u8,
        pin: impl FnOnce(Reach, Epoch) -> Option<PinGuard<'a>>,
    ) -> Option<Self> {
        let (epoch, array) = (access.local().collector().epoch(), access.table().root());
        let guard = pin(Reach::new(access.table().id, position, array.shift(), tag), epoch)?;
        Some(Self { access, guard, epoch, array, position, tag })
    }

    /// Whether the pin holds what the pointers that it has loaded so far lead to.
    #[inline(always)]
    fn check(&self) -> Result<(), Changed> {
        if self.access.local().collector().epoch() == self.epoch { Ok(()) } else { Err(Changed) }
    }

    /// This pin's bucket in the root, or in an array that the root leads to.
    #[inline(always)]
    fn bucket_in(&self, array: Array) -> Result<Option<NonNull<Bucket>>, Changed> {
        self.check()?;
        // SAFETY: after the check, the pin holds the array and its segments in the pin's reach.
        Ok(unsafe { array.bucket(array.index(self.position)) })
    }

    #[inline(always)]
    fn front(&self) -> Option<&Bucket> {
        // SAFETY: a root is initialised throughout, and the result borrows the pin.
        self.bucket_in(self.array).ok()?.map(|bucket| unsafe { bucket.as_ref() })
    }

    /// The next bucket of a chain that this pin has found unmoved. A moved one's may have been freed.
    #[inline(always)]
    fn after(&self, bucket: &Bucket) -> Result<Option<&Bucket>, Changed> {
        let Some(link) = bucket.link() else { return Ok(None) };
        self.check()?;
        // SAFETY: it was in the chain during the pin's epoch.
        Ok(Some(unsafe { link.as_ref() }))
    }

    pub(super) fn home(&self) -> Result<CurrentBucket<'_>, Changed> {
        let (mut array, mut bits) = (self.array, 0);
        loop {
            bits = array.bits().max(bits);
            let bucket = self.bucket_in(array)?;
            // SAFETY: the pin holds the array. A successor is initialised wherever a moved bucket leads (rule 6).
            unsafe {
                let bucket = bucket.map(|bucket| (bucket.as_ref(), bucket.as_ref().control()));
                if let Some((bucket, control)) = bucket.filter(|(_, control)| !control.is_moved()) {
                    return Ok(CurrentBucket { bucket, control, bits, array: array.serial() });
                }
                array = array.next().ok_or(Changed)?;
            }
        }
    }

    /// Locks the pin's bucket in the root, unless that is busy or has moved. The lock then keeps the chain from moving,
    /// and so its segment from being retired.
    #[inline(always)]
    pub(super) fn try_lock_front(&self) -> Option<ChainLock<'a>> {
        // SAFETY: the pin holds the bucket until it is locked.
        unsafe { NonNull::from(self.front()?).as_ref() }.try_lock().ok()
    }

    /// As [`try_lock_front`](Self::try_lock_front), wherever the chain has moved to.
    pub(super) fn try_lock_home(&self) -> Result<Option<ChainLock<'a>>, Changed> {
        // SAFETY: as above.
        match unsafe { NonNull::from(self.home()?.bucket).as_ref() }.try_lock() {
            Ok(chain) => Ok(Some(chain)),
            Err(Unlockable::Busy) => Ok(None),
            Err(Unlockable::Moved) => Err(Changed),
        }
    }

    #[inline]
    pub fn prefetch_bucket(&self) {
        if let Ok(Some(bucket)) = self.bucket_in(self.array) {
            prefetch(bucket.as_ptr());
        }
    }

    /// Prefetches the entry that [`probe`](Self::probe) would look at.
    #[inline]
    pub fn prefetch_entry(&self) {
        let Some(bucket) = self.front() else { return };
        if let Some(slot) = bucket.control().matches(self.tag).next() {
            ErasedEntry::prefetch(bucket.content(slot).address());
        }
    }

    /// The entry in a slot of the pin's chain, if `has_tag` confirms that it has the pin's tag.
    #[inline(always)]
    fn entry_at(
        &self,
        bucket: &Bucket,
        slot: usize,
        has_tag: impl FnOnce(Content) -> bool,
    ) -> Result<Option<ErasedEntry<'_>>, Changed> {
        let content: Content = bucket.content(slot);
        let Some(header) = content.entry() else { return Ok(None) };
        if !has_tag(content) {
            return Err(Changed);
        }
        self.check()?;
        // SAFETY: it has the pin's tag, and was in the chain during the pin's epoch. No entry has the tag 0.
        Ok(Some(unsafe { ErasedEntry::new(header) }))
    }

    /// Looks at the chain's first slot with the pin's tag, which settles nearly every look-up.
    #[inline(always)]
    pub fn probe<K, V>(self, selector: impl Selector<K, V>) -> Probe<'a, K, V> {
        let Some(mut bucket) = self.front() else { return Probe::Unsure };
        let (slot, control) = loop {
            let control = bucket.control();
            if let Some(slot) = control.matches(self.tag).next() {
                break (slot, control);
            }
            if control.is_moved() {
                return Probe::Unsure;
            }
            bucket = match self.after(bucket) {
                Ok(Some(overflow)) => overflow,
                Ok(None) => return Probe::Absent,
                Err(Changed) => return Probe::Unsure,
            };
        };
        // The first match is a true one.
        let has_tag = |content| bucket.is_unchanged(control, slot, content);
        let Ok(Some(entry)) = self.entry_at(bucket, slot, has_tag) else { return Probe::Unsure };
        let Some(value) = selector.select(entry).and_then(|entry| entry.word().plain()) else {
            return Probe::Unsure;
        };
        let (header, domain) = (entry.as_ptr(), self.access.local().domain());
        self.guard.narrow(header, value);
        // SAFETY: the selector gave the types, and the pin held both until the narrowing.
        Probe::Candidate(unsafe { Found::new(domain, self.guard, header, value, false) })
    }

    /// Gives `visit` the control word of each of the chain's buckets, until it has a result.
    fn walk<T>(
        &self,
        home: &CurrentBucket<'_>,
        mut visit: impl FnMut(usize, &Bucket, Control) -> Result<Option<T>, Changed>,
    ) -> Result<Option<T>, Changed> {
        let (mut bucket, mut control, mut first) = (home.bucket, home.control, 0);
        loop {
            if let Some(found) = visit(first, bucket, control)? {
                return Ok(Some(found));
            }
            let Some(overflow) = self.after(bucket)? else { return Ok(None) };
            (bucket, control, first) = (overflow, overflow.control(), first + SLOTS);
        }
    }

    /// Appends the tags that are in use in the chain.
    pub(super) fn tags(&self, home: &CurrentBucket<'_>, tags: &mut Vec<u8>) -> Result<(), Changed> {
        let gather = |_, _: &Bucket, control: Control| {
            tags.extend((0..SLOTS).map(|slot| control.tag(slot)).filter(|&tag| tag != 0));
            Ok(None::<()>)
        };
        self.walk(home, gather).map(drop)
    }

    /// Gives `visit` the chain's entries that have the pin's tag, with their indices, until it has a result.
    pub(super) fn search<'p, T>(
        &'p self,
        home: &CurrentBucket<'_>,
        mut visit: impl FnMut(usize, ErasedEntry<'p>) -> Result<Option<T>, Changed>,
    ) -> Result<Option<T>, Changed> {
        self.walk(home, |first, bucket, control| {
            for slot in control.matches(self.tag).filter(|&slot| control.tag(slot) == self.tag) {
                let has_tag = |content| bucket.confirms(slot, self.tag, content);
                let Some(entry) = self.entry_at(bucket, slot, has_tag)? else { continue };
                if let Some(found) = visit(first + slot, entry)? {
                    return Ok(Some(found));
                }
            }
            Ok(None)
        })
    }
}

/// The entries that have one whole hash, in turn. It holds no pin between them.
///
/// It finds every entry that is linked throughout, or what has replaced that. It may find one twice.
pub struct Candidates<'a> {
    access: Access<'a>,
    hash: KeyHash,
    /// The serial number of the array that `next` is an index in.
    array: u64,
    next: usize,
}

impl<'a> Candidates<'a> {
    #[inline]
    pub(super) fn new(access: Access<'a>, hash: KeyHash) -> Self {
        Self { access, hash, array: 0, next: 0 }
    }

    pub fn next<K, V>(&mut self, selector: impl Selector<K, V>) -> Option<Found<'a, K, V>> {
        loop {
            let pinned = self.access.pin(self.hash);
            let Ok(home) = pinned.home() else { continue };
            if std::mem::replace(&mut self.array, home.array) != home.array {
                self.next = 0;
            }
            let first = pinned.search(&home, |index, entry| {
                let is_candidate = index >= self.next && entry.hash() == self.hash;
                let Some(entry) = selector.select(entry).filter(|_| is_candidate) else {
                    return Ok(None);
                };
                match entry.word() {
                    word if word.state() == State::Dead => Ok(None),
                    // A sealed entry loses its value only once it is unlinked, perhaps in favour of another.
                    word => Ok(Some((
                        index,
                        entry.as_ptr(),
                        word.pointer().ok_or(Changed)?,
                        word.state(),
                    ))),
                }
            });
            let Ok(first) = first else { continue };
            let ((index, header, value, state), domain) = (first?, self.access.local().domain());
            self.next = index + 1;
            pinned.guard.narrow(header, value);
            // SAFETY: the selector gave the types, and the pin held both until the narrowing.
            return Some(unsafe {
                Found::new(domain, pinned.guard, header, value, state == State::Marked)
            });
        }
    }
}
