//! When recently evicted keys were last used, so that one that returns knows its reuse distance.
//!
//! A word is a queue of three ghosts, each a 10-bit stamp above an 11-bit fingerprint.

use crate::arena::{HashCell, LinearHashed, Settable, Storage};

const FINGERPRINT_BITS: u32 = 11;
const GHOST_BITS: u32 = 21;
const FINGERPRINT: u64 = (1 << FINGERPRINT_BITS) - 1;
const STAMP: u64 = (1 << (GHOST_BITS - FINGERPRINT_BITS)) - 1;
/// A 1 in each ghost of a word.
const EACH: u64 = 1 | 1 << GHOST_BITS | 1 << (2 * GHOST_BITS);
/// Older ghosts are recorded as this old, which leaves them half the stamps' range to age in.
const MAX_AGE: u16 = 512;

#[derive(Default)]
pub(super) struct Trio<S: Storage>(S::U64);

#[derive(Default)]
pub(super) struct Ghosts<S: Storage>(pub LinearHashed<Trio<S>, S, 512>);

impl<S: Storage> HashCell for Trio<S> {
    fn copy_from(&self, other: &Self) {
        self.0.set(other.0.get());
    }
}

/// That of an empty place is 0, which matches no more often than another.
#[inline]
fn fingerprint(hash: u64) -> u64 {
    hash >> (u64::BITS - FINGERPRINT_BITS)
}

/// The shift of the key's ghost in its queue, and the time since its stamp.
#[inline]
fn find(queue: u64, hash: u64, now: u16) -> Option<(u32, u16)> {
    let differences = (queue ^ (fingerprint(hash) * EACH)) & (FINGERPRINT * EACH);
    // Any difference carries into the bit above its fingerprint.
    let matches = !(differences + FINGERPRINT * EACH) & EACH << FINGERPRINT_BITS;
    let stamp = (matches != 0).then(|| matches.trailing_zeros())?;
    Some((stamp - FINGERPRINT_BITS, (u64::from(now).wrapping_sub(queue >> stamp) & STAMP) as u16))
}

impl<S: Storage> Ghosts<S> {
    #[inline]
    pub fn remember(&self, hash: u64, now: u16, age: u16) {
        let stamp = u64::from(now.wrapping_sub(age.min(MAX_AGE))) & STAMP;
        let Trio(cell) = self.0.get(hash);
        cell.set(cell.get() << GHOST_BITS | stamp << FINGERPRINT_BITS | fingerprint(hash));
    }

    /// The time since the key's last use.
    pub fn peek(&self, hash: u64, now: u16) -> Option<u16> {
        find(self.0.get(hash).0.get(), hash, now).map(|(_, gap)| gap)
    }

    /// As [`peek`](Self::peek), and removes the ghost.
    #[inline]
    pub fn recall(&self, hash: u64, now: u16) -> Option<u16> {
        let Trio(cell) = self.0.get(hash);
        let queue = cell.get();
        let (shift, gap) = find(queue, hash, now)?;
        let newer = (1 << shift) - 1;
        cell.set(queue & newer | (queue & u64::MAX >> 1) >> GHOST_BITS & !newer);
        Some(gap)
    }

    pub fn follow(&mut self, entries: usize) {
        self.0.resize(entries - entries / 4);
    }
}
