//! Saving a namespace and restoring it. `design/snapshots.md` has the format.

mod blocks;
mod cbor;
mod entries;
mod file;
mod restore;
mod version_1;

use std::hash::Hash;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Namespace, SnapshotError};
use blocks::{BlockWriter, FileHeader};
pub use restore::Restore;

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
    /// own version of `K` and `V`. Fields and variants are matched by name, so change it only when
    /// their meaning changes. The file does not name its namespace, so give each its own. The file's folder has to exist.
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
        // The two clocks are read in the order that errs towards a shorter life.
        let (saved_at, time) = (wall_clock()?, self.writer().time());
        let (mut start, mut count) = (time.now_if_used(), 0);
        let mut blocks = BlockWriter::new(writer, FileHeader { schema, saved_at })?;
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
    /// - It cannot know of a removal before the call. To restore in the background, use [`begin_restore`](Self::begin_restore).
    ///
    /// # Errors
    ///
    /// If the file cannot be read, has another `schema` or a later version, or is truncated or damaged. The
    /// entries before the damage have then been stored, and none from the damaged part.
    ///
    /// If some entries do not fit `K` and `V`. All the others have then been stored, unless the file has format version 1.
    pub fn restore(&self, path: impl AsRef<Path>, schema: u64) -> Result<usize, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        self.begin_restore().read(path, schema)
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
        self.begin_restore().read_from(reader, schema)
    }

    /// Begins a [`restore`](Self::restore) that reads its snapshot later, or on another thread. It will undo no write or
    /// removal from now on. So call this for every namespace before you serve the first request. It does no I/O.
    ///
    /// ```
    /// use chickadee::Namespace;
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("names.snapshot");
    /// # let before = Namespace::<u64, String>::with_max_entries(1000);
    /// # before.insert(7, "Ada".to_owned());
    /// # before.save(&path, 1)?;
    ///
    /// let names = Namespace::<u64, String>::with_max_entries(1000);
    /// let restore = names.begin_restore();
    /// let restoring = std::thread::spawn(move || restore.read(path, 1));
    /// names.remove(&7);
    /// restoring.join().unwrap()?;
    /// assert!(!names.contains(&7));
    /// # Ok::<(), chickadee::SnapshotError>(())
    /// ```
    pub fn begin_restore(&self) -> Restore<K, V> {
        Restore::begin(self)
    }
}
