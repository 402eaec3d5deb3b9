//! The layout of an entry, references to one, and the two tokens that own it.
//!
//! An entry is one allocation: `[Times] [Wide] Header key value`. Pointers name the header. The
//! parts before it exist only if its `shape` says so.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use equivalent::Equivalent;

use super::value::ValueCell;
use super::{Attributes, Kind, Selector, Times, Value};
use crate::reclaim::alloc;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU8, AtomicU32, contain, prefetch};
use crate::{Priority, RemovalCause};

/// The 40 bits of a key's hash that the table keeps.
#[derive(Clone, Copy, PartialEq)]
pub struct KeyHash {
    /// Its top bits pick the bucket, so a bucket holds one range of positions at any table size.
    pub position: u32,
    /// Never 0, which marks an empty slot.
    pub tag: u8,
}

impl KeyHash {
    #[inline]
    pub fn new(hash: u64) -> Self {
        Self { position: (hash >> 32) as u32, tag: ((hash >> 24) as u8).max(1) }
    }

    #[inline]
    pub fn bits(self) -> u64 {
        u64::from(self.position) << 8 | u64::from(self.tag)
    }
}

/// Bits of [`Header::shape`].
pub mod shape {
    pub const PRIORITY: u8 = 0b11;
    pub const WIDE: u8 = 0b100;
    pub const TIMED: u8 = 0b1000;
}

#[repr(C, align(8))]
pub struct Header {
    pub kind: NonNull<Kind>,
    pub position: u32,
    pub tag: u8,
    pub shape: u8,
    /// 0, or after a hit 1 plus the timed bit of `shape`. The policy clears it. A hint, so a lost
    /// update is harmless.
    pub visited: AtomicU8,
    /// Which token the collector has been given. Only the collector touches it.
    pub fate: AtomicU8,
    /// The entry's place in the policy. Maintenance writes it; readers take it as a hint.
    pub place: AtomicU32,
    /// The size, unless the entry is wide.
    pub size: u32,
}

/// Present if the weight is not 1, or the size needs more than 32 bits.
#[repr(C, align(8))]
pub struct Wide {
    pub size: usize,
    pub weight: u64,
}

#[repr(C)]
pub struct Body<K, V> {
    pub header: Header,
    pub key: K,
    pub value: ValueCell<V>,
}

/// How far before the header the [`Times`] would end.
#[inline]
pub fn wide_bytes(shape: u8) -> usize {
    if shape & shape::WIDE == 0 { 0 } else { size_of::<Wide>() }
}

/// The bytes of all the parts before the header.
#[inline]
pub fn prefix_bytes(shape: u8) -> usize {
    wide_bytes(shape) + if shape & shape::TIMED == 0 { 0 } else { size_of::<Times>() }
}

/// The layout of an entry, and the offset of its header.
#[inline]
pub fn layout<K, V>(shape: u8) -> (Layout, usize) {
    let align = align_of::<Body<K, V>>();
    let offset = prefix_bytes(shape).next_multiple_of(align);
    let layout = Layout::from_size_align(offset + size_of::<Body<K, V>>(), align);
    (layout.expect("a key that exists has a valid layout"), offset)
}

/// Frees an entry's allocation, and returns what it held.
///
/// # Safety
///
/// The entry has these types, and nobody else can reach it.
#[inline(always)]
pub unsafe fn dismantle<K, V>(table: u64, header: NonNull<Header>) -> (K, Arc<V>) {
    // SAFETY: the caller owns the entry, which `NewEntry::new` allocated with this layout.
    unsafe {
        let Body { header: Header { shape, .. }, key, value } = header.cast::<Body<K, V>>().read();
        let (layout, offset) = layout::<K, V>(shape);
        alloc::release_entry(table, header.cast::<u8>().sub(offset), layout);
        (key, value.into_arc())
    }
}

/// Frees entries, even if their keys and values panic when dropped.
///
/// # Safety
///
/// As for [`dismantle`], for each.
pub unsafe fn free<K, V>(table: u64, headers: &[NonNull<Header>]) {
    for &header in headers {
        // SAFETY: the caller's promise.
        let (key, value) = unsafe { dismantle::<K, V>(table, header) };
        contain(|| drop(key));
        alloc::release_value(table, value);
    }
}

