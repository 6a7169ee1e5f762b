//! DataFusion's rules, each of which first checks the planning budget.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::{PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::ExecutionPlan;

use super::sealed;
use crate::budget;

type Logical = Arc<dyn OptimizerRule + Send + Sync>;
type Physical = Arc<dyn PhysicalOptimizerRule + Send + Sync>;
type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
struct Checked<R>(R);

pub fn checked_logical(rules: impl Iterator<Item = Logical>) -> Vec<Logical> {
    rules.map(|rule| Arc::new(Checked(rule)) as _).collect()
}

pub fn checked_physical(rules: &[Physical]) -> Vec<Physical> {
    rules.iter().map(|rule| Arc::new(Checked(rule.clone())) as _).collect()
}

impl OptimizerRule for Checked<Logical> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        budget::check()?;
        if self.name() == "push_down_filter"
            && let Some(passed) = sealed::pass_filters(&plan)?
        {
            return Ok(passed);
        }
        self.0.rewrite(plan, config)
    }
}

impl PhysicalOptimizerRule for Checked<Physical> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        budget::check()?;
        self.0.optimize(plan, config)
    }

    fn optimize_with_context(
        &self,
        plan: Plan,
        context: &dyn PhysicalOptimizerContext,
    ) -> Result<Plan> {
        budget::check()?;
        self.0.optimize_with_context(plan, context)
    }
}
