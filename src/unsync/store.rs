//! The keys and values. Each entry has a number, by which the policy and the deadlines know it.
//!
//! An entry keeps its hash, so that only a look-up runs the key's code, and nothing has changed if that panics.

use alloc::vec::Vec;
use core::num::NonZeroU32;

use equivalent::Equivalent;
use hashbrown::HashTable;

use crate::arena::prefetch;

pub(super) struct Entry<K, V> {
    pub key: K,
    pub value: V,
    hash: NonZeroU32,
}

pub(super) struct Slab<K, V> {
    numbers: HashTable<u32>,
    /// By number.
    pub entries: Vec<Option<Entry<K, V>>>,
    vacant: Vec<u32>,
}

/// The 32 bits of a hash that are kept. They depend on all of it, as a user's hasher may leave some bits constant.
#[inline]
pub(super) fn shorten(hash: u64) -> NonZeroU32 {
    NonZeroU32::new((hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32)
        .unwrap_or(NonZeroU32::MIN)
}

/// The table takes its bucket from the low bits, and its tag from the high ones.
#[inline]
fn widen(hash: NonZeroU32) -> u64 {
    u64::from(hash.get()) << 32 | u64::from(hash.get())
}

impl<K, V> Slab<K, V> {
    pub fn new() -> Self {
        Self { numbers: HashTable::new(), entries: Vec::new(), vacant: Vec::new() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    #[inline(always)]
    pub fn find<Q: Equivalent<K> + ?Sized>(&self, hash: NonZeroU32, key: &Q) -> Option<u32> {
        let has_key = |&number: &u32| key.equivalent(&self.get(number).key);
        self.numbers.find(widen(hash), has_key).copied()
    }

    #[inline]
    pub fn get(&self, number: u32) -> &Entry<K, V> {
        self.entries[number as usize].as_ref().expect("the number is in use")
    }

    #[inline]
    pub fn get_mut(&mut self, number: u32) -> &mut Entry<K, V> {
        self.entries[number as usize].as_mut().expect("the number is in use")
    }

    #[inline]
    pub fn prefetch(&self, number: u32) {
        prefetch(self.entries.as_ptr().wrapping_add(number as usize));
    }

    /// Adds a key that it does not have. `max_entries` is the cache's limit.
    #[inline]
    pub fn insert(&mut self, hash: NonZeroU32, key: K, value: V, max_entries: usize) -> u32 {
        let number = self.vacant.pop().unwrap_or_else(|| self.extend(max_entries));
        self.entries[number as usize] = Some(Entry { key, value, hash });
        let rehash = |&number: &u32| {
            self.entries[number as usize].as_ref().map_or(0, |entry| widen(entry.hash))
        };
        self.numbers.insert_unique(widen(hash), number, rehash);
        number
    }

    /// It doubles, but not beyond a full cache and the newcomer that makes it evict.
    fn extend(&mut self, max_entries: usize) -> u32 {
        let len = self.entries.len();
        if len == self.entries.capacity() {
            self.entries
                .reserve_exact(len.max(4).min(max_entries.saturating_sub(len).saturating_add(1)));
        }
        self.entries.push(None);
        len as u32
    }

    #[inline]
    pub fn remove(&mut self, number: u32) -> (K, V) {
        let Entry { key, value, hash } =
            self.entries[number as usize].take().expect("the number is in use");
        if let Ok(found) = self.numbers.find_entry(widen(hash), |&other| other == number) {
            found.remove();
        }
        self.vacant.push(number);
        (key, value)
    }
}
