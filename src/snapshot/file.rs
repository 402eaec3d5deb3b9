//! Replaces a file in one step, through a temporary file beside it.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

const SUFFIX: &str = ".saving";
const DIGITS: usize = 16;
/// As many as Linux follows.
const MAX_LINKS: usize = 40;
/// Where no lock can tell, a temporary file that has not been written for this long counts as abandoned.
const MAX_SILENCE: Duration = Duration::from_secs(24 * 3600);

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

/// Takes the file's lock, and says whether no other open file had it. A process's locks end with it. It fails if the
/// platform or the file system has no locks.
fn try_lock(file: &File) -> io::Result<bool> {
    // These have no `flock`. Locks from `fcntl` would not do, as they do not keep one process's saves apart.
    #[cfg(all(
        unix,
        not(any(
            target_os = "solaris",
            target_os = "espidf",
            target_os = "horizon",
            target_os = "vita"
        ))
    ))]
    match rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => return Ok(true),
        Err(rustix::io::Errno::WOULDBLOCK) => return Ok(false),
        Err(_) => {}
    }
    let _ = file;
    // On Windows a temporary file is not shared for writing, so one that could be opened is not in use.
    if cfg!(windows) { Ok(true) } else { Err(io::ErrorKind::Unsupported.into()) }
}

fn is_abandoned(entry: &fs::DirEntry, try_lock: fn(&File) -> io::Result<bool>) -> io::Result<bool> {
    let metadata = entry.metadata()?;
    if !metadata.is_file() {
        return Ok(false);
    }
    // A file that is still empty may be one that its saver is about to lock.
    if metadata.len() > 0 {
        // NFS gives an exclusive lock only on a file that is open for writing.
        if let Ok(is_free) = try_lock(&OpenOptions::new().write(true).open(entry.path())?) {
            return Ok(is_free);
        }
    }
    Ok(metadata.modified()?.elapsed().is_ok_and(|silence| silence > MAX_SILENCE))
}

/// Removes what saves that were killed have left. Failing to is no reason not to save.
fn remove_abandoned(folder: &Path, prefix: &str) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix(prefix)?.strip_suffix(SUFFIX));
        if number.is_some_and(|number| number.len() == DIGITS)
            && is_abandoned(&entry, try_lock).unwrap_or(false)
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
        // Where there are no locks, others go by the time of the last write.
        let _ = try_lock(&file);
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::time::SystemTime;

    use rustix::fs::{FlockOperation, fcntl_lock};

    use super::*;

    fn is_removed(contents: &str, age: Duration, lock: fn(&File) -> io::Result<bool>) -> bool {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("left");
        fs::write(&path, contents).unwrap();
        File::open(&path).unwrap().set_modified(SystemTime::now() - age).unwrap();
        is_abandoned(&folder.path().read_dir().unwrap().next().unwrap().unwrap(), lock).unwrap()
    }

    #[test]
    fn an_abandoned_file_is_found_where_flock_is_a_record_lock_as_on_nfs() {
        assert!(is_removed("some", Duration::ZERO, |file| {
            fcntl_lock(file, FlockOperation::NonBlockingLockExclusive)?;
            Ok(true)
        }));
    }

    #[test]
    fn age_decides_only_where_no_lock_can() {
        for (age, is_old) in [(MAX_SILENCE / 2, false), (MAX_SILENCE * 2, true)] {
            assert_eq!(is_removed("some", age, |_| Err(io::ErrorKind::Unsupported.into())), is_old);
            assert_eq!(is_removed("", age, try_lock), is_old);
            assert!(!is_removed("some", age, |_| Ok(false)));
        }
    }
}
