//! A task of a `ReadThrough`. It loads its own batch, and then whatever has queued.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::batch::{Answer, Batch, Key};
use super::dispatcher::Dispatcher;
use super::flight::LoadOutcome;
use super::job::{Epilogue, Job};
use super::leader::start_timing;
use super::ledger::allowance;
use super::limit::Permit;
use super::refresh_watch::RefreshWatch;
use crate::engine::Writer;
use crate::entry::NEVER;
use crate::sync::contain;

#[derive(PartialEq)]
enum Stage {
    Spawned,
    Running,
    Ended,
}

/// Dropping it before it has ended means that its task was dropped.
pub struct Worker<K: Key, V: Send + Sync + 'static> {
    dispatcher: Arc<Dispatcher<K, V>>,
    stage: Stage,
    /// It goes last, when the dispatcher is back in line.
    _permit: Option<Permit>,
}

impl<K: Key, V: Send + Sync + 'static> Worker<K, V> {
    /// The dispatcher has counted it in, and reserves it a batch.
    pub fn new(dispatcher: Arc<Dispatcher<K, V>>, permit: Option<Permit>) -> Self {
        Self { dispatcher, stage: Stage::Spawned, _permit: permit }
    }

    pub async fn run(mut self) {
        self.stage = Stage::Running;
        let mut jobs = self.dispatcher.first_batch();
        loop {
            self.load(jobs).await;
            self.dispatcher.tidy_up();
            let Some(next) = self.dispatcher.next_batch() else { break };
            jobs = next;
            yield_now().await;
        }
        self.stage = Stage::Ended;
    }

    /// Calls the loader once, for those of the jobs that are still of use.
    async fn load(&self, jobs: Vec<Job<K, V>>) {
        let is_useless = |job: &Job<K, V>| {
            !job.flight().has_waiters() && (job.is_overtaken() || job.is_obsolete())
        };
        let (useless, jobs): (Vec<_>, Vec<_>) = jobs.into_iter().partition(is_useless);
        let (dispatcher, mut batch) = (&*self.dispatcher, Batch::new(jobs));
        Batch::new(useless).end(&LoadOutcome::Retry);
        if batch.jobs().is_empty() {
            return;
        }
        let started = contain(|| dispatcher.home.with(start_timing)).flatten().flatten();
        let mut watch = RefreshWatch::start(dispatcher, batch.jobs());
        batch.call(&dispatcher.loader);
        let answer = poll_fn(|context| {
            let polled = batch.poll(context);
            let gives_way = |watch: &mut RefreshWatch<'_, K, V>| watch.poll(batch.jobs(), context);
            if polled.is_pending() && watch.as_mut().map(gives_way) == Some(Poll::Ready(())) {
                return Poll::Ready(Answer::for_all(LoadOutcome::Retry));
            }
            polled
        })
        .await;
        drop(watch);
        self.finish(batch, &answer, started);
    }

    fn finish(&self, batch: Batch<K, V>, answer: &Answer<K, V>, started: Option<u64>) {
        let Dispatcher { home, config, error_bytes, .. } = &*self.dispatcher;
        let look = |writer: Writer<'_, K, V>| (writer.time().now(), allowance(writer));
        // The clock is read at most once, and only if there is a use for it.
        let seen = std::cell::LazyCell::new(|| contain(|| home.with(look)).flatten());
        let load_time = started.and_then(|started| Some((*seen)?.0.saturating_sub(started)));
        batch.finish(answer, |outcome| match outcome {
            LoadOutcome::Failed(error) if config.remember_errors > 0 => {
                let error_bytes = error_bytes(&**error);
                // An error that would push out most of the others is not remembered.
                let remember_until = seen
                    .filter(|&(_, allowance)| error_bytes <= allowance / 2)
                    .map(|(now, _)| now.saturating_add(config.remember_errors).min(NEVER - 1));
                Epilogue { load_time, remember_until, error_bytes }
            }
            _ => Epilogue { load_time, ..Epilogue::default() },
        });
    }
}

impl<K: Key, V: Send + Sync + 'static> Drop for Worker<K, V> {
    fn drop(&mut self) {
        if self.stage != Stage::Ended {
            self.dispatcher.note_dropped_task(self.stage == Stage::Running);
        }
    }
}

/// Lets the runtime run other tasks, in case the loader never has to wait.
async fn yield_now() {
    let mut has_yielded = false;
    let poll = |context: &mut Context<'_>| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    };
    poll_fn(poll).await;
}
