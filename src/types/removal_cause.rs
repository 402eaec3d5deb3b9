/// Why a value left the cache. See [`NamespaceBuilder::on_removal`](crate::NamespaceBuilder::on_removal).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// By `remove`, `retain` or `compute`, or by an overwrite whose new value was refused.
    Removed,
    /// Another value was stored under its key.
    Replaced,
    /// To keep the cache within a limit.
    Evicted,
    /// Its time was up, whichever call then found it.
    Expired,
    /// By `clear` or `invalidate_all`, or because its namespace or cache was dropped.
    Cleared,
}
