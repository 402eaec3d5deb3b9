//! What one call has taken out, until it holds no lock.

use std::mem;

use super::notifier::{Notifier, ReportTurn, Reporter};
use super::scope::{self, Scope};
use crate::entry::{EntryHandle, Removed};
use crate::reclaim::{Garbage, Haste, Local};

/// If it is dropped before it is [emptied](Self::empty), it leaves its work to later calls.
pub struct Outbox<'a> {
    notifier: &'a Notifier,
    garbage: Garbage<'a>,
    /// Those that have listeners.
    removals: Vec<Removed>,
    turn: Option<ReportTurn>,
}

impl<'a> Outbox<'a> {
    #[inline(always)]
    pub fn new(notifier: &'a Notifier, local: Local<'a>, haste: Haste) -> Self {
        Self { notifier, garbage: Garbage::new(local, haste), removals: Vec::new(), turn: None }
    }

    #[inline(always)]
    pub fn garbage(&mut self) -> &mut Garbage<'a> {
        &mut self.garbage
    }

    /// Takes a place in the order of reports, unless it has one. Call it before entries with listeners are killed, and
    /// before the entry that replaces one is published.
    #[inline]
    pub fn expect(&mut self, reporter: Reporter) {
        if self.turn.is_none() && (self.notifier.is_ordered() || reporter == Reporter::Anyone) {
            let is_nested = !scope::can_enter(self.garbage.local().domain().id());
            let reporter = if is_nested && reporter == Reporter::Remover {
                Reporter::Anyone
            } else {
                reporter
            };
            self.turn = Some(self.notifier.take_turn(reporter));
        }
    }

    #[inline(always)]
    pub fn add(&mut self, removed: Removed) {
        if removed.entry().kind().has_listener() {
            self.removals.push(removed);
        } else {
            removed.release(&mut self.garbage);
        }
    }

    /// Whether there is any user code to run, or a turn to end.
    #[inline(always)]
    pub fn has_work(&self) -> bool {
        !self.removals.is_empty() || self.turn.is_some() || self.garbage.is_urgent()
    }

    /// Takes a writer's own removal, and gives back a hold for its event. Its listener is told if `is_heard` is set.
    pub fn add_own(&mut self, removed: Removed, is_heard: bool) -> EntryHandle {
        if !is_heard {
            return removed.into_handle(Some(&mut self.garbage));
        }
        let handle = removed.share();
        self.expect(Reporter::Remover);
        self.removals.push(removed);
        handle
    }

    /// Runs the listeners, unless those have to wait their turn, and then the destructors that cannot wait.
    pub fn empty(&mut self, _scope: &Scope) {
        if matches!(self.turn, Some(ReportTurn::Queued(..))) {
            self.leave();
        }
        for removed in self.removals.drain(..) {
            removed.report();
            removed.release(&mut self.garbage);
        }
        if self.turn.take().is_some() {
            self.notifier.end_direct();
        }
        if self.garbage.is_urgent() {
            self.garbage.free();
        }
    }

    #[cold]
    fn leave(&mut self) {
        let (local, removals) = (self.garbage.local(), mem::take(&mut self.removals));
        match self.turn.take() {
            Some(ReportTurn::Queued(ticket, reporter)) => {
                self.notifier.post(local, ticket, reporter, removals)
            }
            Some(ReportTurn::Direct) => {
                self.notifier.leave(local, removals);
                self.notifier.end_direct();
            }
            None => self.notifier.leave(local, removals),
        }
    }
}

impl Drop for Outbox<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.removals.is_empty() || self.turn.is_some() {
            self.leave();
        }
    }
}
