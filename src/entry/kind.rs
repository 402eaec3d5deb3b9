//! Kinds: the one place where an entry's types are erased and recovered.
//!
//! A *kind* is what all the entries of one keyspace share: the functions that free them, their
//! listener and their counters. It lives until its handle, its entries and their displaced values
//! are gone. To keep a shared counter off the write path, each thread counts the holds that it
//! takes, and they are subtracted in bulk as they are given up. `holds` starts at a bias, which the
//! handle's drop exchanges for the number that were taken. No statistic shares that count.
//!
//! # Orderings
//!
//! As in `Arc`, each subtraction from `holds` is `AcqRel`, so whoever takes it to zero has seen
//! every other use of the kind end. The threads' counts are final when the handle is dropped, as
//! counting one borrows the handle.
//!
//! `invalidations` is raised with `Release` and loaded with `Acquire`, so a load that starts in a new
//! generation sees whatever its invalidator wrote to the backend first. A writer loads it once, under its
//! chain's lock, and judges the old entry and marks the new one by that one reading. If the count is raised
//! after that, the write counts as coming just before the invalidation.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::mem::{needs_drop, offset_of};
use std::ptr::NonNull;
use std::sync::Arc;

use super::layout::{Body, flags, layout};
use super::value::prefetch_counts;
use super::weight_unit::WeightUnit;
use super::{EntryRef, ErasedEntry, NEVER, Value};
use crate::RemovalCause;
use crate::reclaim::{Count, Counters, Domain, OwnScratch, Owner, Retired, TableId, alloc};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, contain, hint};

/// More than the entries that can ever be added: 290 years' worth at one a nanosecond.
const BIAS: u64 = 1 << 63;
/// A key or value is *bulky* if it is larger than this, or has a destructor.
const MAX_SMALL_BYTES: usize = 128;

pub type Listener<K, V> = Box<dyn Fn(&K, &Arc<V>, RemovalCause) + Send + Sync>;
/// It is given a key, and the raw pointer of a value's `Arc`.
type ErasedListener = Box<dyn Fn(NonNull<()>, NonNull<()>, RemovalCause) + Send + Sync>;

/// How many times a kind had been invalidated when an entry was stored, or a load began. It wraps.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Generation(pub(super) u32);

impl Generation {
    pub fn is_multiple_of(self, period: u32) -> bool {
        self.0 % period == 0
    }

    /// The same, if it [is narrow](Self::is_narrow). The compiler can see that the result is.
    #[inline(always)]
    pub fn narrowed(self) -> Self {
        Self((self.0 as u16).into())
    }

    /// Whether it fits in the header of an entry that is not wide.
    #[inline]
    pub fn is_narrow(self) -> bool {
        self.0 <= u16::MAX.into()
    }
}

/// What holds for every entry of a kind. Times are in nanoseconds.
#[derive(Clone, Copy)]
pub struct KindSettings {
    /// Whether [`ByType`] finds its entries.
    pub by_type: bool,
    /// [`NEVER`] if there is none.
    pub idle_limit: u64,
    pub refresh_after: Option<u64>,
    /// Whether each read has to be timed precisely. It is set if there is an idle limit.
    pub tracks_time: bool,
    /// How much too early an entry may expire.
    pub tolerance: u64,
    /// Whether a value is dropped by the call that takes it out.
    pub drops_eagerly: bool,
    /// Which of a thread's rows its counters would like.
    pub preferred_row: usize,
}

impl Default for KindSettings {
    fn default() -> Self {
        Self {
            by_type: false,
            idle_limit: NEVER,
            refresh_after: None,
            tracks_time: false,
            tolerance: 0,
            drops_eagerly: false,
            preferred_row: 0,
        }
    }
}

struct Address(*const ());

// SAFETY: it is the address of something that is `Send + Sync`.
unsafe impl Send for Address {}
// SAFETY: as for `Send`.
unsafe impl Sync for Address {}

/// An entry keeps its shape in the low byte of its kind's address. What every call reads comes first.
#[repr(C, align(256))]
pub struct Kind {
    /// First, so that a pointer to the kind is one to this.
    owner: Owner,
    /// The id of `(K, V)` if [`ByType`] finds it, and otherwise of a type that is no pair.
    types: TypeId,
    invalidations: AtomicU64,
    pub counters: Counters,
    pub settings: KindSettings,
    /// That of its table's domain.
    pub domain: u64,
    pub table: TableId,
    pub(super) key_drops: bool,
    pub value_drops: bool,
    pub key_is_bulky: bool,
    pub value_is_bulky: bool,
    pub(super) body_size: usize,
    /// What its maker has attached to it, and the type of that.
    context: Arc<dyn Any + Send + Sync>,
    context_type: TypeId,
    /// The raw pointer of that `Arc`, which spares a look at its vtable.
    context_address: Address,
    listener: Option<ErasedListener>,
    key_offset: usize,
    /// No other kind ever has this number.
    pub serial: u64,
    /// When it was last invalidated.
    pub(super) invalidated_at: hint::AtomicU64,
    pub weight_unit: WeightUnit,
    holds: AtomicU64,
}

