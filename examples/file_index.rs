//! An index of files on disk. The budget is in bytes of disk, and the listener deletes what leaves.

use std::path::PathBuf;
use std::{fs, io};

use chickadee::{Cache, InsertOptions};

fn main() -> io::Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = Cache::builder(1_000_000).max_entries(100).build();
    let files = cache
        .namespace::<String, PathBuf>("files")
        .on_removal(|_url, path, _cause| {
            // To keep the files when the program ends, leave out the cause `Cleared`.
            if let Err(error) = fs::remove_file(&**path) {
                eprintln!("cannot delete {}: {error}", path.display());
            }
        })
        .build();

    for download in 0..300 {
        let body = vec![0; 1000 * (download % 40)];
        // Each download has a path of its own, so deleting an old one never harms its successor.
        let path = folder.path().join(download.to_string());
        fs::write(&path, &body)?;
        let url = format!("https://example.com/{}", download % 150);
        if let Err(rejected) = files.insert_with(url, path, InsertOptions::new().size(body.len())) {
            // It was never stored, so the listener does not hear of it.
            fs::remove_file(rejected.into_value())?;
        }
    }

    let on_disk = fs::read_dir(folder.path())?.count();
    println!("{on_disk} files of {} bytes in all", cache.size());
    assert_eq!(on_disk, files.len());
    Ok(())
}
