//! The layout of an entry, and references to one.
//!
//! An entry is one allocation: `[refresh] [Stamps] [Wide] Header value key [timer] [birth]`.
//! Pointers name the header. The parts in brackets are there only if the entry needs them.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use super::value::{ValueCell, prefetch_counts};
use super::{Attributes, Explicit, Generation, KeyHash, Kind, Stamps, State, Times, Word};
use crate::reclaim::{Epoch, Reach};
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU8, AtomicU32, AtomicU64, prefetch};
use crate::{Priority, RemovalCause};

/// Bits of an entry's shape. The four above these are an [`Explicit`].
pub(super) mod shape {
    pub const PRIORITY: u8 = 0b11;
    pub const WIDE: u8 = 0b100;
    pub const TIMED: u8 = 0b1000;
}

/// Bits of [`Header::holds`], above the count.
pub(super) mod flags {
    pub const COUNT: u8 = 0x3f;
    /// It is booked to its namespace's tenant.
    pub const TENANT: u8 = 0x40;
    /// It records its birth.
    pub const BORN: u8 = 0x80;
}

#[repr(C, align(8))]
pub struct Header {
    /// The address of its kind, with its shape in the low byte.
    pub(super) kind: NonNull<Kind>,
    pub(super) position: u32,
    pub(super) tag: u8,
    /// Its [`marks`]. A lost update is harmless.
    pub(super) marks: AtomicU8,
    /// The number of holds (rule 4), and the [`flags`].
    pub(super) holds: AtomicU8,
    /// Which partition has the entry, and where. Maintenance writes them, and readers take them as hints.
    pub(super) partition: AtomicU8,
    pub(super) place: AtomicU32,
    /// The size, or if the entry is wide, the high half of its generation.
    pub(super) size: u16,
    pub(super) generation: u16,
}

/// Bits of [`Header::marks`]. A hit has nothing to check or record if the first two are clear.
pub(super) mod marks {
    /// There has been no hit since the policy last looked.
    pub const UNVISITED: u8 = 1;
    /// As in its shape.
    pub const TIMED: u8 = 2;
    /// The bits from this one up are its heat.
    pub const HEAT: u8 = 4;
}

const HEAT_PER_DOUBLING: u8 = 3;

impl Header {
    #[inline(always)]
    pub(super) fn shape(&self) -> u8 {
        self.kind.addr().get() as u8
    }

    #[inline(always)]
    pub(super) fn is_of(&self, kind: NonNull<Kind>) -> bool {
        self.kind.addr().get() ^ kind.addr().get() <= 0xff
    }

    #[inline(always)]
    pub(super) fn kind(&self) -> *mut Kind {
        self.kind.as_ptr().map_addr(|address| address & !0xff)
    }
}

/// Present if the weight is not 1, or the size or the generation needs more than 16 bits.
#[repr(C, align(8))]
pub(super) struct Wide {
    pub size: usize,
    pub weight: u64,
}

#[repr(C)]
pub(super) struct Body<K, V> {
    pub header: Header,
    pub value: ValueCell<V>,
    pub key: K,
}

/// How far before the header the [`Stamps`] start, or would.
#[inline]
pub(super) fn stamps_offset(shape: u8) -> usize {
    size_of::<Stamps>() + if shape & shape::WIDE == 0 { 0 } else { size_of::<Wide>() }
}

/// How far after the body the birth starts, or would.
#[inline]
pub(super) fn birth_offset(shape: u8) -> usize {
    if shape & shape::TIMED == 0 { 0 } else { size_of::<Epoch>() }
}

