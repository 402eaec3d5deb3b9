//! One bound, for a whole cache, on what loads leave behind: remembered errors, and queued keys that
//! nobody waits for. It also has the times at which errors lapse, and at which refreshes are checked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::alarm::Alarm;
use super::flight::QueueTicket;
use crate::engine::Writer;
use crate::entry::NEVER;
use crate::sync::{MODEL, Mutex, MutexGuard, Ordering::Relaxed, Wait, hint};

/// The most errors, and the most keys, whatever the budget.
const MAX_ITEMS: usize = if MODEL { 1 } else { 2048 };
/// The allowance is this, and a thirty-second of the budget up to `MAX_SHARE`. That fits in what P4 allows
/// beside a full cache and its garbage.
const MIN_ALLOWANCE: usize = 512 << 10;
const MAX_SHARE: usize = 16 << 20;

/// The bytes that the ledger of the writer's cache may have.
pub fn allowance<K, V>(writer: Writer<'_, K, V>) -> usize {
    MIN_ALLOWANCE + (writer.maintainer().budget().max_size() / 32).min(MAX_SHARE)
}

/// A load that has failed, and whose placeholder stays until this is dropped.
pub trait FailedLoad: Send {
    /// Takes the placeholder out, so that dropping this does not wait. Returns false if its chain is locked.
    /// It runs no user code.
    fn try_unlink(&mut self) -> bool;
}

/// What something costs, and whose it is.
#[derive(Clone, Copy)]
pub struct LedgerCharge {
    pub bytes: usize,
    /// The serial number of its keyspace's kind.
    pub kind: u64,
    /// The id of its `ReadThrough`.
    pub owner: usize,
}

/// Names a queued key in the ledger.
pub struct Receipt(u64);

struct RememberedError {
    load: Box<dyn FailedLoad>,
    until: u64,
}

/// Things in the order in which they came.
struct LedgerQueue<T> {
    items: BTreeMap<u64, (LedgerCharge, T)>,
    bytes: usize,
}

impl<T> Default for LedgerQueue<T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), bytes: 0 }
    }
}

impl<T> LedgerQueue<T> {
    fn insert(&mut self, number: u64, charge: LedgerCharge, item: T) {
        self.bytes = self.bytes.saturating_add(charge.bytes);
        self.items.insert(number, (charge, item));
    }

    fn remove(&mut self, number: u64) -> Option<(LedgerCharge, T)> {
        let (charge, item) = self.items.remove(&number)?;
        self.bytes = self.bytes.saturating_sub(charge.bytes);
        Some((charge, item))
    }

    fn oldest(&self) -> Option<u64> {
        self.items.keys().next().copied()
    }

    fn select(&self, is_chosen: impl Fn(&LedgerCharge) -> bool) -> Vec<u64> {
        let chosen = self.items.iter().filter(|(_, (charge, _))| is_chosen(charge));
        chosen.map(|(&number, _)| number).collect()
    }
}

/// What has been taken out of the ledger. Dropping it ends those loads, so do that under no lock.
#[derive(Default)]
struct Discarded {
    errors: Vec<Box<dyn FailedLoad>>,
    keys: Vec<QueueTicket>,
}

impl Drop for Discarded {
    fn drop(&mut self) {
        for QueueTicket { backlog, number } in self.keys.drain(..) {
            if let Some(backlog) = backlog.upgrade() {
                backlog.shed(number);
            }
        }
    }
}

/// What the ledger's lock guards.
#[derive(Default)]
pub struct Books {
    errors: LedgerQueue<RememberedError>,
    keys: LedgerQueue<QueueTicket>,
    last_number: u64,
    /// Each error's time and number.
    lapses: BTreeSet<(u64, u64)>,
    /// By time and id.
    alarms: BTreeMap<(u64, usize), Arc<Alarm>>,
}

impl Books {
    pub fn add_key(&mut self, charge: LedgerCharge, ticket: QueueTicket) -> Receipt {
        self.last_number += 1;
        self.keys.insert(self.last_number, charge, ticket);
        Receipt(self.last_number)
    }

    /// It does nothing if the key has been discarded.
    pub fn remove_key(&mut self, receipt: Receipt) {
        self.keys.remove(receipt.0);
    }

    fn insert_error(&mut self, number: u64, charge: LedgerCharge, error: RememberedError) {
        self.lapses.insert((error.until, number));
        self.errors.insert(number, charge, error);
    }

    fn remove_error(&mut self, number: u64) -> Option<(LedgerCharge, RememberedError)> {
        let (charge, error) = self.errors.remove(number)?;
        self.lapses.remove(&(error.until, number));
        Some((charge, error))
    }

