//! Spark's data types, and the one Arrow form that each has inside the engine.
//!
//! [`Type`] knows more than Arrow does (which elements may be NULL, an interval's fields), so the
//! resolver tracks it beside every expression. In the engine's Arrow form everything nested is
//! nullable, so that arrays of one Spark type always have equal Arrow types.

mod json;
mod wire;

use std::fmt;
use std::sync::Arc;

use arrow::datatypes as at;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

pub const MAX_PRECISION: u8 = 38;

/// The fields of a year-month interval, by their number in the protocol.
pub const YEAR_MONTH_FIELDS: [&str; 2] = ["year", "month"];
/// The fields of a day-time interval, by their number in the protocol.
pub const DAY_TIME_FIELDS: [&str; 4] = ["day", "hour", "minute", "second"];

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Type {
    Null,
    Boolean,
    Byte,
    Short,
    Int,
    Long,
    Float,
    Double,
    /// Precision and scale.
    Decimal(u8, u8),
    String,
    Binary,
    /// Days since 1970-01-01.
    Date,
    /// An instant: microseconds since 1970-01-01 UTC.
    Timestamp,
    /// A wall-clock reading: microseconds since 1970-01-01, in no zone.
    TimestampNtz,
    /// Nanoseconds since midnight, with the digits kept after the second.
    Time(u8),
    /// Months, with the first and last of [`YEAR_MONTH_FIELDS`].
    YearMonth(u8, u8),
    /// Microseconds, with the first and last of [`DAY_TIME_FIELDS`].
    DayTime(u8, u8),
    /// Months, days and microseconds.
    Interval,
    /// See [`super::variant`].
    Variant,
    /// The element type, and whether an element may be NULL.
    Array(#[serde(with = "crate::serialization::shared")] Arc<Type>, bool),
    /// The key and value types, and whether a value may be NULL.
    Map(
        #[serde(with = "crate::serialization::shared")] Arc<Type>,
        #[serde(with = "crate::serialization::shared")] Arc<Type>,
        bool,
    ),
    Struct(#[serde(with = "crate::serialization::shared")] Arc<[Field]>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub ty: Type,
    pub nullable: bool,
    /// A JSON object, as `StructField.metadata` shows it.
    pub metadata: Option<String>,
}

impl Field {
    pub fn new(name: impl Into<String>, ty: Type, nullable: bool) -> Self {
        Self { name: name.into(), ty, nullable, metadata: None }
    }

    /// In backticks, unless it is a plain word.
    pub fn quoted_name(&self) -> String {
        let is_word = self.name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        match is_word && !self.name.starts_with(|c: char| c.is_ascii_digit()) {
            true => self.name.clone(),
            false => format!("`{}`", self.name.replace('`', "``")),
        }
    }

    pub fn arrow(&self) -> at::Field {
        at::Field::new(&self.name, self.ty.arrow(), true)
    }
}

/// The engine's Arrow schema for rows of these fields.
pub fn arrow_schema(fields: &[Field]) -> at::SchemaRef {
    Arc::new(at::Schema::new(fields.iter().map(Field::arrow).collect_vec()))
}

impl Type {
    pub const YEAR_TO_MONTH: Self = Self::YearMonth(0, 1);
    pub const DAY_TO_SECOND: Self = Self::DayTime(0, 3);

    pub fn array(element: Self, contains_null: bool) -> Self {
        Self::Array(Arc::new(element), contains_null)
    }

    pub fn map(key: Self, value: Self, contains_null: bool) -> Self {
        Self::Map(Arc::new(key), Arc::new(value), contains_null)
    }

    pub fn record(fields: impl IntoIterator<Item = Field>) -> Self {
        Self::Struct(fields.into_iter().collect())
    }

    pub fn is_integral(&self) -> bool {
        matches!(self, Self::Byte | Self::Short | Self::Int | Self::Long)
    }

    pub fn is_floating(&self) -> bool {
        matches!(self, Self::Float | Self::Double)
    }

    pub fn is_numeric(&self) -> bool {
        self.is_integral() || self.is_floating() || matches!(self, Self::Decimal(..))
    }

    pub fn is_datetime(&self) -> bool {
        matches!(self, Self::Date | Self::Timestamp | Self::TimestampNtz)
    }

    pub fn is_interval(&self) -> bool {
        matches!(self, Self::YearMonth(..) | Self::DayTime(..) | Self::Interval)
    }

    pub fn is_nested(&self) -> bool {
        matches!(self, Self::Array(..) | Self::Map(..) | Self::Struct(_))
    }

    /// Whether this type, or any type nested in it, passes the test.
    pub fn contains(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self)
            || match self {
                Self::Array(element, _) => element.contains(test),
                Self::Map(key, value, _) => key.contains(test) || value.contains(test),
                Self::Struct(fields) => fields.iter().any(|field| field.ty.contains(test)),
                _ => false,
            }
    }

    /// The same type with everything nested in it nullable.
    pub fn as_nullable(&self) -> Self {
        match self {
            Self::Array(element, _) => Self::array(element.as_nullable(), true),
            Self::Map(key, value, _) => Self::map(key.as_nullable(), value.as_nullable(), true),
            Self::Struct(fields) => Self::record(fields.iter().map(|field| Field {
                ty: field.ty.as_nullable(),
                nullable: true,
                ..field.clone()
            })),
            other => other.clone(),
        }
    }

    /// The engine's Arrow form.
    pub fn arrow(&self) -> at::DataType {
        use at::{DataType as A, IntervalUnit, TimeUnit};
        match self {
            Self::Null => A::Null,
            Self::Boolean => A::Boolean,
            Self::Byte => A::Int8,
            Self::Short => A::Int16,
            Self::Int => A::Int32,
            Self::Long => A::Int64,
            Self::Float => A::Float32,
            Self::Double => A::Float64,
            Self::Decimal(precision, scale) => A::Decimal128(*precision, *scale as i8),
            Self::String => A::Utf8,
            Self::Binary => A::Binary,
            Self::Date => A::Date32,
            Self::Timestamp => A::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::TimestampNtz => A::Timestamp(TimeUnit::Microsecond, None),
            Self::Time(_) => A::Time64(TimeUnit::Nanosecond),
            Self::YearMonth(..) => A::Interval(IntervalUnit::YearMonth),
            Self::DayTime(..) => A::Duration(TimeUnit::Microsecond),
            Self::Interval => A::Interval(IntervalUnit::MonthDayNano),
            Self::Variant => {
                let part = |name| at::Field::new(name, A::Binary, true);
                A::Struct(vec![part("value"), part("metadata")].into())
            }
            Self::Array(element, _) => A::new_list(element.arrow(), true),
            Self::Map(key, value, _) => {
                let pair = vec![
                    at::Field::new("key", key.arrow(), false),
                    at::Field::new("value", value.arrow(), true),
                ];
                A::Map(Arc::new(at::Field::new_struct("entries", pair, false)), false)
            }
            Self::Struct(fields) => A::Struct(fields.iter().map(Field::arrow).collect()),
        }
    }

    /// The spelling in SQL, column names and error messages: `ARRAY<BIGINT>`.
    pub fn sql(&self) -> String {
        match self {
            Self::Array(element, _) => format!("ARRAY<{}>", element.sql()),
            Self::Map(key, value, _) => format!("MAP<{}, {}>", key.sql(), value.sql()),
            Self::Struct(fields) => {
                let field = |f: &Field| {
                    let constraint = if f.nullable { "" } else { " NOT NULL" };
                    format!("{}: {}{constraint}", f.name, f.ty.sql())
                };
                format!("STRUCT<{}>", fields.iter().map(field).join(", "))
            }
            other => other.to_string().to_uppercase(),
        }
    }
}

/// The spelling of `simpleString()`: `array<bigint>`.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut interval = |names: &[&str], first: u8, last: u8| {
            let name = |field: u8| names.get(usize::from(field)).copied().unwrap_or("?");
            match first == last {
                true => write!(f, "interval {}", name(first)),
                false => write!(f, "interval {} to {}", name(first), name(last)),
            }
        };
        let name = match self {
            Self::Null => "void",
            Self::Boolean => "boolean",
            Self::Byte => "tinyint",
            Self::Short => "smallint",
            Self::Int => "int",
            Self::Long => "bigint",
            Self::Float => "float",
            Self::Double => "double",
            Self::String => "string",
            Self::Binary => "binary",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::TimestampNtz => "timestamp_ntz",
            Self::Interval => "interval",
            Self::Variant => "variant",
            Self::YearMonth(first, last) => return interval(&YEAR_MONTH_FIELDS, *first, *last),
            Self::DayTime(first, last) => return interval(&DAY_TIME_FIELDS, *first, *last),
            Self::Decimal(precision, scale) => return write!(f, "decimal({precision},{scale})"),
            Self::Time(precision) => return write!(f, "time({precision})"),
            Self::Array(element, _) => return write!(f, "array<{element}>"),
            Self::Map(key, value, _) => return write!(f, "map<{key},{value}>"),
            Self::Struct(fields) => {
                let mut fields = fields.iter().map(|field| format!("{}:{}", field.name, field.ty));
                return write!(f, "struct<{}>", fields.join(","));
            }
        };
        f.write_str(name)
    }
}
