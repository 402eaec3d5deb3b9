//! Grace periods: finding out when every pin that could reach a batch has ended.
//!
//! Threads with a lane pin their reservations, which the collector watches. Any others pin the collector. It runs
//! deferred work inside their pins, or not for as long as they idle, so it is given only a mark.
//!
//! # Orderings
//!
//! An unlink happens before its token reaches the collector, and so before its batch is sealed. Batches are
//! sealed in order, so a later batch's grace period covers the earlier ones.
//!
//! - **Reservations** are argued in `reservation`.
//! - **Marks.** The collector runs one only after every pin that began before it was deferred has ended.
//!   It is `Release` and the collector reads it with `Acquire`, which carries that on to the free.
//! - **Leaving the collector out.** A thread says that it is about to use the collector, and then fences.
//!   The collector asks after the fence that starts a watch. If nobody has said so yet, whoever does will see
//!   all the unlinks that the watch is for.

use std::num::NonZero;
use std::sync::Arc;

use super::domain::{self, Domain};
use super::reservation::Watch;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Release};

/// The batches are numbered from 1.
pub struct Grace {
    watch: Watch,
    /// The latest batch that `watch` is for.
    watched: u64,
    /// The latest batch that no reservation's pin can reach.
    unseated: u64,
    /// Made once a thread without a lane has pinned.
    marks: Option<Marks>,
    tidy: bool,
}

struct Marks {
    /// The latest batch that none of the collector's pins can reach.
    passed: Arc<AtomicU64>,
    /// The batches that the last two marks were deferred for. No more than two are outstanding, so
    /// that the collector's queue stays short while a guard is held.
    deferred: [u64; 2],
    /// About how many nodes threads that have ended left in the collector's queue, ahead of the marks.
    clutter: usize,
}

impl Grace {
    pub fn new(tidy: bool) -> Self {
        Self { watch: Watch::default(), watched: 0, unseated: 0, marks: None, tidy }
    }

    /// The latest batch whose grace period has passed.
    pub fn passed(&self) -> u64 {
        self.marks.as_ref().map_or(u64::MAX, Marks::passed).min(self.unseated)
    }

    /// Starts a grace period for the batches up to `latest`, and tries to end it, which succeeds if no
    /// thread is pinned. `departures` is from [`Domain::take_departures`].
    pub fn advance(&mut self, domain: &Domain, latest: u64, departures: usize, thorough: bool) {
        while self.unseated < latest && self.watch.is_over(domain.reservations()) {
            self.unseated = self.watched;
            if self.watched < latest {
                self.watched = latest;
                self.watch.start(domain.reservations());
                if self.marks.is_none() && domain.uses_collector() {
                    self.marks = Some(Marks::after(self.unseated));
                }
            }
        }
        if departures > 0 {
            self.marks.get_or_insert_with(|| Marks::after(self.unseated));
        }
        if let Some(marks) = &mut self.marks {
            marks.clutter = marks.clutter.saturating_add(departures);
            marks.advance(domain, latest, thorough, self.tidy);
        }
    }
}

impl Marks {
    fn after(passed: u64) -> Self {
        Self { passed: Arc::new(AtomicU64::new(passed)), deferred: [0; 2], clutter: 0 }
    }

    fn passed(&self) -> u64 {
        self.passed.load(Acquire)
    }

    /// A grace period takes two steps of the collector's epoch. Clutter takes more, of which this does only a
    /// few unless `thorough`.
    fn advance(&mut self, domain: &Domain, latest: u64, thorough: bool, tidy: bool) {
        // A step takes up to eight nodes off the queue, and adds one.
        let extra = (self.clutter / 4).min(if thorough { usize::MAX } else { 16 });
        let mut guard = None::<crossbeam_epoch::Guard>;
        for _ in 0..2 + extra {
            let passed = self.passed();
            if passed == latest {
                self.clutter = 0;
                if extra == 0 {
                    return;
                }
            }
            guard.iter_mut().for_each(crossbeam_epoch::Guard::repin);
            let guard = guard.get_or_insert_with(|| domain.pin_collector());
            if self.deferred[0] <= passed && self.deferred[1] < latest {
                let passed = Arc::clone(&self.passed);
                let tidied = NonZero::new(domain.id()).filter(|_| tidy);
                self.deferred = [self.deferred[1], latest];
                guard.defer(move || {
                    // Unseen by loom: the collector's own fence, just before, does as well there.
                    passed.fetch_max(latest, Release);
                    tidied.into_iter().for_each(|id| domain::tidy(id.get()));
                });
            }
            guard.flush();
        }
    }
}
