//! Kinds: the one place where an entry's types are erased and recovered.
//!
//! A *kind* is what all the entries of one keyspace share: the functions that free them, their
//! listener and their counters. It lives until its handle, its entries and their displaced values
//! are gone. To keep a shared counter off the write path, each thread counts the entries that it
//! adds, and they are subtracted in bulk as they are freed. `holds` starts at a bias, which the
//! handle's drop exchanges for the number that were added.
//!
//! # Orderings
//!
//! As in `Arc`, each subtraction from `holds` is `AcqRel`, so whoever takes it to zero has seen
//! every other use of the kind end. The threads' counts are final when the handle is dropped, as
//! adding borrows the handle.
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

use crossbeam_utils::CachePadded;

use super::layout::{Body, layout};
use super::value::prefetch_counts;
use super::weight_unit::WeightUnit;
use super::{Displaced, EntryRef, ErasedEntry, NEVER, State, Value};
use crate::RemovalCause;
use crate::reclaim::{Count, Counters, Domain, OwnScratch, Owner, Reach, Retired, alloc};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, contain, hint};

/// More than the entries that can ever be added: 290 years' worth at one a nanosecond.
const BIAS: u64 = 1 << 63;
/// A key or value is *bulky* if it is larger than this, or has a destructor.
const MAX_SMALL_BYTES: usize = 128;

pub type Listener<K, V> = Box<dyn Fn(&K, &Arc<V>, RemovalCause) + Send + Sync>;
/// It is given an entry, and a value that is or was that entry's.
type ErasedListener = Box<dyn Fn(ErasedEntry<'_>, NonNull<()>, RemovalCause) + Send + Sync>;

/// How many times a kind had been invalidated when an entry was stored, or a load began. It wraps.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Generation(pub(super) u32);

impl Generation {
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
            preferred_row: 0,
        }
    }
}

#[repr(C)]
pub struct Kind {
    /// First, so that a pointer to the kind is one to this.
    owner: Owner,
    /// The id of `(K, V)` if [`ByType`] finds it, and otherwise of a type that is no pair.
    types: TypeId,
    invalidations: AtomicU64,
    /// When the last of those was.
    pub(super) invalidated_at: hint::AtomicU64,
    /// The cap and the minimum of a namespace that has either. Only maintenance looks inside.
    pub tenant: Option<Arc<dyn Any + Send + Sync>>,
    /// One bit, which few other kinds share.
    pub owner_bit: u64,
    pub counters: Counters,
    pub settings: KindSettings,
    /// No other kind ever has this number.
    pub serial: u64,
    /// That of the table's domain.
    pub domain: u64,
    /// From an entry's header.
    pub(super) value_offset: usize,
    pub(super) body_size: usize,
    pub(super) key_drops: bool,
    pub value_drops: bool,
    pub key_is_bulky: bool,
    pub value_is_bulky: bool,
    listener: Option<ErasedListener>,
    tallies: CachePadded<Tallies>,
}

/// What changes too often to share a line with what readers need.
struct Tallies {
    holds: AtomicU64,
    residents: hint::AtomicUsize,
    weight_unit: WeightUnit,
}

impl Kind {
    #[inline]
    pub fn has_listener(&self) -> bool {
        self.listener.is_some()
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

    /// Starts a new generation. Call it under the maintenance lock.
    pub fn invalidate(&self, now: Option<u64>) {
        self.invalidated_at.store(now.unwrap_or(0), Relaxed);
        // Unseen by loom: as for the load.
        self.invalidations.fetch_add(1, Release);
    }

    /// How many entries of the current generation the policy has. Only maintenance touches it.
    #[inline]
    pub fn residents(&self) -> &hint::AtomicUsize {
        &self.tallies.residents
    }

    #[inline]
    pub fn weight_unit(&self) -> &WeightUnit {
        &self.tallies.weight_unit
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
            contain(|| listener(entry, value, cause));
        }
    }

    /// Takes one more hold.
    pub(super) fn hold(&self) {
        self.tallies.holds.fetch_add(1, Relaxed);
    }

