//! What the policy thinks of entries, for a snapshot.

use super::lock::Locking;
use super::maintainer::Maintainer;
use super::resident::slot_of;
use super::round::Plan;
use crate::Priority;
use crate::arena::Slot;
use crate::entry::{ErasedEntry, KeyHash};
use crate::policy::Standing;
use crate::table::Access;

/// An entry that a scan has seen, and that may have gone since.
#[derive(Clone, Copy)]
pub struct Appraisal {
    pub hash: KeyHash,
    pub standing: Standing,
    priority: Priority,
    /// The top bits of a float that is not negative, which sort as it does.
    worth: u32,
    position: i32,
    slot: Slot,
}

impl Appraisal {
    /// Until it is [appraised](appraise), it counts as the best of its priority: an entry that the policy no
    /// longer has in the same slot has probably just been used.
    pub fn of(entry: ErasedEntry<'_>) -> Self {
        let (standing, slot) =
            (Standing { stage: 1, uses: 2, idle: 0 }, slot_of(entry).unwrap_or(0));
        Self {
            hash: entry.hash(),
            standing,
            priority: entry.priority(),
            worth: u32::MAX,
            position: 0,
            slot,
        }
    }

    /// It is higher for a more valuable entry.
    pub fn rank(&self) -> (Priority, u32, i32) {
        (self.priority, self.worth, self.position)
    }
}

/// Applies the pending events, so that every entry has a slot.
pub fn prepare_appraisal(maintainer: &Maintainer, access: Access<'_>) {
    maintainer.drain(access, Locking::WaitClosed, None, |round| _ = round.run(&Plan::APPLY_ONLY));
    maintainer.shared().leftovers.note();
}

/// Holds the maintenance lock for as long as these take. `origin` is a position that others are measured
/// from, once there has been one.
pub fn appraise(
    maintainer: &Maintainer,
    access: Access<'_>,
    batch: &mut [Appraisal],
    origin: &mut Option<i64>,
) {
    maintainer.drain(access, Locking::WaitClosed, None, |round| {
        let residents = &round.state().residents;
        batch.iter().for_each(|seen| residents.tiers.prefetch_slot(seen.slot));
        for seen in batch.iter_mut() {
            if residents
                .tiers
                .get(seen.slot)
                .is_some_and(|resident| resident.0.entry().hash() == seen.hash)
            {
                let (worth, position, standing) = residents.appraise(seen.slot);
                let position = position - *origin.get_or_insert(position);
                seen.position = position.clamp(i32::MIN.into(), i32::MAX.into()) as i32;
                (seen.worth, seen.standing) = ((worth.to_bits() >> 31) as u32, standing);
            }
        }
    });
}
