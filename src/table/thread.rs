//! What a thread keeps for each table: its lane and spare allocations, or else a handle on the table's
//! collector.
//!
//! # Orderings
//!
//! A lane is a bit of one word. It is given back with `Release` and taken with `Acquire`, so its
//! next owner, who counts with plain loads and stores, starts from the last owner's counts.

use std::cell::{Cell, OnceCell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use crossbeam_epoch::{Collector, LocalHandle};

use super::guard::Guard;
use super::pool::{Depot, Stash};
use super::seat::{Seat, Seats};
use crate::sync::{AtomicBool, AtomicU64, Ordering, fence, hint, per_thread};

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
    seats: Arc<Seats>,
    collector: Collector,
    /// Whether any thread has pinned the collector. It is argued in `grace`.
    uses_collector: AtomicBool,
    roll: Arc<Roll>,
    depot: Arc<Depot>,
}

struct Roll {
    /// A set bit for each lane that is not to be had.
    taken: AtomicU64,
    /// How many registrations have ended since the keeper last asked. Only a hint.
    departures: hint::AtomicUsize,
}

/// One thread's membership of one domain.
struct Member {
    id: u64,
    /// Its seat, if it has a lane.
    seat: Option<(Arc<Seats>, usize)>,
    /// With a lane, only if it has drained beside a thread that has none.
    handle: OnceCell<LocalHandle>,
    /// Dead once the domain is.
    roll: Weak<Roll>,
    /// How many of the keeper's marks this thread has run.
    marks: Cell<u32>,
    /// Only with a lane of its own, so that the number of stashes is bounded.
    stash: Option<Stash>,
}

/// This thread's member of one domain, and its seat, each with the domain's id. A member clears them when it is
/// dropped.
struct Shortcut {
    member: Cell<(u64, NonNull<Member>)>,
    seat: Cell<(u64, NonNull<Seat>)>,
}

const SHORTCUTS: usize = 8;

/// No domain has this id.
const fn nobody<T>() -> (u64, NonNull<T>) {
    (0, NonNull::dangling())
}

per_thread! {
    /// Indexed by domain id. It has no destructor, so reaching it costs no check.
    static RECENT: [Shortcut; SHORTCUTS] =
        [const { Shortcut { member: Cell::new(nobody()), seat: Cell::new(nobody()) } }; SHORTCUTS];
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
    let (_, member) =
        with_shortcut(id, |shortcut| shortcut.member.get()).filter(|found| found.0 == id)?;
    // SAFETY: it names a live member of this thread. That is dropped only when the thread or the domain ends.
    access(unsafe { member.as_ref() })
}

/// `access` runs no user code.
#[inline(always)]
pub(super) fn with_stash<R>(id: u64, access: impl FnOnce(&Stash) -> Option<R>) -> Option<R> {
    with_member(id, |member| access(member.stash.as_ref()?))
}

