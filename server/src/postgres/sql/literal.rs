//! Identifiers and constants, quoted so that any text stays text.

use std::fmt;

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ident(String);

impl Ident {
    pub fn new(name: &str) -> Self {
        Self(name.to_owned())
    }
}

impl fmt::Display for Ident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.replace('"', "\"\""))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Null,
    Bool(bool),
    Integer(i128),
    /// Unscaled digits and a scale.
    Decimal(i128, u8),
    Float4(f32),
    Float8(f64),
    /// A string of no stated type, which takes the type of what it is compared with.
    Text(String),
    Bytes(Vec<u8>),
    Date(NaiveDate),
    Timestamp(NaiveDateTime),
    /// An instant, by its reading in UTC.
    Timestamptz(NaiveDateTime),
}

impl Literal {
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    /// Days since 1970, if they fall in the years 1 to 9999.
    pub fn date(days: i64) -> Option<Self> {
        let date = NaiveDate::from_epoch_days(days.try_into().ok()?)?;
        has_plain_year(&date).then_some(Self::Date(date))
    }

    /// Microseconds since 1970, if they fall in the years 1 to 9999.
    pub fn timestamp(micros: i64, zoned: bool) -> Option<Self> {
        let time = DateTime::from_timestamp_micros(micros)?.naive_utc();
        let literal = if zoned { Self::Timestamptz(time) } else { Self::Timestamp(time) };
        has_plain_year(&time).then_some(literal)
    }
}

fn has_plain_year(date: &impl Datelike) -> bool {
    (1..=9999).contains(&date.year())
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(value) => f.write_str(if *value { "TRUE" } else { "FALSE" }),
            Self::Integer(value) => value.fmt(f),
            // A whole number has no point, so that an index on an integer column serves it.
            Self::Decimal(digits, scale) => {
                let (sign, scale) = (if *digits < 0 { "-" } else { "" }, usize::from(*scale));
                let digits = format!("{:01$}", digits.unsigned_abs(), scale + 1);
                let (whole, fraction) = digits.split_at(digits.len() - scale);
                match fraction.trim_end_matches('0') {
                    "" => write!(f, "{sign}{whole}"),
                    fraction => write!(f, "{sign}{whole}.{fraction}"),
                }
            }
            Self::Float4(value) => write!(f, "float4 '{value:?}'"),
            Self::Float8(value) => write!(f, "float8 '{value:?}'"),
            // The E form means the same whatever `standard_conforming_strings` is.
            Self::Text(text) if text.contains('\\') => {
                write!(f, "E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
            }
            Self::Text(text) => write!(f, "'{}'", text.replace('\'', "''")),
            Self::Bytes(bytes) => {
                f.write_str("bytea E'\\\\x")?;
                bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
                f.write_str("'")
            }
            Self::Date(date) => write!(f, "date '{date}'"),
            Self::Timestamp(time) => write!(f, "timestamp '{time}'"),
            Self::Timestamptz(time) => write!(f, "timestamptz '{time}+00'"),
        }
    }
}
