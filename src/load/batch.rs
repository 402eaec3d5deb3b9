//! One call of a loader, and the end of each job that it was for.

use std::collections::HashMap;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::contained::Contained;
use super::flight::{LoadOutcome, OfferedWork};
use super::job::{Epilogue, Job};
use crate::sync::contain;

type Reply<V> = Contained<LoadOutcome<V>>;

/// What a loader gives.
pub struct Answer<K, V> {
    per_key: Vec<(Contained<K>, Reply<V>)>,
    /// For the keys that `per_key` leaves out.
    rest: Reply<V>,
}

impl<K, V> Answer<K, V> {
    pub(super) fn for_all(outcome: LoadOutcome<V>) -> Self {
        Self { per_key: Vec::new(), rest: Contained::new(outcome) }
    }

    /// From a loader that was given one key.
    pub fn of_one<E: Send + Sync + 'static>(result: Result<Option<V>, E>) -> Self {
        Self::for_all(result.transpose().map_or(LoadOutcome::Absent, outcome_of))
    }

    /// From a batched loader.
    pub fn of_many<E: Send + Sync + 'static>(
        result: Result<impl Iterator<Item = (K, Result<V, E>)>, E>,
    ) -> Self {
        let contained = |(key, result)| (Contained::new(key), Contained::new(outcome_of(result)));
        match result {
            Ok(pairs) => Self {
                per_key: pairs.map(contained).collect(),
                ..Self::for_all(LoadOutcome::Absent)
            },
            Err(error) => Self::of_one(Err(error)),
        }
    }
}

fn outcome_of<V, E: Send + Sync + 'static>(result: Result<V, E>) -> LoadOutcome<V> {
    match result {
        Ok(value) => LoadOutcome::Value(Arc::new(value)),
        Err(error) => LoadOutcome::Failed(Arc::new(error)),
    }
}

type Loading<K, V> = Pin<Box<dyn Future<Output = Answer<K, V>> + Send>>;
pub type Loader<K, V> = Box<dyn Fn(Vec<K>) -> Loading<K, V> + Send + Sync>;

/// What a task and its dispatcher need of a key.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

/// Jobs that end together. Dropping it aborts them.
pub struct Batch<K: Key, V: Send + Sync + 'static> {
    jobs: Vec<Job<K, V>>,
    /// The loader's future, which is polled and dropped as the loader of these jobs.
    loading: Option<Loading<K, V>>,
}

impl<K: Key, V: Send + Sync + 'static> Batch<K, V> {
    pub fn new(jobs: Vec<Job<K, V>>) -> Self {
        Self { jobs, loading: None }
    }

    pub fn jobs(&self) -> &[Job<K, V>] {
        &self.jobs
    }

    /// Runs the loader's code, and contains its panic.
    fn run<R>(&mut self, user_code: impl FnOnce(&mut Self) -> R) -> Option<R> {
        self.jobs.iter().for_each(|job| job.set_running(true));
        let result = contain(|| user_code(self));
        self.jobs.iter().for_each(|job| job.set_running(false));
        result
    }

    pub fn call(&mut self, loader: &Loader<K, V>) {
        self.jobs.iter_mut().for_each(Job::start);
        self.loading = self.run(|batch| loader(batch.distinct_keys()));
    }

    /// A key is in a batch twice if it was invalidated and asked for again while it was queued.
    fn distinct_keys(&self) -> Vec<K> {
        if let [only] = &self.jobs[..] {
            return vec![only.key().clone()];
        }
        let mut seen = ahash::AHashSet::with_capacity(self.jobs.len());
        self.jobs.iter().map(Job::key).filter(|&key| seen.insert(key)).cloned().collect()
    }

    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Answer<K, V>> {
        let polled = self.run(|batch| Some(batch.loading.as_mut()?.as_mut().poll(context)));
        polled.flatten().unwrap_or_else(|| Poll::Ready(Answer::for_all(LoadOutcome::Aborted)))
    }

    /// Drops the loader's future.
    pub fn stop(&mut self) {
        if let Some(loading) = self.loading.take() {
            self.run(|_| drop(loading));
        }
    }

    /// For each job, the index of the first reply to its key.
    fn match_up(&self, answer: &Answer<K, V>) -> Vec<Option<usize>> {
        if answer.per_key.is_empty() {
            return vec![None; self.jobs.len()];
        }
        let backwards = answer.per_key.iter().enumerate().rev();
        let first: HashMap<&K, usize, ahash::RandomState> =
            backwards.map(|(index, (key, _))| (&**key, index)).collect();
        self.jobs.iter().map(|job| first.get(job.key()).copied()).collect()
    }

    /// Gives each job its reply. Keys that no job has are ignored. `epilogue` is called once for each reply.
    pub fn finish(mut self, answer: &Answer<K, V>, epilogue: impl Fn(&LoadOutcome<V>) -> Epilogue) {
        self.stop();
        let Some(indices) = contain(|| self.match_up(answer)) else { return };
        // An error that jobs share is charged to the one that the ledger will keep for longest.
        let for_rest = epilogue(&answer.rest);
        let pays = |(job, index): (&Job<K, V>, &Option<usize>)| {
            index.is_none() && !job.is_refresh() && !job.is_overtaken()
        };
        let payer =
            (for_rest.error_bytes > 0).then(|| self.jobs.iter().zip(&indices).rposition(pays));
        self.finish_each(|position| match indices[position] {
            Some(index) => (&answer.per_key[index].1, epilogue(&answer.per_key[index].1)),
            None if payer.flatten() == Some(position) => (&answer.rest, for_rest),
            None => (&answer.rest, Epilogue { error_bytes: 0, ..for_rest }),
        });
    }

    /// Ends all the jobs alike.
    pub fn end(&mut self, outcome: &LoadOutcome<V>) {
        self.stop();
        self.finish_each(|_| (outcome, Epilogue::default()));
    }

    /// Ending one job runs user code, which may ask for another's key. So the end of each of the others is
    /// first put on offer, and whoever would have waited for it does it instead.
    fn finish_each<'o>(&mut self, reply: impl Fn(usize) -> (&'o LoadOutcome<V>, Epilogue)) {
        let mut jobs = std::mem::take(&mut self.jobs).into_iter().enumerate();
        let Some((_, first)) = jobs.next() else { return };
        let offer = |(position, job): (usize, Job<K, V>)| {
            let ((outcome, epilogue), flight) = (reply(position), Arc::clone(job.flight()));
            let outcome = Contained::new(outcome.clone());
            let finish = Box::new(move || job.finish(&outcome, epilogue));
            flight.lock().offer = Some(OfferedWork::Finish(finish));
            flight
        };
        let others = Vec::from_iter(jobs.map(offer));
        let (outcome, epilogue) = reply(0);
        first.finish(outcome, epilogue);
        for flight in others {
            let offer = flight.lock().offer.take();
            if let Some(OfferedWork::Finish(finish)) = offer {
                finish();
            }
        }
    }
}

impl<K: Key, V: Send + Sync + 'static> Drop for Batch<K, V> {
    fn drop(&mut self) {
        self.end(&LoadOutcome::Aborted);
    }
}
