//! The cache keeps a store, a roster and perhaps deadlines in step. It runs the user's code only while they agree.
//!
//! Keys are dropped before a value is returned, because Rust leaks a return value if a local's destructor panics.

use alloc::borrow::ToOwned;
use alloc::boxed::Box;
use core::convert::Infallible;
use core::hash::{BuildHasher, Hash};
use core::num::NonZeroU32;
use core::{fmt, mem};

use equivalent::Equivalent;

use super::builder::Setup;
use super::deadlines::ExpiryList;
use super::store::{Entry, Slab, shorten};
use super::{CacheBuilder, IntoIter, Iter, RandomState};
use crate::policy::{Exit, Roster, Ticket};
use crate::{RejectReason, Rejected, RemovalCause};

/// A cache for one thread at a time, with limits in entries and in size.
///
/// - **The limits hold** when a call returns. The cache fills to them, and an insert evicts no more than it has to.
/// - **A new entry is readable** when `insert` returns, unless it is larger than the whole cache.
/// - **A value is dropped, or handed back,** by the call that takes it out.
/// - **An expired entry is never returned.** It counts in [`len`](Self::len) and [`size`](Self::size) until the next
///   insert or [`remove_expired`](Self::remove_expired), each of which removes all that have expired.
/// - **A panic in your code leaves it usable,** whether in `Hash`, `Eq`, `Drop`, the clock or a closure. If that
///   interrupts a run of evictions, the next insert finishes it.
///
/// Keys and values need not be `Send`, `Clone` or `'static`. The cache is `Send` if they are, and is not `Sync`.
///
/// ```
/// use chickadee::unsync::Cache;
///
/// let text = String::from("to be or not to be");
/// let mut counts = Cache::with_max_entries(100);
/// for word in text.split(' ') {
///     match counts.get_mut(&word) {
///         Some(count) => *count += 1,
///         None => _ = counts.insert(word, 1),
///     }
/// }
/// assert_eq!(counts.peek(&"be"), Some(&2));
/// ```
pub struct Cache<K, V, S = RandomState> {
    store: Slab<K, V>,
    roster: Roster,
    deadlines: Option<ExpiryList>,
    hasher: S,
    config: Setup<K, V>,
    /// A loaded value that was too large to store, and that the caller may still be borrowing.
    refused: Option<Box<V>>,
}

impl<K, V> Cache<K, V> {
    /// A cache that is limited by its number of entries alone.
    pub fn with_max_entries(entries: usize) -> Self {
        Self::builder().max_entries(entries).build()
    }

    /// Starts a cache with other settings.
    pub fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::new()
    }
}

impl<K, V, S> Cache<K, V, S> {
    pub(super) fn new(config: Setup<K, V>, hasher: S, deadlines: Option<ExpiryList>) -> Self {
        let roster = Roster::new(config.settings(), config.limit());
        Self { store: Slab::new(), roster, deadlines, hasher, config, refused: None }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.store.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The sum of the entries' sizes. Without a [sizer](CacheBuilder::max_size), each has the size of a `(K, V)`.
    pub fn size(&self) -> usize {
        self.roster.usage().bytes.try_into().unwrap_or(usize::MAX)
    }

    /// The limit on the number of entries, if there is one.
    pub fn max_entries(&self) -> Option<usize> {
        Some(self.config.max_entries).filter(|&limit| limit != usize::MAX)
    }

    /// The limit on [`size`](Self::size), if there is one.
    pub fn max_size(&self) -> Option<usize> {
        Some(self.config.max_size).filter(|&limit| limit != usize::MAX)
    }

    /// Changes the limit on the number of entries, and evicts down to it. `usize::MAX` is no limit.
    pub fn set_max_entries(&mut self, entries: usize) {
        self.config.max_entries = entries;
        self.apply_limit();
    }

    /// Changes the limit on [`size`](Self::size), and evicts down to it. `usize::MAX` is no limit.
    pub fn set_max_size(&mut self, bytes: usize) {
        self.config.max_size = bytes;
        self.apply_limit();
    }

    fn apply_limit(&mut self) {
        self.roster.set_limit(self.config.limit());
        self.remove_expired();
        self.evict(&mut |_, _, _| ());
    }

    /// The entries, in no order. This is not a use of them.
    pub fn iter(&self) -> Iter<'_, K, V> {
        let deadlines = self.deadlines.as_ref().map(|deadlines| (deadlines, deadlines.now()));
        Iter { entries: self.store.entries.iter().enumerate(), deadlines }
    }

