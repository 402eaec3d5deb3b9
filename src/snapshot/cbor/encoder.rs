//! From serde to CBOR.

use std::cell::Cell;
use std::io::Write;
use std::mem;

use cbor4ii::core::enc::{self, Encode};
use cbor4ii::core::marker;
use cbor4ii::core::types::{Array, Bytes, Map, Null};
use serde::ser::{self, Serialize};

use super::{Cause, Depth, Error, Level, Result, SOME, TWO_FORMS};
use crate::snapshot::blocks::BlockWriter;

pub fn encode(blocks: &mut BlockWriter<impl Write>, value: &impl Serialize) -> Result<()> {
    let mut encoder = Encoder {
        output: Output { blocks, readable: None },
        depth: Depth::default(),
        was_asked: Cell::new(false),
        owes_readable: false,
    };
    encoder.item(value)
}

struct Output<'a, W> {
    blocks: &'a mut BlockWriter<W>,
    /// The human-readable form that is being written. It is held back, as a type may fail to give one.
    readable: Option<Vec<u8>>,
}

impl<W: Write> enc::Write for Output<'_, W> {
    type Error = Error;

    #[inline(always)]
    fn push(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(readable) = &mut self.readable {
            readable.extend_from_slice(bytes);
            return Ok(());
        }
        self.blocks.extend(bytes).map_err(|error| Error(Box::new(Cause::Io(error))))
    }
}

impl From<enc::Error<Error>> for Error {
    fn from(error: enc::Error<Error>) -> Self {
        match error {
            enc::Error::Write(error) => error,
            other => Error::new(other),
        }
    }
}

/// A type that asks `is_human_readable` is written in both forms. Only its compact form is sure to be exact. But serde
/// reads untagged enums and flattened fields through a buffer that always claims to be human-readable, and a
/// serializer cannot tell that it is inside one.
struct Encoder<'a, W> {
    output: Output<'a, W>,
    depth: Depth,
    /// Whether the value that is about to be written has asked.
    was_asked: Cell<bool>,
    /// Whether the value that is being written has.
    owes_readable: bool,
}

impl<'a, W: Write> Encoder<'a, W> {
    /// Writes one whole value, and leaves the levels that it has entered.
    #[inline(always)]
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let (depth, outer_owes) = (self.depth, mem::take(&mut self.owes_readable));
        value.serialize(&mut *self)?;
        self.depth = depth;
        if mem::replace(&mut self.owes_readable, outer_owes) {
            self.readable_form(value)?;
        }
        Ok(())
    }

    #[cold]
    fn readable_form<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let outer = (self.depth, self.owes_readable);
        self.output.readable = Some(Vec::with_capacity(64));
        let written = self.depth.enter(Level::Wrapper).and_then(|()| self.item(value));
        (self.depth, self.owes_readable) = outer;
        let form = self.output.readable.take().filter(|_| written.is_ok());
        self.raw(form.as_deref().unwrap_or(&[marker::UNDEFINED]))
    }

    /// Every value starts with this.
    #[inline]
    fn begin(&mut self) -> Result<()> {
        if self.was_asked.get() { self.begin_two_forms() } else { Ok(()) }
    }

    #[cold]
    fn begin_two_forms(&mut self) -> Result<()> {
        self.was_asked.set(false);
        self.owes_readable = true;
        self.depth.enter(Level::Wrapper)?;
        self.raw(&TWO_FORMS)
    }

    #[inline]
    fn raw(&mut self, bytes: &[u8]) -> Result<()> {
        enc::Write::push(&mut self.output, bytes)
    }

    #[inline]
    fn scalar(&mut self, value: impl Encode) -> Result<()> {
        self.begin()?;
        Ok(value.encode(&mut self.output)?)
    }

    #[inline]
    fn enter(&mut self, level: Level) -> Result<()> {
        self.begin()?;
        self.depth.enter(level)
    }

    #[inline]
    fn array(&mut self, length: Option<usize>) -> Result<Collection<'_, 'a, W>> {
        self.enter(Level::Collection)?;
        match length {
            Some(length) => Array::bounded(length, &mut self.output)?,
            None => Array::unbounded(&mut self.output)?,
        }
        Ok(Collection { encoder: self, length, count: 0 })
    }

    #[inline]
    fn map(&mut self, length: Option<usize>) -> Result<Collection<'_, 'a, W>> {
        self.enter(Level::Collection)?;
        match length {
            Some(length) => Map::bounded(length, &mut self.output)?,
            None => Map::unbounded(&mut self.output)?,
        }
        Ok(Collection { encoder: self, length, count: 0 })
    }

    /// What comes next is the variant's contents.
    fn variant(&mut self, name: &str) -> Result<&mut Self> {
        self.map(Some(1))?;
        self.scalar(name)?;
        Ok(self)
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty))*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<()> {
            self.scalar(value)
        }
    )*};
}

