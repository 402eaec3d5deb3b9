//! Runs a `ReadThrough`'s loads as tasks: in batches, and no more of them at once than it allows.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use equivalent::Equivalent;

use super::flight::{Outcome, Waiter};
use super::job::{Home, Job};
use super::leader::{Role, start_timing, take_role};
use crate::engine::{Cached, LoadRequest, Writer};
use crate::entry::KeyHash;
use crate::sync::{MODEL, Mutex, Wait, contain};
use crate::{LoadError, Task};

/// The most errors that are remembered. The oldest go first.
const MAX_REMEMBERED: usize = if MODEL { 1 } else { 2048 };
/// How many keys that nobody waits for stay queued when the queue is trimmed. It is trimmed at twice that.
const MAX_UNWANTED: usize = 1024;

/// What a loader gives.
pub enum Answer<K, V> {
    /// For the one key that it was given.
    One(Option<V>),
    Many(Vec<(K, V)>),
}

type Loading<K, V, E> = Pin<Box<dyn Future<Output = Result<Answer<K, V>, E>> + Send>>;
pub type Loader<K, V, E> = Box<dyn Fn(Vec<K>) -> Loading<K, V, E> + Send + Sync>;
type LoadResult<V, E> = Result<Option<Arc<V>>, LoadError<E>>;

pub struct DispatcherConfig {
    pub spawn: Box<dyn Fn(Task) + Send + Sync>,
    pub max_keys: usize,
    pub max_loads: usize,
    /// In nanoseconds, and 0 for not at all.
    pub remember_errors: u64,
}

struct Queue<K, V> {
    jobs: VecDeque<Job<K, V>>,
    /// How many tasks there are. If there are jobs, there is one.
    tasks: usize,
    /// The length at which it is next trimmed.
    trim_at: usize,
}

impl<K, V> Queue<K, V> {
    fn next_batch(&mut self, max_keys: usize) -> Vec<Job<K, V>> {
        let batch = self.jobs.drain(..max_keys.min(self.jobs.len())).collect();
        if self.jobs.is_empty() {
            self.jobs.shrink_to(64);
            self.trim_at = 2 * MAX_UNWANTED;
        }
        batch
    }

    /// Takes out the oldest jobs that nobody waits for, if there may be too many of those.
    fn trim(&mut self) -> Vec<Job<K, V>> {
        let mut unwanted = Vec::new();
        if self.jobs.len() >= self.trim_at {
            for job in std::mem::take(&mut self.jobs).into_iter().rev() {
                if job.has_waiters() || self.jobs.len() < MAX_UNWANTED {
                    self.jobs.push_front(job)
                } else {
                    unwanted.push(job)
                }
            }
            self.trim_at = 2 * self.jobs.len().max(MAX_UNWANTED);
        }
        unwanted
    }
}

pub struct Dispatcher<K, V, E> {
    home: Arc<Home<K, V>>,
    config: DispatcherConfig,
    loader: Loader<K, V, E>,
    queue: Mutex<Queue<K, V>>,
    /// The jobs whose errors are remembered, oldest first.
    remembered: Mutex<VecDeque<Job<K, V>>>,
}

/// One of the queue's `tasks`. Dropping it before the queue is empty means that the task was dropped.
struct Permit<K, V, E>(Option<Arc<Dispatcher<K, V, E>>>);

impl<K, V, E> Drop for Permit<K, V, E> {
    fn drop(&mut self) {
        let Some(dispatcher) = self.0.take() else { return };
        let mut queue = dispatcher.queue.lock();
        queue.tasks -= 1;
        // With no task left to run them, their waiters have to start their own.
        let stranded =
            if queue.tasks == 0 { std::mem::take(&mut queue.jobs) } else { VecDeque::new() };
        drop(queue);
        stranded.into_iter().for_each(Job::shed);
    }
}

/// What a caller has for one key.
enum Progress<V, E> {
    Done(LoadResult<V, E>),
    Waiting(Waiter<V>),
    /// It has to look again. It will take a remembered error only if this is set.
    Missed {
        accepts_remembered: bool,
    },
}

