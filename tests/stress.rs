//! Every kind of call on many threads, beside guards that are held for seconds. It checks each value that
//! is read, the heap, and the number of values with destructors that are alive.
//!
//! It has no test harness, so that ThreadSanitizer can run it. `STRESS_SECONDS` sets its length, which
//! is 2 unless given, and `STRESS_THREADS` its threads, which are 16. For a soak:
//! `STRESS_SECONDS=600 STRESS_THREADS=500 cargo test --release --test stress`.

#[path = "common/counting.rs"]
mod counting;
#[path = "common/tools.rs"]
mod tools;

use std::pin::pin;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chickadee::{Cache, Compute, InsertOptions, Maintenance, Namespace, Priority};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tools::*;

const BUDGET: usize = 32 * MIB;
const MAX_FILES: usize = 100;
const MAX_VALUE: usize = 32 << 10;

struct Service {
    cache: Cache,
    blobs: Namespace<u64, Vec<u64>>,
    pages: Namespace<String, String>,
    /// In a cache of their own, with a limit on entries.
    files: Namespace<u64, Counted>,
    census: Census,
}

/// The listener's calls whose value did not match their key, and those whose value did.
static REPORTS: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

fn check_blob(key: u64, blob: &[u64]) {
    assert_eq!((blob[0], blob[blob.len() - 1]), (key, key));
}

impl Service {
    fn new(shards: usize) -> Self {
        let cache = Cache::builder(BUDGET).shards(shards).maintenance(Maintenance::Inline).build();
        // First uses go through `OnceLock`s, whose slow path ThreadSanitizer cannot see.
        cache.insert_with(Id(0), 0, InsertOptions::new().time_to_live(SECOND)).unwrap();
        let pages = cache
            .namespace::<String, String>("pages")
            .time_to_idle(SECOND / 2)
            .refresh_after(SECOND / 20);
        let pages = pages.on_removal(|key, page, _| {
            _ = REPORTS[usize::from(page.starts_with(&format!("{key}:")))].fetch_add(1, Relaxed)
        });
        Self {
            blobs: cache.namespace("blobs").build(),
            pages: pages.build(),
            cache,
            files: Namespace::with_max_entries(MAX_FILES),
            census: Census::default(),
        }
    }

    /// In odd phases values are large, so that the number of entries swings widely.
    fn call(&self, rng: &mut SmallRng, phase: u64) {
        let key = rng.random_range(0..1 << 20) >> rng.random_range(0..20);
        let words = 1
            + (rng.random_range(0..if phase % 2 == 1 { 4096 } else { 16 })
                >> rng.random_range(0..4));
        let page = || format!("{key}:{}", "x".repeat(words));
        match rng.random_range(0..100) {
            0..4 => assert_eq!(
                self.files.get_or_insert_with(&key, || self.census.value(key, 0)).id,
                key
            ),
            4 => drop(self.files.try_insert(key, self.census.value(key, 0))),
            5 => drop(self.files.remove(&key)),
            6 => {
                let guard = self.blobs.get(&key);
                self.blobs.insert(key, vec![key; words]);
                guard.iter().for_each(|blob| check_blob(key, blob));
            }
            7..25 => assert!(self.cache.get(&Id(key)).is_none_or(|value| *value == key)),
            25..45 => self.blobs.get_arc(&key).iter().for_each(|blob| check_blob(key, blob)),
            45..60 => drop(self.cache.insert(Id(key), key)),
            60..75 => {
                let priority = if key < 50 { Priority::Critical } else { Priority::Standard };
                let options = InsertOptions::new().weight(1 + words as u64).priority(priority);
                let ttl = Duration::from_millis(rng.random_range(0..3000));
                let options = if key % 2 == 0 { options.time_to_live(ttl) } else { options };
                self.blobs
                    .insert_with(key, vec![key; words], options)
                    .unwrap()
                    .iter()
                    .for_each(|old| check_blob(key, old));
            }
            75..88 => assert!(
                self.pages
                    .get_or_insert_with(&key.to_string(), page)
                    .starts_with(&format!("{key}:"))
            ),
            88..90 => drop(poll_once(pin!(
                self.pages.get_or_insert_async(&key.to_string(), std::future::pending())
            ))),
            90..94 => drop((self.cache.remove(&Id(key)), self.pages.remove(&key.to_string()))),
            94..97 => {
                drop(self.blobs.compute(&key, |old| {
                    if old.is_some() { Compute::Remove } else { Compute::Keep }
                }))
            }
            97..99 => self
                .blobs
                .get_many(&[key; 3])
                .iter()
                .flatten()
                .for_each(|blob| check_blob(key, blob)),
            _ => match rng.random_range(0..20_000) {
                0 => self.cache.clear(),
                1..4 => self.blobs.retain(|key, _| key % 7 != 0),
                4..8 => self.blobs.iter().for_each(|(key, blob)| check_blob(key, &blob)),
                8..12 => drop(numbers(&self.cache).insert(key, key)),
                40..44 => self.pages.invalidate_all(),
                44..48 => self.blobs.set_max_size(rng.random_range(BUDGET / 4..2 * BUDGET)),
                48..52 => self.pages.set_min_entries(rng.random_range(0..100)),
                52..400 => _ = self.blobs.set_time_to_live(&key, SECOND),
                12..40 => self.cache.maintain(),
                _ => {}
            },
        }
    }
}

