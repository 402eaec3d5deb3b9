//! One thread's count of its calls, which says when it should look for upkeep.

use std::cell::Cell;

/// Why a call should look for upkeep.
#[derive(Clone, Copy, PartialEq)]
pub enum Tick {
    /// The thread has made about [`Tick::CALLS`] calls since the last tick, or is new.
    Periodic,
    /// An earlier step has left work, and [hastened](Ticker::hasten) the tick.
    Hastened,
}

impl Tick {
    /// How many calls a thread makes between ticks, on average.
    pub const CALLS: u32 = 128;
}

/// A read only counts down. So the reads are what the countdown has lost, less the other calls.
#[derive(Default)]
pub struct Ticker {
    /// A tick is due once this is negative.
    countdown: Cell<i64>,
    /// All that has been added to it.
    added: Cell<i64>,
    /// How many calls have [entered](super::Domain::enter) the domain. It wraps.
    entries: Cell<u32>,
    is_hastened: Cell<bool>,
}

impl Ticker {
    /// Returns whether a tick is due.
    #[inline(always)]
    pub fn count_reads(&self, count: usize) -> bool {
        self.countdown.set(self.countdown.get().wrapping_sub(count as i64));
        self.is_due()
    }

    #[inline(always)]
    pub(super) fn count_entry(&self) {
        self.countdown.set(self.countdown.get().wrapping_sub(1));
        self.entries.set(self.entries.get().wrapping_add(1));
    }

    #[inline(always)]
    fn set_countdown(&self, calls: i64) {
        let change = calls.wrapping_sub(self.countdown.replace(calls));
        self.added.set(self.added.get().wrapping_add(change));
    }

    /// How many reads have been counted. It wraps.
    #[inline]
    pub fn reads(&self) -> u32 {
        self.calls().wrapping_sub(self.entries.get())
    }

    /// A number that each of the thread's calls changes.
    pub fn calls(&self) -> u32 {
        self.added.get().wrapping_sub(self.countdown.get()) as u32
    }

    #[inline(always)]
    pub fn is_due(&self) -> bool {
        self.countdown.get() < 0
    }

    /// Makes the next call a periodic tick, for a thread that is new.
    pub(super) fn restart(&self) {
        self.set_countdown(0);
    }

    /// Makes the thread's next call, or the end of this write, a tick.
    #[inline]
    pub fn hasten(&self) {
        self.set_countdown(-1);
        self.is_hastened.set(true);
    }

    /// The periods vary, so that the ticks do not keep falling on one step of a caller's loop.
    #[inline]
    pub(super) fn take(&self) -> Option<Tick> {
        self.is_due().then(|| {
            let jitter = self.calls().wrapping_mul(0x9e37_79b9) >> 26;
            self.set_countdown((Tick::CALLS - 32 + jitter).into());
            if self.is_hastened.take() { Tick::Hastened } else { Tick::Periodic }
        })
    }
}
