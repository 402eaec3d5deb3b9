use std::{error, fmt, io};

/// Why a snapshot could not be [saved](crate::Namespace::save) or [restored](crate::Namespace::restore).
///
/// ```
/// use chickadee::{Namespace, SnapshotError};
///
/// let users = Namespace::<u64, String>::with_max_entries(1000);
/// match users.restore("no such file", 1) {
///     Ok(count) => println!("restored {count} users"),
///     Err(error) if error.is_not_found() => println!("this is the first start"),
///     Err(error) => panic!("{error}"),
/// }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum SnapshotError {
    /// Reading or writing failed. For a file, the message has its path.
    Io(io::Error),
    /// The input does not start as a snapshot does.
    NotASnapshot,
    /// A later release wrote it, in a format that this one cannot read.
    #[non_exhaustive]
    LaterVersion {
        /// The version of its format.
        found: u32,
    },
    /// It was saved with another `schema`.
    #[non_exhaustive]
    WrongSchema {
        /// The snapshot's.
        found: u64,
        /// The caller's.
        expected: u64,
    },
    /// It ends too soon.
    Truncated,
    /// Part of it fails its checksum, or breaks the format.
    #[non_exhaustive]
    Damaged {
        /// Where that part starts, in bytes.
        offset: u64,
    },
    /// A key or a value could not be serialized.
    #[non_exhaustive]
    Serialize {
        /// Why not.
        reason: String,
    },
    /// A key or a value passed its checksum, but could not be deserialized.
    #[non_exhaustive]
    Deserialize {
        /// Why not.
        reason: String,
    },
}

impl SnapshotError {
    /// Whether there was no such file, as on a service's first start.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == io::ErrorKind::NotFound)
    }
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => write!(f, "snapshot I/O failed: {error}"),
            Self::NotASnapshot => {
                f.write_str("this is not a chickadee snapshot: its magic number is wrong")
            }
            Self::LaterVersion { found } => {
                write!(f, "the snapshot has format version {found}, which needs a later chickadee")
            }
            Self::WrongSchema { found, expected } => {
                write!(f, "the snapshot has schema {found}, and schema {expected} was expected")
            }
            Self::Truncated => f.write_str("the snapshot is truncated"),
            Self::Damaged { offset } => write!(
                f,
                "the snapshot is damaged: the part at byte {offset} fails its checksum or breaks the format"
            ),
            Self::Serialize { reason } => write!(f, "an entry cannot be serialized: {reason}"),
            Self::Deserialize { reason } => write!(
                f,
                "an entry cannot be deserialized, so its types may have changed with no new schema: {reason}"
            ),
        }
    }
}

impl error::Error for SnapshotError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        if let Self::Io(error) = self { Some(error) } else { None }
    }
}

impl From<io::Error> for SnapshotError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
