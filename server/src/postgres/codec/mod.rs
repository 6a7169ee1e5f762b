//! PostgreSQL's rows to Arrow, and in `encode` the way back. It does no I/O.
//!
//! Rows are decoded a column at a time: each row is a cursor, and a column's decoder takes one
//! field from every cursor in a loop that holds only that type's code.

mod array;
mod bytes;
mod decimal_text;
pub mod encode;
mod field;
mod fixed;
mod numeric;
#[cfg(test)]
mod tests;

use arrow::array::ArrayRef;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use self::field::{Decoder, Fault};
pub use self::fixed::{DATE_RANGE, TIMESTAMP_RANGE};
pub use self::numeric::Decimal;
use crate::error::{Class, Error, Result};
use crate::spark::types::Type;

const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const TRAILER: &[u8] = b"\xff\xff";
/// The rows decoded together, few enough that they stay in the CPU's cache from column to column.
const STRIDE: usize = 256;

/// How a column of a result is sent, with its number in the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireFormat {
    Text = 0,
    Binary = 1,
}

/// The form of a column's values in PostgreSQL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric(Decimal),
    Text,
    Jsonb,
    Uuid,
    Bytea,
    /// `bit(1)`
    Bit,
    Date,
    /// With or without a zone; `ntz` chooses Spark's type, as it does for `Time`.
    Timestamp {
        ntz: bool,
    },
    Time {
        ntz: bool,
    },
    Timetz,
    Void,
    /// The element, and the number of dimensions.
    Array(Box<Encoding>, usize),
}

impl Encoding {
    /// What it is decoded to.
    pub fn ty(&self) -> Type {
        match self {
            Self::Bool | Self::Bit => Type::Boolean,
            Self::Int2 => Type::Short,
            Self::Int4 => Type::Int,
            Self::Int8 => Type::Long,
            Self::Float4 => Type::Float,
            Self::Float8 => Type::Double,
            Self::Numeric(decimal) => Type::Decimal(decimal.precision, decimal.scale),
            Self::Text | Self::Jsonb | Self::Uuid => Type::String,
            Self::Bytea => Type::Binary,
            Self::Date => Type::Date,
            Self::Timestamp { ntz: true } | Self::Time { ntz: true } => Type::TimestampNtz,
            Self::Timestamp { .. } | Self::Time { .. } | Self::Timetz => Type::Timestamp,
            Self::Void => Type::Null,
            Self::Array(element, depth) => {
                (0..*depth).fold(element.ty(), |inner, _| Type::array(inner, true))
            }
        }
    }

    /// A decoder for a whole column, in the format that costs a backend least. For each value in
    /// binary it sets up a buffer, which takes longer than printing a string or a `numeric`.
    fn column_decoder(&self) -> (WireFormat, Box<dyn Decoder>) {
        use arrow::datatypes::{Decimal128Type, Utf8Type};
        match *self {
            Self::Text | Self::Jsonb => {
                (WireFormat::Text, bytes::decoder::<Utf8Type>(bytes::verbatim))
            }
            Self::Numeric(decimal) => {
                let parse = move |text: &[u8]| decimal_text::parse(text, decimal);
                (WireFormat::Text, fixed::decoder::<Decimal128Type>(self.ty().arrow(), parse))
            }
            _ => (WireFormat::Binary, self.binary_decoder()),
        }
    }

    fn binary_decoder(&self) -> Box<dyn Decoder> {
        use arrow::datatypes::*;
        let ty = self.ty().arrow();
        match self {
            Self::Bool => fixed::booleans(fixed::boolean),
            Self::Bit => fixed::booleans(fixed::bit),
            Self::Int2 => fixed::decoder::<Int16Type>(ty, fixed::int2),
            Self::Int4 => fixed::decoder::<Int32Type>(ty, fixed::int4),
            Self::Int8 => fixed::decoder::<Int64Type>(ty, fixed::int8),
            Self::Float4 => fixed::decoder::<Float32Type>(ty, fixed::float4),
            Self::Float8 => fixed::decoder::<Float64Type>(ty, fixed::float8),
            &Self::Numeric(decimal) => {
                fixed::decoder::<Decimal128Type>(ty, move |bytes| decimal.decode(bytes))
            }
            Self::Date => fixed::decoder::<Date32Type>(ty, fixed::date),
            Self::Timestamp { .. } => {
                fixed::decoder::<TimestampMicrosecondType>(ty, fixed::timestamp)
            }
            Self::Time { .. } => fixed::decoder::<TimestampMicrosecondType>(ty, fixed::int8),
            Self::Timetz => fixed::decoder::<TimestampMicrosecondType>(ty, fixed::timetz),
            Self::Text => bytes::decoder::<Utf8Type>(bytes::verbatim),
            Self::Jsonb => bytes::decoder::<Utf8Type>(bytes::jsonb),
            Self::Uuid => bytes::decoder::<Utf8Type>(bytes::uuid),
            Self::Bytea => bytes::decoder::<BinaryType>(bytes::verbatim),
            Self::Void => fixed::voids(),
            Self::Array(element, depth) => array::decoder(element.binary_decoder(), *depth),
        }
    }
}

