//! A cache's clock, read in nanoseconds, and only once the cache has a use for it.

use std::task::Waker;

use super::{Clock, nanos};
use crate::sync::{AtomicBool, Ordering::Relaxed, contain};

pub struct TimeSource {
    clock: Box<dyn Clock>,
    /// Whether there has ever been an entry with time fields.
    used: AtomicBool,
}

impl TimeSource {
    pub fn new(clock: Box<dyn Clock>) -> Self {
        Self { clock, used: AtomicBool::new(false) }
    }

    /// Always below `u64::MAX`. It runs user code, so call it under no lock.
    #[inline]
    pub fn now(&self) -> u64 {
        nanos(self.clock.now()).min(u64::MAX - 1)
    }

    /// Call this before the first entry with time fields is stored.
    pub fn start_using(&self) {
        self.used.store(true, Relaxed);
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
        contain(|| self.clock.wake_on_jump(waker));
    }
}
