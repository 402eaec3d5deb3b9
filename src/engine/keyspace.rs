//! A keyspace: the entries of one key type or one namespace, and the rules for them.

use std::sync::Arc;
use std::time::Duration;

use super::journal::Journal;
use crate::budget::{Budget, Share};
use crate::entry::{Attributes, Explicit, KindHandle, KindSettings, Lifespan, Listener, NEVER};
use crate::expiry::{TimeSource, nanos};
use crate::maintenance::{ErasedKeyspace, Maintainer};
use crate::reclaim::{Count, Counters};
use crate::table::Table;
use crate::{InsertOptions, Priority};

/// What the cache spends on an entry outside the entry's own allocations: its share of the buckets,
/// its cell in the policy, its share of the sketch and the ghosts, and the allocator's overhead.
const SHARED_BYTES: usize = 72;
/// A timer's cell in its wheel, for entries with time fields.
const TIMER_BYTES: usize = size_of::<usize>();
/// A share of a tenant's own partition, which is less dense than a large one.
const TENANT_BYTES: usize = 40;
/// Below this, the compiler can see that the whole charge fits in an entry's header.
const MAX_PLAIN_BYTES: usize = 60_000;

/// What a key and value say of themselves.
pub struct Measurement {
    pub size: Size,
    pub weight: u64,
    pub priority: Priority,
}

#[derive(Clone, Copy)]
pub enum Size {
    /// The key's heap and the whole value, to which the cache adds its overhead.
    Contents(usize),
    /// The entry's whole charge.
    Charge(usize),
}

/// It applies the options, and so can leave out what they override.
pub type Measure<K, V> = Box<dyn Fn(&K, &V, &InsertOptions) -> Measurement + Send + Sync>;
type ExpireAfter<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

/// A keyspace's settings. Times are in nanoseconds.
pub struct KeyspaceConfig<K, V> {
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
    pub expire_after: Option<ExpireAfter<K, V>>,
    pub refresh_after: Option<u64>,
    pub retry_refresh_after: Option<u64>,
    pub weigh_by_load_time: bool,
    pub track_time: bool,
    pub expiry_tolerance: u64,
    pub drop_eagerly: bool,
    pub listener: Option<Listener<K, V>>,
    pub notify_on_drop: bool,
    pub owns_cache: bool,
    pub share: Share,
}

impl<K, V> Default for KeyspaceConfig<K, V> {
    fn default() -> Self {
        Self {
            time_to_live: None,
            time_to_idle: None,
            expire_after: None,
            refresh_after: None,
            retry_refresh_after: None,
            weigh_by_load_time: false,
            track_time: false,
            expiry_tolerance: 0,
            drop_eagerly: false,
            listener: None,
            notify_on_drop: true,
            owns_cache: false,
            share: Share::ANY,
        }
    }
}

/// The settings that its kind does not have. Times are in nanoseconds.
pub struct Rules<K, V> {
    /// [`NEVER`] if there is none.
    pub time_to_live: u64,
    expire_after: Option<ExpireAfter<K, V>>,
    pub retry_refresh_after: Option<u64>,
    pub weigh_by_load_time: bool,
    pub notify_on_drop: bool,
    /// Whether they can give an entry time fields, and whether they give those to every entry.
    pub use_time: bool,
    time_all: bool,
    /// Whether the keyspace was made with a cache of its own, whose limit on entries it then speaks for.
    pub owns_cache: bool,
}

/// What sets a keyspace apart from the others in its cache.
#[derive(Clone, Copy)]
pub struct Identity {
    /// Whether it is a key type's, and not a namespace's.
    pub by_type: bool,
    /// Odd.
    pub salt: u64,
    pub preferred_row: usize,
}

