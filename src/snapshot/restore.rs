//! A restore, from its beginning to the end of its input.

use std::fs::File;
use std::hash::Hash;
use std::io::Read;
use std::path::Path;
use std::time::Duration;
use std::{fmt, io};

use serde::de::DeserializeOwned;

use super::blocks::BlockReader;
use super::entries::{self, Anchor, Decoded};
use super::{at, wall_clock};
use crate::engine::RestoreStart;
use crate::expiry::nanos;
use crate::{Namespace, SnapshotError};

/// A restore that has [begun](Namespace::begin_restore), and has yet to read its snapshot. It can be sent to another thread.
///
/// While it exists, its namespace notes which keys are written, which slows writes. Dropping it ends that.
#[must_use = "nothing is restored until it reads a snapshot"]
pub struct Restore<K, V> {
    namespace: Namespace<K, V>,
    start: RestoreStart,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Restore<K, V> {
    pub(super) fn begin(namespace: &Namespace<K, V>) -> Self {
        let restore = Self { namespace: namespace.clone(), start: namespace.restorer().begin() };
        // This runs user code, so it comes once a panic would end the restore.
        namespace.restorer().exclude_present();
        restore
    }

    /// Does the rest of [`Namespace::restore`]. It blocks.
    ///
    /// # Errors
    ///
    /// As there.
    pub fn read(self, path: impl AsRef<Path>, schema: u64) -> Result<usize, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        at(path.as_ref(), || {
            let (count, blocks) = self.read_snapshot(|| File::open(path.as_ref()), schema)?;
            blocks.expect_end().map(|()| count)
        })
    }

    /// Does the rest of [`Namespace::restore_from`]. It blocks.
    ///
    /// # Errors
    ///
    /// As there.
    pub fn read_from(self, reader: impl Read, schema: u64) -> Result<usize, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        self.read_snapshot(|| Ok(reader), schema).map(|(count, _)| count)
    }

    fn read_snapshot<R: Read>(
        self,
        open: impl FnOnce() -> io::Result<R>,
        schema: u64,
    ) -> Result<(usize, BlockReader<R>), SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        let (restorer, time) = (self.namespace.restorer(), self.namespace.writer().time());
        let began = wall_clock()?;
        // The two clocks are read in the order that errs towards a shorter life.
        let read_clocks = || (time.now(), wall_clock().unwrap_or(began));
        // The cache's clock is not read unless the namespace or an entry has a use for it.
        let first_reading = restorer.has_time_rules().then(read_clocks);
        let (mut blocks, header) = BlockReader::new(open()?)?;
        if header.schema != schema {
            return Err(SnapshotError::WrongSchema { found: header.schema, expected: schema });
        }
        let anchor_at = |(now, wall): (u64, Duration)| Anchor {
            now,
            elapsed: nanos(wall.saturating_sub(header.saved_at)),
        };
        let mut anchor = first_reading.map(anchor_at);
        let (mut bytes, mut stored) = (Vec::new(), 0);
        let (mut unfit, mut first_reason) = (0u64, None);
        loop {
            blocks.read_entries(&mut bytes)?;
            if bytes.is_empty() {
                break;
            }
            // Time that the reader has taken counts, by whichever clock has run further.
            anchor = anchor.map(|last| last.followed_by(anchor_at(read_clocks())));
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let anchored = || *anchor.get_or_insert_with(|| anchor_at(read_clocks()));
                match entries::read(&mut rest, blocks.version(), anchored)? {
                    Decoded::Entry(key, value, saved) => {
                        let saved_at = anchor.map_or(0, Anchor::saved_at);
                        stored +=
                            usize::from(restorer.restore(&self.start, key, value, saved, saved_at));
                    }
                    Decoded::Unfit(reason) => {
                        unfit += 1;
                        first_reason.get_or_insert(reason);
                    }
                }
            }
        }
        match first_reason {
            None => Ok((stored, blocks)),
            Some(first) => Err(SnapshotError::Deserialize {
                reason: format!("{first} ({unfit} left out, {stored} restored)"),
            }),
        }
    }
}

impl<K, V> Drop for Restore<K, V> {
    fn drop(&mut self) {
        self.namespace.writer().end_restore();
    }
}

impl<K, V> fmt::Debug for Restore<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Restore").field("namespace", &self.namespace.name()).finish_non_exhaustive()
    }
}