impl Kind {
    #[inline]
    pub fn has_listener(&self) -> bool {
        self.listener.is_some()
    }

    /// What its maker has attached to it.
    #[inline]
    pub fn context<T: 'static>(&self) -> &T {
        assert!(self.context_type == TypeId::of::<T>());
        // SAFETY: it has that type, and lives as long as the kind.
        unsafe { &*self.context_address.0.cast() }
    }

    /// The same, to keep.
    #[inline]
    pub fn share_context<T: Send + Sync + 'static>(&self) -> Arc<T> {
        assert!(self.context_type == TypeId::of::<T>());
        // SAFETY: it has that type.
        unsafe { Arc::from_raw(Arc::into_raw(Arc::clone(&self.context)).cast()) }
    }

    /// The current generation, unless that is the first.
    #[inline(always)]
    pub(super) fn generation_if_invalidated(&self) -> Option<Generation> {
        // Unseen by loom: it orders only the user's own writes.
        let count = self.invalidations.load(Acquire);
        (count != 0).then_some(Generation(count as u32))
    }

    #[inline]
    pub fn generation(&self) -> Generation {
        self.generation_if_invalidated().unwrap_or_default()
    }

    /// Starts a new generation.
    pub fn invalidate(&self, now: Option<u64>) {
        self.invalidated_at.store(now.unwrap_or(0), Relaxed);
        // Unseen by loom: as for the load.
        self.invalidations.fetch_add(1, Release);
    }

    #[inline]
    pub(super) fn refreshes(&self) -> bool {
        self.settings.refresh_after.is_some()
    }

    /// Tells the listener, if there is one, and contains its panic.
    ///
    /// # Safety
    ///
    /// The entry is of this kind, and `value` is the raw pointer of a live `Arc` of its value type.
    pub(super) unsafe fn notify(
        &self,
        entry: ErasedEntry<'_>,
        value: NonNull<()>,
        cause: RemovalCause,
    ) {
        if let Some(listener) = &self.listener {
            // SAFETY: the key is in the entry, at this offset.
            let key = unsafe { entry.as_ptr().byte_add(self.key_offset) };
            contain(|| listener(key.cast(), value, cause));
        }
    }

    /// Takes one more hold.
    pub(super) fn hold(&self) {
        self.holds.fetch_add(1, Relaxed);
    }

    /// Gives up `holds` holds, and frees the kind if they were the last.
    ///
    /// # Safety
    ///
    /// The caller owns that many, and does not use the kind through them again.
    unsafe fn release(kind: NonNull<Kind>, holds: u64) {
        // SAFETY: the caller's holds keep the kind alive. Only the atomic is borrowed.
        if unsafe { &(*kind.as_ptr()).holds }.fetch_sub(holds, AcqRel) == holds {
            // SAFETY: the kind came from a box, and nobody else holds it.
            let kind = unsafe { Box::from_raw(kind.as_ptr()) };
            contain(|| drop(kind));
        }
    }
}

/// [`Owner::free`] for a kind. It frees everything even if keys and values panic when dropped.
///
/// # Safety
///
/// The owner is a kind with these types. Each item is its entry, its value or both, and has a hold on it.
unsafe fn free<K, V>(owner: NonNull<Owner>, items: &[Retired], own: Option<OwnScratch<'_>>) {
    // SAFETY: the items' holds keep it alive until they are released below.
    let kind = unsafe { owner.cast::<Kind>().as_ref() };
    items.iter().filter_map(|item| item.value).for_each(prefetch_counts);
    let mut bytes = 0u64;
    for item in items {
        if let Some(header) = item.object {
            // SAFETY: the caller owns the entry, which `NewEntry::new` allocated with this layout.
            let key = unsafe {
                let Body { header: fields, key, .. } = header.cast::<Body<K, V>>().read();
                let is_born = fields.holds.load(Relaxed) & flags::BORN != 0;
                let (layout, offset) = layout::<K, V>(fields.shape(), kind.refreshes(), is_born);
                alloc::release_entry(own, header.cast::<u8>().sub(offset), layout);
                key
            };
            contain(|| drop(key));
        }
        if let Some(value) = item.value {
            bytes += u64::from(item.size);
            // SAFETY: the item owns a count of this `Arc`.
            alloc::release_value(own, unsafe { Arc::from_raw(value.cast::<V>().as_ptr()) });
        }
    }
    match own {
        Some(own) => kind.counters.add(own, [(Count::Unreclaimed, bytes.wrapping_neg())]),
        None => kind.counters.add_shared(Count::Unreclaimed, bytes.wrapping_neg()),
    }
    // SAFETY: the items that owned these holds are gone.
    unsafe { Kind::release(owner.cast(), items.len() as u64) };
}

