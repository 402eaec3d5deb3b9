//! All that one cache has, and how a read is recorded.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::attachment::Attachment;
use super::events::Events;
use super::leftovers::Leftovers;
use super::partition::PartitionId;
use super::plain::Plain;
use super::purge::Purges;
use super::reads::{Read, ReadEvent};
use super::space::ErasedKeyspace;
use super::tenants::Tenants;
use crate::Maintenance;
use crate::budget::Budget;
use crate::entry::{EntryHandle, ErasedEntry, KeyHash, NEVER};
use crate::expiry::{Clock, TimeSource};
use crate::forecast::Tap;
use crate::notify::Notifier;
use crate::policy::{Commons, Settings, Usage};
use crate::reclaim::{Allowance, Domain, Local};
use crate::ring::{Inbox, Offer, ReadRings};
use crate::sync::{AtomicU32, MODEL, Ordering::Relaxed, Wait, hint};
use crate::table::Table;

const MAX_STRIPES: usize = 64;
/// The least backlog of garbage that writers have to see to.
const MIN_ALLOWANCE: Allowance = Allowance { bytes: 384 << 10, values: 32 };
/// With this much tolerance, half of it covers the coarse clock's lag.
const COARSE_TOLERANCE: u64 = 40_000_000;

/// What a [`Maintainer`] is built from.
pub struct MaintainerConfig {
    pub max_size: usize,
    pub max_entries: usize,
    pub shards: Option<usize>,
    pub policy: Settings,
    pub maintenance: Maintenance,
    /// `None` for the system's.
    pub clock: Option<Box<dyn Clock>>,
}

/// Growth that its writer has not been able to make room for. `round` argues who does.
#[derive(Clone)]
pub(super) struct Unpaid {
    /// The keyspace whose cap it counts towards.
    pub space: Option<Arc<ErasedKeyspace>>,
    pub growth: Usage,
}

pub struct Maintainer {
    hasher: ahash::RandomState,
    /// The table of the key types.
    table: Arc<Table>,
    time: TimeSource,
    mode: Maintenance,
    /// Whether the policy needs every hit and every write.
    is_exact: bool,
    /// The highest tag whose misses the plain partitions want to hear of. It is usually 0, which no key has.
    pub(super) wanted_misses: hint::AtomicU8,
    tap: Tap,
    pub(super) reads: ReadRings,
    pub(super) events: Events,
    pub(super) budget: Budget,
    /// No entry in a partition expired before this, as of the last round.
    pub(super) next_due: hint::AtomicU64,
    pub(super) unpaid: Inbox<Unpaid>,
    /// How many times debts have been left there.
    pub(super) handovers: AtomicU32,
    /// Entries that have been killed, and that are still linked because their chains were locked.
    pub(super) dead: Inbox<EntryHandle>,
    pub(super) leftovers: Arc<Leftovers>,
    pub(super) commons: Arc<Commons>,
    pub(super) plain: Plain,
    pub(super) purges: Purges,
    pub(super) tenants: Tenants,
    pub(super) notifier: CachePadded<Notifier>,
    attachment: OnceLock<Box<dyn Attachment>>,
    domain: Domain,
}

