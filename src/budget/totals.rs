//! A cache's limits and totals. `account` argues the orderings.

use crossbeam_utils::CachePadded;

use super::account::Account;
use super::fit::Fit;
use super::reserve::ByPriority;
use super::tally::{Amount, AtomicLimit, Charge, Priorities, Tally, from_priority};
use super::terms::Terms;
use crate::Priority;
use crate::policy::Usage;
use crate::ring::Slots;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicBool, AtomicU64, Mutex, MutexGuard, Wait, fence};

/// The most entries that a cache can hold, as slots have 31 bits and half may be holes.
pub const MAX_ENTRIES: usize = (1 << 30) - (1 << 20);
/// An account's sums wrap, so its credit has to be far from that.
const MAX_CREDIT_BYTES: u128 = 1 << 56;

/// What one look at every account has shown.
#[derive(Clone, Copy)]
pub struct Survey {
    pub limit: Usage,
    /// The cache held at least this much at some moment of the survey.
    pub total: Usage,
    /// At most this much was held then.
    most: Usage,
    credit: Usage,
    /// How many threads have written.
    pub accounts: usize,
}

impl Survey {
    #[inline]
    pub fn excess(&self) -> Usage {
        self.total.minus(self.limit)
    }

    /// Whether the number of entries is the closer limit.
    pub fn is_by_entries(&self) -> bool {
        let (total, limit) = (self.total, self.limit);
        total.entries as u128 * limit.bytes.max(1)
            > total.bytes.saturating_mul(limit.entries.max(1) as u128)
    }

    #[inline]
    fn claimed(&self) -> Usage {
        self.most.plus(self.credit)
    }
}

/// Whether a total is over a limit, in a unit that a debt is in.
#[inline(always)]
pub fn is_over(total: Usage, limit: Usage, debt: Usage) -> bool {
    debt.entries > 0 && total.entries > limit.entries || debt.bytes > 0 && total.bytes > limit.bytes
}

/// Sets a flag that every write reads, and so leaves its line alone if it is set.
#[cold]
fn raise(flag: &AtomicBool) {
    if !flag.load(Relaxed) {
        flag.store(true, Relaxed);
    }
}

/// What a cache with only standard entries and no minimum never writes.
#[derive(Default)]
struct Mixture {
    priorities: Priorities,
    /// What all tenants' minimums keep from an entry of each priority.
    reserved: [Tally; Priority::Pinned as usize],
    pinning: Mutex<()>,
}

#[derive(Default)]
pub struct Budget {
    limit: AtomicLimit,
    accounts: Slots<CachePadded<Account>>,
    /// The high halves of all sizes, which no credit covers.
    high: AtomicU64,
    /// Whether there has ever been an entry that is not standard, and whether there has been that or a minimum which keeps room.
    has_priorities: AtomicBool,
    is_mixed: AtomicBool,
    mixture: CachePadded<Mixture>,
}

impl Budget {
    #[inline(always)]
    pub fn limit(&self) -> Usage {
        self.limit.get()
    }

    /// The caller goes on to evict whatever no longer fits.
    pub fn set_limit(&self, limit: Usage) {
        self.limit.set(Usage { entries: limit.entries.min(MAX_ENTRIES), ..limit });
        fence(SeqCst);
    }

    pub fn max_size(&self) -> usize {
        self.limit().bytes as usize
    }

    pub fn max_entries(&self) -> Option<usize> {
        Some(self.limit().entries).filter(|&entries| entries < MAX_ENTRIES)
    }

    /// The account of the thread with this seat. It never waits.
    #[inline(always)]
    pub fn account(&self, seat: usize) -> &Account {
        self.accounts.get_or_init(seat, CachePadded::default)
    }

    /// Books one key's new entry and its old one, under the lock of its chain.
    #[inline(always)]
    pub fn book(&self, account: &Account, new: Option<Charge>, old: Option<Charge>) {
        let (added, removed) = (Amount::of_any(new), Amount::of_any(old));
        self.exchange(account, added, removed);
        if let Some(old) = old {
            self.book_priority(old.priority, Amount::default(), removed);
        }
        if let Some(new) = new {
            self.book_priority(new.priority, added, Amount::default());
        }
    }

