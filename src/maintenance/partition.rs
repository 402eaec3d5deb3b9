//! One partition: a policy's entries and their timers. Each entry is in one at most, and says which.

use std::sync::Arc;

use super::space::ErasedKeyspace;
use super::timers::Timers;
use crate::Priority;
use crate::arena::Slot;
use crate::budget::Sizes;
use crate::entry::{ErasedEntry, NEVER, Resident};
use crate::policy::{Commons, Exit, Item, Lineage, Quota, Standing, Tiers, Usage, Worth};
use crate::table::Victim;

/// The most partitions that plain entries can have.
pub const MAX_PLAIN: usize = 64;
/// This many of a tenant's arrivals make a batch, and so does a quarter of its entries.
const MAX_WAITING: usize = 16;

/// What an entry has for its partition while it is in none, and while it is in its tenant's.
const NOWHERE: u8 = 0;
const IN_TENANT: u8 = u8::MAX;
/// The low bit of an entry's place: whether a hit should queue an event. The other bits are its slot.
const WATCHED: u32 = 1;

/// Names a partition. The plain ones come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartitionId(pub u32);

impl PartitionId {
    /// It has all plain entries that are not standard, and those of a classic policy.
    pub const FIRST: PartitionId = PartitionId(0);

    pub fn of_tenant(index: usize) -> PartitionId {
        PartitionId((MAX_PLAIN + index) as u32)
    }

    #[inline]
    pub fn tenant_index(self) -> Option<usize> {
        (self.0 as usize).checked_sub(MAX_PLAIN)
    }

    /// Where the entry is. Only that partition's lock keeps it there.
    #[inline]
    pub fn of(entry: ErasedEntry<'_>) -> Option<PartitionId> {
        match entry.partition() {
            NOWHERE => None,
            IN_TENANT => ErasedKeyspace::of(entry).tenant().map(|tenant| tenant.home),
            plain => Some(PartitionId(u32::from(plain) - 1)),
        }
    }

    #[inline]
    fn mark(self) -> u8 {
        if self.tenant_index().is_some() { IN_TENANT } else { self.0 as u8 + 1 }
    }

    /// Says that the entry is about to be here. `apply` argues the orderings.
    #[inline]
    pub fn claim(self, entry: ErasedEntry<'_>) {
        entry.set_partition(self.mark());
    }

    /// For an entry that is plain, or that is of this tenant.
    #[inline]
    pub fn has(self, entry: ErasedEntry<'_>) -> bool {
        entry.partition() == self.mark()
    }
}

#[inline]
pub fn disclaim(entry: ErasedEntry<'_>) {
    entry.set_partition(NOWHERE);
    entry.set_place(0);
}

#[inline]
pub fn slot_of(entry: ErasedEntry<'_>) -> Slot {
    entry.place() >> 1
}

/// The entry's slot, if its policy wants to hear of hits.
#[inline]
pub fn watched_slot(entry: ErasedEntry<'_>) -> Option<Slot> {
    Some(entry.place()).filter(|place| place & WATCHED != 0).map(|place| place >> 1)
}

#[inline]
pub fn usage_of(residents: &[Resident]) -> Usage {
    Usage {
        entries: residents.len(),
        bytes: residents.iter().map(|resident| resident.entry().size() as u128).sum(),
    }
}

impl Item for Resident {
    #[inline]
    fn hash(&self) -> u64 {
        self.entry().hash().bits()
    }

    #[inline]
    fn size(&self) -> usize {
        self.entry().size()
    }

    #[inline]
    fn weight(&self) -> u64 {
        self.entry().relative_weight()
    }

    #[inline]
    fn priority(&self) -> Priority {
        self.entry().priority()
    }

    #[inline]
    fn is_visited(&self) -> bool {
        self.entry().is_visited()
    }

    #[inline]
    fn take_visited(&self) -> bool {
        let is_visited = self.entry().is_visited();
        if is_visited {
            self.entry().clear_visit();
        }
        is_visited
    }

    #[inline]
    fn set_place(&self, slot: Slot, watched: bool) {
        self.entry().set_place(slot << 1 | if watched { WATCHED } else { 0 });
    }

    #[inline]
    fn prefetch(&self) {
        ErasedEntry::prefetch(self.entry().as_ptr().as_ptr());
    }
}

/// Tenants give up entries in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    /// The lowest that it has.
    pub priority: Priority,
    /// Whether it is within its minimum.
    pub is_covered: bool,
}

/// What the register knows of a tenant's partition.
#[derive(Clone, Copy, PartialEq)]
pub struct Listing {
    /// `None` if it has nothing to evict.
    pub class: Option<Class>,
    /// That of its next victim, or less.
    pub worth: Worth,
    /// No entry expires before this.
    pub due: u64,
}

impl Listing {
    /// The worth of a partition that has not been asked for a victim.
    pub const UNKNOWN: Worth = Worth(0, i64::MIN);
    pub const EMPTY: Listing = Listing { class: None, worth: Self::UNKNOWN, due: NEVER };
}

