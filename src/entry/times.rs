//! The time fields, which only entries that need them have. Times are in nanoseconds.
//!
//! # Orderings
//!
//! Idle expiry is decided on the one word `used`, which needs no order. A reader raises it, and
//! whoever finds the entry idle swaps the very value that it saw for [`NEVER`], which no reader can
//! raise. Either the read comes first and the entry lives on, or the read misses: an entry never
//! expires right after a hit, nor comes back after a miss. An overwrite in place stores the fields with `Release`,
//! and readers load them with `Acquire`, for the reason that `value` gives.

use super::KindSettings;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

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
    written: AtomicU64,
    deadline: AtomicU64,
    /// When the entry was last used, or [`NEVER`] once it has been found idle for too long.
    used: AtomicU64,
}

impl Stamps {
    #[inline]
    pub fn new(lifespan: Lifespan, last_used: u64) -> Self {
        let [written, deadline, used] =
            [lifespan.written, lifespan.deadline, lifespan.written.max(last_used)]
                .map(AtomicU64::new);
        Self { written, deadline, used }
    }
}

/// An entry's stamps, with its keyspace's settings.
#[derive(Clone, Copy)]
pub struct Times<'a> {
    stamps: &'a Stamps,
    settings: &'a KindSettings,
}

impl<'a> Times<'a> {
    #[inline]
    pub fn new(stamps: &'a Stamps, settings: &'a KindSettings) -> Self {
        Self { stamps, settings }
    }

    #[inline]
    pub fn lifespan(self) -> Lifespan {
        Lifespan { written: self.stamps.written.load(Acquire), deadline: self.deadline() }
    }

    #[inline]
    pub fn deadline(self) -> u64 {
        self.stamps.deadline.load(Acquire)
    }

    /// Gives the entry a new life, while its value is marked.
    #[inline]
    pub(super) fn restart(self, lifespan: Lifespan) {
        self.stamps.written.store(lifespan.written, Release);
        self.stamps.deadline.store(lifespan.deadline, Release);
        self.stamps.used.store(lifespan.written, Release);
    }

    pub fn age(self, now: u64) -> u64 {
        now.saturating_sub(self.lifespan().written)
    }

    #[inline]
    pub fn idle(self, now: u64) -> u64 {
        now.saturating_sub(self.stamps.used.load(Acquire))
    }

    /// When it was last used, or [`NEVER`] once it has been found idle for too long.
    #[cfg(feature = "snapshot")]
    pub fn last_used(self) -> u64 {
        self.stamps.used.load(Acquire)
    }

    /// When the entry expires unless it is used first.
    #[inline]
    pub fn due(self) -> u64 {
        match self.stamps.used.load(Acquire) {
            NEVER => 0,
            used => self.deadline().min(used.saturating_add(self.settings.idle_limit)),
        }
    }

    /// Whether the entry is live. This does not count as a use.
    #[inline]
    pub fn is_live(self, now: u64) -> bool {
        now < self.deadline() && (self.settings.idle_limit == NEVER || self.renew(now, 0))
    }

    /// Whether the entry is live. If so, its idle time starts again.
    #[inline]
    pub fn touch(self, now: u64) -> bool {
        if now >= self.deadline() {
            return false;
        }
        (self.settings.idle_limit == NEVER && self.idle(now) < IDLE_PRECISION)
            || self.renew(now, now)
    }

    /// Notes a use at about `now`, if the entry is sure to be live at `latest`, which is the most that the time can
    /// be. It records a use only once in each `granule`. Returns whether it was sure.
    #[inline]
    pub fn touch_within(self, now: u64, latest: u64, granule: u64) -> bool {
        let used = self.stamps.used.load(Acquire);
        let is_sure = used != NEVER
            && latest < self.deadline().min(used.saturating_add(self.settings.idle_limit));
        is_sure && (now.saturating_sub(used) < granule || self.renew(now, now))
    }

    /// Notes a use of an entry that has no idle limit, by the coarse clock.
    #[inline]
    pub fn touch_coarsely(self, now: u64) {
        debug_assert!(self.settings.idle_limit == NEVER);
        if self.idle(now) >= COARSE_IDLE_PRECISION {
            self.stamps.used.store(now, Relaxed);
        }
    }

    /// Ends the entry's life if it has been idle for too long, and otherwise raises `used` to `to`.
    /// Returns whether it is live.
    #[inline]
    fn renew(self, now: u64, to: u64) -> bool {
        let mut used = self.stamps.used.load(Acquire);
        loop {
            let new = if used.saturating_add(self.settings.idle_limit) <= now {
                NEVER
            } else {
                used.max(to)
            };
            if new == used {
                return used != NEVER;
            }
            match self.stamps.used.compare_exchange_weak(used, new, Relaxed, Acquire) {
                Ok(_) => return new != NEVER,
                Err(other) => used = other,
            }
        }
    }
}
