use std::fmt;
use std::sync::Arc;

use crate::load::Limit;

/// One limit on the loads of several [`ReadThrough`](crate::ReadThrough)s, such as those of all the tenants of
/// one backend. A clone is a handle to the same limit. They may be in different caches.
///
/// Those that have keys queued take turns, a call of the loader each, so a busy one does not starve the
/// others. Those with a waiting caller get at least three turns in four. A load that hangs keeps its place, so
/// put a time limit in each loader, and use [`max_loads`](crate::ReadThroughBuilder::max_loads) to keep one
/// `ReadThrough` from taking all the places.
///
/// ```
/// use chickadee::{Cache, LoadLimit};
///
/// # async fn fetch(tenant: &str, id: u64) -> std::io::Result<Option<String>> { Ok(Some(format!("{tenant} {id}"))) }
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// let (cache, database) = (Cache::new(64 << 20), LoadLimit::new(16));
/// let tenants = ["acme", "globex"].map(|tenant| {
///     let users = cache.namespace::<u64, String>(tenant).build();
///     users.read_through(|task| drop(tokio::spawn(task))).shared_limit(&database).build(move |id| fetch(tenant, id))
/// });
/// assert_eq!(tenants[0].get(&7).await?.as_deref().unwrap(), "acme 7");
/// # Ok::<(), chickadee::LoadError<std::io::Error>>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct LoadLimit(pub(crate) Arc<Limit>);

impl LoadLimit {
    /// A limit under which this many calls of loaders may run at once.
    ///
    /// # Panics
    ///
    /// If `loads` is 0.
    #[track_caller]
    pub fn new(loads: usize) -> Self {
        assert!(loads > 0, "a LoadLimit must be at least 1, but is 0");
        Self(Arc::new(Limit::new(loads)))
    }
}

impl fmt::Debug for LoadLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadLimit").field("loads", &self.0.loads).finish_non_exhaustive()
    }
}

// As for `Cache`.
impl std::panic::UnwindSafe for LoadLimit {}
impl std::panic::RefUnwindSafe for LoadLimit {}
