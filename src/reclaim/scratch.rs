//! The parts of a thread's record that allocating, freeing and counting need.

use std::marker::PhantomData;

use super::pool::Pool;
use super::rows::Rows;

/// Only a record's owner touches its pool, and writes its rows.
pub struct Scratch {
    pub pool: Pool,
    pub rows: Rows,
}

/// Proof that the calling thread owns the record that has this scratch space.
#[derive(Clone, Copy)]
pub struct OwnScratch<'r>(&'r Scratch, PhantomData<*mut ()>);

impl<'r> OwnScratch<'r> {
    /// # Safety
    ///
    /// The calling thread owns the record for `'r`.
    #[inline]
    pub(super) unsafe fn new(scratch: &'r Scratch) -> Self {
        Self(scratch, PhantomData)
    }

    #[inline]
    pub(super) fn pool(self) -> &'r Pool {
        &self.0.pool
    }

    #[inline]
    pub(super) fn rows(self) -> &'r Rows {
        &self.0.rows
    }
}
