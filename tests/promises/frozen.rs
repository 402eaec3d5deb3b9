//! P1 and P4 beside a thread that is frozen in each place where the cache runs user code.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::thread;
use std::time::Duration;

use chickadee::{Cache, CacheValue, Clock, Namespace, Priority, RejectReason};

use crate::tools::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Site {
    Hash,
    Eq,
    Clock,
    Clone,
    Closure,
    Listener,
    Drop,
}

thread_local!(static ARMED: RefCell<Option<(Site, Turnstile)>> = const { RefCell::new(None) });

fn reach(site: Site) {
    let armed = ARMED.with_borrow_mut(|armed| armed.take_if(|armed| armed.0 == site));
    armed.into_iter().for_each(|(_, turnstile)| turnstile.pass());
}

/// Runs `work` while another thread is frozen where `call` first reaches `site`.
fn beside_frozen<R>(site: Site, call: impl FnOnce() + Send, work: impl FnOnce() -> R) -> R {
    let turnstile = Turnstile::default();
    thread::scope(|scope| {
        let _closed = turnstile.close();
        scope.spawn(|| {
            ARMED.set(Some((site, turnstile.clone())));
            call();
        });
        turnstile.await_stopped(1);
        work()
    })
}

/// Those below 4 have one hash.
#[derive(Debug, Eq)]
struct Key(u64);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        reach(Site::Hash);
        self.0.max(3).hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        reach(Site::Eq);
        self.0 == other.0
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        reach(Site::Clone);
        Key(self.0)
    }
}

struct File(Counted);

impl CacheValue for File {
    fn deep_size(&self) -> usize {
        8
    }
}

impl Drop for File {
    fn drop(&mut self) {
        reach(Site::Drop);
    }
}

struct StillClock;

impl Clock for StillClock {
    fn now(&self) -> Duration {
        reach(Site::Clock);
        Duration::ZERO
    }
}

#[test]
fn p4_a_frozen_reader_holds_one_entry_while_a_writer_turns_the_cache_over() {
    type Read = fn(&Namespace<Key, File>, u64);
    let get: Read = |files, key| assert!(files.get(&Key(key)).is_none_or(|file| file.0.id == key));
    let many: Read = |files, key| drop(files.get_many(&[Key(key), Key(key + 1)]));
    let reads: [(Site, Read); 10] = [
        (Site::Hash, get),
        (Site::Eq, get),
        (Site::Clock, get),
        (Site::Eq, many),
        (Site::Clock, many),
        (Site::Eq, |files, key| _ = files.info(&Key(key))),
        (Site::Clock, |files, key| drop(files.peek(&Key(key)))),
        (Site::Clone, |files, _| assert!(files.iter().all(|(key, file)| key.0 == file.0.id))),
        (Site::Closure, |files, key| {
            drop(files.compute(&Key(key), |_| (reach(Site::Closure), chickadee::Compute::Keep).1))
        }),
        (Site::Closure, |files, _| {
            files.retain(|key, file| (reach(Site::Closure), key.0 == file.0.id).1)
        }),
    ];
    // The reader's key is one of several with its hash, or the only one.
    for ((site, read), key) in reads.into_iter().flat_map(|read| [(read, 2), (read, 10)]) {
        let (cache, census) = (room_for(100).clock(StillClock).build(), Census::default());
        let builder = cache.namespace::<Key, File>("files");
        let files =
            if site == Site::Clock { builder.time_to_live(SECOND) } else { builder }.build();
        let insert = |key| drop(files.insert(Key(key), File(census.value(key, 0))));
        (0..20).for_each(insert);
        beside_frozen(
            site,
            || read(&files, key),
            || {
                (0..5000).for_each(|n| insert(if n % 2 == 0 { key } else { n }));
                files.clear();
                cache.maintain();
                assert!(census.alive() <= 2, "{site:?}: {}", census.alive());
            },
        );
        assert!(census.peak() <= 115 + 64 + 32, "{site:?}: {}", census.peak());
    }
}

#[test]
fn p2_a_search_that_stops_to_compare_keys_finds_its_key_after_a_resize() {
    let entries = Cache::new(usize::MAX).namespace::<Key, u64>("colliding").build();
    (0..4).for_each(|key| drop(entries.insert(Key(key), key)));
    beside_frozen(
        Site::Eq,
        || assert_eq!(entries.get_clone(&Key(1)), Some(1)),
        || {
            // The key moves up to where the reader has already been.
            entries.remove(&Key(0));
            (4..1000).for_each(|key| drop(entries.insert(Key(key), key)));
        },
    );
}

#[test]
fn p1_try_insert_is_busy_beside_a_writer_frozen_in_its_bucket_and_changes_nothing() {
    let entries = Cache::new(MIB).namespace::<Key, u64>("locked").build();
    entries.insert(Key(0), 0);
    entries.insert_with(Key(1), 1, sized(1)).unwrap();
    beside_frozen(
        Site::Eq,
        || drop(entries.remove(&Key(0))),
        || {
            for key in [1, 2] {
                let rejected = entries.try_insert(Key(key), 7).unwrap_err();
                assert_eq!((rejected.reason(), rejected.into_value()), (RejectReason::Busy, 7));
            }
            assert_eq!((entries.get_clone(&Key(1)), entries.len()), (Some(1), 2));
        },
    );
    assert_eq!(entries.try_insert(Key(1), 7).unwrap().as_deref(), Some(&1));
}

#[test]
fn p1_p3_try_insert_evicts_past_a_writer_that_is_frozen_anywhere() {
    for (site, priority) in [
        (Site::Eq, Priority::Standard),
        (Site::Listener, Priority::Standard),
        (Site::Drop, Priority::Pinned),
    ] {
        let (cache, census) =
            (room_for(200).policy(chickadee::Policy::Lru).build(), Census::default());
        let frozen = cache
            .namespace::<Key, File>("frozen")
            .on_removal(|_, _, _| reach(Site::Listener))
            .priority(priority)
            .build();
        let others = numbers(&cache);
        (0..4).for_each(|key| drop(frozen.insert(Key(key), File(census.value(key, 0)))));
        access(&others, 10_000..10_196);
        beside_frozen(
            site,
            || drop(frozen.remove(&Key(0))),
            || {
                let stored = (0..2000)
                    .filter(|&key| others.try_insert(key, key).is_ok_and(|_| others.contains(&key)))
                    .count();
                // Only the keys in the frozen bucket are refused.
                assert!(
                    stored > 1800 && cache.len() <= 200,
                    "{site:?}: {stored} stored, {} left",
                    cache.len()
                );
                // Its entries have gone too, though their bucket is locked.
                assert!(site != Site::Eq || (frozen.is_empty() && !frozen.contains(&Key(1))));
            },
        );
    }
}

#[test]
fn p3_p5_try_insert_keeps_the_limits_among_writers_and_is_never_busy_alone() {
    let cache = room_for(300).build();
    let entries = numbers(&cache);
    assert!((0..5000).all(|key| entries.try_insert(key, key).is_ok()
        && entries.contains(&key)
        && cache.len() <= 300));
    for burst in 0..100 {
        on_threads(4, |thread| {
            for key in (0..200).map(|n| burst * 1000 + n * 4 + thread) {
                if thread == 0 {
                    drop(entries.insert(key, key))
                } else {
                    drop(entries.try_insert(key, key))
                }
            }
        });
        assert!(cache.len() <= 300);
    }
}
