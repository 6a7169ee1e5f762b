//! The loops behind the string functions. A body reads its arguments where they lie and writes
//! into the result's one buffer, so a row costs no allocation.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, Int32Array, ListArray, StringArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Int32Type};
use datafusion::logical_expr::ColumnarValue;

use crate::batch::room;
use crate::batch::size::ELEMENT_BYTES;
use crate::error::{Error, Result};
use crate::functions::Call;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

enum Column {
    Text(StringArray),
    Bytes(BinaryArray),
    Int(Int32Array),
}

/// One row of the arguments. A cell read as another type than its own is empty, or zero.
pub struct Row {
    /// Each column, with a mask that turns every row's number into 0 if the column is constant.
    columns: Vec<(Column, usize)>,
    /// The rows in which no argument is NULL.
    whole: Option<NullBuffer>,
    at: usize,
}

impl Row {
    fn new(args: &[ColumnarValue], rows: usize) -> Result<Self> {
        let mut row = Self { columns: Vec::new(), whole: None, at: 0 };
        for arg in args {
            let (array, mask) = match arg {
                ColumnarValue::Scalar(scalar) if !scalar.is_null() => (scalar.to_array()?, 0),
                other => (other.to_array(rows)?, usize::MAX),
            };
            let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
            row.whole = NullBuffer::union(row.whole.as_ref(), nulls);
            let column = (array.as_string_opt().cloned().map(Column::Text))
                .or_else(|| array.as_binary_opt().cloned().map(Column::Bytes))
                .or_else(|| array.as_primitive_opt::<Int32Type>().cloned().map(Column::Int))
                .ok_or_else(|| Error::internal("A string function got another type."))?;
            row.columns.push((column, mask));
        }
        Ok(row)
    }

    /// Moves to a row, and tells whether it is free of NULLs.
    #[inline]
    fn seek(&mut self, at: usize) -> bool {
        self.at = at;
        self.whole.as_ref().is_none_or(|whole| whole.is_valid(at))
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    #[inline]
    pub fn is_null(&self, index: usize) -> bool {
        match self.columns.get(index) {
            Some((Column::Text(array), mask)) => array.is_null(self.at & mask),
            Some((Column::Bytes(array), mask)) => array.is_null(self.at & mask),
            Some((Column::Int(array), mask)) => array.is_null(self.at & mask),
            None => true,
        }
    }

    #[inline]
    pub fn str(&self, index: usize) -> &str {
        match self.columns.get(index) {
            Some((Column::Text(array), mask)) => array.value(self.at & mask),
            _ => "",
        }
    }

    /// The bytes of a binary value or of a string.
    #[inline]
    pub fn bytes(&self, index: usize) -> &[u8] {
        match self.columns.get(index) {
            Some((Column::Bytes(array), mask)) => array.value(self.at & mask),
            _ => self.str(index).as_bytes(),
        }
    }

    #[inline]
    pub fn int(&self, index: usize) -> i64 {
        match self.columns.get(index) {
            Some((Column::Int(array), mask)) => array.value(self.at & mask).into(),
            _ => 0,
        }
    }
}

/// The results of a batch, end to end.
#[derive(Default)]
pub struct Output {
    bytes: Vec<u8>,
    null: bool,
}

impl Output {
    #[inline]
    pub fn push(&mut self, part: impl AsRef<[u8]>) -> Result<()> {
        room::check(self.bytes.len() + part.as_ref().len())?;
        self.bytes.extend_from_slice(part.as_ref());
        Ok(())
    }

    #[inline]
    pub fn push_char(&mut self, c: char) -> Result<()> {
        self.push(c.encode_utf8(&mut [0; 4]))
    }

    /// Adds a part and lends it out, to be changed in place.
    #[inline]
    pub fn push_mut(&mut self, part: &[u8]) -> Result<&mut [u8]> {
        let start = self.bytes.len();
        self.push(part)?;
        Ok(&mut self.bytes[start..])
    }

    pub fn repeat(&mut self, part: &[u8], times: usize) -> Result<()> {
        let start = self.bytes.len();
        let end = start.saturating_add(part.len().saturating_mul(times));
        room::check(end)?;
        self.push(if times > 0 { part } else { &[] })?;
        while self.bytes.len() < end {
            let more = (self.bytes.len() - start).min(end - self.bytes.len());
            self.bytes.extend_from_within(start..start + more);
        }
        Ok(())
    }

