//! Visits a keyspace's entries, the most valuable first.

use std::cmp::Reverse;

use super::particulars::Particulars;
use super::write::Writer;
use crate::maintenance::{Appraisal, appraise, prepare_appraisal};
use crate::table::{Access, Found, ScanPosition};

/// How many entries are appraised in one hold of the maintenance lock.
const APPRAISAL_BATCH: usize = 256;
/// How many entries are prefetched together.
const LOOKAHEAD: usize = 16;

impl<K: Eq, V> Writer<'_, K, V> {
    /// One for each hash in the keyspace, in order.
    fn ranked(self, access: Access<'_>) -> Vec<Appraisal> {
        if self.space.is_surely_vacant() {
            return Vec::new();
        }
        let mut all = Vec::with_capacity(self.space.len(self.maintainer.totals()));
        let (mut scan, mut bucket, mut appraised, mut origin) =
            (ScanPosition::default(), Vec::new(), 0, None);
        prepare_appraisal(self.maintainer, access);
        while access.scan_bucket(&self.space.kind, &mut scan, &mut bucket, Appraisal::of) {
            bucket.sort_unstable_by_key(|seen| seen.hash);
            bucket.dedup_by_key(|seen| seen.hash);
            // Doubling would be a waste for the few entries that have come since the count.
            all.reserve_exact(if all.len() + bucket.len() > all.capacity() {
                all.len() / 8 + bucket.len()
            } else {
                0
            });
            all.append(&mut bucket);
            if all.len() - appraised >= APPRAISAL_BATCH {
                appraise(self.maintainer, access, &mut all[appraised..], &mut origin);
                appraised = all.len();
            }
        }
        appraise(self.maintainer, access, &mut all[appraised..], &mut origin);
        all.sort_unstable_by_key(|seen| Reverse(seen.rank()));
        all
    }

    /// Gives `visit` each entry that is live throughout, and perhaps some others. It runs under no lock.
    pub fn for_each_by_worth<E>(
        self,
        mut visit: impl FnMut(&K, &V, Particulars) -> Result<(), E>,
    ) -> Result<(), E> {
        let entered = self.enter();
        let (access, mut visited) = (entered.access(), Vec::new());
        let ranked = self.ranked(access);
        for run in ranked.chunks(LOOKAHEAD) {
            access.prefetch_all(run.iter().map(|seen| seen.hash));
            for seen in run {
                let mut candidates = access.candidates(seen.hash);
                while let Some(found) = candidates.next(&self.space.kind) {
                    let (entry, particulars) =
                        (found.entry(), Particulars::of(*found.entry(), seen.standing));
                    // An overwrite or a resize can show a key twice.
                    let is_same = |earlier: &Found<'_, K, V>| earlier.entry().key() == entry.key();
                    if self.reader().is_live(*entry) && !visited.iter().any(is_same) {
                        visit(entry.key(), found.value().get(), particulars)?;
                        visited.push(found);
                    }
                }
                visited.clear();
            }
        }
        Ok(())
    }
}
