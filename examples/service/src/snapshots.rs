//! A warm restart: each kind's documents are saved when the service stops, and restored when it starts.

use std::error::Error;
use std::path::{Path, PathBuf};

use crate::caches::{Caches, Documents};

/// Raise this whenever the keys or the values of [`Documents`] change their form.
const SCHEMA: u64 = 1;

fn path(folder: &Path, documents: &Documents) -> PathBuf {
    folder.join(format!("{}.snapshot", documents.name()))
}

/// A snapshot that is missing or bad costs only a cold start.
pub fn restore(caches: &Caches, folder: &Path) {
    for documents in &caches.kinds {
        match documents.restore(path(folder, documents), SCHEMA) {
            Ok(count) => eprintln!("restored {count} {}", documents.name()),
            Err(error) if error.is_not_found() => {}
            Err(error) => eprintln!("{} are not all restored: {error}", documents.name()),
        }
    }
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
