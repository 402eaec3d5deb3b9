//! Starts a `ReadThrough`'s tasks, no more of them at once than it allows, and hands them their batches.

use std::any::Any;
use std::sync::{Arc, Weak};

use super::alarm::{Alarm, Alarms};
use super::attachment::Loads;
use super::batch::{Batch, Key, Loader};
use super::flight::{LoadOutcome, LoadQueue, QueueTicket};
use super::footprint::error_bytes;
use super::job::{Job, KeyspaceRef};
use super::ledger::{Ledger, allowance};
use super::limit::{Contender, Limit, Line, Permit, Place, Urgency};
use super::queue::{LazyBooks, Queue};
use super::worker::Worker;
use crate::Task;
use crate::engine::Writer;
use crate::sync::{Mutex, MutexGuard, Ordering::Relaxed, Wait, contain, hint};

/// How many lapsed errors a load drops.
const LAPSES_PER_LOAD: usize = 64;

pub struct DispatcherConfig {
    pub spawn: Box<dyn Fn(Task) + Send + Sync>,
    pub max_keys: usize,
    pub max_loads: usize,
    pub limit: Option<Arc<Limit>>,
    /// In nanoseconds, and 0 for not at all.
    pub remember_errors: u64,
}

impl DispatcherConfig {
    /// Whether a job can have to wait for a task.
    pub(super) fn is_limited(&self) -> bool {
        self.max_loads < usize::MAX || self.limit.is_some()
    }
}

/// What a dispatcher's lock guards. If any job is queued, there is a task or a place in the limit's line.
struct DispatcherState<K, V> {
    queue: Queue<K, V>,
    tasks: usize,
    place: Option<Place>,
    alarms: Alarms,
}

pub struct Dispatcher<K, V> {
    pub(super) home: Arc<KeyspaceRef<K, V>>,
    pub(super) config: DispatcherConfig,
    pub(super) loader: Loader<K, V>,
    pub(super) error_bytes: fn(&dyn Any) -> usize,
    pub(super) ledger: Arc<Ledger>,
    this: Weak<Self>,
    last_ticket: hint::AtomicU64,
    state: Mutex<DispatcherState<K, V>>,
}

/// The locks that a change to the queue takes.
struct Locks<'a, K, V> {
    books: LazyBooks<'a>,
    line: Option<MutexGuard<'a, Line>>,
    state: MutexGuard<'a, DispatcherState<K, V>>,
}

impl<K, V> Dispatcher<K, V> {
    fn lock(&self) -> Locks<'_, K, V> {
        let state = self.state.lock();
        let line = self.config.limit.as_deref().map(Limit::lock);
        Locks { books: LazyBooks { ledger: &self.ledger, locked: None }, line, state }
    }

    /// `None` if any of the locks is held.
    fn try_lock(&self) -> Option<Locks<'_, K, V>> {
        let (state, mut line, mut locked) = (self.state.try_lock()?, None, None);
        if let Some(limit) = &self.config.limit {
            line = Some(limit.lock_if(Wait::Never)?);
        }
        if self.config.is_limited() {
            locked = Some(self.ledger.lock_if(Wait::Never)?);
        }
        Some(Locks { books: LazyBooks { ledger: &self.ledger, locked }, line, state })
    }

    /// Whether a caller is waiting for the place of one of its tasks.
    pub(super) fn is_holding_up_a_caller(&self) -> bool {
        let Locks { line, state, .. } = self.lock();
        state.queue.urgency() == Some(Urgency::Awaited)
            || line.is_some_and(|line| line.is_awaited())
    }

    /// Changes the alarms that a caller rings when it has to queue.
    pub(super) fn update_alarms(&self, change: impl Fn(&mut Alarms)) {
        let Locks { line, mut state, .. } = self.lock();
        change(&mut state.alarms);
        if let Some(mut line) = line {
            change(&mut line.alarms);
        }
    }

    /// Whether another refresh would only add to a ledger that is over its bound. It never waits.
    pub(super) fn is_swamped(&self, writer: Writer<'_, K, V>) -> bool {
        let is_swamped = |locks: Locks<'_, K, V>| {
            locks.state.queue.urgency().is_some()
                && locks.books.locked.is_some_and(|books| books.is_over(allowance(writer)))
        };
        self.config.is_limited() && self.try_lock().is_some_and(is_swamped)
    }

    /// Brings the ledger within its bounds, and frees what ended loads have left. It runs listeners, so
    /// call it while holding no job.
    pub(super) fn tidy_up(&self) {
        self.home.with(|writer| {
            writer.maintainer().expire_attachment(LAPSES_PER_LOAD, Wait::Allowed);
            if self.config.is_limited() || self.config.remember_errors > 0 {
                self.ledger.trim(allowance(writer));
            }
            writer.catch_up();
        });
    }
}

