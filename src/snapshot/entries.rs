//! One entry's bytes: a preamble of fixed fields, in postcard's encoding, and then its key and its value.

use std::io::Write;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::blocks::{BlockWriter, Version};
use super::cbor::{self, Cause, Structs};
use super::version_1;
use crate::engine::{Moments, Particulars};
use crate::entry::{Explicit, NEVER};
use crate::policy::Standing;
use crate::{Priority, SnapshotError};

/// In nanoseconds from the start of the save: the age, the idle time, and the time left if that is limited. For a
/// *late* entry, which was written after that, the first is how much later, and the others count from its write.
type Spans = (u64, u64, Option<u64>);
/// The flags, the weight, the explicit size, the standing, and the times.
type Preamble = (u8, u64, Option<u64>, [u8; 3], Option<Spans>);
/// More than the longest preamble.
const MAX_PREAMBLE: usize = 64;

/// A reading of a cache's clock, and how long before it the save started.
#[derive(Clone, Copy)]
pub struct Anchor {
    pub now: u64,
    pub elapsed: u64,
}

impl Anchor {
    /// The later reading, but with the save no more recent than this one has it.
    pub fn followed_by(self, later: Self) -> Self {
        let elapsed = self.elapsed.saturating_add(later.now.saturating_sub(self.now));
        Self { elapsed: elapsed.max(later.elapsed), ..later }
    }

    pub fn saved_at(self) -> u64 {
        self.now.saturating_sub(self.elapsed)
    }
}

/// `anchor` is called only for an entry with time fields.
fn preamble(entry: Particulars, anchor: impl FnOnce() -> u64) -> Preamble {
    let Explicit { size, weight, priority, time_to_live } = entry.explicit;
    let mut is_late = false;
    let spans = entry.moments.map(|Moments { written, used, deadline }| {
        let start = anchor();
        is_late = written > start;
        let from = start.max(written);
        (
            start.abs_diff(written),
            from.saturating_sub(used),
            (deadline != NEVER).then(|| deadline.saturating_sub(from)),
        )
    });
    let flags = entry.priority as u8
        | u8::from(weight) << 2
        | u8::from(priority) << 3
        | u8::from(time_to_live) << 4
        | u8::from(is_late) << 5;
    let Standing { stage, uses, idle } = entry.standing;
    (flags, entry.weight, size.then_some(entry.size as u64), [stage, uses, idle], spans)
}

fn particulars(preamble: Preamble, anchor: impl FnOnce() -> Anchor) -> Particulars {
    let (flags, weight, size, [stage, uses, idle], spans) = preamble;
    let is_set = |bit: u8| flags >> bit & 1 == 1;
    let moments = spans.map(|(age, idle, left)| {
        let Anchor { now, elapsed } = anchor();
        let (age, elapsed) =
            if is_set(5) { (0, elapsed.saturating_sub(age)) } else { (age, elapsed) };
        let ago = |span: u64| now.saturating_sub(span.saturating_add(elapsed));
        let deadline = left.map_or(NEVER, |left| {
            left.checked_sub(elapsed).map_or(0, |left| now.saturating_add(left))
        });
        Moments { written: ago(age), used: ago(idle), deadline }
    });
    Particulars {
        priority: Priority::ALL[usize::from(flags & 0b11)],
        weight,
        size: size.map_or(0, |size| size.try_into().unwrap_or(usize::MAX)),
        explicit: Explicit {
            size: size.is_some(),
            weight: is_set(2),
            priority: is_set(3),
            time_to_live: is_set(4),
        },
        standing: Standing { stage, uses, idle },
        moments,
    }
}

/// `start` gives the cache's time at the start of the save.
pub fn write<K: Serialize, V: Serialize>(
    blocks: &mut BlockWriter<impl Write>,
    (key, value, entry): (&K, &V, Particulars),
    start: impl FnOnce() -> u64,
) -> Result<(), SnapshotError> {
    let mut buffer = [0; MAX_PREAMBLE];
    blocks.extend(postcard::to_slice(&preamble(entry, start), &mut buffer).expect("it fits"))?;
    let written = cbor::encode(blocks, key).and_then(|()| cbor::encode(blocks, value));
    written.map_err(|error| match *error.0 {
        Cause::Io(error) => SnapshotError::Io(error),
        Cause::Value(reason) => SnapshotError::Serialize { reason },
    })?;
    Ok(blocks.end_entry()?)
}

pub enum Decoded<K, V> {
    Entry(K, V, Particulars),
    /// It is well formed, but its types cannot read it.
    Unfit(cbor::Error),
}

fn unreadable(reason: impl ToString) -> SnapshotError {
    SnapshotError::Deserialize { reason: reason.to_string() }
}

/// Takes one entry off the front of `bytes`. After an error, nothing shows where the next one starts.
pub fn read<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &mut &[u8],
    version: Version,
    anchor: impl FnOnce() -> Anchor,
) -> Result<Decoded<K, V>, SnapshotError> {
    let (preamble, rest) = postcard::take_from_bytes(bytes).map_err(unreadable)?;
    let preamble_length = bytes.len() - rest.len();
    *bytes = rest;
    let (key, value) = match version {
        Version::One => version_1::decode(bytes, preamble_length).map_err(unreadable)?,
        Version::Two => match decode(bytes).and_then(|key| Ok((key, decode(bytes)?))) {
            Ok(pair) => pair,
            Err(reason) => {
                *bytes = rest;
                cbor::skip(bytes).and_then(|()| cbor::skip(bytes)).map_err(unreadable)?;
                return Ok(Decoded::Unfit(reason));
            }
        },
    };
    Ok(Decoded::Entry(key, value, particulars(preamble, anchor)))
}

/// A visitor cannot be asked whether it takes a struct as a map, so one that fails gets a second try.
fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, cbor::Error> {
    cbor::decode(bytes, Structs::AsMaps)
        .or_else(|first| cbor::decode(bytes, Structs::AsSequences).map_err(|_| first))
}
