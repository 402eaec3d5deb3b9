//! Saving a namespace and restoring it. `design/snapshots.md` has the format.

mod blocks;
mod entries;
mod file;

use std::fs::File;
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::expiry::nanos;
use crate::{Namespace, SnapshotError};
use blocks::{BlockReader, BlockWriter, Header};
use entries::Anchor;

/// The time since the Unix epoch.
fn wall_clock() -> io::Result<Duration> {
    if cfg!(all(target_family = "wasm", target_os = "unknown")) {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "this target has no wall clock"));
    }
    Ok(SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

/// Puts the path in the message of an error of I/O.
fn at<T>(path: &Path, work: impl FnOnce() -> Result<T, SnapshotError>) -> Result<T, SnapshotError> {
    work().map_err(|error| match error {
        SnapshotError::Io(error) => {
            io::Error::new(error.kind(), format!("{}: {error}", path.display())).into()
        }
        other => other,
    })
}

/// Warm restart. These need the `snapshot` feature. They block, so in async code give them a thread of their own.
impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Namespace<K, V> {
    /// Writes its live entries to a file, the most valuable first, and returns their number. `schema` is your
    /// own version of `K` and `V`: change it whenever their serialized form changes. The file does not name
    /// its namespace, so give each its own. The file's folder has to exist.
    ///
    /// Other threads can read and write meanwhile. Each entry that is present throughout is saved, with a value
    /// that it had during the call. The file is replaced in one step once it is whole and synced. On Unix only
    /// its owner can read it.
    ///
    /// # Errors
    ///
    /// If the file cannot be written, or an entry cannot be serialized. Any earlier file is then as it was.
    ///
    /// ```
    /// use chickadee::Namespace;
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("names.snapshot");
    ///
    /// let names = Namespace::<u64, String>::with_max_entries(1000);
    /// names.insert(7, "Ada".to_owned());
    /// assert_eq!(names.save(&path, 1)?, 1);
    ///
    /// let after_restart = Namespace::<u64, String>::with_max_entries(1000);
    /// assert_eq!(after_restart.restore(&path, 1)?, 1);
    /// assert_eq!(*after_restart.get(&7).unwrap(), "Ada");
    /// # Ok::<(), chickadee::SnapshotError>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>, schema: u64) -> Result<usize, SnapshotError>
    where
        K: Serialize,
        V: Serialize,
    {
        at(path.as_ref(), || {
            let replacement = file::Replacement::new(path.as_ref())?;
            let count = self.save_to(&replacement.file, schema)?;
            replacement.commit()?;
            Ok(count)
        })
    }

    /// As [`save`](Self::save), to any writer. It writes in blocks, so the writer needs no buffer.
    ///
    /// # Errors
    ///
    /// If writing fails, or an entry cannot be serialized.
    pub fn save_to(&self, writer: impl Write, schema: u64) -> Result<usize, SnapshotError>
    where
        K: Serialize,
        V: Serialize,
    {
        // Here and in a restore, the two clocks are read in the order that errs towards a shorter life.
        let (saved_at, time) = (wall_clock()?, self.writer().time());
        let (mut start, mut count) = (time.now_if_used(), 0);
        let mut blocks = BlockWriter::new(writer, Header { schema, saved_at })?;
        self.writer().for_each_by_worth(|key, value, particulars| {
            count += 1;
            entries::write(&mut blocks, (key, value, particulars), || {
                *start.get_or_insert_with(|| time.now())
            })
        })?;
        blocks.finish()?;
        Ok(count)
    }

    /// Stores the entries of a file that [`save`](Self::save) wrote, and returns how many it has stored.
    ///
    /// - Each keeps its priority, its weight, an explicit size and what is left of its life. Time that has
    ///   passed since the save counts, by the wall clock. It lives no longer than a new insert with the same options would.
    /// - It uses free room, and evicts only lower priorities or to claim the namespace's minimum. So a smaller cache
    ///   gets the best entries.
    /// - The namespace can be in use meanwhile. A key is left alone if it is present or is loading, or has been
    ///   written or removed since the call began. After a `clear`, `retain` or `invalidate_all`, or
    ///   writes to two million different keys, nothing more is stored. That is no error.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, has another `schema` or a later version, or is truncated or damaged. The
    /// entries before the damage have then been stored, and none from the damaged part.
    pub fn restore(&self, path: impl AsRef<Path>, schema: u64) -> Result<usize, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        at(path.as_ref(), || {
            let (count, blocks) = self.read_snapshot(|| File::open(path.as_ref()), schema)?;
            blocks.expect_end().map(|()| count)
        })
    }

    /// As [`restore`](Self::restore), from any reader. It stops at the snapshot's end, so one stream can hold several.
    ///
    /// # Errors
    ///
    /// As there.
    pub fn restore_from(&self, reader: impl Read, schema: u64) -> Result<usize, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        self.read_snapshot(|| Ok(reader), schema).map(|(count, _)| count)
    }

    fn read_snapshot<R: Read>(
        &self,
        open: impl FnOnce() -> io::Result<R>,
        schema: u64,
    ) -> Result<(usize, BlockReader<R>), SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        // Opening can take long, and what is removed meanwhile must stay so.
        let restorer = self.restorer();
        let (mut blocks, header) = BlockReader::new(open()?)?;
        if header.schema != schema {
            return Err(SnapshotError::WrongSchema { found: header.schema, expected: schema });
        }
        let began = wall_clock()?;
        let downtime = nanos(began.saturating_sub(header.saved_at));
        let read_clocks = || {
            let now = self.writer().time().now();
            Anchor {
                now,
                elapsed: nanos(wall_clock().unwrap_or(began).saturating_sub(header.saved_at)),
            }
        };
        let (mut bytes, mut anchor, mut count) = (Vec::new(), None, 0);
        loop {
            blocks.read_entries(&mut bytes)?;
            if bytes.is_empty() {
                return Ok((count, blocks));
            }
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let (key, value, particulars) =
                    entries::read(&mut rest, || *anchor.get_or_insert_with(read_clocks))?;
                count += usize::from(restorer.restore(key, value, particulars, downtime));
            }
        }
    }
}
