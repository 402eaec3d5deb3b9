//! Growing and shrinking, a few buckets at a time.
//!
//! Whoever has a table's resizing lock gives the root a successor of twice or half its length, and moves the buckets in
//! order. When all have moved, the successor becomes the root. It never waits for a bucket's lock.

use std::ptr::NonNull;

use super::Access;
use super::array::{Array, MAX_BITS};
use super::bucket::{Bucket, ChainLock, Content, SLOTS};
use crate::entry::{ErasedEntry, KeyHash};
use crate::reclaim::Reach;
use crate::sync::Ordering::Relaxed;
use crate::sync::{Mutex, Wait, hint};

/// Entries per bucket above which the table doubles. It halves below two fifths of that.
const MAX_LOAD: usize = SLOTS * 5 / 7;
/// How many buckets ahead of the move their entries are prefetched.
const LOOKAHEAD: usize = 4;

#[derive(Default)]
pub struct Resizing {
    /// How many entries and placeholders the table has been told of. It can dip below 0.
    len: hint::AtomicIsize,
    is_running: hint::AtomicBool,
    /// How many of the root's buckets have moved. Only its holder retires arrays, so that needs no pin to use them.
    moved: Mutex<usize>,
}

impl Resizing {
    pub(super) fn moved(&self) -> usize {
        *self.moved.lock()
    }
}

/// How far a call has got with a resize.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    /// The table has the right size.
    Done,
    OutOfSteps,
    /// Another thread has the table's resizing lock, or the next bucket's.
    Blocked,
}

impl Access<'_> {
    /// Tells the table that it holds this many more things.
    #[inline]
    pub fn count(self, change: isize) {
        if change != 0 {
            self.table().resizing.len.fetch_add(change, Relaxed);
        }
    }

    /// The length that the root's successor should have, as a power of two, unless the root has the right one.
    fn wanted_bits(self) -> Option<u32> {
        let (root, len) =
            (self.table().root(), self.table().resizing.len.load(Relaxed).max(0) as usize);
        let full = root.len().saturating_mul(MAX_LOAD);
        if len > full && root.bits() < MAX_BITS {
            return Some(root.bits() + 1);
        }
        root.bits().checked_sub(1).filter(|_| len.saturating_mul(5) < full.saturating_mul(2))
    }

    /// Moves up to `steps` buckets towards the right size.
    #[inline]
    pub fn resize(self, steps: usize, wait: Wait) -> Progress {
        if self.wanted_bits().is_none() && !self.table().resizing.is_running.load(Relaxed) {
            return Progress::Done;
        }
        match self.table().resizing.moved.lock_if(wait) {
            Some(mut moved) => Resizer { access: self, moved: &mut moved }.run(steps),
            None => Progress::Blocked,
        }
    }
}

/// The holder of the resizing lock. The root and its successor are alive until it retires them.
struct Resizer<'a> {
    access: Access<'a>,
    moved: &'a mut usize,
}

