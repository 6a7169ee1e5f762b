//! One Spark value, for literals and for the functions that work a row at a time.
//!
//! A value does not know its [`Type`](super::types::Type): every integer, date, timestamp, time and
//! ANSI interval is an `Int`, and a decimal is its unscaled digits.

mod arrays;
mod builder;
mod cursor;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

pub use arrays::build;
pub use builder::Builder;
pub use cursor::{Cursor, RowCursor};

use crate::error::{Error, Result};

/// Equality, order and hash are Spark's: NULL first, NaN equal to itself and last, -0.0 equal to 0.0.
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    /// A `DOUBLE`, or a `FLOAT` widened without loss.
    Float(f64),
    Decimal(i128),
    Str(String),
    Bytes(Vec<u8>),
    Interval {
        months: i32,
        days: i32,
        micros: i64,
    },
    List(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Struct(Vec<Value>),
}

macro_rules! accessors {
    ($($name:ident: $variant:ident($inner:ident) => $value:expr, $ty:ty;)*) => {$(
        #[inline]
        pub fn $name(&self) -> Result<$ty> {
            match self {
                Self::$variant($inner) => Ok($value),
                _ => Err(Error::internal(concat!("A value is not a ", stringify!($variant), "."))),
            }
        }
    )*};
}

impl Value {
    accessors! {
        bool: Bool(v) => *v, bool;
        int: Int(v) => *v, i64;
        float: Float(v) => *v, f64;
        decimal: Decimal(v) => *v, i128;
        str: Str(v) => v, &str;
        bytes: Bytes(v) => v, &[u8];
        list: List(v) => v, &[Value];
        entries: Map(v) => v, &[(Value, Value)];
        fields: Struct(v) => v, &[Value];
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// About what it takes in an Arrow array.
    pub fn bytes_held(&self) -> usize {
        8 + match self {
            Self::Str(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            Self::List(values) | Self::Struct(values) => values.iter().map(Self::bytes_held).sum(),
            Self::Map(pairs) => pairs.iter().map(|(k, v)| k.bytes_held() + v.bytes_held()).sum(),
            _ => 0,
        }
    }
}

/// The one representative of the floats that Spark holds equal to this one.
pub fn canonical(float: f64) -> f64 {
    if float.is_nan() { f64::NAN } else { float + 0.0 }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        use Value::*;
        match (self, other) {
            (Bool(a), Bool(b)) => a.cmp(b),
            (Int(a), Int(b)) => a.cmp(b),
            (Float(a), Float(b)) => canonical(*a).total_cmp(&canonical(*b)),
            (Decimal(a), Decimal(b)) => a.cmp(b),
            (Str(a), Str(b)) => a.cmp(b),
            (Bytes(a), Bytes(b)) => a.cmp(b),
            (Interval { months: a, days: b, micros: c }, Interval { months, days, micros }) => {
                (a, b, c).cmp(&(months, days, micros))
            }
            (List(a), List(b)) | (Struct(a), Struct(b)) => a.cmp(b),
            (Map(a), Map(b)) => a.cmp(b),
            // Values of one type differ in variant only when one is NULL.
            _ => other.is_null().cmp(&self.is_null()),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other) && self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(0),
            Self::Bool(v) => v.hash(state),
            Self::Int(v) => v.hash(state),
            Self::Float(v) => canonical(*v).to_bits().hash(state),
            Self::Decimal(v) => v.hash(state),
            Self::Str(v) => v.hash(state),
            Self::Bytes(v) => v.hash(state),
            Self::Interval { months, days, micros } => (months, days, micros).hash(state),
            Self::List(v) | Self::Struct(v) => v.hash(state),
            Self::Map(v) => v.hash(state),
        }
    }
}

macro_rules! conversions {
    ($($ty:ty => $variant:ident,)*) => {$(
        impl From<$ty> for Value {
            fn from(value: $ty) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

conversions! {
    bool => Bool,
    i32 => Int,
    i64 => Int,
    f64 => Float,
    String => Str,
    &str => Str,
    Vec<u8> => Bytes,
    Vec<Value> => List,
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
