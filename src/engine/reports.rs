//! What calls tell a running forecast. None of it is called under a lock of the cache's.

use super::Engine;
use crate::Priority;
use crate::budget::Share;
use crate::entry::{Attributes, ErasedEntry, KeyHash, Kind, Lifespan};
use crate::forecast::{Caveat, Facts, Life, Start, Unreported};
use crate::maintenance::{ErasedKeyspace, Maintainer};
use crate::reclaim::Local;
use crate::sync::Wait;

fn facts(
    kind: &Kind,
    hash: KeyHash,
    (size, weight): (usize, u64),
    priority: Priority,
    lifespan: Option<Lifespan>,
) -> Facts {
    let (Share { cap, minimum }, idle_limit) =
        (kind.context::<ErasedKeyspace>().share(), kind.settings.idle_limit);
    Facts {
        hash: hash.bits(),
        keyspace: kind.serial,
        size,
        weight,
        life: lifespan.map(|Lifespan { written, deadline }| Life { written, deadline, idle_limit }),
        cap: Some(cap).filter(|&cap| cap != Share::ANY.cap),
        caveats: [
            (priority != Priority::Standard).then_some(Caveat::Priorities),
            (minimum != Share::ANY.minimum).then_some(Caveat::Minimums),
        ],
    }
}

#[inline]
fn unreported(local: Local<'_>) -> Unreported<'_> {
    Unreported { seat: local.seat(), reads: local.ticker().reads(), cells: local.unreported() }
}

/// For a read that is a tick.
#[inline]
pub fn reads(maintainer: &Maintainer, local: Local<'_>) {
    maintainer.tap().count_reads(unreported(local));
}

#[inline(always)]
pub fn hit(maintainer: &Maintainer, local: Local<'_>, entry: ErasedEntry<'_>, now: u64) {
    #[cold]
    #[inline(never)]
    fn report(maintainer: &Maintainer, local: Local<'_>, entry: ErasedEntry<'_>, now: u64) {
        let facts = || {
            let lifespan = entry.times().map(|times| times.lifespan());
            facts(
                entry.kind(),
                entry.hash(),
                (entry.size(), entry.weight()),
                entry.priority(),
                lifespan,
            )
        };
        maintainer.tap().hit(unreported(local), (entry.hash().bits(), entry.size(), now), facts);
    }
    if maintainer.tap().wants_read(entry.hash().position) {
        report(maintainer, local, entry, now);
    }
}

#[inline(always)]
pub fn miss(maintainer: &Maintainer, local: Local<'_>, hash: KeyHash) {
    #[cold]
    #[inline(never)]
    fn report(maintainer: &Maintainer, local: Local<'_>, hash: KeyHash) {
        let now = || maintainer.time().now_for_maintenance().unwrap_or(0);
        maintainer.tap().miss(unreported(local), hash.bits(), now);
    }
    maintainer.tap().count_miss(local.unreported());
    if maintainer.tap().wants_read(hash.position) {
        report(maintainer, local, hash);
    }
}

/// For a write that was stored, or that a larger cache might have stored.
#[inline(never)]
pub fn write(
    maintainer: &Maintainer,
    local: Local<'_>,
    kind: &Kind,
    hash: KeyHash,
    new: &Attributes,
    wait: Wait,
) {
    let entry = facts(kind, hash, (new.size, new.weight), new.priority, new.lifespan);
    maintainer.tap().write(
        local.seat(),
        entry,
        new.lifespan.map_or(0, |lifespan| lifespan.written),
        wait,
    );
}

impl Engine {
    pub fn open_forecast(&self) {
        let (maintainer, budget) = (&self.maintainer, self.maintainer.budget());
        let now = maintainer.time().now_for_maintenance().unwrap_or(0);
        let settings = maintainer.settings().clone();
        maintainer.tap().open(Start {
            settings,
            limit: budget.limit(),
            entries: budget.len(),
            now,
        });
        // The limits may have changed before there was a forecast to tell.
        maintainer.tap().set_limit(|| budget.limit());
    }
}
