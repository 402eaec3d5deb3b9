//! The calls that store a value. Each works out its attributes, and leaves the rest to `put`.

use std::hash::Hash;
use std::sync::Arc;

use equivalent::Equivalent;

use super::keyspace::Measurement;
use super::read::Reader;
use super::write::{Expect, Outcome, Writer};
use crate::entry::KeyHash;
use crate::{Compute, InsertOptions, Rejected};

impl<V> Outcome<V> {
    /// For a write whose value nobody else has seen.
    #[inline]
    fn into_result(self) -> Option<Result<Option<Arc<V>>, Rejected<V>>> {
        match self {
            Outcome::Done(old) => Some(Ok(old)),
            Outcome::Refused(value, reason) => Some(Err(Rejected::new(
                Arc::into_inner(value).expect("it was never shared"),
                reason,
            ))),
            Outcome::Unexpected => None,
        }
    }
}

impl<K: Hash + Eq, V> Writer<'_, K, V> {
    /// `measure` is the space's own appraiser. It is an argument so that it can be inlined.
    #[inline(always)]
    pub fn insert(
        self,
        key: K,
        value: V,
        options: &InsertOptions,
        measure: impl FnOnce(&K, &V, &InsertOptions) -> Measurement,
    ) -> Result<Option<Arc<V>>, Rejected<V>> {
        let hash = self.maintainer.table().hash_and_prefetch(self.space.salt, &key);
        let value = self.space.values.new_value(value);
        let measurement = measure(&key, &value, options);
        let outcome = match self.space.plain_attributes(&measurement, options) {
            // Most of `put` folds away for these.
            Some(attributes) => self.put(hash, key, value, attributes, None, Expect::Anything),
            None => self.put_any(hash, key, value, measurement, options, Expect::Anything),
        };
        outcome.into_result().expect("the write has no condition")
    }

    /// Stores a value that the caller shares, if the condition holds.
    #[inline]
    pub(super) fn put_if(
        self,
        hash: KeyHash,
        key: K,
        value: &Arc<V>,
        options: &InsertOptions,
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        let measurement = self.space.appraiser()(&key, value, options);
        self.put_any(hash, key, Arc::clone(value), measurement, options, expect)
    }

    /// One copy of [`put`](Self::put) for all but the commonest inserts.
    #[inline(never)]
    fn put_any(
        self,
        hash: KeyHash,
        key: K,
        value: Arc<V>,
        measurement: Measurement,
        options: &InsertOptions,
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        let (attributes, now) =
            self.space.attributes(self.maintainer.time(), &key, &value, measurement, options);
        self.put(hash, key, value, attributes, now, expect)
    }

    /// Decides under no lock, and tries again if the value has changed meanwhile.
    pub fn compute<Q>(
        self,
        key: &Q,
        mut decide: impl FnMut(Option<&V>) -> Compute<V>,
    ) -> Result<Option<Arc<V>>, Rejected<V>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.maintainer.table().hash(self.space.salt, key);
        loop {
            // Holding the value keeps its address from being reused, so the address identifies it.
            let current = Reader::new(self.maintainer, self.space)
                .look(&self.maintainer.table().pin(), hash, key)
                .map(|e| e.value().to_arc());
            let expect = Expect::Value(current.as_ref().map(Arc::as_ptr));
            let (value, options) = match decide(current.as_deref()) {
                Compute::Keep => return Ok(current),
                Compute::Remove => match self.take(hash, key, expect) {
                    Outcome::Unexpected => continue,
                    _ => return Ok(None),
                },
                Compute::Put(value) => (self.space.values.new_value(value), InsertOptions::new()),
                Compute::PutWith(value, options) => (self.space.values.new_value(value), options),
            };
            let outcome = self.put_if(hash, key.to_owned(), &value, &options, expect);
            // As with the key in `put`.
            drop(current);
            match outcome {
                Outcome::Done(old) => {
                    drop(old);
                    return Ok(Some(value));
                }
                outcome => {
                    drop(value);
                    if let Some(refusal) = outcome.into_result() {
                        return refusal;
                    }
                }
            }
        }
    }
}
