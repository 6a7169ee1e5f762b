//! Sorts that spill, however wide their rows.
//!
//! Rows are held while the pool grants memory, and put in [`order`]. If there are more, each such
//! run goes to disk in batches of a bounded size, and the runs are merged.

mod order;
mod top;

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::sorts::streaming_merge::StreamingMergeBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use itertools::Itertools;

use super::fit::{batch_rows, uncounted};
use super::given::over;
use super::pool::{batch_bytes, cores};
use super::spill::size_held;
use super::{
    Batches, MERGED_AT_ONCE, Plan, Replay, SpillFile, Stored, bounded, compact, size_of_rows,
    unbound,
};

/// A guess, by which a sort with a limit is judged too large to keep in memory.
const BYTES_PER_ROW: usize = 8 << 10;
/// A merge holds two batches of each run, and the keys of one.
const BATCHES_PER_RUN: usize = 3;
const MANY_PARTITIONS: usize = 64;
/// Ordering cannot be interrupted, so more rows than this are ordered in parts, and merged.
const ORDERED_AT_ONCE: usize = 8 << 20;

pub fn spilling(sort: &SortExec, memory_limit: usize) -> Plan {
    // With a limit a sort keeps only the best rows, which is quicker but cannot spill.
    let Some(rows) = sort.fetch().filter(|rows| *rows > memory_limit / BYTES_PER_ROW) else {
        return bounded(Arc::new(sort.clone()));
    };
    let whole = SortExec::new(sort.expr().clone(), sort.input().clone());
    let whole = Arc::new(whole.with_preserve_partitioning(sort.preserve_partitioning()));
    Arc::new(LocalLimitExec::new(bounded(whole), rows))
}

/// A merge of very many sorts, as one sort. Each would hold its own batches and its own file.
pub fn as_one_partition(node: &Plan) -> Option<Plan> {
    let merge = node.downcast_ref::<SortPreservingMergeExec>()?;
    let sort = unbound(merge.input()).downcast_ref::<SortExec>()?;
    let partitions = sort.properties().partitioning.partition_count();
    if partitions <= MANY_PARTITIONS.max(2 * cores()) || merge.fetch().or(sort.fetch()).is_some() {
        return None;
    }
    let all = Arc::new(CoalescePartitionsExec::new(sort.input().clone()));
    Some(Arc::new(SortExec::new(sort.expr().clone(), all)))
}

pub fn run(sort: &SortExec, part: usize, context: Arc<TaskContext>) -> Result<Batches> {
    let input = sort.input().execute(part, context.clone())?.boxed();
    let memory = MemoryConsumer::new("A sort").with_can_spill(true).register(context.memory_pool());
    let sorter = Sorter { step: sort.clone(), part, context, memory };
    Ok(match sort.fetch() {
        Some(limit) => top::best(sorter, input, limit).try_flatten_stream().boxed(),
        None => sorter.sort(input).try_flatten_stream().boxed(),
    })
}

struct Sorter {
    step: SortExec,
    part: usize,
    context: Arc<TaskContext>,
    memory: MemoryReservation,
}

/// Sorted rows on disk.
type Run = Arc<[Stored]>;

impl Sorter {
    async fn sort(self, mut input: Batches) -> Result<Batches> {
        let (mut held, mut runs, mut file) = (Vec::new(), Vec::new(), SpillFile::default());
        while let Some(batch) = input.try_next().await? {
            let batch = compact(batch)?;
            // Sorting takes as much again: for a copy, or for the keys in a comparable form.
            let entries = batch.num_rows() * order::BYTES_PER_ROW;
            let bytes = size_held(&batch) + size_of_rows(&batch) + entries;
            let mut fits = self.reserve(bytes);
            if !fits && !held.is_empty() {
                runs.push(write(self.in_memory(std::mem::take(&mut held))?, &mut file).await?);
                self.memory.free();
                fits = self.reserve(bytes);
            }
            if fits {
                held.push(batch);
            } else {
                runs.push(write(self.in_memory(vec![batch])?, &mut file).await?);
            }
        }
        drop(input);
        let mut sorted = self.in_memory(held)?;
        if !runs.is_empty() {
            runs.push(write(sorted, &mut file).await?);
            drop(file);
            sorted = self.merge_all(runs).await?;
        }
        Ok(super::holding(sorted, self.memory))
    }

