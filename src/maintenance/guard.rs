//! The lock of one partition. Its holder runs no user code, and when it lets go, tells other threads what has changed.

use std::ops::{Deref, DerefMut};

use super::maintainer::Maintainer;
use super::partition::{Class, Listing, Partition, PartitionId};
use super::plain::Cell;
use super::tenants::{Register, Tenant};
use crate::Priority;
use crate::budget::{Share, Survey, Terms};
use crate::entry::Resident;
use crate::policy::{HEADROOM, Lineage, Outlook, Usage, Worth};
use crate::sync::{MutexGuard, Ordering::Relaxed, Wait, hint};

/// Another thread has a lock, and the caller may not wait.
pub struct Blocked;

#[derive(Clone, Copy)]
enum PartitionOwner<'a> {
    Plain(&'a Cell),
    Tenant(&'a Tenant),
}

pub struct PartitionGuard<'a> {
    maintainer: &'a Maintainer,
    owner: PartitionOwner<'a>,
    pub home: PartitionId,
    partition: MutexGuard<'a, Option<Box<Partition>>>,
    /// Whether the policy is in a batch, and the priority of the arrivals that it has been told to expect.
    batch: Option<Option<Priority>>,
    /// Whether the limit that the policy goes by is nearly reached.
    is_full: bool,
    /// What the next victim is worth, once that has been asked.
    worth: Option<Worth>,
    /// Whether to list it by its true deadline, even if that is later.
    pub has_expired: bool,
    /// Whether any entry has come in.
    pub has_arrivals: bool,
    is_closed: bool,
}

impl<'a> PartitionGuard<'a> {
    #[inline]
    pub fn plain(
        maintainer: &'a Maintainer,
        home: PartitionId,
        wait: Wait,
    ) -> Result<Self, Blocked> {
        Self::new(maintainer, PartitionOwner::Plain(maintainer.plain.cell(home)), home, wait)
    }

    #[inline(always)]
    pub fn tenant(
        maintainer: &'a Maintainer,
        tenant: &'a Tenant,
        wait: Wait,
    ) -> Result<Self, Blocked> {
        let mut guard = Self::new(maintainer, PartitionOwner::Tenant(tenant), tenant.home, wait)?;
        guard.keep_sizes(tenant.terms.has_minimum());
        Ok(guard)
    }

    #[inline(always)]
    fn new(
        maintainer: &'a Maintainer,
        owner: PartitionOwner<'a>,
        home: PartitionId,
        wait: Wait,
    ) -> Result<Self, Blocked> {
        let (lock, lineage) = match owner {
            PartitionOwner::Plain(cell) => (&cell.partition, Lineage::Shared),
            PartitionOwner::Tenant(tenant) => (&tenant.partition, Lineage::Private),
        };
        let mut partition = lock.lock_if(wait).ok_or(Blocked)?;
        partition.get_or_insert_with(|| Partition::new(&maintainer.commons, lineage));
        Ok(Self {
            maintainer,
            owner,
            home,
            partition,
            batch: None,
            is_full: true,
            worth: None,
            has_expired: false,
            has_arrivals: false,

            is_closed: false,
        })
    }