pub struct Keyspace<K, V> {
    pub(super) salt: u64,
    pub(super) kind: KindHandle<K, V>,
    pub rules: Rules<K, V>,
    pub(super) measure: Measure<K, V>,
    /// That of `erased`, one step nearer.
    pub(super) table: Arc<Table>,
    /// What maintenance knows of it.
    pub(super) erased: Arc<ErasedKeyspace>,
    pub(super) journal: Journal,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Keyspace<K, V> {
    pub(super) fn new(
        maintainer: &Maintainer,
        name: &str,
        identity: Identity,
        mut config: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Self {
        config.track_time |= config.time_to_idle.is_some() || config.refresh_after.is_some();
        if config.listener.is_some() || std::mem::needs_drop::<(K, V)>() {
            maintainer.expect_callbacks();
        }
        let settings = KindSettings {
            by_type: identity.by_type,
            idle_limit: config.time_to_idle.unwrap_or(NEVER),
            refresh_after: config.refresh_after,
            tracks_time: config.track_time,
            tolerance: config.expiry_tolerance,
            drops_eagerly: config.drop_eagerly,
            preferred_row: identity.preferred_row,
        };
        let table = if identity.by_type {
            Arc::clone(maintainer.table())
        } else {
            Arc::new(Table::new(maintainer.domain()))
        };
        let erased = ErasedKeyspace::new(name, Arc::clone(&table));
        let time_all = config.time_to_live.is_some() || config.track_time;
        let rules = Rules {
            time_to_live: config.time_to_live.unwrap_or(NEVER),
            use_time: time_all || config.expire_after.is_some(),
            time_all,
            expire_after: config.expire_after,
            retry_refresh_after: config.retry_refresh_after,
            weigh_by_load_time: config.weigh_by_load_time,
            notify_on_drop: config.notify_on_drop,
            owns_cache: config.owns_cache,
        };
        Self {
            salt: identity.salt,
            kind: KindHandle::new(
                maintainer.domain(),
                table.id(),
                settings,
                config.listener.take(),
                Arc::clone(&erased),
            ),
            table,
            erased,
            journal: Journal::default(),
            rules,
            measure,
        }
    }
}

impl<K, V> Keyspace<K, V> {
    pub fn name(&self) -> &str {
        &self.erased.name
    }

    pub fn is_named(&self) -> bool {
        !self.kind.kind().settings.by_type
    }

    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        &self.kind.kind().counters
    }

    /// What [`attributes`](Self::attributes) would give, if that is [plain](Attributes::plain) and needs no clock.
    #[inline(always)]
    pub(super) fn plain_attributes(
        &self,
        measurement: &Measurement,
        options: &InsertOptions,
    ) -> Option<Attributes> {
        let &Measurement { size, weight: 1, priority: Priority::Standard } = measurement else {
            return None;
        };
        let (Size::Contents(..MAX_PLAIN_BYTES) | Size::Charge(..MAX_PLAIN_BYTES)) = size else {
            return None;
        };
        (options.time_to_live.is_none() && !self.rules.use_time && self.erased.terms().is_none())
            .then(|| self.charged(Attributes::plain(0), size, options))
    }

    /// The attributes of a new entry. It runs user code, the clock last.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn attributes(
        &self,
        time: &TimeSource,
        key: &K,
        value: &V,
        measurement: Measurement,
        options: &InsertOptions,
    ) -> Attributes {
        let Measurement { size, weight, priority } = measurement;
        let own_ttl =
            options.time_to_live.or_else(|| self.rules.expire_after.as_ref()?(key, value));
        let ttl = own_ttl.map_or(self.rules.time_to_live, nanos);
        let lifespan = (own_ttl.is_some() || self.rules.time_all).then(|| {
            time.start_using();
            let now = time.now();
            Lifespan { written: now, deadline: now.saturating_add(ttl) }
        });
        self.charged(
            Attributes {
                weight,
                priority,
                lifespan,
                has_tenant: self.erased.terms().is_some(),
                ..Attributes::plain(0)
            },
            size,
            options,
        )
    }

    /// Fills in the whole charge, and what the options asked for.
    #[inline(always)]
    fn charged(&self, attributes: Attributes, size: Size, options: &InsertOptions) -> Attributes {
        let arc = (2 * size_of::<usize>()).max(align_of::<V>());
        let timer = if attributes.lifespan.is_some() { TIMER_BYTES } else { 0 };
        let size = match size {
            Size::Contents(bytes) => {
                let tenant = if attributes.has_tenant { TENANT_BYTES } else { 0 };
                // An entry that is wide only for its size is too large for that to matter.
                bytes.saturating_add(
                    attributes.entry_bytes(&self.kind) + arc + timer + tenant + SHARED_BYTES,
                )
            }
            Size::Charge(charge) => charge.max(1),
        };
        let explicit = Explicit {
            size: options.size.is_some(),
            weight: options.weight.is_some(),
            priority: options.priority.is_some(),
            time_to_live: options.time_to_live.is_some(),
        };
        Attributes { size, explicit, ..attributes }
    }

    pub fn share(&self) -> Share {
        self.erased.share()
    }

    pub fn len(&self, budget: &Budget) -> usize {
        len_of(self.counters(), budget)
    }

    pub fn size(&self, budget: &Budget) -> usize {
        size_of_entries(self.counters(), budget)
    }

    /// Whether there was a moment in the call at which it had no entry and no running load. Call this
    /// [steadily](Counters::steadily).
    pub(super) fn was_vacant(&self) -> bool {
        let total =
            |counts: [Count; 2]| counts.map(|count| self.counters().sum(count)).iter().sum::<u64>();
        // None of these goes down, so summing what has left first can only overstate what is there. That holds
        // because whatever takes another's place is counted in before the other is counted out.
        let gone = total([Count::Removed, Count::PlaceholdersRemoved]);
        total([Count::PlaceholdersAdded, Count::Added]) == gone
    }

    /// As [`was_vacant`](Self::was_vacant), but false where that would have to wait.
    pub(super) fn is_surely_vacant(&self) -> bool {
        self.counters().try_steadily(|| self.was_vacant()) == Some(true)
    }
}

pub(super) fn len_of(counters: &Counters, budget: &Budget) -> usize {
    let removed = counters.sum(Count::Removed);
    within(counters.sum(Count::Added).wrapping_sub(removed), budget.len())
}

pub(super) fn size_of_entries(counters: &Counters, budget: &Budget) -> usize {
    within(counters.sum(Count::Bytes), budget.size())
}

/// A sum over threads, held within `0..=whole`. While others count, it can stray outside.
pub(super) fn within(sum: u64, whole: usize) -> usize {
    match usize::try_from(sum) {
        Ok(sum) if sum <= whole => sum,
        _ if (sum as i64) < 0 => 0,
        _ => whole,
    }
}
