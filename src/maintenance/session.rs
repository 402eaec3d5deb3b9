//! The lock of one partition. Its holder runs no user code, and when it lets go, tells other threads what has changed.

use std::ops::{Deref, DerefMut};

use super::maintainer::Maintainer;
use super::partition::{Class, Home, Listing, Partition};
use super::plain::Cell;
use super::tenants::{Register, Tenant};
use crate::Priority;
use crate::budget::Terms;
use crate::policy::{HEADROOM, Lineage, Outlook, Usage, Worth};
use crate::sync::{MutexGuard, Ordering::Relaxed, Wait, hint};

/// Another thread has a lock, and the caller may not wait.
pub struct Blocked;

#[derive(Clone, Copy)]
enum Owner<'a> {
    Plain(&'a Cell),
    Tenant(&'a Tenant),
}

pub struct Session<'a> {
    maintainer: &'a Maintainer,
    owner: Owner<'a>,
    pub home: Home,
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

impl<'a> Session<'a> {
    #[inline]
    pub fn plain(maintainer: &'a Maintainer, home: Home, wait: Wait) -> Result<Self, Blocked> {
        Self::new(maintainer, Owner::Plain(maintainer.plain.cell(home)), home, wait)
    }

    pub fn tenant(
        maintainer: &'a Maintainer,
        tenant: &'a Tenant,
        wait: Wait,
    ) -> Result<Self, Blocked> {
        let mut session = Self::new(maintainer, Owner::Tenant(tenant), tenant.home, wait)?;
        session.keep_sizes(tenant.terms.has_minimum());
        Ok(session)
    }

    #[inline]
    fn new(
        maintainer: &'a Maintainer,
        owner: Owner<'a>,
        home: Home,
        wait: Wait,
    ) -> Result<Self, Blocked> {
        let (lock, lineage) = match owner {
            Owner::Plain(cell) => (&cell.partition, Lineage::Shared),
            Owner::Tenant(tenant) => (&tenant.partition, Lineage::Private),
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
            Owner::Plain(_) => None,
            Owner::Tenant(tenant) => Some(&tenant.terms),
        }
    }

    /// Call this before the policy is changed. `cache` is the outlook of the whole cache.
    #[inline]
    pub fn begin(&mut self, cache: &Outlook, arriving: Option<(Priority, Usage)>) {
        let expected = arriving.map(|(priority, _)| priority);
        self.has_arrivals |= expected.is_some();
        match self.batch.replace(expected) {
            Some(earlier) if expected.is_none() || expected == earlier => {
                return self.batch = Some(earlier);
            }
            Some(_) => self.tiers.end(),
            None => {}
        }
        let mut by_priority = [Usage::default(); Priority::ALL.len()];
        if let Some((priority, usage)) = arriving {
            by_priority[priority as usize] = usage;
        }
        let mut outlook = match self.terms() {
            None => Outlook { siblings: self.maintainer.plain.siblings(self.home), ..*cache },
            Some(terms) => closer(cache, terms),
        };
        let margin = Usage {
            entries: outlook.limit.entries / (HEADROOM as usize / 2),
            bytes: outlook.limit.bytes / u128::from(HEADROOM / 2),
        };
        self.is_full = outlook.total().exceeds(outlook.limit.minus(margin));
        // What is on its way to this partition must not count as another's, or it would shrink this one's part of the room.
        let is_alone = self.maintainer.plain.is_single() && !self.maintainer.tenants.are_any();
        if let Some(own) = self.terms().map(Terms::usage).or(is_alone.then_some(outlook.usage)) {
            for (tier, usage) in outlook.usage.iter_mut().enumerate() {
                *usage =
                    usage.minus(own[tier]).plus(self.tiers.usage()[tier]).plus(by_priority[tier]);
            }
        }
        self.tiers.begin(&outlook, &by_priority);
    }

    /// Brings the policy's clock up to date, and moves no entry.
    pub fn look(&mut self, cache: &Outlook) {
        self.begin(cache, None);
        (self.batch, self.is_full) = (None, true);
    }

    /// Counts a batch of standard entries, if it is plain.
    #[inline]
    pub fn note_fed(&self, count: usize) {
        if let Owner::Plain(_) = self.owner {
            self.maintainer.plain.note_fed(self.home, count);
        }
    }

    /// What its next victim of this priority is worth, if it has one.
    pub fn least_worth(&mut self, priority: Priority) -> Option<Worth> {
        self.worth = self.tiers.least_worth(priority);
        self.worth
    }

    /// For a tenant. `None` if it has nothing to evict.
    pub fn class(&self) -> Option<Class> {
        let has_any = |priority: &&Priority| self.tiers.usage()[**priority as usize].entries > 0;
        let priority = *Priority::ALL[..Priority::Pinned as usize].iter().find(has_any)?;
        Some(Class { priority, is_covered: self.terms()?.is_covered() })
    }

    /// Tells other threads when its first entry is due, if it is plain.
    #[inline]
    pub fn publish_next_due(&self) {
        if let Owner::Plain(cell) = self.owner {
            hint::update(&cell.next_due, self.timers.next_due());
        }
    }

    /// Tells other threads how full it is, if it is plain.
    #[inline]
    pub fn publish_usage(&self) {
        if let Owner::Plain(cell) = self.owner {
            cell.set_usage(self.tiers.usage()[Priority::Standard as usize]);
        }
    }

    /// Lets go, for a caller who has the register.
    pub fn close(mut self, register: &mut Register) {
        self.finish(Some(register));
    }

    fn finish(&mut self, register: Option<&mut Register>) {
        self.is_closed = true;
        if self.batch.is_some() && !self.is_full {
            self.tiers.relax();
        }
        let wanted_misses = match self.owner {
            Owner::Plain(_) => {
                self.publish_usage();
                self.publish_next_due();
                &self.maintainer.wanted_misses
            }
            Owner::Tenant(tenant) => {
                self.update_tenant(tenant, register);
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
        if self.terms().is_some() && self.tiers.len() == 0 {
            *self.partition = None;
        }
    }

    /// A large cache learns enough from a sample of the keys that miss. It has one key in this many.
    pub fn miss_sample(&self) -> usize {
        let siblings =
            if self.terms().is_some() { 0 } else { self.maintainer.plain.siblings(self.home) };
        ((self.tiers.len() + siblings) / 1024).clamp(1, 16)
    }

    fn update_tenant(&mut self, tenant: &Tenant, register: Option<&mut Register>) {
        let (budget, old, class) = (&self.maintainer.budget, self.listing, self.class());
        let reserved = self.sizes.as_ref().map(|sizes| sizes.reserved(&tenant.terms));
        budget.set_reserved(&tenant.terms, reserved.unwrap_or_default());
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
        let is_exact = self.has_expired || self.tiers.len() == 0;
        self.listing = Listing { class, worth, due: if is_exact { due } else { due.min(old.due) } };
        if self.listing != old {
            self.maintainer.tenants.relist(tenant, self.listing, register);
        }
    }

    /// Frees memory that is kept only to save allocating it again.
    pub fn shrink(mut self) {
        Partition::shrink(&mut self);
        self.finish(None);
        self.partition.take_if(|partition| partition.tiers.len() == 0);
    }
}

/// The outlook of whichever limit a tenant will reach first.
fn closer(cache: &Outlook, terms: &Terms) -> Outlook {
    let own = Outlook { limit: terms.cap(), usage: terms.usage(), is_capped: true, siblings: 0 };
    let [own_share, cache_share] =
        [&own, cache].map(|outlook| outlook.fullness().into_iter().fold(0.0, f64::max));
    // Both are a little short of full after an eviction.
    if own_share >= cache_share.min(0.99) { own } else { *cache }
}

impl Deref for Session<'_> {
    type Target = Partition;

    #[inline]
    fn deref(&self) -> &Partition {
        self.partition.as_deref().expect("a session has a partition")
    }
}

impl DerefMut for Session<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Partition {
        self.partition.as_deref_mut().expect("a session has a partition")
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if !self.is_closed {
            self.finish(None);
        }
    }
}
