//! DataFusion builds batches of 8,192 rows, however wide, and must hold several at once to merge
//! what it has spilled. These steps look at their first rows, and tell it a number that fits.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::UnboundedMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};

use super::given::over;
use super::pool::batch_bytes;
use super::{Batches, Plan, size_of_rows};
use crate::batch::size::divided;

/// About what a row takes in a hash table or a merge, beside its values.
const BYTES_PER_ROW: usize = 24;

/// How many rows go in a batch, if so many rows take so many bytes.
pub fn batch_rows(rows: usize, bytes: usize, context: &TaskContext) -> usize {
    let width = bytes / rows.max(1) + BYTES_PER_ROW;
    (batch_bytes(context) / width).clamp(1, context.session_config().batch_size())
}

/// The context of a step whose memory its caller has reserved.
pub fn uncounted(context: &TaskContext, batch_rows: usize) -> Arc<TaskContext> {
    let mut runtime = RuntimeEnv::clone(&context.runtime_env());
    runtime.memory_pool = Arc::new(UnboundedMemoryPool::default());
    context_for(context, batch_rows, Arc::new(runtime))
}

fn context_for(context: &TaskContext, rows: usize, runtime: Arc<RuntimeEnv>) -> Arc<TaskContext> {
    let config = context.session_config().clone().with_batch_size(rows);
    let (a, b, c, d) = Default::default();
    Arc::new(TaskContext::new(None, context.session_id(), config, a, b, c, d, runtime))
}

fn counted(context: Arc<TaskContext>, batch_rows: usize) -> Arc<TaskContext> {
    match batch_rows < context.session_config().batch_size() {
        true => context_for(&context, batch_rows, context.runtime_env()),
        false => context,
    }
}

/// How many rows like the first go in a batch, and all the rows.
async fn peek(input: Batches, context: Arc<TaskContext>) -> Result<(usize, Batches)> {
    let mut input = input.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
    let Some(first) = input.try_next().await? else {
        return Ok((usize::MAX, stream::empty().boxed()));
    };
    let rows = batch_rows(first.num_rows(), size_of_rows(&first), &context);
    Ok((rows, stream::iter([Ok(first)]).chain(input).boxed()))
}

/// A grouping takes in a whole batch before it asks for memory, so large ones are cut up. It
/// does so once for each of its grouping sets.
fn slices(batch: RecordBatch, sets: usize, context: &TaskContext) -> Vec<Result<RecordBatch>> {
    let (rows, bytes) = (batch.num_rows(), size_of_rows(&batch).saturating_mul(sets));
    let is_large = bytes > 2 * batch_bytes(context);
    divided(batch, if is_large { batch_rows(rows, bytes, context) } else { rows.max(1) })
        .map(Ok)
        .collect()
}

pub fn aggregate(
    step: Plan,
    input: SendableRecordBatchStream,
    part: usize,
    context: Arc<TaskContext>,
) -> Batches {
    let sets = step.downcast_ref::<AggregateExec>().map(|it| it.group_expr().groups().len());
    let (sets, own) = (sets.unwrap_or(1).max(1), context.clone());
    let input =
        input.map_ok(move |batch| stream::iter(slices(batch, sets, &own))).try_flatten().boxed();
    let batches = async move {
        let (rows, input) = peek(input, context.clone()).await?;
        over(step, [(part, input)])?.execute(part, counted(context, rows))
    };
    batches.try_flatten_stream().boxed()
}

/// Merges the sorted partitions of `input`.
pub fn merge(step: Plan, input: &Plan, context: Arc<TaskContext>) -> Result<Batches> {
    let partitions = 0..input.output_partitioning().partition_count();
    let inputs = partitions.map(|part| Ok(input.execute(part, context.clone())?.boxed()));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    Ok(merged(step, inputs, context).try_flatten_stream().boxed())
}

async fn numbered_peek(
    part: usize,
    input: Batches,
    context: Arc<TaskContext>,
) -> Result<(usize, usize, Batches)> {
    let (rows, input) = peek(input, context).await?;
    Ok((part, rows, input))
}

async fn merged(step: Plan, inputs: Vec<Batches>, context: Arc<TaskContext>) -> Result<Batches> {
    let mut tasks = JoinSet::new();
    for (part, input) in inputs.into_iter().enumerate() {
        tasks.spawn(numbered_peek(part, input, context.clone()));
    }
    let (mut fewest, mut inputs) = (usize::MAX, Vec::new());
    while let Some(end) = tasks.join_next().await {
        let (part, rows, input) =
            end.map_err(|error| DataFusionError::ExecutionJoin(error.into()))??;
        fewest = fewest.min(rows);
        inputs.push((part, input));
    }
    Ok(over(step, inputs)?.execute(0, counted(context, fewest))?.boxed())
}
