//! Builds an array a row at a time. The everyday types go straight into their buffers, and the
//! others wait as values.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::OffsetBuffer;
use itertools::Itertools;

use super::arrays::{one_nan, too_much_text};
use super::{Value, build};
use crate::error::Result;
use crate::spark::types::{Field, Type};

pub struct Builder {
    ty: Type,
    valid: Vec<bool>,
    cells: Cells,
}

enum Cells {
    Integers(Vec<i64>),
    Doubles(Vec<f64>),
    Decimals(Vec<i128>),
    /// All the strings, and where each ends.
    Strings(String, Vec<usize>),
    Fields(Vec<Builder>, arrow::datatypes::Fields),
    Others(Vec<Value>),
}

impl Builder {
    pub fn new(ty: &Type) -> Self {
        let cells = match ty {
            Type::Int | Type::Long | Type::Date | Type::Timestamp | Type::TimestampNtz => {
                Cells::Integers(Vec::new())
            }
            Type::Double => Cells::Doubles(Vec::new()),
            Type::Decimal(..) => Cells::Decimals(Vec::new()),
            Type::String => Cells::Strings(String::new(), Vec::new()),
            Type::Struct(fields) => Cells::Fields(
                fields.iter().map(|field| Self::new(&field.ty)).collect(),
                fields.iter().map(Field::arrow).collect(),
            ),
            _ => Cells::Others(Vec::new()),
        };
        Self { ty: ty.clone(), valid: Vec::new(), cells }
    }

    pub fn rows(&self) -> usize {
        self.valid.len()
    }

    pub fn push_null(&mut self) {
        self.valid.push(false);
        match &mut self.cells {
            Cells::Integers(cells) => cells.push(0),
            Cells::Doubles(cells) => cells.push(0.0),
            Cells::Decimals(cells) => cells.push(0),
            Cells::Strings(text, ends) => ends.push(text.len()),
            Cells::Fields(fields, _) => fields.iter_mut().for_each(Self::push_null),
            Cells::Others(cells) => cells.push(Value::Null),
        }
    }

    #[inline]
    pub fn push(&mut self, value: Value) -> Result<()> {
        match (&mut self.cells, value) {
            (_, Value::Null) => {
                self.push_null();
                return Ok(());
            }
            (Cells::Integers(cells), value) => cells.push(value.int()?),
            (Cells::Doubles(cells), value) => cells.push(one_nan(value.float()?)),
            (Cells::Decimals(cells), value) => cells.push(value.decimal()?),
            (Cells::Strings(text, ends), value) => {
                text.push_str(value.str()?);
                ends.push(text.len());
            }
            (Cells::Fields(fields, _), Value::Struct(cells)) => Self::push_row(fields, cells)?,
            (Cells::Fields(..), other) => return other.fields().map(drop),
            (Cells::Others(cells), value) => cells.push(value),
        }
        self.valid.push(true);
        Ok(())
    }

    /// Adds a value to each column, or NULL once they run out.
    pub fn push_row(columns: &mut [Self], cells: impl IntoIterator<Item = Value>) -> Result<()> {
        let mut cells = cells.into_iter();
        columns.iter_mut().try_for_each(|column| column.push(cells.next().unwrap_or_default()))
    }

    /// Adds a string, and says whether the type is that.
    #[inline]
    pub fn push_str(&mut self, value: &str) -> bool {
        let Cells::Strings(text, ends) = &mut self.cells else { return false };
        text.push_str(value);
        ends.push(text.len());
        self.valid.push(true);
        true
    }

    /// Adds a struct. `fill` is given the fields and how many rows they have, adds a row to them,
    /// and says whether it could. If not, the builder must be truncated.
    pub fn push_struct(&mut self, fill: impl FnOnce(&mut [Self], usize) -> bool) -> bool {
        let Cells::Fields(fields, _) = &mut self.cells else { return false };
        self.valid.push(true);
        fill(fields, self.valid.len() - 1)
    }

    pub fn truncate(&mut self, rows: usize) {
        self.valid.truncate(rows);
        match &mut self.cells {
            Cells::Integers(cells) => cells.truncate(rows),
            Cells::Doubles(cells) => cells.truncate(rows),
            Cells::Decimals(cells) => cells.truncate(rows),
            Cells::Strings(text, ends) => {
                ends.truncate(rows);
                text.truncate(ends.last().copied().unwrap_or(0));
            }
            Cells::Fields(fields, _) => fields.iter_mut().for_each(|field| field.truncate(rows)),
            Cells::Others(cells) => cells.truncate(rows),
        }
    }

    /// The rows so far. An integer too wide for the type wraps, as in Java.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        fn taken<T>(cells: &mut Vec<T>) -> Vec<T> {
            std::mem::replace(cells, Vec::with_capacity(cells.len()))
        }
        let valid = taken(&mut self.valid);
        let (rows, nulls) = (valid.len(), valid.contains(&false).then(|| valid.into()));
        let narrow = |cells: &mut Vec<i64>| cells.drain(..).map(|cell| cell as i32).collect();
        Ok(match (&mut self.cells, &self.ty) {
            (Cells::Integers(cells), Type::Int) => Arc::new(Int32Array::new(narrow(cells), nulls)),
            (Cells::Integers(cells), Type::Date) => {
                Arc::new(Date32Array::new(narrow(cells), nulls))
            }
            (Cells::Integers(cells), Type::Long) => {
                Arc::new(Int64Array::new(taken(cells).into(), nulls))
            }
            (Cells::Integers(cells), ty) => {
                let times = TimestampMicrosecondArray::new(taken(cells).into(), nulls);
                Arc::new(times.with_data_type(ty.arrow()))
            }
            (Cells::Doubles(cells), _) => Arc::new(Float64Array::new(taken(cells).into(), nulls)),
            (Cells::Decimals(cells), ty) => Arc::new(
                Decimal128Array::new(taken(cells).into(), nulls).with_data_type(ty.arrow()),
            ),
            (Cells::Strings(text, ends), _) => {
                i32::try_from(text.len()).map_err(|_| too_much_text())?;
                let ends = std::iter::once(0).chain(ends.drain(..).map(|end| end as i32));
                let (ends, text) = (OffsetBuffer::new(ends.collect()), std::mem::take(text));
                Arc::new(StringArray::try_new(ends, text.into_bytes().into(), nulls)?)
            }
            (Cells::Fields(columns, fields), _) => {
                let columns = columns.iter_mut().map(Self::finish).try_collect()?;
                let fields = fields.clone();
                Arc::new(StructArray::try_new_with_length(fields, columns, nulls, rows)?)
            }
            (Cells::Others(cells), ty) => build(ty, &taken(cells))?,
        })
    }
}
