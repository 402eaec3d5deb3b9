//! From CBOR to serde.

use std::cell::Cell;

use cbor4ii::core::{major, marker};
use serde::de::value::{BorrowedStrDeserializer, SeqDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, IgnoredAny, Visitor};

use super::token::{Input, Scalar, Token, too_long};
use super::{Depth, Error, Level, Result};

type Names = &'static [&'static str];

/// How a struct is shown to its visitor.
#[derive(Clone, Copy, PartialEq)]
pub enum Structs {
    AsMaps,
    /// For visitors that were written for a positional format. The names have to match, in order.
    AsSequences,
}

/// Takes one value off the front of `bytes`.
pub fn decode<'de, T: Deserialize<'de>>(bytes: &mut &'de [u8], structs: Structs) -> Result<T> {
    let place =
        Position { input: Input(bytes), depth: Depth::default(), promised: 0, is_readable: false };
    let mut decoder = Decoder { place, structs, was_asked: Cell::new(false) };
    let value = decoder.whole(|decoder| T::deserialize(decoder))?;
    *bytes = decoder.place.input.0;
    Ok(value)
}

pub fn skip(bytes: &mut &[u8]) -> Result<()> {
    decode(bytes, Structs::AsMaps).map(|IgnoredAny| ())
}

/// What a type has asked for, where that changes how an item is shown to it.
#[derive(Clone, Copy)]
enum Want {
    /// Whatever is there, which is how serde fills its buffers.
    Any,
    Nothing,
    /// Something that its visitor checks for itself.
    Plain,
    Float {
        digits: u32,
    },
    Bytes,
    Sequence,
    Option,
    Struct(Names),
    Enum,
}

#[derive(Clone, Copy)]
struct Position<'de> {
    input: Input<'de>,
    depth: Depth,
    /// How many more items the open collections claim to have. Each takes a byte at least.
    promised: usize,
    /// Whether this is inside a human-readable form.
    is_readable: bool,
}

struct Decoder<'de> {
    place: Position<'de>,
    structs: Structs,
    /// Whether the type that is about to be read has asked `is_human_readable`.
    was_asked: Cell<bool>,
}

