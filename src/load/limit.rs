//! One limit on the loads of several dispatchers, which take turns.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::alarm::Alarms;
use crate::sync::{Mutex, MutexGuard, Wait};

/// How many turns in a row go to callers before one goes to a dispatcher that has none. Otherwise one
/// that is always busy would keep the others' refreshes from ever running.
const MAX_PASSES: u32 = 3;

/// A dispatcher, as its limit sees it.
pub trait Contender: Send + Sync {
    /// Starts a task with the permit, if it still has use for one.
    fn start(self: Arc<Self>, permit: Permit);
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A caller waits for one of its queued keys.
    Awaited,
    Unawaited,
}

/// A dispatcher's place in the line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(Urgency, u64);

/// What a limit's lock guards.
#[derive(Default)]
pub struct Line {
    free: usize,
    waiting: BTreeMap<Place, Weak<dyn Contender>>,
    last_number: u64,
    /// How many turns in a row have passed over an unawaited place.
    passes: u32,
    /// Whether a thread is in `Limit::grant`, and will see to any permit that becomes free.
    is_granting: bool,
    pub alarms: Alarms,
}

impl Line {
    /// Whether a caller is waiting for a permit.
    pub fn is_awaited(&self) -> bool {
        self.waiting.keys().next().is_some_and(|place| place.0 == Urgency::Awaited)
    }

    /// Keeps a dispatcher's place if its urgency is the same, and otherwise sends it to the back. With no
    /// urgency it leaves the line.
    pub fn update(
        &mut self,
        place: &mut Option<Place>,
        urgency: Option<Urgency>,
        contender: &Weak<dyn Contender>,
    ) {
        if place.map(|place| place.0) == urgency {
            return;
        }
        self.leave(place);
        self.last_number += 1;
        *place = urgency.map(|urgency| Place(urgency, self.last_number));
        self.waiting.extend(place.map(|place| (place, Weak::clone(contender))));
    }

    pub fn leave(&mut self, place: &mut Option<Place>) {
        if let Some(place) = place.take() {
            self.waiting.remove(&place);
        }
    }

    fn next(&mut self) -> Option<Weak<dyn Contender>> {
        let first = *self.waiting.keys().next().filter(|_| self.free > 0)?;
        let unawaited = self.waiting.range(Place(Urgency::Unawaited, 0)..).next();
        let unawaited = unawaited.map(|(&place, _)| place);
        let chosen = unawaited.filter(|_| self.passes >= MAX_PASSES).unwrap_or(first);
        self.passes =
            if unawaited.is_some_and(|place| place != chosen) { self.passes + 1 } else { 0 };
        self.free -= 1;
        self.waiting.remove(&chosen)
    }
}

pub struct Limit {
    pub loads: usize,
    line: Mutex<Line>,
}

impl Limit {
    pub fn new(loads: usize) -> Self {
        Self { loads, line: Mutex::new(Line { free: loads, ..Line::default() }) }
    }

    pub fn lock(&self) -> MutexGuard<'_, Line> {
        self.line.lock()
    }

    /// `None` if it is held and the caller may not wait.
    pub fn lock_if(&self, wait: Wait) -> Option<MutexGuard<'_, Line>> {
        self.line.lock_if(wait)
    }

    /// A permit, if one is free and nobody is in line for it. `line` is this limit's.
    pub fn try_acquire(self: &Arc<Self>, line: &mut Line) -> Option<Permit> {
        line.free = line.free.checked_sub(1).filter(|_| line.waiting.is_empty())?;
        Some(Permit(Arc::clone(self)))
    }

    /// Hands out the free permits. It loops where it could recurse, as a task may end inside its `spawn`.
    pub fn grant(self: &Arc<Self>) {
        let mut line = self.lock();
        if std::mem::replace(&mut line.is_granting, true) {
            return;
        }
        while let Some(contender) = line.next() {
            drop(line);
            let permit = Permit(Arc::clone(self));
            match contender.upgrade() {
                Some(contender) => contender.start(permit),
                None => drop(permit),
            }
            line = self.lock();
        }
        line.is_granting = false;
    }
}

/// The right to one call of a loader. Dropping it may start another's task, so do that under no lock.
pub struct Permit(Arc<Limit>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.lock().free += 1;
        self.0.grant();
    }
}