impl<K: Key, V: Send + Sync + 'static> Dispatcher<K, V> {
    /// `E` is the type of the loader's errors.
    pub fn new<E>(
        home: KeyspaceRef<K, V>,
        config: DispatcherConfig,
        loader: Loader<K, V>,
    ) -> Arc<Self> {
        let ledger = home.with(|writer| Arc::clone(&Loads::of(writer).ledger));
        let state = DispatcherState {
            queue: Queue::new(),
            tasks: 0,
            place: None,
            alarms: Alarms::default(),
        };
        Arc::new_cyclic(|this| Self {
            home: Arc::new(home),
            config,
            loader,
            error_bytes: error_bytes::<E>,
            ledger: ledger.expect("the builder has the namespace"),
            this: Weak::clone(this),
            last_ticket: 0.into(),
            state: Mutex::new(state),
        })
    }

    /// For a new job, unless that will never have to queue.
    pub(super) fn new_ticket(&self) -> Option<QueueTicket> {
        self.config.is_limited().then(|| QueueTicket {
            backlog: Weak::<Self>::clone(&self.this),
            number: self.last_ticket.fetch_add(1, Relaxed),
        })
    }

    /// If `spawn` panics, it drops the task.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        contain(|| (self.config.spawn)(Box::pin(task)));
    }

    /// Ends a change to the queue: it brings the place in the limit's line up to date, and unlocks.
    fn unlock(&self, locks: Locks<'_, K, V>) {
        let Locks { line: Some(mut line), mut state, .. } = locks else { return };
        let urgency = state.queue.urgency().filter(|_| state.tasks < self.config.max_loads);
        line.update(&mut state.place, urgency, &(Weak::clone(&self.this) as Weak<dyn Contender>));
    }

    /// As [`unlock`](Self::unlock), after a change that may have left a caller waiting.
    fn unlock_and_ring(&self, mut locks: Locks<'_, K, V>) {
        let mut alarms: Vec<Arc<Alarm>> = Vec::new();
        if locks.state.queue.urgency() == Some(Urgency::Awaited) {
            alarms = locks.state.alarms.next_few();
            alarms.extend(locks.line.iter_mut().flat_map(|line| line.alarms.next_few()));
        }
        self.unlock(locks);
        alarms.iter().for_each(|alarm| alarm.ring());
    }

    /// Counts in another task, if the limits allow one.
    fn try_add_worker(self: &Arc<Self>, locks: &mut Locks<'_, K, V>) -> Option<Worker<K, V>> {
        if locks.state.tasks >= self.config.max_loads {
            return None;
        }
        let permit = match (&self.config.limit, &mut locks.line) {
            (Some(limit), Some(line)) => Some(limit.try_acquire(line)?),
            _ => None,
        };
        locks.state.tasks += 1;
        Some(Worker::new(Arc::clone(self), permit))
    }

    /// Gives each job to a task that has not run yet, or else to a new one, or else to the queue. A caller
    /// who may not wait leaves to a task whatever needs a lock that is held.
    pub(super) fn submit(self: &Arc<Self>, jobs: Vec<Job<K, V>>, wait: Wait) {
        if jobs.is_empty() {
            return;
        }
        let locks = if wait == Wait::Allowed { Some(self.lock()) } else { self.try_lock() };
        let Some(mut locks) = locks else {
            let this = Arc::clone(self);
            return self.spawn(async move { this.submit(jobs, Wait::Allowed) });
        };
        let (mut workers, mut has_queued) = (Vec::new(), false);
        for job in jobs {
            if let Some(batch) = locks.state.queue.open_batch(self.config.max_keys) {
                batch.push(job);
            } else if let Some(worker) = self.try_add_worker(&mut locks) {
                locks.state.queue.reserve(vec![job]);
                workers.push(worker);
            } else {
                locks.state.queue.push(job, &mut locks.books);
                has_queued = true;
            }
        }
        if has_queued && wait == Wait::Allowed {
            self.unlock_and_ring(locks);
        } else {
            self.unlock(locks);
        }
        workers.into_iter().for_each(|worker| self.spawn(worker.run()));
        if has_queued && wait == Wait::Allowed {
            self.tidy_up();
        } else if has_queued && self.home.with(|writer| self.is_swamped(writer)) == Some(true) {
            let this = Arc::clone(self);
            self.spawn(async move { this.tidy_up() });
        }
    }

    /// The batch of a task that runs for the first time, with whatever else is waiting and fits.
    pub(super) fn first_batch(&self) -> Vec<Job<K, V>> {
        let mut locks = self.lock();
        let mut batch = locks.state.queue.take_reserved();
        batch.extend(locks.state.queue.take(self.config.max_keys - batch.len(), &mut locks.books));
        self.unlock(locks);
        batch
    }

    /// The next batch of a task, or `None` if that is to end, and has been counted out. Under a shared limit
    /// a task has one batch, as its dispatcher has to take turns.
    pub(super) fn next_batch(&self) -> Option<Vec<Job<K, V>>> {
        let mut locks = self.lock();
        let count = if self.config.limit.is_some() { 0 } else { self.config.max_keys };
        let batch = locks.state.queue.take(count, &mut locks.books);
        locks.state.tasks -= usize::from(batch.is_empty());
        self.unlock(locks);
        (!batch.is_empty()).then_some(batch)
    }

    /// Counts out a task that has been dropped, and aborts its batch if it has not taken that yet. If it was
    /// the last, the waiters of the queued jobs have to start tasks of their own.
    pub(super) fn note_dropped_task(&self, has_run: bool) {
        let mut locks = self.lock();
        let own = if has_run { Vec::new() } else { locks.state.queue.take_reserved() };
        locks.state.tasks -= 1;
        let count = if locks.state.tasks == 0 { usize::MAX } else { 0 };
        let stranded = locks.state.queue.take(count, &mut locks.books);
        self.unlock(locks);
        Batch::new(own).end(&LoadOutcome::Aborted);
        Batch::new(stranded).end(&LoadOutcome::Stranded);
    }
}

