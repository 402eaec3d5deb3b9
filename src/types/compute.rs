use crate::InsertOptions;

/// What [`Namespace::compute`](crate::Namespace::compute) is to do with a key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Compute<V> {
    /// Leave it as it is.
    Keep,
    /// Store this value.
    Put(V),
    /// Store this value with these options.
    PutWith(V, InsertOptions),
    /// Remove it.
    Remove,
    /// As `Put`, but an existing entry keeps its deadline, its priority and an explicit weight. If its TTL was
    /// explicit, a later refresh gives it only as long a life as it had left at this update.
    Update(V),
}
