//! Where an entry's slot and its visited mark are kept.
//!
//! An item that points to its entry keeps them there. An item that is only a [number](Item::number) cannot reach its
//! entry, so they are kept for it here.

use alloc::vec::Vec;

use super::Item;
use crate::arena::{Slot, prefetch};

const VISITED: u32 = 1;
const WATCHED: u32 = 2;

/// A slot, and the two bits above.
#[derive(Clone, Copy, Default)]
pub(super) struct Placement(u32);

impl Placement {
    /// It is `None` while the entry is in no queue.
    #[inline]
    pub fn slot(self) -> Option<Slot> {
        Some(self.0 >> 2).filter(|&slot| slot != 0)
    }

    #[inline]
    pub fn is_visited(self) -> bool {
        self.0 & VISITED != 0
    }

    #[inline]
    pub fn take_visited(&mut self) -> bool {
        let was_visited = self.is_visited();
        self.0 &= !VISITED;
        was_visited
    }

    /// Sets the mark. Returns whether the policy wants to hear of that at once.
    #[inline]
    pub fn visit(&mut self) -> bool {
        let old = self.0;
        self.0 = old | VISITED;
        old & (VISITED | WATCHED) == WATCHED
    }
}

/// By number.
#[derive(Default)]
pub(super) struct Places(pub Vec<Placement>);

impl Places {
    #[inline(always)]
    pub fn set(&mut self, item: &impl Item, slot: Slot, watched: bool) {
        let Some(number) = item.number() else { return item.set_place(slot, watched) };
        let Placement(bits) = &mut self.0[number];
        *bits = slot << 2 | if watched { WATCHED } else { 0 } | *bits & VISITED;
    }

    #[inline(always)]
    pub fn is_visited(&self, item: &impl Item) -> bool {
        match item.number() {
            Some(number) => self.0[number].is_visited(),
            None => item.is_visited(),
        }
    }

    #[inline(always)]
    pub fn take_visited(&mut self, item: &impl Item) -> bool {
        match item.number() {
            Some(number) => self.0[number].take_visited(),
            None => item.take_visited(),
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, item: &impl Item) {
        match item.number() {
            Some(number) => prefetch(self.0.as_ptr().wrapping_add(number)),
            None => item.prefetch(),
        }
    }
}
