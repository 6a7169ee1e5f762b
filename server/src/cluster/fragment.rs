//! A part of a plan that runs on workers. It runs on the server instead if no worker or connection
//! is to be had, or if a worker is lost before the first row.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse as TaskCount, DistributedConfig,
    DistributedExec, DistributedExt, NetworkBoundaryExt, NetworkCoalesceExec,
    SessionStateBuilderExt, WorkerResolver,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use itertools::Itertools;
use url::Url;

use super::codec::Tasks;
use super::link::{Links, Peer};
use super::participants::Participants;
use super::protocol::CONNECTION_FAILURE;
use super::{Plan, Workers};
use crate::error::Error;
use crate::memory;
use crate::meter;
use crate::postgres::{self, LOCK_NOT_AVAILABLE, ScanExec, Scope};

/// The rows of one partition that wait at their receiver.
const BUFFER_BYTES: usize = 1 << 20;

type Batches = BoxStream<'static, crate::error::Result<RecordBatch>>;

#[derive(Clone)]
pub struct Fragment {
    /// Of one partition, and as the server would run it.
    pub plan: Plan,
    pub workers: Arc<Workers>,
    pub scope: Arc<Scope>,
    pub memory_limit: usize,
}

pub fn partitions<P: ExecutionPlan + ?Sized>(plan: &P) -> usize {
    plan.properties().partitioning.partition_count()
}

pub fn scans(plan: &Plan) -> Vec<&ScanExec> {
    let (mut found, mut pending) = (Vec::new(), vec![plan]);
    while let Some(node) = pending.pop() {
        found.extend(node.downcast_ref::<ScanExec>());
        pending.extend(node.children());
    }
    found
}

impl Fragment {
    async fn run(
        self,
        context: Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        Ok(match self.scope.unless_cancelled(self.on_workers(&context)).await? {
            Some(batches) => batches.err_into().boxed(),
            None => {
                meter::event("No worker could take this part, so the server ran it.");
                self.plan.execute(0, context)?.boxed()
            }
        })
    }

    async fn on_workers(&self, context: &TaskContext) -> crate::error::Result<Option<Batches>> {
        let (_snapshot, scans) = (self.scope.keep_snapshot(), scans(&self.plan));
        // A query that is in another's way starts its scans early, and their rows are here already.
        let is_unstarted = || scans.iter().all(|scan| scan.is_unstarted());
        if !is_unstarted() {
            return Ok(None);
        }
        let divides = self.plan.exists(|node| Ok(partitions(&**node) > 1))?;
        let most = if divides { usize::MAX } else { 1 };
        let participants = Participants::gather(&self.workers, &self.scope, &scans, most).await?;
        let Some(participants) = participants.filter(|_| is_unstarted()) else { return Ok(None) };
        scans.iter().for_each(|scan| scan.withdraw());
        let rows =
            self.start(participants.id, &participants.peers, context).await?.err_into().boxed();
        let mut batches = postgres::relay(self.scope.clone(), participants.vouch_for(rows));
        match batches.try_next().await {
            Ok(first) => Ok(Some(stream::iter(first.map(Ok)).chain(batches).boxed())),
            Err(error) if is_no_fault_of_the_query(&error) => {
                tracing::warn!(%error, "the server takes over from the workers");
                scans.iter().for_each(|scan| scan.reinstate());
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    async fn start(
        &self,
        reservation: u128,
        peers: &[Peer],
        context: &TaskContext,
    ) -> Result<SendableRecordBatchStream> {
        let plan = self.plan.clone().transform_up(|node| {
            Ok(Transformed::yes(match node.downcast_ref::<ScanExec>() {
                Some(scan) => Arc::new(scan.rendered()),
                None => memory::unbound(&node).clone().reset_state()?,
            }))
        });
        // The library leaves stages of one task on the server, so a lone worker gets two.
        let tasks = peers.len().max(2);
        let mut options = DistributedConfig::default();
        options.max_tasks_per_stage = tasks;
        options.worker_connection_buffer_budget_bytes = BUFFER_BYTES;
        options.compression = "none".into();
        // A task must be the same one of its stage for all its scans.
        options.children_isolator_unions = false;
        options.collect_metrics = false;
        let config = (context.session_config().clone())
            .with_distributed_option_extension(options)
            .with_distributed_worker_resolver(Urls(peers.iter().map(Peer::url).try_collect()?))
            .with_distributed_channel_resolver(Links {
                dialer: self.workers.dialer.clone(),
                reservation,
            })
            .with_distributed_user_codec(Tasks(None))
            .with_distributed_desired_task_count_handler(move |event: DesiredTaskCountEvent| {
                task_count(event.plan, tasks).map(Ok::<_, DataFusionError>)
            });
        let state = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(context.runtime_env())
            .with_query_planner(Arc::new(Planned(plan?.data)))
            .with_distributed_planner()
            .build();
        let unused = LogicalPlan::default();
        let mut plan = state.query_planner().create_physical_plan(&unused, &state).await?;
        if !plan.is::<DistributedExec>() {
            let whole = NetworkCoalesceExec::try_new(plan, 1, 1)?;
            plan = Arc::new(DistributedExec::new(Arc::new(whole)));
        }
        // The library looks for its own shuffle at the top of each stage.
        let plan = memory::bound(plan, self.memory_limit)?.transform_up(|node| {
            if !node.is_network_boundary() {
                return Ok(Transformed::no(node));
            }
            let stages = node.children().into_iter().map(memory::unbound).cloned().collect();
            replace_children_if_necessary(node, stages).map(Transformed::yes)
        });
        plan?.data.execute(0, state.task_ctx())
    }
}

fn is_no_fault_of_the_query(error: &Error) -> bool {
    matches!(error.sql_state(), Some(CONNECTION_FAILURE | LOCK_NOT_AVAILABLE))
}

fn task_count(node: &Plan, tasks: usize) -> Option<TaskCount> {
    if let Some(scan) = node.downcast_ref::<ScanExec>() {
        // The steps above a scan of one partition count on seeing all its rows.
        let most = if partitions(scan) == 1 { Some(1) } else { scan.max_connections() };
        let most = most.filter(|most| *most < tasks);
        return Some(most.map_or(TaskCount::desired(tasks), TaskCount::maximum));
    }
    let is_shuffled = node.children().iter().any(|input| input.is::<RepartitionExec>());
    let merges = node.is::<CoalescePartitionsExec>() || node.is::<SortPreservingMergeExec>();
    is_shuffled.then(|| if merges { TaskCount::maximum(1) } else { TaskCount::desired(tasks) })
}

struct Urls(Vec<Url>);

impl WorkerResolver for Urls {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// The library divides only what a planner gives it.
#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl QueryPlanner for Planned {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(self.0.clone())
    }
}

impl ExecutionPlan for Fragment {
    fn name(&self) -> &str {
        "OnWorkers"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.plan]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let plan = children.pop().unwrap_or_else(|| self.plan.clone());
        Ok(Arc::new(Self { plan, ..Self::clone(&self) }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = self.clone().run(context).try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl fmt::Debug for Fragment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Fragment {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
