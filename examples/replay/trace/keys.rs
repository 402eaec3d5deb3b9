//! Numbers keys without keeping their text.

use std::hash::{BuildHasher, RandomState};

use ahash::AHashMap;

/// A map that grows needs its old and its new table at once. Many small maps grow one at a time.
const SHARDS: usize = 64;

/// 96 bits of a key's hash. Among a billion keys, the chance that any two share a fingerprint is
/// below one in 10^11.
type Fingerprint = [u32; 3];

pub struct KeyNumbers {
    hashers: [RandomState; 2],
    shards: [AHashMap<Fingerprint, u32>; SHARDS],
    count: u32,
}

impl Default for KeyNumbers {
    fn default() -> Self {
        let shards = std::array::from_fn(|_| AHashMap::new());
        KeyNumbers { hashers: Default::default(), shards, count: 0 }
    }
}

impl KeyNumbers {
    pub fn get(&self, key: &[u8]) -> Option<u32> {
        let (shard, fingerprint) = self.locate(key);
        self.shards[shard].get(&fingerprint).copied()
    }

    /// Gives a new key the next number. Returns `None` if the numbers are used up.
    pub fn get_or_insert(&mut self, key: &[u8]) -> Option<u32> {
        let (shard, fingerprint) = self.locate(key);
        if let Some(&number) = self.shards[shard].get(&fingerprint) {
            return Some(number);
        }
        let number = self.count;
        self.count = number.checked_add(1)?;
        self.shards[shard].insert(fingerprint, number);
        Some(number)
    }

    fn locate(&self, key: &[u8]) -> (usize, Fingerprint) {
        let (a, b) = (self.hashers[0].hash_one(key), self.hashers[1].hash_one(key));
        ((b >> 32) as usize % SHARDS, [a as u32, (a >> 32) as u32, b as u32])
    }
}
