//! Arrow to the rows of `COPY ... FROM STDIN`.
//!
//! Each column of a batch is bound once to a function that holds only its type's code, and rows are
//! laid out by calling those in turn. The format is binary, unless a column has a type that only
//! PostgreSQL can parse: one statement has one format, so all its columns are then text.

mod array;
mod binary;
mod cell;
mod datum;
mod text;

use arrow::array::RecordBatch;
use itertools::Itertools;

use self::cell::Cell;
pub use self::datum::Scalar;
pub use self::text::ESCAPES;
use super::{SIGNATURE, TRAILER};
use crate::error::{Class, Error, Result};
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::Zone;

/// Large enough that a message's overhead vanishes, and small enough to stay in the CPU's cache.
const CHUNK_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CopyFormat {
    Binary,
    Text,
}

/// A column's type in PostgreSQL, beneath its domains.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Of the elements, for an array.
    pub scalar: Scalar,
    pub element: Option<Element>,
}

#[derive(Clone, Copy, Debug)]
pub struct Element {
    pub oid: u32,
    pub delimiter: u8,
}

impl Layout {
    /// The best format that carries values of a type here. `None` if it takes a cast in PostgreSQL.
    pub fn format_for(self, from: &Type) -> Option<CopyFormat> {
        match (from, self.element) {
            (Type::Array(inner, _), Some(_)) if matches!(**inner, Type::Array(..)) => {
                self.format_for(inner)
            }
            (Type::Array(inner, _), Some(_)) => self.scalar.format_for(inner),
            (Type::String, Some(_)) => Some(CopyFormat::Text),
            (Type::Null, _) | (_, None) => self.scalar.format_for(from),
            (_, Some(_)) => None,
        }
    }
}

/// Why a value cannot be written.
#[derive(Clone, Copy, Debug)]
enum Fault {
    NumberOutOfRange,
    TimeOutOfRange,
    ZeroByte,
    Invalid,
    Ragged,
    TooLarge,
    /// The array is not of the type that was planned.
    Mismatch,
}

pub struct Destination {
    pub name: String,
    pub type_name: String,
    pub layout: Layout,
    pub from: Type,
}

pub struct RowEncoder {
    pub columns: Vec<Destination>,
    pub format: CopyFormat,
    pub max_chunk_rows: usize,
}

impl RowEncoder {
    /// What goes before the first chunk and after the last.
    pub fn envelope(&self) -> Option<(&'static [u8], &'static [u8])> {
        (self.format == CopyFormat::Binary).then_some((SIGNATURE, TRAILER))
    }

    /// The batch, in pieces of whole rows.
    pub fn chunks<'a>(
        &'a self,
        batch: &'a RecordBatch,
    ) -> Result<impl Iterator<Item = Result<Vec<u8>>> + Send + 'a> {
        let cells = self.columns.iter().zip(batch.columns()).map(|(column, array)| {
            Cell::bind(array, column.layout, self.format).map_err(|f| column.explain(f, None))
        });
        let cells: Vec<_> = cells.try_collect()?;
        let mut rows = 0..batch.num_rows();
        Ok(std::iter::from_fn(move || {
            let mut out = Vec::with_capacity(if rows.is_empty() { 0 } else { CHUNK_BYTES * 9 / 8 });
            for row in rows.by_ref().take(self.max_chunk_rows) {
                if let Err((position, fault)) = self.row(&cells, row, &mut out) {
                    let (column, array) = self.columns.iter().zip(batch.columns()).nth(position)?;
                    let value = Value::read(array, row).ok();
                    return Some(Err(column.explain(fault, value)));
                }
                if out.len() >= CHUNK_BYTES {
                    break;
                }
            }
            (!out.is_empty()).then_some(Ok(out))
        }))
    }

    #[inline]
    fn row(&self, cells: &[Cell], row: usize, out: &mut Vec<u8>) -> Result<(), (usize, Fault)> {
        if self.format == CopyFormat::Binary {
            // A table has at most 1,600 columns.
            out.extend_from_slice(&(cells.len() as u16).to_be_bytes());
        }
        for (position, cell) in cells.iter().enumerate() {
            let written = match self.format {
                CopyFormat::Binary => binary::field(cell, row, out),
                CopyFormat::Text => text::field(cell, row, position + 1 == cells.len(), out),
            };
            written.map_err(|fault| (position, fault))?;
        }
        Ok(())
    }
}

impl Destination {
    fn explain(&self, fault: Fault, value: Option<Value>) -> Error {
        const MOST_SHOWN: usize = 60;
        let Self { name, type_name, from, .. } = self;
        let (reason, state) = match fault {
            Fault::NumberOutOfRange => ("it is out of range", "22003"),
            Fault::TimeOutOfRange => ("it is out of range", "22008"),
            Fault::ZeroByte => ("PostgreSQL's text cannot hold the character 0x00", "22021"),
            Fault::Invalid => ("it is not valid input for that type", "22P02"),
            Fault::Ragged => (
                "PostgreSQL's arrays have at most 6 dimensions, and their inner arrays must be of \
                 one length, and neither NULL nor empty",
                "2202E",
            ),
            Fault::TooLarge => ("it is too large", "54000"),
            Fault::Mismatch => return Error::internal(format!("Column `{name}` is not {from}.")),
        };
        let zone = Zone::UTC;
        let text = value.and_then(|value| crate::spark::text::format(&value, from, zone).ok());
        let text = text.unwrap_or_default().replace('\0', "\\0");
        let shown: String = text.chars().take(MOST_SHOWN).collect();
        let cut = if shown.len() < text.len() { "..." } else { "" };
        let message = format!(
            "Cannot write the value `{shown}{cut}` to column `{name}` of type {type_name}: {reason}."
        );
        Error::plain(Class::Spark, message).with_sql_state(state)
    }
}