    /// Those of its tenant.
    #[inline]
    pub fn terms(&self) -> Option<&'a Terms> {
        match self.owner {
            PartitionOwner::Plain(_) => None,
            PartitionOwner::Tenant(tenant) => Some(&tenant.terms),
        }
    }

    /// Call this before the policy is changed. It takes a `survey` of the cache, if it needs one and there is none.
    #[inline]
    pub fn begin(&mut self, survey: &mut Option<Survey>, arriving: Option<(Priority, Usage)>) {
        let expected = arriving.map(|(priority, _)| priority);
        self.has_arrivals |= expected.is_some();
        if self.batch.is_none_or(|earlier| expected.is_some() && expected != earlier) {
            self.begin_batch(survey, &arriving);
            self.has_arrivals |= self.insert_waiting();
        }
    }

    #[inline(never)]
    fn begin_batch(&mut self, survey: &mut Option<Survey>, arriving: &Option<(Priority, Usage)>) {
        let (maintainer, waiting) = (self.maintainer, self.waiting());
        let budget = &maintainer.budget;
        if self.batch.replace(arriving.map(|(priority, _)| priority)).is_some() {
            self.tiers.end();
        }
        let mut by_priority = [Usage::default(); Priority::ALL.len()];
        by_priority[Priority::Standard as usize] = waiting;
        if let &Some((priority, usage)) = arriving {
            by_priority[priority as usize] = by_priority[priority as usize].plus(usage);
        }
        let own = self.terms().map(|terms| (terms, terms.total()));
        let capped = own.filter(|&(terms, total)| {
            is_cap_closer(total, terms.cap(), || survey.get_or_insert_with(|| budget.survey()))
        });
        let (total, limit) = match capped {
            Some((terms, total)) => (total, terms.cap()),
            None => {
                let survey = survey.get_or_insert_with(|| budget.survey());
                (survey.total, survey.limit)
            }
        };
        let margin = Usage {
            entries: limit.entries / (HEADROOM as usize / 2),
            bytes: limit.bytes / u128::from(HEADROOM / 2),
        };
        self.is_full = total.exceeds(limit.minus(margin));
        let mut outlook =
            Outlook { limit, usage: by_priority, is_capped: capped.is_some(), siblings: 0 };
        // What is on its way to this partition must not count as another's, or it would shrink this one's part of the room.
        let is_alone =
            capped.is_some() || maintainer.plain.is_single() && !maintainer.tenants.are_any();
        match own {
            None if !is_alone => {
                (outlook.usage, outlook.siblings) =
                    (budget.divide(total), maintainer.plain.siblings(self.home));
            }
            _ if !budget.has_priorities() => {
                const TIER: usize = Priority::Standard as usize;
                let others =
                    own.filter(|_| !is_alone).map_or(Usage::default(), |(_, own)| total.minus(own));
                outlook.usage[TIER] =
                    outlook.usage[TIER].plus(self.tiers.usage()[TIER]).plus(others);
            }
            _ => {
                let both = own
                    .filter(|_| !is_alone)
                    .map(|(terms, _)| (budget.divide(total), terms.usage()));
                for (tier, usage) in outlook.usage.iter_mut().enumerate() {
                    let others = both
                        .as_ref()
                        .map_or(Usage::default(), |(all, own)| all[tier].minus(own[tier]));
                    *usage = usage.plus(self.tiers.usage()[tier]).plus(others);
                }
            }
        }
        self.tiers.begin(&outlook, &by_priority);
    }

    /// Brings the policy's clock up to date, and moves no entry.
    pub fn look(&mut self, survey: &mut Option<Survey>) {
        self.begin_batch(survey, &None);
        (self.batch, self.is_full) = (None, true);
    }

    /// Takes a tenant's standard arrivals, which may wait for more.
    #[inline]
    pub fn receive(&mut self, residents: &mut Vec<Resident>, survey: &mut Option<Survey>) {
        if self.keep_waiting(residents) {
            self.begin(survey, None);
        }
    }

    /// Counts a batch of standard entries, if it is plain.
    #[inline]
    pub fn note_fed(&self, count: usize) {
        if let PartitionOwner::Plain(_) = self.owner {
            self.maintainer.plain.note_fed(self.home, count);
        }
    }

    /// What its next victim of this priority is worth, if it has one.
    pub fn least_worth(&mut self, priority: Priority) -> Option<Worth> {
        self.worth = self.tiers.least_worth(priority);
        self.worth
    }

    /// For a tenant. `None` if it has nothing to evict.
    #[inline]
    pub fn class(&self) -> Option<Class> {
        let priority = [Priority::Volatile, Priority::Standard, Priority::Critical]
            .into_iter()
            .find(|&priority| self.has_any(priority))?;
        Some(Class { priority, is_covered: self.terms()?.is_covered() })
    }

    /// Tells other threads when its first entry is due, if it is plain.
    #[inline]
    pub fn publish_next_due(&self) {
        if let PartitionOwner::Plain(cell) = self.owner {
            hint::update(&cell.next_due, self.timers.next_due());
        }
    }

    /// Tells other threads how full it is, if it is plain.
    #[inline]
    pub fn publish_usage(&self) {
        if let PartitionOwner::Plain(cell) = self.owner {
            cell.set_usage(self.tiers.usage()[Priority::Standard as usize]);
        }
    }

    /// Lets go, for a caller who has the register.
    #[inline]
    pub fn close(mut self, register: &mut Register) {
        self.finish(Some(register));
    }

    fn finish(&mut self, register: Option<&mut Register>) {
        self.is_closed = true;
        if self.batch.is_some() && !self.is_full {
            self.tiers.relax();
        }
        let is_empty_tenant = self.terms().is_some() && self.len() == 0;
        let wanted_misses = match self.owner {
            PartitionOwner::Plain(_) => {
                self.publish_usage();
                self.publish_next_due();
                &self.maintainer.wanted_misses
            }
            PartitionOwner::Tenant(tenant) => {
                self.update_tenant(tenant, is_empty_tenant, register);
                &tenant.wanted_misses
            }
        };
        if self.batch.is_some() {
            self.tiers.end();
            let wanted =
                if self.tiers.wants_misses() { u8::MAX / self.miss_sample() as u8 } else { 0 };
            // Every miss reads it, so do not take its line from the others for nothing.
            if wanted_misses.load(Relaxed) != wanted {
                wanted_misses.store(wanted, Relaxed);
            }
        }
        if is_empty_tenant {
            *self.partition = None;
        }
    }

    /// A large cache learns enough from a sample of the keys that miss. It has one key in this many.
    pub fn miss_sample(&self) -> usize {
        let siblings =
            if self.terms().is_some() { 0 } else { self.maintainer.plain.siblings(self.home) };
        ((self.tiers.len() + siblings) / 1024).clamp(1, 16)
    }

    fn update_tenant(&mut self, tenant: &Tenant, is_empty: bool, register: Option<&mut Register>) {
        let (budget, old, class) = (&self.maintainer.budget, self.listing, self.class());
        match &self.sizes {
            Some(sizes)
                if budget.has_full_reserve(&tenant.terms)
                    && sizes.has_one_within(tenant.terms.minimum()) => {}
            Some(sizes) => budget.set_reserved(&tenant.terms, sizes.reserved(&tenant.terms)),
            None if tenant.terms.has_reserve() => {
                budget.set_reserved(&tenant.terms, Default::default())
            }
            None => {}
        }
        let worth = match (self.worth, class) {
            (Some(worth), _) if register.is_some() => worth,
            _ if class != old.class => Listing::UNKNOWN,
            // An arrival may be worth less than all that was there.
            (_, Some(class)) if old.worth != Listing::UNKNOWN && self.has_arrivals => {
                self.tiers.least_worth(class.priority).unwrap_or(Listing::UNKNOWN).min(old.worth)
            }
            _ => old.worth,
        };
        let due = self.timers.next_due();
        let is_exact = self.has_expired || is_empty;
        self.listing = Listing { class, worth, due: if is_exact { due } else { due.min(old.due) } };
        if self.listing != old {
            self.maintainer.tenants.relist(tenant, self.listing, register);
        }
    }

    /// Frees memory that is kept only to save allocating it again.
    pub fn shrink(mut self) {
        Partition::shrink(&mut self);
        self.finish(None);
        self.partition.take_if(|partition| partition.len() == 0);
    }
}

