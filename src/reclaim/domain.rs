//! One cache's threads and collector, and the way from the calling thread to its record.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use super::collector::Collector;
use super::counters::Counters;
use super::local::Local;
use super::reach::TableId;
use super::record::Record;
use super::threads::Threads;
use crate::sync::{Ordering::Relaxed, hint, per_thread};

/// How many domains a thread can use in turn, and still find each record by one comparison.
const SHORTCUTS: usize = 128;

/// A domain's id, and this thread's record in it. No domain has the id 0.
type Shortcut = Cell<(u64, NonNull<Record>)>;
/// One of the shortcuts, by its offset in bytes, which spares each call the arithmetic.
#[derive(Clone, Copy)]
struct ShortcutIndex(usize);

impl ShortcutIndex {
    fn new(index: usize) -> Self {
        Self(index % SHORTCUTS * size_of::<Shortcut>())
    }

    fn users(self) -> &'static hint::AtomicUsize {
        &SHORTCUT_USERS[self.0 / size_of::<Shortcut>()]
    }
}

const NO_SHORTCUT: (u64, NonNull<Record>) = (0, NonNull::dangling());

/// How many live domains use each shortcut.
static SHORTCUT_USERS: [hint::AtomicUsize; SHORTCUTS] =
    [const { hint::AtomicUsize::new(0) }; SHORTCUTS];

per_thread! {
    /// It has no destructor, so reaching it costs no check.
    static RECENT: [Shortcut; SHORTCUTS] = [const { Cell::new(NO_SHORTCUT) }; SHORTCUTS];
}
per_thread! {
    static MEMBERSHIPS: RefCell<Memberships> = RefCell::new(Memberships { by_id: BTreeMap::new(), kept: 0 });
}

struct Memberships {
    by_id: BTreeMap<u64, Membership>,
    /// How many were left when those of dead domains were last dropped.
    kept: usize,
}

/// A thread's ownership of a record, which ends when this is dropped.
struct Membership {
    record: NonNull<Record>,
    shortcut: ShortcutIndex,
    threads: Weak<Threads>,
}

impl Membership {
    /// Whether the domain is gone, and no guard is still to be dropped.
    fn is_finished(&self) -> bool {
        // SAFETY: the thread owns the record.
        let record = unsafe { self.record.as_ref() };
        record.is_orphaned() && !record.is_in_use()
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        with_shortcut(self.shortcut, |shortcut| {
            if shortcut.get().1 == self.record {
                shortcut.set(NO_SHORTCUT);
            }
        });
        // SAFETY: the thread owns the record, and the shortcut no longer leads to it.
        unsafe { Threads::release(self.threads.upgrade().as_deref(), self.record) };
    }
}

#[inline(always)]
fn with_shortcut<R>(index: ShortcutIndex, access: impl FnOnce(&Shortcut) -> R) -> Option<R> {
    // SAFETY: the offset is that of one of its elements.
    RECENT.try_with(|recent| access(unsafe { &*recent.as_ptr().byte_add(index.0) })).ok()
}

pub struct Domain {
    id: u64,
    shortcut: ShortcutIndex,
    tables: hint::AtomicU32,
    collector: Collector,
    /// Declared last, so that it is dropped after the collector has let go of the records.
    _exit: DomainExit,
}

/// Drops this thread's record along with its domain. Other threads drop theirs when they join more
/// domains, or end.
struct DomainExit(u64);

impl Drop for DomainExit {
    fn drop(&mut self) {
        let _ = MEMBERSHIPS.try_with(|memberships| {
            let Ok(mut memberships) = memberships.try_borrow_mut() else { return };
            // SAFETY: the thread owns the record.
            let is_unused = |own: &Membership| !unsafe { own.record.as_ref() }.is_in_use();
            if memberships.by_id.get(&self.0).is_some_and(is_unused) {
                memberships.by_id.remove(&self.0);
            }
        });
    }
}

/// The calling thread's record, for the length of one call.
pub struct Entered<'d> {
    local: Local<'d>,
    /// Set if the thread's thread-locals are gone, so that it has only borrowed the record.
    is_borrowed: bool,
}

impl Entered<'_> {
    #[inline]
    pub fn local(&self) -> Local<'_> {
        self.local
    }
}

impl Drop for Entered<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_borrowed {
            // SAFETY: the record was claimed for this call, and every `Local` of it borrowed `self`.
            unsafe { give_back(self.local) };
        }
    }
}