impl<K: Key, V: Send + Sync + 'static> Contender for Dispatcher<K, V> {
    fn start(self: Arc<Self>, permit: Permit) {
        let mut locks = self.lock();
        if let Some(line) = &mut locks.line {
            line.leave(&mut locks.state.place);
        }
        let count =
            if locks.state.tasks < self.config.max_loads { self.config.max_keys } else { 0 };
        let batch = locks.state.queue.take(count, &mut locks.books);
        if batch.is_empty() {
            return self.unlock(locks);
        }
        locks.state.tasks += 1;
        locks.state.queue.reserve(batch);
        self.unlock(locks);
        self.spawn(Worker::new(Arc::clone(&self), Some(permit)).run());
    }
}

impl<K: Key, V: Send + Sync + 'static> LoadQueue for Dispatcher<K, V> {
    fn reconsider(&self, number: u64) {
        let mut locks = self.lock();
        let Some(job) = locks.state.queue.remove(number, &mut locks.books) else { return };
        let is_awaited = job.flight().has_waiters();
        locks.state.queue.push(job, &mut locks.books);
        if is_awaited {
            self.unlock_and_ring(locks);
        } else {
            self.unlock(locks);
        }
        self.home.with(|writer| self.ledger.trim(allowance(writer)));
    }

    fn shed(&self, number: u64) {
        let mut locks = self.lock();
        let job = locks.state.queue.remove_unawaited(number, &mut locks.books);
        self.unlock(locks);
        if let Some(job) = job {
            job.shed();
        }
    }
}

impl<K, V> Drop for Dispatcher<K, V> {
    fn drop(&mut self) {
        if let Some(limit) = &self.config.limit {
            let mut place = self.state.lock().place;
            limit.lock().leave(&mut place);
        }
        if self.config.is_limited() || self.config.remember_errors > 0 {
            self.ledger.clear(|charge| charge.owner == self.home.id());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::mpsc;

    use crate::tests::tools::*;
    use crate::{LoadLimit, ManualClock};

    #[test]
    fn p1_a_stale_hit_waits_for_no_lock_and_is_refreshed_later() {
        for lock in ["queue", "limit", "ledger"] {
            let (clock, (sender, tasks)) = (ManualClock::new(), mpsc::channel());
            let cache = room_for(8).clock(clock.clone()).build();
            let entries = cache.namespace::<u64, u64>("stale").refresh_after(SECOND).build();
            let through = entries
                .read_through(move |task| sender.send(task).unwrap())
                .shared_limit(&LoadLimit::new(1))
                .build(|_| async { Ok::<_, ()>(Some(2)) });
            (0..2).for_each(|key| drop(entries.insert(key, 1)));
            clock.advance(SECOND);
            std::thread::scope(|scope| {
                let dispatcher = &through.dispatcher;
                let _locked = (
                    (lock == "queue").then(|| dispatcher.state.lock()),
                    (lock == "limit").then(|| dispatcher.config.limit.as_ref().unwrap().lock()),
                    (lock == "ledger").then(|| dispatcher.ledger.lock()),
                );
                let reader = scope.spawn(|| {
                    assert!(poll_once(pin!(through.get(&0))).is_ready());
                    assert!(poll_once(pin!(through.get_many(&[1]))).is_ready());
                });
                eventually(|| reader.is_finished());
            });
            tasks.try_iter().for_each(|mut task| assert!(poll_once(task.as_mut()).is_ready()));
            assert_eq!([0, 1].map(|key| entries.get_clone(&key)), [Some(2); 2]);
        }
    }
}
