//! What JSON, CSV and XML records share, in files and in functions: options, the text of dates and
//! numbers, and the modes for malformed records.

mod options;
mod temporal;

pub use options::Options;
pub use temporal::Temporal;

use super::cast::decimal;
use super::text::legacy;
use super::text::number::Digits;
use super::types::{Field, MAX_PRECISION, Type};
use super::value::Value;
use crate::error::{Class, Error, Result};

/// The most characters of a user's record that a message quotes.
const EXCERPT: usize = 200;
/// Begins the cause that [`Temporal::dispute`] gives, ahead of the text.
const DISPUTED: &str = "only Spark 2 reads ";

/// What becomes of a malformed record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// What cannot be read is NULL.
    Permissive,
    Drop,
    Fail,
}

#[derive(Clone, Debug)]
pub struct Malformed {
    pub mode: Mode,
    /// The column that receives a malformed record's text, if the schema has it.
    pub column: String,
}

impl Malformed {
    pub fn new(options: &Options) -> Result<Self> {
        let modes = [
            ("PERMISSIVE", Mode::Permissive),
            ("DROPMALFORMED", Mode::Drop),
            ("FAILFAST", Mode::Fail),
        ];
        Ok(Self {
            mode: options.choice("mode", &modes)?.unwrap_or(Mode::Permissive),
            column: options.get("columnNameOfCorruptRecord").unwrap_or("_corrupt_record").into(),
        })
    }

    /// Where the corrupt-record column is among these fields.
    pub fn position(&self, fields: &[Field]) -> Result<Option<usize>> {
        match fields.iter().enumerate().find(|(_, field)| field.name == self.column) {
            Some((_, field)) if field.ty != Type::String => {
                let (name, ty) = (&field.name, field.ty.sql());
                let message =
                    format!("The column `{name}` for corrupt records must be a STRING, not {ty}.");
                Err(Error::analysis("INVALID_CORRUPT_RECORD_TYPE", message))
            }
            found => Ok(found.map(|(position, _)| position)),
        }
    }
}

impl Mode {
    /// Whether the row of a malformed record stays. `slot` is its corrupt-record cell.
    pub fn keeps(self, record: &str, cause: &str, slot: Option<&mut Value>) -> Result<bool> {
        if let Some(text) = cause.strip_prefix(DISPUTED) {
            return Err(legacy::disputed(text));
        }
        if self == Self::Fail {
            return Err(malformed(record, cause));
        }
        if let Some(slot) = slot {
            *slot = record.into();
        }
        Ok(self == Self::Permissive)
    }
}

pub fn malformed(record: &str, cause: &str) -> Error {
    let message = format!(
        "Malformed record, in FAILFAST mode: {cause}. The record is: {}. Set the option `mode` to \
         PERMISSIVE to read such records as NULL.",
        excerpt(record)
    );
    Error::new(Class::Spark, "MALFORMED_RECORD_IN_PARSING.WITHOUT_SUGGESTION", message)
}

pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// Commas may group thousands. Spark drops a comma anywhere, and so reads `1,5` as 15.
pub fn parse_decimal(text: &str, precision: u8, scale: u8) -> Option<Value> {
    if let Some(unscaled) = decimal::from_plain(text, precision, scale) {
        return Some(Value::Decimal(unscaled));
    }
    let digits = match text.split_once(',') {
        None if text.trim() == text => Digits::parse(text),
        None => None,
        Some((_, rest)) => {
            let (whole, fraction) = rest.split_once('.').unwrap_or((rest, ""));
            let grouped = whole.split(',').all(|group| group.len() == 3) && !fraction.contains(',');
            Digits::parse(&text.replace(',', "")).filter(|_| grouped)
        }
    };
    digits?.to_decimal(precision, scale).map(Value::Decimal)
}

/// The narrowest decimal that holds a number as it is written, unless its scale is negative.
pub fn decimal_type(text: &str) -> Option<Type> {
    let whole = Digits::parse(text).filter(|_| text.trim() == text)?.whole_digits().max(0);
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let fraction = mantissa.split_once('.').map_or(0, |(_, digits)| digits.len());
    let scale = u8::try_from(fraction as i64 - i64::from(exponent.parse::<i32>().ok()?)).ok()?;
    let precision = u8::try_from(whole + i64::from(scale)).ok()?.max(1);
    (precision <= MAX_PRECISION).then_some(Type::Decimal(precision, scale))
}

/// The inferred type of a column that holds numbers of both types.
pub fn wider_number(a: &Type, b: &Type) -> Type {
    match (a, b, decimal::shape(a).zip(decimal::shape(b))) {
        _ if a == b => a.clone(),
        _ if a.is_integral() && b.is_integral() => Type::Long,
        _ if a.is_floating() || b.is_floating() => Type::Double,
        (.., Some(((p1, s1), (p2, s2)))) => match (p1 - s1).max(p2 - s2) + s1.max(s2) {
            precision @ ..=MAX_PRECISION => Type::Decimal(precision, s1.max(s2)),
            _ => Type::Double,
        },
        _ => Type::Double,
    }
}
