//! Brings partitions together. Spark returns them in order, which shows after a union, in a range
//! and in files; DataFusion takes whichever batch is ready first.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{StreamExt, stream};

use super::exec::{OperatorExec, Pins};
use super::{Operator, Partitions, Spell};

/// Makes a plan of one partition that keeps the partitions' order wherever they have one.
pub fn gather(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    keep_order(match plan.output_partitioning().partition_count() {
        1 => plan,
        _ => Arc::new(CoalescePartitionsExec::new(plan)),
    })
}

/// Makes each merge of partitions in the plan keep their order.
pub fn keep_order(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let in_order = plan.transform_up(|node| {
        let merge = node.downcast_ref::<CoalescePartitionsExec>();
        let Some(merge) = merge.filter(|merge| has_order(merge.input())) else {
            return Ok(Transformed::no(node));
        };
        let all = OperatorExec::plan(merge.input().clone(), Arc::new(InOrder), Pins::default());
        Ok(Transformed::yes(match merge.fetch() {
            None => all,
            fetch => Arc::new(GlobalLimitExec::new(all, 0, fetch)),
        }))
    });
    Ok(in_order?.data)
}

/// Rows have no order after a shuffle, nor in a parallel scan of PostgreSQL, whose connections
/// must not wait for each other.
fn has_order(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let is_shuffle = crate::memory::unbound(plan).is::<RepartitionExec>()
        || plan.downcast_ref::<OperatorExec>().is_some_and(OperatorExec::shuffles);
    let is_scan = plan.children().is_empty() && plan.name().starts_with("Postgres");
    plan.output_partitioning().partition_count() == 1
        || !is_scan && !is_shuffle && plan.children().into_iter().all(has_order)
}

#[derive(Debug)]
struct InOrder;

impl Operator for InOrder {
    fn title(&self, _: Spell) -> Option<String> {
        None
    }

    fn partitions(&self, _: usize) -> usize {
        1
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, _: SchemaRef) -> Result<Partitions> {
        let count = input.output_partitioning().partition_count();
        Ok(Box::new(move |_, context| Ok(concatenate(input.clone(), 0..count, context))))
    }
}

/// Reads these partitions one after another, while the next few get ready on other cores.
pub fn concatenate(
    input: Arc<dyn ExecutionPlan>,
    partitions: std::ops::Range<usize>,
    context: Arc<TaskContext>,
) -> SendableRecordBatchStream {
    let (schema, ahead) = (input.schema(), context.session_config().target_partitions());
    let started = stream::iter(partitions).map(move |partition| {
        let mut builder = RecordBatchReceiverStream::builder(input.schema(), 2);
        let (sender, input, context) = (builder.tx(), input.clone(), context.clone());
        builder.spawn(async move {
            let mut batches = input.execute(partition, context)?;
            while let Some(batch) = batches.next().await {
                let failed = batch.is_err();
                if sender.send(batch).await.is_err() || failed {
                    break;
                }
            }
            Ok(())
        });
        std::future::ready(builder.build())
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, started.buffered(ahead).flatten()))
}
