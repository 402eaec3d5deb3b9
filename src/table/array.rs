//! An array of buckets, and the way from a moved bucket to its successor.
//!
//! # Orderings
//!
//! `freed` is set with `Release` and read with `Acquire`, so the resizer passes on to later scans that
//! every pin in the array has ended. `reclaim`'s collector argues the rest.

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::bucket::{Bucket, Control};
use crate::reclaim::{OwnScratch, Owner, Reach, Retired};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicPtr, MODEL};

/// The base-2 logarithm of the fewest buckets.
pub const MIN_BITS: u32 = if MODEL { 0 } else { 2 };

pub struct Array {
    buckets: NonNull<[MaybeUninit<Bucket>]>,
    /// 32 less the base-2 logarithm of the length.
    shift: u32,
    /// Stored before any bucket is marked as moved, which is what publishes it.
    next: AtomicPtr<Array>,
    /// One more than its predecessor's.
    serial: u64,
    freed: Arc<AtomicBool>,
}

/// A bucket that has not moved.
pub struct Home<'a> {
    pub bucket: &'a Bucket,
    pub control: Control,
    /// The least shift on the way here, which bounds the positions that it answers for.
    pub shift: u32,
    /// The serial number of its array.
    pub array: u64,
}

/// The address of the bucket for `position`, in the array with this [`Array::front`].
#[inline]
pub fn bucket_at(front: *mut Bucket, position: u32) -> *mut Bucket {
    let index = u64::from(position) >> (front.addr() % 64);
    front.map_addr(|address| address / 64 * 64).wrapping_add(index as usize)
}

impl Array {
    /// An array of `1 << bits` uninitialised buckets. Allocating it touches none of its pages.
    pub fn uninitialised(bits: u32, serial: u64) -> NonNull<Array> {
        NonNull::from(Box::leak(Box::new(Array {
            buckets: NonNull::from(Box::leak(Box::new_uninit_slice(1 << bits))),
            shift: 32 - bits,
            next: AtomicPtr::new(ptr::null_mut()),
            serial,
            freed: Arc::new(AtomicBool::new(false)),
        })))
    }

    /// An empty array, and its [`front`](Self::front).
    pub fn smallest() -> (NonNull<Array>, *mut Bucket) {
        let pointer = Self::uninitialised(MIN_BITS, 0);
        // SAFETY: it has just been made, and nobody else can reach it.
        unsafe {
            let array = pointer.as_ref();
            (0..array.len()).for_each(|index| array.initialise(index, Bucket::new()));
            (pointer, array.front())
        }
    }

    pub fn len(&self) -> usize {
        self.buckets.len()
    }