/// Tuples and structs are written with no length, since other formats let a type state a wrong one.
impl<'e, 'a, W: Write> ser::Serializer for &'e mut Encoder<'a, W> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Collection<'e, 'a, W>;
    type SerializeTuple = Collection<'e, 'a, W>;
    type SerializeTupleStruct = Collection<'e, 'a, W>;
    type SerializeTupleVariant = Collection<'e, 'a, W>;
    type SerializeMap = Collection<'e, 'a, W>;
    type SerializeStruct = Collection<'e, 'a, W>;
    type SerializeStructVariant = Collection<'e, 'a, W>;

    scalars! {
        serialize_bool(bool) serialize_f32(f32) serialize_f64(f64) serialize_str(&str)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
    }

    fn is_human_readable(&self) -> bool {
        let is_readable = self.output.readable.is_some();
        self.was_asked.set(!is_readable);
        is_readable
    }

    fn serialize_char(self, value: char) -> Result<()> {
        self.scalar(&*value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<()> {
        self.scalar(Bytes(value))
    }

    fn serialize_none(self) -> Result<()> {
        self.scalar(Null)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        self.enter(Level::Wrapper)?;
        self.raw(&[SOME])?;
        self.item(value)
    }

    fn serialize_unit(self) -> Result<()> {
        self.scalar(Null)
    }

    fn serialize_unit_struct(self, _: &str) -> Result<()> {
        self.scalar(Null)
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<()> {
        self.scalar(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result<()> {
        self.enter(Level::Wrapper)?;
        self.item(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<()> {
        self.variant(variant)?.item(value)
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<Self::SerializeSeq> {
        self.array(length)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self::SerializeTuple> {
        self.array(None)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Self::SerializeTupleStruct> {
        self.array(None)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self::SerializeTupleVariant> {
        self.variant(variant)?.array(None)
    }

    fn serialize_map(self, length: Option<usize>) -> Result<Self::SerializeMap> {
        self.map(length)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Self::SerializeStruct> {
        self.map(None)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self::SerializeStructVariant> {
        self.variant(variant)?.map(None)
    }
}

/// An array or a map that is open.
struct Collection<'e, 'a, W> {
    encoder: &'e mut Encoder<'a, W>,
    /// The one in its head.
    length: Option<usize>,
    count: usize,
}

impl<W: Write> Collection<'_, '_, W> {
    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.count += 1;
        self.encoder.item(value)
    }

    #[inline]
    fn close(self) -> Result<()> {
        let Self { encoder, length, count } = self;
        match length {
            None => encoder.raw(&[marker::BREAK]),
            Some(length) if length == count => Ok(()),
            Some(length) => Err(Error::new(format_args!(
                "a collection promised {length} items, and gave {count}"
            ))),
        }
    }
}

macro_rules! collections {
    ($($trait:ident::$method:ident($($name:ident)?))*) => {$(
        impl<W: Write> ser::$trait for Collection<'_, '_, W> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<()> {
                $(self.encoder.scalar($name)?;)?
                self.element(value)
            }

            #[inline]
            fn end(self) -> Result<()> {
                self.close()
            }
        }
    )*};
}

collections! {
    SerializeSeq::serialize_element()
    SerializeTuple::serialize_element()
    SerializeTupleStruct::serialize_field()
    SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(name)
    SerializeStructVariant::serialize_field(name)
}

impl<W: Write> ser::SerializeMap for Collection<'_, '_, W> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.encoder.item(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.element(value)
    }

    fn end(self) -> Result<()> {
        self.close()
    }
}
