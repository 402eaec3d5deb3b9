//! The space of each [`CacheKey`] type. Hits never come here.

use std::any::{Any, TypeId, type_name};
use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use super::{Appraisal, Engine, Rules, Space};
use crate::sync::{AtomicU64, Ordering::Relaxed};
use crate::table::{Listener, Role};
use crate::{CacheKey, CacheValue, InsertOptions};

const SHORTCUTS: usize = 32;
const PROBES: usize = 4;

pub type SpaceOf<K> = Arc<Space<K, <K as CacheKey>::Value>>;
/// A [`SpaceOf`] some key type.
type AnySpace = Box<dyn Any + Send + Sync>;

#[derive(Default)]
pub struct Registry {
    spaces: OnceLock<papaya::HashMap<TypeId, AnySpace, ahash::RandomState>>,
    /// Copies from `spaces`, found by salt, which save each write a pin and a reference count.
    shortcuts: [OnceLock<AnySpace>; SHORTCUTS],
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
    pub fn next_number(&self) -> u64 {
        self.namespaces.fetch_add(1, Relaxed)
    }

    #[inline]
    fn probes<K: 'static>(&self) -> impl Iterator<Item = &OnceLock<AnySpace>> {
        (0..PROBES)
            .map(|probe| &self.shortcuts[(salt_of::<K>() as usize % SHORTCUTS + probe) % SHORTCUTS])
    }

    /// `K`'s space, if it has had an entry. Never waits.
    #[inline]
    pub fn get<K: CacheKey>(&self) -> Option<Cow<'_, SpaceOf<K>>> {
        for shortcut in self.probes::<K>() {
            // Nobody uses a space before it has a shortcut, or all its probes are taken.
            if let Some(space) = shortcut.get()?.downcast_ref() {
                return Some(Cow::Borrowed(space));
            }
        }
        let spaces = self.spaces.get()?.pin();
        spaces.get(&TypeId::of::<K>())?.downcast_ref().cloned().map(Cow::Owned)
    }
}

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

    #[inline]
    pub fn space<K: CacheKey>(&self) -> Cow<'_, SpaceOf<K>> {
        self.registry.get::<K>().unwrap_or_else(|| Cow::Owned(self.register::<K>(None)))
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
        let spaces = self.registry.spaces.get_or_init(Default::default).pin();
        let space = spaces.get_or_insert(TypeId::of::<K>(), Box::new(new));
        let space: &SpaceOf<K> = space.downcast_ref().expect("a space is filed under its key type");
        for shortcut in self.registry.probes::<K>() {
            if shortcut.get_or_init(|| Box::new(Arc::clone(space))).is::<SpaceOf<K>>() {
                break;
            }
        }
        Arc::clone(space)
    }
}
