//! Sorts batches that are in memory. Each row becomes one integer, with its keys in the high bits
//! and its place in the low ones, so rows that tie stay in the order they came.
//!
//! Numbers take only the bits that their range needs, and several usually fit. Other keys are
//! turned into comparable bytes, and sorted by as many of those at a time as fit.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{SortOptions, interleave};
use arrow::datatypes::*;
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::error::Result;
use datafusion::physical_expr::LexOrdering;
use itertools::Itertools;

pub const BYTES_PER_ROW: usize = size_of::<u128>();
/// So few rows, or rows that agree in so many bytes, are compared directly.
const FEW_ROWS: usize = 8;
const MANY_BYTES: usize = 256;

struct Key {
    /// One for each batch.
    arrays: Vec<ArrayRef>,
    options: SortOptions,
}

/// How the low bits of an entry name a batch and a row of it.
#[derive(Clone, Copy)]
struct Places {
    bits: u32,
    row_bits: u32,
}

impl Places {
    fn new(batches: &[RecordBatch]) -> Self {
        let longest = batches.iter().map(RecordBatch::num_rows).max().unwrap_or(0);
        let row_bits = bits_of(longest as u128);
        Self { bits: row_bits + bits_of(batches.len() as u128), row_bits }
    }

    fn entry(self, batch: usize, row: usize) -> u128 {
        (batch << self.row_bits | row) as u128
    }

    #[inline]
    fn of(self, entry: u128) -> (usize, usize) {
        let place = entry as usize & ((1 << self.bits) - 1);
        (place >> self.row_bits, place & ((1 << self.row_bits) - 1))
    }
}

fn bits_of(number: u128) -> u32 {
    u128::BITS - number.leading_zeros()
}

/// The first `limit` rows in order, as batches of `batch_rows`.
pub fn sorted(
    batches: Vec<RecordBatch>,
    ordering: &LexOrdering,
    limit: Option<usize>,
    batch_rows: usize,
) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
    let mut keys = Vec::new();
    for key in ordering.iter() {
        let evaluate = |batch: &RecordBatch| key.expr.evaluate(batch)?.into_array(batch.num_rows());
        let arrays = batches.iter().map(evaluate).collect::<Result<_>>()?;
        keys.push(Key { arrays, options: key.options });
    }
    let places = Places::new(&batches);
    let mut entries = Vec::with_capacity(batches.iter().map(RecordBatch::num_rows).sum());
    for (at, batch) in batches.iter().enumerate() {
        entries.extend((0..batch.num_rows()).map(|row| places.entry(at, row)));
    }
    match pack(&keys, places, &mut entries) {
        Some(()) => entries.sort_unstable(),
        None => sort_by_bytes(&mut entries, &comparable(&keys, batches.len())?, places, 0),
    }
    entries.truncate(limit.unwrap_or(usize::MAX));
    Ok((0..entries.len()).step_by(batch_rows).map(move |start| {
        let taken = entries[start..].iter().take(batch_rows);
        gather(&batches, &taken.map(|entry| places.of(*entry)).collect_vec())
    }))
}

fn gather(batches: &[RecordBatch], places: &[(usize, usize)]) -> Result<RecordBatch> {
    if let Some(&(at, _)) = places.first()
        && places.iter().copied().eq((0..batches[at].num_rows()).map(|row| (at, row)))
    {
        return Ok(batches[at].clone());
    }
    let column = |at: usize| {
        interleave(&batches.iter().map(|batch| &**batch.column(at)).collect_vec(), places)
    };
    let columns = (0..batches[0].num_columns()).map(column).try_collect()?;
    let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
    Ok(RecordBatch::try_new_with_options(batches[0].schema(), columns, &options)?)
}