impl Maintainer {
    pub fn new(config: MaintainerConfig, hasher: ahash::RandomState) -> Self {
        static CORES: OnceLock<usize> = OnceLock::new();
        let count_cores = || std::thread::available_parallelism().map_or(4, usize::from);
        let cores = if MODEL { 1 } else { *CORES.get_or_init(count_cores) };
        let (domain, is_exact) = (Domain::new(), config.policy.policy.is_exact());
        let maintainer = Self {
            hasher,
            table: Arc::new(Table::new(&domain)),
            time: TimeSource::new(config.clock),
            mode: config.maintenance,
            is_exact,
            wanted_misses: 0.into(),
            tap: Tap::default(),
            reads: ReadRings::new(cores.min(MAX_STRIPES)),
            events: Events::new(&domain),
            budget: Budget::default(),
            next_due: NEVER.into(),
            unpaid: Inbox::default(),
            handovers: AtomicU32::new(0),
            dead: Inbox::default(),
            leftovers: Arc::default(),
            commons: Commons::new(config.policy),
            plain: Plain::new(if is_exact { Some(1) } else { config.shards }, cores),
            purges: Purges::default(),
            tenants: Tenants::new(),
            notifier: CachePadded::new(Notifier::new(
                config.maintenance == Maintenance::Background,
            )),
            attachment: OnceLock::new(),
            domain,
        };
        maintainer
            .budget
            .set_limit(Usage { entries: config.max_entries, bytes: config.max_size as u128 });
        maintainer.update_allowance();
        if is_exact || MODEL {
            maintainer.reads.open();
        }
        maintainer
    }

    #[inline]
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// The table of the key types.
    #[inline]
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    #[inline]
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    #[inline]
    pub fn time(&self) -> &TimeSource {
        &self.time
    }

    /// Where calls report to a forecast.
    #[inline]
    pub fn tap(&self) -> &Tap {
        &self.tap
    }

    pub fn settings(&self) -> &Settings {
        &self.commons.settings
    }

    #[inline]
    pub fn mode(&self) -> Maintenance {
        self.mode
    }