impl<K, V, E> Dispatcher<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    pub fn new(home: Home<K, V>, config: DispatcherConfig, loader: Loader<K, V, E>) -> Arc<Self> {
        let queue =
            Mutex::new(Queue { jobs: VecDeque::new(), tasks: 0, trim_at: 2 * MAX_UNWANTED });
        Arc::new(Self {
            home: Arc::new(home),
            config,
            loader,
            queue,
            remembered: Mutex::new(VecDeque::new()),
        })
    }

    /// The job that refreshes a stale key, unless somebody is at it or its chain is locked. It never waits.
    fn begin_refresh<Q>(
        &self,
        writer: Writer<'_, K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Job<K, V>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        match take_role(
            writer,
            hash,
            key,
            LoadRequest { is_detached: true, accepts_remembered: true, wait: Wait::Never },
        ) {
            Role::Lead(load) => Some(Job::new(Arc::clone(&self.home), load)),
            Role::Retry | Role::Wait(_) => None,
        }
    }

    /// Joins the key's load, or adds a new one to `jobs`.
    fn join<Q>(
        &self,
        writer: Writer<'_, K, V>,
        hash: KeyHash,
        key: &Q,
        accepts_remembered: bool,
        jobs: &mut Vec<Job<K, V>>,
    ) -> Progress<V, E>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        loop {
            match take_role(
                writer,
                hash,
                key,
                LoadRequest { is_detached: true, accepts_remembered, wait: Wait::Allowed },
            ) {
                Role::Wait(waiter) => return Progress::Waiting(waiter),
                Role::Lead(load) => {
                    let job = Job::new(Arc::clone(&self.home), load);
                    let waiter = job.waiter();
                    jobs.push(job);
                    return Progress::Waiting(waiter);
                }
                Role::Retry => {
                    if let Some(value) = writer.reader().look_again(hash, key) {
                        return Progress::Done(Ok(Some(value)));
                    }
                }
            }
        }
    }

    /// The result for each key, given what a read of it has found.
    pub async fn get_all<Q>(
        self: &Arc<Self>,
        writer: Writer<'_, K, V>,
        keys: Vec<(KeyHash, &Q, Cached<V>)>,
    ) -> Vec<LoadResult<V, E>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let mut jobs = Vec::new();
        let start = |(hash, key, cached)| {
            if let Cached::Stale(_) = cached {
                jobs.extend(self.begin_refresh(writer, hash, key));
            }
            match cached {
                Cached::Fresh(value) | Cached::Stale(value) => {
                    (hash, key, Progress::Done(Ok(Some(value))))
                }
                Cached::Missing => (hash, key, Progress::Missed { accepts_remembered: true }),
            }
        };
        let mut keys: Vec<(KeyHash, &Q, Progress<V, E>)> = keys.into_iter().map(start).collect();
        loop {
            let mut wait = Wait::Never;
            for (hash, key, progress) in &mut keys {
                if let Progress::Missed { accepts_remembered } = *progress {
                    wait = Wait::Allowed;
                    *progress = self.join(writer, *hash, *key, accepts_remembered, &mut jobs);
                }
            }
            self.submit(std::mem::take(&mut jobs), wait);
            for (_, _, progress) in &mut keys {
                let Progress::Waiting(waiter) = progress else { continue };
                *progress = match waiter.await {
                    Outcome::Value(value) => Progress::Done(Ok(Some(value))),
                    Outcome::Absent => Progress::Done(Ok(None)),
                    Outcome::Aborted => Progress::Done(Err(LoadError::Aborted)),
                    Outcome::Failed(error) => match error.downcast() {
                        Ok(error) => Progress::Done(Err(LoadError::Failed(error))),
                        Err(_) => Progress::Missed { accepts_remembered: false },
                    },
                    Outcome::Retry => Progress::Missed { accepts_remembered: true },
                };
            }
            if keys.iter().all(|(_, _, progress)| matches!(progress, Progress::Done(_))) {
                let result = |(_, _, progress)| {
                    if let Progress::Done(result) = progress { Some(result) } else { None }
                };
                return keys.into_iter().filter_map(result).collect();
            }
        }
    }

    /// Queues jobs, and starts as many tasks for them as are allowed. A caller who may not wait leaves that
    /// to a task, if the queue is locked or needs trimming.
    fn submit(self: &Arc<Self>, jobs: Vec<Job<K, V>>, wait: Wait) {
        if jobs.is_empty() {
            return;
        }
        let is_usable = |queue: &Queue<K, V>| {
            wait == Wait::Allowed || queue.jobs.len() + jobs.len() < queue.trim_at
        };
        let Some(mut queue) = self.queue.lock_if(wait).filter(|queue| is_usable(queue)) else {
            let this = Arc::clone(self);
            contain(|| {
                (self.config.spawn)(Box::pin(async move { this.submit(jobs, Wait::Allowed) }))
            });
            return;
        };
        let mut batches = Vec::new();
        queue.jobs.extend(jobs);
        while queue.tasks < self.config.max_loads && !queue.jobs.is_empty() {
            queue.tasks += 1;
            batches.push((queue.next_batch(self.config.max_keys), Permit(Some(Arc::clone(self)))));
        }
        let unwanted = queue.trim();
        drop(queue);
        unwanted.into_iter().for_each(Job::shed);
        for (batch, permit) in batches {
            // If `spawn` panics, it drops the task, which aborts the batch.
            contain(|| (self.config.spawn)(Box::pin(Self::run(batch, permit))));
        }
    }

    /// A task: it loads its own batch, and then whatever has queued.
    async fn run(mut batch: Vec<Job<K, V>>, mut permit: Permit<K, V, E>) {
        let Some(this) = permit.0.clone() else { return };
        loop {
            this.load(batch).await;
            batch = {
                let mut queue = this.queue.lock();
                queue.tasks -= usize::from(queue.jobs.is_empty());
                queue.next_batch(this.config.max_keys)
            };
            if batch.is_empty() {
                permit.0 = None;
                return;
            }
            yield_now().await;
        }
    }

    /// Calls the loader once. Any job that this drops without an answer is aborted.
    async fn load(&self, mut batch: Vec<Job<K, V>>) {
        batch.retain(|job| !job.is_superseded());
        batch.iter_mut().for_each(Job::start);
        let begin = || {
            let started = self.home.with(start_timing)?;
            Some((started, (self.loader)(distinct_keys(&batch))))
        };
        let Some((started, loading)) =
            (!batch.is_empty()).then(|| run_for(&batch, begin)).flatten().flatten()
        else {
            return;
        };
        let mut running = Running { loading: Some(loading), batch: &batch };
        // Refreshes that have all been superseded may hang for ever, and would keep their permit.
        let is_refresh = batch.iter().all(Job::is_refresh);
        let mut wanted: Vec<_> = batch.iter().filter(|_| is_refresh).map(Job::waiter).collect();
        let loaded = poll_fn(|context| {
            wanted.retain_mut(|waiter| Pin::new(waiter).poll(context).is_pending());
            if is_refresh && wanted.is_empty() { Poll::Ready(None) } else { running.poll(context) }
        })
        .await;
        drop((running, wanted));
        match loaded {
            Some(Ok(answer)) => _ = contain(|| self.distribute(batch, answer, started)),
            Some(Err(error)) => self.fail(batch, &Outcome::Failed(Arc::new(error))),
            None => drop(batch),
        }
        self.forget_errors();
        self.home.with(|writer| writer.catch_up());
    }

    fn now(&self) -> Option<u64> {
        contain(|| self.home.with(|writer| writer.time().now()))?
    }

    /// Gives each job the first value that the answer has for its key. Keys that no job has are ignored.
    fn distribute(&self, batch: Vec<Job<K, V>>, answer: Answer<K, V>, started: Option<u64>) {
        let load_time = started.and_then(|started| Some(self.now()?.saturating_sub(started)));
        let values: Vec<_> = match answer {
            Answer::One(value) => vec![value.map(Arc::new); batch.len()],
            Answer::Many(pairs) => {
                let mut found: HashMap<&K, Option<Arc<V>>, ahash::RandomState> =
                    batch.iter().map(|job| (job.key(), None)).collect();
                for (key, value) in pairs {
                    if let Some(place @ None) = found.get_mut::<K>(&key) {
                        *place = Some(Arc::new(value));
                    }
                }
                batch.iter().map(|job| found.get(job.key()).cloned().flatten()).collect()
            }
        };
        // Storing one value may run a listener, which must not wait for the rest.
        batch.iter().for_each(|job| job.set_running(true));
        batch.into_iter().zip(values).for_each(|(job, value)| job.answer(value, load_time));
    }

    fn fail(&self, batch: Vec<Job<K, V>>, outcome: &Outcome<V>) {
        let now = (self.config.remember_errors > 0).then(|| self.now()).flatten();
        for mut job in batch {
            // A key whose refresh has failed still has its value.
            match now.filter(|_| !job.is_refresh()) {
                Some(now) => {
                    job.fail_and_remember(outcome, now.saturating_add(self.config.remember_errors));
                    self.remembered.lock().push_back(job);
                }
                None => job.fail(outcome),
            }
        }
    }

    /// Drops the remembered errors whose time is up, and the oldest if there are too many.
    fn forget_errors(&self) {
        let Some(now) = (self.config.remember_errors > 0).then(|| self.now()).flatten() else {
            return;
        };
        let mut remembered = self.remembered.lock();
        let excess = remembered.len().saturating_sub(MAX_REMEMBERED);
        let count = excess
            + remembered.range(excess..).take_while(|job| job.remembered_until() <= now).count();
        let forgotten: Vec<_> = remembered.drain(..count).collect();
        drop(remembered);
        drop(forgotten);
    }
}

