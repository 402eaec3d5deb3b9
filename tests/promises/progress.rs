//! P1: reads complete, whatever a writer is stuck in.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Barrier};
use std::thread;

use chickadee::{Cache, ManualClock, Namespace};

use crate::tools::*;

/// All of these share a bucket. Comparing one that has a barrier stops at it, twice.
struct Key(u64, Option<Arc<Barrier>>);

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        if let Some(barrier) = self.1.as_ref().filter(|_| self.0 == other.0) {
            barrier.wait();
            barrier.wait();
        }
        self.0 == other.0
    }
}

impl Eq for Key {}

/// Freezes a writer inside the bucket's lock, runs `stuck` on another thread, and reads meanwhile.
fn reads_complete(
    cache: &Cache,
    colliding: &Namespace<Key, u64>,
    stuck: impl FnOnce() + Send,
    is_stuck: impl Fn() -> bool,
) {
    let barrier = Arc::new(Barrier::new(2));
    thread::scope(|scope| {
        scope.spawn(|| colliding.remove(&Key(0, Some(Arc::clone(&barrier)))));
        barrier.wait();
        scope.spawn(stuck);
        eventually(is_stuck);
        // New threads, and enough reads to fill the read rings.
        on_threads(3, |_| {
            for key in 0..3000 {
                assert!(colliding.get(&Key(key % 4, None)).is_none_or(|value| *value == key % 4));
                assert!(cache.get(&Id(key)).is_none_or(|value| *value == key));
            }
            assert!(colliding.len() <= 4 && colliding.info(&Key(9, None)).is_none());
        });
        barrier.wait();
    });
}

fn fill(cache: &Cache) -> Namespace<Key, u64> {
    let colliding = cache.namespace("colliding").build();
    (0..4).for_each(|key| drop(colliding.insert(Key(key, None), key)));
    (0..1000).for_each(|key| drop(cache.insert(Id(key), key)));
    colliding
}

#[test]
fn p1_while_a_writer_holds_the_bucket_and_its_entries_expire() {
    for policy in POLICIES {
        let clock = ManualClock::new();
        let cache =
            Cache::builder(MIB).policy(policy).clock(clock.clone()).time_to_live(SECOND).build();
        let colliding = fill(&cache);
        clock.advance(SECOND);
        reads_complete(&cache, &colliding, || (), || true);
    }
}

#[test]
fn p1_while_an_eviction_cannot_unlink_its_victims() {
    let cache = Cache::new(MIB);
    let colliding = fill(&cache);
    // It cannot get past the frozen bucket.
    reads_complete(&cache, &colliding, || cache.set_max_size(0), || cache.max_size() == 0);
    assert!(cache.is_empty());
}

#[test]
fn p1_while_a_resize_is_half_done() {
    let cache = Cache::new(usize::MAX);
    let colliding = fill(&cache);
    // The table doubles above 1,280 entries, and that cannot get past the frozen bucket.
    let grow = || (1000..3000).for_each(|key| drop(cache.insert(Id(key), key)));
    let read_all = || (0..1000).all(|key| cache.contains(&Id(key)));
    let frozen_at = std::cell::Cell::new(0);
    let has_stopped = || {
        assert!(read_all());
        thread::sleep(SECOND / 20);
        frozen_at.replace(cache.len()) == cache.len()
    };
    reads_complete(&cache, &colliding, grow, has_stopped);
    assert_eq!(cache.len(), 3003);
}