    /// Whether the policy needs every hit and every write.
    #[inline]
    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    /// `salt` is odd, and keeps one keyspace's order from being another's.
    #[inline(always)]
    #[expect(
        clippy::manual_hash_one,
        reason = "ahash may specialise `hash_one`, and then hashes a key unlike its borrowed form"
    )]
    pub fn hash(&self, salt: u64, key: &(impl Hash + ?Sized)) -> KeyHash {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        KeyHash::new(hasher.finish().wrapping_mul(salt))
    }

    /// It is empty until a feature needs it.
    pub fn attachment(&self) -> &OnceLock<Box<dyn Attachment>> {
        &self.attachment
    }

    /// Says that the attachment is due sooner than it was.
    pub fn reschedule_attachment(&self) {
        self.time.start_using();
        self.leftovers.note();
    }

    /// Drops up to `limit` of the attachment's things that are due. Returns whether any were due.
    pub fn expire_attachment(&self, limit: usize, wait: Wait) -> bool {
        let Some(attachment) = self.attachment.get() else { return false };
        let due = attachment.next_due();
        let now = (due != NEVER).then(|| self.time.now_for_maintenance()).flatten();
        now.filter(|&now| due <= now).map(|now| attachment.drop_due(now, limit, wait)).is_some()
    }

    /// Whether there may be entries that have expired or been invalidated.
    pub fn may_have_lapsed(&self) -> bool {
        self.time.is_used() || self.purges.are_any()
    }

    /// No entry in a partition expires before this.
    pub(super) fn filed_due(&self) -> u64 {
        self.plain.next_due().min(self.tenants.next_due())
    }

    /// Says that the cache may hold something whose removal runs user code, which should not be put off.
    pub fn expect_callbacks(&self) {
        self.leftovers.watch();
    }

    /// Works out how much garbage may wait to be freed, beside a full cache.
    pub(super) fn update_allowance(&self) {
        let bytes = match self.budget.max_size() {
            // Rounded, so that it seldom changes.
            usize::MAX => (self.budget.size() as u64 / 2 + (8 << 20)) >> 20 << 20,
            max_size => max_size as u64 / 32 + MIN_ALLOWANCE.bytes,
        };
        let values = self
            .budget
            .max_entries()
            .map_or(u64::MAX, |limit| limit as u64 / 16 + MIN_ALLOWANCE.values);
        self.domain.collector().set_allowance(Allowance { bytes, values });
    }

    /// Whether the entries and the garbage together are over a limit and its allowance.
    pub(super) fn is_bound_at_stake(&self) -> bool {
        let collector = self.domain.collector();
        let (backlog, allowance) = (collector.backlog(), collector.allowance());
        let room = self.budget.limit().minus(self.budget.usage());
        u128::from(backlog.bytes.saturating_sub(allowance.bytes)) > room.bytes
            || backlog.values.saturating_sub(allowance.values) > room.entries as u64
    }

    /// Counts a use of an entry, unless it has expired. Returns the time if the entry is live, which is
    /// precise if its keyspace tracks time and has no tolerance, and 0 if it has no time fields.
    #[inline(always)]
    pub fn record_hit(&self, local: Local<'_>, entry: ErasedEntry<'_>) -> Option<u64> {
        let now = if entry.is_timed() { self.touch(entry)? } else { 0 };
        self.record_use(local, entry);
        Some(now)
    }

    #[inline(never)]
    fn touch(&self, entry: ErasedEntry<'_>) -> Option<u64> {
        let (times, settings) = (entry.times()?, &entry.kind().settings);
        if !settings.tracks_time {
            if let Some(now) = self.time.coarse_now_if_well_before(times.deadline()) {
                times.touch_coarsely(now);
                return Some(now);
            }
        } else if settings.tolerance > 0 {
            let is_coarse = settings.tolerance >= COARSE_TOLERANCE;
            let coarse =
                is_coarse.then(|| self.time.coarse_now_if_well_before(times.due())).flatten();
            let now = coarse.unwrap_or_else(|| self.time.now());
            return times
                .touch_within(now, now, settings.tolerance / 2)
                .then_some(now)
                .or_else(|| times.touch(now).then_some(now));
        }
        Some(self.time.now()).filter(|&now| times.touch(now))
    }

    /// Tells the policy of a use.
    #[inline(always)]
    pub fn record_use(&self, local: Local<'_>, entry: ErasedEntry<'_>) {
        if !entry.is_visited() {
            self.record_first_use(local, entry);
        }
    }

    #[inline(never)]
    fn record_first_use(&self, local: Local<'_>, entry: ErasedEntry<'_>) {
        // An exact policy takes the mark to mean that an event was lost.
        if !self.is_exact {
            entry.visit();
        }
        let event = Read::hit(entry)
            .and_then(|read| Some(ReadEvent { home: PartitionId::of(entry)?, read }));
        if !event.is_some_and(|event| self.offer(local, event)) && self.is_exact {
            entry.visit();
        }
    }

    /// Notes one of the few hits that fall on a tick. Those tell a hot entry from one that has only been visited.
    pub fn sample_hit(&self, local: Local<'_>, entry: ErasedEntry<'_>) {
        if !self.is_exact {
            entry.warm(local.ticker().calls().wrapping_mul(0x85eb_ca6b));
        }
    }

    /// Tells the policy of a miss in a keyspace, if it wants to hear of that.
    #[inline(always)]
    pub fn record_miss(&self, local: Local<'_>, space: Option<&ErasedKeyspace>, hash: KeyHash) {
        let tenant = space.and_then(ErasedKeyspace::tenant);
        if hash.tag()
            <= tenant.map_or(&self.wanted_misses, |tenant| &tenant.wanted_misses).load(Relaxed)
        {
            crate::sync::cold_path();
            let home = tenant.map_or(PartitionId::FIRST, |tenant| tenant.home);
            self.offer(local, ReadEvent { home, read: Read::Miss { hash: hash.bits() } });
        }
    }

    /// Returns whether the event was queued.
    #[inline(never)]
    fn offer(&self, local: Local<'_>, event: ReadEvent) -> bool {
        let Some(word) = event.encode() else { return false };
        let offer = self.reads.offer(local.seat(), word);
        if offer != Offer::Queued && self.mode == Maintenance::Inline {
            local.ticker().hasten();
        }
        offer != Offer::Lost
    }
}
