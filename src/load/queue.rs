//! The jobs of one dispatcher that no task has taken yet. Those that a caller waits for go first, and the
//! ledger knows of all the others.

use std::collections::{BTreeMap, VecDeque};

use super::job::Job;
use super::ledger::{Books, Ledger, Receipt};
use super::limit::Urgency;
use crate::sync::MutexGuard;

/// The ledger, which is locked when it is first needed, as the whole cache shares it.
pub struct LazyBooks<'a> {
    pub ledger: &'a Ledger,
    pub locked: Option<MutexGuard<'a, Books>>,
}

impl LazyBooks<'_> {
    fn get(&mut self) -> &mut Books {
        self.locked.get_or_insert_with(|| self.ledger.lock())
    }
}

pub struct Queue<K, V> {
    /// A batch for each task that has been spawned and has not run yet. The last takes in new jobs.
    starting: VecDeque<Vec<Job<K, V>>>,
    /// These two are by the jobs' numbers, which is oldest first.
    awaited: BTreeMap<u64, Job<K, V>>,
    unawaited: BTreeMap<u64, (Job<K, V>, Receipt)>,
}

impl<K, V> Queue<K, V> {
    pub fn new() -> Self {
        Self { starting: VecDeque::new(), awaited: BTreeMap::new(), unawaited: BTreeMap::new() }
    }

    /// `None` if no job is waiting for a task.
    pub fn urgency(&self) -> Option<Urgency> {
        if self.awaited.is_empty() {
            (!self.unawaited.is_empty()).then_some(Urgency::Unawaited)
        } else {
            Some(Urgency::Awaited)
        }
    }

    /// A batch whose task has not run yet, and which has room.
    pub fn open_batch(&mut self, max_keys: usize) -> Option<&mut Vec<Job<K, V>>> {
        self.starting.back_mut().filter(|batch| batch.len() < max_keys)
    }

    /// Sets a batch aside for a task that is about to be spawned.
    pub fn reserve(&mut self, batch: Vec<Job<K, V>>) {
        self.starting.push_back(batch);
    }

    /// Each task that is spawned calls this once, when it first runs or when it is dropped.
    pub fn take_reserved(&mut self) -> Vec<Job<K, V>> {
        let batch = self.starting.pop_front().expect("a batch was reserved for each task");
        if self.starting.is_empty() {
            self.starting.shrink_to(4);
        }
        batch
    }

    pub fn push(&mut self, job: Job<K, V>, books: &mut LazyBooks<'_>) {
        let ticket = job.flight().ticket.as_ref().expect("only a dispatcher with a limit queues");
        let number = ticket.number;
        if job.flight().has_waiters() {
            self.awaited.insert(number, job);
        } else {
            let receipt = books.get().add_key(job.charge(), ticket.clone());
            self.unawaited.insert(number, (job, receipt));
        }
    }

    pub fn remove(&mut self, number: u64, books: &mut LazyBooks<'_>) -> Option<Job<K, V>> {
        let job = self.awaited.remove(&number).or_else(|| self.remove_unawaited(number, books));
        if self.awaited.is_empty() {
            // An empty map keeps a node.
            self.awaited = BTreeMap::new();
        }
        job
    }

    pub fn remove_unawaited(
        &mut self,
        number: u64,
        books: &mut LazyBooks<'_>,
    ) -> Option<Job<K, V>> {
        let (job, receipt) = self.unawaited.remove(&number)?;
        books.get().remove_key(receipt);
        if self.unawaited.is_empty() {
            self.unawaited = BTreeMap::new();
        }
        Some(job)
    }

    /// Takes out up to this many jobs, the most urgent first.
    pub fn take(&mut self, count: usize, books: &mut LazyBooks<'_>) -> Vec<Job<K, V>> {
        let next = || {
            let first = self.awaited.keys().chain(self.unawaited.keys()).next();
            self.remove(*first?, books)
        };
        std::iter::from_fn(next).take(count).collect()
    }
}
