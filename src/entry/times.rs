//! The time fields, which only entries that need them have. Times are in nanoseconds.
//!
//! # Orderings
//!
//! Idle expiry is decided on the one word `used`, so `Relaxed` is enough. A reader raises it, and
//! whoever finds the entry idle swaps the very value that it saw for [`NEVER`], which no reader can
//! raise. Either the read comes first and the entry lives on, or the read misses: an entry never
//! expires right after a hit, nor comes back after a miss.

use crate::sync::{AtomicU64, Ordering::Relaxed};

/// Later than any reading of the clock.
pub const NEVER: u64 = u64::MAX;

/// Without an idle limit, a use is recorded at most this often, so that hot entries are not written.
const IDLE_PRECISION: u64 = 1_000_000;
/// The same for the coarse clock, whose own step adds to it.
const COARSE_IDLE_PRECISION: u64 = 5_000_000;

/// When an entry was written, and when it expires however it is used.
#[derive(Clone, Copy)]
pub struct Lifespan {
    pub written: u64,
    pub deadline: u64,
}

impl Lifespan {
    /// As long a life, from a later start.
    pub fn starting_at(self, now: u64) -> Lifespan {
        let deadline = self.deadline.saturating_add(now.saturating_sub(self.written));
        Lifespan { written: now, deadline }
    }
}

/// What is stored in the entry.
pub struct Stamps {
    lifespan: Lifespan,
    /// When the entry was last used, or [`NEVER`] once it has been found idle for too long.
    used: AtomicU64,
}

impl Stamps {
    #[inline]
    pub fn new(lifespan: Lifespan, last_used: u64) -> Self {
        Self { lifespan, used: AtomicU64::new(lifespan.written.max(last_used)) }
    }
}

/// An entry's stamps, with its keyspace's idle limit.
#[derive(Clone, Copy)]
pub struct Times<'a> {
    stamps: &'a Stamps,
    idle_limit: u64,
}

impl<'a> Times<'a> {
    #[inline]
    pub fn new(stamps: &'a Stamps, idle_limit: u64) -> Self {
        Self { stamps, idle_limit }
    }

    #[inline]
    pub fn lifespan(self) -> Lifespan {
        self.stamps.lifespan
    }

    pub fn age(self, now: u64) -> u64 {
        now.saturating_sub(self.lifespan().written)
    }

    #[inline]
    pub fn idle(self, now: u64) -> u64 {
        now.saturating_sub(self.stamps.used.load(Relaxed))
    }

    /// When it was last used, or [`NEVER`] once it has been found idle for too long.
    #[cfg(feature = "snapshot")]
    pub fn last_used(self) -> u64 {
        self.stamps.used.load(Relaxed)
    }

    /// When the entry expires unless it is used first.
    #[inline]
    pub fn due(self) -> u64 {
        match self.stamps.used.load(Relaxed) {
            NEVER => 0,
            used => self.lifespan().deadline.min(used.saturating_add(self.idle_limit)),
        }
    }

    /// Whether the entry is live. This does not count as a use.
    #[inline]
    pub fn is_live(self, now: u64) -> bool {
        now < self.lifespan().deadline && (self.idle_limit == NEVER || self.renew(now, 0))
    }

    /// Whether the entry is live. If so, its idle time starts again.
    #[inline]
    pub fn touch(self, now: u64) -> bool {
        if now >= self.lifespan().deadline {
            return false;
        }
        (self.idle_limit == NEVER && self.idle(now) < IDLE_PRECISION) || self.renew(now, now)
    }

    /// Notes a use of an entry that has no idle limit, by the coarse clock.
    #[inline]
    pub fn touch_coarsely(self, now: u64) {
        debug_assert!(self.idle_limit == NEVER);
        if self.idle(now) >= COARSE_IDLE_PRECISION {
            self.stamps.used.store(now, Relaxed);
        }
    }

    /// Ends the entry's life if it has been idle for too long, and otherwise raises `used` to `to`.
    /// Returns whether it is live.
    #[inline]
    fn renew(self, now: u64, to: u64) -> bool {
        let mut used = self.stamps.used.load(Relaxed);
        loop {
            let new =
                if used.saturating_add(self.idle_limit) <= now { NEVER } else { used.max(to) };
            if new == used {
                return used != NEVER;
            }
            match self.stamps.used.compare_exchange_weak(used, new, Relaxed, Relaxed) {
                Ok(_) => return new != NEVER,
                Err(other) => used = other,
            }
        }
    }
}