    pub fn shift(&self) -> u32 {
        self.shift
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// For [`is_freed`](Self::is_freed).
    pub fn freed_flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.freed)
    }

    pub fn is_freed(flag: &AtomicBool) -> bool {
        // Unseen by loom: it orders reads of entries' headers, which loom does not track.
        flag.load(Acquire)
    }

    pub fn bits(&self) -> u32 {
        32 - self.shift
    }

    #[inline]
    pub fn index(&self, position: u32) -> usize {
        (u64::from(position) >> self.shift) as usize
    }

    #[inline]
    fn address(&self, index: usize) -> *mut Bucket {
        self.buckets.cast::<Bucket>().as_ptr().wrapping_add(index)
    }

    /// # Safety
    ///
    /// The bucket exists and is initialised, and the caller keeps the array alive.
    #[inline]
    pub unsafe fn bucket(&self, index: usize) -> &Bucket {
        debug_assert!(index < self.len());
        // SAFETY: the caller's promise.
        unsafe { &*self.address(index) }
    }

    /// # Safety
    ///
    /// Nobody else can reach the bucket.
    pub unsafe fn initialise(&self, index: usize, bucket: Bucket) {
        assert!(index < self.len());
        // SAFETY: it is in bounds, and the caller's promise.
        unsafe { self.address(index).write(bucket) };
    }

    /// The address of the buckets, with the shift in its low six bits.
    pub fn front(&self) -> *mut Bucket {
        self.address(0).map_addr(|address| address | self.shift as usize)
    }

    pub fn next(&self) -> Option<NonNull<Array>> {
        NonNull::new(self.next.load(Relaxed))
    }

    pub fn set_next(&self, next: NonNull<Array>) {
        self.next.store(next.as_ptr(), Relaxed);
    }

    /// The bucket that answers for `position`.
    ///
    /// # Safety
    ///
    /// The caller found `self` as the root, and keeps it and its successors alive.
    #[inline]
    pub unsafe fn home(&self, position: u32) -> Home<'_> {
        let (mut array, mut shift) = (self, self.shift);
        loop {
            // SAFETY: an index has `bits` bits. A root is initialised throughout, and a successor
            // wherever a moved bucket leads (rule 6).
            let bucket = unsafe { array.bucket(array.index(position)) };
            let control = bucket.control();
            if !control.is_moved() {
                return Home { bucket, control, shift, array: array.serial };
            }
            crate::sync::cold_path();
            // SAFETY: a bucket moves only after `next` is set, and a successor is retired later
            // than its predecessor (rule 5).
            array = unsafe { &*array.next.load(Relaxed) };
            shift = shift.min(array.shift);
        }
    }

    /// Frees an array, but not the overflow buckets that it leads to.
    ///
    /// # Safety
    ///
    /// Nobody else can reach it.
    unsafe fn free(array: NonNull<Array>) {
        // SAFETY: both came from boxes, and a bucket needs no drop.
        unsafe {
            let array = Box::from_raw(array.as_ptr());
            drop(Box::from_raw(array.buckets.as_ptr()));
            // Unseen by loom: as for the load.
            array.freed.store(true, Release);
        }
    }

    /// # Safety
    ///
    /// Its successor has become the root.
    pub unsafe fn retire(array: NonNull<Array>) -> Retired {
        unsafe fn free(_: NonNull<Owner>, items: &[Retired], _: Option<OwnScratch<'_>>) {
            // SAFETY: nobody can reach them.
            items
                .iter()
                .filter_map(Retired::object)
                .for_each(|array| unsafe { Array::free(array.cast()) });
        }
        static OWNER: Owner = Owner { free, hold: |_| () };
        // SAFETY: the caller's promise. The owner is static, and needs no hold.
        unsafe {
            let bytes = array.as_ref().len() * size_of::<Bucket>();
            Retired::new((&OWNER).into(), Reach::Table, 0, bytes).with_object(array, false)
        }
    }

    /// Frees an array with the overflow buckets that are not retired. Only the first `live`
    /// buckets are initialised, if that is given. Returns the same two facts about its successor.
    ///
    /// # Safety
    ///
    /// Nobody else can reach it, and `live` is right.
    pub unsafe fn dismantle(
        pointer: NonNull<Array>,
        live: Option<usize>,
    ) -> (Option<NonNull<Array>>, Option<usize>) {
        // SAFETY: the caller owns the array and its chains. A moved bucket's chain is the
        // already retired, and is left alone. Buckets move in order, so `moved` of them fill a prefix of
        // the successor, in proportion to the two lengths.
        unsafe {
            let array = pointer.as_ref();
            let mut moved = 0;
            for bucket in (0..live.unwrap_or(array.len())).map(|index| array.bucket(index)) {
                if bucket.control().is_moved() {
                    moved += 1;
                    continue;
                }
                let mut link = bucket.link();
                while let Some(overflow) = link {
                    link = Box::from_raw(overflow.as_ptr()).link();
                }
            }
            let next = array.next();
            let grows = next.map(|next| next.as_ref().len() > array.len());
            Self::free(pointer);
            (next, grows.map(|grows| if grows { moved * 2 } else { moved / 2 }))
        }
    }
}
