//! The timers of the entries that expire: a wheel for each priority, made for its first timer.

use crate::Priority;
use crate::entry::{EntryHandle, ErasedEntry, NEVER, Resident};
use crate::expiry::{Timer, Wheel};
use crate::policy::Usage;
use crate::sync::Ordering::Relaxed;

impl Timer for EntryHandle {
    #[inline]
    fn set_index(&self, index: u32) {
        self.entry().timer().into_iter().for_each(|timer| timer.store(index, Relaxed));
    }
}

#[derive(Default)]
pub struct Timers([Option<Box<Wheel<EntryHandle>>>; Priority::ALL.len()]);

impl Timers {
    fn wheels(&self, lowest: Priority) -> impl Iterator<Item = &Wheel<EntryHandle>> {
        self.0[lowest as usize..].iter().flatten().map(Box::as_ref)
    }

    /// Gives the entry a timer, if it expires.
    #[inline]
    pub fn schedule(&mut self, handle: &Resident) {
        if handle.entry().is_timed() {
            self.schedule_timed(handle);
        }
    }

    #[inline(never)]
    fn schedule_timed(&mut self, handle: &Resident) {
        let entry = handle.entry();
        if let Some(due) = entry.times().map(|times| times.due()).filter(|&due| due != NEVER) {
            let wheel =
                self.0[entry.priority() as usize].get_or_insert_with(|| Box::new(Wheel::new()));
            wheel.schedule(handle.share(), due);
        }
    }

    /// Takes away the entry's timer, if it has one, and returns the timer's hold.
    #[inline]
    pub fn cancel(&mut self, entry: ErasedEntry<'_>) -> Option<EntryHandle> {
        entry.is_timed().then(|| self.cancel_timed(entry))?
    }

    #[inline(never)]
    fn cancel_timed(&mut self, entry: ErasedEntry<'_>) -> Option<EntryHandle> {
        let index = Some(entry.timer()?.load(Relaxed)).filter(|&index| index != 0)?;
        Some(self.0[entry.priority() as usize].as_mut()?.cancel(index))
    }

    /// No entry expires before this.
    #[inline]
    pub fn next_due(&self) -> u64 {
        self.wheels(Priority::Volatile).filter_map(Wheel::next_due).min().unwrap_or(NEVER)
    }

    /// An entry of this priority or above that has expired. Each timer of a live entry that it has to
    /// file again takes one of the `steps`, and it gives up when they run out.
    pub fn next_expired(
        &mut self,
        lowest: Priority,
        now: u64,
        steps: &mut usize,
    ) -> Option<ErasedEntry<'_>> {
        for wheel in self.0[lowest as usize..].iter_mut().flatten() {
            while let Some(index) = wheel.poll(now).filter(|_| *steps > 0) {
                // An invalidated entry has lapsed already, and looking at its times could change its cause.
                let times = Some(wheel.get(index).entry())
                    .filter(|entry| !entry.is_invalidated())
                    .and_then(ErasedEntry::times);
                let Some(due) = times.filter(|times| times.is_live(now)).map(|times| times.due())
                else {
                    return Some(wheel.get(index).entry());
                };
                let timer = wheel.cancel(index);
                wheel.schedule(timer, due);
                *steps -= 1;
            }
        }
        None
    }

    /// What the expired entries of this priority and above leave of `needed`.
    pub fn still_needed(&self, lowest: Priority, now: u64, mut needed: Usage) -> Usage {
        let entries =
            self.wheels(lowest).flat_map(|wheel| wheel.maybe_due(now)).map(EntryHandle::entry);
        for entry in entries.filter(|entry| entry.is_invalidated() || entry.has_expired(Some(now)))
        {
            needed = needed.minus(Usage::of(entry.size()));
            if needed == Usage::default() {
                break;
            }
        }
        needed
    }

    /// Frees the wheels that are empty.
    pub fn shrink(&mut self) {
        self.0.iter_mut().for_each(|wheel| _ = wheel.take_if(|wheel| wheel.next_due().is_none()));
    }

    /// Every timer's entry, after checking the wheels.
    #[cfg(any(test, chickadee_loom, fuzzing))]
    pub fn validate(&self) -> Vec<ErasedEntry<'_>> {
        let timers: Vec<_> = self.wheels(Priority::Volatile).flat_map(Wheel::validate).collect();
        for (index, timer) in &timers {
            assert_eq!(timer.entry().timer().map(|timer| timer.load(Relaxed)), Some(*index));
        }
        timers.into_iter().map(|(_, timer)| timer.entry()).collect()
    }
}
