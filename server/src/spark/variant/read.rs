//! A variant's bytes to what they hold. They may come from a client, so nothing is taken on trust.

use itertools::Itertools;

use super::*;
use crate::error::{Error, Result};
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::Value;

#[derive(Clone, Copy)]
pub struct Variant<'a> {
    value: &'a [u8],
    metadata: &'a [u8],
}

pub enum Content<'a> {
    /// With the type `VOID`, it is JSON's `null`.
    Scalar(Value, Type),
    Array(Vec<Variant<'a>>),
    /// In the order of their names.
    Object(Vec<(&'a str, Variant<'a>)>),
}

fn malformed() -> Error {
    Error::runtime("MALFORMED_VARIANT", "A variant's bytes are malformed.")
}

fn unsigned(bytes: &[u8], at: usize, width: usize) -> Option<usize> {
    let bytes = bytes.get(at..at + width)?.iter().rev();
    Some(bytes.fold(0, |number, byte| number << 8 | usize::from(*byte)))
}

fn signed(bytes: &[u8], width: usize) -> Option<i128> {
    let (last, lower) = bytes.get(..width)?.split_last()?;
    let start = i128::from(*last as i8);
    Some(lower.iter().rev().fold(start, |number, byte| number << 8 | i128::from(*byte)))
}

impl<'a> Variant<'a> {
    pub fn of(value: &'a Value) -> Result<Self> {
        match value.fields()? {
            [Value::Bytes(value), Value::Bytes(metadata)]
                if metadata.first().is_some_and(|head| head & 15 == VERSION) =>
            {
                Ok(Self { value, metadata })
            }
            _ => Err(malformed()),
        }
    }

    pub fn to_value(self) -> Value {
        Value::Struct(vec![self.value.to_vec().into(), self.metadata.to_vec().into()])
    }

    pub fn content(self) -> Result<Content<'a>> {
        let (head, rest) = self.value.split_first().ok_or_else(malformed)?;
        let detail = head >> 2;
        let content = match head & 3 {
            PRIMITIVE => primitive(detail, rest).map(|(value, ty)| Content::Scalar(value, ty)),
            SHORT_STRING => {
                let text = rest.get(..detail.into()).and_then(|it| str::from_utf8(it).ok());
                text.map(|text| Content::Scalar(text.into(), Type::String))
            }
            OBJECT => self.object(detail, rest),
            _ => self.array(detail, rest),
        };
        content.ok_or_else(malformed)
    }

    fn array(self, detail: u8, bytes: &'a [u8]) -> Option<Content<'a>> {
        let count_width = if detail & 4 == 0 { 1 } else { 4 };
        let count = unsigned(bytes, 0, count_width)?;
        self.items(&bytes[count_width..], count, usize::from(detail & 3) + 1).map(Content::Array)
    }

    fn object(self, detail: u8, bytes: &'a [u8]) -> Option<Content<'a>> {
        let (count_width, id_width) =
            (if detail & 16 == 0 { 1 } else { 4 }, usize::from(detail >> 2 & 3) + 1);
        let count = unsigned(bytes, 0, count_width)?;
        let (ids, rest) = bytes[count_width..].split_at_checked(count * id_width)?;
        let items = self.items(rest, count, usize::from(detail & 3) + 1)?.into_iter().enumerate();
        let named =
            items.map(|(at, it)| Some((self.name(unsigned(ids, at * id_width, id_width)?)?, it)));
        named.collect::<Option<_>>().map(Content::Object)
    }

    /// Each item ends where the next in the bytes begins, so that no two share any.
    fn items(self, bytes: &'a [u8], count: usize, width: usize) -> Option<Vec<Self>> {
        let (offsets, data) = bytes.split_at_checked((count + 1) * width)?;
        let starts: Vec<_> =
            (0..=count).map(|at| unsigned(offsets, at * width, width)).collect::<Option<_>>()?;
        let sorted = starts.iter().copied().sorted_unstable().collect_vec();
        if sorted.iter().tuple_windows().any(|(a, b)| a == b) {
            return None;
        }
        let item = |start: &usize| {
            let end = *sorted.get(sorted.partition_point(|other| other <= start))?;
            Some(Self { value: data.get(*start..end)?, ..self })
        };
        starts[..count].iter().map(item).collect()
    }

    fn name(self, id: usize) -> Option<&'a str> {
        let width = usize::from(self.metadata.first()? >> 6) + 1;
        let number = |at: usize| unsigned(self.metadata, 1 + at * width, width);
        let count = number(0).filter(|count| id < *count)?;
        let text = self.metadata.get(1 + (count + 2) * width..)?;
        str::from_utf8(text.get(number(id + 1)?..number(id + 2)?)?).ok()
    }
}

fn primitive(kind: u8, bytes: &[u8]) -> Option<(Value, Type)> {
    let integer = |width| signed(bytes, width).map(|number| number as i64);
    let sized = || bytes.get(4..)?.get(..unsigned(bytes, 0, 4)?);
    Some(match kind {
        NULL => (Value::Null, Type::Null),
        TRUE | FALSE => ((kind == TRUE).into(), Type::Boolean),
        INT8..=INT64 => (integer(1 << (kind - INT8))?.into(), Type::Long),
        DOUBLE => (f64::from_bits(integer(8)? as u64).into(), Type::Double),
        FLOAT => (f64::from(f32::from_bits(integer(4)? as u32)).into(), Type::Float),
        DECIMAL4..=DECIMAL16 => {
            decimal(signed(bytes.get(1..)?, 4 << (kind - DECIMAL4))?, bytes[0])?
        }
        DATE => (integer(4)?.into(), Type::Date),
        TIMESTAMP => (integer(8)?.into(), Type::Timestamp),
        TIMESTAMP_NTZ => (integer(8)?.into(), Type::TimestampNtz),
        BINARY => (sized()?.to_vec().into(), Type::Binary),
        STRING => (str::from_utf8(sized()?).ok()?.into(), Type::String),
        UUID => (uuid::Uuid::from_slice(bytes.get(..16)?).ok()?.to_string().into(), Type::String),
        _ => return None,
    })
}

/// As Spark reads it: without the zeros at the end of its fraction.
fn decimal(mut digits: i128, mut scale: u8) -> Option<(Value, Type)> {
    while scale > 0 && digits % 10 == 0 {
        (digits, scale) = (digits / 10, scale - 1);
    }
    let precision = (digits.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1).max(scale);
    (precision <= MAX_PRECISION)
        .then_some((Value::Decimal(digits), Type::Decimal(precision, scale)))
}
