//! What the partitions of one cache have in common. Its atomics only steer evictions, so a lost update is harmless.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::history::Tables;
use super::peers::{Notes, Peers, Tier};
use super::tiers::new_evictor;
use super::{Item, Settings, Tiers};
use crate::Priority;
use crate::arena::{Atomic, Settable};
use crate::sync::Mutex;

/// Whose history a partition uses.
#[derive(Clone, Copy, PartialEq)]
pub enum Lineage {
    /// The one that the cache's plain partitions share.
    Shared,
    /// One of its own.
    Private,
}

/// The tables that are resized. Each partition uses mirrors of them.
#[derive(Default)]
struct Original {
    tables: Mutex<Tables<Atomic>>,
    notes: Notes<Atomic>,
}

pub struct Commons {
    pub settings: Settings,
    tiers: [Tier<Atomic>; Priority::Pinned as usize],
    histories: [OnceLock<Arc<Original>>; Priority::Pinned as usize],
}

impl Commons {
    pub fn new(settings: Settings) -> Arc<Self> {
        Arc::new(Self { settings, tiers: Default::default(), histories: Default::default() })
    }
}

impl<T: Item> Tiers<T> {
    /// One of a cache's partitions.
    pub fn new(commons: Arc<Commons>, lineage: Lineage) -> Self {
        Self::with(move |queues, tier, scale| {
            let original = (lineage == Lineage::Shared)
                .then(|| Arc::clone(commons.histories[tier].get_or_init(Arc::default)));
            let link = CommonsLink { commons: Arc::clone(&commons), tier, original };
            new_evictor(queues, tier, scale, &commons.settings, link)
        })
    }
}

struct CommonsLink {
    commons: Arc<Commons>,
    tier: usize,
    /// A tenant has none, and resizes tables of its own.
    original: Option<Arc<Original>>,
}

impl Peers for CommonsLink {
    type Storage = Atomic;

    #[inline]
    fn tier(&self) -> &Tier<Atomic> {
        &self.commons.tiers[self.tier]
    }

    #[inline]
    fn notes(&self) -> Option<&Notes<Atomic>> {
        self.original.as_deref().map(|original| &original.notes)
    }

    fn is_tenant(&self) -> bool {
        self.original.is_none()
    }

    #[inline]
    fn advance(&self, elapsed: u64) {
        self.tier().clock.fetch_add(elapsed, Relaxed);
    }

    fn resize(&self, own: &mut Tables<Atomic>, entries: usize) -> bool {
        let Some(original) = &self.original else {
            own.follow(entries, None);
            return true;
        };
        let mut tables = match original.tables.try_lock() {
            None if own.sketch.0.len() > 0 => return false,
            None => original.tables.lock(),
            Some(tables) => tables,
        };
        tables.follow(entries, self.commons.settings.sketch_bytes);
        own.sketch.0.mirror(&tables.sketch.0);
        own.ghosts.0.mirror(&tables.ghosts.0);
        own.recent.0.mirror(&tables.recent.0);
        original.notes.sized_for.set(entries as u64);
        true
    }
}
