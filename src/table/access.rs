//! One thread's use of a table: pinning, finding, locking and scanning.

use std::ops::Range;

use equivalent::Equivalent;

use super::bucket::ChainLock;
use super::lookup::Changed;
use super::{Candidates, Found, Locked, Pinned, Probe, Table};
use crate::entry::{ErasedEntry, KeyHash, Selector};
use crate::reclaim::{Local, OwnScratch, PinGuard};
use crate::sync::{Backoff, Wait};

/// A table, and the calling thread's record in its domain.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    table: &'a Table,
    local: Local<'a>,
}

/// A place in a scan of the table. It stays meaningful across resizes, and between pins.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct ScanPosition(u64);

impl ScanPosition {
    pub const END: Self = Self(1 << 32);

    fn position(self) -> Option<u32> {
        u32::try_from(self.0).ok()
    }

    /// The positions from here to the end of a bucket, in an array with this many bits.
    fn rest_of_bucket(self, bits: u32) -> Range<u64> {
        self.0..((self.0 >> (32 - bits)) + 1) << (32 - bits)
    }
}

impl<'a> Access<'a> {
    #[inline(always)]
    pub fn new(table: &'a Table, local: Local<'a>) -> Self {
        assert!(table.domain == local.domain().id());
        Self { table, local }
    }