    /// Removes the entries for which `keep` says false, and any that have expired. This is not a use of the others, and
    /// they are not measured again.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.remove_expired();
        for number in 0..self.store.entries.len() {
            if let Some(Entry { key, value, .. }) = &mut self.store.entries[number] {
                if !keep(key, value) {
                    self.take(number as u32, Exit::Other);
                }
            }
        }
    }

    /// Removes the entries that have expired.
    pub fn remove_expired(&mut self) {
        self.expire(&mut |_, _, _| ());
    }

    /// Removes every entry, forgets what the policy has learnt, and frees the cache's memory. Until then it keeps a table
    /// for the most entries that it has had, as a `HashMap` does.
    pub fn clear(&mut self) {
        self.roster = Roster::new(self.config.settings(), self.config.limit());
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.clear();
        }
        drop((mem::replace(&mut self.store, Slab::new()), self.refused.take()));
    }

    fn take(&mut self, number: u32, exit: Exit) -> (K, V) {
        self.roster.remove(number, exit);
        self.release(number)
    }

    /// Takes out an entry that the roster no longer has.
    #[inline]
    fn release(&mut self, number: u32) -> (K, V) {
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.cancel(number);
        }
        self.store.remove(number)
    }

    /// Returns the time, or 0 if nothing expires.
    #[inline]
    fn expire(&mut self, removed: &mut impl FnMut(K, V, RemovalCause)) -> u64 {
        let Some(now) = self.deadlines.as_ref().map(ExpiryList::now) else { return 0 };
        while let Some(number) = self.deadlines.as_ref().and_then(|all| all.first_expired(now)) {
            let (key, value) = self.take(number, Exit::Expired);
            removed(key, value, RemovalCause::Expired);
        }
        now
    }

    #[inline]
    fn evict(&mut self, removed: &mut impl FnMut(K, V, RemovalCause)) {
        while let Some(victim) = self.roster.evict() {
            if let Some(number) = self.roster.upcoming() {
                self.store.prefetch(number);
            }
            let (key, value) = self.release(victim.number);
            removed(key, value, RemovalCause::Evicted);
        }
    }

    #[cfg(test)]
    pub(super) fn validate(&mut self) {
        let mut numbers = self.roster.validate();
        numbers.sort_unstable();
        let stored = (0..).zip(&self.store.entries).filter(|(_, entry)| entry.is_some());
        assert!(stored.map(|(number, _)| number).eq(numbers.iter().copied()));
        assert_eq!(numbers.len(), self.len());
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// The key's value. This counts as a use of it.
    #[inline]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&V> {
        self.get_mut(key).map(|value| &*value)
    }

    /// As [`get`](Self::get). The entry is not measured again, so insert a value whose size changes.
    #[inline]
    pub fn get_mut<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&mut V> {
        let hash = self.hash(key);
        if self.deadlines.is_some() {
            return self.get_if_live(hash, key);
        }
        let Some(number) = self.store.find(hash, key) else {
            self.roster.miss(hash);
            return None;
        };
        // With no call between them, this shares the checks of the look-up.
        let entry = self.store.get_mut(number);
        self.roster.hit(number);
        Some(&mut entry.value)
    }

    #[inline(never)]
    fn get_if_live<Q: Equivalent<K> + ?Sized>(
        &mut self,
        hash: NonZeroU32,
        key: &Q,
    ) -> Option<&mut V> {
        let number = self.access(hash, key)?;
        Some(&mut self.store.get_mut(number).value)
    }

    /// The key's value. This is not a use of it.
    #[inline]
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.find_live(self.hash(key), key).map(|number| &self.store.get(number).value)
    }

    /// Whether the key has a value. This is not a use of it.
    #[inline]
    pub fn contains<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.peek(key).is_some()
    }

    /// Stores a value, and returns the one that it replaces. Replacing a value counts as a use of its key.
    ///
    /// If it is larger than the whole cache, it is dropped, the key's old value is removed, and this returns `None`.
    /// Use [`insert_evicting`](Self::insert_evicting) to be told.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.insert_evicting(key, value, |_, _, _| ()).ok().flatten()
    }

    /// As [`insert`](Self::insert), and hands `removed` each entry that this evicts, or finds expired.
    ///
    /// ```
    /// use chickadee::{RemovalCause, unsync::Cache};
    ///
    /// let mut blocks = Cache::with_max_entries(1);
    /// let mut written = Vec::new();
    /// for id in [1, 2] {
    ///     blocks.insert_evicting(id, [0u8; 512], |id, _block, cause| written.push((id, cause)))?;
    /// }
    /// assert_eq!(written, [(1, RemovalCause::Evicted)]);
    /// # Ok::<(), chickadee::Rejected<[u8; 512]>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Gives the value back if it is larger than the whole cache. The key's old value is then handed to `removed`, so that
    /// nobody reads stale data.
    #[inline]
    pub fn insert_evicting(
        &mut self,
        key: K,
        value: V,
        mut removed: impl FnMut(K, V, RemovalCause),
    ) -> Result<Option<V>, Rejected<V>> {
        let (_, old) = self.put(self.hash(&key), key, value, &mut removed)?;
        Ok(old)
    }

    /// The key's value, after storing what `load` gives if it has none.
    ///
    /// A value that is larger than the whole cache is not stored. It is kept aside so that it can be returned, until the
    /// next insert or [`clear`](Self::clear).
    #[inline]
    pub fn get_or_insert_with<Q>(&mut self, key: &Q, load: impl FnOnce() -> V) -> &V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<V, Infallible>(load()));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a load that can fail.
    ///
    /// # Errors
    ///
    /// Passes on the error of `load`, and stores nothing.
    #[inline]
    pub fn try_get_or_insert_with<Q, E>(
        &mut self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<&V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.hash(key);
        let number = match self.access(hash, key) {
            Some(number) => number,
            None => match self.put(hash, key.to_owned(), load()?, &mut |_, _, _| ()) {
                Ok((number, _)) => number,
                Err(rejected) => return Ok(self.refused.insert(Box::new(rejected.into_value()))),
            },
        };
        Ok(&self.store.get(number).value)
    }

    /// Takes out the key's value.
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<V> {
        let number = self.store.find(self.hash(key), key)?;
        let is_live = self.is_live(number);
        let (key, value) = self.take(number, Exit::Other);
        drop(key);
        is_live.then_some(value)
    }

    #[inline]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> NonZeroU32 {
        shorten(self.hasher.hash_one(key))
    }

    #[inline]
    fn is_live(&self, number: u32) -> bool {
        self.deadlines.as_ref().is_none_or(|all| !all.has_expired(number, all.now()))
    }

    #[inline]
    fn find_live<Q: Equivalent<K> + ?Sized>(&self, hash: NonZeroU32, key: &Q) -> Option<u32> {
        self.store.find(hash, key).filter(|&number| self.is_live(number))
    }

    /// A look-up that the policy hears of.
    #[inline]
    fn access<Q: Equivalent<K> + ?Sized>(&mut self, hash: NonZeroU32, key: &Q) -> Option<u32> {
        let number = self.find_live(hash, key);
        match number {
            Some(number) => self.roster.hit(number),
            None => self.roster.miss(hash),
        }
        number
    }

    /// Returns the entry's number, and the value that it had.
    fn put(
        &mut self,
        hash: NonZeroU32,
        key: K,
        value: V,
        removed: &mut impl FnMut(K, V, RemovalCause),
    ) -> Result<(u32, Option<V>), Rejected<V>> {
        drop(self.refused.take());
        let Setup { sizer, weigher, .. } = &self.config;
        let size = sizer.as_ref().map_or(size_of::<(K, V)>(), |sizer| sizer(&key, &value)).max(1);
        let weight = weigher.as_ref().map_or(1, |weigher| weigher(&key, &value));
        let now = self.expire(removed);
        let found = self.store.find(hash, &key);
        if !self.roster.can_hold(size) {
            if let Some((key, old)) = found.map(|number| self.take(number, Exit::Other)) {
                removed(key, old, RemovalCause::Removed);
            }
            drop(key);
            return Err(Rejected::new(value, RejectReason::TooLarge));
        }
        let (number, replaced) = match found {
            Some(number) => {
                self.roster.replace(Ticket { number, hash, size, weight });
                if let Some(deadlines) = &mut self.deadlines {
                    deadlines.cancel(number);
                }
                (number, Some((key, mem::replace(&mut self.store.get_mut(number).value, value))))
            }
            None => {
                let number = self.store.insert(hash, key, value, self.config.max_entries);
                self.roster.insert(Ticket { number, hash, size, weight });
                (number, None)
            }
        };
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.start(number, now);
        }
        self.evict(removed);
        let (key, old) = replaced.unzip();
        drop(key);
        Ok((number, old))
    }
}

impl<'a, K, V, S> IntoIterator for &'a Cache<K, V, S> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Iter<'a, K, V> {
        self.iter()
    }
}

impl<K, V, S> IntoIterator for Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(mut self) -> IntoIter<K, V> {
        self.remove_expired();
        IntoIter(self.store.entries.into_iter())
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("len", &self.len())
            .field("size", &self.size())
            .field("max_entries", &self.max_entries())
            .field("max_size", &self.max_size())
            .field("policy", &self.config.policy)
            .finish_non_exhaustive()
    }
}
