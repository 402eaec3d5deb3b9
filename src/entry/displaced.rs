//! An overwrite in place, and the value that it takes out.

use std::marker::PhantomData;
use std::mem::needs_drop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{EntryRef, KindHandle, Lifespan, State, Value};
use crate::reclaim::{Count, Epoch, Garbage, Haste, Local, Reach, Retired};
use crate::sync::Ordering::Relaxed;

/// An entry's count on its old value, which readers may still rely on. Dropping this leaks the value.
#[must_use]
pub struct Displaced<'k, K, V> {
    kind: &'k KindHandle<K, V>,
    value: NonNull<V>,
    reach: Reach,
    birth: Epoch,
    size: u32,
    not_send: PhantomData<*mut ()>,
}

impl<'k, K, V> Displaced<'k, K, V> {
    /// Exchanges the value of an entry, and gives it a new life if it has time fields. If the entry has been
    /// killed, it gives the new value back.
    ///
    /// # Safety
    ///
    /// The entry is of this kind, and the caller has the lock of its chain.
    #[inline(always)]
    pub unsafe fn exchange(
        local: Local<'_>,
        kind: &'k KindHandle<K, V>,
        entry: EntryRef<'_, K, V>,
        value: Arc<V>,
        lifespan: Option<Lifespan>,
    ) -> Result<Self, Arc<V>> {
        let (cell, times) = (&entry.body().value, lifespan.and_then(|_| entry.times()));
        let value =
            cell.exchange(value, if times.is_some() { State::Marked } else { State::Plain })?;
        if let Some((times, lifespan)) = times.zip(lifespan) {
            times.restart(lifespan);
            if let Some((at, age)) = entry.refresh_at().zip(kind.kind().settings.refresh_after) {
                at.store(lifespan.written.saturating_add(age), Relaxed);
            }
            cell.set_state(cell.load(), State::Plain);
        }
        let size = Retired::capped(entry.size());
        let counts = [(Count::Updates, 1), (Count::Unreclaimed, size.into())];
        // SAFETY: the hold is the old value's.
        unsafe { kind.kind().counters.add_with_hold(local.scratch(), counts) };
        let (reach, birth) = (entry.reach(), entry.birth());
        Ok(Self { kind, value, reach, birth, size, not_send: PhantomData })
    }

    #[inline]
    pub fn value(&self) -> Value<'_, V> {
        // SAFETY: `self` owns a count.
        unsafe { Value::new(self.value) }
    }

    #[inline(always)]
    pub fn drops_eagerly(&self) -> bool {
        self.kind.kind().settings.drops_eagerly
    }

    #[inline(always)]
    fn into_retired(self, local: Local<'_>) -> Retired {
        let Self { kind, value, reach, birth, size, .. } = self;
        assert!(kind.kind().domain == local.domain().id());
        let (owner, value, value_drops) =
            (kind.as_ptr().cast(), Some(value.cast()), needs_drop::<V>().into());
        Retired { owner, object: None, value, reach, birth, size, object_drops: 0, value_drops }
    }

    pub fn retire(self, garbage: &mut Garbage<'_>) {
        // SAFETY: the value has left its cell, so it is this thread's (rule 5), and it has a hold on its kind.
        unsafe { garbage.add(self.into_retired(garbage.local()), Haste::Later) };
    }

    /// Leaves it to the thread's next batch.
    #[inline(always)]
    pub fn retire_later(self, local: Local<'_>) {
        // SAFETY: as in `retire`.
        unsafe { local.retire(self.into_retired(local)) };
    }
}
