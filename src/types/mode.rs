/// Which threads do the cache's upkeep: applying events, expiring entries, telling listeners and
/// dropping values.
///
/// In every mode, a writer that takes the cache over a limit sees to the eviction.
///
/// ```
/// use chickadee::{Cache, Maintenance};
///
/// let cache = Cache::builder(64 << 20).maintenance(Maintenance::Background).build();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Maintenance {
    /// Writers do, and now and then a reader that finds nobody else doing it. A reader never waits.
    #[default]
    Inline,
    /// Only writers do. A read never runs a destructor or a listener, and after its thread's first
    /// call allocates nothing of its own.
    Writers,
    /// As `Writers`, and a dedicated thread expires and frees on time while the cache is idle. It
    /// sleeps when there is nothing to do, and ends when the cache's last handle is dropped.
    Background,
}
