//! Reads keys and values of format version 1, which are in postcard's encoding.

use postcard::de_flavors::{Flavor, Slice};
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// The format has no limit on nesting, so the limit is on the stack. A thread has 2 MiB by default.
const MAX_STACK: usize = 3 << 19;
const POPS_PER_CHECK: usize = 32;

#[inline(never)]
fn stack_position() -> usize {
    let local = 0u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}

/// Input that fails when the stack is too deep. A type that contains itself pops a byte at each level.
struct Guarded<'de> {
    bytes: Slice<'de>,
    stack_floor: usize,
    pops: usize,
}

/// The one error that reading cannot otherwise give.
const TOO_DEEP: postcard::Error = postcard::Error::SerializeBufferFull;

impl<'de> Flavor<'de> for Guarded<'de> {
    type Remainder = &'de [u8];
    type Source = &'de [u8];

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        self.pops += 1;
        if self.pops % POPS_PER_CHECK == 0 && stack_position() < self.stack_floor {
            Err(TOO_DEEP)
        } else {
            self.bytes.pop()
        }
    }

    fn size_hint(&self) -> Option<usize> {
        self.bytes.size_hint()
    }

    #[inline]
    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'de [u8]> {
        self.bytes.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<&'de [u8]> {
        self.bytes.finalize()
    }
}

fn reason(error: postcard::Error) -> String {
    match error {
        TOO_DEEP => "it is nested too deeply for the stack".to_owned(),
        postcard::Error::WontImplement => {
            "the file has format version 1, which cannot hold untagged enums, flattened fields and the like".to_owned()
        }
        postcard::Error::SerdeDeCustom => "its serde implementation gave an error".to_owned(),
        other => other.to_string(),
    }
}

/// Takes the rest of an entry off the front of `bytes`, of which `preamble` bytes have gone already.
pub fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &mut &[u8],
    preamble: usize,
) -> Result<(K, V), String> {
    let stack_floor = stack_position().saturating_sub(MAX_STACK);
    let mut input = postcard::Deserializer::from_flavor(Guarded {
        bytes: Slice::new(bytes),
        stack_floor,
        pops: 0,
    });
    let pair = Deserialize::deserialize(&mut input).map_err(reason)?;
    let rest = input.finalize().map_err(reason)?;
    // Nothing else in the encoding would show that other types have been read than were written.
    match postcard::take_from_bytes::<u64>(rest) {
        Ok((length, after)) if length == (preamble + bytes.len() - rest.len()) as u64 => {
            *bytes = after;
            Ok(pair)
        }
        _ => Err("it has another length than its types read".to_owned()),
    }
}
