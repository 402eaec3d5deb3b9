//! `unsync::Cache` in a `no_std` program for a 32-bit microcontroller. `.ci/platforms bare` runs it under emulation.

#![cfg_attr(target_os = "none", no_std, no_main)]

extern crate alloc;

#[cfg(target_os = "none")]
mod runtime;

use alloc::format;
use alloc::string::String;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

use chickadee::unsync::Cache;
use chickadee::{Clock, Policy};

fn main() {
    each_policy_keeps_its_limits();
    the_default_policy_survives_scans();
    entries_expire_by_the_given_clock();
}

fn each_policy_keeps_its_limits() {
    use Policy::*;
    for policy in [WTinyLfu, Lru, Slru, Lfu, Lfuda, Gdsf] {
        let builder = Cache::<String, usize>::builder().policy(policy).max_entries(300);
        let mut cache = builder.max_size(3000, |_, &size| size).build();
        let mut most = (0, 0);
        for step in 0..5000 {
            let (key, size) = (format!("{}", step * step % 997), 1 + step % (3 + step / 100));
            cache.insert(key.clone(), size);
            assert_eq!(cache.get(key.as_str()), Some(&size));
            most = (cache.len().max(most.0), cache.size().max(most.1));
        }
        assert_eq!(most, (300, 3000));
        assert_eq!(cache.size(), cache.iter().map(|(_, size)| size).sum());
    }
}

fn the_default_policy_survives_scans() {
    let (mut cache, mut hits) = (Cache::with_max_entries(400), 0);
    for turn in 1..10u32 {
        (turn * 1000..turn * 1000 + 600).for_each(|key| _ = cache.insert(key, ()));
        hits = (0..200).filter(|&key| cache.insert(key, ()).is_some()).count();
    }
    assert!(hits > 180, "{hits} hits");
}

fn entries_expire_by_the_given_clock() {
    static SECONDS: AtomicU32 = AtomicU32::new(0);
    struct Timer;
    impl Clock for Timer {
        fn now(&self) -> Duration {
            Duration::from_secs(SECONDS.load(Relaxed).into())
        }
    }
    // Firmware keeps a cache in a static behind a critical section, which needs it to be `Send`.
    fn sendable<T: Send>(value: T) -> T {
        value
    }
    let builder = Cache::builder().time_to_live(Duration::from_secs(60)).clock(Timer);
    let mut cache = sendable(builder.build());
    cache.insert('a', 1);
    for (seconds, value) in [(59, Some(&1)), (60, None)] {
        SECONDS.store(seconds, Relaxed);
        assert_eq!(cache.get(&'a'), value);
    }
}
