//! The time fields, which only entries that need them have. Times are in nanoseconds.
//!
//! # Orderings
//!
//! Idle expiry is decided on the one word `used`, so `Relaxed` is enough. A reader raises it, and
//! whoever finds the entry idle swaps the very value that it saw for [`NEVER`], which no reader can
//! raise. Either the read comes first and the entry lives on, or the read misses: an entry never
//! expires right after a hit, nor comes back after a miss.

use crate::sync::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// Later than any reading of the clock.
pub const NEVER: u64 = u64::MAX;

/// Without an idle limit, a use is recorded at most this often, so that hot entries are not written.
const IDLE_PRECISION: u64 = 1_000_000;

/// When an entry was written, and how long it may live.
#[derive(Clone, Copy)]
pub struct Lifespan {
    pub written: u64,
    pub deadline: u64,
    pub idle_limit: u64,
}

impl Lifespan {
    /// As long a life, from a later start.
    pub fn starting_at(self, now: u64) -> Lifespan {
        let deadline = self.deadline.saturating_add(now.saturating_sub(self.written));
        Lifespan { written: now, deadline, ..self }
    }
}

pub struct Times {
    lifespan: Lifespan,
    /// When the entry was last used, or [`NEVER`] once it has been found idle for too long.
    used: AtomicU64,
    /// The entry's place in the timer wheel, or 0. Only maintenance touches it.
    timer: AtomicU32,
}

impl Times {
    pub fn new(lifespan: Lifespan) -> Self {
        Self { lifespan, used: AtomicU64::new(lifespan.written), timer: AtomicU32::new(0) }
    }

    pub fn age(&self, now: u64) -> u64 {
        now.saturating_sub(self.lifespan.written)
    }

    pub fn idle(&self, now: u64) -> u64 {
        now.saturating_sub(self.used.load(Relaxed))
    }

    /// When the entry expires unless it is used first.
    pub fn due(&self) -> u64 {
        match self.used.load(Relaxed) {
            NEVER => 0,
            used => self.lifespan.deadline.min(used.saturating_add(self.lifespan.idle_limit)),
        }
    }

    /// Whether the entry is live. This does not count as a use.
    #[inline]
    pub fn is_live(&self, now: u64) -> bool {
        now < self.lifespan.deadline
            && self
                .used
                .fetch_update(Relaxed, Relaxed, |used| {
                    (used.saturating_add(self.lifespan.idle_limit) <= now).then_some(NEVER)
                })
                .is_err_and(|used| used != NEVER)
    }

    /// Whether the entry is live. If so, its idle time starts again.
    #[inline]
    pub fn touch(&self, now: u64) -> bool {
        let exact = self.lifespan.idle_limit != NEVER;
        self.is_live(now)
            && (!exact && self.idle(now) < IDLE_PRECISION
                || self.used.fetch_max(now, Relaxed) != NEVER)
    }

    pub fn timer(&self) -> u32 {
        self.timer.load(Relaxed)
    }

    pub fn set_timer(&self, timer: u32) {
        self.timer.store(timer, Relaxed);
    }
}
