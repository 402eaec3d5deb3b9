use core::task::Waker;
use core::time::Duration;

/// A monotonic time source, for [`CacheBuilder::clock`](crate::CacheBuilder::clock).
///
/// The default reads the same clock as [`Instant`](std::time::Instant). Tests can use [`ManualClock`](crate::ManualClock). A cache reads
/// its clock only once it holds an entry that expires or tracks time, and never under a lock.
pub trait Clock: Send + Sync + 'static {
    /// The time since any fixed moment, less than 584 years ago.
    ///
    /// If this ever goes back, entries live longer, and nothing else is harmed.
    fn now(&self) -> Duration;

    /// Asks to be told whenever the clock jumps ahead of real time.
    ///
    /// The thread of [`Maintenance::Background`](crate::Maintenance::Background) sleeps in real
    /// time, and calls this once. A clock that jumps should keep `waker`, and wake it by reference
    /// after each jump. The default does nothing.
    fn wake_on_jump(&self, waker: Waker) {
        let _ = waker;
    }
}

/// Saturates at `u64::MAX`.
#[inline]
pub fn nanos(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1_000_000_000).saturating_add(duration.subsec_nanos().into())
}
