//! Keys and values in CBOR (RFC 8949). `design/snapshots.md` has the mapping.
//!
//! `cbor4ii` reads and writes the items. The mapping from serde is our own, because the ready-made ones write
//! `Some(None)` as `None`, and cannot read an `IpAddr` back inside an untagged enum or a flattened field.

mod decoder;
mod encoder;
mod token;

use std::{fmt, io};

pub use decoder::{Structs, decode, skip};
pub use encoder::encode;

/// The tag of an option's contents.
const SOME: u8 = 0xc6;
/// The tag and the array's head before a value's compact form and its human-readable one.
const TWO_FORMS: [u8; 2] = [0xc7, 0x82];
const MAX_DEPTH: u16 = 512;

#[derive(Clone, Copy)]
enum Level {
    /// An array or a map.
    Collection,
    /// An option, a newtype or a pair of forms.
    Wrapper,
}

/// How many levels of each kind are open. Saving and restoring count alike, so a value that is too deep fails in the save.
#[derive(Clone, Copy, Default, PartialEq)]
struct Depth([u16; 2]);

impl Depth {
    #[inline]
    fn enter(&mut self, level: Level) -> Result<()> {
        if self.0[level as usize] == MAX_DEPTH {
            return Err(Error::new(format_args!("it is nested more than {MAX_DEPTH} levels deep")));
        }
        self.0[level as usize] += 1;
        Ok(())
    }

    #[inline]
    fn leave(&mut self, level: Level) {
        self.0[level as usize] -= 1;
    }
}

type Result<T> = std::result::Result<T, Error>;

/// It is boxed, so that results stay small.
#[derive(Debug)]
pub struct Error(pub Box<Cause>);

#[derive(Debug)]
pub enum Cause {
    Io(io::Error),
    Value(String),
}

impl Error {
    #[cold]
    fn new(reason: impl fmt::Display) -> Self {
        const KEPT: usize = 150;
        let mut reason = reason.to_string();
        // Serde quotes a string that it did not expect, however long that is.
        let mut starts = reason.char_indices().map(|(start, _)| start);
        if let (Some(from), Some(to)) = (starts.nth(KEPT), starts.nth_back(KEPT)) {
            reason.replace_range(from..to, "…");
        }
        Self(Box::new(Cause::Value(reason)))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Cause::Io(error) => error.fmt(f),
            Cause::Value(reason) => f.write_str(reason),
        }
    }
}

impl std::error::Error for Error {}

impl serde::ser::Error for Error {
    fn custom<T: fmt::Display>(reason: T) -> Self {
        Self::new(reason)
    }
}

impl serde::de::Error for Error {
    fn custom<T: fmt::Display>(reason: T) -> Self {
        Self::new(reason)
    }
}