impl Resizer<'_> {
    fn run(&mut self, steps: usize) -> Progress {
        for _ in 0..steps {
            let old = self.access.table().root();
            // SAFETY: the root is alive.
            let Some(new) = unsafe { old.next() }.or_else(|| self.begin(old)) else {
                return Progress::Done;
            };
            let moved =
                if new.len() > old.len() { self.split(old, new) } else { self.merge(old, new) };
            if moved.is_none() {
                return Progress::Blocked;
            }
            if *self.moved == old.len() {
                self.finish(old, new);
            }
        }
        Progress::OutOfSteps
    }

    /// Gives the root a successor, if it is the wrong size.
    fn begin(&self, root: Array) -> Option<Array> {
        let (bits, collector) = (self.access.wanted_bits()?, self.access.local().collector());
        collector.look_for_stale_pins();
        self.access.table().resizing.is_running.store(true, Relaxed);
        // SAFETY: the root is alive.
        unsafe {
            root.set_next(Array::new(bits, root.serial() + 1, collector.epoch()));
            root.next()
        }
    }

    fn finish(&mut self, old: Array, new: Array) {
        let (table, local) = (self.access.table(), self.access.local());
        *self.moved = 0;
        table.resizing.is_running.store(false, Relaxed);
        // SAFETY: every bucket has moved, so the successor is initialised throughout (rule 6). A pin loads the root
        // before it fences, and the new epoch turns away any that has loaded the old one too early to be seen.
        unsafe {
            table.set_root(new);
            local.collector().advance();
            local.retire(old.into_retired(table.id()));
        }
    }

    fn split(&mut self, old: Array, new: Array) -> Option<()> {
        let (first, chain) = (*self.moved * 2, self.lock(old, *self.moved)?);
        let mut halves = [Bucket::new(), Bucket::new()];
        for (content, hash) in contents(&chain) {
            halves[new.index(hash.position) % 2].exclusive().push(
                content,
                hash.tag(),
                self.access.local().collector(),
            );
        }
        for (index, half) in (first..).zip(halves) {
            // SAFETY: only the bucket that is locked leads here, and it has not moved (rule 6).
            unsafe { new.initialise(index, half) };
        }
        self.abandon(old, chain);
        Some(())
    }

    fn merge(&mut self, old: Array, new: Array) -> Option<()> {
        let chains = [self.lock(old, *self.moved)?, self.lock(old, *self.moved + 1)?];
        let mut merged = Bucket::new();
        for (content, hash) in chains.iter().flat_map(contents) {
            merged.exclusive().push(content, hash.tag(), self.access.local().collector());
        }
        // Until both have moved, a writer here could retire an entry that new pins still find in the second.
        // SAFETY: only the two buckets that are locked lead here, and they have not moved (rule 6). The successor
        // is alive.
        let _locked = unsafe { new.initialise(*self.moved / 2, merged).as_ref() }.try_lock();
        chains.into_iter().for_each(|chain| self.abandon(old, chain));
        Some(())
    }

    /// The result lasts only until that bucket is abandoned.
    fn lock<'b>(&self, root: Array, index: usize) -> Option<ChainLock<'b>> {
        // SAFETY: the root's buckets from the next to move on are initialised, and alive.
        let bucket =
            |index| (index < root.len()).then(|| unsafe { Some(root.bucket(index)?.as_ref()) })?;
        if let Some(ahead) = bucket(index + LOOKAHEAD) {
            // That chain is not locked, so its overflow buckets may go at any time.
            ahead.first_contents().for_each(|content| ErasedEntry::prefetch(content.address()));
        }
        bucket(index)?.try_lock().ok()
    }

    /// Marks the next chain as moved. It retires its overflow buckets, and its segment if it is the last of that.
    fn abandon(&mut self, old: Array, chain: ChainLock<'_>) {
        let (index, table, local) = (*self.moved, self.access.table().id(), self.access.local());
        let mut link: Option<NonNull<Bucket>> = chain.head().link();
        chain.mark_moved();
        *self.moved += 1;
        // SAFETY: the chain is frozen and out of the reach of new pins, as is a segment that has left the
        // directory. Each link is read before its bucket is retired.
        unsafe {
            while let Some(bucket) = link {
                link = bucket.as_ref().link();
                local.retire(Bucket::into_retired(
                    bucket,
                    Reach::new(table, old.position(index), old.shift(), 0),
                ));
            }
            if *self.moved % old.segment_len() == 0 {
                local.retire(old.take_segment(index, table).expect("it has just been in use"));
            }
        }
    }
}

/// The entries and placeholders of a chain, with their hashes.
fn contents<'c>(chain: &'c ChainLock<'_>) -> impl Iterator<Item = (Content, KeyHash)> + 'c {
    chain.contents().filter_map(|content| {
        // SAFETY: the lock keeps both alive (rules 4 and 7).
        let hash = unsafe {
            let of_entry = content.entry().map(|header| ErasedEntry::new(header).hash());
            of_entry.or_else(|| Some(content.placeholder()?.as_ref().hash()))
        };
        Some((content, hash?))
    })
}
