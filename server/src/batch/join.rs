//! A join of DataFusion's fills its batches to a number of rows that is fixed when it starts. Here
//! that number comes from the left side's width and from the first batch of the right side.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::future::try_join_all;
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::ROWS;
use super::size::{self, Width};

type Plan = Arc<dyn ExecutionPlan>;
type Batches = SendableRecordBatchStream;

#[derive(Clone)]
pub struct SizedJoin {
    join: Plan,
    right: Arc<Started>,
    /// `None` if the left side has no rows.
    left: Option<Width>,
    /// The results of the partitions that are under way.
    begun: Arc<Mutex<HashMap<usize, Batches>>>,
}

impl SizedJoin {
    /// A join tells the scans of its right side which keys it wants, once all its partitions have
    /// read their left side. Each waits for that, and the step above may never ask for some of
    /// them. So all are taken that far here.
    pub async fn new(
        join: Plan,
        (left, width): (Plan, Option<Width>),
        right: Plan,
        context: Arc<TaskContext>,
    ) -> Result<Self> {
        let right = Arc::new(Started { plan: right, streams: Mutex::default() });
        let join = replace_children_if_necessary(join, vec![left, right.clone()])?;
        let own = Self { join, right, left: width, begun: Arc::default() };
        let hash = own.join.downcast_ref::<HashJoinExec>();
        let Some(hash) = hash.filter(|_| !own.join.dynamic_expressions_produced().is_empty())
        else {
            return Ok(own);
        };
        let tasks = (0..own.join.properties().partitioning.partition_count()).map(|part| {
            let (own, context, mode) = (own.clone(), context.clone(), hash.mode);
            let task = SpawnedTask::spawn(async move {
                match mode {
                    PartitionMode::CollectLeft => own.build(part, context).await,
                    _ => own.begin(part, context).await,
                }
            });
            task.join_unwind()
                .map(|end| end.map_err(|e| DataFusionError::ExecutionJoin(e.into()))?)
        });
        try_join_all(tasks).await?;
        Ok(own)
    }

    pub async fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<Batches> {
        if let Some(batches) = self.begun.lock().remove(&part) {
            return Ok(batches);
        }
        let Some(mut width) = self.left else { return self.join.execute(part, context) };
        let mut right = self.right.plan.execute(part, context.clone())?;
        if self.right.plan.schema().fields().iter().any(|it| size::varies(it.data_type())) {
            let first = right.try_next().await?;
            width = width + first.as_ref().map(Width::of_batch).unwrap_or_default();
            right = match first {
                Some(first) => self.right_side(stream::iter([Ok(first)]).chain(right)),
                None => self.right_side(stream::empty()),
            };
        }
        let (right, context) = narrowed(right, context, width);
        self.right.streams.lock().insert(part, right);
        self.join.execute(part, context)
    }

    /// Runs the join up to where it asks for the right side. Its one table stays for the next run.
    async fn build(&self, part: usize, context: Arc<TaskContext>) -> Result<()> {
        const ASKED: &str = "The join has asked for its right side.";
        let asked = stream::iter([Err(DataFusionError::Execution(ASKED.into()))]);
        self.right.streams.lock().insert(part, self.right_side(asked));
        let mut batches = self.join.execute(part, context)?;
        match batches.next().await {
            Some(Err(DataFusionError::Execution(why))) if why == ASKED => {}
            first => self.keep(part, stream::iter(first).chain(batches)),
        }
        Ok(())
    }

    /// The same for a partition with a table of its own, which is paused rather than run again.
    async fn begin(&self, part: usize, context: Arc<TaskContext>) -> Result<()> {
        let ((ask, asked), (resume, resumed)) = (oneshot::channel(), oneshot::channel::<()>());
        let (plan, own_context) = (self.right.plan.clone(), context.clone());
        let right = async move {
            let _ = ask.send(());
            let _ = resumed.await;
            plan.execute(part, own_context)
        };
        let right = self.right_side(right.try_flatten_stream());
        let (right, context) = narrowed(right, context, self.left.unwrap_or_default());
        self.right.streams.lock().insert(part, right);
        let mut batches = self.join.execute(part, context)?;
        let first = tokio::select! {
            first = batches.next() => first,
            Ok(()) = asked => None,
        };
        let go_on = stream::once(async move { drop(resume) }).flat_map(|()| stream::empty());
        self.keep(part, go_on.chain(stream::iter(first)).chain(batches));
        Ok(())
    }

    fn keep(&self, part: usize, batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static) {
        let batches = RecordBatchStreamAdapter::new(self.join.schema(), batches);
        self.begun.lock().insert(part, Box::pin(batches));
    }

    fn right_side(
        &self,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    ) -> Batches {
        Box::pin(RecordBatchStreamAdapter::new(self.right.plan.schema(), batches))
    }
}

/// The right side and the context for a join whose rows are so wide. A cross join's batches are as
/// long as those of its right side.
pub fn narrowed(
    right: Batches,
    context: Arc<TaskContext>,
    width: Width,
) -> (Batches, Arc<TaskContext>) {
    let (rows, schema) = (width.rows(), right.schema());
    if rows == ROWS {
        return (right, context);
    }
    let slices = right.map_ok(move |batch| stream::iter(size::divided(batch, rows).map(Ok)));
    let context = TaskContext::new(
        context.task_id(),
        context.session_id(),
        context.session_config().clone().with_batch_size(rows),
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        context.runtime_env(),
    );
    (Box::pin(RecordBatchStreamAdapter::new(schema, slices.try_flatten())), Arc::new(context))
}

/// A plan of which some partitions have been started already.
struct Started {
    plan: Plan,
    streams: Mutex<HashMap<usize, Batches>>,
}

impl ExecutionPlan for Started {
    fn name(&self) -> &str {
        "Started"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.plan]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(children.pop().unwrap_or(self))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<Batches> {
        let started = self.streams.lock().remove(&part);
        started.map_or_else(|| self.plan.execute(part, context), Ok)
    }
}

impl fmt::Debug for Started {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Started {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
