//! What the callers of a `ReadThrough` do: they join loads or submit jobs, and then wait.

use std::sync::Arc;

use equivalent::Equivalent;

use super::batch::Key;
use super::contained::Contained;
use super::dispatcher::Dispatcher;
use super::flight::{Flight, LoadOutcome};
use super::job::Job;
use super::leader::{Role, take_role};
use super::waiter::{Waited, Waiter};
use crate::LoadError;
use crate::engine::{Cached, LoadRequest, Writer};
use crate::entry::KeyHash;
use crate::sync::Wait;

type LoadResult<V, E> = Result<Option<Arc<V>>, LoadError<E>>;

const REQUEST: LoadRequest = LoadRequest {
    is_detached: true,
    is_forced: false,
    accepts_remembered: true,
    wait: Wait::Allowed,
};

/// What a caller has for one key.
enum LoadProgress<'a, K, V, E> {
    Done(Contained<LoadResult<V, E>>),
    Waiting(Waiter<'a, K, V>),
    /// It has to look again.
    Missed,
}

impl<K, V, E> LoadProgress<'_, K, V, E> {
    fn done(result: LoadResult<V, E>) -> Self {
        Self::Done(Contained::new(result))
    }
}

/// One of the keys that a call asks for.
struct Wanted<'a, K, V, E, Q: ?Sized> {
    hash: KeyHash,
    key: &'a Q,
    progress: LoadProgress<'a, K, V, E>,
    is_stale: bool,
    /// It is cleared once the key has had an error of another type.
    accepts_remembered: bool,
    /// A key that is stranded twice is aborted. Otherwise each task that a runtime drops would end one key,
    /// and queue all the others again.
    was_stranded: bool,
}

impl<'a, K, V, E: Send + Sync + 'static, Q: ?Sized> Wanted<'a, K, V, E, Q> {
    fn new((hash, key, cached): (KeyHash, &'a Q, Cached<V>)) -> Self {
        let is_stale = matches!(cached, Cached::Stale(_));
        let progress = match cached {
            Cached::Fresh(value) | Cached::Stale(value) => LoadProgress::done(Ok(Some(value))),
            Cached::Missing => LoadProgress::Missed,
        };
        Self { hash, key, progress, is_stale, accepts_remembered: true, was_stranded: false }
    }

    fn is_missed(&self) -> bool {
        matches!(self.progress, LoadProgress::Missed)
    }

    async fn wait(&mut self) {
        let LoadProgress::Waiting(waiter) = &mut self.progress else { return };
        let outcome = match (&mut *waiter).await {
            Waited::Landed(outcome) => outcome,
            // That placeholder is for a caller who runs its own loader.
            Waited::Promoted(load) => {
                waiter.decline(load);
                LoadOutcome::Retry
            }
        };
        self.progress = match outcome {
            LoadOutcome::Value(value) => LoadProgress::done(Ok(Some(value))),
            LoadOutcome::Absent => LoadProgress::done(Ok(None)),
            LoadOutcome::Failed(error) => match error.downcast() {
                Ok(error) => LoadProgress::done(Err(LoadError::Failed(error))),
                Err(_) => {
                    self.accepts_remembered = false;
                    LoadProgress::Missed
                }
            },
            LoadOutcome::Retry => LoadProgress::Missed,
            LoadOutcome::Stranded if !self.was_stranded => {
                self.was_stranded = true;
                LoadProgress::Missed
            }
            LoadOutcome::Aborted | LoadOutcome::Stranded => {
                LoadProgress::done(Err(LoadError::Aborted))
            }
        };
    }
}