    #[inline(always)]
    fn exchange(&self, account: &Account, added: Amount, removed: Amount) {
        account.exchange(added, removed);
        if added.high != removed.high {
            crate::sync::cold_path();
            account.close();
            self.high.fetch_add(added.minus(removed).high, Relaxed);
        }
    }

    /// Books the removal of entries of one priority. `terms` are those of their tenant.
    #[inline]
    pub fn discharge(
        &self,
        account: &Account,
        terms: Option<&Terms>,
        priority: Priority,
        amount: Amount,
    ) {
        self.exchange(account, Amount::default(), amount);
        self.book_priority(priority, Amount::default(), amount);
        if let Some(terms) = terms {
            terms.discharge(priority, amount);
        }
    }

    #[inline(always)]
    fn book_priority(&self, priority: Priority, added: Amount, removed: Amount) {
        if let Some(tally) = self.mixture.priorities.tally(priority) {
            raise(&self.has_priorities);
            raise(&self.is_mixed);
            tally.exchange(added, removed);
        }
    }

    /// It never waits.
    #[inline]
    pub fn survey(&self) -> Survey {
        let high = Amount { high: self.high.load(Relaxed), ..Amount::default() };
        let (mut added, mut removed, mut credit, mut accounts) =
            (high, Amount::default(), Usage::default(), 0);
        self.accounts.for_each(|account| {
            let statement = account.statement();
            added += statement.added;
            removed += statement.removed;
            (credit, accounts) = (credit.plus(statement.credit), accounts + 1);
        });
        let most = added.minus(removed).usage();
        removed = Amount::default();
        self.accounts.for_each(|account| removed += account.removed());
        let total = added.minus(removed).usage();
        Survey { limit: self.limit(), total, most, credit, accounts }
    }

    #[inline]
    pub fn has_one_account(&self) -> bool {
        self.accounts.end() == 1
    }

    /// Ends every thread's credit.
    pub fn recall(&self) {
        self.accounts.for_each(|account| account.recall());
    }

    /// Covers a writer's `debt` out of free room, or returns a survey by which the cache is over a limit. The writer has
    /// fenced since it grew the cache by `growth`. It may be given credit.
    #[inline]
    pub fn cover(&self, account: &Account, debt: Usage, growth: Usage) -> Option<Survey> {
        account.close();
        loop {
            let survey = self.survey();
            if is_over(survey.total, survey.limit, debt) {
                return Some(survey);
            }
            if !is_over(survey.claimed(), survey.limit, debt) {
                self.grant(account, &survey, growth);
                return None;
            }
            self.recall();
        }
    }

    /// Call this before a writer makes room for its `debt`. Whatever it frees beyond that then becomes its credit, unless the
    /// `survey` shows other debts. Those may be its own, if it is inside another write's callback.
    #[inline]
    pub fn keep_claim(&self, account: &Account, survey: &Survey, debt: Usage) {
        if !debt.exceeds(Usage::of(u32::MAX as usize))
            && !survey.claimed().exceeds(survey.limit.plus(debt))
        {
            account.open_in_debt(debt);
        } else {
            account.close();
        }
    }

    /// Gives an account an equal share of the free room, if that is worth a fence.
    #[inline(never)]
    fn grant(&self, account: &Account, survey: &Survey, growth: Usage) {
        let (free, sharers) = (survey.limit.minus(survey.most), survey.accounts.max(1));
        let share = Usage {
            entries: free.entries / sharers,
            bytes: (free.bytes as usize / sharers) as u128,
        };
        let mut credit = share.min(survey.limit.minus(survey.claimed()));
        credit.bytes = credit.bytes.min(MAX_CREDIT_BYTES);
        let writes = (sharers + 1).min(4);
        let least =
            Usage { entries: growth.entries * writes, bytes: growth.bytes * writes as u128 };
        if least.exceeds(credit) || survey.claimed().exceeds(survey.limit) {
            return;
        }
        account.open(credit);
        fence(SeqCst);
        let survey = self.survey();
        if survey.claimed().exceeds(survey.limit) {
            account.close();
        }
    }