/// A reference to an entry of any type. It keeps the raw pointer, which unlike a `&Header` may
/// reach the whole allocation.
#[derive(Clone, Copy, PartialEq)]
pub struct ErasedEntry<'a>(NonNull<Header>, PhantomData<&'a Header>);

impl<'a> ErasedEntry<'a> {
    /// # Safety
    ///
    /// The entry lives for `'a`.
    #[inline]
    pub unsafe fn new(header: NonNull<Header>) -> Self {
        Self(header, PhantomData)
    }

    #[inline]
    pub fn as_ptr(self) -> NonNull<Header> {
        self.0
    }

    #[inline]
    pub fn header(self) -> &'a Header {
        // SAFETY: the entry lives for `'a`, and only its atomics change (rule 1).
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn kind(self) -> &'a Kind {
        // SAFETY: rule 2.
        unsafe { self.header().kind.as_ref() }
    }

    /// # Safety
    ///
    /// The entry has these types.
    #[inline]
    pub unsafe fn assume<K, V>(self) -> EntryRef<'a, K, V> {
        EntryRef(self, PhantomData)
    }

    /// Only for a reference that comes from a pin: a token does not keep a displaced value alive.
    #[inline]
    pub fn downcast<K, V>(self, selector: impl Selector<K, V>) -> Option<EntryRef<'a, K, V>> {
        // SAFETY: the selector's promise.
        selector.selects(self).then(|| unsafe { self.assume() })
    }

    /// As [`downcast`](Self::downcast), if this is the key's entry.
    #[inline(always)]
    pub fn of_key<K, V>(
        self,
        selector: impl Selector<K, V>,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<EntryRef<'a, K, V>> {
        self.downcast(selector).filter(|entry| key.equivalent(entry.key()))
    }

    /// As [`of_key`](Self::of_key), and compares the whole hash, so that a key whose `Eq` lies
    /// replaces no stranger.
    #[inline(always)]
    pub fn keyed<K, V>(
        self,
        selector: impl Selector<K, V>,
        hash: KeyHash,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<EntryRef<'a, K, V>> {
        Some(self).filter(|entry| entry.hash() == hash)?.of_key(selector, key)
    }

    #[inline]
    pub fn hash(self) -> KeyHash {
        KeyHash { position: self.header().position, tag: self.header().tag }
    }

    #[inline]
    pub fn priority(self) -> Priority {
        Priority::ALL[usize::from(self.header().shape & shape::PRIORITY)]
    }

    #[inline]
    fn wide(self) -> Option<&'a Wide> {
        // SAFETY: if the bit is set, `NewEntry::new` wrote a `Wide` just before the header.
        (self.header().shape & shape::WIDE != 0).then(|| unsafe { self.0.cast().sub(1).as_ref() })
    }

    #[inline]
    pub fn size(self) -> usize {
        self.wide().map_or(self.header().size as usize, |wide| wide.size)
    }

    #[inline]
    pub fn weight(self) -> u64 {
        self.wide().map_or(1, |wide| wide.weight)
    }

    #[inline]
    pub fn times(self) -> Option<&'a Times> {
        let shape = self.header().shape;
        // SAFETY: if the bit is set, `NewEntry::new` wrote a `Times` at this offset.
        (shape & shape::TIMED != 0)
            .then(|| unsafe { self.0.byte_sub(prefix_bytes(shape)).cast().as_ref() })
    }

    /// Whether an entry on these attributes would differ from this one in its value alone.
    #[inline(always)]
    pub fn has_attributes(self, attributes: &Attributes) -> bool {
        let shape = self.header().shape;
        shape == attributes.shape()
            && shape & shape::TIMED == 0
            && self.header().size as usize == attributes.size
            && self.weight() == attributes.weight
            && self.size() == attributes.size
    }

    /// With no time, an entry with time fields is newer than the caller's call, and so live.
    #[inline(always)]
    pub fn is_live(self, now: Option<u64>) -> bool {
        self.times().zip(now).is_none_or(|(times, now)| times.is_live(now))
    }

    /// Whether a hit has nothing to check or record.
    #[inline(always)]
    pub fn is_quiet(self) -> bool {
        self.header().visited.load(Relaxed) == 1
    }

    #[inline]
    pub fn is_visited(self) -> bool {
        self.header().visited.load(Relaxed) != 0
    }

    #[inline]
    pub fn set_visited(self, visited: bool) {
        let mark = if visited { 1 + (self.header().shape & shape::TIMED) } else { 0 };
        self.header().visited.store(mark, Relaxed);
    }

    /// Whatever [`set_place`](Self::set_place) last stored, and at first 0.
    #[inline]
    pub fn place(self) -> u32 {
        self.header().place.load(Relaxed)
    }

    #[inline]
    pub fn set_place(self, place: u32) {
        self.header().place.store(place, Relaxed);
    }

    #[inline(always)]
    pub fn value_cell(self) -> &'a ValueCell<()> {
        // SAFETY: the kind has the offset of this entry's cell (rule 2), and all cells have one layout.
        unsafe { self.0.byte_add(self.kind().value_offset).cast().as_ref() }
    }

    #[inline]
    pub fn prefetch(self) {
        prefetch(self.0.as_ptr());
        // With a small key, the value's pointer. It may be on the next line.
        prefetch(self.0.as_ptr().wrapping_byte_add(size_of::<Header>() + 8));
    }
}

