//! Several types under one budget, with priorities to say which go first.

use chickadee::{Cache, CacheKey, Priority};

#[derive(Clone, Hash, PartialEq, Eq)]
struct Setting(&'static str);

impl CacheKey for Setting {
    type Value = String;

    fn priority(&self) -> Priority {
        Priority::Pinned
    }
}

#[derive(Clone, Hash, PartialEq, Eq)]
struct Profile(u64);

impl CacheKey for Profile {
    type Value = Vec<u8>;
}

fn main() {
    let cache = Cache::new(1 << 20);
    // A namespace needs no key type of its own.
    let previews =
        cache.namespace::<String, Vec<u8>>("previews").priority(Priority::Volatile).build();

    cache.insert(Setting("region"), "eu-west".to_owned());
    for page in 0..100 {
        previews.insert(format!("/page/{page}"), vec![0; 8000]);
    }
    for profiles in [0..500, 500..2000] {
        for id in profiles {
            cache.insert(Profile(id), vec![0; 500]);
        }
        let profiles = cache.of::<Profile>().len();
        println!("{profiles} profiles and {} previews take {} bytes", previews.len(), cache.size());
    }

    assert!(previews.is_empty(), "volatile entries go before any standard one");
    assert!(cache.contains(&Setting("region")), "pinned entries stay");
}
