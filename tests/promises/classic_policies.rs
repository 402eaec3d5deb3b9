//! On one thread, each classic policy matches a naive model of it, eviction for eviction.

use chickadee::{Cache, Policy};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::tools::*;

struct Entry {
    key: u64,
    size: usize,
    weight: u64,
    uses: u32,
    protected: bool,
    rank: f64,
}

/// Entries from the least recently moved.
struct Naive {
    policy: Policy,
    budget: usize,
    entries: Vec<Entry>,
    age: f64,
}

impl Naive {
    fn take(&mut self, key: u64) -> Option<Entry> {
        Some(self.entries.remove(self.entries.iter().position(|entry| entry.key == key)?))
    }

    fn size(&self, chosen: impl Fn(&Entry) -> bool) -> usize {
        self.entries.iter().filter(|entry| chosen(entry)).map(|entry| entry.size).sum()
    }

    fn rank(&self, entry: &Entry) -> f64 {
        let worth = f64::from(entry.uses) * entry.weight as f64;
        match self.policy {
            Policy::Slru => f64::from(u8::from(entry.protected)),
            Policy::Lfu => f64::from(entry.uses),
            Policy::Lfuda => self.age + worth,
            Policy::Gdsf => self.age + worth / entry.size as f64,
            _ => 0.0,
        }
    }

    fn push(&mut self, mut entry: Entry) {
        entry.rank = self.rank(&entry);
        self.entries.push(entry);
    }

    fn touch(&mut self, entry: Entry) {
        self.push(Entry { uses: entry.uses + 1, protected: self.policy == Policy::Slru, ..entry });
        while self.size(|entry| entry.protected) > self.budget * 8 / 10 {
            let oldest =
                self.entries.remove(self.entries.iter().position(|entry| entry.protected).unwrap());
            self.push(Entry { protected: false, ..oldest });
        }
    }

    fn insert(&mut self, key: u64, size: usize, weight: u64) {
        let old = self.take(key).map(|old| Entry { size, weight, ..old });
        self.touch_or_push(old, Entry { key, size, weight, uses: 1, protected: false, rank: 0.0 });
        let full = self.size(|_| true) > self.budget;
        while self.size(|_| true) > self.budget {
            let others = self.entries.iter().filter(|entry| entry.key != key);
            let victim = others.min_by(|a, b| a.rank.total_cmp(&b.rank)).unwrap().key;
            self.age = self.take(victim).unwrap().rank;
        }
        if full && self.policy != Policy::Slru {
            let newest = self.take(key).unwrap();
            self.push(newest);
        }
    }

    fn touch_or_push(&mut self, old: Option<Entry>, new: Entry) {
        match old {
            Some(old) => self.touch(old),
            None => self.push(new),
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded::config(400))]

    #[test]
    fn each_matches_its_model(
        policy in proptest::sample::select(&POLICIES[1..]),
        budget in (1..12usize).prop_map(|tens| tens * 10),
        steps in vec((0..10u8, 0..40u64, 1..10usize, 1..5u64), 0..400),
    ) {
        let entries = numbers(&Cache::builder(budget).policy(policy).build());
        let mut naive = Naive { policy, budget, entries: Vec::new(), age: 0.0 };
        for (operation, key, size, weight) in steps {
            match operation {
                0 => prop_assert_eq!(entries.remove(&key).is_some(), naive.take(key).is_some()),
                1..=4 => {
                    entries.insert_with(key, key, sized(size).weight(weight)).unwrap();
                    naive.insert(key, size, weight);
                }
                // The last kind of step is a run of reads that overflows the read ring.
                _ => for key in (key..).take(if operation == 9 && size == 1 { 400 } else { 1 }).map(|key| key % 40) {
                    let entry = naive.take(key);
                    prop_assert_eq!(entries.get(&key).is_some(), entry.is_some());
                    entry.into_iter().for_each(|entry| naive.touch(entry));
                },
            }
            prop_assert_eq!(present(&entries, naive.entries.iter().map(|entry| entry.key)), naive.entries.len());
            prop_assert_eq!(entries.len(), naive.entries.len());
        }
    }

    #[test]
    fn each_matches_its_model_in_the_unsync_cache(
        policy in proptest::sample::select(&POLICIES[1..]),
        budget in (1..12usize).prop_map(|tens| tens * 10),
        steps in vec((0..10u8, 0..40u64, 1..10usize, 1..5u64), 0..400),
    ) {
        let builder = chickadee::unsync::Cache::<u64, (usize, u64)>::builder().policy(policy);
        let mut cache = builder.max_size(budget, |_, value| value.0).weigh_by(|_, value| value.1).build();
        let mut naive = Naive { policy, budget, entries: Vec::new(), age: 0.0 };
        for (operation, key, size, weight) in steps {
            match operation {
                0 => prop_assert_eq!(cache.remove(&key).is_some(), naive.take(key).is_some()),
                1..=4 => {
                    cache.insert(key, (size, weight));
                    naive.insert(key, size, weight);
                }
                _ => if let Some(entry) = cache.get(&key).and_then(|_| naive.take(key)) {
                    naive.touch(entry);
                },
            }
            prop_assert!(naive.entries.iter().all(|entry| cache.contains(&entry.key)));
            prop_assert_eq!(cache.len(), naive.entries.len());
        }
    }
}

#[test]
fn one_entry_may_be_hit_any_number_of_times_between_rounds() {
    for policy in POLICIES {
        let cache = room_for(2).policy(policy).build();
        let entries = numbers(&cache);
        access(&entries, [0, 1]);
        cache.maintain();
        assert_eq!(access(&entries, [0; 1000]), 1000);
        entries.insert(2, 2);
        assert_eq!((entries.len(), present(&entries, [0, 2])), (2, 2), "{policy:?}");
    }
}
