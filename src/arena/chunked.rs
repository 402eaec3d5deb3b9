//! A vector that allocates in fixed chunks, and so never moves its elements.

use std::ops::{Index, IndexMut};

/// `CHUNK` should be a power of two. Elements past `len` hold the default value.
#[derive(Default)]
pub struct ChunkedVec<T, const CHUNK: usize> {
    chunks: Vec<Box<[T; CHUNK]>>,
    len: usize,
}

impl<T: Default, const CHUNK: usize> ChunkedVec<T, CHUNK> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn push(&mut self, value: T) {
        if self.len == self.chunks.len() * CHUNK {
            self.grow();
        }
        let index = self.len;
        self[index] = value;
        self.len += 1;
    }

    #[cold]
    fn grow(&mut self) {
        let chunk: Box<[T]> = std::iter::repeat_with(T::default).take(CHUNK).collect();
        self.chunks.extend(chunk.try_into().ok());
    }

    pub fn pop(&mut self) -> Option<T> {
        let index = self.len.checked_sub(1)?;
        let value = std::mem::take(&mut self[index]);
        self.len = index;
        // Half a chunk of slack keeps a length that hovers at a boundary from allocating.
        if self.len + CHUNK + CHUNK / 2 <= self.chunks.len() * CHUNK {
            self.chunks.pop();
            if self.chunks.len() < self.chunks.capacity() / 4 {
                self.chunks.shrink_to(self.chunks.len() * 2);
            }
        }
        Some(value)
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
