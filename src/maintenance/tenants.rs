//! A tenant's partition, and the register by which a round finds the tenant that it needs with no search.
//!
//! The register is lazy. A tenant's listing may put it earlier than it belongs, and is corrected when its turn comes.
//!
//! # Orderings
//!
//! A tenant that cannot lock the register pushes its listing to the inbox, and then lowers `next_due` with `Release`. The
//! register's holder raises that by a swap with `Acquire`, and then reads the inbox. So no deadline is lost.

use std::collections::BTreeSet;
use std::ptr;
use std::sync::Arc;

use super::partition::{Class, Listing, Partition, PartitionId};
use super::space::ErasedKeyspace;
use crate::budget::{Minimums, Terms};
use crate::entry::NEVER;
use crate::policy::Worth;
use crate::ring::Inbox;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, Mutex, MutexGuard, Wait, hint};

pub struct Tenant {
    pub home: PartitionId,
    pub terms: Terms,
    /// The partition is freed whenever it is empty.
    pub partition: Mutex<Option<Box<Partition>>>,
    /// As the maintainer's, for its own policy.
    pub wanted_misses: hint::AtomicU8,
    /// Whether it is known that none of its namespace's entries is plain.
    pub has_all: hint::AtomicBool,
}

#[derive(Default)]
pub struct Register {
    tenants: Vec<Option<(Arc<ErasedKeyspace>, Listing)>>,
    vacant: Vec<usize>,
    ranking: BTreeSet<(Class, Worth, PartitionId)>,
    deadlines: BTreeSet<(u64, PartitionId)>,
    pub minimums: Minimums,
}

impl Register {
    /// Makes a keyspace a tenant, unless it is one.
    pub fn enrol<'s>(&mut self, space: &'s Arc<ErasedKeyspace>) -> &'s Tenant {
        space.tenant.get_or_init(|| {
            let index = self.vacant.pop().unwrap_or(self.tenants.len());
            self.tenants.resize_with(self.tenants.len().max(index + 1), || None);
            self.tenants[index] = Some((Arc::clone(space), Listing::EMPTY));
            Box::new(Tenant {
                home: PartitionId::of_tenant(index),
                terms: Terms::new(),
                partition: Mutex::default(),
                wanted_misses: 0.into(),
                has_all: false.into(),
            })
        })
    }

    pub fn strike_off(&mut self, tenant: &Tenant) {
        self.relist(tenant.home, Listing::EMPTY);
        if let Some(index) = tenant.home.tenant_index() {
            self.tenants[index] = None;
            self.vacant.push(index);
        }
        if self.vacant.len() == self.tenants.len() {
            *self = Self::default();
        }
    }

    pub fn space(&self, home: PartitionId) -> Option<&Arc<ErasedKeyspace>> {
        self.tenants.get(home.tenant_index()?)?.as_ref().map(|(space, _)| space)
    }

    pub fn spaces(&self) -> impl Iterator<Item = &Arc<ErasedKeyspace>> {
        self.tenants.iter().flatten().map(|(space, _)| space)
    }

    /// Takes a tenant's news, unless it has been struck off since. `address` tells it from a successor.
    fn hear(&mut self, (home, address, listing): News) {
        if self
            .space(home)
            .and_then(|space| space.tenant())
            .is_some_and(|tenant| ptr::from_ref(tenant).addr() == address)
        {
            self.relist(home, listing);
        }
    }

    fn relist(&mut self, home: PartitionId, new: Listing) {
        let Some((_, listing)) = home.tenant_index().and_then(|index| self.tenants[index].as_mut())
        else {
            return;
        };
        let old = std::mem::replace(listing, new);
        if (old.class, old.worth) != (new.class, new.worth) {
            if let Some(class) = old.class {
                self.ranking.remove(&(class, old.worth, home));
            }
            self.ranking.extend(new.class.map(|class| (class, new.worth, home)));
        }
        if old.due != new.due {
            self.deadlines.remove(&(old.due, home));
            self.deadlines.extend((new.due != NEVER).then_some((new.due, home)));
        }
    }

    /// The tenants of one class, with the least worth first.
    pub fn ranked(&self, class: Class) -> impl Iterator<Item = (Worth, PartitionId)> {
        let all = self.ranking.range((class, Worth(0, i64::MIN), PartitionId::FIRST)..);
        all.take_while(move |(other, ..)| *other == class).map(|&(_, worth, home)| (worth, home))
    }

    /// The first tenant after `cursor` that may have an expired entry. It moves the cursor there.
    pub fn next_due(
        &self,
        cursor: &mut (u64, PartitionId),
        now: u64,
    ) -> Option<Arc<ErasedKeyspace>> {
        let after = (std::ops::Bound::Excluded(*cursor), std::ops::Bound::Unbounded);
        *cursor = *self.deadlines.range(after).next().filter(|(due, _)| *due <= now)?;
        self.space(cursor.1).cloned()
    }

    fn earliest(&self) -> u64 {
        self.deadlines.first().map_or(NEVER, |&(due, _)| due)
    }
}

type News = (PartitionId, usize, Listing);

pub struct Tenants {
    register: Mutex<Register>,
    inbox: Inbox<News>,
    /// No tenant's entry expires before this.
    next_due: AtomicU64,
    pub count: hint::AtomicUsize,
}

impl Tenants {
    pub fn new() -> Self {
        Self {
            register: Mutex::default(),
            inbox: Inbox::default(),
            next_due: AtomicU64::new(NEVER),
            count: 0.into(),
        }
    }

    #[inline]
    pub fn are_any(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    #[inline]
    pub fn next_due(&self) -> u64 {
        self.next_due.load(Relaxed)
    }

    /// `None` if another thread has it and the caller may not wait.
    pub fn lock(&self, wait: Wait) -> Option<MutexGuard<'_, Register>> {
        let mut register = self.register.lock_if(wait)?;
        self.catch_up(&mut register);
        Some(register)
    }

    fn catch_up(&self, register: &mut Register) {
        if !self.inbox.is_empty() {
            self.inbox.take_all().into_iter().for_each(|news| register.hear(news));
        }
    }

    /// Raises `next_due` as far as the register allows.
    pub fn review_next_due(&self, register: &mut Register) {
        if register.earliest() != self.next_due() {
            self.next_due.swap(register.earliest(), Acquire);
            self.catch_up(register);
            self.next_due.fetch_min(register.earliest(), Relaxed);
        }
    }

    /// Lists a tenant anew, under the lock of its partition. The caller gives the register if it has that. It never waits.
    pub fn relist(&self, tenant: &Tenant, listing: Listing, register: Option<&mut Register>) {
        let news = (tenant.home, ptr::from_ref(tenant).addr(), listing);
        match register {
            Some(register) => {
                self.catch_up(register);
                register.hear(news);
            }
            None => match self.lock(Wait::Never) {
                Some(mut register) => register.hear(news),
                None => self.inbox.push(news),
            },
        }
        if listing.due != NEVER {
            self.next_due.fetch_min(listing.due, Release);
        }
    }
}
