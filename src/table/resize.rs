//! Growing and shrinking, a few buckets at a time.
//!
//! The resizer gives the root a successor of twice or half its length, and moves the buckets in
//! order. When all have moved, the successor becomes the root. It never waits for a bucket's lock.

use std::ptr::NonNull;
use std::sync::Arc;

use super::array::{Array, MIN_BITS};
use super::bucket::{Bucket, ChainLock, Content, SLOTS};
use super::{Access, Locked, Table};
use crate::entry::{ErasedEntry, KeyHash};
use crate::sync::AtomicBool;

/// Entries per bucket above which the table doubles. It halves below two fifths of that.
const MAX_LOAD: usize = SLOTS * 5 / 7;
/// How many buckets ahead of the move their entries are prefetched.
const LOOKAHEAD: usize = 4;

/// The one owner of a table's arrays. Only it retires them, so it needs no pin to use them.
pub struct Resizer {
    table: u64,
    /// How many of the root's buckets have moved.
    moved: usize,
    /// The shift of each retired array, and whether it has been freed.
    retired: Vec<(u32, Arc<AtomicBool>)>,
}

impl Resizer {
    /// An empty table, and its resizer.
    pub fn with_table(hasher: ahash::RandomState) -> (Table, Resizer) {
        let table = Table::new(hasher);
        let resizer = Self { table: table.domain().id(), moved: 0, retired: Vec::new() };
        resizer.publish_shift(&table, None);
        (table, resizer)
    }

