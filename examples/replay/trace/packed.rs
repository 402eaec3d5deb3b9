//! Stores a request in 4 bytes, or in 8 if the trace has sizes.

use std::collections::BTreeMap;

use super::{Request, Requests};

/// Stands for a size that is kept in `large_sizes`.
const LARGE: u32 = u32::MAX;

#[derive(Debug, Default)]
pub struct PackedRequests {
    keys: Vec<u32>,
    /// Ends at the last request whose size is not 1.
    sizes: Vec<u32>,
    /// The sizes that 32 bits cannot hold, by the request's index.
    large_sizes: BTreeMap<usize, usize>,
}

impl PackedRequests {
    pub fn push(&mut self, key: u32, size: usize) {
        let index = self.keys.len();
        self.keys.push(key);
        if size != 1 {
            let packed = u32::try_from(size).unwrap_or(LARGE);
            self.sizes.resize(index, 1);
            self.sizes.push(packed);
            if packed == LARGE {
                self.large_sizes.insert(index, size);
            }
        }
    }

    /// Removes the first request, whose key must not appear again, and renumbers the other keys.
    pub fn remove_first(&mut self) {
        self.keys.remove(0);
        self.keys.iter_mut().for_each(|key| *key -= 1);
        self.sizes.drain(..self.sizes.len().min(1));
        let moved = |(index, size): (usize, usize)| Some((index.checked_sub(1)?, size));
        self.large_sizes =
            std::mem::take(&mut self.large_sizes).into_iter().filter_map(moved).collect();
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Request> {
        (0..).map_while(|index| self.at(index))
    }
}

impl Requests for PackedRequests {
    fn at(&self, index: usize) -> Option<Request> {
        let key = u64::from(*self.keys.get(index)?);
        let size = match self.sizes.get(index) {
            None => 1,
            Some(&LARGE) => self.large_sizes[&index],
            Some(&size) => size as usize,
        };
        Some(Request { key, size })
    }
}
