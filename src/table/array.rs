//! An array of buckets: a header, and a directory of segments.
//!
//! A segment is allocated when a resize first moves entries into it, and retired when all of its buckets have
//! moved on. So no call allocates or frees a whole array, and a pin that stalls holds one segment of it.
//!
//! # Orderings
//!
//! A segment's pointer is set before any bucket leads to the segment, and the marking of that bucket publishes it. It is
//! cleared with `Release` after all of its own have been marked as moved, and loaded with `Acquire`. So an empty pointer
//! says as much as a moved bucket.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::ptr::{self, NonNull};

use super::bucket::Bucket;
use crate::reclaim::{Epoch, Owner, Reach, Retired, TableId};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, MODEL};

/// The base-2 logarithm of the most buckets in a segment.
const SEGMENT_BITS: u32 = if MODEL {
    1
} else if cfg!(test) {
    2
} else {
    6
};
pub const MAX_BITS: u32 = 31;

/// The low bits of an [`Array`].
const SHIFT: usize = 63;
/// That of an array's allocation, which leaves those bits free.
const ARRAY_ALIGN: usize = SHIFT + 1;

#[repr(C)]
struct ArrayHeader {
    /// Stored before any bucket is marked as moved, which is what publishes it.
    next: AtomicPtr<()>,
    birth: Epoch,
    /// One more than its predecessor's.
    serial: u64,
}

type Segment = AtomicPtr<Bucket>;

/// The address of an array's header, with the shift from a position to an index in the low six bits. It does not keep
/// the array alive: whoever calls an unsafe method does that, and keeps alive the segment that it is about.
#[derive(Clone, Copy, PartialEq)]
pub struct Array(pub *mut ());

fn layout(bits: u32) -> Layout {
    let segments = 1 << bits.saturating_sub(SEGMENT_BITS);
    let size = size_of::<ArrayHeader>() + segments * size_of::<Segment>();
    // An `Array` points up to 32 bytes in, and a leak checker follows only a pointer that is inside its allocation.
    Layout::from_size_align(size.max(33), ARRAY_ALIGN).expect("a directory is small")
}

/// Frees an allocation whose layout has this alignment, and the item's size.
fn owner<const ALIGN: usize>() -> &'static Owner {
    const {
        &Owner {
            hold: |_| (),
            free: |_, items, _| {
                for (object, size) in
                    items.iter().filter_map(|item| Some((item.object?, item.size)))
                {
                    // SAFETY: it was allocated with this layout, needs no drop, and nobody can reach it.
                    unsafe {
                        dealloc(
                            object.as_ptr().cast(),
                            Layout::from_size_align_unchecked(size as usize, ALIGN),
                        );
                    }
                }
            },
        }
    }
}

impl Array {
    /// An array of `1 << bits` buckets, with no segment yet.
    pub fn new(bits: u32, serial: u64, birth: Epoch) -> Array {
        let layout = layout(bits);
        // SAFETY: the layout is not empty, and has room for the header and the directory.
        unsafe {
            let header = NonNull::new(alloc(layout)).unwrap_or_else(|| handle_alloc_error(layout));
            header.cast().write(ArrayHeader {
                next: AtomicPtr::new(ptr::null_mut()),
                birth,
                serial,
            });
            let array =
                Array(header.as_ptr().map_addr(|address| address | (32 - bits) as usize).cast());
            for index in 0..array.len().div_ceil(array.segment_len()) {
                array.directory().add(index).write(Segment::new(ptr::null_mut()));
            }
            array
        }
    }

    #[inline(always)]
    pub fn shift(self) -> u32 {
        (self.0.addr() & SHIFT) as u32
    }

    /// The base-2 logarithm of its length.
    #[inline(always)]
    pub fn bits(self) -> u32 {
        32 - self.shift()
    }

    pub fn len(self) -> usize {
        1 << self.bits()
    }

    pub fn segment_len(self) -> usize {
        1 << self.bits().min(SEGMENT_BITS)
    }

    #[inline(always)]
    pub fn index(self, position: u32) -> usize {
        (u64::from(position) >> self.shift()) as usize
    }

    /// The first position of a bucket.
    pub fn position(self, index: usize) -> u32 {
        ((index as u64) << 32 >> self.bits()) as u32
    }

