//! A space: the entries of one key type or one namespace, and the rules for them.

use std::sync::Arc;
use std::time::Duration;

use crate::entry::{Attributes, KindHandle, Lifespan, Listener, NEVER, Role, SHARED_BYTES};
use crate::expiry::{TimeSource, nanos};
use crate::maintenance::Totals;
use crate::reclaim::{Count, Domain};
use crate::sync::{AtomicBool, Ordering::Relaxed};
use crate::{InsertOptions, Priority};

/// A timer, for entries with time fields.
const TIMER_BYTES: usize = 12;
/// Below this, the compiler can see that the whole charge fits in an entry's header.
const MAX_PLAIN_BYTES: usize = 1 << 31;

/// What a key and value say of themselves.
pub struct Measurement {
    /// The key's heap, and the whole value.
    pub bytes: usize,
    pub weight: u64,
    pub priority: Priority,
}

/// It may leave out what the options override.
pub type Measure<K, V> = Box<dyn Fn(&K, &V, &InsertOptions) -> Measurement + Send + Sync>;
/// What stands in the table for a running load. The engine does not look inside it.
pub type Placeholder = Arc<dyn std::any::Any + Send + Sync>;
type ExpireAfter<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

/// A space's settings. Those that are not set come from the cache.
pub struct KeyspaceConfig<K, V> {
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
    pub expire_after: Option<ExpireAfter<K, V>>,
    pub refresh_after: Option<u64>,
    pub track_time: bool,
    pub listener: Option<Listener<K, V>>,
}

impl<K, V> Default for KeyspaceConfig<K, V> {
    fn default() -> Self {
        Self {
            time_to_live: None,
            time_to_idle: None,
            expire_after: None,
            refresh_after: None,
            track_time: false,
            listener: None,
        }
    }
}

pub struct Keyspace<K, V> {
    pub name: Box<str>,
    pub(super) salt: u64,
    pub(super) values: KindHandle<K, V>,
    pub(super) flights: KindHandle<K, Placeholder>,
    pub(super) rules: KeyspaceConfig<K, V>,
    measure: Measure<K, V>,
    /// Whether the rules can give an entry time fields.
    has_time_rules: bool,
    /// Whether the space has ever had an entry with time fields.
    timed: AtomicBool,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Keyspace<K, V> {
    pub(super) fn new(
        domain: &Domain,
        name: &str,
        role: Role,
        salt: u64,
        mut rules: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Self {
        rules.track_time |= rules.time_to_idle.is_some() || rules.refresh_after.is_some();
        Self {
            name: name.into(),
            salt,
            values: KindHandle::new(domain, role, rules.listener.take()),
            flights: KindHandle::new(domain, Role::Flight, None),
            has_time_rules: rules.time_to_live.is_some()
                || rules.expire_after.is_some()
                || rules.track_time,
            rules,
            measure,
            timed: AtomicBool::new(false),
        }
    }
}

impl<K, V> Keyspace<K, V> {
    #[inline(always)]
    pub fn appraiser(&self) -> impl Fn(&K, &V, &InsertOptions) -> Measurement {
        &*self.measure
    }

    /// What [`Self::attributes`] would give, if that is [plain](Attributes::plain) and needs no clock.
    #[inline(always)]
    pub(super) fn plain_attributes(
        &self,
        measurement: &Measurement,
        options: &InsertOptions,
    ) -> Option<Attributes> {
        let &Measurement {
            bytes: bytes @ ..MAX_PLAIN_BYTES,
            weight: 1,
            priority: Priority::Standard,
        } = measurement
        else {
            return None;
        };
        let timeless =
            options.time_to_live.is_none() && !self.has_time_rules && !self.timed.load(Relaxed);
        timeless.then(|| charged::<K, V>(Attributes::plain(bytes), options))
    }

    pub fn is_named(&self) -> bool {
        self.values.kind().role == Role::Named
    }
}

/// Turns the size of a key and value into the whole charge for their entry.
#[inline(always)]
fn charged<K, V>(attributes: Attributes, options: &InsertOptions) -> Attributes {
    let arc = (2 * size_of::<usize>()).max(align_of::<V>());
    let timer = if attributes.lifespan.is_some() { TIMER_BYTES } else { 0 };
    let whole = attributes
        .size
        .saturating_add(attributes.entry_bytes::<K, V>() + arc + timer + SHARED_BYTES);
    Attributes { size: options.size.map_or(whole, |size| size.max(1)), ..attributes }
}

impl<K, V> Keyspace<K, V> {
    /// The time, unless the space has never had a use for it.
    #[inline]
    pub(super) fn now(&self, time: &TimeSource) -> Option<u64> {
        self.timed.load(Relaxed).then(|| time.now())
    }

    /// The attributes for a new entry, and [`now`](Self::now). Runs user code, the clock last.
    #[inline(always)]
    pub(super) fn attributes(
        &self,
        time: &TimeSource,
        key: &K,
        value: &V,
        Measurement { bytes, weight, priority }: Measurement,
        options: &InsertOptions,
    ) -> (Attributes, Option<u64>) {
        let rules = &self.rules;
        let own_ttl = options.time_to_live.or_else(|| rules.expire_after.as_ref()?(key, value));
        let ttl = own_ttl.map(nanos).or(rules.time_to_live);
        let timed = ttl.is_some() || rules.track_time;
        if timed && !self.timed.load(Relaxed) {
            time.start_using();
            self.timed.store(true, Relaxed);
        }
        let now = self.now(time);
        let lifespan = now.filter(|_| timed).map(|now| Lifespan {
            written: now,
            deadline: now.saturating_add(ttl.unwrap_or(NEVER)),
            idle_limit: rules.time_to_idle.unwrap_or(NEVER),
        });
        (charged::<K, V>(Attributes { size: bytes, weight, priority, lifespan }, options), now)
    }

    pub fn len(&self, totals: Totals<'_>) -> usize {
        within(self.values.kind().counters.sum(Count::Entries), totals.len())
    }

    pub fn size(&self, totals: Totals<'_>) -> usize {
        within(self.values.kind().counters.sum(Count::Bytes), totals.size())
    }
}

/// A sum over lanes, held within `0..=whole`. While others count, it can stray outside.
pub(super) fn within(sum: u64, whole: usize) -> usize {
    match usize::try_from(sum) {
        Ok(sum) if sum <= whole => sum,
        _ if sum.cast_signed() < 0 => 0,
        _ => whole,
    }
}

pub(super) fn is_stale<K, V>(
    space: &Keyspace<K, V>,
    entry: crate::entry::ErasedEntry<'_>,
    now: impl FnOnce() -> Option<u64>,
) -> bool {
    let Some((after, times)) = space.rules.refresh_after.zip(entry.times()) else { return false };
    now().is_some_and(|now| times.age(now) >= after)
}
