//! A table of cells, found by hash, that changes size one cell at a time and keeps its history.
//!
//! This is linear hashing. A new cell starts as a copy of the one whose hashes it takes half of, and
//! a dropped cell is merged back into it.

use super::ChunkedVec;

pub struct LinearHashed<T, const CHUNK: usize> {
    cells: ChunkedVec<T, CHUNK>,
    /// One less than the least power of two that is not below the length.
    mask: usize,
}

impl<T: Copy + Default, const CHUNK: usize> LinearHashed<T, CHUNK> {
    pub fn new() -> Self {
        let mut cells = ChunkedVec::default();
        cells.push(T::default());
        Self { cells, mask: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        let index = hash as usize & self.mask;
        // A branch here would be mispredicted up to half of the time.
        index & self.mask >> u32::from(index >= self.len())
    }

    /// The cell for the low bits of `hash`.
    #[inline]
    pub fn get(&self, hash: u64) -> &T {
        &self.cells[self.index(hash)]
    }

    #[inline]
    pub fn get_mut(&mut self, hash: u64) -> &mut T {
        let index = self.index(hash);
        &mut self.cells[index]
    }

    /// Grows by a cell if there are fewer than `target`, or shrinks by one if there are over an
    /// eighth more. Returns whether it did either.
    #[inline]
    pub fn step_towards(&mut self, target: usize, merge: impl FnOnce(&mut T, T)) -> bool {
        let len = self.len();
        if len < target {
            self.mask = (len + 1).next_power_of_two() - 1;
            self.cells.push(self.cells[len & (self.mask >> 1)]);
        } else if len > target + target / 8 + 1 {
            let last = self.cells.pop().unwrap_or_default();
            merge(&mut self.cells[(len - 1) & (self.mask >> 1)], last);
            self.mask = (len - 1).next_power_of_two() - 1;
        }
        self.len() != len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_survives_growing_and_shrinking() {
        for hash in 0..300 {
            let mut table = LinearHashed::<bool, 4>::new();
            while table.step_towards(37, |_, _| ()) {}
            *table.get_mut(hash) = true;
            for target in [200, 5, 64, 0] {
                while table.step_towards(target, |kept, dropped| *kept |= dropped) {
                    assert!(*table.get(hash));
                }
                assert!((target..=target + target / 8 + 1).contains(&table.len()));
            }
        }
    }
}
