//! The records of all the threads that use one cache.
//!
//! The first few records stay for good. Any others are on a list, from which the vacant ones are
//! removed. Scans, sums and new threads walk that list without a lock, so `crossbeam-epoch` says
//! when a removed record can be freed.
//!
//! # Orderings
//!
//! A record is published with `Release` and found with `Acquire`. It is published before its first
//! pin's fence, so a scan that has to see that pin finds the record. The front of the list changes
//! only by exchanges, so whoever finds one record also sees those behind it. A record is removed with
//! `Release` too, so a scan that no longer finds it comes after all of its thread's reads. Its seat is
//! given up with `Release` and taken with `Acquire`, so what goes with a seat has one owner at a time.

use std::ptr::{self, NonNull};

use crossbeam_epoch::{Atomic, Guard, Shared};

use super::record::Record;
use crate::ring::Slots;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicU64, MODEL, Mutex, MutexGuard, hint, pin_thread_list};

const PERMANENT: usize = if MODEL { 2 } else { 16 };

pub struct Threads {
    /// Filled in order.
    permanent: [AtomicPtr<Record>; PERMANENT],
    others: Atomic<Record>,
    /// How many records there are, and how many threads own one.
    records: hint::AtomicUsize,
    owners: hint::AtomicUsize,
    /// A bit for each seat that a record has.
    seats: Slots<AtomicU64>,
    /// Held while records are removed, and their counts move to the shared rows.
    trimming: Mutex<()>,
}

fn follow<'g>(link: &Atomic<Record>, guard: &'g Guard) -> Shared<'g, Record> {
    link.load(Acquire, guard)
}

impl Threads {
    pub fn new() -> Self {
        crate::sync::prepare_thread_list();
        Self {
            permanent: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
            others: Atomic::null(),
            records: 0.into(),
            owners: 0.into(),
            seats: Slots::default(),
            trimming: Mutex::default(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.records.load(Relaxed)
    }

    /// Visits the records until `visit` gives a result.
    #[inline]
    fn find<T>(&self, mut visit: impl FnMut(NonNull<Record>, &Record) -> Option<T>) -> Option<T> {
        for slot in &self.permanent {
            let record = NonNull::new(slot.load(Acquire))?;
            // SAFETY: a permanent record lives as long as the list.
            if let Some(found) = visit(record, unsafe { record.as_ref() }) {
                return Some(found);
            }
        }
        // SAFETY: the pointer is only compared with null.
        if follow(&self.others, unsafe { crossbeam_epoch::unprotected() }).is_null() {
            return None;
        }
        let (guard, mut link) = (pin_thread_list(), &self.others);
        while let Some(pointer) = NonNull::new(follow(link, &guard).as_raw().cast_mut()) {
            // SAFETY: a record that is removed is freed only after the guard has gone.
            let record = unsafe { pointer.as_ref() };
            if let Some(found) = visit(pointer, record) {
                return Some(found);
            }
            link = &record.next;
        }
        None
    }

    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(&Record)) {
        self.find(|_, record| {
            visit(record);
            None::<()>
        });
    }

    /// The lowest seat that is free.
    fn take_seat(&self) -> u32 {
        let take = |word: u32| {
            let seats = self.seats.get_or_init(word as usize, || AtomicU64::new(0));
            let set_lowest = |bits: u64| Some(bits | bits.checked_add(1)?);
            let before = seats.fetch_update(Acquire, Relaxed, set_lowest).ok()?;
            Some(word * u64::BITS + before.trailing_ones())
        };
        (0..u32::MAX).find_map(take).expect("there are fewer threads than seats")
    }

    fn leave_seat(&self, seat: u32) {
        if let Some(seats) = self.seats.get((seat / u64::BITS) as usize) {
            seats.fetch_and(!(1 << (seat % u64::BITS)), Release);
        }
    }

    /// Makes the calling thread the owner of a vacant record, or of a new one. It never waits.
    pub fn claim(&self) -> NonNull<Record> {
        let some_are_vacant = self.owners.fetch_add(1, Relaxed) < self.len();
        let claim = |pointer, record: &Record| record.try_claim().then_some(pointer);
        if let Some(record) = some_are_vacant.then(|| self.find(claim)).flatten() {
            // SAFETY: this thread owns it.
            unsafe { record.as_ref() }.private.ticker.restart();
            return record;
        }
        self.records.fetch_add(1, Relaxed);
        let record = NonNull::from(Box::leak(Record::new(self.take_seat())));
        let take = |slot: &AtomicPtr<Record>| {
            slot.load(Relaxed).is_null()
                && slot.compare_exchange(ptr::null_mut(), record.as_ptr(), Release, Relaxed).is_ok()
        };
        if !self.permanent.iter().any(take) {
            // SAFETY: no listed record is read. One that is at the front when the exchange succeeds
            // is alive, whatever was at its address before. The new record is this thread's.
            let (guard, next) = unsafe { (crossbeam_epoch::unprotected(), &record.as_ref().next) };
            let _ = self.others.fetch_update(Release, Relaxed, guard, |front| {
                next.store(front, Relaxed);
                Some(Shared::from(record.as_ptr().cast_const()))
            });
        }
        record
    }

    /// Gives up a record, and any extra ones that its thread has taken. `list` is their list, if
    /// that is still there.
    ///
    /// # Safety
    ///
    /// The calling thread owns the record, and does not use it again.
    pub unsafe fn release(list: Option<&Threads>, record: NonNull<Record>) {
        let mut next = Some(record);
        while let Some(record) = next {
            // SAFETY: the caller's promise, which covers the extra records too.
            unsafe {
                next = record.as_ref().private.extra.take();
                record.as_ref().scratch.pool.clear();
                Record::vacate(record);
            }
            if let Some(list) = list {
                list.owners.fetch_sub(1, Relaxed);
            }
        }
    }

    /// While this is held, each count is in exactly one row.
    pub fn pause_trimming(&self) -> MutexGuard<'_, ()> {
        self.trimming.lock()
    }

