//! A plan node that looks like one of DataFusion's, but runs within the memory limit.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use parking_lot::Mutex;

use super::exchange::Exchange;
use super::{Plan, fit, sort, window};

/// Wraps the node if it is a shuffle, sort, merge, grouping or window that needs it.
pub fn bounded(node: Plan) -> Plan {
    let needs_it = node.is::<WindowAggExec>()
        || node.downcast_ref::<RepartitionExec>().is_some_and(|it| !it.preserve_order())
        || node.is::<SortExec>()
        || node.downcast_ref::<BoundedWindowAggExec>().is_some_and(window::only_ranks)
        || node.downcast_ref::<AggregateExec>().is_some_and(|it| !it.group_expr().is_empty())
        || (node.downcast_ref::<SortPreservingMergeExec>())
            .is_some_and(|it| it.input().output_partitioning().partition_count() > 1);
    if needs_it { Arc::new(Bounded { node, exchange: Mutex::default() }) } else { node }
}

pub fn wrapped(node: &Plan) -> Option<&Plan> {
    node.downcast_ref::<Bounded>().map(|own| &own.node)
}

struct Bounded {
    node: Plan,
    /// What the partitions of a shuffle share.
    exchange: Mutex<Option<Arc<Exchange>>>,
}

impl ExecutionPlan for Bounded {
    fn name(&self) -> &str {
        self.node.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.node.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.node.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.node.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        replace_children_if_necessary(self.node.clone(), children).map(bounded)
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        self.node.clone().reset_state().map(bounded)
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let node = &self.node;
        let batches = if let Some(shuffle) = node.downcast_ref::<RepartitionExec>() {
            match &mut *self.exchange.lock() {
                Some(exchange) => exchange.output(part),
                empty => empty.insert(Exchange::new(shuffle, &context)?).output(part),
            }
        } else if let Some(own) = node.downcast_ref::<SortExec>() {
            sort::run(own, part, context)?
        } else if let Some(own) = node.downcast_ref::<WindowAggExec>() {
            window::run(own, part, context)?
        } else if let Some(own) = node.downcast_ref::<BoundedWindowAggExec>() {
            window::rank(own, part, context)?
        } else if let Some(own) = node.downcast_ref::<AggregateExec>() {
            fit::aggregate(node.clone(), own.input().execute(part, context.clone())?, part, context)
        } else if let Some(own) = node.downcast_ref::<SortPreservingMergeExec>() {
            fit::merge(node.clone(), own.input(), context)?
        } else {
            return node.execute(part, context);
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl fmt::Debug for Bounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.fmt(f)
    }
}

impl DisplayAs for Bounded {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.fmt_as(format, f)
    }
}
