//! A vector that allocates in chunks, and so never copies more than one of them.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

/// `CHUNK` should be a power of two. The first chunk grows to that by doubling, so that a short vector is small.
#[derive(Default)]
pub struct ChunkedVec<T, const CHUNK: usize> {
    chunks: Vec<Vec<T>>,
    len: usize,
}

impl<T, const CHUNK: usize> ChunkedVec<T, CHUNK> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn push(&mut self, value: T) {
        if self.len == self.chunks.len() * CHUNK {
            self.chunks.push(Vec::with_capacity(if self.len == 0 { 1 } else { CHUNK }));
        }
        self.chunks[self.len / CHUNK].push(value);
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let value = self.chunks[self.len / CHUNK].pop();
        // Half a chunk of slack keeps a length that hovers at a boundary from allocating.
        if self.len + CHUNK + CHUNK / 2 <= self.chunks.len() * CHUNK {
            self.chunks.pop();
            if self.chunks.len() < self.chunks.capacity() / 4 {
                self.chunks.shrink_to(self.chunks.len() * 2);
            }
        }
        value
    }
}

impl<T, const CHUNK: usize> Index<usize> for ChunkedVec<T, CHUNK> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.chunks[index / CHUNK][index % CHUNK]
    }
}

impl<T, const CHUNK: usize> IndexMut<usize> for ChunkedVec<T, CHUNK> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut self.chunks[index / CHUNK][index % CHUNK]
    }
}
