//! Reads the rows of an array one after another. The array's type is looked at once, and a string
//! goes into the room of the one before.

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::*;

use super::Value;
use crate::error::Result;

pub struct Cursor<'a> {
    nulls: Option<&'a NullBuffer>,
    cells: Cells<'a>,
}

enum Cells<'a> {
    Ints(&'a [i32]),
    Longs(&'a [i64]),
    Doubles(&'a [f64]),
    Decimals(&'a [i128]),
    Strings(&'a StringArray),
    Others(&'a dyn Array),
}

impl<'a> Cursor<'a> {
    pub fn new(array: &'a dyn Array) -> Self {
        let cells = match array.data_type() {
            DataType::Int32 => Cells::Ints(array.as_primitive::<Int32Type>().values()),
            DataType::Date32 => Cells::Ints(array.as_primitive::<Date32Type>().values()),
            DataType::Int64 => Cells::Longs(array.as_primitive::<Int64Type>().values()),
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                Cells::Longs(array.as_primitive::<TimestampMicrosecondType>().values())
            }
            DataType::Float64 => Cells::Doubles(array.as_primitive::<Float64Type>().values()),
            DataType::Decimal128(..) => {
                Cells::Decimals(array.as_primitive::<Decimal128Type>().values())
            }
            DataType::Utf8 => Cells::Strings(array.as_string()),
            _ => Cells::Others(array),
        };
        Self { nulls: array.nulls(), cells }
    }

    #[inline]
    pub fn read(&self, row: usize, into: &mut Value) -> Result<()> {
        match (&self.cells, into) {
            (_, into) if self.nulls.is_some_and(|nulls| nulls.is_null(row)) => *into = Value::Null,
            (Cells::Ints(cells), Value::Int(into)) => *into = cells[row].into(),
            (Cells::Longs(cells), Value::Int(into)) => *into = cells[row],
            (Cells::Doubles(cells), Value::Float(into)) => *into = cells[row],
            (Cells::Decimals(cells), Value::Decimal(into)) => *into = cells[row],
            (Cells::Strings(cells), Value::Str(into)) => cells.value(row).clone_into(into),
            (Cells::Ints(cells), into) => *into = cells[row].into(),
            (Cells::Longs(cells), into) => *into = cells[row].into(),
            (Cells::Doubles(cells), into) => *into = cells[row].into(),
            (Cells::Decimals(cells), into) => *into = Value::Decimal(cells[row]),
            (Cells::Strings(cells), into) => *into = cells.value(row).into(),
            (Cells::Others(array), into) => *into = Value::read(*array, row)?,
        }
        Ok(())
    }
}

/// The same for several columns.
pub struct RowCursor<'a> {
    columns: Vec<Cursor<'a>>,
    cells: Vec<Value>,
}

impl<'a> RowCursor<'a> {
    pub fn new(columns: &'a [ArrayRef]) -> Self {
        let cells = vec![Value::Null; columns.len()];
        Self { columns: columns.iter().map(|column| Cursor::new(&**column)).collect(), cells }
    }

    #[inline]
    pub fn read(&mut self, row: usize) -> Result<&[Value]> {
        for (column, cell) in self.columns.iter().zip(&mut self.cells) {
            column.read(row, cell)?;
        }
        Ok(&self.cells)
    }
}
