use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use crate::engine::{Engine, IterState, Keyspace};

/// The entries of a namespace, from [`Namespace::iter`](crate::Namespace::iter) or
/// [`Namespace::idle_entries`](crate::Namespace::idle_entries).
#[must_use = "iterators are lazy and do nothing unless consumed"]
pub struct Iter<'a, K, V> {
    pub(crate) engine: &'a Engine,
    pub(crate) space: &'a Keyspace<K, V>,
    pub(crate) walk: IterState<K>,
}

impl<K: Eq + Clone, V> Iterator for Iter<'_, K, V> {
    type Item = (K, Arc<V>);

    fn next(&mut self) -> Option<Self::Item> {
        self.engine.scanner(self.space).next(&mut self.walk, |found| found.value().to_arc())
    }
}

impl<K: Eq + Clone, V> FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("namespace", &self.space.name()).finish_non_exhaustive()
    }
}
