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

use super::pin::PinGuard;
use super::pool::{LocalPool, SharedPool};
use super::reservation::{LANES, Reservation, Reservations, ThreadSlot};
use crate::sync::{AtomicBool, AtomicU64, Ordering, fence, hint, per_thread};

/// One table's collector and lanes.
pub struct Domain {
    id: u64,
    reservations: Arc<Reservations>,
    collector: Collector,
    /// Whether any thread has pinned the collector. It is argued in `grace`.
    uses_collector: AtomicBool,
    slots: Arc<Slots>,
    shared: Arc<SharedPool>,
}

struct Slots {
    /// A set bit for each lane that is not to be had.
    taken: AtomicU64,
    /// How many registrations have ended since the collector last asked. Only a hint.
    departures: hint::AtomicUsize,
}

/// One thread's membership of one domain.
struct Local {
    id: u64,
    /// Its reservation, if it has a lane.
    reservation: Option<(Arc<Reservations>, usize)>,
    /// With a lane, only if it has drained beside a thread that has none.
    handle: OnceCell<LocalHandle>,
    /// Dead once the domain is.
    slots: Weak<Slots>,
    /// How many of the collector's marks this thread has run.
    marks: Cell<u32>,
    /// Only with a lane of its own, so that the number of stashes is bounded.
    pool: Option<LocalPool>,
}

/// This thread's local of one domain, and its reservation, each with the domain's id. A local clears them when it is
/// dropped.
struct Shortcut {
    local: Cell<(u64, NonNull<Local>)>,
    reservation: Cell<(u64, NonNull<Reservation>)>,
}

const SHORTCUTS: usize = 8;

/// No domain has this id.
const fn nobody<T>() -> (u64, NonNull<T>) {
    (0, NonNull::dangling())
}

per_thread! {
    /// Indexed by domain id. It has no destructor, so reaching it costs no check.
    static RECENT: [Shortcut; SHORTCUTS] =
        [const { Shortcut { local: Cell::new(nobody()), reservation: Cell::new(nobody()) } }; SHORTCUTS];
}
per_thread! {
    /// Owns the locals, sorted by id.
    static LOCALS: RefCell<Vec<Rc<Local>>> = RefCell::new(Vec::new());
}

#[inline]
fn with_shortcut<R>(id: u64, access: impl FnOnce(&Shortcut) -> R) -> Option<R> {
    RECENT.try_with(|recent| access(&recent[id as usize % SHORTCUTS])).ok()
}

/// Gives `access` this thread's local of the domain `id`, if it has a shortcut. `access` must not
/// end that domain.
#[inline(always)]
fn with_local<R>(id: u64, access: impl FnOnce(&Local) -> Option<R>) -> Option<R> {
    let (_, local) =
        with_shortcut(id, |shortcut| shortcut.local.get()).filter(|found| found.0 == id)?;
    // SAFETY: it names a live local of this thread. That is dropped only when the thread or the domain ends.
    access(unsafe { local.as_ref() })
}

/// `access` runs no user code.
#[inline(always)]
pub fn with_pool<R>(id: u64, access: impl FnOnce(&LocalPool) -> Option<R>) -> Option<R> {
    with_local(id, |local| access(local.pool.as_ref()?))
}

