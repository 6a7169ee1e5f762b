//! The rows of a merged part. The first reader starts it, and it runs to its end by itself, so no
//! reader waits for another. Its batches stay in memory while there is room, and else go to a file.

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Statistics};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, watch};

use crate::error::Error;
use crate::memory::{Store, Stored, size_of_rows};
use crate::plan::operator::{group_distinct_values, keep_order};
use crate::postgres::Estimate;

/// The rows are held until the query ends, so they take at most this part of the pool.
const POOL_PARTS: usize = 8;

pub struct Reused {
    number: usize,
    schema: SchemaRef,
    definition: OnceLock<(LogicalPlan, Option<Estimate>)>,
    planned: OnceCell<Arc<Rows>>,
}

impl Reused {
    pub fn new(number: usize, schema: &DFSchema) -> Self {
        let schema = Arc::clone(schema.inner());
        Self { number, schema, definition: OnceLock::new(), planned: OnceCell::new() }
    }

    pub fn define(&self, plan: LogicalPlan, estimate: Option<Estimate>) {
        self.definition.get_or_init(|| (plan, estimate));
    }

    async fn plan(&self, state: &dyn Session) -> Result<Arc<Rows>> {
        let undefined = || Error::internal("A part that is reused has no plan.");
        let (plan, estimate) = self.definition.get().ok_or_else(undefined)?;
        let state: &SessionState = state.as_any().downcast_ref().ok_or_else(undefined)?;
        let plan = group_distinct_values(plan.clone(), false)?;
        let input = keep_order(state.query_planner().create_physical_plan(&plan, state).await?)?;
        let mut statistics = Statistics::new_unknown(&input.schema());
        if let Some(estimate) = estimate {
            statistics.num_rows = Precision::Inexact(estimate.rows as usize);
            for (column, field) in statistics.column_statistics.iter_mut().zip(self.schema.fields())
            {
                let distinct = estimate.distinct(field.name());
                column.distinct_count = distinct.map_or(Precision::Absent, Precision::Inexact);
            }
        }
        let properties = PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        let (number, statistics) = (self.number, Arc::new(statistics));
        Ok(Arc::new(Rows {
            number,
            input: Mutex::new(input),
            properties,
            statistics,
            started: Mutex::default(),
        }))
    }
}

impl fmt::Debug for Reused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "reused {}", self.number)
    }
}

#[async_trait]
impl TableProvider for Reused {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = self.planned.get_or_try_init(|| self.plan(state)).await?;
        let all: Arc<dyn ExecutionPlan> = Arc::new(ReuseExec(Arc::clone(rows)));
        let Some(projection) = projection else { return Ok(all) };
        let column = |at: &usize| {
            let name = self.schema.field(*at).name();
            let column = datafusion::physical_expr::expressions::Column::new(name, *at);
            (Arc::new(column) as Arc<dyn PhysicalExpr>, name.clone())
        };
        let columns = projection.iter().map(column);
        Ok(Arc::new(datafusion::physical_plan::projection::ProjectionExec::try_new(columns, all)?))
    }
}

/// What one partition has given so far.
#[derive(Default)]
struct Progress {
    batches: Vec<Stored>,
    end: Option<Result<Store, Error>>,
}

struct Rows {
    number: usize,
    input: Mutex<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    statistics: Arc<Statistics>,
    /// The tasks stop when these are dropped.
    started: Mutex<Vec<(watch::Receiver<Progress>, SpawnedTask<()>)>>,
}

impl Rows {
    fn watch(
        &self,
        partition: usize,
        context: &Arc<TaskContext>,
    ) -> Option<watch::Receiver<Progress>> {
        let mut started = self.started.lock();
        for number in started.len()..self.properties.partitioning.partition_count() {
            let (progress, receiver) = watch::channel(Progress::default());
            let (input, context) = (self.input.lock().clone(), Arc::clone(context));
            let task = SpawnedTask::spawn(async move {
                let end = produce(input, number, context, &progress).await;
                progress.send_modify(|it| it.end = Some(end));
            });
            started.push((receiver, task));
        }
        started.get(partition).map(|(receiver, _)| receiver.clone())
    }
}

async fn produce(
    input: Arc<dyn ExecutionPlan>,
    partition: usize,
    context: Arc<TaskContext>,
    progress: &watch::Sender<Progress>,
) -> Result<Store, Error> {
    let pool = context.memory_pool();
    let mut room = match pool.memory_limit() {
        MemoryLimit::Finite(size) => {
            size / POOL_PARTS / input.output_partitioning().partition_count()
        }
        _ => usize::MAX,
    };
    let mut store =
        Store::new(MemoryConsumer::new("reused rows").with_can_spill(true).register(pool));
    let mut batches = input.execute(partition, context)?;
    while let Some(batch) = batches.try_next().await? {
        room = room.saturating_sub(size_of_rows(&batch));
        let stored = if room > 0 { store.add(batch)? } else { store.add_to_disk(&batch)? };
        progress.send_modify(|it| it.batches.push(stored));
    }
    Ok(store)
}

/// The part's plan is not its child, so that the optimizer moves nothing into it.
pub struct ReuseExec(Arc<Rows>);

impl ReuseExec {
    /// The part's number in its query, and its plan.
    pub fn part(&self) -> (usize, Arc<dyn ExecutionPlan>) {
        (self.0.number, self.0.input.lock().clone())
    }

    /// For all its uses, before it starts.
    pub fn replace_plan(&self, equivalent: Arc<dyn ExecutionPlan>) {
        *self.0.input.lock() = equivalent;
    }
}

impl fmt::Debug for ReuseExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ReuseExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Reuse {}", self.0.number)
    }
}

impl ExecutionPlan for ReuseExec {
    fn name(&self) -> &str {
        "Reuse"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.0.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let next = move |(rows, context, taken): (Arc<Rows>, Arc<TaskContext>, usize)| async move {
            let stopped = || Error::internal("A part that is reused stopped before its end.");
            let mut progress = rows.watch(part, &context).ok_or_else(stopped)?;
            let is_ready = |it: &Progress| it.batches.len() > taken || it.end.is_some();
            let stored = {
                let now = progress.wait_for(is_ready).await.map_err(|_| stopped())?;
                match (now.batches.get(taken), &now.end) {
                    (None, Some(Err(error))) => return Err(error.clone().into()),
                    (stored, _) => stored.cloned(),
                }
            };
            let batch = stored.map(|stored| stored.load()).transpose()?;
            Result::Ok(batch.map(|batch| (batch, (rows, context, taken + 1))))
        };
        let batches = stream::try_unfold((Arc::clone(&self.0), context, 0), next);
        let batches =
            RecordBatchStreamAdapter::new(self.schema(), futures::StreamExt::fuse(batches));
        Ok(make_cooperative(Box::pin(batches)))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&self.0.statistics))
    }
}
