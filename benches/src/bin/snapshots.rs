//! How fast a namespace is saved to a file and restored, and how long a writer is held up meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chickadee::{Cache, Namespace};
use chickadee_benches::rounds::median;

const RUNS: usize = 5;

fn empty() -> Namespace<u64, u64> {
    Cache::new(usize::MAX).namespace("numbers").build()
}

/// The slowest of the inserts that another thread makes during `work`.
fn slowest_insert(entries: &Namespace<u64, u64>, work: impl FnOnce()) -> Duration {
    let (done, other) = (
        AtomicBool::new(false),
        entries.cache().namespace::<u64, u64>("other").max_entries(1000).build(),
    );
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

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("numbers");
    println!(
        "| Entries | Saved, million/s | Restored, million/s | Bytes an entry | Slowest insert beside a save, ms |"
    );
    println!("|--:|--:|--:|--:|--:|");
    for count in [1_000_000, 10_000_000] {
        let (entries, mut runs) = (empty(), [const { Vec::new() }; 3]);
        (0..count).for_each(|key| drop(entries.insert(key, key)));
        for _ in 0..RUNS {
            let (start, restored) = (Instant::now(), empty());
            runs[0].push(entries.save(&path, 0)? as f64 / start.elapsed().as_secs_f64() / 1e6);
            let start = Instant::now();
            runs[1].push(restored.restore(&path, 0)? as f64 / start.elapsed().as_secs_f64() / 1e6);
            runs[2].push(
                slowest_insert(&entries, || drop(entries.save_to(std::io::sink(), 0)))
                    .as_secs_f64()
                    * 1e3,
            );
        }
        let ([saved, restored, slowest], bytes) =
            (runs.map(median), path.metadata()?.len() as f64 / count as f64);
        println!("| {count} | {saved:.1} | {restored:.1} | {bytes:.0} | {slowest:.1} |");
    }
    Ok(())
}
