//! A check of the whole structure, for tests, loom models and the fuzzer.

use std::collections::{HashMap, HashSet};
use std::ptr;

use super::guard::PartitionGuard;
use super::maintainer::Maintainer;
use super::partition::{PartitionId, slot_of};
use super::space::ErasedKeyspace;
use super::sweeper::Sweeper;
use crate::Priority;
use crate::entry::NEVER;
use crate::policy::Usage;
use crate::reclaim::{Count, Local};
use crate::sync::Wait;
use crate::table::{Access, ScanPosition, Table};

/// Panics unless the tables, the partitions, the timers and the totals agree. No other call may be in
/// flight. It applies pending events, but evicts and expires nothing.
pub fn validate(maintainer: &Maintainer, tables: &[&Table]) {
    let (entered, budget) = (maintainer.domain().enter(), &maintainer.budget);
    assert!(maintainer.unpaid.is_empty(), "a debt is unpaid");
    Sweeper::new(maintainer, entered.local()).apply_events();
    assert!(maintainer.dead.is_empty(), "a dead entry is still linked");

    let mut usage = [Usage::default(); Priority::ALL.len()];
    let mut check = |guard: Option<PartitionGuard<'_>>| {
        let guard = guard.expect("it waits");
        check_partition(maintainer, entered.local(), &guard);
        usage.iter_mut().zip(guard.tiers.usage()).for_each(|(sum, part)| *sum = sum.plus(*part));
    };
    maintainer
        .plain
        .all()
        .for_each(|(home, _)| check(PartitionGuard::plain(maintainer, home, Wait::Allowed).ok()));
    let spaces =
        Vec::from_iter(maintainer.tenants.lock(Wait::Allowed).expect("it waits").spaces().cloned());
    spaces.iter().for_each(|space| Sweeper::new(maintainer, entered.local()).place_entries(space));
    for tenant in spaces.iter().filter_map(|space| space.tenant()) {
        check(PartitionGuard::tenant(maintainer, tenant, Wait::Allowed).ok());
    }
    let total = budget.usage();
    assert_eq!(usage, budget.divide(total));
    assert!(
        !total.exceeds(budget.limit()) || usage[Priority::Pinned as usize] == total,
        "over a limit"
    );

    let (mut kinds, mut linked) = (HashMap::new(), 0);
    for &table in tables {
        let (access, mut scan) = (Access::new(table, entered.local()), ScanPosition::default());
        while let Some((locked, range)) = access.lock_next(&mut scan, Wait::Allowed) {
            let entries = locked.indices().filter_map(|index| locked.entry(index));
            for entry in entries.filter(|entry| range.contains(&entry.hash().position.into())) {
                assert!(
                    PartitionId::of(entry).is_some(),
                    "the table holds an entry that no partition does"
                );
                assert!(
                    !entry.is_invalidated() || maintainer.purges.are_any(),
                    "an invalidated entry has been forgotten"
                );
                assert_eq!(entry.is_tenants(), ErasedKeyspace::of(entry).tenant().is_some());
                let (_, sum) = kinds
                    .entry(ptr::from_ref(entry.kind()))
                    .or_insert((entry.kind().counters.clone(), Usage::default()));
                (*sum, linked) = (sum.plus(Usage::of(entry.size())), linked + 1);
            }
        }
    }
    assert_eq!(linked, total.entries);
    for (counters, sum) in kinds.into_values() {
        assert_eq!(counters.sum(Count::Added) - counters.sum(Count::Removed), sum.entries as u64);
        assert_eq!(counters.sum(Count::Bytes), sum.bytes as u64);
    }
}

fn check_partition(maintainer: &Maintainer, local: Local<'_>, guard: &PartitionGuard<'_>) {
    let mut timers =
        HashSet::<_>::from_iter(guard.timers.validate().into_iter().map(|entry| entry.address()));
    for (slot, resident) in guard.tiers.validate() {
        let entry = resident.entry();
        assert!(PartitionId::of(entry) == Some(guard.home) && slot_of(entry) == slot);
        let is_linked = Access::new(ErasedKeyspace::of(entry).table(), local).inspect(
            entry.hash(),
            entry.address(),
            |_| (),
        );
        assert!(is_linked.is_some(), "a partition holds an unlinked entry");
        let due = entry.times().map_or(NEVER, |times| times.due());
        assert!(
            timers.remove(&entry.address()) || due == NEVER,
            "an entry that expires has no timer"
        );
    }
    assert!(timers.is_empty(), "a timer's entry is not in its partition");
    assert!(maintainer.filed_due() <= guard.timers.next_due(), "a deadline has been forgotten");
    if let Some(terms) = guard.terms() {
        assert_eq!(*guard.tiers.usage(), terms.usage());
        assert!(terms.excess() == Usage::default() || guard.class().is_none(), "over a cap");
        assert!(guard.listing.class == guard.class(), "a tenant is listed in the wrong class");
    }
}

/// Runs `meanwhile` under the locks of every ring, the register and every partition, as threads that stall in rounds would.
#[cfg(test)]
pub fn hold_locks(maintainer: &Maintainer, meanwhile: impl Fn()) {
    Sweeper::new(maintainer, maintainer.domain().enter().local()).round(None, |_| {
        let (rings, wait) = (&maintainer.events.rings, Wait::Allowed);
        let _rings =
            Vec::from_iter((0..rings.end()).filter_map(|seat| rings.get(seat)?.lock(wait)));
        let register = maintainer.tenants.lock(wait).expect("it waits");
        maintainer.plain.cell(PartitionId::FIRST);
        let _plain = Vec::from_iter(maintainer.plain.all().map(|(_, cell)| cell.partition.lock()));
        let tenants = register.spaces().filter_map(|space| space.tenant());
        let _tenants = Vec::from_iter(tenants.map(|tenant| tenant.partition.lock()));
        maintainer.domain().collector().hold_lock(meanwhile);
    });
}
