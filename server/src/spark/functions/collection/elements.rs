//! The elements of a column of arrays or maps, laid end to end, so that they can be computed on as
//! whole arrays and then grouped again.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, ListArray, StructArray, UInt32Array};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field};

use crate::error::{Error, Result};
use crate::spark::types::Type;

pub struct Elements {
    /// They start at zero, and a NULL row spans nothing.
    pub offsets: OffsetBuffer<i32>,
    pub nulls: Option<NullBuffer>,
    /// An array's elements, or a map's keys and its values.
    pub columns: Vec<ArrayRef>,
}

impl Elements {
    pub fn of(array: &ArrayRef) -> Result<Self> {
        let (offsets, columns) = match (array.as_list_opt::<i32>(), array.as_map_opt()) {
            (Some(lists), _) => (lists.offsets(), std::slice::from_ref(lists.values())),
            (_, Some(maps)) => (maps.offsets(), maps.entries().columns()),
            _ => return Err(Error::internal("A value is neither an array nor a map.")),
        };
        let span = |row: usize| match array.is_valid(row) {
            true => offsets[row] as u32..offsets[row + 1] as u32,
            false => 0..0,
        };
        let (first, last) = (offsets[0] as usize, offsets[array.len()] as usize);
        let offsets = match (first, array.null_count()) {
            (0, 0) => offsets.clone(),
            _ => OffsetBuffer::from_lengths((0..array.len()).map(|row| span(row).len())),
        };
        let columns = if offsets[array.len()] as usize == last - first {
            columns.iter().map(|column| column.slice(first, last - first)).collect()
        } else {
            let kept = UInt32Array::from_iter_values((0..array.len()).flat_map(span));
            columns.iter().map(|column| take(column, &kept, None)).collect::<Result<_, _>>()?
        };
        Ok(Self { offsets, nulls: array.nulls().cloned(), columns })
    }

    /// Where each row's elements lie in the columns.
    pub fn spans(&self) -> impl Iterator<Item = Range<usize>> {
        self.offsets.windows(2).map(|ends| ends[0] as usize..ends[1] as usize)
    }

    /// Each element's place in its row, from zero.
    pub fn positions(&self) -> ArrayRef {
        Arc::new(Int32Array::from_iter_values(self.offsets.lengths().flat_map(|n| 0..n as i32)))
    }

    /// Groups one value for each element into arrays.
    pub fn list(&self, values: ArrayRef) -> Result<ArrayRef> {
        let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
        Ok(Arc::new(ListArray::try_new(item, self.offsets.clone(), values, self.nulls.clone())?))
    }

    /// Groups the columns into arrays of structs of the given type.
    pub fn records(&self, record: &Type) -> Result<ArrayRef> {
        self.list(records(record, self.columns.clone(), self.offsets.lengths().sum())?)
    }
}

/// Structs of the given type, none of them NULL.
pub fn records(ty: &Type, columns: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
    let DataType::Struct(fields) = ty.arrow() else {
        return Err(Error::internal("A type is not a struct."));
    };
    Ok(Arc::new(StructArray::try_new_with_length(fields, columns, None, rows)?))
}
