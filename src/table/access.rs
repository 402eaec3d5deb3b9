//! One thread's use of a table: pinning, finding, locking and scanning.

use std::ops::Range;

use equivalent::Equivalent;

use super::lookup::Changed;
use super::{Candidates, Found, Locked, Pinned, Probe, Table};
use crate::entry::{ErasedEntry, KeyHash, Selector};
use crate::reclaim::{self, Local, OwnScratch, PinGuard, Retired};
use crate::sync::Backoff;

/// A table, and the calling thread's record in it.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    table: &'a Table,
    local: Local<'a>,
}

/// The calling thread's record, for the length of one call.
pub struct Entered<'t>(&'t Table, reclaim::Entered<'t>);

impl<'t> Entered<'t> {
    /// It never waits. A thread's first call allocates.
    #[inline]
    pub fn new(table: &'t Table) -> Self {
        Self(table, table.domain().enter())
    }

    #[inline]
    pub fn access(&self) -> Access<'_> {
        Access { table: self.0, local: self.1.local() }
    }
}

/// A place in a scan of the table. It stays meaningful across resizes, and between pins.
#[derive(Clone, Copy, Default)]
pub struct ScanPosition(u64);

impl ScanPosition {
    pub const END: Self = Self(1 << 32);

    fn position(self) -> Option<u32> {
        u32::try_from(self.0).ok()
    }

    /// The positions from here to the end of a bucket with this shift.
    fn rest_of_bucket(self, shift: u32) -> Range<u64> {
        self.0..((self.0 >> shift) + 1) << shift
    }
}

impl<'a> Access<'a> {
    /// As [`Entered`], but only if the thread can find its record by one comparison.
    #[inline]
    pub fn current(table: &'a Table) -> Option<Self> {
        Some(Self { table, local: table.domain().current()? })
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

    /// See [`Collector::retire`](reclaim::Collector::retire).
    #[inline]
    pub fn retire(self, items: impl IntoIterator<Item = Retired>) {
        self.table.collector().retire(self.local, items);
    }

    /// As [`pin`](Self::pin), unless the thread holds a guard or is due for a tick.
    #[inline]
    pub fn try_pin(self, position: u32) -> Option<Pinned<'a>> {
        // SAFETY: the guard is for this position and this table.
        self.local
            .try_pin(position)
            .map(|guard| unsafe { Pinned::new(self.table, guard, position) })
    }

    #[inline]
    pub fn pin(self, position: u32) -> Pinned<'a> {
        // SAFETY: the guard is for this position and this table.
        unsafe { Pinned::new(self.table, self.table.domain().pin(self.local, position), position) }
    }

    /// Probes for up to `N` hashes under one fence, in stages, so that their cache misses overlap.
    #[inline]
    pub fn probe_all<K, V, const N: usize>(
        self,
        selector: impl Selector<K, V>,
        hashes: &[KeyHash],
        probes: &mut [Probe<'a, K, V>; N],
    ) {
        let (mut pins, mut start) = ([const { None }; N], 0);
        for (pin, hash) in pins.iter_mut().zip(hashes) {
            let guard = self.table.domain().announce_pin(self.local, &mut start, hash.position);
            // SAFETY: the guard is for this position and this table, and the fence comes before any use.
            *pin = Some(unsafe { Pinned::new(self.table, guard, hash.position) });
        }
        PinGuard::fence();
        pins.iter().flatten().zip(hashes).for_each(|(pin, hash)| pin.prefetch_entry(hash.tag()));
        for ((pin, hash), probe) in pins.iter_mut().map_while(Option::take).zip(hashes).zip(probes)
        {
            *probe = pin.probe(selector, hash.tag());
        }
    }

    /// Prefetches the entries of these hashes, in stages.
    #[cfg(feature = "snapshot")]
    pub fn prefetch_all(self, hashes: impl Iterator<Item = KeyHash> + Clone) {
        hashes.clone().for_each(|hash| self.table.prefetch_bucket(hash));
        hashes.for_each(|hash| self.pin(hash.position).prefetch_entry(hash.tag()));
    }

    #[inline]
    pub fn candidates(self, hash: KeyHash) -> Candidates<'a> {
        Candidates::new(self.table, self.local, hash)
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

    /// Locks the pin's chain, unless another thread has it. The lock then protects all that the pin did.
    #[inline]
    pub fn try_lock_pinned(self, pinned: Pinned<'a>) -> Option<Locked<'a>> {
        assert!(std::ptr::eq(self.table, pinned.table));
        // SAFETY: the pin lasts until the lock is held.
        unsafe { Locked::try_new(self.table, self.local, pinned.position) }
    }

    #[inline]
    pub fn try_lock(self, position: u32) -> Option<Locked<'a>> {
        self.try_lock_pinned(self.pin(position))
    }

    /// Waits for the lock of the chain that answers for `position`. It holds no pin while it waits.
    #[inline]
    pub fn lock(self, position: u32) -> Locked<'a> {
        self.try_lock(position).unwrap_or_else(|| self.wait_for_lock(position))
    }

    #[cold]
    fn wait_for_lock(self, position: u32) -> Locked<'a> {
        let mut backoff = Backoff::default();
        loop {
            backoff.wait();
            if let Some(locked) = self.try_lock(position) {
                return locked;
            }
        }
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
        let first = notes.len();
        loop {
            let pinned = self.pin(position);
            let home = pinned.home();
            let range = scan.rest_of_bucket(home.shift);
            let gathered = home.bucket.locations().try_for_each(|location| {
                // SAFETY: the entry is not used after this closure.
                let entry = unsafe { pinned.entry_at(home.bucket, location) }?;
                let entry = entry.and_then(|entry| selector.select(entry));
                notes.extend(
                    entry
                        .filter(|entry| range.contains(&entry.hash().position.into()))
                        .map(|entry| note(*entry)),
                );
                Ok::<_, Changed>(())
            });
            if gathered.is_ok() {
                scan.0 = range.end;
                return true;
            }
            notes.truncate(first);
        }
    }

    /// Locks the next bucket, and gives the positions in it that the scan had not yet passed.
    pub fn lock_next(self, scan: &mut ScanPosition) -> Option<(Locked<'a>, Range<u64>)> {
        let locked = self.lock(scan.position()?);
        let range = scan.rest_of_bucket(self.pin(scan.position()?).home().shift);
        scan.0 = range.end;
        Some((locked, range))
    }
}