/// A reference to an entry whose types are known.
pub struct EntryRef<'a, K, V>(ErasedEntry<'a>, PhantomData<&'a Body<K, V>>);

impl<K, V> Clone for EntryRef<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for EntryRef<'_, K, V> {}

impl<'a, K, V> EntryRef<'a, K, V> {
    #[inline]
    pub fn body(self) -> &'a Body<K, V> {
        // SAFETY: the entry has these types and lives for `'a`, and only its atomics change.
        unsafe { self.0.0.cast().as_ref() }
    }

    #[inline]
    pub fn key(self) -> &'a K {
        &self.body().key
    }

    /// The entry's value now. Another call may give a later one.
    #[inline(always)]
    pub fn value(self) -> Value<'a, V> {
        // SAFETY: typed references come from a pin, which keeps even a displaced value alive (rule
        // 5), or are to entries that are not linked, whose values do not change (rule 1).
        unsafe { Value::new(self.body().value.load()) }
    }

    /// If `allowed` accepts the entry's value, ends overwrites in place for good, and returns it.
    #[inline(always)]
    pub fn seal_if(self, allowed: impl Fn(*const V) -> bool) -> Option<Value<'a, V>> {
        // SAFETY: as in `value`.
        self.body().value.seal_if(allowed).map(|last| unsafe { Value::new(last) })
    }
}

impl<'a, K, V> Deref for EntryRef<'a, K, V> {
    type Target = ErasedEntry<'a>;

    #[inline]
    fn deref(&self) -> &ErasedEntry<'a> {
        &self.0
    }
}

/// The token that linking an entry makes. Dropping it leaks the entry.
#[must_use]
pub struct Linked(pub NonNull<Header>);

// SAFETY: kinds exist only for keys and values that are `Send + Sync`.
unsafe impl Send for Linked {}
// SAFETY: as for `Send`.
unsafe impl Sync for Linked {}

impl Linked {
    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        // SAFETY: rule 4.
        unsafe { ErasedEntry::new(self.0) }
    }
}

/// The token that unlinking an entry makes. Dropping it leaks the entry.
#[must_use]
pub struct Unlinked {
    pub header: NonNull<Header>,
    pub cause: RemovalCause,
    /// Whether the entry left an overflow bucket empty.
    pub vacated: bool,
}

// SAFETY: as for `Linked`.
unsafe impl Send for Unlinked {}

impl Unlinked {
    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        // SAFETY: rule 4.
        unsafe { ErasedEntry::new(self.header) }
    }
}
