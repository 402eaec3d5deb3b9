//! The calls on all of a keyspace's entries. Most walk its table, a bucket at a time.

use super::keyspace::Keyspace;
use super::outcome::Expect;
use super::store::Request;
use super::write::Writer;
use crate::entry::{ErasedEntry, KeyHash, Selector};
use crate::forecast::Caveat;
use crate::maintenance::{Selection, Sweeper};
use crate::sync::Wait;
use crate::table::{Access, Found, ScanPosition};

/// An iteration's place. It holds no pin and no value.
pub struct IterState<K> {
    /// `None` before the first step.
    scan: Option<ScanPosition>,
    /// From the buckets that the scan has passed. Their entries are read when their turn comes.
    hashes: Vec<KeyHash>,
    /// More keys that have the same whole hash as the last one.
    colliding: Vec<(KeyHash, K)>,
    /// If set, only entries that have been idle this long are of interest.
    min_idle: Option<u64>,
}

impl<K> IterState<K> {
    pub fn new(min_idle: Option<u64>) -> Self {
        Self { scan: None, hashes: Vec::new(), colliding: Vec::new(), min_idle }
    }
}

/// The scans of one keyspace.
pub struct Scanner<'a, K, V>(Writer<'a, K, V>);

impl<'a, K, V> Scanner<'a, K, V> {
    pub(super) fn new(writer: Writer<'a, K, V>) -> Self {
        Self(writer)
    }

    fn space(&self) -> &'a Keyspace<K, V> {
        self.0.space
    }

    /// Ends any restore, and returns whether there may be something to remove.
    fn begin_bulk_removal(&self) -> bool {
        let space = self.space();
        space.journal.bulk_removals.note();
        space.journal.is_open() || !space.counters().steadily(|| space.was_vacant())
    }

    /// Removes the keyspace's entries and placeholders. Its listener is told only if `notify` is set.
    pub fn clear(&self, notify: bool) {
        self.0.maintainer.tap().clear(Some(self.space().kind.kind().serial));
        if self.begin_bulk_removal() {
            let (entered, maintainer) = (self.0.enter(), self.0.maintainer);
            let selection = Selection { kind: Some(self.space().kind.kind()), notify };
            Sweeper::new(maintainer, entered.local()).clear(
                &[&self.space().table],
                selection,
                maintainer.time().now_for_maintenance(),
            );
        }
    }

    /// As [`clear`](Self::clear) to every reader and load, but it removes nothing yet.
    pub fn invalidate(&self) {
        self.0.maintainer.tap().clear(Some(self.space().kind.kind().serial));
        Sweeper::new(self.0.maintainer, self.0.enter().local())
            .invalidate(self.space().kind.kind());
    }

    /// Cancels the running loads in the next bucket, and gathers the hashes of its entries. Both are under
    /// its lock, so a load that began before the scan is either cancelled or has stored its value by then.
    fn cancel_loads_and_gather(
        &self,
        access: Access<'_>,
        scan: &mut ScanPosition,
    ) -> Option<Vec<KeyHash>> {
        let (kind, mut hashes, mut cancelled) = (&self.space().kind, Vec::new(), Vec::new());
        let (mut locked, range) = access.lock_next(scan, Wait::Allowed)?;
        for index in locked.indices() {
            if locked.placeholder(index).is_some_and(|placeholder| placeholder.is_of(kind.kind())) {
                cancelled.extend(locked.unlink_placeholder(index));
            }
            let hash =
                locked.entry(index).and_then(|entry| kind.select(entry)).map(|entry| entry.hash());
            hashes.extend(hash.filter(|hash| range.contains(&hash.position.into())));
        }
        drop((locked, cancelled));
        hashes.sort_unstable();
        hashes.dedup();
        Some(hashes)
    }

    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool)
    where
        K: Eq,
    {
        self.0.maintainer.tap().note(Caveat::Retain);
        if !self.begin_bulk_removal() {
            return;
        }
        let (entered, kind, mut scan) =
            (self.0.enter(), &self.space().kind, ScanPosition::default());
        let (access, mut seen) = (self.0.access(entered.local()), Vec::new());
        while let Some(hashes) = self.cancel_loads_and_gather(access, &mut scan) {
            for hash in hashes {
                let mut candidates = access.candidates(hash);
                seen.clear();
                while let Some(found) = candidates.next(kind) {
                    let (entry, value) = (found.entry(), found.value());
                    // A resize can show an entry twice.
                    if seen.contains(&value.as_ptr()) && seen.contains(&entry.as_ptr().cast()) {
                        continue;
                    }
                    seen.extend([value.as_ptr(), entry.as_ptr().cast()]);
                    if self.0.reader().is_live(&found) && !keep(entry.key(), value.get()) {
                        // The entry is in use here, so the sweep below is what drops its value.
                        let request =
                            Request { expect: Expect::value(Some(value.get())), ..Request::PLAIN };
                        self.0
                            .store(access.local(), hash, request)
                            .take_any(&|locked| Some(locked.find(kind, hash, entry.key())));
                    }
                }
            }
        }
        Sweeper::new(self.0.maintainer, access.local()).finish_in_bulk(&[&self.space().table]);
    }

    fn is_idle_for(&self, entry: ErasedEntry<'_>, min_idle: Option<u64>) -> bool {
        min_idle.is_none_or(|min| {
            entry.times().is_some_and(|times| times.idle(self.0.time().now()) >= min)
        })
    }

    /// The next key, with what `describe` makes of its entry.
    pub fn next<T>(
        &self,
        state: &mut IterState<K>,
        describe: impl Fn(Found<'_, K, V>) -> T,
    ) -> Option<(K, T)>
    where
        K: Eq + Clone,
    {
        let (entered, space, reader) = (self.0.enter(), self.space(), self.0.reader());
        let access = self.0.access(entered.local());
        reader.tick(access);
        let scan = state.scan.get_or_insert_with(|| {
            if space.is_surely_vacant() { ScanPosition::END } else { ScanPosition::default() }
        });
        let wanted = |found: Found<'_, K, V>| {
            self.is_idle_for(*found.entry(), state.min_idle).then(|| describe(found))
        };
        loop {
            if let Some((hash, key)) = state.colliding.pop() {
                match reader.look(access, hash, &key).and_then(wanted) {
                    Some(value) => return Some((key, value)),
                    None => continue,
                }
            }
            let Some(hash) = state.hashes.pop() else {
                if !access.scan_bucket(&space.kind, scan, &mut state.hashes, |entry| entry.hash()) {
                    return None;
                }
                state.hashes.sort_unstable();
                state.hashes.dedup();
                continue;
            };
            let mut candidates = access.candidates(hash);
            let Some(first) = candidates.next(&space.kind) else { continue };
            while let Some(other) = candidates.next(&space.kind) {
                let key = other.entry().key();
                if key != first.entry().key() && state.colliding.iter().all(|(_, seen)| key != seen)
                {
                    state.colliding.push((hash, key.clone()));
                }
            }
            let key = first.entry().key().clone();
            if !reader.is_live(&first) {
                // It may have been replaced in good time.
                state.colliding.push((hash, key));
            } else if let Some(value) = wanted(first) {
                return Some((key, value));
            }
        }
    }
}
