//! Stores entries from a snapshot, in room that is free, under keys that nobody has touched.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::journal::BulkRemovals;
use super::origin::{Insert, Origin};
use super::outcome::Expect;
use super::particulars::Particulars;
use super::store::Request;
use super::write::Writer;
use crate::InsertOptions;
use crate::budget::Fit;
use crate::entry::{Attributes, Generation, KeyHash, KindHandle, Lifespan, NEVER, PlaceholderLink};
use crate::maintenance::Sweeper;
use crate::policy::Standing;
use crate::reclaim::alloc;
use crate::table::{Index, Locked, Occupants, ScanPosition};

/// The steps of a restore into one keyspace.
pub struct Restorer<'a, K, V> {
    writer: Writer<'a, K, V>,
    cache_removals: &'a BulkRemovals,
}

/// What a restore found when it began. If any of it changes, the keyspace has been emptied.
pub struct RestoreStart {
    /// The cache's count and the keyspace's.
    bulk_removals: [u64; 2],
    generation: Generation,
}

/// The write of one entry.
struct Restored<'r, 'a, K, V> {
    key: Insert<K>,
    standing: Standing,
    now: u64,
    restorer: &'r Restorer<'a, K, V>,
    start: &'r RestoreStart,
}

impl<K: Eq, V> Origin<K, V> for Restored<'_, '_, K, V> {
    fn occupants(
        &self,
        locked: &Locked<'_>,
        kind: &KindHandle<K, V>,
        hash: KeyHash,
        generation: Generation,
    ) -> Option<Occupants> {
        let journal = &self.restorer.writer.space.journal;
        let is_emptied = generation != self.start.generation
            || self.restorer.bulk_removals() != self.start.bulk_removals;
        let occupants =
            (!is_emptied && !journal.has(hash)).then(|| self.key.find(locked, kind, hash));
        // A running load has a newer value on its way, which one that has failed has not.
        let is_running =
            |index| locked.placeholder(index).is_some_and(|load| !load.state.is_remembered());
        occupants.filter(|occupants| !occupants.placeholder.is_some_and(is_running))
    }

    fn commit(
        &mut self,
        locked: &mut Locked<'_>,
        placeholder: Option<Index>,
    ) -> (K, Option<PlaceholderLink>) {
        self.key.take(locked, placeholder)
    }

    fn standing(&self) -> Option<Standing> {
        Some(self.standing)
    }

    fn now(&self, _: Lifespan) -> u64 {
        self.now
    }
}

impl<K, V> Writer<'_, K, V> {
    pub fn end_restore(self) {
        self.space.journal.close();
    }
}

impl<K, V> Restorer<'_, K, V> {
    pub fn has_time_rules(&self) -> bool {
        self.writer.space.rules.use_time
    }

    fn bulk_removals(&self) -> [u64; 2] {
        [self.cache_removals, &self.writer.space.journal.bulk_removals].map(BulkRemovals::count)
    }
}

impl<'a, K: Hash + Eq, V> Restorer<'a, K, V> {
    pub(super) fn new(writer: Writer<'a, K, V>, cache_removals: &'a BulkRemovals) -> Self {
        Self { writer, cache_removals }
    }

    /// Writes are noted from now until [`Writer::end_restore`].
    pub fn begin(&self) -> RestoreStart {
        let space = self.writer.space;
        let start = RestoreStart {
            bulk_removals: self.bulk_removals(),
            generation: space.kind.kind().generation(),
        };
        space.journal.open();
        start
    }

    /// Call this straight after [`begin`](Self::begin).
    pub fn exclude_present(&self) {
        let (writer, space, entered) = (self.writer, self.writer.space, self.writer.enter());
        // What has lapsed should neither take up room nor count as present.
        Sweeper::new(writer.maintainer, entered.local()).remove_lapsed();
        // What is present is newer than the snapshot, even if it is evicted before its turn comes.
        let (mut scan, mut hashes) = (ScanPosition::default(), Vec::new());
        let is_empty = space.is_surely_vacant();
        while !is_empty
            && writer.access(entered.local()).scan_bucket(
                &space.kind,
                &mut scan,
                &mut hashes,
                |entry| entry.hash(),
            )
        {
            space.journal.add(hashes.drain(..));
        }
    }

    /// With the time, if the entry has time fields. `None` if it has expired.
    fn attributes(
        &self,
        key: &K,
        value: &V,
        saved: Particulars,
        saved_at: u64,
    ) -> Option<(Attributes, u64)> {
        let Particulars { priority, weight, size, explicit, moments, .. } = saved;
        let rules = self.writer.rules();
        if rules.weigh_by_load_time && weight > 1 {
            self.writer.space.kind.kind().weight_unit.observe(weight);
        }
        let deadline = moments.map_or(NEVER, |moments| moments.deadline);
        let options = InsertOptions {
            size: explicit.size.then_some(size),
            weight: Some(weight),
            priority: Some(priority),
            time_to_live: explicit.time_to_live.then_some(Duration::MAX),
        };
        let mut fresh = self.writer.attributes(key, value, &options);
        if fresh.lifespan.is_none() && deadline != NEVER {
            fresh = self.writer.attributes(key, value, &options.time_to_live(Duration::MAX));
        }
        let attributes = Attributes { explicit, keeps_deadline: true, ..fresh };
        let Some(fresh) = fresh.lifespan else { return Some((attributes, 0)) };
        // An entry that was saved with no time fields is at least as old as the snapshot.
        let (written, used) = moments.map_or((saved_at, saved_at), |at| (at.written, at.used));
        let (now, written) = (fresh.written, written.min(fresh.written));
        // The namespace's rules may have been tightened since, and they count from the write. But `expire_after` may be
        // counting down to a time in the value, so for an entry that has its deadline already, its answer counts from now.
        let life = fresh.deadline - now;
        let counts_from_write =
            fresh.deadline != NEVER && (deadline == NEVER || rules.time_to_live == life);
        let deadline =
            deadline.min(if counts_from_write { written + life } else { fresh.deadline });
        let last_used = used.clamp(written, now);
        (now < deadline && now - last_used < self.writer.space.kind.kind().settings.idle_limit)
            .then_some((
                Attributes {
                    lifespan: Some(Lifespan { written, deadline }),
                    last_used,
                    ..attributes
                },
                now,
            ))
    }

    /// `saved_at` is the start of the save, by the cache's clock, if the keyspace has time rules.
    /// Returns whether it has stored the entry.
    pub fn restore(
        &self,
        start: &RestoreStart,
        key: K,
        value: V,
        saved: Particulars,
        saved_at: u64,
    ) -> bool {
        let (writer, hash) = (self.writer, self.writer.reader().hash(&key));
        let Some((attributes, now)) = self.attributes(&key, &value, saved, saved_at) else {
            return false;
        };
        let (budget, terms) = (writer.maintainer.budget(), writer.space.erased.terms());
        if !(Fit { budget, terms, new: (&attributes).into(), old: None }).is_free() {
            return false;
        }
        let entered = writer.enter();
        let store = writer.store(
            entered.local(),
            hash,
            Request { expect: Expect::Value(None), ..Request::PLAIN },
        );
        let value: Arc<V> = alloc::new_value(store.local.scratch(), value);
        let mut origin = Restored {
            key: Insert::new(key),
            standing: saved.standing,
            now,
            restorer: self,
            start,
        };
        store.put_and_report(&mut origin, value, &attributes).is_done()
    }
}