/// The layout of an entry, and the offset of its header.
#[inline]
pub(super) fn layout<K, V>(shape: u8, refreshes: bool, is_born: bool) -> (Layout, usize) {
    let (before, after) = if shape & shape::TIMED == 0 {
        (stamps_offset(shape) - size_of::<Stamps>(), 0)
    } else {
        (
            stamps_offset(shape) + if refreshes { size_of::<AtomicU64>() } else { 0 },
            size_of::<AtomicU32>(),
        )
    };
    let after = if is_born { birth_offset(shape) + size_of::<Epoch>() } else { after };
    let align = align_of::<Body<K, V>>();
    let offset = before.next_multiple_of(align);
    let layout = Layout::from_size_align(offset + size_of::<Body<K, V>>() + after, align);
    (layout.expect("a key that exists has a valid layout"), offset)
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

    /// Tells it from any other entry that is alive.
    #[inline]
    pub fn address(self) -> usize {
        self.0.addr().get()
    }

    #[inline]
    pub(super) fn header(self) -> &'a Header {
        // SAFETY: the entry lives for `'a`, and only its atomics change (rule 1).
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn kind(self) -> &'a Kind {
        // SAFETY: rule 2.
        unsafe { &*self.header().kind() }
    }

    /// # Safety
    ///
    /// The entry has these types.
    #[inline]
    pub unsafe fn assume<K, V>(self) -> EntryRef<'a, K, V> {
        EntryRef(self, PhantomData)
    }

    #[inline]
    pub fn hash(self) -> KeyHash {
        KeyHash { position: self.header().position, tag: self.header().tag }
    }

    #[inline]
    pub fn priority(self) -> Priority {
        Priority::ALL[usize::from(self.header().shape() & shape::PRIORITY)]
    }

    pub fn explicit(self) -> Explicit {
        Explicit::from_shape(self.header().shape())
    }

    #[inline]
    fn wide(self) -> Option<&'a Wide> {
        // SAFETY: if the bit is set, `NewEntry::new` wrote a `Wide` just before the header.
        (self.header().shape() & shape::WIDE != 0).then(|| unsafe { self.0.cast().sub(1).as_ref() })
    }

    #[inline]
    pub fn size(self) -> usize {
        self.wide().map_or(self.header().size.into(), |wide| wide.size)
    }

    #[inline]
    pub fn weight(self) -> u64 {
        self.wide().map_or(1, |wide| wide.weight)
    }

    /// Its weight beside other kinds' entries, which is what a policy goes by.
    #[inline]
    pub fn relative_weight(self) -> u64 {
        self.wide().map_or(1, |wide| self.kind().weight_unit.convert(wide.weight))
    }

    /// Prefetches where most entries with time fields have their deadline. It needs nothing from the header.
    #[inline]
    pub fn prefetch_stamps(self) {
        prefetch(self.0.as_ptr().wrapping_byte_sub(2 * size_of::<u64>()));
    }

    #[inline]
    pub fn is_timed(self) -> bool {
        self.header().shape() & shape::TIMED != 0
    }

    #[inline]
    pub fn times(self) -> Option<Times<'a>> {
        // SAFETY: if the bit is set, `NewEntry::new` wrote the stamps at this offset.
        let stamps =
            || unsafe { self.0.byte_sub(stamps_offset(self.header().shape())).cast().as_ref() };
        self.is_timed().then(|| Times::new(stamps(), &self.kind().settings))
    }

    /// The time from which a load should refresh the entry, if its keyspace refreshes. It is
    /// [`NEVER`](super::NEVER) during a refresh, and is written only under the chain's lock.
    #[inline]
    pub fn refresh_at(self) -> Option<&'a AtomicU64> {
        let offset = stamps_offset(self.header().shape()) + size_of::<AtomicU64>();
        // SAFETY: if both hold, `NewEntry::new` wrote it at this offset.
        (self.is_timed() && self.kind().refreshes())
            .then(|| unsafe { self.0.byte_sub(offset).cast().as_ref() })
    }

    /// The entry's place in its timer wheel, or 0. Only maintenance touches it.
    #[inline]
    pub fn timer(self) -> Option<&'a AtomicU32> {
        // SAFETY: if the bit is set, `NewEntry::new` wrote it after the body, whose size the kind has.
        self.is_timed().then(|| unsafe { self.0.byte_add(self.kind().body_size).cast().as_ref() })
    }

    /// No pin of an earlier epoch uses the entry, or any of its values.
    #[inline]
    pub fn birth(self) -> Epoch {
        if self.header().holds.load(Relaxed) & flags::BORN == 0 {
            return Epoch::FIRST;
        }
        let offset = self.kind().body_size + birth_offset(self.header().shape());
        // SAFETY: if the flag is set, `NewEntry::new` wrote it at this offset.
        unsafe { self.0.byte_add(offset).cast().read() }
    }

    /// Where a pin can find the entry.
    #[inline]
    pub(super) fn reach(self) -> Reach {
        Reach::new(self.kind().table, self.header().position, 0, self.header().tag)
    }

    /// Whether it counts towards the cap and the minimum of its namespace.
    #[inline]
    pub fn is_tenants(self) -> bool {
        self.header().holds.load(Relaxed) & flags::TENANT != 0
    }

    pub fn give_to_tenant(self) {
        self.header().holds.fetch_or(flags::TENANT, Relaxed);
    }

    /// Whether the entry was stored in this generation of its kind.
    #[inline]
    pub fn is_of(self, generation: Generation) -> bool {
        let header = self.header();
        let high = if header.shape() & shape::WIDE == 0 { 0 } else { header.size };
        Generation(u32::from(high) << 16 | u32::from(header.generation)) == generation
    }

    /// Whether its kind has been invalidated since it was stored.
    #[inline(always)]
    pub fn is_invalidated(self) -> bool {
        self.is_invalidated_in(self.kind())
    }

    /// The same, for a caller who has its kind at hand.
    #[inline(always)]
    pub fn is_invalidated_in(self, kind: &Kind) -> bool {
        kind.generation_if_invalidated().is_some_and(|current| {
            crate::sync::cold_path();
            !self.is_of(current)
        })
    }

    /// With no time, an entry with time fields is newer than the caller's call, and so has not expired.
    #[inline]
    pub fn has_expired(self, now: Option<u64>) -> bool {
        now.is_some_and(|now| self.times().is_some_and(|times| !times.is_live(now)))
    }

    /// Why the entry is not live at this time and in this generation, if it is not.
    #[inline]
    pub fn lapse(self, now: Option<u64>, generation: Generation) -> Option<RemovalCause> {
        if self.is_of(generation) {
            self.has_expired(now).then_some(RemovalCause::Expired)
        } else {
            Some(self.cause_once_invalidated())
        }
    }

    /// The same, in its kind's current generation.
    #[inline(always)]
    pub fn lapse_now(self, now: Option<u64>) -> Option<RemovalCause> {
        if self.is_invalidated() {
            return Some(self.cause_once_invalidated());
        }
        self.has_expired(now).then_some(RemovalCause::Expired)
    }

    /// An entry whose time was up by its kind's last invalidation has expired.
    #[cold]
    pub fn cause_once_invalidated(self) -> RemovalCause {
        let at = self.kind().invalidated_at.load(Relaxed);
        if self.times().is_some_and(|times| times.due() <= at) {
            RemovalCause::Expired
        } else {
            RemovalCause::Cleared
        }
    }

    /// Whether an entry with these attributes would differ from this one in its value and its times alone.
    #[inline(always)]
    pub fn has_attributes(self, attributes: &Attributes) -> bool {
        self.header().shape() == attributes.shape()
            && self.weight() == attributes.weight
            && self.size() == attributes.size
    }

    /// Whether a hit has nothing to check or record.
    #[inline]
    pub fn is_quiet(self) -> bool {
        self.marks() & (marks::UNVISITED | marks::TIMED) == 0
    }

    #[inline(always)]
    fn marks(self) -> u8 {
        self.header().marks.load(Relaxed)
    }

    #[inline]
    pub fn is_visited(self) -> bool {
        self.marks() & marks::UNVISITED == 0
    }

    #[inline]
    pub fn visit(self) {
        self.header().marks.store(self.marks() & !marks::UNVISITED, Relaxed);
    }

    /// The policy has counted the visit. That also halves the heat.
    #[inline]
    pub fn clear_visit(self) {
        let marks = self.marks();
        let cooled =
            marks.checked_sub(HEAT_PER_DOUBLING * marks::HEAT).unwrap_or(marks % marks::HEAT);
        self.header().marks.store(cooled | marks::UNVISITED, Relaxed);
    }

    /// About how many [sampled hits](Self::warm) it has had lately.
    pub fn heat(self) -> f64 {
        let step = f64::from(HEAT_PER_DOUBLING);
        ((f64::from(self.marks() / marks::HEAT) / step).exp2() - 1.0) / (step.recip().exp2() - 1.0)
    }

    /// Counts a sampled hit, in a Morris counter. So the hotter an entry is, the less often it is written.
    pub fn warm(self, random: u32) {
        let odds = (f64::from(self.marks() / marks::HEAT) / f64::from(HEAT_PER_DOUBLING)).exp2();
        let raised = self.marks().checked_add(marks::HEAT);
        if let Some(raised) = raised.filter(|_| f64::from(random) * odds <= f64::from(u32::MAX)) {
            self.header().marks.store(raised, Relaxed);
        }
    }

    /// Whatever [`set_partition`](Self::set_partition) last stored, and at first 0.
    #[inline]
    pub fn partition(self) -> u8 {
        self.header().partition.load(Relaxed)
    }

    #[inline]
    pub fn set_partition(self, partition: u8) {
        self.header().partition.store(partition, Relaxed);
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

    #[inline]
    pub(super) fn value_cell(self) -> &'a ValueCell<()> {
        // SAFETY: the cell follows the header, and all cells have one layout.
        unsafe { self.0.add(1).cast().as_ref() }
    }

    /// Prefetches the counts of its value's `Arc`, for a writer who is about to hand that back.
    #[inline(always)]
    pub fn prefetch_value(self) {
        if let Some(value) = self.value_address() {
            prefetch_counts(value);
        }
    }

    /// The address of its value, which tells that from any other that is alive.
    #[inline]
    pub fn value_address(self) -> Option<NonNull<()>> {
        self.value_cell().load().pointer()
    }

    #[inline]
    pub fn state(self) -> State {
        self.value_cell().load().state()
    }

    /// The address need not be that of an entry any more.
    #[inline]
    pub fn prefetch(header: *const Header) {
        prefetch(header);
        // A small key may be on the next line.
        prefetch(header.wrapping_byte_add(size_of::<Header>() + 8));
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
    pub(super) fn body(self) -> &'a Body<K, V> {
        // SAFETY: the entry has these types and lives for `'a`, and only its atomics change.
        unsafe { self.0.0.cast().as_ref() }
    }

    #[inline]
    pub fn key(self) -> &'a K {
        &self.body().key
    }

    /// A snapshot of the entry's cell. It does not keep the value alive.
    #[inline]
    pub fn word(self) -> Word<V> {
        self.body().value.load()
    }
}

impl<'a, K, V> Deref for EntryRef<'a, K, V> {
    type Target = ErasedEntry<'a>;

    #[inline]
    fn deref(&self) -> &ErasedEntry<'a> {
        &self.0
    }
}