/// [`Owner::hold`] for a kind.
///
/// # Safety
///
/// The owner is a live kind.
unsafe fn hold(owner: NonNull<Owner>) {
    // SAFETY: the caller's promise.
    unsafe { owner.cast::<Kind>().as_ref() }.hold();
}

/// The owner of a kind, and the proof of its types.
pub struct KindHandle<K, V> {
    kind: NonNull<Kind>,
    /// Invariant, so that the types cannot change from those that the kind was made for.
    types: PhantomData<*mut (K, V)>,
}

// SAFETY: the handle gives only shared access to the kind, all of whose fields are `Send + Sync`.
unsafe impl<K, V> Send for KindHandle<K, V> {}
// SAFETY: as for `Send`.
unsafe impl<K, V> Sync for KindHandle<K, V> {}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> KindHandle<K, V> {
    /// A kind for the table with this id in this domain.
    pub fn new<T: Send + Sync + 'static>(
        domain: &Domain,
        table: TableId,
        settings: KindSettings,
        listener: Option<Listener<K, V>>,
        context: Arc<T>,
    ) -> Self {
        static NEXT_SERIAL: hint::AtomicU64 = hint::AtomicU64::new(0);
        let erase = |listener: Listener<K, V>| -> ErasedListener {
            Box::new(move |key, value, cause| {
                // SAFETY: only this kind calls it, with a live key and value of its own types.
                let (key, value) = unsafe { (key.cast().as_ref(), Value::new(value.cast())) };
                value.with_arc(|value| listener(key, value, cause));
            })
        };
        let serial = NEXT_SERIAL.fetch_add(1, Relaxed);
        let kind = Kind {
            owner: Owner { free: free::<K, V>, hold },
            types: if settings.by_type { TypeId::of::<(K, V)>() } else { TypeId::of::<()>() },
            counters: domain.new_counters(settings.preferred_row),
            settings,
            serial,
            invalidations: AtomicU64::new(0),
            invalidated_at: 0.into(),
            context_address: Address(Arc::as_ptr(&context).cast()),
            context,
            context_type: TypeId::of::<T>(),
            table,
            domain: domain.id(),
            key_offset: offset_of!(Body<K, V>, key),
            body_size: size_of::<Body<K, V>>(),
            key_drops: needs_drop::<K>(),
            value_drops: needs_drop::<V>(),
            key_is_bulky: needs_drop::<K>() || size_of::<K>() > MAX_SMALL_BYTES,
            value_is_bulky: needs_drop::<V>() || size_of::<V>() > MAX_SMALL_BYTES,
            listener: listener.map(erase),
            weight_unit: WeightUnit::default(),
            holds: AtomicU64::new(BIAS),
        };
        Self { kind: NonNull::from(Box::leak(Box::new(kind))), types: PhantomData }
    }
}

impl<K, V> KindHandle<K, V> {
    #[inline]
    pub fn kind(&self) -> &Kind {
        // SAFETY: the handle holds the bias.
        unsafe { self.kind.as_ref() }
    }

    #[inline]
    pub(super) fn as_ptr(&self) -> NonNull<Kind> {
        self.kind
    }

    /// Tells the listener that a value has been replaced, and contains its panic.
    #[inline]
    pub fn report_replaced(&self, key: &K, value: Value<'_, V>) {
        if let Some(listener) = &self.kind().listener {
            let (key, value) = (NonNull::from(key).cast(), value.as_ptr().cast());
            contain(|| listener(key, value, RemovalCause::Replaced));
        }
    }
}

impl<K, V> Drop for KindHandle<K, V> {
    fn drop(&mut self) {
        // SAFETY: the handle owns the bias, less the holds that threads have counted.
        unsafe { Kind::release(self.kind, BIAS - self.kind().counters.holds()) };
    }
}

/// Picks out entries of one kind.
pub trait Selector<K, V>: Copy {
    fn select(self, entry: ErasedEntry<'_>) -> Option<EntryRef<'_, K, V>>;
}

impl<K, V> Selector<K, V> for &KindHandle<K, V> {
    #[inline]
    fn select(self, entry: ErasedEntry<'_>) -> Option<EntryRef<'_, K, V>> {
        // SAFETY: both kinds are alive, so equal addresses mean this handle's kind, and rule 2 applies.
        (entry.header().is_of(self.kind)).then(|| unsafe { entry.assume() })
    }
}

/// Selects the kind of a key type, with no need to look up its handle.
#[derive(Clone, Copy)]
pub struct ByType;

impl<K: 'static, V: 'static> Selector<K, V> for ByType {
    #[inline]
    fn select(self, entry: ErasedEntry<'_>) -> Option<EntryRef<'_, K, V>> {
        // SAFETY: only `KindHandle::<K, V>::new` stores this id.
        (entry.kind().types == TypeId::of::<(K, V)>()).then(|| unsafe { entry.assume() })
    }
}
