use core::{error, fmt};

/// A value that the cache refused, and why. Unless the cache was only [busy](RejectReason::Busy), the key's
/// old value is gone, so that nobody reads stale data. No other entry lost its place.
///
/// ```
/// use chickadee::{Cache, InsertOptions, RejectReason};
///
/// let blobs = Cache::new(1000).namespace::<u8, Vec<u8>>("blobs").build();
/// let rejected = blobs.insert_with(1, vec![0; 5000], InsertOptions::new()).unwrap_err();
/// assert_eq!(rejected.reason(), RejectReason::TooLarge);
/// assert_eq!(rejected.into_value().len(), 5000);
/// ```
pub struct Rejected<V> {
    value: V,
    reason: RejectReason,
}

/// Why a value was [`Rejected`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RejectReason {
    /// It would not fit in an empty cache, or under its namespace's cap.
    TooLarge,
    /// It does not fit beside the entries that it may not evict: those that are pinned, have a higher
    /// priority, or are within another namespace's minimum.
    NoRoom,
    /// [`try_insert`](crate::Namespace::try_insert) would have had to wait for another thread. Nothing has
    /// changed, so the key still has its old value.
    Busy,
}

impl<V> Rejected<V> {
    pub(crate) fn new(value: V, reason: RejectReason) -> Self {
        Self { value, reason }
    }

    /// Why it was refused.
    pub fn reason(&self) -> RejectReason {
        self.reason
    }

    /// The value.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// Gives the value back.
    pub fn into_value(self) -> V {
        self.value
    }
}

impl<V> fmt::Debug for Rejected<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rejected").field("reason", &self.reason).finish_non_exhaustive()
    }
}

impl<V> fmt::Display for Rejected<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.reason {
            RejectReason::TooLarge => "the entry is too large: it exceeds the cache's whole budget, or its namespace's cap",
            RejectReason::Busy => {
                "the cache is busy: the insert would have had to wait for another thread"
            }
            RejectReason::NoRoom => {
                "no room for the entry beside pinned entries, those of higher priority and other namespaces' minimums"
            }
        })
    }
}

impl<V> error::Error for Rejected<V> {}
