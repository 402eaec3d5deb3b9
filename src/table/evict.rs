//! Taking a batch of victims out of their tables. It never waits for a chain's lock.

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::slice;

use super::array::Array;
use super::bucket::Bucket;
use super::{Access, Locked, Table};
use crate::RemovalCause;
use crate::entry::{EntryHandle, ErasedEntry, Removed, Resident};
use crate::reclaim::{Local, PinGuard, Reach};
use crate::sync::prefetch;

/// How many victims' chains are pinned under one fence, and prefetched together.
const RUN: usize = 32;

/// An entry that has left the policy.
pub struct Victim {
    pub resident: Resident,
    /// The hold that its timer had.
    pub timer: Option<EntryHandle>,
}

pub enum Eviction {
    Unlinked(Removed),
    /// It is dead, but its chain was busy. The caller has to [unlink](super::Locked::unlink_dead) it later.
    StillLinked(Removed),
    /// It has been spared, or a writer has it or has removed it.
    Failed(Resident, Option<EntryHandle>),
}

/// Where a victim's chain is.
#[derive(Clone, Copy)]
struct Target<'a> {
    table: &'a Table,
    /// The table's root, as of just before the pin.
    array: Array,
    /// Its bucket there, if the pin holds one.
    bucket: Option<NonNull<Bucket>>,
}

/// Kills and unlinks the victims, unless `cause` spares them. `done` gets each in turn, under no lock, and
/// runs no user code. The context of each one's kind is a `C`, which has its table.
#[inline]
pub fn evict_all<C: AsRef<Table> + 'static>(
    local: Local<'_>,
    victims: &mut Vec<Victim>,
    cause: impl Fn(ErasedEntry<'_>) -> Option<RemovalCause>,
    mut done: impl FnMut(Eviction),
) {
    let (mut rest, mut targets) = (victims.drain(..), [MaybeUninit::<Target<'_>>::uninit(); RUN]);
    while rest.len() > 0 {
        let (pins, epoch) = (local.pin_run(rest.len().min(RUN)), local.collector().epoch());
        let (run, mut last) = (&rest.as_slice()[..pins.capacity()], None::<(*const _, Target<'_>)>);
        for (index, (victim, place)) in run.iter().zip(&mut targets).enumerate() {
            let entry = victim.resident.entry();
            let target = match last {
                Some((kind, target)) if ptr::eq(kind, entry.kind()) => target,
                _ => {
                    // SAFETY: the victim's kind keeps its table alive, and this is used only until `done` has the victim.
                    let table = unsafe { NonNull::from(table_of::<C>(entry)).as_ref() };
                    let array = Access::new(table, local).table().root();
                    last.insert((entry.kind(), Target { table, array, bucket: None })).1
                }
            };
            let (table, shift) = (target.table.id, target.array.shift());
            pins.pin(index, Reach::new(table, entry.hash().position, shift, 0), epoch);
            place.write(target);
        }
        PinGuard::fence();
        // SAFETY: the loop has written these.
        let targets = unsafe {
            slice::from_raw_parts_mut(targets.as_mut_ptr().cast::<Target<'_>>(), run.len())
        };
        if local.collector().epoch() == epoch {
            for (victim, Target { array, bucket, .. }) in run.iter().zip(&mut *targets) {
                // SAFETY: after the check of the epoch, the pin holds the root and its segment for this position.
                *bucket =
                    unsafe { array.bucket(array.index(victim.resident.entry().hash().position)) };
                prefetch(bucket.map_or(ptr::null(), |bucket| bucket.as_ptr()));
            }
        }
        if targets.is_empty() {
            evict_slowly::<C>(local, rest.next().expect("there is one"), &cause, &mut done);
        }
        for (target, victim) in targets.iter().zip(&mut rest) {
            // SAFETY: the pin holds the bucket, and a root is initialised throughout.
            let Some(chain) =
                target.bucket.and_then(|bucket| unsafe { bucket.as_ref() }.try_lock().ok())
            else {
                evict_slowly::<C>(local, victim, &cause, &mut done);
                continue;
            };
            let Victim { resident, timer } = victim;
            let (access, position) =
                (Access::new(target.table, local), resident.entry().hash().position);
            // SAFETY: a bucket that has not moved answers for the position.
            let result = unsafe { Locked::new(access, chain, position) }.evict(resident, &cause);
            done(Eviction::new(result, timer, Eviction::Unlinked));
        }
    }
}

#[inline(always)]
fn table_of<C: AsRef<Table> + 'static>(entry: ErasedEntry<'_>) -> &Table {
    entry.kind().context::<C>().as_ref()
}

impl Eviction {
    #[inline(always)]
    fn new(
        result: Result<Removed, Resident>,
        timer: Option<EntryHandle>,
        killed: impl FnOnce(Removed) -> Self,
    ) -> Self {
        match result {
            Ok(mut removed) => {
                if let Some(timer) = timer {
                    removed.absorb(timer);
                }
                killed(removed)
            }
            Err(resident) => Self::Failed(resident, timer),
        }
    }
}

/// For a victim whose chain was busy or has moved, or that has had no pin.
#[cold]
#[inline(never)]
fn evict_slowly<C: AsRef<Table> + 'static>(
    local: Local<'_>,
    Victim { resident, timer }: Victim,
    cause: &dyn Fn(ErasedEntry<'_>) -> Option<RemovalCause>,
    done: &mut dyn FnMut(Eviction),
) {
    // SAFETY: the victim's kind keeps its table alive, and this is used only until `done` has the victim.
    let table = unsafe { NonNull::from(table_of::<C>(resident.entry())).as_ref() };
    let (access, hash) = (Access::new(table, local), resident.entry().hash());

    let eviction = match access.try_lock(hash.position) {
        Some(mut locked) => Eviction::new(locked.evict(resident, cause), timer, Eviction::Unlinked),
        None => {
            let _pinned = access.pin(hash);
            // SAFETY: the pin is of a later epoch than the entry's birth, and so holds its values.
            Eviction::new(unsafe { resident.kill(cause) }, timer, Eviction::StillLinked)
        }
    };
    done(eviction);
}
