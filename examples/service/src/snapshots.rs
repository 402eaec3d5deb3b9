//! A warm restart: each kind's documents are saved when the service stops, and restored when it starts.

use std::error::Error;
use std::path::{Path, PathBuf};

use tokio::task::{JoinHandle, spawn_blocking};

use crate::caches::{Caches, Documents};

/// Raise this whenever the keys or the values of [`Documents`] change their meaning.
const SCHEMA: u64 = 1;

fn path(folder: &Path, documents: &Documents) -> PathBuf {
    folder.join(format!("{}.snapshot", documents.name()))
}

/// Call this before the first request. Every kind's restore begins here, so that a write to a kind that is still
/// waiting for its turn is not undone. A snapshot that is missing or bad costs only a cold start.
pub fn restore(caches: &Caches, folder: &Path) -> JoinHandle<()> {
    let restores = caches
        .kinds
        .each_ref()
        .map(|kind| (kind.name().to_owned(), path(folder, kind), kind.begin_restore()));
    spawn_blocking(move || {
        for (name, path, restore) in restores {
            match restore.read(path, SCHEMA) {
                Ok(count) => eprintln!("restored {count} {name}"),
                Err(error) if error.is_not_found() => {}
                Err(error) => eprintln!("{name} are not all restored: {error}"),
            }
        }
    })
}

pub fn save(caches: &Caches, folder: &Path) -> Result<(), Box<dyn Error + Send + Sync>> {
    std::fs::create_dir_all(folder)
        .map_err(|error| format!("cannot create {}: {error}", folder.display()))?;
    for documents in &caches.kinds {
        let count = documents.save(path(folder, documents), SCHEMA)?;
        eprintln!("saved {count} {}", documents.name());
    }
    Ok(())
}
