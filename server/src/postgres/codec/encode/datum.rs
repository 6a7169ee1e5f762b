//! One value on its way to a column, and the conversions that INSERT would apply to it.
//!
//! Lengths, precisions and the constraints of domains are left to PostgreSQL, which applies them to
//! COPY as to INSERT. Instants and wall-clock readings convert in UTC here; `wall_clock` has
//! already made up for any other zone.

use std::fmt;
use std::io::Write;

use super::{CopyFormat, Fault};
use crate::spark::cast::decimal;
use crate::spark::types::Type;
use crate::spark::zone::MICROS_PER_DAY;

/// PostgreSQL's types, told apart as far as writing them differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar {
    Bool,
    Bits,
    Int2,
    Int4,
    Int8,
    Oid,
    Float4,
    Float8,
    Numeric,
    Text,
    /// Sent as its text, though no other type converts to it: `json` and enums.
    Verbatim,
    Jsonb,
    Uuid,
    Bytea,
    Date,
    /// With or without a zone.
    Timestamp,
    Time,
    Timetz,
    Interval,
    Other,
}

impl Scalar {
    pub(super) fn format_for(self, from: &Type) -> Option<CopyFormat> {
        use Scalar::*;
        let (binary, text) = (Some(CopyFormat::Binary), Some(CopyFormat::Text));
        match (from, self) {
            (Type::Null, Other) => text,
            (Type::Null, _) | (Type::String, Text | Verbatim | Jsonb | Uuid) => binary,
            (Type::String, _) | (Type::Binary, Bits) => text,
            (Type::Boolean, Bool | Bits) | (Type::Binary, Bytea) => binary,
            (Type::Boolean | Type::Decimal(..) | Type::Date, Text) => text,
            // An `oid` is read as a decimal, from which PostgreSQL has no cast back.
            (Type::Decimal(_, 0), Oid) => text,
            (_, Text) if from.is_integral() => text,
            (_, Int2 | Int4 | Int8 | Float4 | Float8 | Numeric) if from.is_numeric() => binary,
            (_, Date | Timestamp) if from.is_datetime() => binary,
            (Type::Timestamp | Type::TimestampNtz | Type::Time(_), Time | Timetz) => binary,
            (_, Interval) if from.is_interval() => binary,
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Datum<'a> {
    Bool(bool),
    Int(i64),
    Float4(f32),
    Float8(f64),
    /// Unscaled digits, and a scale that may be negative.
    Decimal(i128, i16),
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    /// Days since 1970.
    Date(i64),
    /// Microseconds since 1970.
    Timestamp(i64),
    /// Microseconds since midnight.
    Time(i64),
    /// Months, days and microseconds.
    Interval(i32, i32, i64),
}

impl Datum<'_> {
    #[inline(always)]
    pub(super) fn assign(self, to: Scalar) -> Result<Self, Fault> {
        use Scalar::{
            Bits, Date, Float4, Float8, Int2, Int4, Int8, Numeric, Time, Timestamp, Timetz,
        };
        Ok(match (self, to) {
            (Self::Int(n), Int2 | Int4 | Int8) => integer(n.into(), to)?,
            (Self::Int(n), Float4) => Self::Float4(n as f32),
            (Self::Int(n), Float8) => Self::Float8(n as f64),
            (Self::Int(n), Numeric) => Self::Decimal(n.into(), 0),
            (Self::Float4(x), Int2 | Int4 | Int8) => rounded(x.into(), to)?,
            (Self::Float4(x), Float8) => Self::Float8(x.into()),
            (Self::Float4(x), Numeric) => significant(x.into(), f32::DIGITS)?,
            (Self::Float8(x), Int2 | Int4 | Int8) => rounded(x, to)?,
            (Self::Float8(x), Float4) => {
                let narrow = x as f32;
                if narrow.is_infinite() != x.is_infinite() || (narrow == 0.0) != (x == 0.0) {
                    return Err(Fault::NumberOutOfRange);
                }
                Self::Float4(narrow)
            }
            (Self::Float8(x), Numeric) => significant(x, f64::DIGITS)?,
            (Self::Decimal(digits, scale), Int2 | Int4 | Int8) => {
                let whole = decimal::divide(digits, decimal::pow10(scale as u8));
                integer(whole.ok_or(Fault::NumberOutOfRange)?, to)?
            }
            (Self::Decimal(digits, scale), Float4) => {
                let mut buffer = [0; 48];
                let text = printed(&mut buffer, format_args!("{digits}e-{scale}"))?;
                Self::Float4(text.parse().map_err(|_| Fault::Invalid)?)
            }
            (Self::Decimal(digits, scale), Float8) => {
                Self::Float8(decimal::to_double(digits, scale as u8))
            }
            // Bit strings are read as their digits.
            (Self::Bytes(digits), Bits) if digits.iter().all(|d| matches!(d, b'0' | b'1')) => {
                Self::Text(digits)
            }
            (Self::Bytes(_), Bits) => return Err(Fault::Invalid),
            (Self::Date(days), Timestamp) => {
                Self::Timestamp(days.checked_mul(MICROS_PER_DAY).ok_or(Fault::TimeOutOfRange)?)
            }
            (Self::Timestamp(micros), Date) => Self::Date(micros.div_euclid(MICROS_PER_DAY)),
            (Self::Timestamp(micros), Time | Timetz) => {
                Self::Time(micros.rem_euclid(MICROS_PER_DAY))
            }
            _ => self,
        })
    }
}

#[inline(always)]
fn integer(value: i128, to: Scalar) -> Result<Datum<'static>, Fault> {
    let fitted = match to {
        Scalar::Int2 => i16::try_from(value).map(i64::from),
        Scalar::Int4 => i32::try_from(value).map(i64::from),
        _ => i64::try_from(value),
    };
    fitted.map(Datum::Int).map_err(|_| Fault::NumberOutOfRange)
}

fn rounded(value: f64, to: Scalar) -> Result<Datum<'static>, Fault> {
    if value.is_nan() {
        return Err(Fault::NumberOutOfRange);
    }
    integer(value.round_ties_even() as i128, to)
}

/// PostgreSQL turns a float into a `numeric` by the digits that the float's type always keeps.
fn significant(value: f64, count: u32) -> Result<Datum<'static>, Fault> {
    if !value.is_finite() {
        return Ok(Datum::Float8(value));
    }
    let (mut buffer, fraction) = ([0; 48], count as usize - 1);
    let text = printed(&mut buffer, format_args!("{value:.fraction$e}"))?;
    let (mantissa, exponent) = text.split_once('e').ok_or(Fault::Invalid)?;
    let exponent: i16 = exponent.parse().map_err(|_| Fault::Invalid)?;
    let digits = mantissa.trim_end_matches('0').bytes().filter(u8::is_ascii_digit);
    let (digits, length) =
        digits.fold((0, 0), |(sum, n), d| (sum * 10 + i128::from(d - b'0'), n + 1));
    Ok(Datum::Decimal(if value < 0.0 { -digits } else { digits }, length - 1 - exponent))
}

fn printed<'a>(buffer: &'a mut [u8], text: fmt::Arguments) -> Result<&'a str, Fault> {
    let mut rest = &mut *buffer;
    rest.write_fmt(text).map_err(|_| Fault::TooLarge)?;
    let unused = rest.len();
    std::str::from_utf8(&buffer[..buffer.len() - unused]).map_err(|_| Fault::Invalid)
}
