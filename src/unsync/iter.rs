use alloc::vec;
use core::iter::{Enumerate, FusedIterator};
use core::{fmt, slice};

use super::deadlines::ExpiryList;
use super::store::Entry;

/// The entries of a [`Cache`](super::Cache) that had not expired when this was made, in no order.
#[must_use]
pub struct Iter<'a, K, V> {
    pub(super) entries: Enumerate<slice::Iter<'a, Option<Entry<K, V>>>>,
    /// With the time.
    pub(super) deadlines: Option<(&'a ExpiryList, u64)>,
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        self.entries.find_map(|(number, entry)| {
            let Entry { key, value, .. } = entry.as_ref()?;
            let has_expired =
                |(deadlines, now): (&ExpiryList, u64)| deadlines.has_expired(number as u32, now);
            (!self.deadlines.is_some_and(has_expired)).then_some((key, value))
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, Some(self.entries.len()))
    }
}

impl<K, V> FusedIterator for Iter<'_, K, V> {}

impl<K, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self { entries: self.entries.clone(), deadlines: self.deadlines }
    }
}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// The same entries as [`Iter`] gives, by value.
#[must_use]
pub struct IntoIter<K, V>(pub(super) vec::IntoIter<Option<Entry<K, V>>>);

impl<K, V> Iterator for IntoIter<K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        self.0.find_map(|entry| entry.map(|Entry { key, value, .. }| (key, value)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, Some(self.0.len()))
    }
}

impl<K, V> FusedIterator for IntoIter<K, V> {}

impl<K, V> fmt::Debug for IntoIter<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IntoIter").finish_non_exhaustive()
    }
}