    /// The pool would give all its room to a step that has nothing yet, and so nothing to spill.
    fn reserve(&self, bytes: usize) -> bool {
        self.memory.resize(self.memory.size().max(1));
        self.memory.try_grow(bytes).is_ok()
    }

    fn in_memory(&self, batches: Vec<RecordBatch>) -> Result<Batches> {
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        let rows = batch_rows(rows, batches.iter().map(size_of_rows).sum(), &self.context);
        let (schema, mut seen) = (self.step.schema(), 0);
        let types = self.step.expr().iter().map(|key| key.expr.data_type(&schema));
        if types.process_results(|mut types| types.any(|ty| ty.is_nested()))? {
            let batches = stream::iter(batches.into_iter().map(Ok)).boxed();
            let step = over(Arc::new(self.step.clone()), [(self.part, batches)])?;
            return Ok(step.execute(self.part, uncounted(&self.context, rows))?.boxed());
        }
        let parts = batches.into_iter().chunk_by(|batch| {
            seen += batch.num_rows();
            seen / ORDERED_AT_ONCE
        });
        let parts = parts.into_iter().map(|(_, part)| self.ordered(part.collect(), rows));
        let mut parts = parts.collect_vec();
        match parts.len() {
            0 | 1 => Ok(parts.pop().map_or(stream::empty().boxed(), StreamExt::boxed)),
            _ => self.merge_streams(parts, rows),
        }
    }

    fn ordered(&self, batches: Vec<RecordBatch>, rows: usize) -> SendableRecordBatchStream {
        let (keys, limit) = (self.step.expr().clone(), self.step.fetch());
        let sorted = async move {
            tokio::task::yield_now().await;
            order::sorted(batches, &keys, limit, rows).map(stream::iter)
        };
        let sorted = RecordBatchStreamAdapter::new(self.step.schema(), sorted.try_flatten_stream());
        make_cooperative(Box::pin(sorted))
    }

    async fn merge_all(&self, mut runs: Vec<Run>) -> Result<Batches> {
        loop {
            let largest = runs.iter().flat_map(|run| run.iter()).map(Stored::bytes).max();
            let largest = largest.unwrap_or(0).max(1);
            let at_once = MERGED_AT_ONCE * batch_bytes(&self.context) / largest;
            let at_once = at_once.clamp(2, MERGED_AT_ONCE);
            self.memory.resize(at_once.min(runs.len()) * BATCHES_PER_RUN * largest);
            if runs.len() <= at_once {
                return self.merge(&runs);
            }
            let (mut merged, mut file) = (Vec::new(), SpillFile::default());
            for some in runs.chunks(at_once) {
                merged.push(write(self.merge(some)?, &mut file).await?);
            }
            runs = merged;
        }
    }

    fn merge(&self, runs: &[Run]) -> Result<Batches> {
        let fitting = |run: &Run| {
            let (rows, bytes) = (run.iter().map(Stored::rows), run.iter().map(Stored::bytes));
            batch_rows(rows.sum(), bytes.sum(), &self.context)
        };
        let (rows, schema) = (runs.iter().map(fitting).min().unwrap_or(1), self.step.schema());
        let replay = |run: &Run| Replay { schema: schema.clone(), batches: run.clone() }.stream();
        self.merge_streams(runs.iter().map(replay).collect(), rows)
    }

    fn merge_streams(&self, runs: Vec<SendableRecordBatchStream>, rows: usize) -> Result<Batches> {
        let context = uncounted(&self.context, rows);
        let merged = StreamingMergeBuilder::new()
            .with_streams(runs)
            .with_schema(self.step.schema())
            .with_fetch(self.step.fetch())
            .with_expressions(self.step.expr())
            .with_batch_size(rows)
            .with_round_robin_tie_breaker(false)
            .with_metrics(BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), self.part))
            .with_reservation(MemoryConsumer::new("A merge").register(context.memory_pool()));
        Ok(merged.build()?.boxed())
    }
}

async fn write(mut batches: Batches, file: &mut SpillFile) -> Result<Run> {
    let mut run = Vec::new();
    while let Some(batch) = batches.try_next().await? {
        run.push(file.store(&batch)?);
    }
    Ok(run.into())
}
