use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Clock, nanos};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, Mutex};

/// A [`Clock`] for tests, which moves only when told to. Clones share one time.
///
/// ```
/// use chickadee::{Cache, ManualClock};
/// use std::time::Duration;
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder(1 << 20).clock(clock.clone()).build();
/// let minute = Duration::from_secs(60);
/// let tokens = cache.namespace::<u64, String>("tokens").time_to_live(minute).build();
///
/// tokens.insert(1, "abc".to_owned());
/// clock.advance(minute);
/// assert!(tokens.get(&1).is_none());
/// ```
#[derive(Clone, Default)]
pub struct ManualClock(Arc<ClockState>);

#[derive(Default)]
struct ClockState {
    /// Moved with `Release` and read with `Acquire`, so that whoever sees a time sees the writes
    /// that came before it.
    nanos: AtomicU64,
    sleepers: Mutex<Vec<Waker>>,
}

impl ManualClock {
    /// A clock that stands at zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock on, and wakes the background threads of the caches that use it.
    pub fn advance(&self, by: Duration) {
        let add = |now: u64| Some(now.saturating_add(nanos(by)));
        let _ = self.0.nanos.fetch_update(Release, Relaxed, add);
        let sleepers = self.0.sleepers.lock().clone();
        sleepers.into_iter().for_each(Waker::wake);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.nanos.load(Acquire))
    }

    fn wake_on_jump(&self, waker: Waker) {
        self.0.sleepers.lock().push(waker);
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ManualClock").field(&self.now()).finish()
    }
}
