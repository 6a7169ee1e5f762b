//! How large a file's rows are once decoded. A few bytes can stand for very many: a dictionary's
//! entry is stored once, and so is a run of equal values.
//!
//! The footer tells how many values there are, but seldom how long a dictionary's strings are. Such
//! a column is decoded as views into its dictionary, and copied out a few rows at a time.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{self as at, DataType, FieldRef};
use datafusion::execution::memory_pool::human_readable_size;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::basic::{Encoding, Type as Physical};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use itertools::Itertools;

use super::failure;
use super::longest::longest_row;
use super::source::Source;
use crate::batch::size::{self, ELEMENT_BYTES};
use crate::batch::{self, room};
use crate::error::{Class, Error, Result};
use crate::files::Columns;

pub const PAGE_HEAD_BYTES: usize = 8;
pub const SAMPLE_ROWS: usize = 16;

fn count(stated: i64) -> usize {
    usize::try_from(stated).unwrap_or(0)
}

fn value_bytes(chunk: &ColumnChunkMetaData) -> usize {
    let column = chunk.column_descr();
    let own = match column.physical_type() {
        Physical::FIXED_LEN_BYTE_ARRAY => count(column.type_length().into()),
        _ => 8,
    };
    own + if column.max_rep_level() > 0 { ELEMENT_BYTES } else { 0 }
}

/// What the footer lets us know of a chunk's decoded size.
fn decoded(chunk: &ColumnChunkMetaData) -> usize {
    let each = value_bytes(chunk);
    let text = count(chunk.unencoded_byte_array_data_bytes().unwrap_or(0));
    let values = count(chunk.num_values()).saturating_mul(each).saturating_add(text);
    values.max(count(chunk.uncompressed_size()))
}

/// How many rows to decode at a time from these leaves of these groups.
pub fn batch_rows(groups: &[&RowGroupMetaData], leaves: &[usize]) -> Result<usize> {
    let width = |group: &&RowGroupMetaData| {
        let chunks = leaves.iter().filter_map(|leaf| group.columns().get(*leaf));
        chunks.map(decoded).fold(0, usize::saturating_add) / count(group.num_rows()).max(1)
    };
    let widest = groups.iter().map(width).max().unwrap_or_default().max(1);
    room::check(widest)?;
    Ok((batch::target_bytes() / widest).clamp(1, batch::ROWS))
}

/// How many rows to decode at a time, if each is as long as the longest array among them. Only a
/// chunk with enough elements to matter is searched, in a source that `open` gives.
pub fn rows_of_arrays(
    groups: &[&RowGroupMetaData],
    leaves: &[usize],
    open: impl Fn() -> Result<Source>,
) -> Result<usize> {
    let (most, mut widest) = (2 * batch::most_bytes(), 1);
    for group in groups {
        for chunk in leaves.iter().filter_map(|leaf| group.columns().get(*leaf)) {
            let all = count(chunk.num_values()).saturating_mul(value_bytes(chunk));
            if chunk.column_descr().max_rep_level() > 0 && all > most {
                let longest = longest_row(&open()?, chunk, count(group.num_rows()))?;
                widest = longest.saturating_mul(value_bytes(chunk)).max(widest);
            }
        }
    }
    room::check(widest)?;
    Ok((most / widest).max(1))
}

/// Whether a chunk's strings are stored as their differences from the one before. Only a sample
/// tells how long they are, since pyarrow's footer understates it.
pub fn hides_lengths(chunk: &ColumnChunkMetaData) -> bool {
    chunk.column_type() == Physical::BYTE_ARRAY
        && chunk.encodings().any(|it| it == Encoding::DELTA_BYTE_ARRAY)
}

/// Refuses a page that is too large once it is decompressed. Its header begins with two Thrift
/// integers: its kind, and that size.
pub fn check_page(head: &[u8]) -> Result<()> {
    let [0x15, 0 | 4 | 6, 0x15, varint @ ..] = head else { return Ok(()) };
    let Some(last) = varint.iter().position(|byte| *byte < 0x80) else { return Ok(()) };
    let zigzag = varint[..=last].iter().rfold(0, |n, byte| n << 7 | usize::from(byte & 0x7f));
    if zigzag / 2 <= 4 * batch::most_bytes() {
        return Ok(());
    }
    let [bytes, most] = [zigzag / 2, 4 * batch::most_bytes()].map(human_readable_size);
    let message = format!(
        "A page holds {bytes}, and the limit for one is {most}. Write the file with smaller \
         pages, or raise the server's --memory-limit."
    );
    Err(room::refuse(Error::new(Class::Spark, "UNABLE_TO_ACQUIRE_MEMORY", message)))
}

