//! A check of the whole structure, for tests, loom models and the fuzzer.

use std::collections::{HashMap, HashSet};
use std::ptr;

use super::lock::Locking;
use super::maintainer::Maintainer;
use super::resident::slot_of;
use super::round::Plan;
use super::state::State;
use crate::Priority;
use crate::entry::{ErasedEntry, NEVER};
use crate::policy::Usage;
use crate::reclaim::Count;
use crate::sync::Ordering::Relaxed;
use crate::table::{Access, Entered, ScanPosition};

/// Panics unless the table, the policy, the timers and the totals agree. No other call may be in
/// flight. It applies pending events, but evicts and expires nothing.
pub fn validate(maintainer: &Maintainer) {
    let entered = Entered::new(maintainer.table());
    maintainer.drain(entered.access(), Locking::WaitClosed, None, |round| {
        round.run(&Plan::APPLY_ONLY);
        check(maintainer, entered.access(), round.state());
    });
}

fn check(maintainer: &Maintainer, access: Access<'_>, state: &State) {
    assert!(state.dead.is_empty(), "a dead entry is still linked");
    let residents = state.residents.tiers.validate();
    let count = |wanted: &dyn Fn(ErasedEntry<'_>) -> bool| {
        residents.iter().filter(|(_, resident)| wanted(resident.0.entry())).count()
    };
    assert_eq!(
        state
            .residents
            .tenants
            .as_ref()
            .map_or(0, |tenants| tenants.validate(&state.residents.tiers)),
        count(&|entry| entry.kind().tenant.is_some())
    );
    assert_eq!(
        state.residents.purge.left(),
        count(&|entry| entry.kind().tenant.is_none() && entry.is_invalidated())
    );
    let mut timers: HashSet<_> =
        state.timers.validate().into_iter().map(|entry| entry.as_ptr()).collect();
    let (mut total, mut pinned, mut kinds) = (Usage::default(), 0, HashMap::new());
    for &(slot, resident) in &residents {
        let entry = resident.0.entry();
        assert_eq!(slot_of(entry), Some(slot));
        assert!(
            access.lock(entry.hash().position).locate(entry).is_some(),
            "the policy holds an unlinked entry"
        );
        let has_timer = timers.remove(&entry.as_ptr());
        assert!(
            has_timer || entry.times().is_none_or(|times| times.due() == NEVER),
            "an entry that expires has no timer"
        );
        total = total.plus(Usage::of(entry.size()));
        pinned += usize::from(entry.priority() == Priority::Pinned);
        let (_, usage) =
            kinds.entry(ptr::from_ref(entry.kind())).or_insert((entry.kind(), Usage::default()));
        *usage = usage.plus(Usage::of(entry.size()));
    }
    assert!(timers.is_empty(), "a timer's entry is not in the policy");
    assert_eq!(total, maintainer.totals().usage());
    assert!(!total.exceeds(maintainer.totals().limit()) || pinned == total.entries, "over a limit");
    for (kind, usage) in kinds.into_values() {
        assert_eq!(
            kind.counters.sum(Count::Added) - kind.counters.sum(Count::Removed),
            usage.entries as u64
        );
        assert_eq!(kind.counters.sum(Count::Bytes), usage.bytes as u64);
        assert_eq!(
            kind.residents().load(Relaxed),
            count(&|entry| ptr::eq(entry.kind(), kind) && !entry.is_invalidated())
        );
    }

    let (mut scan, mut linked) = (ScanPosition::default(), 0);
    while let Some((locked, range)) = access.lock_next(&mut scan) {
        let entries = locked.indices().filter_map(|index| locked.entry(index));
        linked += entries.filter(|entry| range.contains(&entry.hash().position.into())).count();
    }
    assert_eq!(linked, residents.len(), "the table holds an entry that the policy does not");
}

/// Runs `meanwhile` under the maintenance lock, as a thread that stalls in a round would.
#[cfg(test)]
pub fn hold_lock(maintainer: &Maintainer, meanwhile: impl Fn()) {
    maintainer.drain(Entered::new(maintainer.table()).access(), Locking::WaitClosed, None, |_| {
        meanwhile()
    });
}
