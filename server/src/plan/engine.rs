//! What all sessions share: DataFusion's planner and runtime, the PostgreSQL pools, and the
//! operator's rules.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;

use super::catalog::Views;
use super::null_safe_join::with_strict_keys;
use super::operator::{OperatorPlanner, limit_properties};
use super::optimizer;
use super::signed_zero::sort_zeros_together;
use crate::access::Access;
use crate::cluster::Workers;
use crate::error::Result;
use crate::memory::{self, Memory};
use crate::plan::optimizer::compute_arguments_first;
use crate::postgres::Databases;
use crate::python::Python;
use crate::spark::short_circuit::short_circuit;

pub struct Engine {
    /// Plans for all cores.
    pub(super) parallel: SessionState,
    /// Plans for one. Small inputs are quicker so, and keep their order.
    pub(super) serial: SessionState,
    pub databases: Arc<Databases>,
    pub memory: Memory,
    pub(super) workers: Option<Arc<Workers>>,
    pub(super) access: Arc<Access>,
    pub(super) python: Arc<Python>,
    pub(super) global_views: Views,
    /// Whether each query has a profile, for the status page.
    pub(super) profiles: bool,
}

impl Engine {
    pub fn new(
        databases: Arc<Databases>,
        memory: Memory,
        access: Access,
        python: Arc<Python>,
        workers: Option<Arc<Workers>>,
        profiles: bool,
    ) -> Result<Arc<Self>> {
        let mut config = SessionConfig::new();
        let options = config.options_mut();
        // Rows stay in the partition that read them, as `spark_partition_id` and order expect.
        options.optimizer.enable_round_robin_repartition = false;
        // DataFusion's limited aggregation can panic on NULL keys.
        options.optimizer.enable_topk_aggregation = false;
        // The resolver tracks nullability itself, so DataFusion's two views of it may differ.
        options.execution.skip_physical_aggregate_schema_check = true;
        let runtime = memory.runtime()?;
        // This rule may compute a column before a filter, and so fail on a row that the filter drops.
        let mut rules = PhysicalOptimizer::new().rules;
        rules.retain(|rule| rule.name() != ProjectionPushdown::new().name());
        let state = |config| {
            SessionStateBuilder::new()
                .with_optimizer_rules(optimizer::checked_logical(
                    Optimizer::new().rules.into_iter().map(with_strict_keys),
                ))
                .with_physical_optimizer_rules(optimizer::checked_physical(&rules))
                .with_config(config)
                .with_runtime_env(runtime.clone())
                .with_query_planner(Arc::new(Planner { memory_limit: memory.limit }))
                .build()
        };
        let serial = state(config.clone().with_target_partitions(1));
        Ok(Arc::new(Self {
            parallel: state(config),
            serial,
            databases,
            memory,
            workers,
            access: Arc::new(access),
            python,
            global_views: Views::default(),
            profiles,
        }))
    }
}

#[derive(Debug)]
struct Planner {
    memory_limit: usize,
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let planner =
            DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(OperatorPlanner)]);
        let plan = sort_zeros_together(short_circuit(plan.clone())?)?;
        let plan = limit_properties(compute_arguments_first(plan)?)?;
        let physical = planner.create_physical_plan(&plan, session).await?;
        memory::bound(physical, self.memory_limit)
    }
}
