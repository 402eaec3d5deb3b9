//! Wakes a task that is running refreshes, so that it checks whether they should give way.
//!
//! # Orderings
//!
//! The task sets its waker, and then checks. Whoever rings has first changed what the task checks, and may not
//! wait, so it only tries the lock. A change to a queue is ordered against the check by that queue's lock. A flight
//! sets its flag and then looks for its alarm, with a `SeqCst` fence between the two, as the task has between its
//! steps. So either the ringer gets the waker, or the task sees the change. If another ringer has the lock,
//! that one wakes the task.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use crate::sync::{Mutex, Ordering::SeqCst, contain, fence};

/// How many tasks one caller wakes, which keeps the work linear however many loads may run at once.
const RINGS: usize = 16;

#[derive(Default)]
pub struct Alarm(Mutex<Option<Waker>>);

impl Alarm {
    /// No other live alarm has it.
    pub fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Says whom the next ring wakes.
    pub fn set(&self, waker: Option<Waker>) {
        let _old = std::mem::replace(&mut *self.0.lock(), waker);
        fence(SeqCst);
    }

    /// It never waits.
    pub fn ring(&self) {
        if let Some(waker) = self.0.try_lock().and_then(|mut waker| waker.take()) {
            contain(|| waker.wake());
        }
    }
}

/// The alarms of the refreshes that have places under one limit.
#[derive(Default)]
pub struct Alarms {
    by_id: BTreeMap<usize, Arc<Alarm>>,
    last_rung: usize,
}

impl Alarms {
    pub fn insert(&mut self, alarm: &Arc<Alarm>) {
        self.by_id.insert(alarm.id(), Arc::clone(alarm));
    }

    pub fn remove(&mut self, alarm: &Alarm) {
        self.by_id.remove(&alarm.id());
    }

    /// The few whose turn it is, for the caller to ring under no lock.
    pub fn next_few(&mut self) -> Vec<Arc<Alarm>> {
        let all = self.by_id.range(self.last_rung + 1..).chain(self.by_id.range(..=self.last_rung));
        let few = Vec::from_iter(all.take(RINGS).map(|(_, alarm)| Arc::clone(alarm)));
        self.last_rung = few.last().map_or(0, |alarm| alarm.id());
        few
    }
}
