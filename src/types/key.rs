use std::hash::{Hash, Hasher};

use crate::{CacheValue, Priority};

/// A key type that names its value type, so that one [`Cache`](crate::Cache) can hold many.
///
/// ```
/// use chickadee::{Cache, CacheKey};
///
/// #[derive(Clone, Hash, PartialEq, Eq)]
/// struct UserName(u64);
///
/// impl CacheKey for UserName {
///     type Value = String;
/// }
///
/// let cache = Cache::new(1 << 20);
/// cache.insert(UserName(7), "Ada".to_owned());
/// assert_eq!(*cache.get(&UserName(7)).unwrap(), "Ada");
/// ```
#[diagnostic::on_unimplemented(
    note = "for keys such as `String` or `u64`, use a namespace: `cache.namespace::<K, V>(\"name\").build()`"
)]
pub trait CacheKey: Hash + Eq + Clone + Send + Sync + 'static {
    /// What is stored under keys of this type.
    type Value: CacheValue;

    /// The entry's priority. Called once, on insertion.
    fn priority(&self) -> Priority {
        Priority::Standard
    }

    /// The bytes that the key owns on the heap. Called once, on insertion.
    ///
    /// The default is the bytes of the strings and slices that `Hash` writes, so that a
    /// `struct Url(String)` is charged for its text. It cannot see spare capacity.
    fn heap_size(&self) -> usize {
        hashed_heap_size(self)
    }
}

/// Estimates a key's heap from what it hashes.
#[inline]
pub(crate) fn hashed_heap_size<K: Hash>(key: &K) -> usize {
    let mut meter = Meter::default();
    key.hash(&mut meter);
    // Integers beyond what the key can hold inline come from a collection. Discriminants hash as
    // more than they take, and a key that drops nothing owns no collection.
    let spilled =
        if std::mem::needs_drop::<K>() { meter.integers.saturating_sub(size_of::<K>()) } else { 0 };
    meter.slices.saturating_add(spilled)
}

#[derive(Default)]
struct Meter {
    slices: usize,
    integers: usize,
}

macro_rules! count_integers {
    ($($method:ident: $type:ty),*) => {$(
        #[inline]
        fn $method(&mut self, _: $type) {
            self.integers = self.integers.saturating_add(size_of::<$type>());
        }
    )*};
}

impl Hasher for Meter {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.slices = self.slices.saturating_add(bytes.len());
    }

    // The signed methods call these.
    count_integers!(
        write_u8: u8, write_u16: u16, write_u32: u32, write_u64: u64, write_u128: u128,
        write_usize: usize
    );

    fn finish(&self) -> u64 {
        0
    }
}
