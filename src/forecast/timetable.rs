//! When the followed keys expire. Each miniature loads a key at its own time, and so has its own deadline for it.

use std::collections::BTreeSet;

use super::{NEVER, SCALES};

#[derive(Clone, Copy)]
pub struct Deadlines {
    /// For each miniature. It is `NEVER` where that does not hold the key.
    pub own: [u64; SCALES.len()],
    pub idle_limit: u64,
    pub last_use: u64,
    /// The time under which it is filed, which is not after the first of them.
    filed: u64,
}

impl Deadlines {
    const NONE: Self =
        Self { own: [NEVER; SCALES.len()], idle_limit: NEVER, last_use: 0, filed: NEVER };

    pub fn due(&self, index: usize) -> u64 {
        self.own[index].min(self.last_use.saturating_add(self.idle_limit))
    }

    pub fn first(&self) -> u64 {
        (0..SCALES.len()).map(|index| self.due(index)).fold(NEVER, u64::min)
    }
}

/// It takes no memory until a key can expire.
#[derive(Default)]
pub struct Timetable {
    /// By number.
    keys: Vec<Deadlines>,
    queue: BTreeSet<(u64, u32)>,
}

impl Timetable {
    pub fn get_mut(&mut self, number: u32) -> Option<&mut Deadlines> {
        self.keys.get_mut(number as usize)
    }

    /// Makes sure that the key has deadlines.
    pub fn open(&mut self, number: u32) {
        if self.keys.len() <= number as usize {
            self.keys.resize((number as usize + 1).next_power_of_two(), Deadlines::NONE);
        }
    }

    /// Call this after a key's deadlines may have come closer.
    pub fn file(&mut self, number: u32) {
        let Some(key) = self.keys.get_mut(number as usize) else { return };
        let first = key.first();
        if first < key.filed {
            self.queue.remove(&(std::mem::replace(&mut key.filed, first), number));
            self.queue.insert((first, number));
        }
    }

    /// A key that may have expired. The caller files it again, or forgets it.
    pub fn next_due(&mut self, now: u64) -> Option<(u32, Deadlines)> {
        self.queue.first().filter(|&&(due, _)| due <= now)?;
        let (_, number) = self.queue.pop_first()?;
        self.keys[number as usize].filed = NEVER;
        Some((number, self.keys[number as usize]))
    }

    pub fn forget(&mut self, number: u32) {
        if let Some(key) = self.keys.get_mut(number as usize) {
            self.queue.remove(&(std::mem::replace(key, Deadlines::NONE).filed, number));
        }
    }
}