/// Whether a chunk's dictionary could make so many rows too large.
fn may_swell(chunk: &ColumnChunkMetaData, group_rows: i64, rows: usize, most: usize) -> bool {
    let looks_up = |it| matches!(it, Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY);
    let all = count(chunk.uncompressed_size());
    // Its stored size, and all that compression has saved in the chunk.
    let stored =
        chunk.dictionary_page_offset().map(|at| chunk.data_page_offset().saturating_sub(at));
    let saved = all.saturating_sub(count(chunk.compressed_size()));
    let dictionary = stored.filter(|bytes| *bytes > 0).map_or(all, |bytes| count(bytes) + saved);
    let values = count(chunk.num_values()).div_ceil(count(group_rows).max(1)).saturating_mul(rows);
    let stated = chunk.unencoded_byte_array_data_bytes().map_or(usize::MAX, count);
    chunk.encodings().any(looks_up) && dictionary.saturating_mul(values).min(stated) > most
}

/// The footer, with views for the strings that may swell. `None` if there are no such strings.
pub fn with_views(
    footer: &ArrowReaderMetadata,
    groups: &[&RowGroupMetaData],
    leaves: &[usize],
    rows: usize,
) -> Result<Option<ArrowReaderMetadata>> {
    let is_text = |leaf: &usize| {
        footer.parquet_schema().column(*leaf).physical_type() == Physical::BYTE_ARRAY
    };
    let texts = leaves.iter().copied().filter(is_text).collect_vec();
    let most = batch::most_bytes() / texts.len().max(1);
    let swells = |leaf: usize| {
        let in_group = |group: &&RowGroupMetaData| {
            let chunk = group.columns().get(leaf);
            chunk.is_some_and(|chunk| may_swell(chunk, group.num_rows(), rows, most))
        };
        texts.binary_search(&leaf).is_ok() && groups.iter().any(in_group)
    };
    let mut marks = (0..).map(swells);
    let mut viewed = |ty: &DataType| match (marks.next(), ty) {
        (Some(true), DataType::Utf8) => DataType::Utf8View,
        (Some(true), DataType::Binary) => DataType::BinaryView,
        _ => ty.clone(),
    };
    let fields = footer.schema().fields();
    let changed: at::Fields = fields.iter().map(|field| retyped(field, &mut viewed)).collect();
    if changed == *fields {
        return Ok(None);
    }
    let options = ArrowReaderOptions::new().with_schema(Arc::new(at::Schema::new(changed)));
    ArrowReaderMetadata::try_new(footer.metadata().clone(), options).map(Some).map_err(failure)
}

/// A field with other types for its leaves, which are visited in the file's order.
pub fn retyped(field: &FieldRef, leaf: &mut dyn FnMut(&DataType) -> DataType) -> FieldRef {
    let ty = match field.data_type() {
        DataType::List(item) => DataType::List(retyped(item, leaf)),
        DataType::Map(entries, sorted) => DataType::Map(retyped(entries, leaf), *sorted),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| retyped(field, leaf)).collect())
        }
        own => leaf(own),
    };
    Arc::new(at::Field::clone(field).with_data_type(ty))
}

/// A batch as parts of a fitting size, with no views.
pub fn copied_out(batch: RecordBatch) -> impl Iterator<Item = Result<Columns>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let mut rows = Some(batch.num_rows() - start).filter(|rows| *rows > 0)?;
        let bytes = |rows: usize| -> usize {
            batch.columns().iter().map(|it| size::of_range(it, start..start + rows)).sum()
        };
        while rows > 1 && bytes(rows) > 2 * batch::target_bytes() {
            rows /= 2;
        }
        let copy = |(column, field): (&ArrayRef, &FieldRef)| -> Result<ArrayRef> {
            let plain = retyped(field, &mut |ty| match ty {
                DataType::Utf8View => DataType::Utf8,
                DataType::BinaryView => DataType::Binary,
                other => other.clone(),
            });
            // The slice of an array column would still have the elements of all rows.
            let part = match rows < column.len() && column.data_type().is_nested() {
                true => {
                    let wanted = start as u32..(start + rows) as u32;
                    take(column, &UInt32Array::from_iter_values(wanted), None)?
                }
                false => column.slice(start, rows),
            };
            Ok(cast(&part, plain.data_type())?)
        };
        let fits = if rows == 1 { room::check(bytes(1)) } else { Ok(()) };
        let columns = batch.columns().iter().zip(batch.schema_ref().fields()).map(copy);
        let part = fits.and_then(|()| Ok((columns.try_collect()?, rows)));
        start += rows;
        Some(part)
    })
}
