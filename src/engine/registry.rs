//! The space of each [`CacheKey`] type. Hits never come here.

use std::any::{Any, TypeId, type_name};
use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use super::keyspace::{Keyspace, KeyspaceConfig, Measure, Measurement};
use crate::entry::{Listener, Role};
use crate::reclaim::Domain;
use crate::sync::{AtomicU64, Ordering::Relaxed};
use crate::{CacheKey, CacheValue, InsertOptions};

const SHORTCUTS: usize = 64;

pub type KeyspaceOf<K> = Arc<Keyspace<K, <K as CacheKey>::Value>>;
/// A [`KeyspaceOf`] some key type.
type AnyKeyspace = Box<dyn Any + Send + Sync>;

pub struct Registry {
    /// The first key types, probed from their salts.
    shortcuts: [OnceLock<AnyKeyspace>; SHORTCUTS],
    /// Any more. Only owned guards read it, as the other kind panics in a thread-local's destructor.
    spaces: OnceLock<papaya::HashMap<TypeId, AnyKeyspace, ahash::RandomState>>,
    namespaces: AtomicU64,
    /// The defaults for every keyspace.
    time_to_live: Option<u64>,
    time_to_idle: Option<u64>,
    #[cfg(feature = "metrics")]
    stats: super::stats::Stats,
}

/// A number for `K` that the compiler can work out.
#[inline(always)]
pub fn salt_of<K: 'static>() -> u64 {
    struct Fold(u64);
    impl Hasher for Fold {
        #[inline(always)]
        fn write(&mut self, bytes: &[u8]) {
            bytes.iter().for_each(|&byte| self.0 = self.0.rotate_left(8) ^ u64::from(byte));
        }
        #[inline(always)]
        fn finish(&self) -> u64 {
            self.0
        }
    }
    let mut fold = Fold(0);
    TypeId::of::<K>().hash(&mut fold);
    fold.finish()
}

impl Registry {
    pub fn new(time_to_live: Option<u64>, time_to_idle: Option<u64>) -> Self {
        Self {
            time_to_live,
            time_to_idle,
            #[cfg(feature = "metrics")]
            stats: Default::default(),
            spaces: OnceLock::new(),
            shortcuts: [const { OnceLock::new() }; SHORTCUTS],
            namespaces: AtomicU64::new(0),
        }
    }

    #[inline]
    fn probes<K: 'static>(&self) -> impl Iterator<Item = &OnceLock<AnyKeyspace>> {
        (0..SHORTCUTS)
            .map(|probe| &self.shortcuts[(salt_of::<K>() as usize % SHORTCUTS + probe) % SHORTCUTS])
    }

    /// `K`'s space, if it has a shortcut. Never waits.
    #[inline(always)]
    pub fn shortcut<K: CacheKey>(&self) -> Option<&KeyspaceOf<K>> {
        let first = self.shortcuts[salt_of::<K>() as usize % SHORTCUTS].get()?;
        first.downcast_ref().or_else(|| self.probe::<K>())
    }

    #[inline(never)]
    fn probe<K: CacheKey>(&self) -> Option<&KeyspaceOf<K>> {
        self.probes::<K>().map_while(OnceLock::get).find_map(|space| space.downcast_ref())
    }

    /// `K`'s space, if it has one.
    #[inline(always)]
    pub fn get<K: CacheKey>(&self) -> Option<Cow<'_, KeyspaceOf<K>>> {
        self.shortcut::<K>().map(Cow::Borrowed).or_else(|| self.search::<K>().map(Cow::Owned))
    }

    #[cold]
    fn search<K: CacheKey>(&self) -> Option<KeyspaceOf<K>> {
        self.spaces.get()?.pin_owned().get(&TypeId::of::<K>())?.downcast_ref().cloned()
    }
}

#[inline(always)]
pub fn measure<K: CacheKey>(key: &K, value: &K::Value, options: &InsertOptions) -> Measurement {
    Measurement {
        bytes: options.size.unwrap_or_else(|| key.heap_size().saturating_add(value.deep_size())),
        weight: options.weight.unwrap_or_else(|| value.weight()),
        priority: options.priority.unwrap_or_else(|| key.priority()),
    }
}

/// The finaliser of SplitMix64, which turns similar numbers into unrelated ones.
#[inline]
pub fn scramble(number: u64) -> u64 {
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

impl Registry {
    fn new_keyspace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        space: Keyspace<K, V>,
    ) -> Arc<Keyspace<K, V>> {
        #[cfg(feature = "metrics")]
        self.stats.enrol(&space.values.kind().counters);
        Arc::new(space)
    }

    fn with_defaults<K, V>(&self, mut config: KeyspaceConfig<K, V>) -> KeyspaceConfig<K, V> {
        config.time_to_live = config.time_to_live.or(self.time_to_live);
        config.time_to_idle = config.time_to_idle.or(self.time_to_idle);
        config
    }

    #[cfg(feature = "metrics")]
    pub fn stats(&self) -> &super::stats::Stats {
        &self.stats
    }

    pub fn new_namespace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        domain: &Domain,
        name: &str,
        config: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Arc<Keyspace<K, V>> {
        let salt = scramble(self.namespaces.fetch_add(1, Relaxed));
        self.new_keyspace(Keyspace::new(
            domain,
            name,
            Role::Named,
            salt,
            self.with_defaults(config),
            measure,
        ))
    }

    /// Makes `K`'s space, unless it has one.
    #[cold]
    pub fn register<K: CacheKey>(
        &self,
        domain: &Domain,
        listener: Option<Listener<K, K::Value>>,
    ) -> KeyspaceOf<K> {
        let rules = KeyspaceConfig { listener, ..KeyspaceConfig::default() };
        let new = self.new_keyspace(Keyspace::new(
            domain,
            type_name::<K>(),
            Role::Keyed,
            salt_of::<K>(),
            self.with_defaults(rules),
            Box::new(measure),
        ));
        let boxed = || Box::new(Arc::clone(&new)) as AnyKeyspace;
        let mut shortcuts = self.probes::<K>().map(|shortcut| shortcut.get_or_init(boxed));
        if let Some(space) = shortcuts.find_map(|space| space.downcast_ref::<KeyspaceOf<K>>()) {
            return Arc::clone(space);
        }
        let spaces = self.spaces.get_or_init(Default::default);
        let insert = || _ = spaces.pin().get_or_insert_with(TypeId::of::<K>(), boxed);
        // Papaya cannot insert from a thread-local's destructor, where this thread may be.
        std::thread::scope(|scope| {
            if std::thread::Builder::new().spawn_scoped(scope, insert).is_err() {
                insert();
            }
        });
        self.search::<K>().expect("it has just been inserted")
    }
}
