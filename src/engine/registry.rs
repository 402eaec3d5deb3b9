//! The space of each [`CacheKey`] type. Hits never come here.

use std::any::{Any, TypeId, type_name};
use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use super::{Appraisal, Engine, Rules, Space};
use crate::sync::{AtomicU64, Ordering::Relaxed};
use crate::table::{Listener, Role};
use crate::{CacheKey, CacheValue, InsertOptions, Rejected};

const SHORTCUTS: usize = 64;

pub type SpaceOf<K> = Arc<Space<K, <K as CacheKey>::Value>>;
/// A [`SpaceOf`] some key type.
type AnySpace = Box<dyn Any + Send + Sync>;

pub struct Registry {
    /// The first key types, probed from their salts.
    shortcuts: [OnceLock<AnySpace>; SHORTCUTS],
    /// Any more. Only owned guards read it, as the other kind panics in a thread-local's destructor.
    spaces: OnceLock<papaya::HashMap<TypeId, AnySpace, ahash::RandomState>>,
    namespaces: AtomicU64,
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
    pub fn new() -> Self {
        Self {
            spaces: OnceLock::new(),
            shortcuts: [const { OnceLock::new() }; SHORTCUTS],
            namespaces: AtomicU64::new(0),
        }
    }

    pub fn next_number(&self) -> u64 {
        self.namespaces.fetch_add(1, Relaxed)
    }

    #[inline]
    fn probes<K: 'static>(&self) -> impl Iterator<Item = &OnceLock<AnySpace>> {
        (0..SHORTCUTS)
            .map(|probe| &self.shortcuts[(salt_of::<K>() as usize % SHORTCUTS + probe) % SHORTCUTS])
    }

    /// `K`'s space, if it has a shortcut. Never waits.
    #[inline(always)]
    pub fn shortcut<K: CacheKey>(&self) -> Option<&SpaceOf<K>> {
        let first = self.shortcuts[salt_of::<K>() as usize % SHORTCUTS].get()?;
        first.downcast_ref().or_else(|| self.probe::<K>())
    }

    #[inline(never)]
    fn probe<K: CacheKey>(&self) -> Option<&SpaceOf<K>> {
        self.probes::<K>().map_while(OnceLock::get).find_map(|space| space.downcast_ref())
    }

    /// `K`'s space, if it has one.
    #[inline(always)]
    fn get<K: CacheKey>(&self) -> Option<Cow<'_, SpaceOf<K>>> {
        self.shortcut::<K>().map(Cow::Borrowed).or_else(|| self.search::<K>().map(Cow::Owned))
    }

    #[cold]
    fn search<K: CacheKey>(&self) -> Option<SpaceOf<K>> {
        self.spaces.get()?.pin_owned().get(&TypeId::of::<K>())?.downcast_ref().cloned()
    }
}

#[inline(always)]
fn appraise<K: CacheKey>(key: &K, value: &K::Value, options: &InsertOptions) -> Appraisal {
    Appraisal {
        bytes: options.size.unwrap_or_else(|| key.heap_size().saturating_add(value.deep_size())),
        weight: options.weight.unwrap_or_else(|| value.weight()),
        priority: options.priority.unwrap_or_else(|| key.priority()),
    }
}

impl Engine {
    #[inline]
    pub fn existing_space<K: CacheKey>(&self) -> Option<Cow<'_, SpaceOf<K>>> {
        self.registry.get::<K>()
    }

    #[inline(always)]
    pub fn space<K: CacheKey>(&self) -> Cow<'_, SpaceOf<K>> {
        self.registry.get::<K>().unwrap_or_else(|| Cow::Owned(self.register::<K>(None)))
    }

    /// As [`insert`](Self::insert), into `K`'s space.
    #[inline(always)]
    pub fn insert_keyed<K: CacheKey>(
        &self,
        entry: (K, K::Value),
        options: &InsertOptions,
    ) -> Result<Option<Arc<K::Value>>, Rejected<K::Value>> {
        match self.registry.shortcut::<K>() {
            Some(space) => self.insert(space, entry, options, appraise),
            None => self.insert_without_shortcut(entry, options),
        }
    }

    #[cold]
    #[inline(never)]
    fn insert_without_shortcut<K: CacheKey>(
        &self,
        entry: (K, K::Value),
        options: &InsertOptions,
    ) -> Result<Option<Arc<K::Value>>, Rejected<K::Value>> {
        self.insert_rarely(&self.space::<K>(), entry, options)
    }

    /// Makes `K`'s space, unless it has one.
    #[cold]
    pub fn register<K: CacheKey>(&self, listener: Option<Listener<K, K::Value>>) -> SpaceOf<K> {
        let rules = Rules { listener, ..Rules::default() };
        let new = self.new_space(
            type_name::<K>(),
            Role::Keyed,
            salt_of::<K>(),
            rules,
            Box::new(appraise),
        );
        let boxed = || Box::new(Arc::clone(&new)) as AnySpace;
        let mut shortcuts = self.registry.probes::<K>().map(|shortcut| shortcut.get_or_init(boxed));
        if let Some(space) = shortcuts.find_map(|space| space.downcast_ref::<SpaceOf<K>>()) {
            return Arc::clone(space);
        }
        let spaces = self.registry.spaces.get_or_init(Default::default);
        let insert = || _ = spaces.pin().get_or_insert_with(TypeId::of::<K>(), boxed);
        // Papaya cannot insert from a thread-local's destructor, where this thread may be.
        std::thread::scope(|scope| {
            if std::thread::Builder::new().spawn_scoped(scope, insert).is_err() {
                insert();
            }
        });
        self.registry.search::<K>().expect("it has just been inserted")
    }
}
