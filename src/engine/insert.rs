//! The calls that store a value. Each works out its terms, and leaves the rest to `put`.

use std::hash::Hash as StdHash;
use std::sync::Arc;

use equivalent::Equivalent;

use super::write::{Expect, Outcome};
use super::{Appraisal, Engine, Space};
use crate::table::Hash;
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

impl Engine {
    /// `appraise` is the space's own appraiser. It is an argument so that it can be inlined.
    #[inline(always)]
    pub fn insert<K: StdHash + Eq, V>(
        &self,
        space: &Space<K, V>,
        (key, value): (K, V),
        options: &InsertOptions,
        appraise: impl FnOnce(&K, &V, &InsertOptions) -> Appraisal,
    ) -> Result<Option<Arc<V>>, Rejected<V>> {
        let key = (self.aim(space.salt, &key), key);
        let value = space.values.new_value(value);
        let appraisal = appraise(&key.1, &value, options);
        let outcome = match space.plain_terms(&appraisal, options) {
            // Most of `put` folds away for these.
            Some(terms) => self.put(space, key, value, (terms, None), Expect::Anything),
            None => self.put_any(space, key, value, (appraisal, options), Expect::Anything),
        };
        outcome.into_result().expect("the write has no condition")
    }

    /// As [`insert`](Self::insert), in less code.
    #[inline]
    pub(super) fn insert_rarely<K: StdHash + Eq, V>(
        &self,
        space: &Space<K, V>,
        (key, value): (K, V),
        options: &InsertOptions,
    ) -> Result<Option<Arc<V>>, Rejected<V>> {
        let appraisal = space.appraiser()(&key, &value, options);
        let (key, value) = ((self.hash(space.salt, &key), key), Arc::new(value));
        let outcome = self.put_any(space, key, value, (appraisal, options), Expect::Anything);
        outcome.into_result().expect("the write has no condition")
    }

    /// Stores a value that the caller shares, if the condition holds.
    #[inline]
    pub(super) fn put_if<K: Eq, V>(
        &self,
        space: &Space<K, V>,
        key: (Hash, K),
        value: &Arc<V>,
        options: &InsertOptions,
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        let appraisal = space.appraiser()(&key.1, value, options);
        self.put_any(space, key, Arc::clone(value), (appraisal, options), expect)
    }

    /// One copy of [`put`](Self::put) for all but the commonest inserts.
    #[inline(never)]
    fn put_any<K: Eq, V>(
        &self,
        space: &Space<K, V>,
        key: (Hash, K),
        value: Arc<V>,
        (appraisal, options): (Appraisal, &InsertOptions),
        expect: Expect<'_, V>,
    ) -> Outcome<V> {
        let terms = self.terms(space, (&key.1, &value), appraisal, options);
        self.put(space, key, value, terms, expect)
    }

    /// Decides under no lock, and tries again if the value has changed meanwhile.
    pub fn compute<K: Eq, V, Q>(
        &self,
        space: &Space<K, V>,
        key: &Q,
        mut decide: impl FnMut(Option<&V>) -> Compute<V>,
    ) -> Result<Option<Arc<V>>, Rejected<V>>
    where
        Q: StdHash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.hash(space.salt, key);
        loop {
            // Holding the value keeps its address from being reused, so the address identifies it.
            let current =
                self.look(&self.table.pin(), space, hash, key).map(|e| e.value().to_arc());
            let expect = Expect::Value(current.as_ref().map(Arc::as_ptr));
            let (value, options) = match decide(current.as_deref()) {
                Compute::Keep => return Ok(current),
                Compute::Remove => match self.take(space, (hash, key), expect) {
                    Outcome::Unexpected => continue,
                    _ => return Ok(None),
                },
                Compute::Put(value) => (space.values.new_value(value), InsertOptions::new()),
                Compute::PutWith(value, options) => (space.values.new_value(value), options),
            };
            let outcome = self.put_if(space, (hash, key.to_owned()), &value, &options, expect);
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