impl<'de> Decoder<'de> {
    /// Moves past exactly one item, even if its type ignores it, or swallows an error in the middle of it.
    #[inline(always)]
    fn whole<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let Position { input, depth, promised, is_readable } = self.place;
        let value = read(self);
        if (self.place.depth != depth || self.place.input.0.len() == input.0.len()) && value.is_ok()
        {
            self.place = Position { input, depth, promised, is_readable };
            self.skip()?;
        }
        value
    }

    #[cold]
    fn skip(&mut self) -> Result<()> {
        self.read(Want::Nothing, IgnoredAny).map(drop)
    }

    /// An error leaves the level open, which tells [`whole`](Self::whole) that the item is unfinished.
    #[inline]
    fn wrapped<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.place.depth.enter(Level::Wrapper)?;
        self.whole(read).inspect(|_| self.place.depth.leave(Level::Wrapper))
    }

    /// Likewise. It checks the length, so that a visitor can safely reserve that much.
    #[inline]
    fn collection<T>(
        &mut self,
        length: Option<usize>,
        visit: impl FnOnce(&mut Items<'_, 'de>) -> Result<T>,
    ) -> Result<T> {
        self.place.depth.enter(Level::Collection)?;
        self.place.promised = self.place.promised.saturating_add(length.unwrap_or(0));
        if self.place.promised > self.place.input.0.len() {
            return Err(too_long());
        }
        let mut items = Items { decoder: self, left: length, names: None };
        let value = visit(&mut items);
        if value.is_ok() {
            if items.advance() {
                return Err(Error::new("it has more items than its type reads"));
            }
            self.place.depth.leave(Level::Collection);
        }
        value
    }

    fn read<V: Visitor<'de>>(&mut self, want: Want, visitor: V) -> Result<V::Value> {
        let (start, was_asked) = (self.place.input, self.was_asked.take());
        match (self.place.input.token()?, want) {
            (Token::TwoForms, _) => self.two_forms(want, was_asked, visitor),
            (Token::Some, _) => self.some(want, was_asked, visitor),
            (Token::Scalar(Scalar::Null), Want::Option) => visitor.visit_none(),
            // It has become optional since the save.
            (_, Want::Option) => {
                self.place.input = start;
                self.wrapped(|decoder| visitor.visit_some(decoder))
            }
            (Token::Scalar(scalar), _) => read_scalar(scalar, want, visitor),
            (Token::Array(length), _) => self.array(length, want, visitor),
            (Token::Map(length), _) => self.map(length, want, visitor),
        }
    }

    /// A short cut through [`read`](Self::read).
    #[inline(always)]
    fn read_integer<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let Some(value) = self.place.input.eat_unsigned() else {
            return self.read(Want::Plain, visitor);
        };
        self.was_asked.set(false);
        visitor.visit_u64(value)
    }

    /// Likewise.
    #[inline]
    fn read_text<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        if !self.place.input.is_at(major::STRING) {
            return self.read(Want::Plain, visitor);
        }
        self.was_asked.set(false);
        visitor.visit_borrowed_str(self.place.input.text()?)
    }

    fn some<V: Visitor<'de>>(
        &mut self,
        want: Want,
        was_asked: bool,
        visitor: V,
    ) -> Result<V::Value> {
        self.wrapped(|decoder| match want {
            Want::Option => visitor.visit_some(decoder),
            // As in JSON, a `Some` does not show, unless it would then pass for a `None`.
            Want::Any if decoder.place.input.is_at_null() => visitor.visit_some(decoder),
            _ => {
                decoder.was_asked.set(was_asked);
                decoder.read(want, visitor)
            }
        })
    }

    /// A buffer takes anything and does not ask, and will later claim to be human-readable. All else gets the compact form.
    #[cold]
    fn two_forms<V: Visitor<'de>>(
        &mut self,
        want: Want,
        was_asked: bool,
        visitor: V,
    ) -> Result<V::Value> {
        self.place.depth.enter(Level::Wrapper)?;
        let start = self.place;
        let mut takes_readable = matches!(want, Want::Any) && !was_asked;
        if takes_readable {
            self.skip()?;
            takes_readable = !self.place.input.eat(marker::UNDEFINED);
            if !takes_readable {
                self.place = start;
            }
        }
        self.place.is_readable |= takes_readable;
        let value = self.whole(|decoder| decoder.read(want, visitor))?;
        self.place.is_readable = start.is_readable;
        if !takes_readable && !self.place.input.eat(marker::UNDEFINED) {
            self.skip()?;
        }
        self.place.depth.leave(Level::Wrapper);
        Ok(value)
    }

    fn array<V: Visitor<'de>>(
        &mut self,
        length: Option<usize>,
        want: Want,
        visitor: V,
    ) -> Result<V::Value> {
        self.collection(length, |items| match want {
            Want::Bytes => visitor.visit_byte_buf(items.bytes()?),
            _ => visitor.visit_seq(items),
        })
    }

    fn map<V: Visitor<'de>>(
        &mut self,
        length: Option<usize>,
        want: Want,
        visitor: V,
    ) -> Result<V::Value> {
        self.collection(length, |items| match want {
            Want::Enum => visitor.visit_enum(items),
            Want::Struct(names) => {
                items.names = Some(names);
                match items.decoder.structs {
                    Structs::AsMaps => visitor.visit_map(items),
                    Structs::AsSequences => visitor.visit_seq(Fields(items)),
                }
            }
            _ => visitor.visit_map(items),
        })
    }

    /// A field's or a variant's. A derived visitor would take a number for a position.
    #[inline]
    fn name(&mut self) -> Result<&'de str> {
        if !self.place.input.is_at(major::STRING) {
            return Err(Error::new(
                "it has a key where the name of a field or a variant should be",
            ));
        }
        self.place.input.text()
    }

    /// Whether a struct is next whose first field has this name.
    fn is_at_field(&self, name: &str) -> bool {
        let mut input = self.place.input;
        matches!(input.token(), Ok(Token::Map(_))) && input.text().is_ok_and(|first| first == name)
    }
}

#[inline]
fn read_scalar<'de, V: Visitor<'de>>(
    scalar: Scalar<'de>,
    want: Want,
    visitor: V,
) -> Result<V::Value> {
    match (scalar, want) {
        (Scalar::Text(name), Want::Enum) => visitor.visit_enum(BorrowedStrDeserializer::new(name)),
        (Scalar::Text(text), Want::Bytes) => visitor.visit_borrowed_bytes(text.as_bytes()),
        (Scalar::Bytes(bytes), Want::Sequence) => visit_as_sequence(bytes, visitor),
        // In an untagged enum, a `String` would take these for its own. JSON shows them as numbers too.
        (Scalar::Bytes(bytes), Want::Any)
            if is_buffer::<V::Value>() && std::str::from_utf8(bytes).is_ok() =>
        {
            visit_as_sequence(bytes, visitor)
        }
        (_, Want::Float { digits }) if scalar.is_rounded_to(digits) => {
            Err(Error::new("a number in it would be rounded by the float that reads it"))
        }
        _ => scalar.visit(visitor),
    }
}

fn visit_as_sequence<'de, V: Visitor<'de>>(bytes: &[u8], visitor: V) -> Result<V::Value> {
    de::Deserializer::deserialize_any(SeqDeserializer::new(bytes.iter().copied()), visitor)
}

/// Whether this is serde's buffer, which is private, and not a dynamic value that has to see bytes as bytes.
fn is_buffer<T>() -> bool {
    let name = std::any::type_name::<T>();
    name.starts_with("serde") && name.contains("::content::Content")
}