struct Column {
    name: String,
    ty: Type,
    format: WireFormat,
    decoder: Box<dyn Decoder>,
}

/// Gathers the rows of one or more statements into columns.
pub struct RowDecoder {
    columns: Vec<Column>,
    rows: usize,
    bytes: usize,
}

impl RowDecoder {
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, &'a Encoding)>) -> Self {
        let columns = columns.into_iter().map(|(name, encoding)| {
            let (format, decoder) = encoding.column_decoder();
            Column { name: name.to_owned(), ty: encoding.ty(), format, decoder }
        });
        Self { columns: columns.collect_vec(), rows: 0, bytes: 0 }
    }

    /// What the columns must be asked for in.
    pub fn formats(&self) -> Vec<WireFormat> {
        self.columns.iter().map(|column| column.format).collect()
    }

    /// The rows gathered since the last [`finish`](Self::finish).
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Their size on the wire.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes the payloads of DataRow messages.
    pub fn decode<'a>(&mut self, mut messages: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let width = u16::try_from(self.columns.len()).map_err(|_| garbled())?.to_be_bytes();
        let mut rows = Vec::with_capacity(STRIDE);
        loop {
            rows.clear();
            for message in messages.by_ref().take(STRIDE) {
                self.bytes += message.len();
                rows.push(message.strip_prefix(&width).ok_or_else(garbled)?);
            }
            for column in &mut self.columns {
                column.decoder.decode(&mut rows).map_err(|fault| column.explain(fault))?;
            }
            if rows.iter().any(|rest| !rest.is_empty()) {
                return Err(garbled());
            }
            self.rows += rows.len();
            if rows.len() < STRIDE {
                return Ok(());
            }
        }
    }

    pub fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        (self.rows, self.bytes) = (0, 0);
        let finish = |column: &mut Column| column.decoder.finish().map_err(|f| column.explain(f));
        self.columns.iter_mut().map(finish).collect()
    }
}

fn garbled() -> Error {
    Error::plain(Class::Spark, "PostgreSQL sent a row that is not valid.")
}

impl Column {
    fn explain(&self, fault: Fault) -> Error {
        let Self { name, ty, .. } = self;
        let holds = |what: &str, instead: &str| {
            format!(
                "Column `{name}` holds {what}, which does not fit {ty}. Read it with \
                 option(\"customSchema\", \"`{name}` {instead}\")."
            )
        };
        let out_of_range = "NUMERIC_VALUE_OUT_OF_RANGE.WITHOUT_SUGGESTION";
        let instead = if ty.is_nested() { "STRING" } else { "DOUBLE" };
        match fault {
            Fault::TooManyDigits => Error::new(
                Class::Arithmetic,
                out_of_range,
                holds("a value with too many digits", instead),
            )
            .with_sql_state("22003"),
            Fault::NotFinite => {
                Error::new(Class::Arithmetic, out_of_range, holds("NaN or an infinity", instead))
                    .with_sql_state("22003")
            }
            Fault::TooLate => Error::new(
                Class::Arithmetic,
                "DATETIME_OVERFLOW",
                holds("too late a time", "STRING"),
            )
            .with_sql_state("22008"),
            Fault::Dimensions(found) => {
                let mut element = ty;
                while let Type::Array(inner, _) = element {
                    element = inner;
                }
                let deeper = (0..found).fold(element.clone(), |inner, _| Type::array(inner, true));
                let message = holds(&format!("a {found}-dimensional array"), &deeper.sql());
                Error::new(Class::Spark, "COLUMN_ARRAY_ELEMENT_TYPE_MISMATCH", message)
                    .with_sql_state("0A000")
            }
            Fault::Malformed => {
                let message =
                    format!("PostgreSQL sent a value of column `{name}` that is not a valid {ty}.");
                Error::plain(Class::Spark, message)
            }
        }
    }
}