impl Domain {
    pub fn new(lanes: usize) -> Self {
        // In sequence, so that the caches of a process seldom share a shortcut.
        static NEXT_ID: hint::AtomicU64 = hint::AtomicU64::new(1);
        let lanes = lanes.min(LANES);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            seats: Arc::new(Seats::new((1..=lanes).map(Lane))),
            collector: Collector::new(),
            uses_collector: AtomicBool::new(false),
            roll: Arc::new(Roll {
                taken: AtomicU64::new(u64::MAX.checked_shl(lanes as u32).unwrap_or(0)),
                departures: hint::AtomicUsize::new(0),
            }),
            depot: Arc::default(),
        }
    }

    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn seats(&self) -> &[Seat] {
        &self.seats
    }

    pub fn uses_collector(&self) -> bool {
        self.uses_collector.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn pin(&self) -> Guard {
        match with_shortcut(self.id, |shortcut| shortcut.seat.get()) {
            // SAFETY: it is the seat of this thread's member, which keeps it alive.
            Some((id, seat)) if id == self.id => unsafe { Guard::on(seat.as_ref()) },
            _ => self.pin_otherwise(),
        }
    }

    #[cold]
    #[inline(never)]
    fn pin_otherwise(&self) -> Guard {
        let member = self.member();
        match member.and_then(Member::seat) {
            // SAFETY: as in `pin`.
            Some(seat) => unsafe { Guard::on(seat) },
            None => Guard::in_collector(self.pin_collector_as(member)),
        }
    }

    pub fn pin_collector(&self) -> crossbeam_epoch::Guard {
        self.pin_collector_as(self.member())
    }

    #[inline(always)]
    fn pin_collector_as(&self, member: Option<&Member>) -> crossbeam_epoch::Guard {
        match member.and_then(|member| member.handle.get()) {
            Some(handle) => handle.pin(),
            None => self.register(member),
        }
    }

    /// Joins the collector, and pins it. With no member, the registration lasts as long as the guard.
    #[cold]
    fn register(&self, member: Option<&Member>) -> crossbeam_epoch::Guard {
        self.uses_collector.store(true, Ordering::Relaxed);
        // Unseen by loom: its collector fences on the pin that follows, which would do as well.
        fence(Ordering::SeqCst);
        let handle = self.collector.register();
        let guard = handle.pin();
        if member.is_none_or(|member| member.handle.set(handle).is_err()) {
            self.roll.departures.fetch_add(1, Ordering::Relaxed);
        }
        guard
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
        self.member().is_some_and(Member::is_pinned)
    }

    /// This thread's member, for the rest of the caller's call. `None` if the thread can no longer keep one.
    #[inline(always)]
    fn member(&self) -> Option<&Member> {
        let member = with_member(self.id, |member| Some(NonNull::from(member)));
        // SAFETY: as in `with_member`. The domain is borrowed, and a call ends before its thread does.
        Some(unsafe { member.or_else(|| self.find_member())?.as_ref() })
    }

    /// Finds or makes this thread's member, and gives it a shortcut.
    #[cold]
    fn find_member(&self) -> Option<NonNull<Member>> {
        let find = |members: &RefCell<Vec<Rc<Member>>>| {
            // The borrow fails only if the global allocator calls the cache.
            let mut members = members.try_borrow_mut().ok()?;
            let index = members.binary_search_by_key(&self.id, |m| m.id).unwrap_or_else(|_| {
                members.retain(|member| member.roll.strong_count() > 0 || member.is_pinned());
                let index = members.partition_point(|member| member.id < self.id);
                members.insert(index, Rc::new(self.join()));
                index
            });
            let member = &*members[index];
            with_shortcut(self.id, |shortcut| {
                shortcut.member.set((self.id, member.into()));
                shortcut.seat.set(member.seat().map_or(nobody(), |seat| (self.id, seat.into())));
            });
            Some(member.into())
        };
        MEMBERS.try_with(find).ok().flatten()
    }

    fn join(&self) -> Member {
        let take_lowest = |taken: u64| Some(taken | taken.checked_add(1)?);
        // Unseen by loom: the fence of the pin that follows does as well there.
        let lane = self.roll.taken.fetch_update(Ordering::Acquire, Ordering::Relaxed, take_lowest);
        let index = lane.ok().map(|taken| taken.trailing_ones() as usize);
        let index = index.or_else(|| self.seats.iter().position(Seat::inherit));
        Member {
            id: self.id,
            seat: index.map(|index| (Arc::clone(&self.seats), index)),
            handle: OnceCell::new(),
            roll: Arc::downgrade(&self.roll),
            marks: Cell::new(0),
            stash: index.map(|_| Stash::new(Arc::clone(&self.depot))),
        }
    }
}

impl Drop for Domain {
    /// Drops this thread's member, unless a guard is still to be dropped. The others go when their threads next
    /// join a domain, or end.
    fn drop(&mut self) {
        self.depot.clear();
        let _ = MEMBERS.try_with(|members| {
            if let Ok(mut members) = members.try_borrow_mut() {
                members.retain(|member| member.id != self.id || member.is_pinned());
            }
        });
    }
}

impl Member {
    fn seat(&self) -> Option<&Seat> {
        self.seat.as_ref().map(|(seats, index)| &seats[*index])
    }

    fn is_pinned(&self) -> bool {
        self.seat().is_some_and(Seat::is_pinned)
            || self.handle.get().is_some_and(LocalHandle::is_pinned)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        with_shortcut(self.id, |shortcut| {
            (shortcut.member.set(nobody()), shortcut.seat.set(nobody()))
        });
        #[cfg(feature = "metrics")]
        super::hits::forget();
        if let Some(seat) = self.seat().filter(|seat| seat.is_pinned()) {
            // The guard is forgotten, or in a thread-local that goes later, perhaps after the table. So the
            // lane passes on through the seat, and must not be given back below.
            seat.leave();
            self.seat = None;
        }
        let Some(roll) = self.roll.upgrade() else { return };
        if self.handle.get().is_some() {
            roll.departures.fetch_add(1, Ordering::Relaxed);
        }
        if let Some((_, index)) = self.seat {
            roll.taken.fetch_and(!(1 << index), Ordering::Release);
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
        member.handle.get().filter(|_| member.marks.get() == 0).map(|handle| handle.pin().flush())
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lane_comes_back_from_a_thread_whose_guard_outlived_its_member() {
        thread_local!(static EARLY: Cell<Option<Guard>> = const { Cell::new(None) });
        let domain = Arc::new(Domain::new(1));
        for _ in 0..3 {
            let domain = Arc::clone(&domain);
            let pin_to_the_end = move || {
                EARLY.set(None);
                let guard = domain.pin();
                assert!(guard.seat().is_some());
                EARLY.set(Some(guard));
            };
            std::thread::spawn(pin_to_the_end).join().unwrap();
        }
        assert_eq!(Arc::strong_count(&domain.seats), 1, "the seats go with the domain");
    }

    /// AddressSanitizer is what sees a seat that was freed too soon.
    #[test]
    fn a_leaked_guard_finds_its_seat_after_its_member_and_domain_have_gone() {
        let domain = Domain::new(1);
        let guard = domain.pin();
        let seats = Arc::downgrade(&domain.seats);
        drop(domain);
        MEMBERS.with(|members| members.borrow_mut().clear());
        assert_eq!(seats.strong_count(), 0);
        assert!(guard.seat().unwrap().is_pinned());
    }
}