impl<K: Key, V: Send + Sync + 'static> Dispatcher<K, V> {
    /// A new job for the key, if the caller is the one to lead. It joins no other load.
    fn try_lead<Q>(
        &self,
        writer: Writer<'_, K, V>,
        hash: KeyHash,
        key: &Q,
        request: LoadRequest,
    ) -> Option<Job<K, V>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        match take_role(writer, hash, key, request, || self.new_ticket()) {
            Role::Lead(load) => Some(Job::new(Arc::clone(&self.home), load)),
            Role::Retry | Role::Wait(_) => None,
        }
    }

    /// Starts a load of the key, in the place of any that is running.
    pub fn refresh<Q>(self: &Arc<Self>, writer: Writer<'_, K, V>, hash: KeyHash, key: &Q)
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        writer.report_lapsed(hash, key);
        let job = self.try_lead(writer, hash, key, LoadRequest { is_forced: true, ..REQUEST });
        let job = job.map(Job::forced);
        self.submit(Vec::from_iter(job), Wait::Allowed);
    }

    /// Joins the key's load, or adds a new one to `jobs`.
    fn join<'a, E, Q>(
        &self,
        writer: Writer<'a, K, V>,
        wanted: &Wanted<'a, K, V, E, Q>,
        jobs: &mut Vec<Job<K, V>>,
    ) -> LoadProgress<'a, K, V, E>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let &Wanted { hash, key, accepts_remembered, .. } = wanted;
        let request = LoadRequest { accepts_remembered, ..REQUEST };
        loop {
            match take_role(writer, hash, key, request, || self.new_ticket()) {
                Role::Wait(flight) => return LoadProgress::Waiting(Waiter::new(writer, flight)),
                Role::Lead(load) => {
                    let job = Job::new(Arc::clone(&self.home), load);
                    let flight: Arc<Flight<K, V>> = Arc::clone(job.flight());
                    jobs.push(job);
                    return LoadProgress::Waiting(Waiter::first(writer, flight));
                }
                Role::Retry => {
                    if let Some(value) = writer.reader().look_again(hash, key) {
                        return LoadProgress::done(Ok(Some(value)));
                    }
                }
            }
        }
    }

    /// Sees to it that a load is running for each key that is missed or stale. It waits only for a miss.
    fn begin_all<'a, E: Send + Sync + 'static, Q>(
        self: &Arc<Self>,
        writer: Writer<'a, K, V>,
        keys: &mut [Wanted<'a, K, V, E, Q>],
    ) where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        // A listener may load any key, so these all run before this caller holds a job.
        for wanted in keys.iter().filter(|wanted| wanted.is_missed()) {
            writer.report_lapsed(wanted.hash, wanted.key);
        }
        let (mut jobs, mut wait) = (Vec::new(), Wait::Never);
        for wanted in keys.iter_mut().filter(|wanted| wanted.is_missed()) {
            wait = Wait::Allowed;
            wanted.progress = self.join(writer, wanted, &mut jobs);
        }
        // A stale key that gets no refresh now is still stale for its next read.
        let refreshes = keys.iter().any(|wanted| wanted.is_stale) && !self.is_swamped(writer);
        for wanted in keys {
            if std::mem::take(&mut wanted.is_stale) && refreshes {
                let request = LoadRequest { wait: Wait::Never, ..REQUEST };
                jobs.extend(self.try_lead(writer, wanted.hash, wanted.key, request));
            }
        }
        self.submit(jobs, wait);
    }

    /// The result for each key, given what a read of it has found.
    pub async fn get_all<E: Send + Sync + 'static, Q>(
        self: &Arc<Self>,
        writer: Writer<'_, K, V>,
        keys: Vec<(KeyHash, &Q, Cached<V>)>,
    ) -> Vec<LoadResult<V, E>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let mut keys = Vec::from_iter(keys.into_iter().map(Wanted::new));
        loop {
            self.begin_all(writer, &mut keys);
            for wanted in &mut keys {
                wanted.wait().await;
            }
            if !keys.iter().any(Wanted::is_missed) {
                break;
            }
        }
        let result = |wanted: Wanted<'_, K, V, E, Q>| match wanted.progress {
            LoadProgress::Done(result) => result.into_inner(),
            LoadProgress::Waiting(_) | LoadProgress::Missed => unreachable!("every key is done"),
        };
        keys.into_iter().map(result).collect()
    }
}
