//! What the model is told. Times are in nanoseconds, and are 0 where a call has not read the clock.

use super::Caveat;
use crate::policy::Usage;

/// The 40 bits of a key's hash that the table keeps. They stand for the key, and the top 32 decide whether it is sampled.
pub type Hash = u64;

#[derive(Clone, Copy)]
pub struct Life {
    pub written: u64,
    pub deadline: u64,
    pub idle_limit: u64,
}

/// An entry of the real cache.
#[derive(Clone, Copy)]
pub struct Facts {
    pub hash: Hash,
    /// A number that no other keyspace has.
    pub keyspace: u64,
    pub size: usize,
    pub weight: u64,
    pub life: Option<Life>,
    /// Its namespace's, if that has one.
    pub cap: Option<Usage>,
    /// What the miniatures will get wrong about it.
    pub caveats: [Option<Caveat>; 2],
}

#[derive(Clone, Copy)]
pub enum Event {
    Hit {
        entry: Facts,
        now: u64,
    },
    /// `size` is 0. If the entry that is then stored is large, the miss is reported again with its size.
    Miss {
        hash: Hash,
        size: usize,
        now: u64,
    },
    Write {
        entry: Facts,
        now: u64,
    },
    /// The key may have had no entry, and still have one in a larger cache.
    Remove {
        hash: Hash,
    },
    /// Of one keyspace, or of all.
    Clear {
        keyspace: Option<u64>,
    },
}
