//! The pieces of CBOR that a snapshot uses: whole scalars, and the heads of everything else.

use std::convert::Infallible;

use cbor4ii::core::dec::{self, Decode, Reference};
use cbor4ii::core::types::{Array, Bytes, Map, UncheckedStr};
use cbor4ii::core::{major, marker};
use serde::de::Visitor;

use super::{Error, MAX_DEPTH, Result, SOME, TWO_FORMS};

/// The head of a number that is in the next byte. A number below this is in the head itself.
const ONE_BYTE: u8 = 24;
const POSITIVE_BIGNUM: u8 = 0xc2;
const NEGATIVE_BIGNUM: u8 = 0xc3;

#[derive(Clone, Copy)]
pub enum Token<'de> {
    Scalar(Scalar<'de>),
    Array(Option<usize>),
    Map(Option<usize>),
    Some,
    TwoForms,
}

#[derive(Clone, Copy)]
pub enum Scalar<'de> {
    Null,
    Bool(bool),
    Unsigned(u128),
    Negative(i128),
    F32(f32),
    F64(f64),
    Bytes(&'de [u8]),
    Text(&'de str),
}

impl<'de> Scalar<'de> {
    #[inline]
    pub fn visit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self {
            Self::Null => visitor.visit_unit(),
            Self::Bool(value) => visitor.visit_bool(value),
            // Many visitors have no method for 128 bits.
            Self::Unsigned(value) => match u64::try_from(value) {
                Ok(value) => visitor.visit_u64(value),
                Err(_) => visitor.visit_u128(value),
            },
            Self::Negative(value) => match i64::try_from(value) {
                Ok(value) => visitor.visit_i64(value),
                Err(_) => visitor.visit_i128(value),
            },
            Self::F32(value) => visitor.visit_f32(value),
            Self::F64(value) => visitor.visit_f64(value),
            Self::Bytes(value) => visitor.visit_borrowed_bytes(value),
            Self::Text(value) => visitor.visit_borrowed_str(value),
        }
    }

    /// Whether it is a number that a float with this many binary digits would round.
    pub fn is_rounded_to(self, digits: u32) -> bool {
        let is_wider = |whole: u128| {
            whole != 0 && u128::BITS - whole.leading_zeros() - whole.trailing_zeros() > digits
        };
        match self {
            Self::Unsigned(value) => is_wider(value),
            Self::Negative(value) => is_wider(value.unsigned_abs()),
            Self::F64(value) if digits == f32::MANTISSA_DIGITS => {
                !value.is_nan() && f64::from(value as f32) != value
            }
            _ => false,
        }
    }
}

/// The bytes that are still unread.
#[derive(Clone, Copy)]
pub struct Input<'de>(pub &'de [u8]);

impl<'de> dec::Read<'de> for Input<'de> {
    type Error = Infallible;

    #[inline]
    fn fill<'s>(&'s mut self, _: usize) -> std::result::Result<Reference<'de, 's>, Infallible> {
        Ok(Reference::Long(self.0))
    }

    #[inline]
    fn advance(&mut self, count: usize) {
        self.0 = &self.0[count..];
    }
}

impl From<dec::Error<Infallible>> for Error {
    #[cold]
    fn from(error: dec::Error<Infallible>) -> Self {
        match error {
            dec::Error::Eof { .. } | dec::Error::RequireLength { .. } => too_long(),
            other => Error::new(format_args!("its encoding is malformed: {other}")),
        }
    }
}

pub fn too_long() -> Error {
    Error::new("a length in it goes beyond the end of its block")
}

impl<'de> Input<'de> {
    /// Takes this byte, if it is next.
    #[inline]
    pub fn eat(&mut self, byte: u8) -> bool {
        let is_next = self.0.first() == Some(&byte);
        if is_next {
            self.0 = &self.0[1..];
        }
        is_next
    }

    #[inline]
    pub fn is_at(self, major: u8) -> bool {
        self.0.first().is_some_and(|first| first >> 5 == major)
    }

    /// Takes the next item if it is an integer from 0 up, of 64 bits at most.
    #[inline(always)]
    pub fn eat_unsigned(&mut self) -> Option<u64> {
        let (value, rest) = match *self.0 {
            [value @ ..ONE_BYTE, ref rest @ ..] | [ONE_BYTE, value, ref rest @ ..] => {
                (value.into(), rest)
            }
            _ if self.is_at(major::UNSIGNED) => {
                let mut input = *self;
                (u64::decode(&mut input).ok()?, input.0)
            }
            _ => return None,
        };
        self.0 = rest;
        Some(value)
    }

    /// Takes the next item if it is this text, which is quicker than checking that it is UTF-8.
    #[inline]
    pub fn eat_text(&mut self, text: &str) -> bool {
        let mut input = *self;
        let is_next =
            UncheckedStr::<&[u8]>::decode(&mut input).is_ok_and(|next| next.0 == text.as_bytes());
        if is_next {
            *self = input;
        }
        is_next
    }

    #[inline]
    pub fn text(&mut self) -> Result<&'de str> {
        Ok(Decode::decode(self)?)
    }

    /// Whether what is next is null, inside whatever tags.
    pub fn is_at_null(mut self) -> bool {
        for _ in 0..MAX_DEPTH {
            match self.0.strip_prefix(&[SOME]).or(self.0.strip_prefix(&TWO_FORMS)) {
                Some(rest) => self.0 = rest,
                None => break,
            }
        }
        self.eat(marker::NULL)
    }

    #[inline]
    pub fn token(&mut self) -> Result<Token<'de>> {
        let &first = self.0.first().ok_or_else(too_long)?;
        Ok(Token::Scalar(match (first >> 5, first) {
            (major::UNSIGNED, _) => Scalar::Unsigned(u64::decode(self)?.into()),
            (major::NEGATIVE, _) | (_, NEGATIVE_BIGNUM) => Scalar::Negative(i128::decode(self)?),
            (_, POSITIVE_BIGNUM) => Scalar::Unsigned(u128::decode(self)?),
            (major::BYTES, _) => Scalar::Bytes(Bytes::<&[u8]>::decode(self)?.0),
            (major::STRING, _) => Scalar::Text(self.text()?),
            (major::ARRAY, _) => return Ok(Token::Array(Array::len(self)?)),
            (major::MAP, _) => return Ok(Token::Map(Map::len(self)?)),
            (_, marker::FALSE | marker::TRUE) => Scalar::Bool(bool::decode(self)?),
            (_, marker::F32) => Scalar::F32(f32::decode(self)?),
            (_, marker::F64) => Scalar::F64(f64::decode(self)?),
            _ if self.eat(marker::NULL) => Scalar::Null,
            _ if self.eat(SOME) => return Ok(Token::Some),
            _ if TWO_FORMS.iter().all(|&byte| self.eat(byte)) => return Ok(Token::TwoForms),
            _ => {
                return Err(Error::new(format_args!("no value starts with the byte {first:#04x}")));
            }
        }))
    }
}
