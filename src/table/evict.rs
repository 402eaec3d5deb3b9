//! Taking a batch of victims out of their tables. It never waits for a chain's lock.

use std::ptr::{self, NonNull};

use super::lookup::PinnedTable;
use super::{Access, Table};
use crate::RemovalCause;
use crate::entry::{EntryHandle, ErasedEntry, Removed, Resident};
use crate::reclaim::Local;

/// How many victims ahead their buckets are prefetched.
const LOOKAHEAD: usize = 8;

/// An entry that has left the policy.
pub struct Victim {
    pub resident: Resident,
    /// The hold that its timer had.
    pub timer: Option<EntryHandle>,
    /// Whether it is to go only if its time is still up.
    pub has_expired: bool,
}

pub enum Eviction {
    Unlinked(Removed),
    /// It is dead, but its chain was busy. The caller has to [unlink](super::Locked::unlink_dead) it later.
    StillLinked(Removed),
    /// It has been spared, or a writer has it or has removed it.
    Failed(Resident, Option<EntryHandle>),
}

/// Kills and unlinks the victims, unless `cause` spares them. `done` gets each in turn, under no lock, and
/// runs no user code. The context of each one's kind is a `C`, which has its table.
///
/// A read pins one chain at a time, since it must hold no whole array if it stalls (P4).
#[inline]
pub fn evict_all<C: AsRef<Table> + 'static>(
    local: Local<'_>,
    victims: &mut Vec<Victim>,
    is_read: bool,
    cause: impl Fn(ErasedEntry<'_>, bool) -> Option<RemovalCause>,
    mut done: impl FnMut(Eviction),
) {
    let position = |victim: &Victim| victim.resident.entry().hash().position;
    let mut rest = victims.drain(..);
    while let Some(first) = rest.as_slice().first() {
        let kind = first.resident.entry().kind();
        let is_alike = |victim: &&Victim| ptr::eq(victim.resident.entry().kind(), kind);
        let count = rest.as_slice().iter().take_while(is_alike).count();
        // SAFETY: the victims' kind keeps its table alive, and this is not used once `done` has the last of them.
        let access =
            Access::new(unsafe { NonNull::from(kind.context::<C>().as_ref()).as_ref() }, local);
        let mut pinned = (!is_read).then(|| PinnedTable::new(access));
        if let Some(pinned) = &mut pinned {
            let first = &rest.as_slice()[..count.min(LOOKAHEAD)];
            first.iter().for_each(|victim| pinned.prefetch(position(victim)));
        }
        for left in (0..count).rev() {
            if let Some(pinned) = pinned.as_mut().filter(|_| left >= LOOKAHEAD) {
                pinned.prefetch(position(&rest.as_slice()[LOOKAHEAD]));
            }
            let Some(victim) = rest.next() else { break };
            let (has_expired, is_at) = (victim.has_expired, victim.resident.entry().hash());
            let cause = |entry: ErasedEntry<'_>| cause(entry, has_expired);
            let locked = pinned.as_mut().and_then(|pinned| pinned.try_lock(is_at.position));
            let (is_linked, result) = match locked {
                Some(mut locked) => {
                    let result = locked.evict(victim.resident, cause);
                    locked.unlock();
                    (false, result)
                }
                None => evict_slowly(access, victim.resident, &cause),
            };
            done(match result {
                Ok(mut removed) => {
                    if let Some(timer) = victim.timer {
                        removed.absorb(timer);
                    }
                    if is_linked {
                        Eviction::StillLinked(removed)
                    } else {
                        Eviction::Unlinked(removed)
                    }
                }
                Err(resident) => Eviction::Failed(resident, victim.timer),
            });
        }
    }
}

/// For a read's victim, or one whose chain was busy or has moved, or whose pin has gone stale. With the result comes whether it is still linked.
#[cold]
fn evict_slowly(
    access: Access<'_>,
    victim: Resident,
    cause: &dyn Fn(ErasedEntry<'_>) -> Option<RemovalCause>,
) -> (bool, Result<Removed, Resident>) {
    let hash = victim.entry().hash();
    if let Some(mut locked) = access.try_lock(hash.position) {
        return (false, locked.evict(victim, cause));
    }
    let _pinned = access.pin(hash);
    // SAFETY: the pin is of a later epoch than the entry's birth, and so holds its values.
    (true, unsafe { victim.kill(cause) })
}
