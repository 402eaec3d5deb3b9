//! Every kind of call on 16 threads, checking each value that is read, and the heap.
//!
//! It has no test harness, so that ThreadSanitizer can run it. `STRESS_SECONDS` sets its length, which
//! is 2 unless given. For a soak: `STRESS_SECONDS=600 cargo test --release --test stress`.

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
const THREADS: u64 = 16;

struct Service {
    cache: Cache,
    blobs: Namespace<u64, Vec<u64>>,
    pages: Namespace<String, String>,
}

static REPORTS: AtomicU64 = AtomicU64::new(0);

fn check_blob(key: u64, blob: &[u64]) {
    assert_eq!((blob[0], blob[blob.len() - 1]), (key, key));
}

impl Service {
    fn new() -> Self {
        let cache = Cache::builder(BUDGET).maintenance(Maintenance::Inline).build();
        // First uses go through `OnceLock`s, whose slow path ThreadSanitizer cannot see.
        cache.insert_with(Id(0), 0, InsertOptions::new().time_to_live(SECOND)).unwrap();
        let pages = cache
            .namespace::<String, String>("pages")
            .time_to_idle(SECOND / 2)
            .refresh_after(SECOND / 20);
        let pages = pages.on_removal(|key, page, _| {
            _ = REPORTS.fetch_add(page.starts_with(key).into(), Relaxed)
        });
        Self { blobs: cache.namespace("blobs").build(), pages: pages.build(), cache }
    }

    /// In odd phases values are large, so that the number of entries swings widely.
    fn call(&self, rng: &mut SmallRng, phase: u64) {
        let key = rng.random_range(0..1 << 20) >> rng.random_range(0..20);
        let words = 1
            + (rng.random_range(0..if phase % 2 == 1 { 4096 } else { 16 })
                >> rng.random_range(0..4));
        let page = || format!("{key}:{}", "x".repeat(words));
        match rng.random_range(0..100) {
            0..25 => assert!(self.cache.get(&Id(key)).is_none_or(|value| *value == key)),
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
                12..40 => self.cache.maintain(),
                _ => {}
            },
        }
    }
}

fn main() {
    let seconds = std::env::var("STRESS_SECONDS")
        .map_or(2, |text| text.parse().expect("STRESS_SECONDS is a whole number"));
    let (before, service, start) = (counting::live(), Service::new(), Instant::now());
    // The most heap in each tenth of the run.
    let peaks: [AtomicUsize; 10] = Default::default();
    let calls = on_threads(THREADS, |thread| {
        let (mut rng, mut calls) = (SmallRng::seed_from_u64(thread), 0u64);
        while let Some(peak) =
            peaks.get((start.elapsed().as_millis() * 10 / (1000 * seconds)) as usize)
        {
            service.call(&mut rng, start.elapsed().as_secs());
            let heap = counting::live() - before;
            if heap > peak.load(Relaxed) {
                peak.fetch_max(heap, Relaxed);
            }
            calls += 1;
        }
        calls
    });
    let Service { cache, blobs, pages } = &service;
    assert!(cache.size() <= BUDGET && REPORTS.load(Relaxed) > 0);
    assert_eq!(cache.size(), blobs.size() + pages.size() + cache.of::<Id>().size());
    drop(service);

    let peaks = peaks.map(|peak| peak.into_inner());
    let shares = peaks.map(|peak| format!("{:.2}", peak as f64 / BUDGET as f64)).join(" ");
    println!(
        "{} calls; peak heap over budget, by tenths of the run: {shares}",
        calls.iter().sum::<u64>()
    );
    assert!(peaks.iter().all(|&peak| peak <= BUDGET / 100 * 115 + MIB));
    assert!(counting::live() < before + MIB / 4, "the cache has leaked");
}
