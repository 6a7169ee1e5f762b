//! Moves rows between partitions, in place of DataFusion's `RepartitionExec`. That one can deadlock
//! when two inputs spill at once, takes a file for each output, and sizes batches by rows alone.
//!
//! A task for each input divides its batches among the [`queues`] of the outputs. The tasks pause
//! while enough is queued, unless an output is waiting: it may be the one that the others' readers
//! wait for. What is then queued beyond the pool's room goes to disk.

mod queues;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::repartition::{BatchPartitioner, RepartitionExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use self::queues::Queues;
use super::{Batches, size_of_rows};
use crate::error::Error;

/// Its tasks stop when it is dropped, with the plan and the last of its outputs.
pub struct Exchange {
    queues: Arc<Queues>,
    unstarted: Mutex<Vec<(SendableRecordBatchStream, BatchPartitioner)>>,
    tasks: Mutex<Vec<SpawnedTask<()>>>,
}

impl Exchange {
    pub fn new(step: &RepartitionExec, context: &Arc<TaskContext>) -> Result<Arc<Self>> {
        let (input, outputs) = (step.input(), step.partitioning());
        let count = input.output_partitioning().partition_count();
        let open = |part| {
            let partitioner = BatchPartitioner::try_new(outputs.clone(), Time::new(), part, count)?;
            Ok((input.execute(part, context.clone())?, partitioner))
        };
        let inputs = (0..count).map(open).collect::<Result<_>>()?;
        let queues = Queues::new(step.schema(), count, outputs.partition_count(), context);
        Ok(Arc::new(Self {
            queues: Arc::new(queues),
            unstarted: Mutex::new(inputs),
            tasks: Mutex::default(),
        }))
    }

    pub fn output(self: &Arc<Self>, part: usize) -> Batches {
        stream::try_unfold(Output { exchange: self.clone(), part }, Output::next).boxed()
    }

    fn start(&self) {
        for (input, partitioner) in std::mem::take(&mut *self.unstarted.lock()) {
            let queues = self.queues.clone();
            self.tasks.lock().push(SpawnedTask::spawn(async move {
                let end =
                    AssertUnwindSafe(divide(input, partitioner, &queues)).catch_unwind().await;
                let panic = |_| Err(Error::internal("A task failed. See the server's log.").into());
                queues.end_input(end.unwrap_or_else(panic));
            }));
        }
    }
}

async fn divide(
    mut input: SendableRecordBatchStream,
    mut partitioner: BatchPartitioner,
    queues: &Queues,
) -> Result<()> {
    while queues.wants_more().await
        && let Some(batch) = input.try_next().await?
    {
        let (rows, bytes) = (batch.num_rows(), size_of_rows(&batch));
        if rows == 0 {
            continue;
        }
        let pieces = partitioner.partition_iter(batch)?.collect::<Result<_>>()?;
        // A task that has been woken waits for this thread, and no other would take it over.
        match queues.add(pieces, rows, bytes)? {
            true => tokio::task::yield_now().await,
            false => tokio::task::coop::consume_budget().await,
        }
    }
    Ok(())
}

struct Output {
    exchange: Arc<Exchange>,
    part: usize,
}

impl Output {
    async fn next(self) -> Result<Option<(RecordBatch, Self)>> {
        self.exchange.start();
        tokio::task::coop::consume_budget().await;
        let batch = self.exchange.queues.take(self.part).await?;
        Ok(batch.map(|batch| (batch, self)))
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.exchange.queues.close(self.part);
    }
}
