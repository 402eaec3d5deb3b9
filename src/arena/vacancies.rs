//! The vacant indices of a vector that is compacted from its end.

use alloc::vec::Vec;

/// It holds every vacant index, and perhaps some that compaction has since cut off. The vector
/// grows only when this is empty, so an index that was cut off stays so.
#[derive(Default)]
pub struct Vacancies {
    indices: Vec<u32>,
    count: usize,
}

impl Vacancies {
    /// How many of the vector's elements are vacant.
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn add(&mut self, index: u32) {
        self.indices.push(index);
        self.count += 1;
    }

    /// Takes a vacant index of a vector that has `len` elements.
    #[inline]
    pub fn take(&mut self, len: usize) -> Option<u32> {
        let index =
            core::iter::from_fn(|| self.indices.pop()).find(|&index| (index as usize) < len)?;
        self.count -= 1;
        Some(index)
    }

    /// Notes that a vacant element has been cut off the vector's end.
    pub fn cut_off(&mut self) {
        self.count -= 1;
    }

    /// Gives back its own memory, if it has room for more than `max_capacity` indices.
    pub fn shrink(&mut self, len: usize, max_capacity: usize) {
        if self.indices.capacity() > max_capacity {
            self.indices.retain(|&index| (index as usize) < len);
            self.indices.shrink_to(max_capacity / 2);
        }
    }
}