/// # Safety
///
/// The calling thread does not use the record again.
#[cold]
#[inline(never)]
unsafe fn give_back(local: Local<'_>) {
    // SAFETY: the caller's promise.
    unsafe { Threads::release(Some(local.collector().threads()), local.record().into()) };
}

impl Domain {
    pub fn new() -> Self {
        static NEXT_ID: hint::AtomicU64 = hint::AtomicU64::new(1);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        // Starting from the id spreads domains that are made at the same moment.
        let candidates =
            (0..SHORTCUTS).map(|offset| ShortcutIndex::new((id as usize).wrapping_add(offset)));
        let shortcut = candidates
            .min_by_key(|index| index.users().load(Relaxed))
            .expect("there are shortcuts");
        shortcut.users().fetch_add(1, Relaxed);
        let collector = Collector::new();
        Self { id, shortcut, tables: 0.into(), collector, _exit: DomainExit(id) }
    }

    /// Unique among all the domains that the process ever makes.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    #[inline]
    pub fn collector(&self) -> &Collector {
        &self.collector
    }

    pub fn new_table_id(&self) -> TableId {
        TableId::next(&self.tables)
    }

    /// `preferred` picks one of each thread's rows. Sets that are used together should differ in it.
    pub fn new_counters(&self, preferred: usize) -> Counters {
        Counters::new(Arc::clone(self.collector.threads()), preferred)
    }

    /// This thread's record, if it has a shortcut. The caller keeps the result only for its own call.
    #[inline(always)]
    pub fn current(&self) -> Option<Local<'_>> {
        let (id, record) = with_shortcut(self.shortcut, Cell::get)?;
        if id != self.id {
            crate::sync::cold_path();
            return None;
        }
        // SAFETY: the thread owns the record until it or the domain ends, and a call ends before either.
        Some(unsafe { Local::new(self, record.as_ref()) })
    }

    /// Counts a call. It never waits. A thread's first call allocates.
    #[inline(always)]
    pub fn enter(&self) -> Entered<'_> {
        let (record, is_borrowed) = match self.current() {
            Some(local) => (local.record(), false),
            None => self.enter_without_shortcut(),
        };
        // SAFETY: as in `current`, or else the thread owns the record until the result is dropped.
        let local = unsafe { Local::new(self, record) };
        local.ticker().count_entry();
        Entered { local, is_borrowed }
    }

    /// With the record comes whether it is only borrowed.
    #[cold]
    #[inline(never)]
    fn enter_without_shortcut(&self) -> (&Record, bool) {
        let threads = self.collector.threads();
        let own = MEMBERSHIPS.try_with(|memberships| self.join(memberships)).ok().flatten();
        // SAFETY: the thread owns the record, which keeps it alive.
        (unsafe { own.unwrap_or_else(|| threads.claim()).as_ref() }, own.is_none())
    }

    /// Finds or claims this thread's record, and gives it a shortcut.
    fn join(&self, memberships: &RefCell<Memberships>) -> Option<NonNull<Record>> {
        // The borrow fails only if the global allocator calls the cache.
        let Memberships { by_id, kept } = &mut *memberships.try_borrow_mut().ok()?;
        // Only when their number has grown by an eighth, so that joining is O(1) on average.
        if by_id.len() > *kept + *kept / 8 || by_id.len() < *kept / 2 {
            by_id.retain(|_, membership| !membership.is_finished());
            *kept = by_id.len();
        }
        let threads = self.collector.threads();
        let new = || Membership {
            record: threads.claim(),
            shortcut: self.shortcut,
            threads: Arc::downgrade(threads),
        };
        let record = by_id.entry(self.id).or_insert_with(new).record;
        with_shortcut(self.shortcut, |shortcut| shortcut.set((self.id, record)));
        Some(record)
    }

    /// Drops the records of threads that have ended, if there are many or `always` is set. `empty` acts as each
    /// of those threads for the last time.
    pub fn trim_threads(&self, always: bool, mut empty: impl FnMut(Local<'_>)) {
        let threads = self.collector.threads();
        if always || threads.is_mostly_vacant() {
            threads.trim(|record| {
                // SAFETY: this thread owns the record during the call.
                empty(unsafe { Local::new(self, record) });
                self.collector.gather_from(record);
            });
        }
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        self.shortcut.users().fetch_sub(1, Relaxed);
    }
}
