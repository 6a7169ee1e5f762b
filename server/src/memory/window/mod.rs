//! Computes window functions as their partitions end.
//!
//! The input is sorted by partition. The rows of the one that is still open go to disk if need be;
//! only the columns that the functions read, and their results, must fit in memory.

mod kernel;
mod ranks;

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{concat, concat_batches, partition};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::WindowUDF;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{
    StandardWindowExpr, WindowAggExec, WindowExpr, WindowUDFExpr,
};
use futures::stream::Peekable;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

pub use self::kernel::{WindowTask, window_spelling};
use self::ranks::Ranks;
pub use self::ranks::{only_ranks, rank};
use super::{Batches, Store, Stored, compact, size_of_rows};

/// About what the bounds of a row's frame and its result take.
const BYTES_PER_ROW: usize = 32;

pub fn run(window: &WindowAggExec, part: usize, context: Arc<TaskContext>) -> Result<Batches> {
    let (functions, mut read) = (window.window_expr().to_vec(), Vec::new());
    for function in &functions {
        read.extend(inputs(&**function)?.iter().flat_map(collect_columns).map(|it| it.index()));
    }
    let pool = context.memory_pool();
    let windows = Windows {
        keys: functions.first().map_or(Vec::new(), |function| function.partition_by().to_vec()),
        functions,
        read: read.into_iter().sorted().dedup().collect(),
        schema: window.schema(),
        store: Store::new(MemoryConsumer::new("A window").with_can_spill(true).register(pool)),
        working: MemoryConsumer::new("One partition of a window").register(pool),
        input: Some(window.input().execute(part, context)?.peekable()),
        batches: Vec::new(),
        read_bytes: 0,
        boundaries: Boundaries::default(),
        ended: Vec::new(),
        open: 0,
    };
    Ok(stream::try_unfold(windows, Windows::next).try_flatten().boxed())
}

fn definition(function: &dyn WindowExpr) -> Option<&WindowUDF> {
    let standard = function.as_any().downcast_ref::<StandardWindowExpr>()?;
    Some(standard.get_standard_func_expr().as_any().downcast_ref::<WindowUDFExpr>()?.fun())
}

/// Only the rankings read the keys by which a partition is sorted.
fn inputs(function: &dyn WindowExpr) -> Result<Vec<PhysicalExprRef>> {
    let mut all = function.all_expressions();
    if let Some(standard) = function.as_any().downcast_ref::<StandardWindowExpr>() {
        let evaluator = standard.get_standard_func_expr().create_evaluator()?;
        if !evaluator.include_rank() && !evaluator.uses_window_frame() {
            all.order_by_exprs.clear();
        }
    }
    Ok([all.args, all.order_by_exprs].concat())
}

/// Finds where the keys of sorted rows change, from batch to batch.
#[derive(Default)]
pub struct Boundaries(Option<Vec<ArrayRef>>);

impl Boundaries {
    /// The rows of a batch, which is not empty, whose keys differ from those of the row before.
    pub fn find(&mut self, keys: &[PhysicalExprRef], batch: &RecordBatch) -> Result<Vec<usize>> {
        let rows = batch.num_rows();
        let keys = keys.iter().map(|key| key.evaluate(batch)?.into_array(rows));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut starts = partition(&keys)?.ranges().into_iter().map(|it| it.start).collect_vec();
        let last = self.0.replace(keys.iter().map(|key| key.slice(rows - 1, 1)).collect());
        let pair = |(last, key): (&ArrayRef, &ArrayRef)| concat(&[&**last, &*key.slice(0, 1)]);
        let pairs: Vec<_> = last.iter().flatten().zip(&keys).map(pair).try_collect()?;
        if pairs.is_empty() || partition(&pairs)?.len() == 1 {
            starts.remove(0);
        }
        Ok(starts)
    }
}

struct Windows {
    input: Option<Peekable<SendableRecordBatchStream>>,
    keys: Vec<PhysicalExprRef>,
    functions: Vec<Arc<dyn WindowExpr>>,
    /// The columns that the functions read.
    read: Vec<usize>,
    schema: SchemaRef,
    store: Store,
    working: MemoryReservation,
    /// The rows that wait for their results, and the size of the columns that are read.
    batches: Vec<Stored>,
    read_bytes: usize,
    boundaries: Boundaries,
    /// How many of those rows each partition has.
    ended: Vec<usize>,
    open: usize,
}

