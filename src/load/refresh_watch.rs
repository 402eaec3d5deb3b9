//! Decides when a running batch of refreshes gives way, as it may hang and nobody is waiting for it.
//!
//! It does so once none of its values could be stored, or once one of its entries has gone and a caller
//! needs its place. A write to one of its keys wakes the task, and so does a caller who has to queue.
//! Nothing tells it of an expiry or an eviction, so while a caller waits, maintenance wakes it now and then.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::alarm::Alarm;
use super::batch::Key;
use super::dispatcher::Dispatcher;
use super::job::Job;
use crate::entry::NEVER;

/// The nanoseconds between those checks.
const CHECK_INTERVAL: u64 = 100_000_000;

pub struct RefreshWatch<'a, K, V> {
    dispatcher: &'a Dispatcher<K, V>,
    alarm: Arc<Alarm>,
    /// When maintenance is to ring it.
    next_check: Option<u64>,
}

impl<'a, K: Key, V: Send + Sync + 'static> RefreshWatch<'a, K, V> {
    /// `None` if none of the jobs began in the background.
    pub fn start(dispatcher: &'a Dispatcher<K, V>, jobs: &[Job<K, V>]) -> Option<Self> {
        let alarm = jobs.iter().any(Job::is_background).then(Arc::<Alarm>::default)?;
        jobs.iter().for_each(|job| job.flight().ring_when_unlinked(&alarm));
        if dispatcher.config.is_limited() {
            dispatcher.update_alarms(|alarms| alarms.insert(&alarm));
        }
        Some(Self { dispatcher, alarm, next_check: None })
    }

    /// It is ready when the jobs should give way.
    pub fn poll(&mut self, jobs: &[Job<K, V>], context: &Context<'_>) -> Poll<()> {
        self.alarm.set(Some(context.waker().clone()));
        let is_awaited = jobs.iter().any(|job| job.flight().has_waiters());
        if !is_awaited && jobs.iter().all(Job::is_overtaken) {
            return Poll::Ready(());
        }
        if self.dispatcher.config.is_limited() && self.dispatcher.is_holding_up_a_caller() {
            if !is_awaited && jobs.iter().any(Job::is_obsolete) {
                return Poll::Ready(());
            }
            self.check_again_later();
        }
        Poll::Pending
    }

    fn check_again_later(&mut self) {
        let Dispatcher { home, ledger, .. } = self.dispatcher;
        home.with(|writer| {
            let Some(now) = writer.time().now_for_maintenance() else { return };
            if self.next_check.is_some_and(|time| now < time) {
                return;
            }
            let time = now.saturating_add(CHECK_INTERVAL).min(NEVER - 1);
            if let Some(old) = self.next_check.replace(time) {
                ledger.remove_alarm(old, &self.alarm);
            }
            if time > now && ledger.add_alarm(time, &self.alarm) {
                writer.maintainer().reschedule_attachment();
            }
        });
    }
}

impl<K, V> Drop for RefreshWatch<'_, K, V> {
    fn drop(&mut self) {
        self.alarm.set(None);
        if self.dispatcher.config.is_limited() {
            self.dispatcher.update_alarms(|alarms| alarms.remove(&self.alarm));
        }
        if let Some(time) = self.next_check {
            self.dispatcher.ledger.remove_alarm(time, &self.alarm);
        }
    }
}