/// Entries are added once they have been [claimed](Home::claim).
pub struct Partition {
    pub tiers: Tiers<Resident>,
    /// A tenant's standard arrivals, which wait here until its policy is needed or they make a batch.
    waiting: Vec<Resident>,
    /// The highest weight that a standard arrival has had.
    top_weight: u64,
    pub timers: Timers,
    /// Kept for a tenant that has a minimum.
    pub sizes: Option<Sizes>,
    /// What the register has for it, or is about to, if it is a tenant's.
    pub listing: Listing,
    /// It is empty between calls.
    chosen: Vec<Resident>,
}

impl Partition {
    pub fn new(commons: &Arc<Commons>, lineage: Lineage) -> Box<Self> {
        let tiers = Tiers::new(Arc::clone(commons), lineage);
        Box::new(Self {
            tiers,
            waiting: Vec::new(),
            top_weight: 0,
            timers: Timers::default(),
            sizes: None,
            listing: Listing::EMPTY,
            chosen: Vec::new(),
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.tiers.len() + self.waiting.len()
    }

    /// Whether it has an entry of this priority.
    #[inline]
    pub fn has_any(&self, priority: Priority) -> bool {
        self.tiers.usage()[priority as usize].entries > 0
            || priority == Priority::Standard && !self.waiting.is_empty()
    }

    #[inline]
    pub fn keep_sizes(&mut self, is_wanted: bool) {
        if is_wanted != self.sizes.is_some() {
            self.sizes = is_wanted.then(Sizes::default);
            if let Some(sizes) = &mut self.sizes {
                self.tiers
                    .items()
                    .chain(&self.waiting)
                    .for_each(|resident| sizes.add(resident.entry().into()));
            }
        }
    }

    #[inline(always)]
    fn welcome(&mut self, resident: &Resident) {
        self.timers.schedule(resident);
        if let Some(sizes) = &mut self.sizes {
            sizes.add(resident.entry().into());
        }
    }

    #[inline(always)]
    fn see_off(&mut self, resident: Resident) -> Victim {
        disclaim(resident.entry());
        if let Some(sizes) = &mut self.sizes {
            sizes.remove(resident.entry().into());
        }
        Victim { timer: self.timers.cancel(resident.entry()), resident }
    }

    /// Takes all of `residents`, which have one priority. Unless `has_timers` is set, none has time fields.
    #[inline]
    pub fn insert_all(&mut self, residents: &mut Vec<Resident>, has_timers: bool) {
        if self.sizes.is_some() || has_timers {
            residents.iter().for_each(|resident| self.welcome(resident));
        }
        self.tiers.insert_all(residents);
    }

    /// Takes all of `residents`, which are standard, and leaves the policy as it is. Returns whether the policy
    /// should have them now: they make a batch, or one is lighter than an earlier one, and may be the next victim.
    #[inline]
    pub fn keep_waiting(&mut self, residents: &mut Vec<Resident>) -> bool {
        let mut is_lighter = false;
        for resident in residents.drain(..) {
            self.top_weight = self.top_weight.max(resident.weight());
            is_lighter |= resident.weight() < self.top_weight;
            self.welcome(&resident);
            self.waiting.push(resident);
        }
        is_lighter || self.waiting.len() >= (self.tiers.len() / 4).min(MAX_WAITING)
    }

    /// What those that are waiting take.
    #[inline]
    pub fn waiting(&self) -> Usage {
        usage_of(&self.waiting)
    }

    /// Returns whether there were any.
    #[inline]
    pub fn insert_waiting(&mut self) -> bool {
        let are_any = !self.waiting.is_empty();
        if are_any {
            self.tiers.insert_all(&mut self.waiting);
            self.waiting.shrink_to(2 * MAX_WAITING);
        }
        are_any
    }

    pub fn restore(&mut self, resident: Resident, standing: Standing) {
        self.welcome(&resident);
        self.tiers.restore(resident, standing);
    }

    /// Puts `new` in the place of the entry at `slot`, which has the same priority.
    pub fn replace(&mut self, slot: Slot, new: Resident) -> Victim {
        self.welcome(&new);
        let old = self.tiers.replace(slot, new);
        self.see_off(old)
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot, exit: Exit) -> Victim {
        let resident = self.tiers.remove(slot, exit);
        self.see_off(resident)
    }

    /// Adds victims of one priority until the quota is met, or there is none.
    pub fn evict(&mut self, priority: Priority, quota: &mut Quota, victims: &mut Vec<Victim>) {
        let Self { tiers, timers, sizes, chosen, .. } = self;
        tiers.evict(priority, quota, chosen);
        if let Some(sizes) = sizes {
            chosen.iter().for_each(|resident| sizes.remove(resident.entry().into()));
        }
        victims.extend(chosen.drain(..).map(|resident| {
            disclaim(resident.entry());
            Victim { timer: timers.cancel(resident.entry()), resident }
        }));
        chosen.shrink_to(4 + tiers.len() / 4);
    }

    /// Frees memory that is kept only to save allocating it again.
    pub fn shrink(&mut self) {
        self.chosen = Vec::new();
        self.timers.shrink();
    }
}