    #[inline(always)]
    fn header(self) -> *mut ArrayHeader {
        self.0.map_addr(|address| address & !SHIFT).cast()
    }

    #[inline(always)]
    fn directory(self) -> *mut Segment {
        self.header().wrapping_add(1).cast()
    }

    /// The pointer to the segment of a bucket that the array has.
    #[inline(always)]
    unsafe fn segment<'a>(self, index: usize) -> &'a Segment {
        debug_assert!(index < self.len());
        // SAFETY: the caller's promise.
        unsafe { &*self.directory().add(index >> SEGMENT_BITS) }
    }

    /// A bucket that the array has, or `None` if its segment has moved on or is still to come.
    #[inline(always)]
    pub unsafe fn bucket(self, index: usize) -> Option<NonNull<Bucket>> {
        // SAFETY: the caller's promise. A segment has all the buckets with the same high bits.
        unsafe {
            Some(NonNull::new(self.segment(index).load(Acquire))?.add(index % (1 << SEGMENT_BITS)))
        }
    }

    pub unsafe fn serial(self) -> u64 {
        // SAFETY: the caller's promise.
        unsafe { (*self.header()).serial }
    }

    pub unsafe fn next(self) -> Option<Array> {
        // SAFETY: the caller's promise.
        Some(Array(unsafe { &(*self.header()).next }.load(Relaxed)))
            .filter(|next| !next.0.is_null())
    }

    pub unsafe fn set_next(self, next: Array) {
        // SAFETY: the caller's promise.
        unsafe { &(*self.header()).next }.store(next.0, Relaxed);
    }

    /// Writes a bucket that nobody else can reach. The caller is the resizer, and writes them in order.
    pub unsafe fn initialise(self, index: usize, bucket: Bucket) -> NonNull<Bucket> {
        // SAFETY: the caller's promise. A segment's first bucket is written first.
        unsafe {
            if index % self.segment_len() == 0 {
                let segment = Box::leak(Box::<[Bucket]>::new_uninit_slice(self.segment_len()));
                self.segment(index).store(segment.as_mut_ptr().cast(), Relaxed);
            }
            let place = self.bucket(index).expect("its segment is there");
            place.write(bucket);
            place
        }
    }

    /// Takes out the segment that has this bucket, if it is there. Nobody else may change the directory.
    pub unsafe fn take_segment(self, index: usize, table: TableId) -> Option<Retired> {
        // SAFETY: the caller's promise.
        let (segment, birth) = unsafe { (self.segment(index), (*self.header()).birth) };
        let buckets = NonNull::new(segment.load(Relaxed))?;
        segment.store(ptr::null_mut(), Release);
        let reach =
            Reach::new(table, self.position(index), (self.shift() + SEGMENT_BITS).min(32), 0);
        let size = self.segment_len() * size_of::<Bucket>();
        Some(Retired::plain(owner::<{ align_of::<Bucket>() }>(), buckets, size, reach, birth))
    }

    /// The header and the directory, as garbage.
    pub unsafe fn into_retired(self, table: TableId) -> Retired {
        // SAFETY: the caller's promise. An allocation is not null.
        let (header, birth) =
            unsafe { (NonNull::new_unchecked(self.header()), (*self.header()).birth) };
        let (owner, size) = (owner::<ARRAY_ALIGN>(), layout(self.bits()).size());
        Retired::plain(owner, header, size, Reach::new(table, 0, 32, 0), birth)
    }

    /// Frees an array that nobody else can reach, whose first `initialised` buckets have been written.
    pub unsafe fn free(self, initialised: usize, table: TableId) {
        // SAFETY: the caller owns the array and its chains. A moved bucket's chain has been retired.
        unsafe {
            for bucket in (0..initialised).filter_map(|index| self.bucket(index)) {
                let mut link =
                    bucket.as_ref().link().filter(|_| !bucket.as_ref().control().is_moved());
                while let Some(overflow) = link {
                    link = overflow.as_ref().link();
                    Bucket::free(overflow);
                }
            }
            let firsts = (0..self.len()).step_by(self.segment_len());
            let segments =
                Vec::from_iter(firsts.filter_map(|index| self.take_segment(index, table)));
            for item in segments.into_iter().chain([self.into_retired(table)]) {
                (item.owner.as_ref().free)(item.owner, &[item], None);
            }
        }
    }
}