/// A key is in a batch twice if it was invalidated and asked for again while it was queued.
fn distinct_keys<K: Hash + Eq + Clone, V>(batch: &[Job<K, V>]) -> Vec<K> {
    if let [only] = batch {
        return vec![only.key().clone()];
    }
    let mut seen = ahash::AHashSet::with_capacity(batch.len());
    batch.iter().map(Job::key).filter(|&key| seen.insert(key)).cloned().collect()
}

/// Runs the loader's code for these jobs, and contains its panic.
fn run_for<K, V, R>(batch: &[Job<K, V>], user_code: impl FnOnce() -> R) -> Option<R> {
    batch.iter().for_each(|job| job.set_running(true));
    let result = contain(user_code);
    batch.iter().for_each(|job| job.set_running(false));
    result
}

/// A loader's future, which is polled and dropped as the loader of its batch.
struct Running<'b, K, V, E> {
    loading: Option<Loading<K, V, E>>,
    batch: &'b [Job<K, V>],
}

impl<K, V, E> Running<'_, K, V, E> {
    /// `None` if the loader has panicked.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Answer<K, V>, E>>> {
        let polled = self
            .loading
            .as_mut()
            .and_then(|loading| run_for(self.batch, || loading.as_mut().poll(context)));
        polled.map_or(Poll::Ready(None), |poll| poll.map(Some))
    }
}