impl Domain {
    pub fn new(lanes: usize) -> Self {
        // In sequence, so that the caches of a process seldom share a shortcut.
        static NEXT_ID: hint::AtomicU64 = hint::AtomicU64::new(1);
        let lanes = lanes.min(LANES);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            reservations: Arc::new(Reservations::new((1..=lanes).map(ThreadSlot))),
            collector: Collector::new(),
            uses_collector: AtomicBool::new(false),
            slots: Arc::new(Slots {
                taken: AtomicU64::new(u64::MAX.checked_shl(lanes as u32).unwrap_or(0)),
                departures: hint::AtomicUsize::new(0),
            }),
            shared: Arc::default(),
        }
    }

    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn reservations(&self) -> &[Reservation] {
        &self.reservations
    }

    pub fn uses_collector(&self) -> bool {
        self.uses_collector.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn pin(&self) -> PinGuard {
        match with_shortcut(self.id, |shortcut| shortcut.reservation.get()) {
            // SAFETY: it is the reservation of this thread's local, which keeps it alive.
            Some((id, reservation)) if id == self.id => unsafe {
                PinGuard::on(reservation.as_ref())
            },
            _ => self.pin_otherwise(),
        }
    }

    #[cold]
    #[inline(never)]
    fn pin_otherwise(&self) -> PinGuard {
        let local = self.local();
        match local.and_then(Local::reservation) {
            // SAFETY: as in `pin`.
            Some(reservation) => unsafe { PinGuard::on(reservation) },
            None => PinGuard::in_collector(self.pin_collector_as(local)),
        }
    }

    pub fn pin_collector(&self) -> crossbeam_epoch::Guard {
        self.pin_collector_as(self.local())
    }

    #[inline(always)]
    fn pin_collector_as(&self, local: Option<&Local>) -> crossbeam_epoch::Guard {
        match local.and_then(|local| local.handle.get()) {
            Some(handle) => handle.pin(),
            None => self.register(local),
        }
    }

    /// Joins the collector, and pins it. With no local, the registration lasts as long as the guard.
    #[cold]
    fn register(&self, local: Option<&Local>) -> crossbeam_epoch::Guard {
        self.uses_collector.store(true, Ordering::Relaxed);
        // Unseen by loom: its collector fences on the pin that follows, which would do as well.
        fence(Ordering::SeqCst);
        let handle = self.collector.register();
        let guard = handle.pin();
        if local.is_none_or(|local| local.handle.set(handle).is_err()) {
            self.slots.departures.fetch_add(1, Ordering::Relaxed);
        }
        guard
    }

    /// How many registrations have ended since the last call. Each left a node in the collector's queue.
    pub fn take_departures(&self) -> usize {
        match self.slots.departures.load(Ordering::Relaxed) {
            0 => 0,
            _ => self.slots.departures.swap(0, Ordering::Relaxed),
        }
    }

    pub fn limit_spares(&self, bytes: usize) {
        self.shared.set_max_bytes(bytes);
    }

    /// Frees the shared's spare allocations, and this thread's.
    pub fn free_spares(&self) {
        self.shared.clear();
        with_pool(self.id, |pool| pool.clear());
    }

    pub fn is_pinned(&self) -> bool {
        self.local().is_some_and(Local::is_pinned)
    }

    /// This thread's local, for the rest of the caller's call. `None` if the thread can no longer keep one.
    #[inline(always)]
    fn local(&self) -> Option<&Local> {
        let local = with_local(self.id, |local| Some(NonNull::from(local)));
        // SAFETY: as in `with_local`. The domain is borrowed, and a call ends before its thread does.
        Some(unsafe { local.or_else(|| self.find_local())?.as_ref() })
    }

    /// Finds or makes this thread's local, and gives it a shortcut.
    #[cold]
    fn find_local(&self) -> Option<NonNull<Local>> {
        let find = |locals: &RefCell<Vec<Rc<Local>>>| {
            // The borrow fails only if the global allocator calls the cache.
            let mut locals = locals.try_borrow_mut().ok()?;
            let index = locals.binary_search_by_key(&self.id, |m| m.id).unwrap_or_else(|_| {
                locals.retain(|local| local.slots.strong_count() > 0 || local.is_pinned());
                let index = locals.partition_point(|local| local.id < self.id);
                locals.insert(index, Rc::new(self.join()));
                index
            });
            let local = &*locals[index];
            with_shortcut(self.id, |shortcut| {
                shortcut.local.set((self.id, local.into()));
                shortcut.reservation.set(
                    local
                        .reservation()
                        .map_or(nobody(), |reservation| (self.id, reservation.into())),
                );
            });
            Some(local.into())
        };
        LOCALS.try_with(find).ok().flatten()
    }

    fn join(&self) -> Local {
        let take_lowest = |taken: u64| Some(taken | taken.checked_add(1)?);
        // Unseen by loom: the fence of the pin that follows does as well there.
        let lane = self.slots.taken.fetch_update(Ordering::Acquire, Ordering::Relaxed, take_lowest);
        let index = lane.ok().map(|taken| taken.trailing_ones() as usize);
        let index = index.or_else(|| self.reservations.iter().position(Reservation::inherit));
        Local {
            id: self.id,
            reservation: index.map(|index| (Arc::clone(&self.reservations), index)),
            handle: OnceCell::new(),
            slots: Arc::downgrade(&self.slots),
            marks: Cell::new(0),
            pool: index.map(|_| LocalPool::new(Arc::clone(&self.shared))),
        }
    }
}