macro_rules! methods {
    ($($($method:ident($($type:ty),*))+ => $read:expr;)*) => {$($(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $(_: $type,)* visitor: V) -> Result<V::Value> {
            $read(self, visitor)
        }
    )+)*};
}

/// [`Decoder::read`], for `methods!`.
fn wanting<'de, V: Visitor<'de>>(want: Want) -> impl Fn(&mut Decoder<'de>, V) -> Result<V::Value> {
    move |decoder, visitor| decoder.read(want, visitor)
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    methods! {
        deserialize_any() deserialize_identifier() => wanting(Want::Any);
        deserialize_ignored_any() => wanting(Want::Nothing);
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
            => Decoder::read_integer;
        deserialize_char() deserialize_str() deserialize_string() => Decoder::read_text;
        deserialize_bool() deserialize_unit() deserialize_unit_struct(&str) deserialize_map()
            => wanting(Want::Plain);
        deserialize_f32() => wanting(Want::Float { digits: f32::MANTISSA_DIGITS });
        deserialize_f64() => wanting(Want::Float { digits: f64::MANTISSA_DIGITS });
        deserialize_bytes() deserialize_byte_buf() => wanting(Want::Bytes);
        deserialize_seq() deserialize_tuple(usize) deserialize_tuple_struct(&str, usize)
            => wanting(Want::Sequence);
        deserialize_option() => wanting(Want::Option);
        deserialize_enum(&str, Names) => wanting(Want::Enum);
    }

    fn is_human_readable(&self) -> bool {
        self.was_asked.set(true);
        self.place.is_readable
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value> {
        // `serde_json::value::RawValue` writes a struct whose field has a reserved name, and asks for a newtype of that name.
        if name.starts_with('$') && self.is_at_field(name) {
            return self.read(Want::Plain, visitor);
        }
        self.wrapped(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        names: Names,
        visitor: V,
    ) -> Result<V::Value> {
        self.read(Want::Struct(names), visitor)
    }
}

/// The rest of an array or a map.
struct Items<'d, 'de> {
    decoder: &'d mut Decoder<'de>,
    /// `None` while it is unknown.
    left: Option<usize>,
    /// If the keys are names, those that are likely to come next.
    names: Option<Names>,
}

impl Items<'_, '_> {
    /// Whether there is another element or pair, which then has to be read.
    #[inline]
    fn advance(&mut self) -> bool {
        match &mut self.left {
            Some(0) => return false,
            Some(left) => {
                *left -= 1;
                self.decoder.place.promised -= 1;
            }
            None if self.decoder.place.input.eat(marker::BREAK) => {
                self.left = Some(0);
                return false;
            }
            None => {}
        }
        true
    }

    /// Takes the next key if it is the name that the type has next.
    #[inline]
    fn eat_expected_name(&mut self) -> Option<&'static str> {
        let (&name, later) = self.names?.split_first()?;
        self.decoder.place.input.eat_text(name).then(|| {
            self.names = Some(later);
            name
        })
    }

    fn bytes(&mut self) -> Result<Vec<u8>> {
        std::iter::from_fn(|| de::SeqAccess::next_element(self).transpose()).collect()
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if !self.advance() {
            return Ok(None);
        }
        self.decoder.whole(|decoder| seed.deserialize(decoder)).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        self.left
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if !self.advance() {
            Ok(None)
        } else if let Some(name) = self.eat_expected_name() {
            seed.deserialize(BorrowedStrDeserializer::new(name)).map(Some)
        } else if self.names.is_some() {
            seed.deserialize(BorrowedStrDeserializer::new(self.decoder.name()?)).map(Some)
        } else {
            self.decoder.whole(|decoder| seed.deserialize(decoder)).map(Some)
        }
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.decoder.whole(|decoder| seed.deserialize(decoder))
    }

    fn size_hint(&self) -> Option<usize> {
        self.left
    }
}

impl<'de> de::EnumAccess<'de> for &mut Items<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        self.names = Some(&[]);
        let variant = de::MapAccess::next_key_seed(self, seed)?;
        Ok((
            variant.ok_or_else(|| Error::new("it has an empty map where a variant should be"))?,
            self,
        ))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Items<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        de::MapAccess::next_value(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        de::MapAccess::next_value_seed(self, seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.decoder.read(Want::Sequence, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, names: Names, visitor: V) -> Result<V::Value> {
        self.decoder.read(Want::Struct(names), visitor)
    }
}

/// A struct's values, for [`Structs::AsSequences`].
struct Fields<'i, 'd, 'de>(&'i mut Items<'d, 'de>);

impl<'de> de::SeqAccess<'de> for Fields<'_, '_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if !self.0.advance() {
            return Ok(None);
        }
        if self.0.eat_expected_name().is_none() {
            return Err(Error::new("its fields have changed"));
        }
        de::MapAccess::next_value_seed(self.0, seed).map(Some)
    }
}
