//! Fits DataFusion's sorts to the memory limit.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::compute::take_record_batch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;

use super::size_of_rows;

/// A guess, by which a sort with a limit is judged too large to keep in memory.
const BYTES_PER_ROW: usize = 8 << 10;

pub fn spilling(sort: &SortExec, memory_limit: usize) -> Arc<dyn ExecutionPlan> {
    // With a limit a sort keeps only the best rows, which is quicker but cannot spill.
    if sort.fetch().is_some_and(|rows| rows <= memory_limit / BYTES_PER_ROW) {
        return Arc::new(sort.clone());
    }
    let input = match sort.input().exists(|below| Ok(below.is::<AggregateExec>())) {
        Ok(true) => Arc::new(Compact(sort.input().clone())),
        _ => sort.input().clone(),
    };
    let whole = SortExec::new(sort.expr().clone(), input);
    let whole = Arc::new(whole.with_preserve_partitioning(sort.preserve_partitioning()));
    match sort.fetch() {
        Some(rows) => Arc::new(LocalLimitExec::new(whole, rows)),
        None => whole,
    }
}

pub fn wrapped(node: &Arc<dyn ExecutionPlan>) -> Option<&Arc<dyn ExecutionPlan>> {
    node.downcast_ref::<Compact>().map(|own| &own.0)
}

fn compact(batch: RecordBatch) -> Result<RecordBatch> {
    if batch.num_columns() == 0 || batch.get_array_memory_size() / 4 < size_of_rows(&batch) {
        return Ok(batch);
    }
    Ok(take_record_batch(&batch, &UInt64Array::from_iter_values(0..batch.num_rows() as u64))?)
}

/// An aggregate gives its result as slices of one large batch, and a sort charges each slice for
/// the whole. It would spill what fits many times over, so such slices are copied first.
#[derive(Debug)]
struct Compact(Arc<dyn ExecutionPlan>);

impl DisplayAs for Compact {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Compact {
    fn name(&self) -> &str {
        "Compact"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.0]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self(children.pop().unwrap_or_else(|| self.0.clone()))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = self.0.execute(part, context)?.map(|batch| compact(batch?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
