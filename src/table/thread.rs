//! What a thread keeps for each table: its handle on the table's collector, its lane, and its
//! spare allocations.
//!
//! # Orderings
//!
//! A lane is a bit of one word. It is given back with `Release` and taken with `Acquire`, so its
//! next owner, who counts with plain loads and stores, starts from the last owner's counts.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use super::pool::{Depot, Stash};
use crate::sync::{AtomicU64, Ordering, hint::AtomicUsize, per_thread};

/// The most threads that can have a lane on one table at a time.
pub const LANES: usize = 64;

/// A number from 1 up that only this thread uses on this table, or [`Lane::SHARED`].
#[derive(Clone, Copy)]
pub struct Lane(usize);

impl Lane {
    /// The lane of every thread that has none of its own.
    pub const SHARED: Lane = Lane(LANES + 1);

    #[inline]
    pub fn index(self) -> usize {
        self.0
    }
}

/// One table's collector and lanes.
pub(super) struct Domain {
    id: u64,
    collector: Collector,
    lanes: usize,
    roll: Arc<Roll>,
    depot: Arc<Depot>,
}

struct Roll {
    /// A set bit for each lane that is not to be had.
    taken: AtomicU64,
    /// How many registrations have ended since the keeper last asked. Only a hint.
    departures: AtomicUsize,
}

/// One thread's membership of one domain.
struct Member {
    id: u64,
    handle: LocalHandle,
    lane: Lane,
    /// Dead once the domain is.
    roll: Weak<Roll>,
    /// How many of the keeper's marks this thread has run.
    marks: Cell<u32>,
    /// Only with a lane of its own, so that the number of stashes is bounded.
    stash: Option<Stash>,
}

/// A domain's id, and this thread's member. A member clears its shortcut when it is dropped.
type Shortcut = Cell<(u64, NonNull<Member>)>;
const SHORTCUTS: usize = 8;
/// No domain has this id.
const NO_SHORTCUT: (u64, NonNull<Member>) = (0, NonNull::dangling());

per_thread! {
    /// Indexed by domain id. It has no destructor, so reaching it costs no check.
    static RECENT: [Shortcut; SHORTCUTS] = [const { Cell::new(NO_SHORTCUT) }; SHORTCUTS];
}
per_thread! {
    /// Owns the members, sorted by id.
    static MEMBERS: RefCell<Vec<Rc<Member>>> = RefCell::new(Vec::new());
}

#[inline]
fn with_shortcut<R>(id: u64, access: impl FnOnce(&Shortcut) -> R) -> Option<R> {
    RECENT.try_with(|recent| access(&recent[id as usize % SHORTCUTS])).ok()
}

/// Gives `access` this thread's member of the domain `id`, if it has a shortcut. `access` must not
/// end that domain.
#[inline(always)]
fn with_member<R>(id: u64, access: impl FnOnce(&Member) -> Option<R>) -> Option<R> {
    let (_, member) = with_shortcut(id, Cell::get).filter(|shortcut| shortcut.0 == id)?;
    // SAFETY: as in `Domain::pin`.
    access(unsafe { member.as_ref() })
}

/// `access` runs no user code.
#[inline(always)]
pub(super) fn with_stash<R>(id: u64, access: impl FnOnce(&Stash) -> Option<R>) -> Option<R> {
    with_member(id, |member| access(member.stash.as_ref()?))
}

