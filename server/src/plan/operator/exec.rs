//! The physical form of an operator.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::Schema;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::{
    EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExpr,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use parking_lot::Mutex;

use super::{InputColumns, Operator, OperatorNode, Partitions};

pub struct OperatorPlanner;

#[async_trait]
impl ExtensionPlanner for OperatorPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let (Some(node), [input]) = (node.as_any().downcast_ref::<OperatorNode>(), inputs) else {
            return Ok(None);
        };
        let pins = Pins {
            order: input.output_ordering().cloned(),
            single: input.output_partitioning().partition_count() == 1,
        };
        Ok(Some(OperatorExec::plan(input.clone(), node.operator.clone(), pins)))
    }
}

/// What the input was like before the physical optimizer ran.
#[derive(Clone, Default)]
pub struct Pins {
    order: Option<LexOrdering>,
    single: bool,
}

pub struct OperatorExec {
    input: Arc<dyn ExecutionPlan>,
    operator: Arc<dyn Operator>,
    pins: Pins,
    properties: Arc<PlanProperties>,
    run: Mutex<Option<Partitions>>,
}

impl OperatorExec {
    pub fn operator(&self) -> &dyn Operator {
        &*self.operator
    }

    pub fn shuffles(&self) -> bool {
        self.operator.shuffles()
    }

    pub fn plan(
        input: Arc<dyn ExecutionPlan>,
        operator: Arc<dyn Operator>,
        pins: Pins,
    ) -> Arc<dyn ExecutionPlan> {
        let mut fields = input.schema().fields().to_vec();
        match operator.input_columns() {
            InputColumns::Kept => {}
            InputColumns::Padded => {
                fields.iter_mut().for_each(|field| Arc::make_mut(field).set_nullable(true));
            }
            InputColumns::Dropped => fields.clear(),
        }
        fields.extend(operator.added().into_iter().map(Arc::new));
        let order = pins.order.clone().filter(|_| operator.keeps_order());
        let count = operator.partitions(input.output_partitioning().partition_count());
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new_with_orderings(Arc::new(Schema::new(fields)), order),
            Partitioning::UnknownPartitioning(count),
            input.pipeline_behavior(),
            input.boundedness(),
        ));
        Arc::new(Self { input, operator, pins, properties, run: Mutex::default() })
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        "OperatorExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![match self.pins.single {
            true => Distribution::SinglePartition,
            false => Distribution::UnspecifiedDistribution,
        }])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.pins.order.clone().map(OrderingRequirements::from)]
    }

    // Saying yes would let the optimizer move a later sort beneath the operator. This stays false;
    // an order that is kept shows in the operator's own properties.
    fn maintains_input_order(&self) -> Vec<bool> {
        vec![false]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children.pop().unwrap_or_else(|| self.input.clone());
        Ok(Self::plan(input, self.operator.clone(), self.pins.clone()))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut run = self.run.lock();
        let open = match &mut *run {
            Some(open) => open,
            empty => empty.insert(self.operator.start(self.input.clone(), self.schema())?),
        };
        open(partition, context)
    }
}

impl fmt::Debug for OperatorExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.operator.fmt(f)
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.operator.fmt(f)
    }
}
