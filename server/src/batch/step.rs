//! Takes the place of DataFusion's projection, filter and unnest when a finished plan is run.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt, stream};

use super::explode::{self, Exploded};
use super::{filter, slices};

type Plan = Arc<dyn ExecutionPlan>;

/// Wraps the node if it computes values or repeats rows.
pub fn sized(node: Plan) -> Plan {
    let computes = |step: &ProjectionExec| step.expr().iter().any(|it| !it.expr.is::<Column>());
    let grows = node.downcast_ref().is_some_and(computes)
        || node.is::<FilterExec>()
        || node.is::<UnnestExec>();
    if grows { Arc::new(SizedStep(node)) } else { node }
}

/// The step that the node wraps, if it is such a wrapper.
pub fn wrapped(node: &Plan) -> Option<&Plan> {
    node.downcast_ref::<SizedStep>().map(|own| &own.0)
}

#[derive(Debug)]
struct SizedStep(Plan);

impl ExecutionPlan for SizedStep {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.0.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.0.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        replace_children_if_necessary(self.0.clone(), children).map(sized)
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        self.0.clone().reset_state().map(sized)
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let schema = self.schema();
        let batches = if let Some(step) = self.0.downcast_ref::<ProjectionExec>() {
            let exprs = step.expr().iter().map(|it| it.expr.clone()).collect();
            let computed = slices::evaluate(step.input().execute(part, context)?, exprs);
            computed.map(move |next| Ok(RecordBatch::try_new(schema.clone(), next?.1)?)).boxed()
        } else if let Some(step) = self.0.downcast_ref::<FilterExec>() {
            filter::run(step, step.input().execute(part, context)?)
        } else if let Some(step) = self.0.downcast_ref::<UnnestExec>()
            && let Some(column) = explode::column(step)
        {
            let rows = move |batch| stream::iter(Exploded::new(batch, column, schema.clone()));
            step.input().execute(part, context)?.map_ok(rows).try_flatten().boxed()
        } else {
            return self.0.execute(part, context);
        };
        // One batch may become thousands, and an interrupt must not wait for them all.
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }
}

impl DisplayAs for SizedStep {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}