impl Domain {
    pub fn new(lanes: usize) -> Self {
        // Only uniqueness matters, so this need not be loom's.
        static NEXT_ID: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
        let lanes = lanes.min(LANES);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            collector: Collector::new(),
            lanes,
            roll: Arc::new(Roll {
                taken: AtomicU64::new(u64::MAX.checked_shl(lanes as u32).unwrap_or(0)),
                departures: AtomicUsize::new(0),
            }),
            depot: Arc::default(),
        }
    }

    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn lanes(&self) -> usize {
        self.lanes
    }

    #[inline(always)]
    pub fn pin(&self) -> (Guard, Lane) {
        let member = match with_shortcut(self.id, Cell::get) {
            Some((id, member)) if id == self.id => member,
            _ => match self.member() {
                Some(member) => member,
                None => return (self.pin_once(), Lane::SHARED),
            },
        };
        // SAFETY: it names a live member of this thread. That is dropped only when the thread or
        // the domain ends, and pinning does neither.
        let member = unsafe { member.as_ref() };
        (member.handle.pin(), member.lane)
    }

    /// For a thread whose thread-locals are gone. The guard keeps the registration alive.
    #[cold]
    fn pin_once(&self) -> Guard {
        self.roll.departures.fetch_add(1, Ordering::Relaxed);
        self.collector.register().pin()
    }

    /// How many registrations have ended since the last call. Each left a node in the collector's queue.
    pub fn take_departures(&self) -> usize {
        match self.roll.departures.load(Ordering::Relaxed) {
            0 => 0,
            _ => self.roll.departures.swap(0, Ordering::Relaxed),
        }
    }

    pub fn limit_spares(&self, bytes: usize) {
        self.depot.set_max_bytes(bytes);
    }

    /// Frees the depot's spare allocations, and this thread's.
    pub fn free_spares(&self) {
        self.depot.clear();
        with_stash(self.id, |stash| stash.clear());
    }

    pub fn is_pinned(&self) -> bool {
        // SAFETY: as in `pin`.
        self.member().is_some_and(|member| unsafe { member.as_ref() }.handle.is_pinned())
    }

    /// Finds or makes this thread's member. `None` if the thread can no longer keep one.
    #[cold]
    fn member(&self) -> Option<NonNull<Member>> {
        let find = |members: &RefCell<Vec<Rc<Member>>>| {
            // The borrow fails only if the global allocator calls the cache.
            let mut members = members.try_borrow_mut().ok()?;
            let index = members.binary_search_by_key(&self.id, |m| m.id).unwrap_or_else(|_| {
                members.retain(|member| member.roll.strong_count() > 0);
                let index = members.partition_point(|member| member.id < self.id);
                members.insert(index, Rc::new(self.join()));
                index
            });
            let member = NonNull::from(&*members[index]);
            with_shortcut(self.id, |shortcut| shortcut.set((self.id, member)));
            Some(member)
        };
        MEMBERS.try_with(find).ok().flatten()
    }

    fn join(&self) -> Member {
        let take_lowest = |taken: u64| Some(taken | taken.checked_add(1)?);
        // Unseen by loom: its collector fences on the pin that follows, which would do as well.
        let lane = self.roll.taken.fetch_update(Ordering::Acquire, Ordering::Relaxed, take_lowest);
        Member {
            id: self.id,
            handle: self.collector.register(),
            lane: lane.map_or(Lane::SHARED, |taken| Lane(taken.trailing_ones() as usize + 1)),
            roll: Arc::downgrade(&self.roll),
            marks: Cell::new(0),
            stash: lane.is_ok().then(|| Stash::new(Arc::clone(&self.depot))),
        }
    }
}

impl Drop for Domain {
    /// Drops this thread's member. Other threads drop theirs when they next join a domain, or end.
    fn drop(&mut self) {
        self.depot.clear();
        let _ = MEMBERS.try_with(|members| {
            if let Ok(mut members) = members.try_borrow_mut() {
                members.retain(|member| member.id != self.id);
            }
        });
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        with_shortcut(self.id, |shortcut| shortcut.set(NO_SHORTCUT));
        #[cfg(feature = "metrics")]
        super::hits::forget();
        let Some(roll) = self.roll.upgrade() else { return };
        roll.departures.fetch_add(1, Ordering::Relaxed);
        if self.lane.0 <= LANES {
            roll.taken.fetch_and(!(1 << (self.lane.0 - 1)), Ordering::Release);
        }
    }
}

/// Called by a mark of the domain `id`, on whichever thread the collector runs it.
///
/// That thread has just taken a 2 KB node off the collector's queue, and would keep up to 64 of them
/// for as long as it idled. So every few marks it hands them back, at the cost of an allocation.
pub(super) fn tidy(id: u64) {
    with_member(id, |member| {
        member.marks.set((member.marks.get() + 1) % 4);
        (member.marks.get() == 0).then(|| member.handle.pin().flush())
    });
}