impl<K, V, E> Drop for Running<'_, K, V, E> {
    fn drop(&mut self) {
        run_for(self.batch, || self.loading = None);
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

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::mpsc;

    use crate::ManualClock;
    use crate::tests::tools::*;

    #[test]
    fn p1_a_stale_hit_does_not_wait_for_the_queue_and_is_refreshed_later() {
        let (clock, (sender, tasks)) = (ManualClock::new(), mpsc::channel());
        let entries = room_for(8)
            .clock(clock.clone())
            .build()
            .namespace::<u64, u64>("stale")
            .refresh_after(SECOND)
            .build();
        let through = entries
            .read_through(move |task| sender.send(task).unwrap())
            .build(|_| async { Ok::<_, ()>(Some(2)) });
        (0..2).for_each(|key| drop(entries.insert(key, 1)));
        clock.advance(SECOND);
        std::thread::scope(|scope| {
            let _locked = through.dispatcher.queue.lock();
            let reader = scope.spawn(|| {
                assert!(
                    poll_once(pin!(through.get(&0))).is_ready()
                        && poll_once(pin!(through.get_many(&[1]))).is_ready()
                );
            });
            eventually(|| reader.is_finished());
        });
        tasks.try_iter().for_each(|mut task| assert!(poll_once(task.as_mut()).is_ready()));
        assert_eq!([0, 1].map(|key| entries.get_clone(&key)), [Some(2); 2]);
    }
}
