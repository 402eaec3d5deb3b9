//! An entry as its tenant's own policy sees it.

use crate::Priority;
use crate::arena::Slot;
use crate::entry::{EntryHandle, ErasedEntry, Viewer};
use crate::policy::Item;
use crate::sync::{AtomicU32, Ordering::Relaxed};

/// The low bit of a tenant place: whether the cache's policy has the entry in a shelter. The other bits
/// are its slot in the tenant's policy.
const SHELTERED: u32 = 1;

pub struct Member(pub EntryHandle);

fn place(entry: ErasedEntry<'_>) -> &AtomicU32 {
    entry.tenant_place().expect("the entry is a tenant's")
}

/// The entry's slot, if its tenant's policy holds it.
pub fn member_slot(entry: ErasedEntry<'_>) -> Option<Slot> {
    Some(place(entry).load(Relaxed) >> 1).filter(|&slot| slot != 0)
}

pub fn is_sheltered(entry: ErasedEntry<'_>) -> bool {
    place(entry).load(Relaxed) & SHELTERED != 0
}

pub fn set_sheltered(entry: ErasedEntry<'_>) {
    place(entry).store(place(entry).load(Relaxed) | SHELTERED, Relaxed);
}

impl Item for Member {
    fn hash(&self) -> u64 {
        self.0.entry().hash().bits()
    }

    fn size(&self) -> usize {
        self.0.entry().size()
    }

    fn weight(&self) -> u64 {
        self.0.entry().relative_weight()
    }

    fn priority(&self) -> Priority {
        self.0.entry().priority()
    }

    fn owner_bit(&self) -> u64 {
        self.0.entry().kind().owner_bit
    }

    fn is_visited(&self) -> bool {
        self.0.entry().is_visited_for(Viewer::Tenant)
    }

    fn take_visited(&self) -> bool {
        self.0.entry().take_visited(Viewer::Tenant)
    }

    /// Read events follow the entry's place in the cache's policy.
    fn set_place(&self, slot: Slot, _watched: bool) {
        let place = place(self.0.entry());
        place.store(slot << 1 | place.load(Relaxed) & SHELTERED, Relaxed);
    }

    fn prefetch(&self) {
        ErasedEntry::prefetch(self.0.entry().as_ptr().as_ptr());
    }
}