    fn discard(&mut self, number: u64, discarded: &mut Discarded) {
        discarded.errors.extend(self.remove_error(number).map(|(_, error)| error.load));
        discarded.keys.extend(self.keys.remove(number).map(|(_, ticket)| ticket));
    }

    /// What has to go next, if the ledger is over a bound: the oldest of whichever sort takes more.
    fn excess(&self, allowance: usize) -> Option<u64> {
        let Self { errors, keys, .. } = self;
        let is_over = errors.bytes.saturating_add(keys.bytes) > allowance;
        if errors.items.len() > MAX_ITEMS || is_over && errors.bytes > keys.bytes {
            errors.oldest()
        } else {
            keys.oldest().filter(|_| is_over || keys.items.len() > MAX_ITEMS)
        }
    }

    pub fn is_over(&self, allowance: usize) -> bool {
        self.excess(allowance).is_some()
    }

    fn next_due(&self) -> u64 {
        let lapse = self.lapses.first().map_or(NEVER, |&(time, _)| time);
        lapse.min(self.alarms.keys().next().map_or(NEVER, |&(time, _)| time))
    }
}

pub struct Ledger {
    books: Mutex<Books>,
    /// Nothing is due before this. It is written under the lock.
    next_due: hint::AtomicU64,
}

impl Default for Ledger {
    fn default() -> Self {
        Self { books: Mutex::default(), next_due: NEVER.into() }
    }
}

impl Ledger {
    /// `None` if it is held and the caller may not wait.
    pub fn lock_if(&self, wait: Wait) -> Option<MutexGuard<'_, Books>> {
        self.books.lock_if(wait)
    }

    pub fn lock(&self) -> MutexGuard<'_, Books> {
        self.books.lock()
    }

    pub fn next_due(&self) -> u64 {
        self.next_due.load(Relaxed)
    }

    /// Changes the books. Returns whether something is now due sooner than anything was.
    fn update(&self, change: impl FnOnce(&mut Books)) -> bool {
        let mut books = self.lock();
        change(&mut books);
        self.next_due.swap(books.next_due(), Relaxed) > books.next_due()
    }

    /// Returns whether maintenance has to be rescheduled.
    pub fn add_error(&self, charge: LedgerCharge, load: Box<dyn FailedLoad>, until: u64) -> bool {
        self.update(|books| {
            books.last_number += 1;
            books.insert_error(books.last_number, charge, RememberedError { load, until });
        })
    }

    /// Has maintenance ring the alarm at this time. Returns whether that has to be rescheduled.
    pub fn add_alarm(&self, time: u64, alarm: &Arc<Alarm>) -> bool {
        self.update(|books| _ = books.alarms.insert((time, alarm.id()), Arc::clone(alarm)))
    }

    pub fn remove_alarm(&self, time: u64, alarm: &Alarm) {
        self.update(|books| _ = books.alarms.remove(&(time, alarm.id())));
    }

    /// Drops the oldest things until the rest are within the bounds.
    pub fn trim(&self, allowance: usize) {
        let mut discarded = Discarded::default();
        self.update(|books| {
            while let Some(number) = books.excess(allowance) {
                books.discard(number, &mut discarded);
            }
        });
    }

    /// Drops the chosen errors and keys.
    pub fn clear(&self, is_chosen: impl Fn(&LedgerCharge) -> bool) {
        let mut discarded = Discarded::default();
        self.update(|books| {
            for number in [books.errors.select(&is_chosen), books.keys.select(&is_chosen)].concat()
            {
                books.discard(number, &mut discarded);
            }
        });
    }

    /// Rings the alarms and drops the errors that are due, up to `limit` in all.
    pub fn drop_due(&self, now: u64, limit: usize, wait: Wait) {
        let Some(mut books) = self.lock_if(wait) else { return };
        let (mut alarms, mut errors, mut locked_out) = (Vec::new(), Vec::new(), Vec::new());
        while alarms.len() < limit {
            let Some(due) = books.alarms.first_entry().filter(|due| due.key().0 <= now) else {
                break;
            };
            alarms.push(due.remove());
        }
        let lapsed = books.lapses.range(..=(now, u64::MAX)).take(limit - alarms.len());
        for number in Vec::from_iter(lapsed.map(|&(_, number)| number)) {
            let Some((charge, mut error)) = books.remove_error(number) else { continue };
            // A caller who may not wait has to keep the lock, to put back what it cannot unlink.
            if wait == Wait::Allowed || error.load.try_unlink() {
                errors.push(error.load);
            } else {
                locked_out.push((number, charge, error));
            }
        }
        for (number, charge, error) in locked_out {
            books.insert_error(number, charge, error);
        }
        self.next_due.store(books.next_due(), Relaxed);
        drop((books, errors));
        alarms.iter().for_each(|alarm| alarm.ring());
    }
}
