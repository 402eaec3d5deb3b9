//! An entry that has been built and not yet linked.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::layout::{Body, Header, Wide, dismantle, layout, prefix_bytes, shape};
use super::value::ValueCell;
use super::{EntryRef, ErasedEntry, KeyHash, KindHandle, Lifespan, Times};
use crate::Priority;
use crate::reclaim::{Count, ThreadSlot, alloc};
use crate::sync::{AtomicU8, AtomicU32};

/// The attributes on which an entry is stored.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub size: usize,
    pub weight: u64,
    pub priority: Priority,
    pub lifespan: Option<Lifespan>,
}

impl Attributes {
    /// With the default weight and priority, and no time fields.
    #[inline(always)]
    pub fn plain(size: usize) -> Self {
        Self { size, weight: 1, priority: Priority::Standard, lifespan: None }
    }

    #[inline]
    pub fn shape(&self) -> u8 {
        let wide = self.weight != 1 || u32::try_from(self.size).is_err();
        self.priority as u8
            | if wide { shape::WIDE } else { 0 }
            | if self.lifespan.is_some() { shape::TIMED } else { 0 }
    }

    /// The size of the allocation for an entry on these attributes.
    #[inline]
    pub fn entry_bytes<K, V>(&self) -> usize {
        layout::<K, V>(self.shape()).0.size()
    }
}

/// Owns an entry, and borrows the handle that keeps its kind alive until it is linked.
pub struct NewEntry<'k, K, V> {
    header: NonNull<Header>,
    owns: PhantomData<(&'k KindHandle<K, V>, K, Arc<V>)>,
}

impl<'k, K, V> NewEntry<'k, K, V> {
    #[inline(always)]
    pub fn new(
        kind: &'k KindHandle<K, V>,
        hash: KeyHash,
        key: K,
        value: Arc<V>,
        attributes: Attributes,
    ) -> Self {
        let shape = attributes.shape();
        let (layout, offset) = layout::<K, V>(shape);
        let header = Header {
            kind: kind.as_ptr(),
            position: hash.position,
            tag: hash.tag,
            shape,
            visited: AtomicU8::new(0),
            fate: AtomicU8::new(0),
            place: AtomicU32::new(0),
            size: attributes.size as u32,
        };
        const { assert!(size_of::<Wide>().is_multiple_of(8) && align_of::<Times>() == 8) };
        // SAFETY: the layout is a multiple of the body's alignment. It has room for the prefix
        // before `offset` and the body after it. The body is aligned to at least 8, and so, by
        // their sizes, are the parts of the prefix.
        let header = unsafe {
            let start = alloc::allocate_entry(kind.kind().table, layout);
            let body = start.add(offset);
            body.cast().write(Body { header, key, value: ValueCell::new(value) });
            if shape & shape::WIDE != 0 {
                body.cast::<Wide>()
                    .sub(1)
                    .write(Wide { size: attributes.size, weight: attributes.weight });
            }
            if let Some(lifespan) = attributes.lifespan {
                body.sub(prefix_bytes(shape)).cast().write(Times::new(lifespan));
            }
            body.cast()
        };
        Self { header, owns: PhantomData }
    }

    #[inline]
    pub fn entry(&self) -> EntryRef<'_, K, V> {
        // SAFETY: `self` owns the entry, which has these types.
        unsafe { ErasedEntry::new(self.header).assume() }
    }

    /// Gives the entry up to be linked into `table`, with a hold of its own on its kind.
    #[inline(always)]
    pub fn into_linked(self, table: u64, lane: ThreadSlot) -> NonNull<Header> {
        let kind = self.entry().kind();
        assert!(kind.table == table, "an entry for another table");
        kind.counters.add(lane, Count::Linked, 1);
        ManuallyDrop::new(self).header
    }
}

impl<K, V> Drop for NewEntry<'_, K, V> {
    fn drop(&mut self) {
        // SAFETY: `self` owns the entry.
        drop(unsafe { dismantle::<K, V>(self.entry().kind().table, self.header) });
    }
}
