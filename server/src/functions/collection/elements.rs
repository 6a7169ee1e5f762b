//! The elements of a column of arrays or maps, laid end to end, so that they can be computed on as
//! whole arrays and then grouped again.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int32Array, ListArray, MapArray, StructArray,
    UInt32Array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{filter, take};
use arrow::datatypes::{DataType, Field};

use crate::batch::room;
use crate::batch::size::ELEMENT_BYTES;
use crate::error::{Error, Result};
use crate::spark::types::Type;

/// A new array may have this many elements, whatever the memory limit.
const MOST_ELEMENTS: usize = 100_000_000;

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

    /// Rows of the given lengths, whose values are yet to come.
    pub fn sized(lengths: Vec<usize>, nulls: Option<NullBuffer>) -> Result<Self> {
        check_size(lengths.iter().fold(0, |total, length| length.saturating_add(total)))?;
        Ok(Self { offsets: OffsetBuffer::from_lengths(lengths), nulls, columns: Vec::new() })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// The row that each element belongs to.
    pub fn rows(&self) -> UInt32Array {
        let rows = self.offsets.lengths().zip(0..).flat_map(|(n, row)| std::iter::repeat_n(row, n));
        UInt32Array::from_iter_values(rows)
    }

    /// Keeps the elements for which the mask is true.
    pub fn filter(&self, mask: &BooleanArray) -> Result<Self> {
        let count =
            |span: Range<usize>| span.filter(|&i| mask.is_valid(i) && mask.value(i)).count();
        let offsets = OffsetBuffer::from_lengths(self.spans().map(count));
        let columns = self.columns.iter().map(|column| filter(column, mask));
        Ok(Self { offsets, nulls: self.nulls.clone(), columns: columns.collect::<Result<_, _>>()? })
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

    /// Groups the columns into arrays or maps of the given type.
    pub fn grouped(&self, ty: &Type) -> Result<ArrayRef> {
        let DataType::Map(entry, _) = ty.arrow() else { return self.list(self.columns[0].clone()) };
        let DataType::Struct(pair) = entry.data_type() else {
            return Err(Error::internal("A map's entries are not pairs."));
        };
        let entries = StructArray::try_new(pair.clone(), self.columns.clone(), None)?;
        let (offsets, nulls) = (self.offsets.clone(), self.nulls.clone());
        Ok(Arc::new(MapArray::try_new(entry, offsets, entries, nulls, false)?))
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

pub fn check_size(elements: usize) -> Result<()> {
    if elements <= MOST_ELEMENTS {
        return room::check(elements * 2 * ELEMENT_BYTES);
    }
    let message = format!(
        "Can't create an array with {elements} elements; the limit is {MOST_ELEMENTS}. \
         For a long run of numbers, use `range`."
    );
    Err(room::refuse(Error::runtime("COLLECTION_SIZE_LIMIT_EXCEEDED.FUNCTION", message)))
}

/// The rows in which any of the arrays is NULL.
pub fn any_null(arrays: &[&ArrayRef]) -> Option<NullBuffer> {
    let nulls = arrays.iter().map(|array| array.logical_nulls());
    nulls.fold(None, |all, own| NullBuffer::union(all.as_ref(), own.as_ref()))
}