    /// Gives up `holds` holds, and frees the kind if they were the last.
    ///
    /// # Safety
    ///
    /// The caller owns that many, and does not use the kind through them again.
    unsafe fn release(kind: NonNull<Kind>, holds: u64) {
        // SAFETY: the caller's holds keep the kind alive. Only the atomics are borrowed.
        let tallies = unsafe { &(*kind.as_ptr()).tallies };
        if tallies.holds.fetch_sub(holds, AcqRel) == holds {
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
    items.iter().filter_map(Retired::value).for_each(prefetch_counts);
    let (mut bytes, has_tenant) = (0u64, kind.tenant.is_some());
    for item in items {
        if let Some(header) = item.object() {
            // SAFETY: the caller owns the entry, which `NewEntry::new` allocated with this layout.
            let key = unsafe {
                let Body { header: fields, key, .. } = header.cast::<Body<K, V>>().read();
                let (layout, offset) = layout::<K, V>(fields.shape, kind.refreshes(), has_tenant);
                alloc::release_entry(own, header.cast::<u8>().sub(offset), layout);
                key
            };
            contain(|| drop(key));
        }
        if let Some(value) = item.value() {
            bytes += item.size();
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
    pub fn new(
        domain: &Domain,
        settings: KindSettings,
        listener: Option<Listener<K, V>>,
        tenant: Option<Arc<dyn Any + Send + Sync>>,
    ) -> Self {
        static NEXT_SERIAL: hint::AtomicU64 = hint::AtomicU64::new(0);
        let erase = |listener: Listener<K, V>| -> ErasedListener {
            Box::new(move |entry, value, cause| {
                // SAFETY: the promise of `Kind::notify`.
                let (entry, value) = unsafe { (entry.assume::<K, V>(), Value::new(value.cast())) };
                value.with_arc(|value| listener(entry.key(), value, cause));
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
            tenant,
            owner_bit: 1 << (serial % 64),
            domain: domain.id(),
            value_offset: offset_of!(Body<K, V>, value),
            body_size: size_of::<Body<K, V>>(),
            key_drops: needs_drop::<K>(),
            value_drops: needs_drop::<V>(),
            key_is_bulky: needs_drop::<K>() || size_of::<K>() > MAX_SMALL_BYTES,
            value_is_bulky: needs_drop::<V>() || size_of::<V>() > MAX_SMALL_BYTES,
            listener: listener.map(erase),
            tallies: CachePadded::new(Tallies {
                holds: AtomicU64::new(BIAS),
                residents: 0.into(),
                weight_unit: WeightUnit::default(),
            }),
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

    /// Exchanges the value of an entry of this kind, unless it has been removed or `allowed` refuses the
    /// old value's address. Then it gives the new value back.
    #[inline(always)]
    pub fn overwrite(
        &self,
        own: OwnScratch<'_>,
        entry: EntryRef<'_, K, V>,
        value: Arc<V>,
        guarded: bool,
        allowed: impl Fn(Option<NonNull<V>>) -> bool,
    ) -> Result<Displaced<V>, Arc<V>> {
        assert!(entry.header().kind == self.kind);
        let old = entry.body().value.exchange(value, guarded, allowed)?;
        let reach = if old.state() == State::Guarded { Reach::Guarded } else { Reach::Chain };
        // SAFETY: the cell was open, so it had a value, which is now this thread's (rule 5). The
        // count of `Displaced` below is its hold on the kind.
        let (value, retired) = unsafe {
            let old = old.pointer().unwrap_unchecked();
            let retired =
                Retired::new(self.kind.cast(), reach, entry.hash().position, entry.size());
            (Value::new(old).to_arc(), retired.with_value(Some(old), needs_drop::<V>()))
        };
        self.kind().counters.add(
            own,
            [(Count::Displaced, 1), (Count::Updates, 1), (Count::Unreclaimed, retired.size())],
        );
        Ok(Displaced { value, retired })
    }

    /// Tells the listener that `value` has been replaced in this entry, and contains its panic.
    pub fn report_replaced(&self, entry: EntryRef<'_, K, V>, value: &Arc<V>) {
        let value = NonNull::new(Arc::as_ptr(value).cast_mut()).expect("an `Arc` is not null");
        // SAFETY: the entry and the value have the types of the entry's kind.
        unsafe { entry.kind().notify(*entry, value.cast(), RemovalCause::Replaced) };
    }
}

impl<K, V> Drop for KindHandle<K, V> {
    fn drop(&mut self) {
        let counters = &self.kind().counters;
        let added =
            counters.steadily(|| counters.sum(Count::Added) + counters.sum(Count::Displaced));
        // SAFETY: the handle owns the bias, less one hold for each entry or value that was counted.
        unsafe { Kind::release(self.kind, BIAS - added) };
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
        (entry.header().kind == self.kind).then(|| unsafe { entry.assume() })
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
