//! A space: the entries of one key type or one namespace, and the rules for them.

use std::sync::Arc;
use std::time::Duration;

use super::flight::Flight;
use super::{Engine, scramble};
use crate::expiry::nanos;
use crate::sync::{AtomicBool, Ordering::Relaxed};
use crate::table::{Count, KindHandle, Lifetime, Listener, NEVER, Role, Terms};
use crate::{InsertOptions, Priority};

/// What the cache spends on an entry outside the entry's own allocations: its share of the buckets,
/// its node in the policy, its share of the sketch and the ghosts, and the allocator's overhead.
pub(super) const SHARED_BYTES: usize = 72;
/// A timer, for entries with time fields.
const TIMER_BYTES: usize = 12;
/// Below this, the compiler can see that the whole charge fits in an entry's header.
const MAX_PLAIN_BYTES: usize = 1 << 31;

/// What a key and value say of themselves.
pub struct Appraisal {
    /// The key's heap, and the whole value.
    pub bytes: usize,
    pub weight: u64,
    pub priority: Priority,
}

/// It may leave out what the options override.
type Appraiser<K, V> = Box<dyn Fn(&K, &V, &InsertOptions) -> Appraisal + Send + Sync>;
type ExpireAfter<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

/// A space's settings. Those that are not set come from the cache.
pub struct Rules<K, V> {
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
    pub expire_after: Option<ExpireAfter<K, V>>,
    pub refresh_after: Option<u64>,
    pub track_time: bool,
    pub listener: Option<Listener<K, V>>,
}

impl<K, V> Default for Rules<K, V> {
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

pub struct Space<K, V> {
    pub name: Box<str>,
    pub(super) salt: u64,
    pub(super) values: KindHandle<K, V>,
    pub(super) flights: KindHandle<K, Flight<V>>,
    pub(super) rules: Rules<K, V>,
    appraise: Appraiser<K, V>,
    /// Whether the rules can give an entry time fields.
    has_time_rules: bool,
    /// Whether the space has ever had an entry with time fields.
    timed: AtomicBool,
}

impl<K, V> Space<K, V> {
    #[inline(always)]
    pub fn appraiser(&self) -> impl Fn(&K, &V, &InsertOptions) -> Appraisal {
        &*self.appraise
    }

    /// What [`Engine::terms`] would give, if that is [plain](Terms::plain) and needs no clock.
    #[inline(always)]
    pub(super) fn plain_terms(
        &self,
        appraisal: &Appraisal,
        options: &InsertOptions,
    ) -> Option<Terms> {
        let &Appraisal {
            bytes: bytes @ ..MAX_PLAIN_BYTES,
            weight: 1,
            priority: Priority::Standard,
        } = appraisal
        else {
            return None;
        };
        let timeless =
            options.time_to_live.is_none() && !self.has_time_rules && !self.timed.load(Relaxed);
        timeless.then(|| charged::<K, V>(Terms::plain(bytes), options))
    }

    pub fn is_named(&self) -> bool {
        self.values.kind().role == Role::Named
    }
}

/// Turns the size of a key and value into the whole charge for their entry.
#[inline(always)]
fn charged<K, V>(terms: Terms, options: &InsertOptions) -> Terms {
    let arc = (2 * size_of::<usize>()).max(align_of::<V>());
    let timer = if terms.lifetime.is_some() { TIMER_BYTES } else { 0 };
    let whole = terms.size.saturating_add(terms.entry_bytes::<K, V>() + arc + timer + SHARED_BYTES);
    Terms { size: options.size.map_or(whole, |size| size.max(1)), ..terms }
}

impl Engine {
    pub(super) fn new_space<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        name: &str,
        role: Role,
        salt: u64,
        mut rules: Rules<K, V>,
        appraise: Appraiser<K, V>,
    ) -> Arc<Space<K, V>> {
        rules.time_to_live = rules.time_to_live.or(self.time_to_live);
        rules.time_to_idle = rules.time_to_idle.or(self.time_to_idle);
        rules.track_time |= rules.time_to_idle.is_some() || rules.refresh_after.is_some();
        let values = KindHandle::new(&self.table, role, rules.listener.take());
        #[cfg(feature = "metrics")]
        self.stats.enrol(&values.kind().tally);
        let flights = KindHandle::new(&self.table, Role::Flight, None);
        let has_time_rules =
            rules.time_to_live.is_some() || rules.expire_after.is_some() || rules.track_time;
        let timed = AtomicBool::new(false);
        Arc::new(Space {
            name: name.into(),
            salt,
            values,
            flights,
            rules,
            appraise,
            has_time_rules,
            timed,
        })
    }

    pub fn new_namespace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        name: &str,
        rules: Rules<K, V>,
        appraise: Appraiser<K, V>,
    ) -> Arc<Space<K, V>> {
        self.new_space(name, Role::Named, scramble(self.registry.next_number()), rules, appraise)
    }

    /// The time, unless the space has never had a use for it.
    #[inline]
    pub(super) fn now_for<K, V>(&self, space: &Space<K, V>) -> Option<u64> {
        space.timed.load(Relaxed).then(|| self.now())
    }

    /// The terms for a new entry, and [`now_for`](Self::now_for). Runs user code, the clock last.
    #[inline(always)]
    pub(super) fn terms<K, V>(
        &self,
        space: &Space<K, V>,
        (key, value): (&K, &V),
        Appraisal { bytes, weight, priority }: Appraisal,
        options: &InsertOptions,
    ) -> (Terms, Option<u64>) {
        let rules = &space.rules;
        let own_ttl = options.time_to_live.or_else(|| rules.expire_after.as_ref()?(key, value));
        let ttl = own_ttl.map(nanos).or(rules.time_to_live);
        let timed = ttl.is_some() || rules.track_time;
        if timed && !space.timed.load(Relaxed) {
            self.timed.store(true, Relaxed);
            space.timed.store(true, Relaxed);
        }
        let now = self.now_for(space);
        let lifetime = now.filter(|_| timed).map(|now| Lifetime {
            written: now,
            deadline: now.saturating_add(ttl.unwrap_or(NEVER)),
            idle_limit: rules.time_to_idle.unwrap_or(NEVER),
        });
        (charged::<K, V>(Terms { size: bytes, weight, priority, lifetime }, options), now)
    }

    pub fn len_of<K, V>(&self, space: &Space<K, V>) -> usize {
        within(space.values.kind().tally.sum(Count::Entries), self.len())
    }

    pub fn size_of<K, V>(&self, space: &Space<K, V>) -> usize {
        within(space.values.kind().tally.sum(Count::Bytes), self.size())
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
