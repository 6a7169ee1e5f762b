//! One task of a stage, as a plan node. It hides its plan from the library's codec, which cannot
//! carry our functions, and on the worker it makes errors fit to travel.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::BroadcastExec;
use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::Plan;
use super::protocol::{STOPPED, carried};
use crate::error::Error;
use crate::memory;

#[derive(Debug)]
pub struct Task {
    pub plan: Plan,
    pub reservation: u128,
    /// Among the `count` tasks of its stage, from 0.
    pub number: usize,
    pub count: usize,
    /// Is cancelled when its worker stops.
    pub ended: CancellationToken,
}

impl Task {
    /// The plan that a worker runs. The node that divides the output stays on top, where the
    /// library looks for it.
    pub fn prepared(&self, memory_limit: usize) -> Result<Plan> {
        let plan = memory::bound(self.plan.clone(), memory_limit)?;
        let task = |plan: &Plan| {
            Arc::new(Self { plan: plan.clone(), ended: self.ended.clone(), ..*self }) as Plan
        };
        let top = memory::unbound(&plan);
        if top.is::<RepartitionExec>() || top.is::<BroadcastExec>() {
            let children = top.children().into_iter().map(task).collect();
            return replace_children_if_necessary(top.clone(), children);
        }
        Ok(task(&plan))
    }
}

impl DisplayAs for Task {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Task {
    fn name(&self) -> &str {
        "Task"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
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

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (plan, ended) = (self.plan.clone(), self.ended.clone());
        let batches = stream::once(async move { plan.execute(part, context) }).try_flatten();
        // The library would take a panic for the end of the rows.
        let batches = AssertUnwindSafe(batches).catch_unwind().map(move |outcome| match outcome {
            // The query has not been cancelled: it has lost this worker.
            Ok(Err(_)) if ended.is_cancelled() => Err(DataFusionError::External(STOPPED.into())),
            Ok(batch) => batch.map_err(|error| carried(error.into())),
            Err(_) => Err(carried(Error::internal("A worker's task failed. See its log."))),
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
