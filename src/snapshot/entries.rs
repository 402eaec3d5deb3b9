//! One entry's bytes, in postcard's encoding.

use std::io::{self, Write};

use postcard::ser_flavors::Flavor;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::blocks::BlockWriter;
use crate::engine::{Moments, Particulars};
use crate::entry::{Explicit, NEVER};
use crate::policy::Standing;
use crate::{Priority, SnapshotError};

/// In nanoseconds from the start of the save: the age, the idle time, and the time left if that is limited. For a
/// *late* entry, which was written after that, the first is how much later, and the others count from its write.
type Spans = (u64, u64, Option<u64>);
/// The flags, the weight, the explicit size, the standing, and the times.
type Preamble = (u8, u64, Option<u64>, [u8; 3], Option<Spans>);

/// A reading of a cache's clock, and how long before it the save started.
#[derive(Clone, Copy)]
pub struct Anchor {
    pub now: u64,
    pub elapsed: u64,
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

/// Postcard's way out to the blocks. Its own errors cannot carry one of I/O.
struct Sink<'a, W> {
    blocks: &'a mut BlockWriter<W>,
    error: &'a mut Option<io::Error>,
    length: u64,
}

impl<W: Write> Flavor for Sink<'_, W> {
    type Output = u64;

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.length += bytes.len() as u64;
        self.blocks.extend(bytes).map_err(|error| {
            self.error.get_or_insert(error);
            postcard::Error::SerializeBufferFull
        })
    }

    fn finalize(self) -> postcard::Result<u64> {
        Ok(self.length)
    }
}

fn reason(error: &postcard::Error) -> String {
    match error {
        postcard::Error::WontImplement | postcard::Error::SerializeSeqLengthUnknown => {
            "its type needs a format that describes itself, as untagged enums and flattened fields do".to_owned()
        }
        postcard::Error::SerdeSerCustom | postcard::Error::SerdeDeCustom => "its serde implementation gave an error".to_owned(),
        other => other.to_string(),
    }
}

/// `start` gives the cache's time at the start of the save.
pub fn write<K: Serialize, V: Serialize>(
    blocks: &mut BlockWriter<impl Write>,
    (key, value, entry): (&K, &V, Particulars),
    start: impl FnOnce() -> u64,
) -> Result<(), SnapshotError> {
    let mut error = None;
    let written = postcard::serialize_with_flavor(
        &(preamble(entry, start), key, value),
        Sink { blocks, error: &mut error, length: 0 },
    )
    .and_then(|length| {
        postcard::serialize_with_flavor(&length, Sink { blocks, error: &mut error, length: 0 })
    });
    error.map_or(Ok(()), Err)?;
    written.map_err(|error| SnapshotError::Serialize { reason: reason(&error) })?;
    Ok(blocks.end_entry()?)
}

/// Takes one entry off the front of `bytes`.
pub fn read<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &mut &[u8],
    anchor: impl FnOnce() -> Anchor,
) -> Result<(K, V, Particulars), SnapshotError> {
    let ((preamble, key, value), rest) = postcard::take_from_bytes(bytes)
        .map_err(|error| SnapshotError::Deserialize { reason: reason(&error) })?;
    // Nothing else in the encoding would show that other types have been read than were written.
    match postcard::take_from_bytes::<u64>(rest) {
        Ok((length, after)) if length == (bytes.len() - rest.len()) as u64 => *bytes = after,
        _ => {
            return Err(SnapshotError::Deserialize {
                reason: "it has another length than its types read".to_owned(),
            });
        }
    }
    Ok((key, value, particulars(preamble, anchor)))
}