impl Windows {
    async fn next(mut self) -> Result<Option<(SendableRecordBatchStream, Self)>> {
        while let Some(input) = &mut self.input {
            let Some(batch) = input.try_next().await? else { break };
            let rows = batch.num_rows();
            if rows == 0 {
                continue;
            }
            let mut cut = 0;
            for start in self.boundaries.find(&self.keys, &batch)? {
                self.ended.push(std::mem::take(&mut self.open) + start - cut);
                cut = start;
            }
            self.open += rows - cut;
            if Pin::new(input).peek().await.is_none() {
                self.read_bytes += size_of_rows(&batch.project(&self.read)?);
                self.batches.push(Stored::Memory(batch));
                break;
            }
            if self.ended.is_empty() {
                self.read_bytes += size_of_rows(&batch.project(&self.read)?);
                self.batches.push(self.store.add(batch)?);
                continue;
            }
            self.batches.extend((cut > 0).then(|| Stored::Memory(batch.slice(0, cut))));
            let finished = self.finish()?;
            self.batches.push(Stored::Memory(batch.slice(cut, rows - cut)));
            return Ok(Some((finished, self)));
        }
        if self.input.take().is_none() || self.open == 0 {
            return Ok(None);
        }
        self.ended.push(self.open);
        Ok(Some((self.finish()?, self)))
    }

    /// Gives the waiting rows with their results.
    fn finish(&mut self) -> Result<SendableRecordBatchStream> {
        let (mut batches, lengths) =
            (std::mem::take(&mut self.batches), std::mem::take(&mut self.ended));
        if let [Stored::Memory(first), Stored::Memory(second)] = &batches[..] {
            batches = vec![Stored::Memory(concat_batches(first.schema_ref(), [first, second])?)];
        }
        let (rows, bytes) = (lengths.iter().sum::<usize>(), std::mem::take(&mut self.read_bytes));
        let working = self.working.new_empty();
        let needed = bytes + bytes.max(rows * BYTES_PER_ROW);
        if batches.len() > 1 && working.try_grow(needed).is_err() {
            self.store.spill(&mut batches)?;
            working.try_grow(needed)?;
        }
        let (read, mut end) = (self.columns_read(&batches, rows)?, 0);
        let partitions = lengths.iter().map(|length| {
            end += length;
            end - length..end
        });
        let partitions = partitions.collect_vec();
        let results = self.functions.iter().map(|it| evaluate(&**it, &read, &partitions));
        let results: Vec<_> = results.try_collect()?;
        working.resize(results.iter().map(|result| result.get_array_memory_size()).sum());

        let (schema, mut done) = (self.schema.clone(), 0);
        let claims = (working, self.store.hand_over());
        let extend = move |stored: Stored| {
            let _held_until_the_end = &claims;
            let (_, mut columns, rows) = stored.load()?.into_parts();
            columns.extend(results.iter().map(|result| result.slice(done, rows)));
            done += rows;
            Ok(RecordBatch::try_new(schema.clone(), columns)?)
        };
        let batches = stream::iter(batches.into_iter().map(extend));
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))))
    }

    /// All the rows as one batch, in which the columns that are not read take no memory.
    fn columns_read(&self, batches: &[Stored], rows: usize) -> Result<RecordBatch> {
        let part = |stored: &Stored| {
            let part = stored.load()?.project(&self.read)?;
            if matches!(stored, Stored::Disk { .. }) { compact(part) } else { Ok(part) }
        };
        let parts: Vec<_> = batches.iter().map(part).try_collect()?;
        let width = self.read.last().map_or(0, |last| last + 1);
        let unread = Arc::new(Field::new("unread", DataType::Null, true));
        let mut fields = vec![unread; width];
        let mut columns = vec![Arc::new(NullArray::new(rows)) as ArrayRef; width];
        for (from, to) in self.read.iter().copied().enumerate() {
            fields[to] = self.schema.fields()[to].clone();
            columns[to] = concat(&parts.iter().map(|part| &**part.column(from)).collect_vec())?;
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
    }
}

fn evaluate(
    function: &dyn WindowExpr,
    batch: &RecordBatch,
    partitions: &[Range<usize>],
) -> Result<ArrayRef> {
    if let Some(task) = definition(function).and_then(kernel::task) {
        return Ok(task.compute(&function.evaluate_args(batch)?, partitions)?);
    }
    if let Some(mut ranks) = Ranks::of(function) {
        return ranks.next(batch, &partitions.iter().map(|rows| rows.start).collect_vec());
    }
    let each = |rows: &Range<usize>| function.evaluate(&batch.slice(rows.start, rows.len()));
    let parts: Vec<_> = partitions.iter().map(each).try_collect()?;
    Ok(concat(&parts.iter().map(|part| &**part).collect_vec())?)
}