impl Drop for Domain {
    /// Drops this thread's local, unless a guard is still to be dropped. The others go when their threads next
    /// join a domain, or end.
    fn drop(&mut self) {
        self.shared.clear();
        let _ = LOCALS.try_with(|locals| {
            if let Ok(mut locals) = locals.try_borrow_mut() {
                locals.retain(|local| local.id != self.id || local.is_pinned());
            }
        });
    }
}

impl Local {
    fn reservation(&self) -> Option<&Reservation> {
        self.reservation.as_ref().map(|(reservations, index)| &reservations[*index])
    }

    fn is_pinned(&self) -> bool {
        self.reservation().is_some_and(Reservation::is_pinned)
            || self.handle.get().is_some_and(LocalHandle::is_pinned)
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        with_shortcut(self.id, |shortcut| {
            (shortcut.local.set(nobody()), shortcut.reservation.set(nobody()))
        });
        #[cfg(feature = "metrics")]
        super::hits::forget();
        if let Some(reservation) = self.reservation().filter(|reservation| reservation.is_pinned())
        {
            // The guard is forgotten, or in a thread-local that goes later, perhaps after the table. So the
            // lane passes on through the reservation, and must not be given back below.
            reservation.leave();
            self.reservation = None;
        }
        let Some(slots) = self.slots.upgrade() else { return };
        if self.handle.get().is_some() {
            slots.departures.fetch_add(1, Ordering::Relaxed);
        }
        if let Some((_, index)) = self.reservation {
            slots.taken.fetch_and(!(1 << index), Ordering::Release);
        }
    }
}

/// Called by a mark of the domain `id`, on whichever thread the collector runs it.
///
/// That thread has just taken a 2 KB node off the collector's queue, and would keep up to 64 of them
/// for as long as it idled. So every few marks it hands them back, at the cost of an allocation.
pub fn tidy(id: u64) {
    with_local(id, |local| {
        local.marks.set((local.marks.get() + 1) % 4);
        local.handle.get().filter(|_| local.marks.get() == 0).map(|handle| handle.pin().flush())
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lane_comes_back_from_a_thread_whose_guard_outlived_its_member() {
        thread_local!(static EARLY: Cell<Option<PinGuard>> = const { Cell::new(None) });
        let domain = Arc::new(Domain::new(1));
        for _ in 0..3 {
            let domain = Arc::clone(&domain);
            let pin_to_the_end = move || {
                EARLY.set(None);
                let guard = domain.pin();
                assert!(guard.reservation().is_some());
                EARLY.set(Some(guard));
            };
            std::thread::spawn(pin_to_the_end).join().unwrap();
        }
        assert_eq!(
            Arc::strong_count(&domain.reservations),
            1,
            "the reservations go with the domain"
        );
    }

    /// AddressSanitizer is what sees a reservation that was freed too soon.
    #[test]
    fn a_leaked_guard_finds_its_seat_after_its_member_and_domain_have_gone() {
        let domain = Domain::new(1);
        let guard = domain.pin();
        let reservations = Arc::downgrade(&domain.reservations);
        drop(domain);
        LOCALS.with(|locals| locals.borrow_mut().clear());
        assert_eq!(reservations.strong_count(), 0);
        assert!(guard.reservation().unwrap().is_pinned());
    }
}