fn main() {
    [1, 2, 16].into_iter().for_each(run);
}

fn run(shards: usize) {
    let setting = |name, default| {
        std::env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
    };
    let (seconds, threads): (u64, u64) =
        (setting("STRESS_SECONDS", 2), setting("STRESS_THREADS", 16));
    let (before, service, start) = (counting::live(), Service::new(shards), Instant::now());
    // The most heap in each tenth of the run.
    let peaks: [AtomicUsize; 10] = Default::default();
    let calls = on_threads(threads, |thread| {
        let (mut rng, mut calls) = (SmallRng::seed_from_u64(thread), 0u64);
        while let Some(peak) =
            peaks.get((start.elapsed().as_millis() * 10 / u128::from(1000 * seconds)) as usize)
        {
            service.call(&mut rng, start.elapsed().as_secs());
            if thread < 2 {
                let (key, until) = (calls % 50, Instant::now() + SECOND * (1 + thread as u32));
                let (blob, file) = (service.blobs.get(&key), service.files.get(&key));
                while (blob.is_some() || file.is_some()) && Instant::now() < until {
                    std::thread::sleep(SECOND / 100);
                    blob.iter().for_each(|blob| check_blob(key, blob));
                    assert!(file.as_ref().is_none_or(|file| file.id == key));
                }
            }
            let heap = counting::live() - before;
            if heap > peak.load(Relaxed) {
                peak.fetch_max(heap, Relaxed);
            }
            calls += 1;
        }
        calls
    });
    let Service { cache, blobs, pages, census, .. } = &service;
    let ([mismatched, matched], census) =
        (REPORTS.each_ref().map(|count| count.load(Relaxed)), census.clone());
    assert!(cache.size() <= BUDGET && mismatched == 0 && matched > 0);
    assert_eq!(cache.size(), blobs.size() + pages.size() + cache.of::<Id>().size());
    drop(service);

    let peaks = peaks.map(|peak| peak.into_inner());
    let shares = peaks.map(|peak| format!("{:.2}", peak as f64 / BUDGET as f64)).join(" ");
    println!(
        "{shards} shards, {} calls; peak heap over budget, by tenths of the run: {shares}; at most {} files alive",
        calls.iter().sum::<u64>(),
        census.peak()
    );
    let threads = threads as usize;
    assert!(
        peaks
            .iter()
            .all(|&peak| peak <= BUDGET / 100 * 115 + MIB + threads * ((16 << 10) + MAX_VALUE))
    );
    assert!(census.peak() <= MAX_FILES * 115 / 100 + 64 + threads * 32 && census.alive() == 0);
    // What the threads kept goes as their thread-locals do, and as later calls find that they have.
    eventually(|| counting::live() < before + MIB / 4 + threads * (5 << 10));
}
