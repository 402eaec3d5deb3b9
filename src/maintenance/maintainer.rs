//! A cache's table, with all that maintenance needs, and how a read is recorded.

use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::attachment::Attachment;
use super::events::{RING_CAPACITIES, batch};
use super::fit::Fit;
use super::leftovers::Leftovers;
use super::lock::{Locking, MaintenanceLock, RoundFor};
use super::notifier::Notifier;
use super::resident::ReadEvent;
use super::residents::Residents;
use super::round::{Plan, Round};
use super::shared::Shared;
use super::state::State;
use super::totals::{Common, Limits, MAX_ENTRIES, Totals};
use crate::entry::{ErasedEntry, KeyHash, NEVER};
use crate::expiry::{Clock, TimeSource};
use crate::policy::{Settings, Tiers, Usage};
use crate::reclaim::Local;
use crate::ring::{Offer, ReadRings, write_ring};
use crate::sync::{MODEL, Ordering::Relaxed, Wait};
use crate::table::{Access, Resizer, Table};
use crate::{Maintenance, RejectReason};

const MAX_STRIPES: usize = 64;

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

pub struct Maintainer {
    shared: Shared,
    time: TimeSource,
    mode: Maintenance,
    lock: CachePadded<MaintenanceLock<State>>,
    attachment: OnceLock<Box<dyn Attachment>>,
}

impl Maintainer {
    pub fn new(config: MaintainerConfig, hasher: ahash::RandomState) -> Self {
        static CORES: OnceLock<usize> = OnceLock::new();
        let cores =
            || *CORES.get_or_init(|| std::thread::available_parallelism().map_or(4, usize::from));
        let stripes =
            config.shards.unwrap_or_else(|| if MODEL { 1 } else { cores() }).min(MAX_STRIPES);
        let (table, resizer) = Resizer::with_table(hasher);
        let (writes, events) = write_ring(RING_CAPACITIES[0], Common::default());
        let limit =
            Usage { entries: config.max_entries.min(MAX_ENTRIES), bytes: config.max_size as u128 };
        let exact = config.policy.policy.is_exact();
        let reads = ReadRings::new(stripes);
        if exact || MODEL {
            reads.open();
        }
        let shared = Shared {
            table,
            reads,
            writes,
            limits: Limits::new(limit),
            limits_entries: config.max_entries < MAX_ENTRIES,
            exact,
            wanted_misses: 0.into(),
            has_invalidated: false.into(),
            drain_at: batch(exact, 0).into(),
            next_due: NEVER.into(),
            crowding_placeholders: 0.into(),
            leftovers: Arc::new(Leftovers::default()),
            notifier: CachePadded::new(Notifier::new(
                config.maintenance == Maintenance::Background,
            )),
        };
        shared.table.collector().set_allowance(shared.allowance());
        let tiers = Tiers::new(config.policy, limit);
        let state = State {
            events,
            residents: Residents::new(tiers),
            timers: Default::default(),
            resizer,
            dead: Vec::new(),
            buffers: Default::default(),
        };
        Self {
            shared,
            time: TimeSource::new(config.clock),
            mode: config.maintenance,
            lock: CachePadded::new(MaintenanceLock::new(state)),
            attachment: OnceLock::new(),
        }
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.shared.table
    }

