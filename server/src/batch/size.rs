//! How many bytes rows hold, as opposed to the buffers that they share with others.

use std::ops::{Add, Range};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::{ROWS, most_bytes, target_bytes};

/// What an element of an array costs beside its value: the indexes by which it is moved.
pub const ELEMENT_BYTES: usize = 8;

/// Whether values of this type can be of any size.
pub fn varies(ty: &DataType) -> bool {
    !ty.is_primitive() && !matches!(ty, DataType::Boolean | DataType::Null)
}

pub fn of(array: &dyn Array) -> usize {
    of_range(array, 0..array.len())
}

pub fn of_all(columns: &[ArrayRef]) -> usize {
    columns.iter().map(|column| of(column)).sum()
}

pub fn of_scalar(scalar: &ScalarValue) -> usize {
    match scalar {
        ScalarValue::Utf8(Some(text)) => text.len(),
        ScalarValue::Binary(Some(bytes)) => bytes.len(),
        ScalarValue::List(one) => of(&**one),
        ScalarValue::Map(one) => of(&**one),
        ScalarValue::Struct(one) => of(&**one),
        _ => 0,
    }
}

pub fn of_range(array: &dyn Array, rows: Range<usize>) -> usize {
    let span = |offsets: &[i32]| offsets[rows.start] as usize..offsets[rows.end] as usize;
    let elements = |offsets: &[i32], values: &dyn Array| {
        span(offsets).len() * ELEMENT_BYTES + of_range(values, span(offsets))
    };
    // The low bits of a view are its value's length.
    let viewed = |views: &[u128]| -> usize {
        views[rows.clone()].iter().map(|view| *view as u32 as usize).sum()
    };
    let nested = match array.data_type() {
        DataType::Utf8 => span(array.as_string::<i32>().value_offsets()).len(),
        DataType::Binary => span(array.as_binary::<i32>().value_offsets()).len(),
        DataType::Utf8View => viewed(array.as_string_view().views()),
        DataType::BinaryView => viewed(array.as_binary_view().views()),
        DataType::FixedSizeBinary(width) => *width as usize * rows.len(),
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            elements(lists.value_offsets(), lists.values())
        }
        DataType::Map(..) => elements(array.as_map().value_offsets(), array.as_map().entries()),
        DataType::Struct(_) => {
            array.as_struct().columns().iter().map(|field| of_range(field, rows.clone())).sum()
        }
        _ => 0,
    };
    nested + array.data_type().primitive_width().unwrap_or(4) * rows.len()
}

/// The bytes of a row that is to be repeated.
#[derive(Clone, Copy, Debug, Default)]
pub struct Width {
    pub mean: usize,
    pub widest: usize,
}

impl Width {
    pub fn of(columns: &[ArrayRef]) -> Self {
        columns.iter().map(|column| Self::of_column(column)).fold(Self::default(), Add::add)
    }

    pub fn of_batch(batch: &RecordBatch) -> Self {
        Self::of(batch.columns())
    }

    pub fn even(bytes: usize) -> Self {
        Self { mean: bytes, widest: bytes }
    }

    fn of_column(array: &dyn Array) -> Self {
        let (all, rows) = (of(array), array.len().max(1));
        let longest = |offsets: &[i32]| offsets.windows(2).map(|at| (at[1] - at[0]) as usize).max();
        let widest = match array.data_type() {
            ty if !varies(ty) => None,
            DataType::Utf8 => longest(array.as_string::<i32>().value_offsets()),
            DataType::Binary => longest(array.as_binary::<i32>().value_offsets()),
            DataType::Struct(_) => Some(Self::of(array.as_struct().columns()).widest),
            _ => (0..array.len()).map(|row| of_range(array, row..row + 1)).max(),
        };
        Self { mean: all / rows, widest: widest.unwrap_or(all / rows) }
    }

    /// `None` if there are no rows.
    pub fn of_batches<'a>(batches: impl Iterator<Item = &'a RecordBatch>) -> Option<Self> {
        let (mut bytes, mut rows, mut widest) = (0_usize, 0, 0);
        for batch in batches {
            let own = Self::of_batch(batch);
            bytes += own.mean * batch.num_rows();
            (rows, widest) = (rows + batch.num_rows(), own.widest.max(widest));
        }
        Some(Self { mean: bytes.checked_div(rows)?, widest })
    }

    /// How many such rows make a batch. It is still not too large if all are the widest.
    pub fn rows(self) -> usize {
        let usual = 2 * target_bytes() / self.mean.max(1);
        usual.min(most_bytes() / 2 / self.widest.max(1)).clamp(1, ROWS)
    }
}

impl Add for Width {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { mean: self.mean + other.mean, widest: self.widest + other.widest }
    }
}

/// A batch as slices of at most so many rows.
pub fn divided(batch: RecordBatch, rows: usize) -> impl Iterator<Item = RecordBatch> {
    let all = batch.num_rows();
    (0..all).step_by(rows).map(move |start| batch.slice(start, rows.min(all - start)))
}
