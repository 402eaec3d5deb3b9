//! Whether there is work that no call is about to do: events too few for a drain, and bags that are
//! not full. A sweep does all of it. That falls to the background thread if there is one, and otherwise
//! to whichever call finds that the work has waited for long enough.
//!
//! # Orderings
//!
//! `any` is `Relaxed`. A sweeper clears it, fences, and then looks for work. A writer leaves work,
//! fences, and then looks at the flag. So either the sweep finds the work, or the writer sets the flag
//! again. A write that stores an entry has that fence anyway.

use std::sync::OnceLock;

use crate::reclaim::Tick;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicBool, fence, hint, thread};

/// How many calls work may wait for. Each thread counts a tick's worth at a time.
const PATIENCE: u32 = 12 * Tick::CALLS;

#[derive(Default)]
pub struct Leftovers {
    /// Whether anybody minds: there is a background thread, or a type with a destructor or a listener.
    watched: hint::AtomicBool,
    any: AtomicBool,
    /// How many calls there have been since the flag was set.
    waited: hint::AtomicU32,
    worker: OnceLock<thread::Thread>,
}

impl Leftovers {
    pub fn watch(&self) {
        self.watched.store(true, Relaxed);
    }

    /// From now on this thread is unparked when there is work.
    pub fn set_worker(&self, worker: thread::Thread) {
        self.watch();
        let _ = self.worker.set(worker);
    }

    #[inline]
    pub fn are_any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// For a writer who has fenced since it left work. It never waits.
    #[inline]
    pub fn note_fenced(&self) {
        if self.watched.load(Relaxed) && !self.are_any() {
            self.set();
        }
    }

    /// For a caller who may have left other work.
    #[inline]
    pub fn note(&self) {
        if self.watched.load(Relaxed) {
            fence(SeqCst);
            self.note_fenced();
        }
    }

    #[cold]
    fn set(&self) {
        self.any.store(true, Relaxed);
        self.worker.get().into_iter().for_each(thread::Thread::unpark);
    }

    /// Call this before a sweep.
    pub fn clear(&self) {
        self.waited.store(0, Relaxed);
        self.any.store(false, Relaxed);
        fence(SeqCst);
    }

    /// Counts this many calls. Returns whether the caller should sweep.
    #[inline]
    pub fn are_overdue_after(&self, calls: u32) -> bool {
        self.are_any()
            && self.worker.get().is_none()
            && self.waited.fetch_add(calls, Relaxed) + calls >= PATIENCE
    }

    /// Makes the next tick sweep.
    pub fn make_overdue(&self) {
        self.waited.store(PATIENCE, Relaxed);
    }
}
