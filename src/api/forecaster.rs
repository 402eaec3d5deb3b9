use std::fmt;

use crate::Curve;
use crate::engine::EngineHandle;
use crate::forecast::Counts;
use crate::sync::Mutex;

/// A running forecast of a cache's hit rate at other limits, from [`Cache::forecast`](crate::Cache::forecast).
///
/// It follows a sample of the keys in about 3 MB, which is not charged to the budget. It takes the program to load whatever
/// it misses. The cache's own calls do its work, so while it runs a read may allocate, in any
/// [`Maintenance`](crate::Maintenance) mode. A read still never waits.
///
/// It keeps its cache alive. Dropping it stops the forecast, unless the cache has another.
///
/// ```
/// use chickadee::Cache;
///
/// let cache = Cache::builder(usize::MAX).max_entries(100).build();
/// let rows = cache.namespace::<u32, u32>("rows").build();
/// let forecaster = cache.forecast();
/// for row in (0..300).cycle().take(30_000) {
///     rows.get_or_insert_with(&row, || row);
/// }
///
/// let curve = forecaster.curve().unwrap();
/// assert!(curve.points[2].hit_rate < 0.35); // as it is
/// assert!(curve.points[4].hit_rate > 0.95); // with four times the room
/// println!("{curve}");
/// ```
#[must_use = "dropping it stops the forecast"]
pub struct Forecaster {
    engine: EngineHandle,
    start: Mutex<Counts>,
}

impl Forecaster {
    pub(crate) fn new(engine: EngineHandle) -> Self {
        engine.open_forecast();
        Self { start: Mutex::new(engine.maintainer().tap().counts()), engine }
    }

    /// The hit rates since it started, was [`reset`](Self::reset), or the cache's limits last changed.
    ///
    /// It is `None` until the sample is large enough. That takes about 1,000 reads, or half as many as the cache
    /// has entries if that is more.
    pub fn curve(&self) -> Option<Curve> {
        self.engine.maintainer().tap().curve(*self.start.lock())
    }

    /// Counts afresh, and keeps what the miniature caches hold.
    ///
    /// A curve includes the misses that each size had while it was filling. To leave those out, call this once the points
    /// that you care for are [warm](crate::CurvePoint::is_warm).
    pub fn reset(&self) {
        *self.start.lock() = self.engine.maintainer().tap().counts();
    }
}

impl Drop for Forecaster {
    fn drop(&mut self) {
        self.engine.maintainer().tap().close();
    }
}

impl fmt::Debug for Forecaster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Forecaster").finish_non_exhaustive()
    }
}