    /// It is exact when no call is in flight.
    pub fn usage(&self) -> Usage {
        // A survey that the scheduler has interrupted misses all that was turned over meanwhile.
        let is_sharp = |survey: &Survey| {
            survey.most.entries - survey.total.entries.min(survey.most.entries) <= survey.accounts
        };
        std::iter::repeat_with(|| self.survey())
            .take(3)
            .find(is_sharp)
            .unwrap_or_else(|| self.survey())
            .total
    }

    pub fn len(&self) -> usize {
        self.usage().entries
    }

    pub fn size(&self) -> usize {
        self.usage().bytes.try_into().unwrap_or(usize::MAX)
    }

    /// Whether there has ever been an entry that is not standard.
    #[inline]
    pub fn has_priorities(&self) -> bool {
        self.has_priorities.load(Relaxed)
    }

    /// Divides a total by priority.
    #[inline]
    pub fn divide(&self, total: Usage) -> [Usage; Priority::ALL.len()] {
        if self.has_priorities() {
            return self.mixture.priorities.divide(total);
        }
        [Usage::default(), total, Usage::default(), Usage::default()]
    }

    /// What the entries of this priority and above take.
    pub(super) fn usage_from(&self, lowest: Priority) -> Usage {
        if lowest > Priority::Standard {
            return self.mixture.priorities.usage_from(lowest);
        }
        from_priority(&self.divide(self.survey().total), lowest)
    }

    /// What all tenants' minimums keep from an entry of this priority.
    pub(super) fn reserved(&self, priority: Priority) -> Usage {
        self.mixture.reserved.get(priority as usize).map(Tally::get).unwrap_or_default()
    }

    /// Whether a tenant is over its minimum, and that is known to keep all that it can.
    #[inline]
    pub fn has_full_reserve(&self, terms: &Terms) -> bool {
        let (minimum, kept) = (terms.minimum(), terms.reserved[Priority::Standard as usize].get());
        let is_whole = (minimum.entries == 0 || kept.entries == minimum.entries)
            && (minimum.bytes == 0 || kept.bytes == minimum.bytes);
        is_whole
            && !self.has_priorities()
            && !terms.is_covered()
            && !terms.is_kept_in_other_unit(self.limit())
    }

    /// Says what one tenant's minimum now keeps. Call it under the lock of that tenant's partition.
    pub fn set_reserved(&self, terms: &Terms, reserved: ByPriority) {
        terms.has_reserve.store(reserved != ByPriority::default(), Relaxed);
        for ((all, own), new) in self.mixture.reserved.iter().zip(&terms.reserved).zip(reserved) {
            let old = own.get();
            if old != new {
                raise(&self.is_mixed);
                own.exchange(new.into(), old.into());
                all.exchange(new.into(), old.into());
            }
        }
    }

    /// Whether an entry fits whatever else is there. If not, ask a [`Fit`].
    #[inline(always)]
    pub(super) fn surely_fits(&self, new: Charge) -> bool {
        new.priority != Priority::Volatile
            && !self.is_mixed.load(Relaxed)
            && !Usage::of(new.size).exceeds(self.limit())
    }

    /// Whether an entry fits even if it replaces none. `terms` gives those of its tenant.
    #[inline(always)]
    pub fn has_room_for<'t>(&self, new: Charge, terms: impl FnOnce() -> Option<&'t Terms>) -> bool {
        #[inline(never)]
        fn fits(
            budget: &Budget,
            terms: Option<&Terms>,
            (priority, size): (Priority, usize),
        ) -> bool {
            let new = Charge { priority, size, is_tenants: terms.is_some() };
            Fit { budget, terms, new, old: None }.holds()
        }
        !new.is_tenants && self.surely_fits(new) || fits(self, terms(), (new.priority, new.size))
    }

    /// Hold this from checking that a pinned entry fits until it is booked, as none can be evicted.
    pub fn lock_pinned(&self, wait: Wait) -> Option<MutexGuard<'_, ()>> {
        self.mixture.pinning.lock_if(wait)
    }
}
