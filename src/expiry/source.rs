//! A cache's clock, read in nanoseconds, and only once the cache has a use for it.

use std::task::Waker;

use super::{Clock, nanos, system};
use crate::sync::{AtomicBool, Ordering::Relaxed, contain};

/// The coarse clock is behind by one timer interrupt, which is at most 10 ms. This is a hundred times
/// that, for a machine whose timekeeping has been held up.
const COARSE_MARGIN: u64 = 1_000_000_000;

/// Added to each reading, so that an entry from a snapshot can be up to nine years older than the clock.
const ORIGIN: u64 = 1 << 58;

pub struct TimeSource {
    /// The user's, if there is one.
    clock: Option<Box<dyn Clock>>,
    /// Whether there has ever been an entry with time fields.
    used: AtomicBool,
}

impl TimeSource {
    pub fn new(clock: Option<Box<dyn Clock>>) -> Self {
        Self { clock, used: AtomicBool::new(false) }
    }

    /// Always below `u64::MAX`. It runs user code, so call it under no lock.
    #[inline]
    pub fn now(&self) -> u64 {
        let reading = self
            .clock
            .as_ref()
            .map_or_else(system::now, |clock| nanos(clock.now()).min(u64::MAX - 1 - ORIGIN));
        ORIGIN + reading
    }

    /// A cheap reading that is a few milliseconds behind, if it shows `deadline` to be far off.
    #[inline]
    pub fn coarse_now_if_well_before(&self, deadline: u64) -> Option<u64> {
        let reading = self.clock.is_none().then(system::coarse_now)??;
        Some(ORIGIN + reading).filter(|&now| now + COARSE_MARGIN < deadline)
    }

    /// Call this before the first entry with time fields is stored.
    #[inline]
    pub fn start_using(&self) {
        if !self.is_used() {
            self.used.store(true, Relaxed);
        }
    }

    #[inline]
    pub fn is_used(&self) -> bool {
        self.used.load(Relaxed)
    }

    /// The time, unless the cache has never had a use for it.
    pub fn now_if_used(&self) -> Option<u64> {
        self.is_used().then(|| self.now())
    }

    /// The time for maintenance. If the clock panics, that goes on without expiring anything.
    pub fn now_for_maintenance(&self) -> Option<u64> {
        contain(|| self.now_if_used()).flatten()
    }

    pub fn wake_on_jump(&self, waker: Waker) {
        self.clock.as_ref().and_then(|clock| contain(|| clock.wake_on_jump(waker)));
    }
}