    fn root<'t>(&self, table: &'t Table) -> &'t Array {
        assert!(table.domain().id() == self.table, "another table's resizer");
        // SAFETY: only `self` retires arrays, and its methods do not use one after that.
        unsafe { table.root().as_ref() }
    }

    /// As [`Access::try_lock`], with no pin.
    #[inline]
    pub fn try_lock<'a>(&self, access: Access<'a>, position: u32) -> Option<Locked<'a>> {
        assert!(access.table().domain().id() == self.table, "another table's resizer");
        // SAFETY: no array that the root leads to is retired while `self` is borrowed.
        unsafe { Locked::try_new(access.table(), access.local(), position) }
    }

    /// Tells the collector how wide a chain can be, in any array that a pin may be in.
    fn publish_shift(&self, table: &Table, next: Option<&Array>) {
        let live = next.into_iter().chain([self.root(table)]).map(Array::shift);
        let widest = live.chain(self.retired.iter().map(|retired| retired.0)).max();
        // SAFETY: those are all the arrays that have not been freed.
        unsafe { table.collector().set_chain_shift(widest.unwrap_or(32)) };
    }

    fn successor<'t>(&self, table: &'t Table) -> Option<&'t Array> {
        // SAFETY: as in `root`.
        self.root(table).next().map(|next| unsafe { next.as_ref() })
    }

    /// Moves up to `steps` buckets towards the right size for `entries`. Returns whether it ran out of
    /// steps. It stops early at a bucket that is locked.
    pub fn resize(&mut self, access: Access<'_>, entries: usize, steps: usize) -> bool {
        let table = access.table();
        if self.retired.iter().any(|retired| Array::is_freed(&retired.1)) {
            self.retired.retain(|retired| !Array::is_freed(&retired.1));
            self.publish_shift(table, self.successor(table));
        }
        for _ in 0..steps {
            let old = self.root(table);
            let Some(new) = self.successor(table).or_else(|| self.begin(table, entries)) else {
                return false;
            };
            let moved = if new.len() > old.len() {
                self.split(access, old, new)
            } else {
                self.merge(access, old, new)
            };
            if moved.is_none() {
                return false;
            }
            if self.moved == old.len() {
                self.finish(access);
            }
        }
        true
    }

    /// Gives the root a successor, if it is the wrong size for `entries`.
    fn begin<'t>(&self, table: &'t Table, entries: usize) -> Option<&'t Array> {
        let root = self.root(table);
        let full = root.len().saturating_mul(MAX_LOAD);
        let bits = if entries > full && root.bits() < 31 {
            root.bits() + 1
        } else if entries.saturating_mul(5) < full.saturating_mul(2) && root.bits() > MIN_BITS {
            root.bits() - 1
        } else {
            return None;
        };
        root.set_next(Array::uninitialised(bits, root.serial() + 1));
        self.publish_shift(table, self.successor(table));
        self.successor(table)
    }

    fn finish(&mut self, access: Access<'_>) {
        let (table, old) = (access.table(), access.table().root());
        let next = self.root(table).next().expect("a resize is under way");
        self.retired.push((self.root(table).shift(), self.root(table).freed_flag()));
        self.moved = 0;
        // SAFETY: every bucket has moved, so the successor is initialised throughout (rule 6). Once it
        // is the root, no new pin reaches the old array.
        access.retire([unsafe {
            table.set_root(next);
            Array::retire(old)
        }]);
    }

    fn split(&mut self, access: Access<'_>, old: &Array, new: &Array) -> Option<()> {
        let (first, chain) = (self.moved * 2, lock(old, self.moved)?);
        let mut halves = [Bucket::new(), Bucket::new()];
        for (content, hash) in contents(&chain) {
            halves[new.index(hash.position) % 2].exclusive().push(content, hash.tag());
        }
        for (index, half) in (first..).zip(halves) {
            // SAFETY: only the bucket that is locked leads here, and it has not moved (rule 6).
            unsafe { new.initialise(index, half) };
        }
        self.abandon(access, old, chain);
        Some(())
    }

    fn merge(&mut self, access: Access<'_>, old: &Array, new: &Array) -> Option<()> {
        let chains = [lock(old, self.moved)?, lock(old, self.moved + 1)?];
        let mut merged = Bucket::new();
        for (content, hash) in chains.iter().flat_map(contents) {
            merged.exclusive().push(content, hash.tag());
        }
        // SAFETY: only the two buckets that are locked lead here, and they have not moved (rule 6).
        unsafe { new.initialise(self.moved / 2, merged) };
        chains.into_iter().for_each(|chain| self.abandon(access, old, chain));
        Some(())
    }

    /// Marks the next chain as moved, and retires its overflow buckets.
    fn abandon(&mut self, access: Access<'_>, old: &Array, chain: ChainLock<'_>) {
        let position = ((self.moved as u64) << old.shift()) as u32;
        let mut link: Option<NonNull<Bucket>> = chain.head().link();
        chain.mark_moved();
        self.moved += 1;
        while let Some(bucket) = link {
            // SAFETY: the chain is frozen and out of the reach of new pins. Each link is read before
            // its bucket is retired.
            access.retire([unsafe {
                link = bucket.as_ref().link();
                Bucket::retire(bucket, position)
            }]);
        }
    }
}

fn lock(root: &Array, index: usize) -> Option<ChainLock<'_>> {
    // SAFETY: a root is initialised throughout.
    let bucket = |index| (index < root.len()).then(|| unsafe { root.bucket(index) });
    if let Some(ahead) = bucket(index + LOOKAHEAD) {
        // That chain is not locked, so its overflow buckets may go at any time.
        ahead.first_contents().for_each(|content| ErasedEntry::prefetch(content.address()));
    }
    bucket(index)?.try_lock().ok()
}

/// The entries and placeholders of a chain, with their hashes.
fn contents<'c>(chain: &'c ChainLock<'_>) -> impl Iterator<Item = (Content, KeyHash)> + 'c {
    chain.head().locations().filter_map(|location| {
        let content = location.content;
        // SAFETY: the lock keeps both alive (rules 4 and 7).
        let hash = unsafe {
            let of_entry = content.entry().map(|header| ErasedEntry::new(header).hash());
            of_entry.or_else(|| Some(content.placeholder()?.as_ref().hash()))
        };
        Some((content, hash?))
    })
}