/// Integers that sort as the values do. What stands for a NULL is arbitrary.
fn integers(array: &dyn Array) -> Option<Vec<i128>> {
    fn widened<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &dyn Array) -> Vec<i128> {
        array.as_primitive::<T>().values().iter().map(|value| (*value).into()).collect()
    }
    Some(match array.data_type() {
        DataType::Boolean => array.as_boolean().values().iter().map(i128::from).collect(),
        DataType::Int8 => widened::<Int8Type>(array),
        DataType::Int16 => widened::<Int16Type>(array),
        DataType::Int32 => widened::<Int32Type>(array),
        DataType::Int64 => widened::<Int64Type>(array),
        DataType::UInt64 => widened::<UInt64Type>(array),
        DataType::Date32 => widened::<Date32Type>(array),
        DataType::Timestamp(TimeUnit::Microsecond, _) => widened::<TimestampMicrosecondType>(array),
        DataType::Decimal128(..) => widened::<Decimal128Type>(array),
        DataType::Float64 => {
            let bits = array.as_primitive::<Float64Type>().values().iter().map(|x| x.to_bits());
            bits.map(|bits| if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }.into()).collect()
        }
        _ => return None,
    })
}

/// The least and the greatest of a key's integers.
fn range(key: &Key) -> Option<(i128, i128)> {
    let (mut least, mut greatest) = (i128::MAX, i128::MIN);
    for array in &key.arrays {
        let nulls = array.nulls();
        for (row, value) in integers(array)?.into_iter().enumerate() {
            if nulls.is_none_or(|nulls| nulls.is_valid(row)) {
                (least, greatest) = (least.min(value), greatest.max(value));
            }
        }
    }
    Some(if least <= greatest { (least, greatest) } else { (0, 0) })
}

/// Puts all the keys in the entries, if they fit.
fn pack(keys: &[Key], places: Places, entries: &mut [u128]) -> Option<()> {
    let (mut fields, mut shift) = (Vec::new(), u128::BITS);
    for key in keys {
        let (least, greatest) = range(key)?;
        // Zero and the last number are for NULL.
        let last = greatest.abs_diff(least).checked_add(2)?;
        shift = shift.checked_sub(bits_of(last)).filter(|shift| *shift >= places.bits)?;
        fields.push((if key.options.descending { greatest } else { least }, last, shift));
    }
    for (key, (first, last, shift)) in keys.iter().zip(fields) {
        let (null, mut rest) = (if key.options.nulls_first { 0 } else { last }, &mut *entries);
        for array in &key.arrays {
            let (own, nulls) = (rest.split_off_mut(..array.len())?, array.nulls());
            for (row, (entry, value)) in own.iter_mut().zip(integers(array)?).enumerate() {
                let is_valid = nulls.is_none_or(|nulls| nulls.is_valid(row));
                *entry |= if is_valid { value.abs_diff(first) + 1 } else { null } << shift;
            }
        }
    }
    Some(())
}

fn comparable(keys: &[Key], batches: usize) -> Result<Vec<Rows>> {
    let field = |key: &Key| {
        Some(SortField::new_with_options(key.arrays.first()?.data_type().clone(), key.options))
    };
    let converter = RowConverter::new(keys.iter().filter_map(field).collect())?;
    let convert = |at: usize| {
        converter.convert_columns(&keys.iter().map(|key| key.arrays[at].clone()).collect_vec())
    };
    Ok((0..batches).map(convert).try_collect()?)
}

/// Sorts entries whose keys agree in their first `known` bytes. No key is the start of another.
fn sort_by_bytes(entries: &mut [u128], keys: &[Rows], places: Places, known: usize) {
    let rest = |entry: u128| {
        let (batch, row) = places.of(entry);
        keys[batch].row(row).data().get(known..).unwrap_or_default()
    };
    if entries.len() <= FEW_ROWS || known >= MANY_BYTES {
        return entries.sort_by(|a, b| rest(*a).cmp(rest(*b)));
    }
    let low = places.bits.next_multiple_of(8);
    let step = (u128::BITS - low) as usize / 8;
    for entry in entries.iter_mut() {
        let bytes = rest(*entry);
        let head = bytes.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..bytes.len()].copy_from_slice(bytes);
            padded
        });
        *entry = u128::from_be_bytes(head) >> low << low | *entry & ((1 << low) - 1);
    }
    entries.sort_unstable();
    for tied in entries.chunk_by_mut(|a, b| a >> low == b >> low) {
        if tied.len() > 1 && rest(tied[0]).len() > step {
            sort_by_bytes(tied, keys, places, known + step);
        }
    }
}
