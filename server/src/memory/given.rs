//! Runs one of DataFusion's steps on rows that have been taken from its input already.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use itertools::Itertools;
use parking_lot::Mutex;

use super::{Batches, Plan};

/// The step, with these batches as the numbered partitions of its one input. It can run only once.
pub fn over(step: Plan, partitions: impl IntoIterator<Item = (usize, Batches)>) -> Result<Plan> {
    let input = step.children().into_iter().exactly_one();
    let input = input.map_err(|_| internal_datafusion_err!("A step lacks its one input."))?;
    let properties = input.properties().clone();
    let given = Given { properties, partitions: Mutex::new(partitions.into_iter().collect()) };
    replace_children_if_necessary(step, vec![Arc::new(given)])
}

struct Given {
    /// Those of the real input, so that the step keeps what it has derived from them.
    properties: Arc<PlanProperties>,
    partitions: Mutex<HashMap<usize, Batches>>,
}

impl ExecutionPlan for Given {
    fn name(&self) -> &str {
        "Given"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, part: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = self.partitions.lock().remove(&part);
        let batches = batches.ok_or_else(|| internal_datafusion_err!("Rows were read twice."))?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl fmt::Debug for Given {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Given {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
