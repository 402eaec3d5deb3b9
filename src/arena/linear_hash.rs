//! A table of cells, found by hash, that changes size one cell at a time and keeps its history.
//!
//! This is linear hashing. A new cell starts as a copy of the one whose hashes it takes half of, and
//! a dropped cell is merged back into it.
//!
//! Several threads can use the cells at once, each through a table of its own that [mirrors](LinearHashed::mirror) the one
//! which is resized. A mirror that is behind, or an update that is lost, only blurs the history.

use alloc::vec::Vec;

use super::Storage;

pub trait Cell: Default {
    fn copy_from(&self, other: &Self);

    /// Takes in a cell that is being dropped.
    fn merge(&self, _other: &Self) {}
}

/// `CHUNK` is a power of two. The first chunk grows to that by doubling, so that a short table is small.
pub struct LinearHashed<T, S: Storage, const CHUNK: usize> {
    chunks: Vec<S::Chunk<T>>,
    len: usize,
    /// One less than the least power of two that is not below the length.
    mask: usize,
}

fn chunk<T: Cell, S: Storage>(len: usize, old: &[T]) -> S::Chunk<T> {
    let new: S::Chunk<T> = (0..len).map(|_| T::default()).collect();
    new.iter().zip(old).for_each(|(new, old)| new.copy_from(old));
    new
}

/// It has no cells until it is resized, or made a mirror.
impl<T, S: Storage, const CHUNK: usize> Default for LinearHashed<T, S, CHUNK> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0, mask: 0 }
    }
}

impl<T: Cell, S: Storage, const CHUNK: usize> LinearHashed<T, S, CHUNK> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn cell(&self, index: usize) -> &T {
        &self.chunks[index / CHUNK][index % CHUNK]
    }

    /// The cell for the low bits of `hash`.
    #[inline(always)]
    pub fn get(&self, hash: u64) -> &T {
        let index = hash as usize & self.mask;
        // A branch here would be mispredicted up to half of the time.
        self.cell(index & self.mask >> u32::from(index >= self.len))
    }

    /// Grows if there are fewer cells than `target`, or shrinks if there are over an eighth more. It keeps at least one.
    pub fn resize(&mut self, target: usize) {
        while self.len < target.max(1) {
            let index = self.len;
            self.set_len(index + 1);
            self.cell(index).copy_from(self.cell(index & self.mask >> 1));
        }
        while self.len > target + target / 8 + 1 {
            let index = self.len - 1;
            self.cell(index & self.mask >> 1).merge(self.cell(index));
            self.set_len(index);
        }
    }

    fn set_len(&mut self, len: usize) {
        (self.len, self.mask) = (len, len.next_power_of_two() - 1);
        let first_len = CHUNK.min(self.mask + 1);
        match self.chunks.first_mut() {
            Some(first) if first.len() != first_len => *first = chunk::<T, S>(first_len, first),
            _ => self.chunks.resize_with(len.div_ceil(CHUNK), || chunk::<T, S>(first_len, &[])),
        }
        self.trim();
    }

    fn trim(&mut self) {
        if self.chunks.capacity() > 4 * self.chunks.len() {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
    }
}

#[cfg(not(target_os = "none"))]
impl<T: Cell, const CHUNK: usize> LinearHashed<T, super::Atomic, CHUNK> {
    /// Takes on another's size and cells.
    pub fn mirror(&mut self, other: &Self) {
        let is_same =
            |index: &usize| std::sync::Arc::ptr_eq(&self.chunks[*index], &other.chunks[*index]);
        // A chunk is replaced only after all the later ones have been dropped.
        let kept = (0..self.chunks.len().min(other.chunks.len())).rev().find(is_same);
        self.chunks.truncate(kept.map_or(0, |last| last + 1));
        self.chunks.extend_from_slice(&other.chunks[self.chunks.len()..]);
        (self.len, self.mask) = (other.len, other.mask);
        self.trim();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::arena::Atomic;

    impl Cell for AtomicBool {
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
