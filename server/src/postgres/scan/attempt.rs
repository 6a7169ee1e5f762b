//! A pushed statement that may fail where Spark would not: on a value, or by a limit on its time or
//! temporary space. If it does so before a row has been passed on, the engine runs the same part of
//! the plan under the same snapshot, and so gives Spark's answer or raises Spark's error.

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, collect, execute_stream,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use crate::error::Error;
use crate::meter;
use crate::postgres::connection::is_past_limit;
use crate::postgres::scope::Scope;
use crate::postgres::spool::{Batches, spool};

/// The class of SQLSTATE for overflow, division by zero and the like.
const DATA_EXCEPTION: &str = "22";

pub struct Fallback {
    pub plan: LogicalPlan,
    pub state: SessionState,
    pub scope: Arc<Scope>,
    pub hazard: Hazard,
}

pub enum Hazard {
    /// Its rows are few, and are held in memory until it ends.
    Value(Held),
    /// It can run out in mid-stream, so the rows are held in a file.
    Space,
    /// The long wait is for the first row, so the rows stream.
    Time,
}

impl Fallback {
    /// The statement's rows, once it is past its hazard.
    async fn attempt(
        &self,
        statement: Arc<dyn ExecutionPlan>,
        context: Arc<TaskContext>,
    ) -> Result<Batches, Error> {
        if let Hazard::Value(rows) = &self.hazard {
            let run = collect(statement, context).map(|rows| Ok(rows?));
            let rows = rows.0.get_or_init(|| run.boxed().shared()).clone().await?;
            return Ok(stream::iter(rows).map(Ok).boxed());
        }
        let mut batches: Batches = execute_stream(statement, context)?.err_into().boxed();
        if let Hazard::Space = self.hazard {
            return spool(batches).await;
        }
        Ok(stream::iter(batches.try_next().await?.map(Ok)).chain(batches).boxed())
    }

    fn takes_over_from(&self, error: &Error) -> bool {
        let on_value = error.sql_state().is_some_and(|state| state.starts_with(DATA_EXCEPTION));
        is_past_limit(error) || on_value && matches!(self.hazard, Hazard::Value(_))
    }
}

/// A statement's outcome, once it is asked for. Whoever waits for it drives it.
#[derive(Clone, Default)]
pub struct Held(Arc<OnceLock<Shared<BoxFuture<'static, Outcome>>>>);

type Outcome = Result<Vec<RecordBatch>, Error>;

pub struct AttemptExec {
    /// Of one partition. It is not a child, so that the optimizer moves nothing across this node.
    statement: Arc<dyn ExecutionPlan>,
    fallback: Arc<Fallback>,
}

impl AttemptExec {
    pub fn new(statement: Arc<dyn ExecutionPlan>, fallback: Arc<Fallback>) -> Self {
        Self { statement, fallback }
    }

    pub(super) fn hazard(&self) -> &Hazard {
        &self.fallback.hazard
    }

    pub(super) fn scan(&self) -> &Arc<dyn ExecutionPlan> {
        self.statement.children().pop().unwrap_or(&self.statement)
    }
}

impl fmt::Debug for AttemptExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for AttemptExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.scan().fmt_as(format, f)
    }
}

impl ExecutionPlan for AttemptExec {
    fn name(&self) -> &str {
        "PostgresAttempt"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.statement.properties()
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

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (statement, fallback) = (Arc::clone(&self.statement), Arc::clone(&self.fallback));
        let schema = self.schema();
        let batches = async move {
            // Rows that are shared have the other statement's names.
            let relabel = move |batch: Result<RecordBatch>| {
                let (_, columns, rows) = batch?.into_parts();
                let options = RecordBatchOptions::new().with_row_count(Some(rows));
                Ok(RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)?)
            };
            let Fallback { plan, state, scope, .. } = &*fallback;
            let error = match fallback.attempt(statement, Arc::clone(&context)).await {
                Ok(batches) => return Ok(batches.err_into().map(relabel).boxed()),
                Err(error) if fallback.takes_over_from(&error) => error,
                Err(error) => return Err(datafusion::error::DataFusionError::from(error)),
            };
            let _snapshot = scope.keep_snapshot();
            tracing::debug!(%error, "the engine takes over a statement");
            meter::event("PostgreSQL gave up on this statement, and the engine took over.");
            let plan = state.query_planner().create_physical_plan(plan, state).await?;
            Ok(execute_stream(plan, context)?.map(relabel).boxed())
        };
        let batches = stream::once(batches).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.scan().statistics_from_inputs(inputs, args)
    }
}
