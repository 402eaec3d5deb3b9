//! What the policy thinks of entries, for a snapshot, for `hottest`, and for a namespace that becomes a tenant.

use std::cmp::Reverse;

use super::guard::PartitionGuard;
use super::partition::{PartitionId, slot_of};
use super::space::ErasedKeyspace;
use super::sweeper::Sweeper;
use crate::Priority;
use crate::arena::Slot;
use crate::entry::{ErasedEntry, KeyHash};
use crate::policy::Standing;
use crate::sync::Wait;

/// How many entries are appraised in one hold of a partition's lock.
const BATCH: usize = 256;

/// An entry that a scan has seen, and that may have gone since.
#[derive(Clone, Copy)]
pub struct Appraisal {
    pub hash: KeyHash,
    pub standing: Standing,
    priority: Priority,
    /// The top bits of a float that is not negative, which sort as it does.
    worth: u32,
    /// Its partition until it is appraised, and then its position there.
    position: i32,
    slot: Slot,
}

const NO_HOME: i32 = -1;

impl Appraisal {
    /// Until it is [appraised](rank), it counts as the best of its priority: an entry that the policy no
    /// longer has in the same slot has probably just been used.
    pub fn of(entry: ErasedEntry<'_>) -> Self {
        Self {
            hash: entry.hash(),
            standing: Standing { stage: 1, uses: 2, idle: 0 },
            priority: entry.priority(),
            worth: u32::MAX,
            position: PartitionId::of(entry).map_or(NO_HOME, |home| home.0 as i32),
            slot: slot_of(entry),
        }
    }

    /// `origin` is a position that others are measured from, once there has been one.
    fn fill_in(&mut self, guard: &PartitionGuard<'_>, origin: &mut Option<i64>) {
        self.position = 0;
        let entry = guard.tiers.get(self.slot).map(|resident| resident.entry());
        if let Some(entry) = entry.filter(|entry| entry.hash() == self.hash) {
            let (worth, position, standing) = guard.tiers.appraise(self.slot);
            // The default policy counts any run of hits between two of its looks as one.
            let worth = worth * (1.0 + entry.heat());
            let position = position - *origin.get_or_insert(position);
            self.position = position.clamp(i32::MIN.into(), i32::MAX.into()) as i32;
            (self.worth, self.standing) = ((worth.to_bits() >> 31) as u32, standing);
        }
    }
}

/// Appraises entries of one keyspace, and sorts them with the most valuable first.
pub fn rank(sweeper: Sweeper<'_>, space: &ErasedKeyspace, all: &mut [Appraisal]) {
    let maintainer = sweeper.maintainer;
    all.sort_unstable_by_key(|seen| seen.position);
    for of_home in
        all.chunk_by_mut(|a, b| a.position == b.position).filter(|run| run[0].position != NO_HOME)
    {
        let (home, mut origin) = (PartitionId(of_home[0].position as u32), None);
        for batch in of_home.chunks_mut(BATCH) {
            sweeper.round(None, |round| {
                let guard = match home.tenant_index().and(space.tenant()) {
                    Some(tenant) => PartitionGuard::tenant(maintainer, tenant, Wait::Allowed),
                    None => PartitionGuard::plain(maintainer, home, Wait::Allowed),
                };
                let Ok(mut guard) = guard else { return };
                guard.look(&mut round.survey);
                batch.iter().for_each(|seen| guard.tiers.prefetch_slot(seen.slot));
                batch.iter_mut().for_each(|seen| seen.fill_in(&guard, &mut origin));
            });
        }
    }
    all.sort_unstable_by_key(|seen| Reverse((seen.priority, seen.worth, seen.position)));
}
