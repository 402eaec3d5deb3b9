//! The system's monotonic clock, in nanoseconds.

use std::time::Duration;

use super::Clock;
#[cfg(target_os = "linux")]
use crate::sync::Monotonic;

struct System;

impl Clock for System {
    fn now(&self) -> Duration {
        Duration::from_nanos(now())
    }
}

/// It is `None` if the target has no clock.
pub fn clock() -> Option<Box<dyn Clock>> {
    (!crate::sync::BARE_WASM).then(|| Box::new(System) as _)
}

#[cfg(target_os = "linux")]
#[inline]
pub fn now() -> u64 {
    Monotonic::Precise
        .nanos()
        .expect("the system denies the monotonic clock: give the cache a `Clock` of your own")
}

#[cfg(not(target_os = "linux"))]
#[inline]
pub fn now() -> u64 {
    use std::time::Instant;
    static START: std::sync::OnceLock<Instant> = std::sync::OnceLock::new();
    if crate::sync::BARE_WASM {
        panic!("this target has no system clock: give the cache one with `CacheBuilder::clock`");
    }
    // A read finds a timed entry only after its writer has been here, so it never waits.
    super::nanos(START.get_or_init(Instant::now).elapsed())
}

/// A reading that is never ahead of [`now`], if the system has a cheaper one.
#[inline]
pub fn coarse_now() -> Option<u64> {
    #[cfg(target_os = "linux")]
    return Monotonic::Coarse.nanos();
    #[cfg(not(target_os = "linux"))]
    None
}
