//! [`CacheValue`] for the standard library's types.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::ffi::{CString, OsString};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant, SystemTime};

use super::CacheValue;

const WORD: usize = size_of::<usize>();

/// What a value owns beyond its inline bytes.
fn heap<T: CacheValue>(value: &T) -> usize {
    value.deep_size().saturating_sub(size_of::<T>())
}

fn slice_heap<T: CacheValue>(values: &[T]) -> usize {
    T::deep_size_of_slice(values).saturating_sub(size_of_val(values))
}

fn sum(sizes: impl IntoIterator<Item = usize>) -> usize {
    sizes.into_iter().fold(0, usize::saturating_add)
}

macro_rules! inline_only {
    ($($type:ty),*) => {$(
        impl CacheValue for $type {
            #[inline]
            fn deep_size(&self) -> usize {
                size_of::<Self>()
            }

            #[inline]
            fn deep_size_of_slice(values: &[Self]) -> usize {
                size_of_val(values)
            }
        }
    )*};
}

inline_only!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64);
inline_only!((), bool, char, &'static str, &'static [u8], Duration, Instant, SystemTime);
inline_only!(IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr);
inline_only!(NonZero<u8>, NonZero<u16>, NonZero<u32>, NonZero<u64>, NonZero<usize>);
inline_only!(AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64, AtomicUsize);

/// Implements the trait from an expression for the heap, and optionally one for the weight.
macro_rules! with_heap {
    ($([$($generics:tt)*] $type:ty, |$this:ident| $heap:expr $(, weight $weight:expr)?;)*) => {$(
        impl<$($generics)*> CacheValue for $type {
            fn deep_size(&self) -> usize {
                let $this = self;
                size_of_val(self).saturating_add($heap)
            }
            $(
                fn weight(&self) -> u64 {
                    let $this = self;
                    $weight
                }
            )?
        }
    )*};
}

with_heap! {
    [] str, |_text| 0;
    [] String, |text| text.capacity();
    [] OsString, |text| text.capacity();
    [] PathBuf, |path| path.capacity();
    [] CString, |text| text.as_bytes_with_nul().len();
    [] Cow<'static, str>, |text| if let Cow::Owned(text) = text { text.capacity() } else { 0 };
    [T: CacheValue] [T], |values| slice_heap(values);
    [T: CacheValue, const N: usize] [T; N], |values| slice_heap(values);
    [T: CacheValue + ?Sized] Box<T>, |value| T::deep_size(value), weight T::weight(value);
    [T: CacheValue + ?Sized] Arc<T>, |value| T::deep_size(value).saturating_add(2 * WORD),
        weight T::weight(value);
    [T: CacheValue] Option<T>, |value| value.as_ref().map_or(0, heap),
        weight value.as_ref().map_or(1, T::weight);
    [T: CacheValue, E: CacheValue] Result<T, E>, |value| value.as_ref().map_or_else(heap, heap),
        weight value.as_ref().map_or_else(E::weight, T::weight);
    // A lock that is held is not waited for, and counts as empty.
    [T: CacheValue] Mutex<T>, |lock| lock.try_lock().map_or(0, |value| heap(&*value));
    [T: CacheValue] RwLock<T>, |lock| lock.try_read().map_or(0, |value| heap(&*value));

    [T: CacheValue] Vec<T>, |values| sum([values.capacity() * size_of::<T>(), slice_heap(values)]);
    [T: CacheValue] BinaryHeap<T>,
        |values| sum([values.capacity() * size_of::<T>(), slice_heap(values.as_slice())]);
    [T: CacheValue] VecDeque<T>, |values| {
        let (front, back) = values.as_slices();
        sum([values.capacity() * size_of::<T>(), slice_heap(front), slice_heap(back)])
    };
    [T: CacheValue] LinkedList<T>,
        |values| sum(values.iter().map(|value| sum([size_of::<(T, [usize; 2])>(), heap(value)])));
    [T: CacheValue, S: Send + Sync + 'static] HashSet<T, S>,
        |set| sum(set.iter().map(heap).chain([hash_table::<T>(set.capacity())]));
    [K: CacheValue, V: CacheValue, S: Send + Sync + 'static] HashMap<K, V, S>,
        |map| sum(map.iter().map(pair_heap).chain([hash_table::<(K, V)>(map.capacity())]));
    [T: CacheValue] BTreeSet<T>, |set| sum(set.iter().map(heap).chain([tree::<T, ()>(set.len())]));
    [K: CacheValue, V: CacheValue] BTreeMap<K, V>,
        |map| sum(map.iter().map(pair_heap).chain([tree::<K, V>(map.len())]));
}

fn pair_heap((key, value): (&impl CacheValue, &impl CacheValue)) -> usize {
    sum([heap(key), heap(value)])
}

/// A power of two of buckets, at most seven eighths full, each with a control byte.
fn hash_table<T>(capacity: usize) -> usize {
    match capacity {
        0 => 0,
        _ => (capacity + 1).next_power_of_two() * (size_of::<T>() + 1) + 16,
    }
}

/// An estimate: nodes have room for eleven pairs, and hold from six to eleven.
fn tree<K, V>(len: usize) -> usize {
    let node = 11 * (size_of::<K>() + size_of::<V>()) + 2 * WORD;
    match len {
        0 => 0,
        1..=11 => node,
        _ => (len / 7 + 1) * (node + 2 * WORD),
    }
}

/// Implements the trait for the tuple of these types, and for each shorter one.
macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[allow(non_snake_case)]
        impl<$first: CacheValue, $($rest: CacheValue),*> CacheValue for ($first, $($rest,)*) {
            fn deep_size(&self) -> usize {
                let ($first, $($rest,)*) = self;
                sum([size_of::<Self>(), heap($first), $(heap($rest)),*])
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L);
