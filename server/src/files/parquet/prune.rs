//! Skips the row groups whose statistics show that no row passes the query's filters.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::basic::Type as Physical;
use datafusion::parquet::file::metadata::RowGroupMetaData;

use super::conform::Conform;
use super::rebase;
use crate::files::Wanted;
use crate::spark::settings::Policy;
use crate::spark::types::Type;

/// Whether each row group must be read, or `None` if all must.
pub fn passing(
    footer: &ArrowReaderMetadata,
    wanted: &Wanted,
    conform: &Conform,
) -> Option<Vec<bool>> {
    wanted.bounds.as_ref()?.prune(&Groups { footer, wanted, conform }).ok()
}

struct Groups<'a> {
    footer: &'a ArrowReaderMetadata,
    wanted: &'a Wanted,
    conform: &'a Conform,
}

impl Groups<'_> {
    fn groups(&self) -> &[RowGroupMetaData] {
        self.footer.metadata().row_groups()
    }

    fn bound(&self, stored: ArrayRef, is_upper: bool) -> ArrayRef {
        match self.conform.calendar.modes.datetime {
            Policy::Corrected => stored,
            Policy::Legacy | Policy::Exception => rebase::bound(stored, is_upper),
        }
    }

    /// Statistics count only where they order values as Spark does. Those of floats leave NaN out,
    /// INT96 has no order, and old writers compare bytes as signed.
    fn statistics(&self, column: &Column) -> Option<StatisticsConverter<'_>> {
        let (stored, leaves) = (self.footer.schema(), self.footer.parquet_schema());
        let ty = &self.wanted.fields.iter().find(|field| field.name == column.name)?.ty;
        let field = stored.field(self.conform.find(stored.fields(), &column.name).ok()??);
        let converter = StatisticsConverter::try_new(field.name(), stored, leaves).ok()?;
        let leaf = converter.parquet_column_index()?;
        let is_current = |group: &RowGroupMetaData| {
            group.column(leaf).statistics().is_none_or(|own| !own.is_min_max_deprecated())
        };
        let ordered = match leaves.column(leaf).physical_type() {
            Physical::BOOLEAN | Physical::INT32 | Physical::INT64 => true,
            Physical::BYTE_ARRAY if *ty == Type::String => self.groups().iter().all(is_current),
            _ => false,
        };
        let exact = ordered && *field.data_type() == ty.arrow();
        exact.then(|| converter.with_missing_null_counts_as_zero(false))
    }
}

impl PruningStatistics for Groups<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.bound(self.statistics(column)?.row_group_mins(self.groups()).ok()?, false))
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.bound(self.statistics(column)?.row_group_maxes(self.groups()).ok()?, true))
    }

    fn num_containers(&self) -> usize {
        self.groups().len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        Some(Arc::new(self.statistics(column)?.row_group_null_counts(self.groups()).ok()?))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        let rows = self.groups().iter().map(|group| u64::try_from(group.num_rows()).ok());
        Some(Arc::new(rows.collect::<UInt64Array>()))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
