//! The one engine behind `Cache` and `Namespace`.
//!
//! | File | Job |
//! |---|---|
//! | `read`, `insert`, `write`, `scan`, `load` | the operations |
//! | `space`, `registry` | each key type's or namespace's settings |
//! | `ledger` | exact totals, and whether an entry fits |
//! | `bins` | the values that overwrites have displaced |
//! | `gate`, `drain` | who runs maintenance, and when |
//! | `state`, `apply`, `resident` | what a round of maintenance does, under the lock |
//! | `chores` | listeners and destructors, outside it |
//! | `flight` | waiting for another caller's load |
//! | `background` | the dedicated thread |

mod apply;
mod background;
mod bins;
mod chores;
mod drain;
mod flight;
mod gate;
mod insert;
mod ledger;
mod load;
mod read;
mod registry;
mod resident;
mod scan;
mod space;
mod state;
#[cfg(feature = "metrics")]
mod stats;
#[cfg(any(test, chickadee_loom, fuzzing))]
mod validate;
mod write;

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::Maintenance;
use crate::expiry::{Clock, nanos};
use crate::policy::{Settings, Usage};
use crate::ring::{ReadRings, WriteProducer, write_ring};
use crate::sync::hint::{AtomicBool, AtomicU64, AtomicUsize};
use crate::sync::{self, MODEL, Ordering::Relaxed};
use crate::table::{Hash, LANES, NEVER, Table};
use apply::Event;
pub use background::Handle;
use background::Signal;
use bins::Bins;
pub use gate::Gate;
use ledger::{Common, Ledger};
pub use read::Keyed;
use registry::Registry;
pub use scan::Walk;
pub use space::{Appraisal, Rules, Space};
use state::State;

/// The most entries that a cache can hold, as slots have 31 bits and half may be holes.
const MAX_ENTRIES: usize = (1 << 30) - (1 << 20);
/// How many write events call for a drain. The ring holds twice as many.
const BATCH: usize = if MODEL { 4 } else { 256 };

/// A validated configuration.
pub struct Config {
    pub max_size: usize,
    pub max_entries: usize,
    pub shards: Option<usize>,
    pub seed: Option<u64>,
    pub policy: Settings,
    pub maintenance: Maintenance,
    pub clock: Box<dyn Clock>,
    /// The defaults for every space.
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
}

pub struct Engine {
    table: Table,
    hasher: ahash::RandomState,
    reads: ReadRings,
    writes: WriteProducer<Event, Common>,
    bins: Bins,
    ledger: Ledger,
    gate: CachePadded<Gate<State>>,
    registry: Registry,
    #[cfg(feature = "metrics")]
    stats: stats::Stats,
    /// Whether the policy needs every hit and every write.
    exact: bool,
    maintenance: Maintenance,
    signal: Option<Arc<Signal>>,
    clock: Box<dyn Clock>,
    time_to_live: Option<u64>,
    time_to_idle: Option<u64>,
    /// Whether there has ever been an entry with time fields.
    timed: sync::AtomicBool,
    /// Whether the policy wants to hear of misses, which is rare.
    wants_misses: AtomicBool,
    /// How many queued events call for a drain. It is 0 if the last round left work for a writer.
    drain_at: AtomicUsize,
    hints: CachePadded<Hints>,
}

/// Values that only steer when maintenance runs, so that a stale one is harmless.
struct Hints {
    /// No entry expires before this.
    next_due: AtomicU64,
    /// The count of grace periods at which a writer last gave up waiting for the next.
    stalled_at: AtomicU64,
    /// How many loads are running. Each has a marker in the table.
    flights: AtomicUsize,
    in_hand: chores::InHand,
}

impl Engine {
    fn new(config: Config) -> Self {
        static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
        let cores =
            *CORES.get_or_init(|| std::thread::available_parallelism().map_or(4, usize::from));
        let lanes = if MODEL { 2 } else { (4 * cores).clamp(16, LANES) };
        let (table, keeper) = Table::new(lanes, config.maintenance == Maintenance::Inline);
        let stripes = config.shards.unwrap_or(if MODEL { 1 } else { cores }).min(LANES);
        let (writes, events) = write_ring(if MODEL { BATCH } else { 2 * BATCH }, Common::default());
        let limit =
            Usage { entries: config.max_entries.min(MAX_ENTRIES), bytes: config.max_size as u128 };
        let exact = config.policy.policy.is_exact();
        Self {
            table,
            hasher: config.seed.map_or_else(ahash::RandomState::new, seeded_hasher),
            reads: ReadRings::new(stripes),
            writes,
            bins: Bins::new(lanes),
            ledger: Ledger::new(limit),
            exact,
            gate: CachePadded::new(Gate::new(State::new(events, keeper, config.policy, limit))),
            registry: Registry::new(),
            #[cfg(feature = "metrics")]
            stats: stats::Stats::default(),
            maintenance: config.maintenance,
            signal: (config.maintenance == Maintenance::Background).then(Arc::default),
            clock: config.clock,
            time_to_live: config.time_to_live,
            time_to_idle: config.time_to_idle,
            timed: sync::AtomicBool::new(false),
            wants_misses: AtomicBool::new(false),
            drain_at: AtomicUsize::new(drain::batch(exact, 0)),
            hints: CachePadded::new(Hints {
                next_due: AtomicU64::new(NEVER),
                stalled_at: AtomicU64::new(u64::MAX),
                flights: AtomicUsize::new(0),
                in_hand: chores::InHand::default(),
            }),
        }
    }

    /// The salt sets equal keys of different spaces apart.
    #[inline(always)]
    // `hash_one` may hash a key and its borrowed form differently, where ahash can specialise.
    #[allow(clippy::manual_hash_one)]
    fn hash(&self, salt: u64, key: &(impl std::hash::Hash + ?Sized)) -> Hash {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        Hash::new(hasher.finish() ^ salt)
    }

    /// As [`hash`](Self::hash), and starts to fetch the bucket, which a pin would hold up.
    #[inline(always)]
    fn aim(&self, salt: u64, key: &(impl std::hash::Hash + ?Sized)) -> Hash {
        let hash = self.hash(salt, key);
        self.table.prefetch_bucket(hash);
        hash
    }

    /// Runs user code, so call it under no lock.
    #[inline]
    fn now(&self) -> u64 {
        nanos(self.clock.now()).min(NEVER - 1)
    }

    /// The time, unless the cache has never had a use for it.
    fn now_if_timed(&self) -> Option<u64> {
        self.timed.load(Relaxed).then(|| self.now())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.clear_at(None, |_| true);
        let mut state = self.gate.lock();
        state.round(self, drain::Duty::Sweep, None);
        let reports = state.keeper.take_unreported();
        let garbage = state.keeper.take_all(&mut self.table);
        drop(state);
        chores::run(reports, garbage);
    }
}

/// The finaliser of SplitMix64, which turns similar numbers into unrelated ones.
#[inline]
fn scramble(number: u64) -> u64 {
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

fn seeded_hasher(seed: u64) -> ahash::RandomState {
    let [a, b, c, d] = [1, 2, 3, 4].map(|index| scramble(scramble(seed).wrapping_add(index)));
    ahash::RandomState::with_seeds(a, b, c, d)
}
