//! The default hasher. It is wrapped so that the algorithm can change.

use core::fmt;
use core::hash::{BuildHasher, Hasher};

#[cfg(not(target_os = "none"))]
use ahash::RandomState as Inner;
// ahash needs atomic operations that some bare targets lack.
#[cfg(target_os = "none")]
use hashbrown::DefaultHashBuilder as Inner;

/// The default hasher of a [`Cache`](super::Cache). It is fast, and randomly seeded.
///
/// A target with no operating system has no random numbers, so the seed is predictable there. If keys are untrusted,
/// give such a cache a [`hasher`](super::CacheBuilder::hasher) with a secret seed.
#[derive(Clone, Default)]
pub struct RandomState(Inner);

/// What a [`RandomState`] builds.
#[derive(Clone)]
pub struct DefaultHasher(<Inner as BuildHasher>::Hasher);

impl BuildHasher for RandomState {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

macro_rules! forward {
    ($($method:ident: $type:ty),*) => {$(
        #[inline]
        fn $method(&mut self, value: $type) {
            self.0.$method(value);
        }
    )*};
}

impl Hasher for DefaultHasher {
    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }

    forward!(write: &[u8], write_u8: u8, write_u16: u16, write_u32: u32);
    forward!(write_u64: u64, write_u128: u128, write_usize: usize);
}

impl fmt::Debug for RandomState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RandomState").finish_non_exhaustive()
    }
}

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}