    #[inline]
    pub fn table(self) -> &'a Table {
        self.table
    }

    #[inline]
    pub fn local(self) -> Local<'a> {
        self.local
    }

    #[inline]
    pub fn scratch(self) -> OwnScratch<'a> {
        self.local.scratch()
    }

    /// As [`pin`](Self::pin), unless the thread holds a guard.
    #[inline(always)]
    pub fn try_pin(self, hash: KeyHash) -> Option<Pinned<'a>> {
        // SAFETY: `try_pin` fences.
        unsafe {
            Pinned::new(self, hash.position, hash.tag(), |reach, epoch| {
                self.local.try_pin(reach, epoch)
            })
        }
    }

    /// One of several pins that share a fence. `start` is 0 for the first.
    ///
    /// # Safety
    ///
    /// The caller calls [`PinGuard::fence`] before it uses the result.
    #[inline(always)]
    pub(super) unsafe fn announce(self, start: &mut usize, position: u32, tag: u8) -> Pinned<'a> {
        let pin = |reach, epoch| Some(self.local.announce(start, reach, epoch));
        // SAFETY: the caller's promise.
        unsafe { Pinned::new(self, position, tag, pin) }.expect("there is a guard")
    }

    #[inline(always)]
    fn pin_at(self, position: u32, tag: u8) -> Pinned<'a> {
        // SAFETY: the fence follows.
        let pinned = unsafe { self.announce(&mut 0, position, tag) };
        PinGuard::fence();
        pinned
    }

    #[inline]
    pub fn pin(self, hash: KeyHash) -> Pinned<'a> {
        self.pin_at(hash.position, hash.tag())
    }

    /// Pins up to `N` hashes under one fence, and prefetches their entries, in stages so that the cache misses overlap.
    #[inline(always)]
    fn pin_all<const N: usize>(self, hashes: &[KeyHash], pins: &mut [Option<Pinned<'a>>; N]) {
        let mut start = 0;
        for (pin, hash) in pins.iter_mut().zip(hashes) {
            // SAFETY: the fence follows.
            *pin = Some(unsafe { self.announce(&mut start, hash.position, hash.tag()) });
        }
        PinGuard::fence();
        pins.iter().map_while(Option::as_ref).for_each(Pinned::prefetch_bucket);
        pins.iter().map_while(Option::as_ref).for_each(Pinned::prefetch_entry);
    }

    /// Probes for up to `N` hashes.
    #[inline]
    pub fn probe_all<K, V, const N: usize>(
        self,
        selector: impl Selector<K, V>,
        hashes: &[KeyHash],
        probes: &mut [Probe<'a, K, V>; N],
    ) {
        let mut pins = [const { None }; N];
        self.pin_all(hashes, &mut pins);
        for (pin, probe) in pins.iter_mut().map_while(Option::take).zip(probes) {
            *probe = pin.probe(selector);
        }
    }

    /// Prefetches the entries of up to `N` hashes.
    pub fn prefetch_all<const N: usize>(self, hashes: &[KeyHash]) {
        self.pin_all(hashes, &mut [const { None }; N]);
    }

    #[inline]
    pub fn candidates(self, hash: KeyHash) -> Candidates<'a> {
        Candidates::new(self, hash)
    }

    /// The key's entry, expired or not. It agrees with [`Locked::find`] even on keys whose `Eq` lies.
    #[inline]
    pub fn find<K, V, Q: Equivalent<K> + ?Sized>(
        self,
        selector: impl Selector<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Found<'a, K, V>> {
        let mut candidates = self.candidates(hash);
        std::iter::from_fn(|| candidates.next(selector))
            .find(|found| key.equivalent(found.entry().key()))
    }

    /// Calls `look` on the entry, dead or not, that is linked with this hash at this address. That may be a later
    /// entry than the caller had in mind. It never waits. `look` runs under a pin, so it must not run user code.
    pub fn inspect<R>(
        self,
        hash: KeyHash,
        address: usize,
        look: impl FnOnce(&ErasedEntry<'_>) -> R,
    ) -> Option<R> {
        loop {
            let pinned = self.pin(hash);
            let is_it =
                |entry: &ErasedEntry<'_>| entry.address() == address && entry.hash() == hash;
            let search = |home| pinned.search(&home, |_, entry| Ok(Some(entry).filter(is_it)));
            if let Ok(entry) = pinned.home().and_then(search) {
                return entry.as_ref().map(look);
            }
        }
    }

    /// `None` if another thread has the lock.
    #[inline(always)]
    pub fn try_lock(self, position: u32) -> Option<Locked<'a>> {
        let chain = self.pin_at(position, 0).try_lock_front();
        let chain = chain.or_else(|| try_lock_again(self.table, self.local, position))?;
        // SAFETY: a bucket that has not moved answers for the position.
        Some(unsafe { Locked::new(self, chain, position) })
    }

    /// Waits for the lock of the chain that answers for `position`. It holds no pin while it waits.
    #[inline(always)]
    pub fn lock(self, position: u32) -> Locked<'a> {
        let chain = self.pin_at(position, 0).try_lock_front();
        let chain = chain.unwrap_or_else(|| wait_for_chain(self.table, self.local, position));
        // SAFETY: as in `try_lock`.
        unsafe { Locked::new(self, chain, position) }
    }

    #[inline(never)]
    pub fn lock_if(self, position: u32, wait: Wait) -> Option<Locked<'a>> {
        if wait == Wait::Allowed { Some(self.lock(position)) } else { self.try_lock(position) }
    }

    /// Appends a note on each of one kind's entries in the next bucket, or returns false at the end. A whole
    /// scan has each key that is present throughout in exactly one call. `note` runs under a pin.
    pub fn scan_bucket<K, V, T>(
        self,
        selector: impl Selector<K, V>,
        scan: &mut ScanPosition,
        notes: &mut Vec<T>,
        note: impl Fn(ErasedEntry<'_>) -> T,
    ) -> bool {
        let Some(position) = scan.position() else { return false };
        let (first, mut tags) = (notes.len(), Vec::new());
        let mut attempt = || {
            notes.truncate(first);
            tags.clear();
            let pinned = self.pin_at(position, 0);
            let home = pinned.home()?;
            pinned.tags(&home, &mut tags)?;
            let (range, array) = (scan.rest_of_bucket(home.bits), home.array);
            drop(pinned);
            tags.sort_unstable();
            tags.dedup();
            // A pin reaches only the entries with its own tag.
            for pinned in tags.iter().map(|&tag| self.pin_at(position, tag)) {
                let home =
                    Some(pinned.home()?).filter(|home| home.array == array).ok_or(Changed)?;
                pinned.search(&home, |_, entry| {
                    let is_new = range.contains(&entry.hash().position.into());
                    notes.extend(
                        selector.select(entry).filter(|_| is_new).map(|entry| note(*entry)),
                    );
                    Ok(None::<()>)
                })?;
            }
            Ok::<_, Changed>(range.end)
        };
        scan.0 =
            std::iter::repeat_with(&mut attempt).find_map(Result::ok).expect("it tries for ever");
        true
    }

    /// Locks the next bucket, and gives the positions in it that the scan had not yet passed. It gives `None` at the end, and
    /// if it would have had to wait.
    pub fn lock_next(
        self,
        scan: &mut ScanPosition,
        wait: Wait,
    ) -> Option<(Locked<'a>, Range<u64>)> {
        let locked = self.lock_if(scan.position()?, wait)?;
        Some((locked, self.skip_bucket(scan)?))
    }

    /// Moves a scan past its next bucket, and gives the positions that it has passed.
    pub fn skip_bucket(self, scan: &mut ScanPosition) -> Option<Range<u64>> {
        let position = scan.position()?;
        let bits =
            std::iter::repeat_with(|| self.pin_at(position, 0).home().ok().map(|home| home.bits));
        let range = scan.rest_of_bucket(bits.flatten().next()?);
        scan.0 = range.end;
        Some(range)
    }
}

/// It takes the parts of an [`Access`] and gives only the chain, so that its callers can keep those in registers.
#[cold]
#[inline(never)]
fn try_lock_again<'a>(table: &'a Table, local: Local<'a>, position: u32) -> Option<ChainLock<'a>> {
    loop {
        if let Ok(attempt) = Access::new(table, local).pin_at(position, 0).try_lock_home() {
            return attempt;
        }
    }
}

#[cold]
#[inline(never)]
fn wait_for_chain<'a>(table: &'a Table, local: Local<'a>, position: u32) -> ChainLock<'a> {
    let mut backoff = Backoff::default();
    loop {
        if let Some(chain) = try_lock_again(table, local, position) {
            return chain;
        }
        backoff.wait();
    }
}