/// Whether a tenant with this total will reach its cap before the cache reaches its limit.
#[inline]
fn is_cap_closer<'s>(total: Usage, cap: Usage, cache: impl FnOnce() -> &'s mut Survey) -> bool {
    let fullness = |total: Usage, limit: Usage| {
        let bytes =
            total.bytes.min(u64::MAX.into()) as u64 as f64 / (limit.bytes as u64).max(1) as f64;
        bytes.max(total.entries as f64 / limit.entries.max(1) as f64)
    };
    // Both are a little short of full after an eviction.
    let nearly =
        Usage { entries: cap.entries - cap.entries / 128, bytes: cap.bytes - cap.bytes / 128 };
    total.entries >= nearly.entries
        || total.bytes >= nearly.bytes
        || cap != Share::ANY.cap && {
            let cache = cache();
            fullness(total, cap) >= fullness(cache.total, cache.limit)
        }
}

impl Deref for PartitionGuard<'_> {
    type Target = Partition;

    #[inline]
    fn deref(&self) -> &Partition {
        self.partition.as_deref().expect("a guard has a partition")
    }
}

impl DerefMut for PartitionGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Partition {
        self.partition.as_deref_mut().expect("a guard has a partition")
    }
}

impl Drop for PartitionGuard<'_> {
    fn drop(&mut self) {
        if !self.is_closed {
            self.finish(None);
        }
    }
}
