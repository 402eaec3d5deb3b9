//! What the ledger charges for a key and for an error. Neither type has to say how large it is.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::mem::needs_drop;

use crate::sync::contain;

/// A job with its placeholder, its flight, and its shares of a bucket and of the maps that it is in.
const JOB_BYTES: usize = 480;
/// What an error is taken to own if its type does not show that: room for messages and a backtrace.
const OPAQUE_ERROR_BYTES: usize = 4 << 10;

/// Counts the bytes that it is given.
struct ByteCounter(usize);

impl Hasher for ByteCounter {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = self.0.saturating_add(bytes.len());
    }

    fn finish(&self) -> u64 {
        self.0 as u64
    }
}

/// A key is taken to own as many bytes as it hashes.
pub fn job_bytes<K: Hash>(key: &K) -> usize {
    let mut counter = ByteCounter(0);
    if needs_drop::<K>() {
        contain(|| key.hash(&mut counter));
    }
    counter.0.saturating_add(JOB_BYTES + size_of::<K>())
}

/// For an error of type `E`, in an `Arc`.
pub fn error_bytes<E>(error: &dyn Any) -> usize {
    let owned = if let Some(text) = error.downcast_ref::<String>() {
        text.capacity()
    } else if let Some(bytes) = error.downcast_ref::<Vec<u8>>() {
        bytes.capacity()
    } else if needs_drop::<E>() {
        OPAQUE_ERROR_BYTES
    } else {
        0
    };
    2 * size_of::<usize>() + size_of::<E>() + owned
}