    /// Adds a part, or makes the row's result NULL if there is none.
    pub fn push_or_null(&mut self, part: Option<impl AsRef<[u8]>>) -> Result<()> {
        self.null |= part.is_none();
        part.map_or(Ok(()), |part| self.push(part))
    }
}

/// A kernel that gives a string or a binary value. A `strict` one gives NULL for a NULL argument.
pub fn writer(
    name: &str,
    ty: Type,
    strict: bool,
    body: impl Fn(&Row, &mut Output) -> Result<()> + Send + Sync + 'static,
) -> Kernel {
    let is_text = ty == Type::String;
    Kernel::columnar(name, ty, move |args, rows| {
        let (mut row, mut output) = (Row::new(args, rows)?, Output::default());
        let (mut ends, mut valid) = (Vec::with_capacity(rows + 1), Vec::with_capacity(rows));
        ends.push(0);
        for at in 0..rows {
            output.null = !row.seek(at) && strict;
            if !output.null {
                body(&row, &mut output)?;
            }
            valid.push(!output.null);
            ends.push(output.bytes.len() as i32);
        }
        let (ends, bytes) = (OffsetBuffer::new(ends.into()), output.bytes.into());
        let nulls = valid.contains(&false).then(|| valid.into());
        Ok(match is_text {
            true => Arc::new(StringArray::try_new(ends, bytes, nulls)?) as ArrayRef,
            false => Arc::new(BinaryArray::try_new(ends, bytes, nulls)?),
        })
    })
}

/// Computes a string, which is NULL when any argument is.
#[track_caller]
pub fn text(
    call: &Call,
    body: impl Fn(&Row, &mut Output) -> Result<()> + Send + Sync + 'static,
) -> Result<Typed> {
    Ok(call.run(writer(call.name, Type::String, true, body)))
}

/// A kernel that gives an array of the cells that `body` returns, and NULL for a NULL argument.
pub fn reader<A: Array + FromIterator<Option<T>> + 'static, T>(
    name: &str,
    ty: Type,
    body: impl Fn(&Row) -> Result<T> + Send + Sync + 'static,
) -> Kernel {
    Kernel::columnar(name, ty, move |args, rows| {
        let mut row = Row::new(args, rows)?;
        let cells = (0..rows).map(|at| row.seek(at).then(|| body(&row)).transpose());
        Ok(Arc::new(cells.collect::<Result<Vec<_>>>()?.into_iter().collect::<A>()))
    })
}

/// Computes a length, count or position, which is NULL when any argument is.
#[track_caller]
pub fn count(
    call: &Call,
    name: &str,
    body: impl Fn(&Row) -> Result<usize> + Send + Sync + 'static,
) -> Result<Typed> {
    Ok(call.run(reader::<Int32Array, _>(name, Type::Int, move |row| Ok(body(row)? as i32))))
}

/// Computes an array of the strings that `body` adds, which is NULL when any argument is.
#[track_caller]
pub fn lists(
    call: &Call,
    contains_null: bool,
    body: impl Fn(&Row, &mut dyn FnMut(&str) -> Result<()>) -> Result<()> + Send + Sync + 'static,
) -> Result<Typed> {
    let ty = Type::array(Type::String, contains_null);
    Ok(call.run(Kernel::columnar(call.name, ty, move |args, rows| {
        let (mut row, mut bytes, mut ends) = (Row::new(args, rows)?, Vec::new(), vec![0]);
        let mut lists = vec![0];
        for at in 0..rows {
            if row.seek(at) {
                body(&row, &mut |item| {
                    // Between the times that a buffer grows, the memory is already taken.
                    if bytes.len() + item.len() > bytes.capacity() || ends.len() == ends.capacity()
                    {
                        room::check(bytes.len() + item.len() + ELEMENT_BYTES * ends.len())?;
                    }
                    bytes.extend_from_slice(item.as_bytes());
                    ends.push(bytes.len() as i32);
                    Ok(())
                })?;
            }
            lists.push((ends.len() - 1) as i32);
        }
        room::check(bytes.len() + ELEMENT_BYTES * ends.len())?;
        let items = StringArray::try_new(OffsetBuffer::new(ends.into()), bytes.into(), None)?;
        let (item, lists) =
            (Field::new_list_field(DataType::Utf8, true), OffsetBuffer::new(lists.into()));
        Ok(Arc::new(ListArray::try_new(item.into(), lists, Arc::new(items), row.whole)?))
    })))
}
