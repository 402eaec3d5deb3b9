//! How fast a namespace is saved to a file and restored, and how long a writer is held up meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chickadee::{Cache, Namespace};
use chickadee_benches::rounds::median;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const RUNS: usize = 5;

#[derive(Serialize, Deserialize)]
enum Role {
    Guest,
    Member,
}

/// A typical struct.
#[derive(Serialize, Deserialize)]
struct User {
    id: u64,
    name: String,
    email: String,
    age: u8,
    score: f64,
    is_active: bool,
    role: Role,
    tags: Vec<String>,
    last_login: Option<u64>,
}

fn user(id: u64) -> User {
    User {
        id,
        name: format!("User number {id}"),
        email: format!("user{id}@example.com"),
        age: (id % 80) as u8,
        score: id as f64 / 7.0,
        is_active: id.is_multiple_of(2),
        role: if id.is_multiple_of(3) { Role::Guest } else { Role::Member },
        tags: vec!["new".to_owned(), "mobile".to_owned()],
        last_login: Some(1_700_000_000 + id),
    }
}

fn empty<V: Send + Sync + 'static>() -> Namespace<u64, V> {
    Cache::new(usize::MAX).namespace("entries").build_with_sizer(|_, _| size_of::<V>())
}

/// The slowest of the inserts that another thread makes during `work`.
fn slowest_insert(cache: &Cache, work: impl FnOnce()) -> Duration {
    let (done, other) =
        (AtomicBool::new(false), cache.namespace::<u64, u64>("other").max_entries(1000).build());
    let insert = |key| {
        let start = Instant::now();
        other.insert(key, key);
        start.elapsed()
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..).take_while(|_| !done.load(Relaxed)).map(insert).max());
        work();
        done.store(true, Relaxed);
        writer.join().expect("the writer does not panic").unwrap_or_default()
    })
}

fn row<V: Serialize + DeserializeOwned + Send + Sync + 'static>(
    name: &str,
    count: u64,
    value: fn(u64) -> V,
) -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("entries");
    let (entries, mut runs) = (empty(), [const { Vec::new() }; 3]);
    (0..count).for_each(|key| drop(entries.insert(key, value(key))));
    for _ in 0..RUNS {
        let (start, restored) = (Instant::now(), empty::<V>());
        runs[0].push(entries.save(&path, 0)? as f64 / start.elapsed().as_secs_f64() / 1e6);
        let start = Instant::now();
        runs[1].push(restored.restore(&path, 0)? as f64 / start.elapsed().as_secs_f64() / 1e6);
        let slowest =
            slowest_insert(&entries.cache(), || drop(entries.save_to(std::io::sink(), 0)));
        runs[2].push(slowest.as_secs_f64() * 1e3);
    }
    let ([saved, restored, slowest], bytes) =
        (runs.map(median), path.metadata()?.len() as f64 / count as f64);
    println!("| {name} | {count} | {saved:.1} | {restored:.1} | {bytes:.0} | {slowest:.1} |");
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!(
        "| Value | Entries | Saved, million/s | Restored, million/s | Bytes an entry | Slowest insert beside a save, ms |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    row("`u64`", 1_000_000, |key| key)?;
    row("`u64`", 10_000_000, |key| key)?;
    row("A struct of nine fields", 1_000_000, user)
}
