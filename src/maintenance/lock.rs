//! The maintenance lock, and the hand-off that lets a writer leave its event to the lock's holder.
//!
//! | Status | Meaning |
//! |---|---|
//! | `CLOSED` | Nobody has promised a round. The lock may be free, or briefly held. |
//! | `OPEN` | The holder is in its first round, and will run a second if asked. |
//! | `ASKED` | It has been asked. |
//!
//! The second round is closed, so no holder runs more than two.
//!
//! # Orderings
//!
//! The status is `Relaxed`. A writer pushes its event before it reads the status, and a holder
//! closes before its second round reads the ring's horizon. The ring orders those two: either the
//! round sees the event, or the writer sees that this holder has closed.

use crate::sync::{AtomicU8, Backoff, Mutex, MutexGuard, Ordering::Relaxed};

const CLOSED: u8 = 0;
const OPEN: u8 = 1;
const ASKED: u8 = 2;

pub struct MaintenanceLock<T> {
    status: AtomicU8,
    lock: Mutex<T>,
}

impl<T> MaintenanceLock<T> {
    pub fn new(state: T) -> Self {
        Self { status: AtomicU8::new(CLOSED), lock: Mutex::new(state) }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.lock.lock()
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.lock.try_lock()
    }

    /// One try for the lock, and a pause if it fails. After enough of those, it queues for the lock.
    pub fn poll(&self, backoff: &mut Backoff) -> Option<MutexGuard<'_, T>> {
        let state = if backoff.should_block() { Some(self.lock()) } else { self.try_lock() };
        if state.is_none() {
            backoff.wait();
        }
        state
    }

    /// Takes the lock, or returns `None` once its holder owes a round that will see the caller's
    /// event.
    pub fn lock_or_ask(&self) -> Option<MutexGuard<'_, T>> {
        let mut backoff = Backoff::default();
        loop {
            let ask = |status| (status == OPEN).then_some(ASKED);
            if self.status.fetch_update(Relaxed, Relaxed, ask) != Err(CLOSED) {
                return None;
            }
            if let Some(state) = self.poll(&mut backoff) {
                return Some(state);
            }
        }
    }

    /// Runs a round for the holder of the lock, and another if anybody has asked meanwhile.
    pub fn serve(&self, state: &mut MutexGuard<'_, T>, mut round: impl FnMut(&mut T)) {
        self.status.store(OPEN, Relaxed);
        round(state);
        if self.status.swap(CLOSED, Relaxed) == ASKED {
            round(state);
        }
    }
}
