//! The concurrent hash table of type-erased entries, behind a safe interface.
//!
//! A [`Table`] is shared, and is used through a [`Pin`]. Its one [`Keeper`] belongs to whoever
//! holds the maintenance lock, and does all resizing and reclamation.
//!
//! # Access rules
//!
//! Safety comments cite these by number.
//!
//! 1. An entry is written only while it is [`Fresh`]. After that only its atomics change.
//!    One of those is its value, which changes only while the entry is linked.
//! 2. An entry's [`Kind`] was made for exactly the entry's key and value types, and outlives it.
//! 3. A bucket chain is written only under the lock bit of its first bucket, and never again once
//!    that is marked as moved. Anyone who is pinned may read it.
//! 4. Linking an entry makes its one [`Claim`], and unlinking it makes its one [`Unlinked`]. It is
//!    retired when the keeper has been given both, so either keeps it alive.
//! 5. Entries, displaced values, overflow buckets and bucket arrays are retired only by the keeper,
//!    only when a new pin can no longer reach them, and are freed only after a grace period. So
//!    whatever a pin reaches lives as long as the pin.
//! 6. A bucket of an array that is still being filled is uninitialised, and unreachable, until the
//!    old buckets that feed it are marked as moved.
//!
//! The orderings are argued in `bucket` (publication, locking, moving), `grace` (grace periods),
//! `kind` (its count), `seat` (pins), `thread` (lanes), `times` (idle expiry) and `value` (overwrites).

#![allow(unsafe_code)]

mod array;
mod batch;
mod bucket;
mod entry;
mod fresh;
mod grace;
mod guard;
#[cfg(feature = "metrics")]
mod hits;
mod keeper;
mod kind;
mod locked;
mod overwrite;
mod pin;
mod pool;
mod resize;
mod seat;
mod tally;
mod thread;
mod times;
mod value;

use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicPtr, Ordering, prefetch};
use array::Array;
pub use batch::Batch;
use bucket::Bucket;
pub use entry::{Claim, Entry, Erased, Hash, Unlinked};
pub use fresh::{Fresh, Terms};
pub use keeper::Keeper;
use keeper::Progress;
use kind::Kind;
pub use kind::{ByType, KindHandle, Listener, Role, Selector};
pub use locked::Locked;
pub use pin::{Cursor, Glance, Held, Pin, View};
pub use tally::{Count, Tally};
use thread::Domain;
pub use thread::{LANES, Lane};
pub use times::{Lifetime, NEVER, Times};
pub use value::{Displaced, Value};

/// The shared half of the table.
pub struct Table {
    /// The array at which every look-up starts. During a resize it leads on to its successor.
    root: AtomicPtr<Array>,
    /// [`Array::front`] of the root, which saves most look-ups a load. It is published as `root` is.
    front: AtomicPtr<Bucket>,
    domain: Domain,
    progress: Arc<CachePadded<Progress>>,
}

impl Table {
    /// An empty table, on which up to `lanes` threads at a time get a lane. If `tidy`, any other
    /// thread's pin may allocate now and then, so that it keeps less of the collector's memory.
    pub fn new(lanes: usize, tidy: bool) -> (Table, Keeper) {
        let (root, front) = Array::smallest();
        let table = Table {
            root: AtomicPtr::new(root.as_ptr()),
            front: AtomicPtr::new(front),
            domain: Domain::new(lanes),
            progress: Arc::default(),
        };
        let keeper = Keeper::new(&table, tidy);
        (table, keeper)
    }

    #[inline(always)]
    pub fn pin(&self) -> Pin<'_> {
        Pin::new(self)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: Hash) {
        prefetch(array::bucket_at(self.front.load(Ordering::Relaxed), hash.position));
    }

    /// Unique among all the tables that the process ever makes.
    #[inline]
    pub fn id(&self) -> u64 {
        self.domain.id()
    }

    /// Whether this thread holds a pin, and so would wait for a grace period in vain.
    pub fn is_pinned(&self) -> bool {
        self.domain.is_pinned()
    }

    /// Limits the allocations that are kept for reuse, beyond a few for each thread. It starts at 0.
    pub fn limit_spares(&self, bytes: usize) {
        self.domain.limit_spares(bytes);
    }

    /// Gives back the allocations that are kept for reuse, but for those that other threads have.
    pub fn free_spares(&self) {
        self.domain.free_spares();
    }

    /// The bytes that are sealed and not yet handed out to be freed.
    #[inline]
    pub fn backlog(&self) -> u64 {
        self.progress.backlog.load(Ordering::Relaxed)
    }

    /// A number that changes whenever a grace period ends.
    pub fn grace_periods(&self) -> u64 {
        self.progress.passed.load(Ordering::Relaxed)
    }
}

impl Drop for Table {
    /// Frees the buckets. Entries that are still linked are leaked, so unlink them first.
    fn drop(&mut self) {
        let mut next = NonNull::new(self.root.load(Ordering::Relaxed));
        let mut live = None;
        while let Some(array) = next {
            // SAFETY: there is no pin, and the root and its successor are not retired (rule 5).
            // `live` comes from the predecessor, and says which buckets are initialised (rule 6).
            (next, live) = unsafe { Array::dismantle(array, live) };
        }
    }
}