    #[inline]
    pub fn totals(&self) -> Totals<'_> {
        self.shared.totals()
    }

    #[inline]
    pub fn time(&self) -> &TimeSource {
        &self.time
    }

    #[inline]
    pub fn mode(&self) -> Maintenance {
        self.mode
    }

    #[inline]
    pub(super) fn shared(&self) -> &Shared {
        &self.shared
    }

    pub(super) fn lock(&self) -> &MaintenanceLock<State> {
        &self.lock
    }

    /// It is empty until a feature needs it.
    pub fn attachment(&self) -> &OnceLock<Box<dyn Attachment>> {
        &self.attachment
    }

    /// Says that the attachment is due sooner than it was.
    pub fn reschedule_attachment(&self) {
        self.time.start_using();
        self.shared.leftovers.note();
    }

    /// Drops up to `limit` of the attachment's things that are due. Returns whether any were due.
    pub fn expire_attachment(&self, limit: usize, wait: Wait) -> bool {
        let Some(attachment) = self.attachment.get() else { return false };
        let due = attachment.next_due();
        let now = (due != NEVER).then(|| self.time.now_for_maintenance()).flatten();
        now.filter(|&now| due <= now).map(|now| attachment.drop_due(now, limit, wait)).is_some()
    }

    /// Whether the policy needs every hit and every write.
    #[inline]
    pub fn is_exact(&self) -> bool {
        self.shared.exact
    }

    /// Whether a round could find that an entry fits, where the totals and the hints say that it does not.
    pub fn may_make_way(&self, fit: Fit<'_>) -> bool {
        fit.reason() == RejectReason::NoRoom
            && (self.time.is_used()
                || self.shared.has_invalidated.load(Relaxed)
                || fit.reserved != Usage::default())
    }

    /// Says that the cache may hold something whose removal runs user code, which should not be put off.
    pub fn expect_callbacks(&self) {
        self.shared.leftovers.watch();
    }

    /// Gives `work` a round under the lock, and runs any that other threads are then owed, at the time
    /// `now`. Returns whether it got the lock.
    #[inline]
    pub(super) fn drain(
        &self,
        access: Access<'_>,
        locking: Locking,
        now: Option<u64>,
        mut work: impl FnMut(&mut Round<'_>),
    ) -> bool {
        self.lock.run(locking, |state, round_for| {
            let mut round = Round::new(state, &self.shared, access);
            match round_for {
                RoundFor::Holder => work(&mut round),
                RoundFor::Others => _ = round.run(&Plan::make_room(now)),
            }
            round.finish();
        })
    }

    /// Counts a use of an entry, unless it has expired. Returns the time if the entry is live, which is
    /// precise if its keyspace tracks time, and 0 if it has no time fields.
    #[inline(never)]
    pub fn record_hit(&self, local: Local<'_>, entry: ErasedEntry<'_>) -> Option<u64> {
        let mut now = 0;
        if let Some(times) = entry.times() {
            let is_precise = entry.kind().settings.tracks_time;
            let coarse = (!is_precise)
                .then(|| self.time.coarse_now_if_well_before(times.lifespan().deadline));
            now = match coarse.flatten() {
                Some(now) => {
                    times.touch_coarsely(now);
                    now
                }
                None => Some(self.time.now()).filter(|&now| times.touch(now))?,
            };
        }
        if !entry.is_visited() {
            self.record_first_hit(local, entry);
        }
        Some(now)
    }

    #[inline(never)]
    fn record_first_hit(&self, local: Local<'_>, entry: ErasedEntry<'_>) {
        // An exact policy takes the mark to mean that an event was lost.
        if !self.is_exact() {
            entry.set_visited(true);
        }
        let queued = ReadEvent::hit(entry).is_some_and(|event| self.offer(local, event));
        if self.is_exact() && !queued {
            entry.set_visited(true);
        }
    }

    #[inline]
    pub fn wants_miss(&self, hash: KeyHash) -> bool {
        hash.tag() <= self.shared.wanted_misses.load(Relaxed)
    }

    #[cold]
    pub fn record_miss(&self, local: Local<'_>, hash: KeyHash) {
        self.offer(local, ReadEvent::Miss { hash: hash.bits() });
    }

    /// Returns whether the event was queued.
    #[inline]
    fn offer(&self, local: Local<'_>, event: ReadEvent) -> bool {
        let offer = self.shared.reads.offer(local.stripe(), event.encode());
        if offer != Offer::Queued && self.mode == Maintenance::Inline {
            local.hasten_tick();
        }
        offer != Offer::Lost
    }
}
