//! Makes keyspaces, and finds that of each [`CacheKey`] type. Hits never come here.

use std::any::{Any, TypeId, type_name};
use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use super::directory::Directory;
use super::keyspace::{Identity, Keyspace, KeyspaceConfig, Measure, Measurement, Size};
use crate::entry::Listener;
use crate::maintenance::Maintainer;
use crate::reclaim::MapGuard;
use crate::sync::{AtomicU64, Mutex, Ordering::Relaxed};
use crate::{CacheKey, CacheValue, InsertOptions};

/// The lengths of the two tables of shortcuts, and how many places in each a key type may have.
const SHORTCUTS: [usize; 2] = if cfg!(test) { [2, 4] } else { [64, 2048] };
const PROBES: usize = 16;

pub type KeyspaceOf<K> = Arc<Keyspace<K, <K as CacheKey>::Value>>;
/// A [`KeyspaceOf`] some key type.
type AnyKeyspace = Box<dyn Any + Send + Sync>;
type Shortcuts = [OnceLock<AnyKeyspace>];
type Overflow = papaya::HashMap<TypeId, AnyKeyspace, ahash::RandomState>;

pub struct Registry {
    /// The first thousand key types or so, probed from their salts. Each table is made when it is needed.
    shortcuts: [OnceLock<Box<Shortcuts>>; 2],
    /// The key types beyond those. A thread-local's destructor may use this map after papaya's own
    /// thread-locals are gone. Papaya needs none if inserts use a [`MapGuard`], run one at a time, and
    /// resize by blocking.
    overflow: OnceLock<Overflow>,
    inserting: Mutex<()>,
    namespaces: AtomicU64,
    pub directory: Directory,
    /// The defaults for every keyspace.
    time_to_live: Option<u64>,
    time_to_idle: Option<u64>,
    #[cfg(feature = "metrics")]
    stats: super::stats::Stats,
}

/// The compiler can work this out.
#[inline(always)]
pub fn identity_of<K: 'static>() -> Identity {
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
    Identity {
        by_type: true,
        salt: fold.finish() | 1,
        preferred_row: (fold.finish() >> 8) as u8 as usize,
    }
}