    pub fn try_pause_trimming(&self) -> Option<MutexGuard<'_, ()>> {
        self.trimming.try_lock()
    }

    /// Whether so many records are vacant that scans would gain by their removal.
    #[inline]
    pub fn is_mostly_vacant(&self) -> bool {
        self.len() > 2 * (self.owners.load(Relaxed) + PERMANENT)
    }

    /// Removes the vacant records that are not permanent, after `empty` has taken what they hold. The caller
    /// owns each record during that call.
    pub fn trim(&self, mut empty: impl FnMut(&Record)) {
        if self.len() <= PERMANENT {
            return;
        }
        let Some(_trimming) = self.try_pause_trimming() else { return };
        let (mut guard, mut removed) = (pin_thread_list(), 0);
        let mut link = &self.others;
        loop {
            let current = follow(link, &guard);
            // SAFETY: only this thread removes records, and it has not removed this one.
            let Some(record) = (unsafe { current.as_ref() }) else { break };
            if !record.try_claim() {
                link = &record.next;
                continue;
            }
            empty(record);
            // SAFETY: this thread has claimed it.
            unsafe { record.scratch.rows.fold() };
            // A guard can outlive its thread, and garbage stays if another thread has the ring's lock. The exchange
            // fails if a new record has just been put in front. In each case a later trim tries again.
            let next = follow(&record.next, &guard);
            if record.is_in_use()
                || !record.garbage.is_empty()
                || link.compare_exchange(current, next, Release, Relaxed, &guard).is_err()
            {
                // SAFETY: this thread has claimed it. The list keeps it alive.
                unsafe { Record::vacate(record.into()) };
                link = &record.next;
                continue;
            }
            self.leave_seat(record.private.seat);
            // SAFETY: it came from a box, is off the list, and has no owner but this thread.
            unsafe { guard.defer_destroy(current) };
            removed += 1;
        }
        self.records.fetch_sub(removed, Relaxed);
        // Each flush frees a few batches, of which the threads that have ended left one each.
        for _ in 0..if removed > 0 && !MODEL { 8 + removed / 2 } else { 0 } {
            guard.repin();
            guard.flush();
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // SAFETY: nobody else can walk the list, and each record is given up once, after its link
        // has been read.
        unsafe {
            let guard = crossbeam_epoch::unprotected();
            let permanent =
                self.permanent.iter().filter_map(|slot| NonNull::new(slot.load(Relaxed)));
            permanent.for_each(|record| Record::orphan(record));
            let mut next = self.others.load(Relaxed, guard);
            while let Some(record) = NonNull::new(next.as_raw().cast_mut()) {
                next = record.as_ref().next.load(Relaxed, guard);
                Record::orphan(record);
            }
        }
    }
}
