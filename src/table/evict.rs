//! Taking a batch of victims out of their tables. It never waits for a chain's lock.

use std::ptr::NonNull;

use super::{Access, Pinned, Table};
use crate::RemovalCause;
use crate::entry::{EntryHandle, ErasedEntry, Removed, Resident};
use crate::reclaim::{Local, PinGuard};

/// How many victims' chains are pinned under one fence.
const RUN: usize = 16;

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

/// Kills and unlinks the victims, unless `cause` spares them. `done` gets each in turn, under no lock. The context
/// of each one's kind is a `C`, which has its table.
#[inline]
pub fn evict_all<C: AsRef<Table> + 'static>(
    local: Local<'_>,
    victims: &mut Vec<Victim>,
    cause: impl Fn(ErasedEntry<'_>, bool) -> Option<RemovalCause>,
    mut done: impl FnMut(Eviction),
) {
    let access = |victim: &Victim| {
        let table = NonNull::from(victim.resident.entry().kind().context::<C>().as_ref());
        // SAFETY: the victim's kind keeps its table alive, and the result is not used once `done` has the victim.
        Access::new(unsafe { table.as_ref() }, local)
    };
    let mut rest = victims.drain(..);
    while rest.len() > 0 {
        let (mut pins, mut start) = ([const { None }; RUN], 0);
        for (pin, victim) in pins.iter_mut().zip(rest.as_slice()) {
            let position = victim.resident.entry().hash().position;
            // SAFETY: the fence follows.
            *pin = Some(unsafe { access(victim).announce(&mut start, position, 0) });
        }
        PinGuard::fence();
        pins.iter().map_while(Option::as_ref).for_each(Pinned::prefetch_bucket);
        for (pin, victim) in pins.iter_mut().map_while(Option::take).zip(&mut rest) {
            let (has_expired, is_at) = (victim.has_expired, victim.resident.entry().hash());
            let cause = |entry: ErasedEntry<'_>| cause(entry, has_expired);
            let locked =
                pin.try_lock().unwrap_or_else(|_| access(&victim).try_lock(is_at.position));
            let (is_linked, result) = match locked {
                Some(mut locked) => (false, locked.evict(victim.resident, cause)),
                None => {
                    crate::sync::cold_path();
                    let _pinned = access(&victim).pin(is_at);
                    // SAFETY: the pin is of a later epoch than the entry's birth, and so holds its values.
                    (true, unsafe { victim.resident.kill(cause) })
                }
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
