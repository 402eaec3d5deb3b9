//! The maintenance lock, and the two ways in which a writer can leave its event to the lock's holder.
//!
//! | Status | Meaning |
//! |---|---|
//! | `FREE` | Nobody has the lock. |
//! | `CLOSED` | The holder has promised no further round. |
//! | `OPEN` | The holder is in its first round, and will run a second if asked. |
//! | `ASKED` | It has been asked. |
//!
//! The second round is closed, so writers who can wait cannot keep a holder busy. A writer who cannot
//! wait, and finds the lock closed, sets `owed` instead, which every holder checks after unlocking.
//! Such a writer does not start a write that needs a round while the lock is closed, so few do.
//!
//! # Orderings
//!
//! - The status is `Relaxed`. A writer pushes its event before it reads the status, and a holder closes
//!   before its second round drains the ring. The ring's fences order those two: either the round sees
//!   the event, or the writer sees that this holder has closed.
//! - A writer sets `owed`, fences, and tries the lock again. A holder unlocks, fences, and reads
//!   `owed`. So either the writer finds the lock free or under a later holder, or the holder sees the flag.

use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicBool, AtomicU8, Backoff, Mutex, MutexGuard, fence};

const FREE: u8 = 0;
const CLOSED: u8 = 1;
const OPEN: u8 = 2;
const ASKED: u8 = 3;

/// What a caller does if another thread has the lock.
#[derive(Clone, Copy, PartialEq)]
pub enum Locking {
    /// Gives up. If it gets the lock, writers cannot ask it for a round.
    Try,
    /// Leaves its event to the holder if it is open, and otherwise waits.
    AskOrWait,
    /// Leaves its event to the holder in any case.
    AskOrLeave,
    Wait,
    /// Waits. Writers cannot ask it for a round.
    WaitClosed,
}

/// Whose events a round is for.
#[derive(Clone, Copy, PartialEq)]
pub enum RoundFor {
    Holder,
    Others,
}

pub struct MaintenanceLock<T> {
    status: AtomicU8,
    owed: AtomicBool,
    mutex: Mutex<T>,
}

impl<T> MaintenanceLock<T> {
    pub fn new(state: T) -> Self {
        Self { status: AtomicU8::new(FREE), owed: AtomicBool::new(false), mutex: Mutex::new(state) }
    }

    /// A hint.
    pub fn is_free(&self) -> bool {
        self.status.load(Relaxed) == FREE
    }

    /// A hint.
    pub fn is_closed(&self) -> bool {
        self.status.load(Relaxed) == CLOSED
    }

    /// Whether the holder now owes a round that will see the caller's event.
    fn ask(&self) -> bool {
        let ask = |status| (status == OPEN).then_some(ASKED);
        matches!(self.status.fetch_update(Relaxed, Relaxed, ask), Ok(_) | Err(ASKED))
    }

    fn acquire(&self, locking: Locking) -> Option<MutexGuard<'_, T>> {
        let mut backoff = Backoff::default();
        loop {
            if matches!(locking, Locking::AskOrWait | Locking::AskOrLeave) && self.ask() {
                return None;
            }
            match (self.mutex.try_lock(), locking) {
                (Some(state), _) => return Some(state),
                (None, Locking::Try) => return None,
                (None, Locking::AskOrLeave) => {
                    self.owed.store(true, Relaxed);
                    fence(SeqCst);
                    return self.mutex.try_lock();
                }
                (None, _) if backoff.should_block() => return Some(self.mutex.lock()),
                (None, _) => backoff.wait(),
            }
        }
    }

    /// Takes the lock, runs a round for the caller, and then any that other threads are owed. Returns
    /// whether the caller got the lock.
    pub fn run(&self, locking: Locking, mut round: impl FnMut(&mut T, RoundFor)) -> bool {
        let Some(mut state) = self.acquire(locking) else { return false };
        let is_open = !matches!(locking, Locking::Try | Locking::WaitClosed);
        self.status.store(if is_open { OPEN } else { CLOSED }, Relaxed);
        round(&mut state, RoundFor::Holder);
        let mut again = is_open && self.status.swap(CLOSED, Relaxed) == ASKED;
        loop {
            if again {
                round(&mut state, RoundFor::Others);
            }
            self.status.store(FREE, Relaxed);
            drop(state);
            fence(SeqCst);
            let Some(relocked) = self.owed.load(Relaxed).then(|| self.mutex.try_lock()).flatten()
            else {
                return true;
            };
            self.status.store(CLOSED, Relaxed);
            (state, again) = (relocked, self.owed.swap(false, Relaxed));
        }
    }
}
