//! Many key types in one cache.

use super::tools::*;
use crate::{Cache, CacheKey};

#[test]
fn p2_equal_keys_of_different_types_stay_apart() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Numbered<const HIGH: usize, const LOW: usize>(u64);
    impl<const HIGH: usize, const LOW: usize> CacheKey for Numbered<HIGH, LOW> {
        type Value = (usize, usize);
    }
    struct OnExit(Cache);
    impl Drop for OnExit {
        fn drop(&mut self) {
            // Enough to make the map that has them grow.
            macro_rules! each {
                ($($high:literal)*) => { $(each!($high; 0 1 2 3 4 5);)* };
                ($high:literal; $($low:literal)*) => { $(self.0.insert(Numbered::<$high, $low>(7), (0, 0));)* };
            }
            each!(90 91 92 93);
        }
    }
    thread_local!(static EARLY: std::cell::Cell<Option<OnExit>> = const { std::cell::Cell::new(None) });

    let cache = Cache::new(MIB);
    // More types than the registry has shortcuts for in these tests, and yet more as the thread ends.
    macro_rules! each {
        ($($high:literal)*; $lows:tt) => { $(each!($high, $lows);)* };
        ($high:literal, [$($low:literal)*]) => {$(
            assert_eq!(cache.insert(Numbered::<$high, $low>(7), ($high, $low)), None);
            assert_eq!(cache.get_clone(&Numbered::<$high, $low>(7)), Some(($high, $low)));
        )*};
    }
    on_threads(1, |_| {
        EARLY.set(Some(OnExit(cache.clone())));
        each!(0 1; [0 1 2 3]);
    });
    assert_eq!((cache.len(), cache.of::<Numbered<1, 3>>().len()), (32, 1));
}
