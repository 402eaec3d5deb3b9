//! A check of the whole structure, for tests, loom models and the fuzzer.

use std::collections::{HashMap, HashSet};
use std::ptr;

use super::Maintainer;
use super::resident::slot_of;
use super::state::DrainMode;
use crate::Priority;
use crate::entry::Role;
use crate::policy::Usage;
use crate::reclaim::Count;
use crate::table::ScanPosition;

impl Maintainer {
    /// Panics unless the table, the policy, the timers and the totals agree. No other call may be
    /// in flight. It applies pending events, but evicts and expires nothing.
    pub fn validate(&self) {
        let mut state = self.lock.lock();
        state.round(&self.shared, DrainMode::Read, None);
        let residents = state.tiers.validate();
        let timers: HashSet<_> = state.wheel.iter().flat_map(|wheel| wheel.validate()).collect();

        let pin = self.shared.table.pin();
        let (mut total, mut pinned, mut timed) = (Usage::default(), 0, 0);
        for &(slot, resident) in &residents {
            let entry = resident.0.entry();
            assert_eq!(slot_of(entry), Some(slot));
            assert!(pin.lock(entry.hash()).holds(entry), "the policy holds an unlinked entry");
            if let Some(times) = entry.times().filter(|times| times.timer() != 0) {
                assert!(timers.contains(&(times.timer(), slot)));
                timed += 1;
            }
            total = total.plus(Usage::of(entry.size()));
            pinned += usize::from(entry.priority() == Priority::Pinned);
        }
        assert_eq!(timed, timers.len());
        assert_eq!(total, self.totals().usage());
        assert!(!total.exceeds(self.totals().limit()) || pinned == total.entries, "over a limit");

        let (mut cursor, mut kinds) = (ScanPosition::default(), HashMap::new());
        while pin.scan(&mut cursor, |entry| {
            if entry.kind().role != Role::Flight {
                let (_, usage) = kinds
                    .entry(ptr::from_ref(entry.kind()))
                    .or_insert((entry.kind(), Usage::default()));
                *usage = usage.plus(Usage::of(entry.size()));
            }
        }) {}
        let mut linked = 0;
        for (kind, usage) in kinds.into_values() {
            assert_eq!(kind.counters.sum(Count::Entries), usage.entries as u64);
            assert_eq!(kind.counters.sum(Count::Bytes), usage.bytes as u64);
            linked += usage.entries;
        }
        assert_eq!(linked, residents.len(), "the table holds an entry that the policy does not");
    }
}
