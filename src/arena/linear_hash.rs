//! A table of cells, found by hash, that changes size one cell at a time and keeps its history.
//!
//! This is linear hashing. A new cell starts as a copy of the one whose hashes it takes half of, and
//! a dropped cell is merged back into it.
//!
//! Several threads can use the cells at once, each through a table of its own that [mirrors](LinearHashed::mirror) the one
//! which is resized. A mirror that is behind, or an update that is lost, only blurs the history.

use alloc::vec::Vec;

use super::{Storage, prefetch};

pub trait HashCell: Default {
    fn copy_from(&self, other: &Self);

    /// Takes in a cell that is being dropped.
    fn merge(&self, _other: &Self) {}
}

/// `CHUNK` is a power of two.
pub struct LinearHashed<T, S: Storage, const CHUNK: usize> {
    cells: Layout<T, S, CHUNK>,
    len: usize,
    /// The bits that pick a cell which has yet to be split, and then those that pick any other.
    masks: [usize; 2],
}

/// A tag of its own is quicker to test than one that is folded into a field.
#[repr(u8)]
enum Layout<T, S: Storage, const CHUNK: usize> {
    /// For up to `CHUNK` cells. It grows by doubling, so that a short table is small.
    Flat(S::Pointer<[T]>),
    Chunked(Vec<S::Pointer<[T; CHUNK]>>),
}

/// It has no cells until it is resized, or made a mirror.
impl<T, S: Storage, const CHUNK: usize> Default for LinearHashed<T, S, CHUNK> {
    fn default() -> Self {
        Self { cells: Layout::Chunked(Vec::new()), len: 0, masks: [0; 2] }
    }
}

fn trim<T>(chunks: &mut Vec<T>) {
    if chunks.capacity() > 4 * chunks.len() {
        chunks.shrink_to(2 * chunks.len());
    }
}

impl<T: HashCell, S: Storage, const CHUNK: usize> LinearHashed<T, S, CHUNK> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn cell(&self, index: usize) -> &T {
        match &self.cells {
            Layout::Flat(cells) => &cells[index],
            Layout::Chunked(chunks) => &chunks[index / CHUNK][index % CHUNK],
        }
    }

    /// The cell for the low bits of `hash`.
    #[inline(always)]
    pub fn get(&self, hash: u64) -> &T {
        // A branch here would be mispredicted up to half of the time.
        let is_split = hash as usize & self.masks[1] < self.len;
        self.cell(hash as usize & self.masks[usize::from(is_split)])
    }

    #[inline]
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        hashes.for_each(|hash| prefetch(self.get(hash)));
    }

    /// Grows if there are fewer cells than `target`, or shrinks if there are over an eighth more. It keeps at least one.
    pub fn resize(&mut self, target: usize) {
        while self.len < target.max(1) {
            let index = self.len;
            self.set_len(index + 1);
            self.cell(index).copy_from(self.cell(index & self.masks[0]));
        }
        while self.len > target + target / 8 + 1 {
            let index = self.len - 1;
            self.cell(index & self.masks[0]).merge(self.cell(index));
            self.set_len(index);
        }
    }

    fn set_len(&mut self, len: usize) {
        let (room, kept) = (len.next_power_of_two(), len.min(self.len));
        let copy = |table: &Self, new: &[T]| {
            (0..kept).for_each(|index| new[index].copy_from(table.cell(index)));
        };
        match &mut self.cells {
            Layout::Flat(cells) if cells.len() == room => {}
            _ if room <= CHUNK => {
                let cells = S::allocate(room);
                copy(self, &cells);
                self.cells = Layout::Flat(cells);
            }
            Layout::Flat(_) => {
                let chunks = alloc::vec![S::allocate_array(), S::allocate_array()];
                copy(self, &chunks[0][..]);
                self.cells = Layout::Chunked(chunks);
            }
            Layout::Chunked(chunks) => {
                chunks.resize_with(len.div_ceil(CHUNK), S::allocate_array);
                trim(chunks);
            }
        }
        (self.len, self.masks) = (len, [(room - 1) / 2, room - 1]);
    }
}

#[cfg(not(target_os = "none"))]
impl<T: HashCell, const CHUNK: usize> LinearHashed<T, super::Atomic, CHUNK> {
    /// Takes on another's size and cells.
    pub fn mirror(&mut self, other: &Self) {
        match (&mut self.cells, &other.cells) {
            (Layout::Chunked(own), Layout::Chunked(chunks)) => {
                let is_same = |&index: &usize| std::sync::Arc::ptr_eq(&own[index], &chunks[index]);
                // A chunk is replaced only after all the later ones have been dropped.
                let kept = (0..own.len().min(chunks.len())).rev().find(is_same);
                own.truncate(kept.map_or(0, |last| last + 1));
                own.extend_from_slice(&chunks[own.len()..]);
                trim(own);
            }
            (own, Layout::Chunked(chunks)) => *own = Layout::Chunked(chunks.clone()),
            (own, Layout::Flat(cells)) => *own = Layout::Flat(cells.clone()),
        }
        (self.len, self.masks) = (other.len, other.masks);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::arena::Atomic;

    impl HashCell for AtomicBool {
        fn copy_from(&self, other: &Self) {
            self.store(other.load(Relaxed), Relaxed);
        }

        fn merge(&self, other: &Self) {
            self.fetch_or(other.load(Relaxed), Relaxed);
        }
    }

    #[test]
    fn a_mark_survives_growing_and_shrinking_and_shows_in_a_mirror() {
        for hash in 0..300 {
            let [mut table, mut mirror] =
                [(); 2].map(|()| LinearHashed::<AtomicBool, Atomic, 4>::default());
            table.resize(37);
            mirror.mirror(&table);
            mirror.get(hash).store(true, Relaxed);
            for target in [200, 5, 64, 0, 9] {
                table.resize(target);
                mirror.mirror(&table);
                assert!(
                    table.get(hash).load(Relaxed)
                        && std::ptr::eq(table.get(hash), mirror.get(hash))
                );
                assert!((target..=target + target / 8 + 1).contains(&table.len()));
            }
        }
    }
}
