//! One thread's totals, and its *credit*: how much it may add before it has to look at the others'.
//!
//! An account *claims* its balance, or while it is open, its ceiling. Whenever no write is in flight, the claims are
//! within the cache's limits. So a write that stays under its own ceiling has nothing more to do.
//!
//! # Orderings
//!
//! - A writer books its entry, fences, and then checks its credit or reads every statement. A thread that grants
//!   itself credit also fences and reads them again. So of any two, at least one sees the other.
//! - Any thread may *recall* credit. It marks the account, fences, and then closes it. So the owner sees the mark,
//!   or whoever finds the account closed, with `Acquire`, sees all that was booked on that credit.
//! - A writer whose debt is all that is over the limits *keeps* the rest of its claim while it evicts, so the room that it frees
//!   becomes its credit with no further look at the others. It opens its account before it books the victims out, and a statement reads
//!   those before the state. So no statement has the lower balance without the ceiling.
//! - The sums only rise, and are stored with `Release` and loaded with `Acquire`. So reading what has been removed
//!   before what has been added can only overstate a total, and the other order can only understate it.

use super::tally::Amount;
use crate::policy::Usage;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

/// The low bits of `state`. Those above count the grants, so that a slow recall cannot close a later one.
const STATUS: u64 = 0b11;
const CLOSED: u64 = 0;
const OPEN: u64 = 1;
const RECALLED: u64 = 2;

/// Entries, and the low halves of their sizes. They wrap.
#[derive(Default)]
struct Sums {
    entries: AtomicU64,
    low: AtomicU64,
}

impl Sums {
    #[inline(always)]
    fn get(&self) -> Amount {
        Amount { entries: self.entries.load(Acquire), low: self.low.load(Acquire), high: 0 }
    }
}

/// Only the thread that has its seat books to it, or opens it.
#[derive(Default)]
pub struct Account {
    added: Sums,
    removed: Sums,
    ceiling: Sums,
    state: AtomicU64,
}

pub(super) struct Statement {
    pub added: Amount,
    pub removed: Amount,
    /// What it claims beyond its balance.
    pub credit: Usage,
}

impl Account {
    /// Books the difference, so that no statement has one side of an exchange alone.
    #[inline(always)]
    pub(super) fn exchange(&self, added: Amount, removed: Amount) {
        let book = |up: &AtomicU64, down: &AtomicU64, added: u64, removed: u64| {
            let sum = if added >= removed { up } else { down };
            sum.store(sum.load(Relaxed).wrapping_add(added.abs_diff(removed)), Release);
        };
        book(&self.added.entries, &self.removed.entries, added.entries, removed.entries);
        book(&self.added.low, &self.removed.low, added.low, removed.low);
    }

    /// For the owner, who has fenced since it last added anything.
    #[inline(always)]
    pub fn is_within_credit(&self) -> bool {
        let left = self.ceiling.get().minus(self.added.get().minus(self.removed.get()));
        self.state.load(Relaxed) & STATUS == OPEN && (left.entries | left.low) as i64 >= 0
    }

    /// For the owner, who has to fence and read every statement again before it relies on the credit.
    pub(super) fn open(&self, credit: Usage) {
        self.set_ceiling(credit.entries as u64, credit.bytes as u64);
    }

    /// For the owner, who is about to make room for this `debt`. Whatever it frees beyond that is its credit.
    #[inline]
    pub(super) fn open_in_debt(&self, debt: Usage) {
        self.set_ceiling((debt.entries as u64).wrapping_neg(), (debt.bytes as u64).wrapping_neg());
    }

    /// Opens the account, with a ceiling that is this far above its balance.
    #[inline]
    fn set_ceiling(&self, entries: u64, bytes: u64) {
        let balance = self.added.get().minus(self.removed.get());
        // Unseen by loom: the fence that follows is what other threads rely on.
        self.ceiling.entries.store(balance.entries.wrapping_add(entries), Release);
        self.ceiling.low.store(balance.low.wrapping_add(bytes), Release);
        self.state.store((self.state.load(Relaxed) | STATUS) + 1 + OPEN, Release);
    }

    /// For the owner.
    #[inline]
    pub fn close(&self) {
        let state = self.state.load(Relaxed);
        if state & STATUS != CLOSED {
            // Unseen by loom: its fence after each booking does as much.
            self.state.store(state & !STATUS, Release);
        }
    }

    /// Ends the credit, unless the owner renews it meanwhile. It never waits.
    pub(super) fn recall(&self) {
        let state = self.state.load(Relaxed);
        let (closed, recalled) = (state & !STATUS, state & !STATUS | RECALLED);
        if state != closed && self.state.compare_exchange(state, recalled, Relaxed, Relaxed).is_ok()
        {
            fence(SeqCst);
            // Unseen by loom: that fence does as much.
            let _ = self.state.compare_exchange(recalled, closed, Release, Relaxed);
        }
    }

    #[inline]
    pub(super) fn statement(&self) -> Statement {
        let removed = self.removed();
        let ceiling = (self.state.load(Acquire) & STATUS != CLOSED).then(|| self.ceiling.get());
        let added = self.added.get();
        let left = |ceiling: Amount| {
            let Amount { entries, low, .. } = ceiling.minus(added.minus(removed));
            Usage {
                entries: (entries as i64).max(0) as usize,
                bytes: ((low as i64).max(0) as u64).into(),
            }
        };
        Statement { added, removed, credit: ceiling.map(left).unwrap_or_default() }
    }

    #[inline]
    pub(super) fn removed(&self) -> Amount {
        self.removed.get()
    }
}
