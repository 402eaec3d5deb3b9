//! Visits a keyspace's entries, the most valuable first.

use std::ops::ControlFlow;

use super::write::Writer;
use crate::maintenance::{Appraisal, Sweeper, rank};
use crate::policy::Standing;
use crate::table::{Access, Found, ScanPosition};

/// How many entries are prefetched together.
const LOOKAHEAD: usize = 16;

impl<K: Eq, V> Writer<'_, K, V> {
    /// One for each hash in the keyspace, in order.
    fn ranked(self, access: Access<'_>) -> Vec<Appraisal> {
        if self.space.is_surely_vacant() {
            return Vec::new();
        }
        let (sweeper, mut all) = (
            Sweeper::new(self.maintainer, access.local()),
            Vec::with_capacity(self.space.len(self.maintainer.budget())),
        );
        let (mut scan, mut bucket) = (ScanPosition::default(), Vec::new());
        sweeper.place_entries(&self.space.erased);
        while access.scan_bucket(&self.space.kind, &mut scan, &mut bucket, Appraisal::of) {
            bucket.sort_unstable_by_key(|seen| seen.hash);
            bucket.dedup_by_key(|seen| seen.hash);
            if all.len() + bucket.len() > all.capacity() {
                // Doubling would be a waste for the few entries that have come since the count.
                all.reserve_exact(all.len() / 8 + bucket.len());
            }
            all.append(&mut bucket);
        }
        rank(sweeper, &self.space.erased, &mut all);
        all
    }

    /// Gives `visit` each entry that is live throughout, and perhaps some others. It runs under no lock.
    fn visit_by_worth<B>(
        self,
        mut visit: impl FnMut(&Found<'_, K, V>, Standing) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let entered = self.enter();
        let (access, reader, mut visited) =
            (self.access(entered.local()), self.reader(), Vec::new());
        for run in self.ranked(access).chunks(LOOKAHEAD) {
            let hashes: [_; LOOKAHEAD] =
                std::array::from_fn(|index| run[index.min(run.len() - 1)].hash);
            access.prefetch_all::<LOOKAHEAD>(&hashes[..run.len()]);
            for seen in run {
                let mut candidates = access.candidates(seen.hash);
                while let Some(found) = candidates.next(&self.space.kind) {
                    // An overwrite or a resize can show a key twice.
                    if visited.iter().any(|earlier: &Found<'_, K, V>| {
                        earlier.entry().key() == found.entry().key()
                    }) {
                        continue;
                    }
                    // If it is not live, it may have been replaced in good time.
                    let live = if reader.is_live(&found) {
                        Some(found)
                    } else {
                        reader.look(access, seen.hash, found.entry().key())
                    };
                    if let Some(live) = live {
                        visit(&live, seen.standing)?;
                        visited.push(live);
                    }
                }
                visited.clear();
            }
        }
        ControlFlow::Continue(())
    }

    pub fn hottest(self, count: usize) -> Vec<K>
    where
        K: Clone,
    {
        let mut keys = Vec::new();
        let _ = self.visit_by_worth(|found, _| {
            if keys.len() == count {
                return ControlFlow::Break(());
            }
            keys.push(found.entry().key().clone());
            ControlFlow::Continue(())
        });
        keys
    }

    #[cfg(feature = "snapshot")]
    pub fn for_each_by_worth<E>(
        self,
        mut visit: impl FnMut(&K, &V, super::Particulars) -> Result<(), E>,
    ) -> Result<(), E> {
        let entered = self.enter();
        let flow = self.visit_by_worth(|found, standing| {
            let (mut later, hash) = (None, found.entry().hash());
            loop {
                let live = later.as_ref().unwrap_or(found);
                let particulars = super::Particulars::of(*live.entry(), standing);
                // An overwrite in place must not lend its times to an older value.
                if !live.entry().is_timed() || live.is_current() {
                    let result = visit(live.entry().key(), live.value().get(), particulars);
                    return result.map_or_else(ControlFlow::Break, ControlFlow::Continue);
                }
                later = self.reader().look(self.access(entered.local()), hash, found.entry().key());
                if later.is_none() {
                    return ControlFlow::Continue(());
                }
            }
        });
        flow.break_value().map_or(Ok(()), Err)
    }
}
