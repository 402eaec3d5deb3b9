//! Replaces a file in one step, through a temporary file beside it.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

const SUFFIX: &str = ".saving";
const DIGITS: usize = 16;
/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// Dropping it before it is [committed](Self::commit) removes it.
pub struct Replacement {
    pub file: File,
    temporary: PathBuf,
    target: PathBuf,
}

/// What the names of a file's temporary ones start with. It leaves room for the rest in a long name.
fn prefix(target: &Path) -> io::Result<String> {
    let name = target
        .file_name()
        .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the path names no file"))?;
    Ok(format!(".{}.", name.to_string_lossy().chars().take(48).collect::<String>()))
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Where a path leads, whether or not there is a file yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..=MAX_LINKS {
        match fs::read_link(&path) {
            Ok(next) => path = folder(&path).join(next),
            Err(_) => return Ok(path),
        }
    }
    Err(io::Error::new(io::ErrorKind::InvalidInput, "it leads through too many symbolic links"))
}

/// Whether no other open file has the lock. A process's locks end with it.
#[cfg(unix)]
fn try_lock(file: &File) -> bool {
    rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive).is_ok()
}

/// On Windows a temporary file is not shared for reading, so one that could be opened is not in use.
#[cfg(not(unix))]
fn try_lock(_: &File) -> bool {
    true
}

/// Removes what saves that were killed have left. Failing to is no reason not to save.
fn remove_abandoned(folder: &Path, prefix: &str) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix(prefix)?.strip_suffix(SUFFIX));
        // A file that is still empty may be one that its saver is about to lock.
        if number.is_some_and(|number| number.len() == DIGITS)
            && entry.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| try_lock(&file))
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

impl Replacement {
    /// If `path` is a symbolic link, the file that it leads to is replaced.
    pub fn new(path: &Path) -> io::Result<Self> {
        let target = follow_links(path)?;
        if fs::metadata(&target).is_ok_and(|metadata| !metadata.is_file()) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        let (folder, prefix) = (folder(&target), prefix(&target)?);
        remove_abandoned(folder, &prefix);
        let number = RandomState::new().hash_one(std::process::id());
        let temporary = folder.join(format!("{prefix}{number:0DIGITS$x}{SUFFIX}"));
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        // This is FILE_SHARE_DELETE, which renaming needs.
        #[cfg(windows)]
        std::os::windows::fs::OpenOptionsExt::share_mode(&mut options, 4);
        let file = options.write(true).create_new(true).open(&temporary)?;
        // Where the file system has no locks, nobody else can take one and remove the file either.
        try_lock(&file);
        Ok(Self { file, temporary, target })
    }

    pub fn commit(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.target)?;
        // This makes the new name last. The file is whole under one name or the other, even if it fails.
        let _ = File::open(folder(&self.target)).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}
