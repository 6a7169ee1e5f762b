//! Parquet files. The `parquet` crate decodes them from a `source`; `schema` and `conform` give what
//! it finds Spark's types, and `prune` skips row groups. `encode` writes them. `rebase`
//! converts the calendar of Spark 2 both ways, and `width` sizes batches.

mod conform;
mod encode;
mod longest;
mod prune;
mod rebase;
mod schema;
mod source;
mod width;

use std::sync::Arc;

use arrow::array::new_null_array;
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::file::metadata::RowGroupMetaData;
use itertools::Itertools;

use self::conform::Conform;
pub use self::encode::{OUTPUT_TIMESTAMP, ParquetWriter};
use self::rebase::Calendar;
use self::source::Source;
use super::listing::DataFile;
use super::piece::{Piece, in_file, tolerate};
use super::{Batches, Columns, Context, Reader, Wanted};
use crate::batch::size::Width;
use crate::error::{Class, Error, Result};
use crate::spark::record::Options;
use crate::spark::settings::{Policy, Rebase};
use crate::spark::types::{Field, Type};

pub struct ParquetReader {
    context: Context,
    merges: bool,
    skips_corrupt: bool,
    binary_as_string: bool,
    /// For files that do not say which calendar they have.
    rebase: Rebase,
}

fn failure(error: impl std::fmt::Display) -> Error {
    Error::plain(Class::Spark, error.to_string())
}

impl ParquetReader {
    pub fn new(options: &Options, context: &Context) -> Result<Self> {
        let session = context.settings.rebase_in_read;
        let datetime = options.choice("datetimeRebaseMode", Policy::NAMED)?;
        let int96 = options.choice("int96RebaseMode", Policy::NAMED)?;
        Ok(Self {
            context: context.clone(),
            merges: options.flag("mergeSchema", false)?,
            skips_corrupt: options.flag("ignoreCorruptFiles", false)?,
            binary_as_string: options.flag("binaryAsString", false)?,
            rebase: Rebase {
                datetime: datetime.unwrap_or(session.datetime),
                int96: int96.unwrap_or(session.int96),
            },
        })
    }
}

impl Reader for ParquetReader {
    fn infer(&self, files: &[DataFile]) -> Result<Vec<Field>> {
        let mut merged = None;
        for file in files.iter().filter(|file| file.length > 0) {
            self.context.check_cancelled()?;
            let opened = self.context.store.open(file).and_then(Source::new);
            let footer = opened.and_then(|file| schema::footer(&file, self.binary_as_string));
            let own = footer.and_then(|footer| schema::of(&footer, self.context.settings.switches));
            let Some(own) = tolerate(own, file, self.skips_corrupt)? else { continue };
            let both = merged.map(|seen| schema::merge(&seen, &own, &self.context.settings));
            merged = Some(both.unwrap_or(Ok(own)).map_err(|error| in_file(file, error))?);
            if !self.merges {
                break;
            }
        }
        match merged {
            Some(Type::Struct(fields)) => Ok(fields.to_vec()),
            _ => {
                let message = "Unable to infer schema for Parquet: no file can be read.";
                Err(Error::analysis("UNABLE_TO_INFER_SCHEMA", message))
            }
        }
    }

    fn read(self: Arc<Self>, piece: &Piece, wanted: &Arc<Wanted>) -> Result<Batches> {
        let file = Source::new(self.context.store.open(&piece.file)?)?;
        let footer = schema::footer(&file, self.binary_as_string)?;
        schema::check_int96(&footer, self.context.settings.switches)?;
        let conform = Conform {
            settings: self.context.settings,
            calendar: Calendar::of(&footer, self.rebase),
        };
        let find = |field: &Field| conform.find(footer.schema().fields(), &field.name);
        let sources: Vec<_> = wanted.projected().map(find).try_collect()?;
        let roots = sources.iter().flatten().copied().sorted().collect_vec();

        let groups = footer.metadata().row_groups();
        let passing = prune::passing(&footer, wanted, &conform);
        let middles = middles(groups, piece.file.length);
        let chosen = (0..groups.len()).filter(|at| piece.bytes.contains(&middles[*at]));
        let chosen = chosen.filter(|at| passing.as_ref().is_none_or(|p| p[*at])).collect_vec();

        let mask = ProjectionMask::roots(footer.parquet_schema(), roots.iter().copied());
        let leaves =
            (0..footer.parquet_schema().num_columns()).filter(|at| mask.leaf_included(*at));
        let (leaves, read) = (leaves.collect_vec(), chosen.iter().map(|at| &groups[*at]));
        let read = read.collect_vec();
        let chunks = read.iter().flat_map(|group| group.columns().iter().enumerate());
        let chunks = chunks.filter(|(leaf, _)| mask.leaf_included(*leaf)).map(|(_, chunk)| chunk);
        file.expect(chunks.clone());
        let mut batch_rows = width::batch_rows(&read, &leaves)?;
        // A source gives each page once.
        let reopen = || Source::new(self.context.store.open(&piece.file)?);
        batch_rows = batch_rows.min(width::rows_of_arrays(&read, &leaves, reopen)?);
        if chunks.clone().any(width::hides_lengths) {
            let again = reopen()?;
            let sample = ParquetRecordBatchReaderBuilder::new_with_metadata(again, footer.clone());
            let sample = sample.with_projection(mask.clone()).with_row_groups(chosen.clone());
            let sample = sample.with_batch_size(width::SAMPLE_ROWS).build().map_err(failure)?;
            let first = sample.take(1).flatten().map(|batch| Width::of_batch(&batch).rows());
            batch_rows = first.fold(batch_rows, usize::min);
        }
        let viewed = width::with_views(&footer, &read, &leaves, batch_rows)?;
        let (has_views, decoded) = (viewed.is_some(), viewed.unwrap_or_else(|| footer.clone()));
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file.clone(), decoded);
        let builder = builder.with_projection(mask).with_row_groups(chosen);
        let batches = builder.with_batch_size(batch_rows).build().map_err(failure)?;
        let wanted = wanted.clone();
        let parts = batches.flat_map(move |batch| -> Batches {
            match batch.map_err(|error| file.cause(error.into())) {
                Ok(batch) if has_views => Box::new(width::copied_out(batch)),
                batch => {
                    let whole = batch.map(|batch| (batch.columns().to_vec(), batch.num_rows()));
                    Box::new(std::iter::once(whole))
                }
            }
        });
        Ok(Box::new(parts.map(move |part| {
            let (columns, rows): Columns = part?;
            let column = |(field, source): (&Field, &Option<usize>)| match source
                .and_then(|root| roots.binary_search(&root).ok())
            {
                Some(at) => conform.array(&columns[at], &field.ty, &field.name),
                None => Ok(new_null_array(&field.ty.arrow(), rows)),
            };
            Ok((wanted.projected().zip(&sources).map(column).try_collect()?, rows))
        })))
    }
}

/// Gives each row group a place in the file, in its middle, by which exactly one piece owns it.
fn middles(groups: &[RowGroupMetaData], length: u64) -> Vec<u64> {
    let mut passed = 0_u64;
    let middle = |group: &RowGroupMetaData| {
        let size = group.compressed_size().unsigned_abs();
        passed = passed.saturating_add(size);
        (passed - size / 2).min(length.saturating_sub(1))
    };
    groups.iter().map(middle).collect()
}