/// The finaliser of SplitMix64, which turns similar numbers into unrelated ones.
pub fn scramble(number: u64) -> u64 {
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

#[inline(always)]
pub fn measure<K: CacheKey>(key: &K, value: &K::Value, options: &InsertOptions) -> Measurement {
    Measurement {
        size: options.size.map_or_else(
            || Size::Contents(key.heap_size().saturating_add(value.deep_size())),
            Size::Charge,
        ),
        weight: options.weight.unwrap_or_else(|| value.weight()),
        priority: options.priority.unwrap_or_else(|| key.priority()),
    }
}

#[inline]
fn probes(shortcuts: &Shortcuts, salt: u64) -> impl Iterator<Item = &OnceLock<AnyKeyspace>> {
    let first = (salt >> 8) as usize;
    (0..PROBES).map(move |probe| &shortcuts[first.wrapping_add(probe) & (shortcuts.len() - 1)])
}

fn type_of(space: &AnyKeyspace) -> TypeId {
    (**space).type_id()
}

impl Registry {
    pub fn new(time_to_live: Option<u64>, time_to_idle: Option<u64>) -> Self {
        Self {
            shortcuts: Default::default(),
            overflow: OnceLock::new(),
            inserting: Mutex::default(),
            namespaces: AtomicU64::new(0),
            directory: Directory::default(),
            time_to_live,
            time_to_idle,
            #[cfg(feature = "metrics")]
            stats: Default::default(),
        }
    }

    #[cfg(feature = "metrics")]
    pub fn stats(&self) -> &super::stats::Stats {
        &self.stats
    }

    /// `K`'s keyspace, if it has a shortcut. Never waits.
    #[inline(always)]
    pub fn shortcut<K: CacheKey>(&self) -> Option<&KeyspaceOf<K>> {
        let salt = identity_of::<K>().salt;
        match probes(self.shortcuts[0].get()?, salt).next()?.get()?.downcast_ref() {
            Some(space) => Some(space),
            None => self.probe(salt, TypeId::of::<KeyspaceOf<K>>())?.downcast_ref(),
        }
    }

    /// The shortcut to the keyspace with this salt and this type.
    #[inline(never)]
    fn probe(&self, salt: u64, id: TypeId) -> Option<&AnyKeyspace> {
        let shortcuts =
            self.shortcuts.iter().map_while(OnceLock::get).flat_map(|table| probes(table, salt));
        shortcuts.map_while(OnceLock::get).find(|space| type_of(space) == id)
    }

    /// `K`'s keyspace, if it has one.
    #[inline]
    pub fn get<K: CacheKey>(&self) -> Option<Cow<'_, KeyspaceOf<K>>> {
        self.shortcut::<K>().map(Cow::Borrowed).or_else(|| self.search::<K>().map(Cow::Owned))
    }

    #[cold]
    fn search<K: CacheKey>(&self) -> Option<KeyspaceOf<K>> {
        let mut found = None;
        self.with_overflowed(TypeId::of::<KeyspaceOf<K>>(), &mut |space| {
            found = space.downcast_ref().cloned()
        });
        found
    }

    fn with_overflowed(&self, id: TypeId, visit: &mut dyn FnMut(&AnyKeyspace)) {
        if let Some(overflow) = self.overflow.get() {
            if let Some(space) = overflow.pin_owned().get(&id) {
                visit(space);
            }
        }
    }

    fn new_keyspace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        maintainer: &Maintainer,
        name: &str,
        identity: Identity,
        mut config: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Arc<Keyspace<K, V>> {
        config.time_to_live = config.time_to_live.or(self.time_to_live);
        config.time_to_idle = config.time_to_idle.or(self.time_to_idle);
        let space = Keyspace::new(maintainer, name, identity, config, measure);
        #[cfg(feature = "metrics")]
        self.stats.enrol(space.counters());
        Arc::new(space)
    }

    pub fn new_namespace<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        maintainer: &Maintainer,
        name: &str,
        config: KeyspaceConfig<K, V>,
        measure: Measure<K, V>,
    ) -> Arc<Keyspace<K, V>> {
        let number = self.namespaces.fetch_add(1, Relaxed);
        let identity = Identity {
            by_type: false,
            salt: scramble(!number) | 1,
            preferred_row: number as usize,
        };
        let space = self.new_keyspace(maintainer, name, identity, config, measure);
        self.directory.add(&space);
        space
    }

    /// Makes `K`'s keyspace, unless it has one.
    #[cold]
    pub fn register<K: CacheKey>(
        &self,
        maintainer: &Maintainer,
        listener: Option<Listener<K, K::Value>>,
    ) -> KeyspaceOf<K> {
        let config = KeyspaceConfig { listener, ..KeyspaceConfig::default() };
        let new = self.new_keyspace(
            maintainer,
            type_name::<K>(),
            identity_of::<K>(),
            config,
            Box::new(measure),
        );
        let boxed = || {
            self.directory.add(&new);
            Box::new(Arc::clone(&new)) as AnyKeyspace
        };
        self.add(identity_of::<K>().salt, TypeId::of::<KeyspaceOf<K>>(), &boxed);
        self.get::<K>().expect("it has just been added").into_owned()
    }

    /// Adds the keyspace with this salt and this type, unless it is there.
    fn add(&self, salt: u64, id: TypeId, boxed: &dyn Fn() -> AnyKeyspace) {
        let tables = self.shortcuts.iter().zip(SHORTCUTS);
        let tables = tables
            .map(|(table, len)| table.get_or_init(|| (0..len).map(|_| OnceLock::new()).collect()));
        if tables
            .flat_map(|table| probes(table, salt))
            .any(|shortcut| type_of(shortcut.get_or_init(boxed)) == id)
        {
            return;
        }
        let new_map = || {
            papaya::HashMap::builder()
                .hasher(Default::default())
                .resize_mode(papaya::ResizeMode::Blocking)
                .build()
        };
        let _inserting = self.inserting.lock();
        let overflow: &Overflow = self.overflow.get_or_init(new_map);
        overflow.get_or_insert_with(id, boxed, &MapGuard(overflow.owned_guard()));
    }
}
