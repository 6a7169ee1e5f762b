//! A scan of files as a DataFusion execution plan. Each partition reads its share of the pieces on
//! blocking threads, one batch ahead of its consumer.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::{FutureExt, StreamExt};
use itertools::Itertools;

use super::piece::{Piece, in_file, is_damage};
use super::{Batches, Columns, Format, Reader, Wanted};
use crate::batch::{self, room};
use crate::error::{Class, Error, Result};
use crate::meter;

/// Where a column's values are, with its position there.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Origin {
    File(usize),
    Folder(usize),
}

pub struct Scan {
    pub format: Format,
    pub reader: Arc<dyn Reader>,
    pub wanted: Arc<Wanted>,
    pub shares: Vec<Vec<Piece>>,
    /// Each partition column's value for each file.
    pub folders: Vec<ArrayRef>,
    pub origins: Vec<Origin>,
    pub schema: SchemaRef,
    pub skips_corrupt: bool,
    pub skips_missing: bool,
}

impl Scan {
    fn read(self: Arc<Self>, piece: Piece) -> impl Iterator<Item = Result<RecordBatch>> {
        let opened = self.reader.clone().read(&piece, &self.wanted);
        let mut rest = opened.unwrap_or_else(|error| Box::new([Err(error)].into_iter()) as Batches);
        // A parser or decoder that is refused memory would take that for a fault in the file.
        let next = move || room::once(batch::target_bytes, || rest.next().transpose()).transpose();
        let batches = std::iter::from_fn(next);
        batches.map_while(move |columns| match columns {
            Ok(columns) => Some(self.batch(columns, piece.number)),
            Err(error) if self.skips(&error) => {
                tracing::warn!("Skipped the rest of {}: {error}", piece.file.path.display());
                None
            }
            // Spark reports a malformed record in a file as a failure to read the file.
            Err(error) if is(&error, "MALFORMED_RECORD") => {
                Some(Err(in_file(&piece.file, Error::plain(Class::Spark, error.to_string()))))
            }
            Err(error) => Some(Err(in_file(&piece.file, error))),
        })
    }

    fn skips(&self, error: &Error) -> bool {
        match is(error, "FAILED_READ_FILE.FILE_NOT_EXIST") {
            true => self.skips_missing,
            false => self.skips_corrupt && is_damage(error),
        }
    }

    fn batch(&self, (columns, rows): Columns, file: usize) -> Result<RecordBatch> {
        let mut stored = columns.into_iter();
        let column = |origin: &Origin| match origin {
            Origin::File(_) => stored.next().ok_or_else(|| Error::internal("A column is missing.")),
            Origin::Folder(at) => {
                let repeated = UInt32Array::from_value(file as u32, rows);
                Ok(arrow::compute::take(&self.folders[*at], &repeated, None)?)
            }
        };
        let columns = self.origins.iter().map(column).try_collect()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

fn is(error: &Error, condition: &str) -> bool {
    error.condition().is_some_and(|own| own.starts_with(condition))
}

pub struct ScanExec {
    scan: Arc<Scan>,
    properties: Arc<PlanProperties>,
}

impl ScanExec {
    pub(super) fn new(scan: Scan) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(scan.schema.clone()),
            Partitioning::UnknownPartitioning(scan.shares.len()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { scan: Arc::new(scan), properties: Arc::new(properties) }
    }

    /// For a plan: the format and the place, how many files it reads, and how many there are.
    pub fn summary(&self) -> (String, usize, usize) {
        let Scan { format, shares, folders, .. } = &*self.scan;
        let paths = shares.iter().flatten().map(|piece| piece.file.path.as_path()).dedup();
        let paths = paths.collect_vec();
        let holds_all = |folder: &&Path| paths.iter().all(|path| path.starts_with(folder));
        let title = match paths.first().and_then(|first| first.ancestors().find(holds_all)) {
            Some(place) => format!("{} {}", format.name(), place.display()),
            None => format.name().to_owned(),
        };
        (title, paths.len(), folders.first().map_or(paths.len(), |column| column.len()))
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scan { format, shares, wanted, .. } = &*self.scan;
        let files = shares.iter().flatten().map(|piece| piece.number).dedup().count();
        let columns = wanted.projected().map(|field| &field.name).join(", ");
        write!(f, "FileScan: {}, files: {files}, columns: [{columns}]", format.name())
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "FileScan"
    }

    fn execute(
        &self,
        partition: usize,
        _: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let (scan, share) = (self.scan.clone(), self.scan.shares.get(partition).cloned());
        let batches = share.into_iter().flatten().flat_map(move |piece| scan.clone().read(piece));
        let advance = |mut batches: Box<dyn Iterator<Item = Result<RecordBatch>> + Send>| {
            tokio::task::spawn_blocking(meter::inherit_blocking(move || {
                Some((batches.next()?, batches))
            }))
        };
        let first = async move { advance(Box::new(batches)).await };
        let stream = futures::stream::try_unfold(first.boxed(), move |next| async move {
            let stopped = |error| Error::internal(format!("Reading a file failed: {error}"));
            let Some((batch, rest)) = next.await.map_err(stopped)? else { return Ok(None) };
            Ok(Some((batch?, advance(rest).boxed())))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream.fuse())))
    }

    /// The guess lets a join build its table from the smaller side.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> datafusion::error::Result<Arc<Statistics>> {
        let shares = self.scan.shares.iter().enumerate();
        let shares = shares.filter(|(at, _)| args.partition().is_none_or(|wanted| wanted == *at));
        let pieces = shares.flat_map(|(_, share)| share);
        let bytes: u64 = pieces.map(|piece| piece.bytes.end - piece.bytes.start).sum();
        let cell = if self.scan.format == Format::Parquet { 3 } else { 10 };
        let rows = bytes as usize / (cell * self.scan.wanted.fields.len().max(1)) + 1;
        let unknown = Statistics::new_unknown(&self.scan.schema);
        Ok(Arc::new(unknown.with_num_rows(Precision::Inexact(rows))))
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> datafusion::error::Result<TreeNodeRecursion>,
    ) -> datafusion::error::Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
