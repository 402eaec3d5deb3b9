//! Overwriting a value in place, which takes no lock and so leaves the bucket's line to its readers.

use std::sync::Arc;

use super::View;
use crate::entry::{Attributes, Displaced, ErasedEntry, KeyHash, KindHandle, Value};
use crate::reclaim::Count;

pub struct Overwritten<'p, V> {
    pub entry: ErasedEntry<'p>,
    pub old: Value<'p, V>,
    /// The owner of `old`, for the collector.
    pub displaced: Displaced,
}

impl<'p> View<'p> {
    /// Exchanges the value of the key's entry, if that is on these attributes and `allowed` accepts its value.
    /// It may also give the value back for no reason of the caller's, such as a resize.
    #[inline(always)]
    pub fn overwrite<K: Eq + 'p, V>(
        self,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        key: &K,
        value: Arc<V>,
        attributes: &Attributes,
        allowed: impl Fn(*const V) -> bool,
    ) -> Result<Overwritten<'p, V>, Arc<V>> {
        let bucket = self.front(hash.position);
        let found =
            Some(bucket.control()).filter(|control| !control.is_moved()).and_then(|control| {
                bucket.search(control, hash.tag, |location| {
                    Some(location.entry)
                        .filter(|entry| entry.has_attributes(attributes))?
                        .keyed(kind, hash, key)
                })
            });
        let Some(entry) = found else { return Err(value) };
        let old = entry.body().value.exchange(value, allowed)?;
        // SAFETY: it is retired after this pin began (rule 5).
        let old = unsafe { Value::new(old) };
        kind.kind().counters.add(self.lane(), Count::Linked, 1);
        let (value, size) = (old.as_non_null().cast(), entry.header().size);
        Ok(Overwritten {
            entry: *entry,
            old,
            displaced: Displaced { kind: kind.as_ptr(), value, size },
        })
    }
}
