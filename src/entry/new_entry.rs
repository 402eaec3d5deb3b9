//! An entry that has been built and not yet linked, and the attributes that it is built from.

use std::ptr::NonNull;
use std::sync::Arc;

use super::layout::{Body, Header, Wide, birth_offset, flags, layout, marks, shape, stamps_offset};
use super::value::ValueCell;
use super::{ErasedEntry, Generation, KeyHash, KindHandle, Lifespan, Stamps};
use crate::Priority;
use crate::reclaim::{Count, Local, alloc};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64};

/// Which of an entry's attributes its insert asked for, and which therefore outlast a refresh.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Explicit {
    pub size: bool,
    pub weight: bool,
    pub priority: bool,
    pub time_to_live: bool,
}

impl Explicit {
    #[inline]
    fn to_shape(self) -> u8 {
        u8::from(self.size) << 4
            | u8::from(self.weight) << 5
            | u8::from(self.priority) << 6
            | u8::from(self.time_to_live) << 7
    }

    pub(super) fn from_shape(shape: u8) -> Self {
        let [size, weight, priority, time_to_live] = [4, 5, 6, 7].map(|bit| shape >> bit & 1 == 1);
        Self { size, weight, priority, time_to_live }
    }
}

/// All of an entry but its key and its value.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub size: usize,
    pub weight: u64,
    pub priority: Priority,
    pub lifespan: Option<Lifespan>,
    /// When it was last used, if that was after it was written.
    pub last_used: u64,
    /// Whether the deadline stays where it is if the write has to wait.
    pub keeps_deadline: bool,
    pub explicit: Explicit,
    /// The writer fills this in under the chain's lock.
    pub generation: Generation,
    /// Whether its namespace is a tenant.
    pub has_tenant: bool,
}

impl Attributes {
    /// With the default weight and priority, and no time fields.
    #[inline]
    pub fn plain(size: usize) -> Self {
        Self {
            size,
            weight: 1,
            priority: Priority::Standard,
            lifespan: None,
            last_used: 0,
            keeps_deadline: false,
            explicit: Explicit::default(),
            generation: Generation::default(),
            has_tenant: false,
        }
    }

    /// A copy for a call that is not inlined. It is made field by field, so that these can stay in registers.
    #[inline(always)]
    pub fn apart(self) -> Self {
        Self { ..self }
    }

    #[inline(always)]
    pub(super) fn shape(&self) -> u8 {
        let wide =
            self.weight != 1 || u16::try_from(self.size).is_err() || !self.generation.is_narrow();
        self.priority as u8
            | if wide { shape::WIDE } else { 0 }
            | if self.lifespan.is_some() { shape::TIMED } else { 0 }
            | self.explicit.to_shape()
    }

    /// The size of the allocation for an entry of this kind with these attributes.
    #[inline]
    pub fn entry_bytes<K, V>(&self, kind: &KindHandle<K, V>) -> usize {
        layout::<K, V>(self.shape(), kind.kind().refreshes(), false).0.size()
    }
}

/// An entry with two holds: one for the table, and one for the policy. Dropping it leaks the entry.
#[must_use]
pub struct NewEntry(NonNull<Header>);

impl NewEntry {
    /// Counts the entry as added to its kind.
    #[inline(always)]
    pub fn new<K, V>(
        local: Local<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        key: K,
        value: Arc<V>,
        attributes: &Attributes,
    ) -> Self {
        assert!(kind.kind().domain == local.domain().id());
        let (shape, refresh_after) = (attributes.shape(), kind.kind().settings.refresh_after);
        let (Generation(generation), collector) = (attributes.generation, local.collector());
        let birth = collector.stale_pin(hash.tag).map(|_| collector.epoch());
        let (layout, offset) = layout::<K, V>(shape, refresh_after.is_some(), birth.is_some());
        let flags = if birth.is_some() { flags::BORN } else { 0 }
            | if attributes.has_tenant { flags::TENANT } else { 0 };
        let header = Header {
            kind: kind.as_ptr().map_addr(|address| address | usize::from(shape)),
            position: hash.position,
            tag: hash.tag,
            marks: AtomicU8::new(
                marks::UNVISITED | if shape & shape::TIMED == 0 { 0 } else { marks::TIMED },
            ),
            holds: AtomicU8::new(flags | 2),
            partition: AtomicU8::new(0),
            place: AtomicU32::new(0),
            size: if shape & shape::WIDE == 0 {
                attributes.size as u16
            } else {
                (generation >> 16) as u16
            },
            generation: generation as u16,
        };
        let counts = [(Count::Added, 1), (Count::Bytes, attributes.size as u64)];
        const { assert!(size_of::<Wide>() % 8 == 0 && align_of::<Stamps>() == 8) };
        // SAFETY: the hold is the entry's. The layout has room for the parts before `offset`, and for the body
        // and the parts after it. The body is aligned to at least 8, and so, by their sizes, are the other parts.
        unsafe {
            kind.kind().counters.add_with_hold(local.scratch(), counts);
            let body = alloc::allocate_entry(local.scratch(), layout).add(offset);
            let after = body.add(size_of::<Body<K, V>>());
            body.cast().write(Body { header, value: ValueCell::new(value), key });
            if shape & shape::WIDE != 0 {
                let wide = Wide { size: attributes.size, weight: attributes.weight };
                body.cast::<Wide>().sub(1).write(wide);
            }
            if let Some(lifespan) = attributes.lifespan {
                let stamps = body.sub(stamps_offset(shape));
                stamps.cast().write(Stamps::new(lifespan, attributes.last_used));
                after.cast().write(AtomicU32::new(0));
                if let Some(age) = refresh_after {
                    let refresh_at = AtomicU64::new(lifespan.written.saturating_add(age));
                    stamps.cast::<AtomicU64>().sub(1).write(refresh_at);
                }
            }
            if let Some(birth) = birth {
                after.add(birth_offset(shape)).cast().write(birth);
            }
            Self(body.cast())
        }
    }

    #[inline]
    pub fn entry(&self) -> ErasedEntry<'_> {
        // SAFETY: `self` owns the entry.
        unsafe { ErasedEntry::new(self.0) }
    }
}
